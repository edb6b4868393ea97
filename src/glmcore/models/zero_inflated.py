"""`glmcore.fit_zero_inflated`."""

ZeroInflatedFit = fit_zero_inflated = None
