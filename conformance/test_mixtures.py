"""The claims about zero inflation, from docs/derivations/, chapter 8."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import glmcore
from glmcore.families.zero_inflated import ZeroInflated

from . import tolerances
from .autodiff import Torch
from .densities import HOST, INVERSE_LINKS, log_prob
from .models import family_of
from .tolerances import relative_error

few, predictors = settings(max_examples=10), st.floats(-1.5, 1.5)
both_links = pytest.mark.parametrize("link", ["logit", "probit"])
every_count = pytest.mark.parametrize("name", ["poisson", "nb2", "nb1"])


def chance_of(m, name, link, y, eta, zeta):
    pi = INVERSE_LINKS[link](m, zeta)
    return pi * (y == 0) + (1 - pi) * m.exp(log_prob(m, name, "log", y, eta))


def derivatives(name, link, y, eta, zeta):
    loss = ZeroInflated(family_of(name, "log").distribution, family_of("binomial", link).link)
    with np.errstate(all="ignore"):
        return map(np.array, loss.evaluate(y, [eta + 0 * y, zeta + 0 * y])[1:])


@every_count
@both_links
@few
@given(eta=predictors, zeta=predictors, y=st.sampled_from([0.0, 0.0, 1.0, 7.0]))
def test_zero_inflation_matches_autodiff(name, link, within, eta, zeta, y):
    def loss(m, at, y):
        return -m.log(chance_of(m, name, link, y, at[0], at[1]))

    expected = Torch().gradient_and_hessian(loss, np.array([eta, zeta]), np.array(y))
    for ours, theirs in zip(derivatives(name, link, np.array([y]), eta, zeta), expected):
        within(
            "derivative", relative_error(ours[..., 0], theirs), tolerances.rounding(condition=30)
        )


@every_count
@both_links
@few
@given(eta=predictors, zeta=predictors)
def test_zero_inflated_information(name, link, within, eta, zeta):
    y, tolerance = np.arange(600.0), tolerances.quadrature()
    chance = chance_of(HOST, name, link, y, eta + 0 * y, zeta)
    gradient, hessian, information = derivatives(name, link, y, eta, zeta)
    variance = (gradient * chance) @ gradient.T
    within(
        "mean score", relative_error(gradient @ chance, [0, 0], abs(gradient) @ chance), tolerance
    )
    within("expected Hessian", relative_error(hessian @ chance, variance), tolerance)
    assert np.linalg.eigvalsh(information[..., 0])[0] >= -tolerance
    if name != "nb1":  # whose information is a stand-in
        within("information", relative_error(information[..., 0], variance), tolerance)


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32 - 1), pi=st.sampled_from([0.0, 0.1]))
def test_the_slope_at_no_inflation_decides(within, seed, pi):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 1))
    y = rng.poisson(np.exp(0.7 + 0.3 * X[:, 0])) * (rng.random(100) >= pi)
    plain = glmcore.fit(X, y, "poisson")
    slope = np.sum((y == 0) * np.exp(plain.predict(X)) - 1)
    assume(abs(slope) > 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inflated = glmcore.fit_zero_inflated(X, y)
    assert [warning.category for warning in caught] == [glmcore.BoundaryWarning] * bool(slope < 0)
    if slope < 0:
        within("coef", relative_error(inflated.count.coef, plain.coef), tolerances.optimum())
    else:
        assert inflated.log_likelihood > plain.log_likelihood
