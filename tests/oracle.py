"""Answers that owe nothing to glmcore, and the entry points that must all give them."""

import numpy as np
from scipy import special

import glmcore
from conformance.stress_judge import mean_and_slope
from glmcore.backend import to_numpy


def parameters(fit):
    return np.concatenate(
        [to_numpy(fit.intercept)[..., None], to_numpy(fit.coef)], axis=-1, dtype=float
    )


def slopes(y, eta, family, link=None):
    """Each row's derivative of the loss in eta."""
    if link == "probit":
        sign = 2 * y - 1
        return -sign * np.exp(-(eta**2) / 2 - special.log_ndtr(sign * eta)) / np.sqrt(2 * np.pi)
    link = link or {"gaussian": "identity", "binomial": "logit"}.get(family, "log")
    mean, rest, slope = mean_and_slope(link, eta)
    if link == "cloglog":
        return np.where(y == 1, -slope / mean, np.exp(eta))
    if link == "logit":
        return mean - y
    return (mean - y) * slope / mean ** {"gaussian": 0, "poisson": 1, "gamma": 2}[family]


def kkt(
    fit,
    X,
    y,
    family,
    link=None,
    l1=0.0,
    l2=0.0,
    weights=1.0,
    offset=0.0,
    lower=-np.inf,
    upper=np.inf,
    intercept=True,
):
    """The largest violation of the optimality conditions, as a share of its terms' total size."""
    first, coef = parameters(fit)[0], parameters(fit)[1:]
    r = weights * slopes(y, X @ coef + first + offset, family, link)
    gradient = X.T @ r + 2 * (l2 @ coef if np.ndim(l2) == 2 else l2 * coef) + l1 * np.sign(coef)
    corner = np.where(coef == 0, l1, 0)
    allowed = np.where(coef == upper, -np.inf, -corner), np.where(coef == lower, np.inf, corner)
    assert np.all((coef >= lower) & (coef <= upper))
    violation = np.abs(gradient - np.clip(gradient, *allowed)) / (abs(X).T @ np.abs(r) + 1e-300)
    return max(violation.max(), intercept * abs(r.sum()) / np.abs(r).sum())


def by_path(X, y, family="gaussian", l1=0.0, **options):
    return glmcore.fit_path(X, y, family, l1=[l1], **options)[0]


def by_cross_validation(X, y, family="gaussian", l1=0.0, **options):
    """The refit on all rows. Every fold trains on all rows too, so it meets the same trouble."""
    rows = np.arange(np.shape(y)[0])
    return glmcore.cross_validate(X, y, family, l1=[l1], folds=[(rows, rows)], **options).best


ENTRIES = [glmcore.fit, by_path, by_cross_validation]
