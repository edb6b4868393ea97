"""Ill-conditioned data, and their fits in 60-digit arithmetic."""

from functools import cache
from types import SimpleNamespace

import mpmath
import numpy as np

from glmcore.backend import to_numpy

mp = mpmath.mp.clone()
mp.dps = 60
exact = np.vectorize(lambda value: mp.mpf(float(value)), otypes=[object])
exp, sqrt = np.vectorize(mp.exp), np.vectorize(mp.sqrt)


@cache
def polynomial(family="gaussian", n=82):
    """Ten powers on the range of NIST's Filip. Scaled, the condition number is about 5e9."""
    rng = np.random.default_rng(1)
    x = rng.uniform(-8.8, -3.1, n)
    curve = np.sin(2 * x)
    y = {
        "gaussian": 0.85 + 0.05 * curve + 0.003 * rng.normal(size=n),
        "poisson": rng.poisson(np.exp(2 + curve)),
        "binomial": rng.binomial(10, 1 / (1 + np.exp(-curve))) / 10,
        "gamma": rng.gamma(5, np.exp(curve) / 5),
    }[family]
    return x[:, None] ** np.arange(1, 11), y.astype(float)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def inverse(matrix):
    return np.array((mp.matrix(matrix.tolist()) ** -1).tolist())


def solved(X, y, family="gaussian", weights=1.0, offset=0.0, l2=0.0, near=None):
    """Newton's method from the predictor ``near``. X has its own column of ones."""
    X, y, w, offset, l2 = (exact(v) for v in (X, y, weights + 0 * y, offset + 0 * y, l2 + 0 * X[0]))
    beta = 0 * X[0]
    if near is not None:
        beta = inverse(X.T @ X) @ (X.T @ (exact(near) - offset))
    for _ in range(2 if near is None else 3):
        eta = X @ beta + offset
        mean = eta if family == "gaussian" else exp(eta)
        mean = mean / (1 + mean) if family == "binomial" else mean
        slope = {"gaussian": 1 + 0 * mean, "binomial": mean * (1 - mean)}.get(family, mean)
        variance = mean**2 if family == "gamma" else slope
        score, W = w * (y - mean) * slope / variance, w * slope**2 / variance
        bread = inverse(X.T @ (W[:, None] * X) + np.diag(2 * l2))
        beta = beta + bread @ (X.T @ score - 2 * l2 * beta)
    dispersion = 1
    if family in ("gaussian", "gamma"):
        dispersion = (w * (y - mean) ** 2 / variance).sum() / (len(y) - len(beta))
    covariance = bread * dispersion
    errors = sqrt(covariance.diagonal())
    return SimpleNamespace(
        X=X, beta=beta, errors=errors, covariance=covariance, bread=bread, score=score, W=W
    )


@cache
def least_squares():
    X, y = polynomial()
    return solved(with_ones(X), y)


def estimates(fit):
    return np.append(to_numpy(fit.intercept), to_numpy(fit.coef))


def agree(found, expected, digits):
    np.testing.assert_allclose(to_numpy(found), np.array(expected, float), rtol=10.0**-digits)
