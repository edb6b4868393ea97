"""The KKT residual of a solver's answer, computed from the formulas and from no solver's code."""

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_ndtr

INFLATION_COLUMNS = 10  # the zero-inflated workload's first columns also predict its excess zeros


def goal(problem):
    """The residual that counts as accurate."""
    return 1e-5 if np.any(problem.l1) else 1e-6


def matrix(X):
    """X itself, or the columns of a frame with one indicator for each level of a categorical."""
    if not hasattr(X, "columns"):
        return X
    blocks, rows = [], np.arange(len(X))
    for _, column in X.items():
        if column.dtype == "category":
            blocks.append(sp.csr_array((np.ones(len(X)), (rows, column.cat.codes))))
        else:
            blocks.append(sp.csr_array(column.to_numpy()[:, None]))
    return sp.hstack(blocks, format="csr")


def _gradient(problem, X, coef, intercept):
    """Of the summed loss, with the intercept's last."""
    y, eta = problem.y, (X @ coef.T).T + np.asarray(intercept)[..., None]
    if problem.offset is not None:
        eta = eta + problem.offset
    if problem.link == "probit":
        sign = 2 * y - 1
        slope = -sign * np.exp(-(eta**2) / 2 - log_ndtr(sign * eta)) / np.sqrt(2 * np.pi)
    else:
        slope = (expit(eta) if problem.family == "binomial" else np.exp(eta)) - y
    return (X.T @ slope.T).T + 2 * problem.l2 * coef, slope.sum(axis=-1) * problem.intercept


def _zero_inflated_gradient(problem, coef, intercept):
    X, y, p = problem.X, problem.y, problem.X.shape[1]
    Z = X[:, :INFLATION_COLUMNS]
    mean, excess = np.exp(X @ coef[:p] + intercept[0]), expit(Z @ coef[p:] + intercept[1])
    posterior = (y == 0) * excess / (excess + (1 - excess) * np.exp(-mean))
    count, inflation = (1 - posterior) * (mean - y), excess - posterior
    return np.r_[count @ X, inflation @ Z], np.array([count.sum(), inflation.sum()])


def residual(problem, coef, intercept, free_intercept=True):
    """The largest violation, as a share of l1 or else of the null model's largest gradient."""
    X, coef = matrix(problem.X), np.asarray(coef)
    if problem.family == "zero_inflated_poisson":
        gradient, of_intercept = _zero_inflated_gradient(problem, coef, intercept)
    else:
        gradient, of_intercept = _gradient(problem, X, coef, intercept)
    of_intercept = of_intercept * free_intercept
    if np.any(problem.l1):
        l1 = scale = np.asarray(problem.l1)[..., None]
    else:
        null = 0.0
        if problem.intercept:
            exposure = 1.0 if problem.offset is None else np.exp(problem.offset).mean()
            mean = problem.y.mean(axis=-1) / exposure
            null = np.log(mean / (1 - mean) if problem.family == "binomial" else mean)
        l1, scale = 0.0, np.abs(_gradient(problem, X, 0 * coef, null)[0]).max(-1, keepdims=True)
    violation = np.where(coef == 0, np.abs(gradient) - l1, np.abs(gradient + l1 * np.sign(coef)))
    return float(max((violation / scale).max(), (np.abs(of_intercept) / scale[..., 0]).max()))
