"""Each route through the solver ends at a point that satisfies the KKT conditions."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import glmcore
from glmcore.backend import to_numpy

from ..backends import open_backend
from ..oracle import kkt, parameters

EAGER = ["numpy", "torch", "strict", "cupy"]


def logistic(rng, n, p, signals=5):
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    return X, 1.0 * (rng.random(n) < special.expit(X[:, :signals] @ rng.normal(size=signals)))


def test_ridge_regression_has_its_closed_form(any_backend, rng):
    X, y, root = rng.normal(size=(60, 3)), rng.normal(size=60), rng.normal(size=(2, 3))
    A, penalty = np.c_[np.ones(60), X], np.pad(root.T @ root, (1, 0))
    fit = glmcore.fit(any_backend(X), y, l2=root.T @ root)
    expected = np.linalg.solve(A.T @ A + 2 * penalty, A.T @ y)
    any_backend.check(fit.coef, expected[1:])
    any_backend.check(fit.intercept, expected[0])


def test_an_orthogonal_lasso_is_soft_thresholding(rng):
    X, y = np.linalg.qr(rng.normal(size=(30, 8)))[0], rng.normal(size=30)
    l1, z = np.linspace(0, 1.5, 8), y @ X
    fit = glmcore.fit(X, y, l1=l1, l2=0.25, intercept=False)
    assert_allclose(fit.coef, np.sign(z) * np.maximum(np.abs(z) - l1, 0) / 1.5, rtol=1e-12)


def test_bounds_give_bounded_least_squares(rng):
    X, y = rng.normal(size=(40, 6)), rng.normal(size=40)
    lower, upper = (
        np.array([0, 0, -np.inf, 0.1, -0.05, -1]),
        np.array([np.inf, 0.01, 0, 1, 0.05, -0.5]),
    )
    fit = glmcore.fit(X, y, lower=lower, upper=upper, intercept=False)
    assert_allclose(
        fit.coef, optimize.lsq_linear(X, y, (lower, upper), method="bvls").x, atol=1e-10
    )


def test_standardizing_is_fitting_the_scaled_columns(rng):
    X, y = logistic(rng, 80, 5)
    X = X * [1, 10, 1e-3, 5, 1] + [0, 1e4, 0, 3, 0]
    scaled = glmcore.fit((X - X.mean(0)) / X.std(0), y, "binomial", l1=3.0, l2=1.0)
    for matrix in (X, sp.csc_array(X)):
        fit = glmcore.fit(matrix, y, "binomial", l1=3.0, l2=1.0, standardize=True)
        assert_allclose(fit.coef * X.std(0), scaled.coef, atol=1e-8)


def test_a_lasso_that_all_but_interpolates(rng):
    X, y = rng.normal(size=(120, 700)), rng.normal(size=120)
    fit = glmcore.fit(X, y, l1=0.02)
    assert fit.converged and np.count_nonzero(fit.coef) > 110
    assert kkt(fit, X, y, "gaussian", l1=0.02) < 1e-6


def test_each_member_keeps_the_better_of_its_starts(rng):
    X, y = logistic(rng, 80, 5)
    best = parameters(glmcore.fit(X, y, "binomial"))
    batch = glmcore.fit(X, [y, y], "binomial", start=[best, -best])
    assert batch.n_iter[0] == 0 < batch.n_iter[1]
    assert_allclose(parameters(batch), [best, best], atol=1e-9)


def test_the_shape_of_huge_counts_in_float32(rng):
    X = rng.normal(size=(500, 3))
    y = rng.poisson(rng.gamma(20, 1e6 * np.exp(X[:, 0] / 2) / 20))
    shapes = [glmcore.fit(X.astype(dtype), y, "negative_binomial").shape for dtype in "fd"]
    assert 15 < shapes[1] < 25
    assert_allclose(*shapes, rtol=1e-3)


@pytest.mark.parametrize("library", [*EAGER, "jax"])
def test_working_sets_on_wide_data(rng, library):
    X, y = logistic(rng, 60, 900)
    with open_backend(library) as backend:
        fit = glmcore.fit(backend(X), y, "binomial", l1=2.0, lower=-0.3)
        assert fit.converged and 10 < np.count_nonzero(to_numpy(fit.coef)) < 60
        assert kkt(fit, X, y, "binomial", l1=2.0, lower=-0.3) < 1e-7


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("l1", [0.0, 100.0])
def test_sampled_rows_on_tall_data(rng, l1, order):
    X, y = logistic(rng, 60_000, 20)
    X = np.asarray(X, order=order)
    fit = glmcore.fit(X, y, "binomial", l1=l1)
    assert fit.converged and kkt(fit, X, y, "binomial", l1=l1) < 1e-7


def test_a_rare_level_that_the_sample_misses(rng):
    X, y = logistic(rng, 60_000, 20)
    X[:, -1] = 0
    X[[1, 2, 3], -1], y[[1, 2, 3]] = 1, [0, 1, 1]
    fit = glmcore.fit(X, y, "binomial")
    assert fit.converged and fit.n_iter < 15 and kkt(fit, X, y, "binomial") < 1e-6


@pytest.mark.parametrize("penalty", [{"l2": 0.5}, {"l1": 0.02, "l2": 0.01}])
def test_products_alone_when_a_gram_matrix_would_be_too_large(rng, penalty):
    X = sp.random_array((3000, 12_000), density=0.004, format="csr", rng=rng)
    y = rng.poisson(1.5, 3000)
    tracemalloc.start()
    fit = glmcore.fit(X, y, "poisson", **penalty)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.count_nonzero(fit.coef) > 4096
    assert fit.converged and peak < 30e6 and kkt(fit, X, y, "poisson", **penalty) < 1e-4


@pytest.mark.parametrize("shift", [0, 100])
def test_a_tall_fit_makes_no_copy_of_x(rng, shift):
    X, y = logistic(rng, 200_000, 20)
    X += shift
    tracemalloc.start()
    glmcore.fit(X, y, "binomial", l1=10.0, standardize=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


@pytest.mark.parametrize("library", EAGER)
@pytest.mark.parametrize("p", [4, 300])
def test_each_member_of_a_batch_has_its_own_data_and_penalty(rng, library, p):
    X, y, l1 = (
        rng.normal(size=(2, 1, 50, p)),
        rng.poisson(2, (3, 50)),
        np.array([[6.0], [9.0], [30.0]]),
    )
    weights = rng.integers(0, 3, (2, 1, 50))
    with open_backend(library) as backend:
        batch = glmcore.fit(backend(X), y, "poisson", l1=l1, weights=weights)
        assert batch.coef.shape == (2, 3, p) and to_numpy(batch.converged).all()
        for i, j in np.ndindex(2, 3):
            one = glmcore.fit(X[i, 0], y[j], "poisson", l1=l1[j], weights=weights[i, 0])
            assert_allclose(parameters(batch)[i, j], parameters(one), atol=1e-6)
            assert_allclose(
                to_numpy(batch.predict(backend(X)))[i, j], one.predict(X[i, 0]), rtol=1e-5
            )


@pytest.mark.parametrize("library", EAGER)
@pytest.mark.parametrize("link", ["logit", "cauchit"])
def test_a_bad_member_spoils_no_other(rng, library, link):
    X, y = logistic(rng, 80, 5)
    twin = np.c_[X[:, :4], X[:, 0]]
    with open_backend(library) as backend, pytest.warns(UserWarning) as caught:
        batch = glmcore.fit(backend([X, X, twin]), [y, X[:, 0] > 0, y], "binomial", link=link)
    messages = {w.category: str(w.message) for w in caught}
    assert "batch members (1)" in messages[glmcore.SeparationWarning]
    assert "x4 in 1 of 3 batch members (2)" in messages[glmcore.RankWarning]
    assert to_numpy(batch.converged).tolist() == [True, False, True]
    assert_allclose(
        parameters(batch)[0], parameters(glmcore.fit(X, y, "binomial", link=link)), atol=1e-8
    )
    assert_allclose(
        parameters(batch)[2, :5],
        parameters(glmcore.fit(X[:, :4], y, "binomial", link=link)),
        atol=1e-8,
    )


def test_a_batch_estimates_a_shape_for_each_member(rng):
    X = rng.normal(size=(200, 2))
    y = rng.negative_binomial([[1], [5]], 0.3, (2, 200))
    batch = glmcore.fit(X, y, "negative_binomial")
    singles = [glmcore.fit(X, row, "negative_binomial") for row in y]
    for name in ("shape", "aic", "null_deviance"):
        assert_allclose(getattr(batch, name), [getattr(one, name) for one in singles], rtol=1e-7)
    by_penalty = glmcore.fit(X, y[0], "negative_binomial", l1=[[0.0], [1.0]])
    assert_allclose(by_penalty.shape[0], singles[0].shape, rtol=1e-7)


@pytest.mark.parametrize("p", [5, 600])
def test_the_callback_sees_each_step_and_a_falling_objective(rng, p):
    (X, y), seen = logistic(rng, 100, p), []
    fit = glmcore.fit(X, y, "binomial", l1=5.0, callback=seen.append)
    assert [step.iteration for step in seen] == list(range(1, fit.n_iter + 1))
    assert np.all(np.diff([step.objective for step in seen]) < 1e-10)
    assert_array_equal(seen[-1].coef, fit.coef)
    eta = X @ fit.coef + fit.intercept
    assert_allclose(
        seen[-1].objective, np.sum(np.logaddexp(0, eta) - y * eta) + 5 * np.abs(fit.coef).sum()
    )


@given(st.integers(0, 10**6), st.floats(-8, 8), st.floats(-8, 8))
def test_the_certificate_does_not_depend_on_units(seed, column_power, y_power):
    rng = np.random.default_rng(seed)
    X, y, units = rng.normal(size=(30, 3)), rng.normal(size=30), np.array([10**column_power, 1, 1])
    with pytest.warns(glmcore.ConvergenceWarning):
        plain = glmcore.fit(X, y, l1=1e-3, max_iter=0)
        scaled = glmcore.fit(X * units, y * 10**y_power, l1=1e-3 * units * 10**y_power, max_iter=0)
    assert_allclose(scaled.optimality, plain.optimality, rtol=1e-8)


@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_threads_give_the_serial_answers(rng, library):
    problems = [logistic(rng, 200, p) for p in (5, 40, 500) * 3]
    with open_backend(library) as backend, ThreadPoolExecutor(4) as pool:

        def solve(problem):
            return parameters(glmcore.fit(backend(problem[0]), problem[1], "binomial", l1=6.0))

        for together, alone in zip(list(pool.map(solve, problems)), map(solve, problems)):
            assert_allclose(together, alone, rtol=1e-10)
