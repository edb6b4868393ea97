"""Solving at a decreasing sequence of penalties, each from the solution before it."""
