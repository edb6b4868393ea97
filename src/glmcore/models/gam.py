"""`glmcore.fit_gam`."""

GAMFit = fit_gam = None
