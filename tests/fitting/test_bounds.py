"""A loss that falls all the way to a finite bound."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import glmcore

rng = np.random.default_rng(0)
MARKED = np.arange(80) < 6
X = np.c_[rng.normal(3, 1, 80), MARKED]
COUNTS = rng.poisson(rng.gamma(2, 0.6, 80)) * ~MARKED
RESPONSES = {"poisson": COUNTS, "negative_binomial": COUNTS, "binomial": COUNTS > 0}
RESPONSES["multinomial"] = np.minimum(COUNTS, 2)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_level_with_only_zeros_goes_to_its_bound(family, form):
    y = RESPONSES[family]
    found = glmcore.fit(form(X), y, family, lower=-300)
    rest = glmcore.fit(X[~MARKED, :1], y[~MARKED], family)
    assert found.converged and (np.atleast_2d(found.coef)[-2:, 1] == -300).all()
    assert_allclose(found.coef[..., :1], rest.coef, atol=1e-6)
    assert_allclose(found.intercept, rest.intercept, atol=1e-6)


def test_a_reference_level_takes_the_intercept_along():
    found = glmcore.fit(1 - X[:, 1:], COUNTS, "poisson", upper=200)
    assert found.converged and found.coef[0] == 200
    assert found.intercept == pytest.approx(np.log(COUNTS[~MARKED].mean()) - 200, abs=1e-7)


def test_in_a_batch_and_along_a_path():
    batch = glmcore.fit(X, [COUNTS, COUNTS + 1], "poisson", lower=-300)
    assert batch.converged.all() and batch.coef[0, 1] == -300
    assert_allclose(batch.coef[1], glmcore.fit(X, COUNTS + 1, "poisson").coef, atol=1e-7)
    path = glmcore.fit_path(X, COUNTS, "poisson", lower=-300, penalty_factor=[1, 0], n_penalties=4)
    assert (path.coef[:, 1] == -300).all()


def test_a_bound_too_far_for_the_arithmetic_spoils_no_other_coefficient():
    """Whether the bound is reached depends on the last bits of the centring."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = glmcore.fit(X.astype(np.float32), COUNTS, "poisson", lower=-1e6)
    kinds = [warning.category for warning in caught]
    assert kinds == ([] if found.converged else [glmcore.SeparationWarning])
    assert found.converged == (found.coef[1] == -1e6)
    others = glmcore.fit(X[X[:, 1] == 0, :1], COUNTS[X[:, 1] == 0], "poisson")
    assert_allclose([found.intercept, found.coef[0]], [others.intercept, *others.coef], rtol=1e-4)


def test_many_levels_go_to_their_bounds():
    y = np.r_[np.zeros(30), COUNTS]
    levels = np.eye(len(y))[:, :30] * np.linspace(1, 2, 30)
    found = glmcore.fit(levels, y, "poisson", lower=-200 - np.arange(30))
    assert found.converged and (found.coef == -200 - np.arange(30)).all()
    assert found.intercept == pytest.approx(np.log(COUNTS.mean()))
