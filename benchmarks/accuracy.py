"""The KKT residual of a solver's answer, computed from the formulas and from no solver's code."""

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_ndtr, logit, softmax

INFLATION_COLUMNS = 10  # the zero-inflated workload's first columns also predict its excess zeros


def goal(problem):
    """The residual that counts as accurate. Single precision is asked for two digits fewer."""
    is_single = getattr(problem.X, "dtype", None) == np.float32
    return (1e-5 if np.any(problem.l1) else 1e-6) * (100 if is_single else 1)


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


def _slopes(problem, eta):
    """Each row's loss, differentiated in its predictor."""
    y = problem.y
    if problem.family == "multinomial":
        return softmax(eta, axis=-2) - (y == np.arange(eta.shape[-2])[:, None])
    if problem.family == "cox":
        return _efron_slopes(y, problem.event, eta)
    if problem.link == "probit":
        sign = 2 * y - 1
        return -sign * np.exp(-(eta**2) / 2 - log_ndtr(sign * eta)) / np.sqrt(2 * np.pi)
    return {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}[problem.family](eta) - y


def _efron_slopes(time, event, eta):
    risk, slopes = np.exp(eta), -1.0 * event
    for t in np.unique(time[event]):
        at_risk, dying = time >= t, (time == t) & event
        gone = np.arange(dying.sum()) / dying.sum()
        totals = risk[at_risk].sum() - gone * risk[dying].sum()
        slopes += risk * (at_risk * np.sum(1 / totals) - dying * np.sum(gone / totals))
    return slopes


def _gradient(problem, X, coef, intercept):
    """Of the summed loss, and then the intercept's."""
    flat = coef.reshape(-1, coef.shape[-1])
    eta = (X @ flat.T).T.reshape(*coef.shape[:-1], -1) + np.asarray(intercept)[..., None]
    slope = _slopes(problem, eta if problem.offset is None else eta + problem.offset)
    gradient = (X.T @ slope.reshape(len(flat), -1).T).T.reshape(coef.shape)
    return gradient + 2 * problem.l2 * coef, slope.sum(axis=-1) * problem.intercept


def _genes_residual(problem, params, intercept):
    """The largest cosine of a score with a column, among the members that are not separated."""
    y, X = problem.y[: len(params)], np.c_[np.ones(len(problem.X)), problem.X]
    mean = np.exp(np.c_[intercept, params[:, :-1]] @ X.T)
    score = (y - mean) / (1 + params[:, -1:] * mean)
    cosines = abs(score @ X) / np.outer(np.linalg.norm(score, axis=1), np.linalg.norm(X, axis=0))
    sides = np.c_[problem.X, 1 - problem.X]
    return float(np.nanmax(cosines[(y @ sides > 0).all(axis=1)]))


def _group_violation(problem, coef, gradient, l1):
    """For adjacent groups of one size, in units of the penalty on a single coefficient."""
    size = np.sum(problem.groups == 0)
    coef, gradient = (v.reshape(len(v), -1, size) for v in (coef, gradient / np.sqrt(size)))
    norms = np.linalg.norm(coef, axis=-1)
    pull = l1[..., None] * coef / np.where(norms > 0, norms, 1.0)[..., None]
    return np.linalg.norm(gradient + pull, axis=-1) - l1 * (norms == 0)


def _zero_inflated_gradient(problem, coef, intercept):
    X, y, p = problem.X, problem.y, problem.X.shape[1]
    Z = X[:, :INFLATION_COLUMNS]
    mean, excess = np.exp(X @ coef[:p] + intercept[0]), expit(Z @ coef[p:] + intercept[1])
    posterior = (y == 0) * excess / (excess + (1 - excess) * np.exp(-mean))
    count, inflation = (1 - posterior) * (mean - y), excess - posterior
    return np.r_[count @ X, inflation @ Z], np.array([count.sum(), inflation.sum()])


def _null_intercept(problem):
    if not problem.intercept or problem.family == "multinomial":
        return 0.0
    exposure = 1.0 if problem.offset is None else np.exp(problem.offset).mean()
    mean = problem.y.mean(axis=-1) / exposure
    return {"gaussian": np.asarray, "binomial": logit, "poisson": np.log}[problem.family](mean)


def residual(problem, coef, intercept, free_intercept=True):
    """The largest violation, as a share of l1 or else of the null model's largest gradient."""
    X, coef = matrix(problem.X), np.asarray(coef, float)
    intercept = np.asarray(intercept, float)
    if np.ndim(problem.l1) and len(coef) < len(problem.l1):
        return np.inf  # the solver gave up on the rest of the path
    if problem.family == "negative_binomial":
        return _genes_residual(problem, coef, intercept)
    if problem.family == "zero_inflated_poisson":
        gradient, of_intercept = _zero_inflated_gradient(problem, coef, intercept)
    else:
        gradient, of_intercept = _gradient(problem, X, coef, intercept)
    of_intercept = of_intercept * free_intercept
    if np.any(problem.l1):
        l1 = scale = np.reshape(problem.l1, (-1, *[1] * (coef.ndim - 1)))
    else:
        null = _gradient(problem, X, 0 * coef, _null_intercept(problem))[0]
        l1, scale = 0.0, np.abs(null).max(-1, keepdims=True)
    violation = np.where(coef == 0, np.abs(gradient) - l1, np.abs(gradient + l1 * np.sign(coef)))
    if problem.groups is not None:
        violation = _group_violation(problem, coef, gradient, l1)
    return float(max((violation / scale).max(), (np.abs(of_intercept) / scale[..., 0]).max()))
