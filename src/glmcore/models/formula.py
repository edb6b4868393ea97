"""`glmcore.fit_formula`."""

fit_formula = None
