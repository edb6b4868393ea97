"""Data frames, formulas and splines, turned into operators with column names."""
