"""REML on outlying and skewed columns, against a grid search in SciPy's own B-splines."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, special

from glmcore import fit_gam
from glmcore.backend import to_numpy


def smooth_of(x):
    """The default spline's columns less the largest, and a square root of its roughness."""
    u = (x - x.min()) / np.ptp(x)
    breaks = np.quantile(u, np.linspace(0, 1, 8))
    splines = interpolate.BSpline(np.r_[0, 0, 0, breaks, 1, 1, 1], np.eye(10), 3)
    halves = np.diff(breaks)[:, None] / 2
    nodes = breaks[:-1, None] + halves * (1 + np.array([-1, 1]) / 3**0.5)
    root = np.sqrt(np.repeat(halves, 2, axis=0)) * splines(nodes.ravel(), 2)
    kept = np.arange(10) != splines(u).sum(axis=0).argmax()
    return splines(u)[:, kept], root[:, kept]


def restricted(smooths, y, poisson, rho):
    """Minus the log of the restricted likelihood, and the linear predictor, by QR."""
    B = np.column_stack([np.ones(len(y)), *(columns for columns, _ in smooths)])
    roots = [np.sqrt(2 * np.exp(r)) * root for r, (_, root) in zip(rho, smooths)]
    C = linalg.block_diag(np.zeros((1, 1)), *roots)
    eta = np.log(y + 0.5) if poisson else y
    for _ in range(8 if poisson else 1):
        w, z = (np.exp(eta / 2), eta + y / np.exp(eta) - 1) if poisson else (1 + 0 * y, y)
        Q, R = np.linalg.qr(np.vstack([w[:, None] * B, C]))
        b = linalg.solve_triangular(R, (w * z) @ Q[: len(y)])
        eta = B @ b
    penalty = np.sum((C @ b) ** 2) / 2
    if poisson:
        misfit = np.sum(np.exp(eta) - y * eta) + penalty
    else:
        misfit = (len(y) - 1 - len(rho)) / 2 * np.log(np.sum((y - eta) ** 2) / 2 + penalty)
    return misfit + np.log(abs(np.diag(R))).sum() - 8 / 2 * sum(rho), eta


def sample(kind, seed, poisson=False):
    random = np.random.RandomState(seed)
    u = random.uniform(size=200)
    x = np.exp(3 * special.ndtri(u)) if kind == "skewed" else np.r_[kind, u[1:]]
    signal = np.sin(9 * u)
    return x, random.poisson(np.exp(2 + signal)) if poisson else random.normal(signal, 0.15)


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize("kind", [1e3, -1e3, 1e5, "skewed"])
@pytest.mark.parametrize("seed", [1, 4])
def test_no_smoothing_on_a_grid_is_better(seed, kind, poisson):
    x, y = sample(kind, seed, poisson)
    gam = fit_gam(x[:, None], y, "poisson" if poisson else "gaussian", smooth=0)
    smooths = [smooth_of(x)]
    found, eta = restricted(smooths, y, poisson, np.log(gam.smoothing))
    assert gam.converged
    assert found <= min(restricted(smooths, y, poisson, [r])[0] for r in range(-62, 0)) + 1e-3
    assert_allclose(gam.predict(x[:, None], kind="linear"), eta, atol=1e-4)


def test_two_smooths_each_find_their_deepest_valley():
    (a, first), (b, second) = sample(1e3, 1), sample("skewed", 4)
    gam = fit_gam(np.column_stack([a, b]), first + second, smooth=[0, 1])
    model = [smooth_of(a), smooth_of(b)], first + second, False
    least = min(restricted(*model, rho)[0] for rho in product(range(-50, -10, 2), repeat=2))
    assert restricted(*model, np.log(gam.smoothing))[0] <= least


def test_a_valley_that_two_smooths_reach_only_together():
    random = np.random.RandomState(10)
    Z = random.normal(size=(40, 1)) + 0.25 * random.normal(size=(40, 2))
    X, y = np.exp(Z), random.normal(np.sin(9 * special.ndtr(Z[:, 1])), 0.5)
    model = [smooth_of(x) for x in X.T], y, False
    least = min(restricted(*model, rho)[0] for rho in product(range(-30, 8, 2), repeat=2))
    found = np.log(fit_gam(X, y, smooth=[0, 1]).smoothing)
    assert restricted(*model, found)[0] <= least + 0.01


@pytest.mark.parametrize("far", [1e3, -1e5])
def test_an_outlier_costs_no_library_or_dtype_its_digits(any_backend, far):
    x, y = sample(far, 1)
    X = any_backend(x[:, None])
    gam, smooths = (
        fit_gam(X, any_backend(y), smooth=0),
        [smooth_of(to_numpy(X)[:, 0].astype(float))],
    )
    found, eta = restricted(smooths, y, False, np.log(to_numpy(gam.smoothing).astype(float)))
    assert found <= min(restricted(smooths, y, False, [r])[0] for r in range(-62, 0)) + 0.01
    assert_allclose(to_numpy(gam.predict(X)), eta, atol=max(any_backend.tol, 1e-4))
