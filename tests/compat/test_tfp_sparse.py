"""`fit_sparse` and its step, against a scalar implementation and the optimality conditions."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

from benchmarks.workloads import logistic_l1
from glmcore.compat import tfp as glm

from ..backends import open_backend
from ..solvers.test_coordinate import scalar_sweep, sparse_of
from .test_tfp import BINARY, COUNT, START, X, Y, close, each_family, model_of

ZERO = np.zeros(3)


def violation(X, y, model, coef, l1, l2=0.0):
    """The largest violation of the KKT conditions, from the model's three arrays alone."""
    mean, variance, grad_mean = model(X @ coef)
    gradient = ((mean - y) * grad_mean / variance) @ X + 2 * l2 * coef
    return np.where(coef == 0, abs(gradient) - l1, abs(gradient + l1 * np.sign(coef))).max()


def scalar_step(X, y, start, tolerance, l1, l2, limit, rate):
    mean, coef = expit(X @ start), start
    for sweeps in range(1, limit + 1):
        old = coef
        coef = scalar_sweep(X, mean * (1 - mean), (mean - y) @ X, old, l1, l2, start, rate)
        if np.linalg.norm(coef - old) / (1 + np.linalg.norm(start)) < tolerance**0.5:
            return coef, True, sweeps * len(start)
    return coef, False, limit * len(start)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(("limit", "rate"), [(None, None), (2, 0.5), (50, 0.9)])
def test_one_step(backend, sparse, limit, rate):
    expected = scalar_step(X, BINARY, START, 1e-8, 0.7, 0.2, limit or 1, rate or 1)
    matrix = sparse_of(backend, X) if sparse else backend(X)
    found = glm.fit_sparse_one_step(
        matrix, BINARY, glm.Bernoulli(), START, 1e-8, 0.7, 0.2, limit, rate
    )
    backend.check(found[0], expected[0], 1e-4)
    assert (bool(found[1]), int(found[2])) == expected[1:]
    assert expected[1] == (limit == 50)


def test_one_step_for_a_batch_with_more_columns_than_rows(rng):
    wide, y, start = rng.normal(size=(2, 4, 7)), np.array([0.0, 1, 1, 0]), 0.1 * rng.normal(size=7)
    expected = [scalar_step(member, y, start, 0, 0.2, 0, 2, 1)[0] for member in wide]
    for rows in ([0, 1, 2, 3], [2, 0, 3, 1]):
        found = glm.fit_sparse_one_step(
            wide[:, rows], y[rows], glm.Bernoulli(), start, 0, 0.2, None, 2
        )
        close(found[0], expected, 1e-12)
        assert found[1:] == (False, 14)


ROUTES = {
    "core": lambda model: (model, None),
    "function": lambda model: (lambda r: model(r), None),
    "sweeps": lambda model: (model, 0.9),
}
each_route = pytest.mark.parametrize("route", ROUTES.values(), ids=list(ROUTES))


@each_family
@each_route
def test_converged_means_optimal(case, route):
    y, (model, rate) = Y[case["response"]], route(model_of(case))
    coef, is_converged, n_iter = glm.fit_sparse(X, y, model, START, 1e-6, 0.8, 0.3, 300, 5, rate)
    assert is_converged
    assert 0 < n_iter < 300
    assert violation(X, y, model, coef, 0.8, 0.3) < 1e-5


@each_route
@pytest.mark.parametrize("name", ["Poisson", "GammaExp"])
@pytest.mark.parametrize("start", [0.0, 30.0, 900.0])
def test_steps_are_guarded(route, name, start):
    (model, rate), y = route(getattr(glm, name)()), COUNT + 500
    coef, is_converged, _ = glm.fit_sparse(
        X, y, model, [start, 0, 0], 1e-6, 1.0, None, 200, 5, rate
    )
    assert is_converged
    assert coef[0] == pytest.approx(np.log(500), abs=0.1)
    assert violation(X, y, model, coef, 1.0) < 1e-4


@each_route
def test_no_optimum_is_not_convergence(route):
    (model, rate), y = route(glm.Poisson()), COUNT * (X[:, 1] < 0)
    assert not glm.fit_sparse(X, COUNT, model, ZERO, 1e-2, 0.5, None, 2, 100, rate)[1]
    level = np.c_[X[:, 0], X[:, 1] >= 0]
    assert not glm.fit_sparse(level, y, model, [0, 0], 1e-6, 0.0, None, 80, 5, rate)[1]


def test_the_default_is_one_step():
    arguments = X, BINARY, glm.Bernoulli(), ZERO, 1e-6, 0.5
    coef, is_converged, n_iter = glm.fit_sparse(*arguments)
    close(coef, glm.fit_sparse_one_step(*arguments)[0], 1e-14)
    assert (is_converged, n_iter) == (False, 1)


@each_route
@pytest.mark.parametrize("library", ["numpy", "torch", "strict", "torch32", "strict32", "cupy"])
def test_batches_and_backends(route, library):
    (model, rate), y = route(glm.Poisson()), np.stack([COUNT, COUNT[::-1]])
    expected = [glm.fit_sparse(X, v, glm.Poisson(), ZERO, 1e-6, 3.0, None, 50)[0] for v in y]
    assert max(violation(X, v, glm.Poisson(), b, 3.0) for v, b in zip(y, expected)) < 1e-7
    with open_backend(library) as backend:
        coef, is_converged, _ = glm.fit_sparse(
            backend(X), y, model, ZERO, 1e-6, 3.0, 0, 99, 5, rate
        )
        backend.check(coef, expected)
        assert bool(is_converged)


@each_route
def test_wide_sparse_matrix(route, rng):
    matrix = sp.random_array((30, 300), density=0.1, rng=rng, format="csr")
    (model, rate), y = route(glm.Bernoulli()), np.arange(30) % 2
    coef, is_converged, _ = glm.fit_sparse(
        matrix, y, model, np.zeros(300), 0, 0.6, 0.1, 99, 2, rate
    )
    assert is_converged
    assert 0 < np.count_nonzero(coef) < 30
    assert violation(matrix, y, model, coef, 0.6, 0.1) < 1e-5


def test_the_tutorial_matches_glmnet():
    stored = json.loads(
        (Path(__file__).parents[1] / "references" / "tfp_tutorial.json").read_text()
    )
    w, model = logistic_l1(), glm.Bernoulli()
    coef, is_converged, _ = glm.fit_sparse(
        w.X, w.y, model, np.zeros(100), 1e-6, 800.0, None, 10, 10
    )
    assert is_converged
    assert violation(w.X, w.y, model, coef, 800.0) < 1e-5 * 800
    close(coef, stored["glmnet"], 1e-6)


def test_a_subclass_keeps_its_own_formulas():
    class Quasi(glm.Poisson):
        def _call(self, r):
            return np.exp(r), 4 * np.exp(r), np.exp(r)

    coef, is_converged, _ = glm.fit_sparse(X, COUNT, Quasi(), ZERO, 1e-6, 1.0, None, 50)
    assert is_converged
    close(coef, glm.fit_sparse(X, COUNT, glm.Poisson(), ZERO, 1e-6, 4.0, None, 50)[0], 1e-6)


def test_a_negative_binomial_shape_for_each_row():
    model = glm.NegativeBinomial(np.arange(1.0, 25.0))
    coef, is_converged, _ = glm.fit_sparse(X, COUNT, model, ZERO, 1e-6, 1.0, None, 50)
    assert is_converged
    assert violation(X, COUNT, model, coef, 1.0) < 1e-5
