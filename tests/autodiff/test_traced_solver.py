"""The solver as part of a JAX program, against ordinary NumPy fits."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmcore
from glmcore.compat import tfp

N = 120
rng = np.random.default_rng(0)
X, noise = rng.normal(size=(N, 3)), rng.logistic(size=N)
y, ones = 1.0 * (X[:, 0] + noise > 0), np.ones(N)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def has_callback(function, *arguments):
    return "callback" in str(jax.make_jaxpr(function)(*arguments))


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma", "link": "identity", "intercept": False, "offset": ones},
        {"family": "negative_binomial", "l2": np.eye(3), "lower": 0.0, "standardize": True},
        {"family": "binomial", "link": "log", "freq_weights": ones, "start": np.zeros(3)},
    ],
)
def test_no_transformation_calls_the_host(options):
    def loss(l1):
        return glmcore.fit(X, (y + 0.5) / 2, l1=l1, **options).coef.sum()

    def scanned(grid):
        return jax.lax.scan(lambda _, l1: (None, jax.grad(loss)(l1)), None, grid)[1]

    assert not has_callback(jax.vmap(scanned), np.ones((2, 2)))


def test_what_cannot_be_traced_keeps_the_callback():
    class InNumPy(glmcore.Link):
        __call__, inverse, derivative = (staticmethod(f) for f in (np.log, np.exp, np.exp))

    def own(y):
        return glmcore.fit(X, y, "poisson", link=InNumPy()).coef

    assert has_callback(own, y)
    assert_allclose(jax.jit(own)(y), glmcore.fit(X, y, "poisson").coef, 1e-6)
    assert has_callback(lambda y: glmcore.fit(np.ones((N, 1001)), y, l1=1.0).coef, y)


def test_a_program_can_be_exported():
    def coef(X, y):
        return glmcore.fit(X, y, "poisson", l1=2.0).coef

    stored = jax.export.export(jax.jit(coef))(X, y).serialize()
    assert_allclose(jax.export.deserialize(stored).call(X, y), coef(X, y), 1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        partial(tfp.fit_sparse, maximum_iterations=30),
        partial(tfp.fit_sparse, maximum_iterations=3, learning_rate=0.8),
        partial(tfp.fit_sparse_one_step, maximum_full_sweeps=3),
    ],
)
def test_tfps_lassos_are_traced(fit):
    def coef(X, y):
        return fit(X, y, tfp.Bernoulli(), np.zeros(3), 1e-9, 3.0)[0]

    assert not has_callback(coef, X, y)
    assert_allclose(jax.jit(coef)(X, y), coef(X, y), 1e-6)


@jax.jit
def logistic(X, y, weights):
    """One program for all of the hard cases."""
    fit = glmcore.fit(X, y, "binomial", weights=weights)
    return fit.coef, fit.converged, fit.std_errors(), fit.std_errors("hc3")


def eager(X, y, weights):
    return glmcore.fit(X, y, "binomial", weights=weights)


def test_standard_errors():
    fit, (_, _, model, robust) = eager(X, y, 1 + y), logistic(X, y, 1 + y)
    assert_allclose([model, robust], [fit.std_errors(), fit.std_errors("hc3")], 1e-6)


@pytest.mark.parametrize("last", [X[:, 0] - 2 * X[:, 1], 7 * ones, 0 * ones])
def test_a_later_collinear_column_is_left_out(last):
    coef, converged, errors, _ = logistic(np.c_[X[:, :2], last], y, ones)
    assert converged and np.isnan(errors[-1])
    assert_allclose(coef, [*eager(X[:, :2], y, ones).coef, 0], 1e-6)


def test_a_cubic_in_the_year_keeps_its_terms():
    powers = (2000 + 3 * X[:, :1]) ** [1, 2, 3]
    coef, converged, errors, _ = logistic(powers, y, ones)
    assert converged
    assert_allclose(coef, eager(powers, y, ones).coef, 1e-5)
    assert_allclose(errors, eager(powers, y, ones).std_errors(), 1e-5)


@pytest.mark.parametrize("ratio", [1e4, 1e8, 1e12, 1e20])
@pytest.mark.parametrize("marked", [0, 1])
def test_a_small_group_is_right_or_not_certified(ratio, marked):
    small = np.arange(N) < 20
    design, weights = np.c_[X[:, :2], small == marked], np.where(small, 1.0, ratio)
    coef, converged, *_ = logistic(design, y, weights)
    assert converged or ratio > 1e8
    if converged:
        assert_allclose(coef, eager(design, y, weights).coef, 1e-5)


@pytest.mark.parametrize("code", [1e3, 1e7, 1e12])
def test_a_far_row_is_right_or_not_certified(code):
    design = X.copy()
    design[y.argmax(), 0] = code
    coef, converged, *_ = logistic(design, y, ones)
    assert converged or code > 1e3
    if converged:
        assert_allclose(coef, eager(design, y, ones).coef, 1e-5)


def test_separation_and_bad_values():
    for separated in (X[:, 0] > 0, y * (X[:, 2] < 1), 0 * y):
        design = np.c_[X[:, :2], X[:, 2] >= 1]
        coef, converged, *_ = logistic(design, 1.0 * separated, ones)
        assert not converged and np.isfinite(coef).all()
    for arrays in (
        (np.where(X < 2, X, np.inf), y, ones),
        (X, y - 0.5, ones),
        (X, y, y - 0.5),
        (X, y, 0 * y),
    ):
        coef, converged, *_ = logistic(*arrays)
        assert not converged and np.isnan(coef).all()


def test_an_optimum_on_the_edge_is_certified():
    fit, counts = (
        partial(glmcore.fit, X[:, :1], family="poisson", link="identity"),
        y * (X[:, 0] > 0),
    )
    with pytest.warns(glmcore.BoundaryWarning):
        expected = fit(counts).coef
    coef, converged = jax.jit(lambda y: ((found := fit(y)).coef, found.converged))(counts)
    assert converged
    assert_allclose(coef, expected, 1e-6)
