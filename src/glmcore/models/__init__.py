"""Fits, paths, cross-validation, zero inflation and GAMs, with their results."""
