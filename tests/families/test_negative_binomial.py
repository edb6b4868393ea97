"""The negative binomial with an estimated shape."""

import json

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats

import glmcore
from glmcore import NegativeBinomial
from glmcore.families.negative_binomial import count_probabilities, joint_terms

from ..backends import NAMES
from ..references.counts import HERE, data

R = json.loads((HERE / "counts.json").read_text())
KINDS = ["nb2", "nb1"]


@pytest.mark.parametrize("name", ["rand", "simulated"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_agrees_with_glm_nb(name, form):
    (X, y, _, weights, offset), expected = data(name), R[f"{name} nb"]
    fit = glmcore.fit(form(X), y, "negative_binomial", weights=weights, offset=offset)
    assert_allclose(np.r_[fit.intercept, fit.coef], expected["coef"], atol=1e-7)
    assert_allclose(fit.std_errors(), expected["model"], rtol=1e-6)
    for figure in ("shape", "log_likelihood", "aic", "deviance"):
        assert_allclose(getattr(fit, figure), expected[figure], rtol=1e-7)
    shown = float(fit.summary().facts["Shape's std err"])
    assert shown == pytest.approx(expected["shape_error"], rel=1e-4)  # printed to five digits


def test_nb1_agrees_with_statsmodels():
    X, y, *_ = data("rand")
    model = sm.NegativeBinomial(y, sm.add_constant(X), loglike_method="nb1")
    theirs = model.fit(model.fit(disp=0, maxiter=200).params, method="newton", disp=0)
    fit = glmcore.fit(X, y, NegativeBinomial(kind="nb1"))
    assert_allclose(np.r_[fit.intercept, fit.coef, 1 / fit.shape], theirs.params, atol=1e-7)
    assert_allclose(fit.std_errors(), theirs.bse[:-1], rtol=1e-6)
    assert_allclose([fit.log_likelihood, fit.aic], [theirs.llf, theirs.aic], rtol=1e-10)


@pytest.mark.parametrize("any_backend", [*NAMES, "torch32", "strict32"], indirect=True)
def test_every_backend(any_backend):
    (X, y, _, weights, offset), expected = data("simulated"), R["simulated nb"]
    fit = glmcore.fit(any_backend(X), y, "negative_binomial", weights=weights, offset=offset)
    any_backend.check(fit.coef, expected["coef"][1:])
    any_backend.check(fit.shape, expected["shape"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_penalty_leaves_the_shape_alone(kind):
    X, y, *_ = data("simulated")
    shrunk = glmcore.fit(X, y, NegativeBinomial(kind=kind), l1=1e6)
    assert not shrunk.coef.any()
    mean, near = y.mean(), shrunk.shape * np.array([0.999, 1, 1.001])
    sizes = near * (mean if kind == "nb1" else 1)
    logs = [stats.nbinom.logpmf(y, size, size / (size + mean)).sum() for size in sizes]
    assert np.argmax(logs) == 1
    assert_allclose([np.exp(shrunk.intercept), shrunk.log_likelihood], [mean, logs[1]])


@pytest.mark.parametrize("kind", KINDS)
def test_a_given_shape_is_kept(kind):
    X, y, *_ = data("simulated")
    free = glmcore.fit(X, y, NegativeBinomial(kind=kind))
    fixed = glmcore.fit(X, y, NegativeBinomial(free.shape, kind))
    assert_allclose(fixed.coef, free.coef, atol=1e-7)
    assert_allclose(fixed.aic, free.aic - 2)
    assert glmcore.fit(X, y, NegativeBinomial(7.0, kind)).shape == 7


@pytest.mark.parametrize("kind", KINDS)
def test_counts_with_too_little_spread_give_the_poisson_fit(kind, rng):
    X, y = rng.standard_normal((60, 2)), np.resize([3, 4, 5], 60)
    with pytest.warns(glmcore.BoundaryWarning, match="this is the Poisson fit"):
        fit = glmcore.fit(X, y, NegativeBinomial(kind=kind))
    poisson = glmcore.fit(X, y, "poisson")
    assert fit.converged and fit.shape == np.inf
    assert_allclose(fit.predict(X), poisson.predict(X), rtol=1e-7)
    assert_allclose(fit.std_errors(), poisson.std_errors(), rtol=1e-7)
    assert_allclose(fit.log_likelihood, poisson.log_likelihood)


@pytest.mark.parametrize(("kind", "alpha"), [("nb2", 0.05), ("nb2", 20), ("nb1", 20)])
@pytest.mark.parametrize("size", [1e4, 1e6])
def test_large_counts_in_float32(kind, alpha, size, rng):
    X = rng.standard_normal((500, 3))
    mean = size * np.exp(X @ [0.5, -0.3, 0])
    shape = (mean if kind == "nb1" else 1) / alpha
    y, family = rng.poisson(rng.gamma(shape, mean / shape)), NegativeBinomial(kind=kind)
    single, double = glmcore.fit(X.astype("f"), y, family), glmcore.fit(X, y, family)
    assert_allclose(single.shape, double.shape, rtol=1e-3)


def exact_loss(y, t, alpha, kind):
    mean = mpmath.exp(t)
    size = (mean if kind == "nb1" else 1) / alpha
    gammas = mpmath.loggamma(y + size) - mpmath.loggamma(size)
    return size * mpmath.log1p(mean / size) + y * mpmath.log1p(size / mean) - gammas


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("y", "t"), [(0, -6), (0, 8), (1, -2), (3, 1), (40, 2), (30000, 10)])
@pytest.mark.parametrize("alpha", [2.0**-30, 2.0**-7, 0.125, 0.5, 32.0])
def test_terms_against_high_precision(kind, y, t, alpha):
    with mpmath.workdps(60):
        exact = [
            float(mpmath.diff(lambda t, a: exact_loss(y, t, a, kind), (t, alpha), order))
            for order in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
        ]
    for dtype, tol in ((np.float64, 1e-11), (np.float32, 1e-4)):
        loss, gradient, hessian, _ = joint_terms(*np.array([[y], [t], [alpha]], dtype), kind)
        assert_allclose(np.ravel([loss, *gradient]), exact[:3], rtol=tol, atol=tol / 100)
        assert_allclose(np.ravel([*hessian[0], hessian[1][1]]), exact[3:], rtol=100 * tol, atol=tol)


@pytest.mark.parametrize("kind", KINDS)
def test_probabilities_of_counts(kind):
    mean, counts = np.array([0.1, 3.0, 50.0]), np.arange(80.0)
    size = 2.5 * (mean[:, None] if kind == "nb1" else 1)
    expected = stats.nbinom.pmf(counts, size, size / (size + mean[:, None]))
    actual = count_probabilities(NegativeBinomial(2.5, kind), counts, np.log(mean))
    assert_allclose(actual, expected, rtol=1e-10)
