"""Profile-likelihood intervals, against R's profiles solved exactly, and closed forms."""

import dask.array as da
import numpy as np
import pytest
from scipy import optimize, special, stats

import glmcore

from .reported import BIRTHS, FULL_RANK, PAPERS, QUICK, R, X, agree, fitted, inflated, saved, y

CUT = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("name", FULL_RANK)
def test_intervals_are_rs(name):
    agree(fitted(name).conf_int(method="profile"), R[name]["profile"])


def test_a_dropped_column_has_none():
    fit = fitted("aliased")
    assert (np.isnan(fit.std_errors()) == np.isnan(fit.conf_int(method="profile")).T).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_level_with_no_events_has_one_infinite_end(family, flipped):
    group, events = np.repeat([0.0, 1.0], [30, 10]), 1.0 * (np.arange(40) < 12)
    with pytest.warns(glmcore.SeparationWarning):
        fit = glmcore.fit(abs(flipped - group)[:, None], events, family)

    def loss(a, b):
        eta = a + b * group
        return np.sum((np.exp(eta) if family == "poisson" else np.logaddexp(0, eta)) - events * eta)

    def least(b):
        return optimize.minimize_scalar(loss, args=(b,)).fun

    end = optimize.brentq(lambda b: 2 * (least(b) - least(-100)) - CUT, -10, 5)
    ends = fit.conf_int(method="profile")
    agree(ends[1], [-end, np.inf] if flipped else [-np.inf, end])
    assert np.isfinite(ends[0]).tolist() == [not flipped, True]


def test_complete_separation():
    x = np.array([-3.0, -2, -1, 1, 2, 3])
    with pytest.warns(glmcore.SeparationWarning):
        fit = glmcore.fit(x[:, None], x > 0, "binomial")
    end = optimize.brentq(lambda b: -2 * special.log_expit(b * abs(x)).sum() - CUT, 0, 9)
    agree(fit.conf_int(method="profile"), [[-np.inf, np.inf], [end, np.inf]])


def test_a_quadratic_objective_gives_normal_intervals():
    fit = glmcore.fit(X, BIRTHS.bwt, l2=30)
    reach = stats.norm.ppf(0.95) * fit.std_errors()[:, None] * [-1, 1]
    agree(fit.conf_int(0.9, method="profile"), np.r_[fit.intercept, fit.coef][:, None] + reach)


def test_an_interval_stops_at_a_bound():
    free = glmcore.fit(X[:, :1], y, "binomial").conf_int(method="profile")[1]
    bounded = glmcore.fit(X[:, :1], y, "binomial", upper=0).conf_int(method="profile")[1]
    assert free[1] > 0
    np.testing.assert_allclose(bounded, [free[0], 0], rtol=1e-6, atol=1e-15)


def test_a_zero_inflated_end_costs_the_critical_value():
    for end in inflated().conf_int(method="profile")[2]:
        held = glmcore.fit_zero_inflated(
            "articles ~ gender | mentor", PAPERS, offset=end * PAPERS.mentor
        )
        agree(2 * (inflated().log_likelihood - held.log_likelihood), CUT)


@pytest.mark.parametrize("any_backend", [*QUICK, "numpy32"], indirect=True)
def test_every_backend_and_a_batch(any_backend):
    both = np.stack([y, BIRTHS.smoke])
    fit = glmcore.fit(any_backend(X[:, :1]), any_backend(both), "binomial")
    each = [glmcore.fit(X[:, :1], v, "binomial").conf_int(method="profile") for v in both]
    any_backend.check(fit.conf_int(method="profile"), each)


def test_dask():
    lazy = da.from_array(X[:, :1], (100, -1)), da.from_array(y, 100)
    fits = (glmcore.fit(*data, "binomial") for data in (lazy, (X[:, :1], y)))
    agree(*(fit.conf_int(method="profile") for fit in fits))


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="trusts the likelihood"):
        fitted("logit").conf_int(kind="hc3", method="profile")
    with pytest.raises(ValueError, match="needs the training rows"):
        saved(fitted("logit"), tmp_path).conf_int(method="profile")
    with pytest.raises(ValueError, match="L1 penalty"):
        glmcore.fit(X, y, l1=1).conf_int(method="profile")


@pytest.mark.parametrize("origin", [2000.0, 1.7e9])
def test_a_gaussian_profile_is_the_z_interval_however_the_columns_are_conditioned(origin):
    rng = np.random.default_rng(0)
    t = origin + rng.uniform(0, 20, 80)
    powers = t[:, None] ** np.arange(1, 4 if origin < 1e6 else 2)
    fit = glmcore.fit(np.c_[powers, rng.normal(size=80)], rng.normal(size=80))
    reach = 1.959963984540054 * fit.std_errors()
    ends = fit.conf_int(method="profile") - np.r_[fit.intercept, fit.coef][:, None]
    np.testing.assert_allclose(ends, np.c_[-reach, reach], rtol=1e-6)
