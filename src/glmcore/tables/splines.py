"""Spline bases."""

Spline = None
