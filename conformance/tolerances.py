"""Every tolerance of the suite, from machine epsilon and conditioning."""

import math

import numpy as np
from scipy import stats

PROMISED = {"float64": 1e-6, "float32": 1e-3}  # no conditioning excuses a fit from these
FALSE_ALARM = 1e-9  # the chance that a correct Monte Carlo average fails its check


def eps(dtype):
    return float(np.finfo(dtype).eps)


def rounding(dtype="float64", condition=1.0):
    """For a formula: up to 256 roundings, each magnified by the condition number."""
    return 256 * eps(dtype) * condition


def quadrature():
    """For a sum or integral of a density whose logarithm, up to 1e3 in size, is exponentiated."""
    return rounding("float64", 1e3)


def optimum(dtype="float64", condition=1.0):
    """For the place of a minimum.

    Moving by d changes the objective by as little as d^2 / condition, so its values fix the place
    only to sqrt(eps * condition). The factor allows for both sides of a comparison.
    """
    return min(10 * math.sqrt(eps(dtype) * condition), PROMISED[dtype])


def monte_carlo(draws):
    """For an average, in standard deviations of one draw, by the central limit theorem."""
    return stats.norm.isf(FALSE_ALARM / 2) / math.sqrt(draws)


def condition_of(X):
    """The condition number of the columns' correlation matrix, on its range."""
    X = np.reshape(X, (-1, X.shape[-1]))
    X = X[:, X.std(axis=0) > 0]
    values = np.linalg.svd((X - X.mean(axis=0)) / X.std(axis=0), compute_uv=False) ** 2
    return values[0] / values[values > rounding() * values[0]][-1]


def relative_error(actual, expected, size=0.0):
    """The largest difference, over the largest expected entry plus that of any cancelling terms."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert actual.shape == expected.shape, f"the shape is {actual.shape}, not {expected.shape}"
    scale = np.max(abs(expected) + size) + np.finfo(float).tiny
    return float(np.max(abs(actual - expected)) / scale)
