"""Firth's penalty, against brglm2 and against its definition."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import optimize, special

import glmcore
from glmcore.backend import to_numpy

from ..references.families import HERE, frames

R = json.loads((HERE / "families.json").read_text())["firth"]
HERDS, BIRTHS = frames()["herds"], frames()["births"]
LOW = "low ~ lwt + smoke + rare"
CASES = {
    "logit": (LOW, BIRTHS, "binomial"),
    "probit": (LOW, BIRTHS, glmcore.Family("binomial", "probit")),
    "cloglog": (LOW, BIRTHS, glmcore.Family("binomial", "cloglog")),
    "trials": ("cbind(incidence, healthy) ~ factor(herd) + period", HERDS, "binomial"),
    "counts": (
        "incidence ~ factor(herd) * I(period > 2) + offset(log(size))",
        HERDS[HERDS.herd.isin([1, 3, 4, 5, 6])],
        "poisson",
    ),
}
X, y = BIRTHS[["lwt", "smoke", "rare"]].to_numpy(float), BIRTHS.low.to_numpy(float)


def objective(theta, X=X, y=y):
    design = np.c_[np.ones(len(y)), X]
    eta = design @ theta
    weights = special.expit(eta) * special.expit(-eta)
    volume = np.linalg.slogdet(design.T @ (weights[:, None] * design))[1]
    return np.sum(np.logaddexp(0, eta) - y * eta) - volume / 2


def least_with(j, value, fit):
    """By SciPy, with one parameter held."""
    start = np.delete(np.r_[fit.intercept, fit.coef], j)
    held = lambda rest: objective(np.insert(rest, j, value))  # noqa: E731
    return optimize.minimize(held, start, method="Nelder-Mead", tol=1e-10).fun


@pytest.mark.parametrize("name", CASES)
def test_it_is_brglm2s_jeffreys_fit(name):
    fit = glmcore.fit(*CASES[name], firth=True)
    assert fit.converged and "Firth" in str(fit.summary())
    assert_allclose(np.r_[fit.intercept, fit.coef], R[name]["estimates"], 1e-6, 1e-7)
    assert_allclose(fit.std_errors(), R[name]["errors"], 1e-6)
    assert_allclose(fit.deviance, R[name]["deviance"], 1e-6)


def test_every_backend_gives_it(backend):
    fit = glmcore.fit(backend(X), backend(y), "binomial", firth=True)
    assert backend.holds(fit.coef)
    assert_allclose(to_numpy(fit.coef), R["logit"]["estimates"][1:], 1e-6)


def test_sparse_chunked_batched_repeated_and_collinear_rows_give_it():
    import dask.array as da

    def coef(X, y, **options):
        return glmcore.fit(X, y, "binomial", firth=True, **options).coef

    expected = np.array(R["logit"]["estimates"][1:])
    assert_allclose(coef(sp.csr_array(X), y), expected, 1e-6)
    assert_allclose(coef(da.from_array(X, chunks=(100, -1)), y), expected, 1e-6)
    assert_allclose(coef(X, [y, 1 - y]), [expected, -expected], 1e-6)
    assert_allclose(coef(X, y, freq_weights=2), coef(X.repeat(2, axis=0), y.repeat(2)), 1e-6)
    with pytest.warns(glmcore.RankWarning):
        assert_allclose(coef(np.c_[X, X[:, 1], 0 * y + 3], y), [*expected, 0, 0], 1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_complete_separation_has_a_certified_optimum(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(8, 200), rng.integers(1, 7)
    X = rng.normal(size=(n, p))
    y = 1.0 * (X @ rng.normal(size=p) > rng.normal())
    fit = glmcore.fit(X, y, "binomial", firth=True)
    theta, steps = np.r_[fit.intercept, fit.coef], 1e-5 * np.eye(p + 1)
    slopes = [(objective(theta + h, X, y) - objective(theta - h, X, y)) / 2e-5 for h in steps]
    assert fit.converged and np.abs(slopes).max() < 1e-6


def test_profiles_and_tests_keep_the_whole_models_penalty():
    fit = glmcore.fit(X, y, "binomial", firth=True)
    lowest = objective(np.r_[fit.intercept, fit.coef])
    for j, ends in enumerate(fit.conf_int(method="profile")):
        assert_allclose([2 * (least_with(j, end, fit) - lowest) for end in ends], 3.8414588, 1e-5)
    expected = [2 * (least_with(j, 0.0, fit) - lowest) for j in (1, 2, 3)]
    assert_allclose(fit.anova().to_frame().statistic, expected, 1e-6)
    with pytest.raises(ValueError, match="use anova"):
        fit.lr_test(glmcore.fit(X[:, :1], y, "binomial", firth=True))


def test_the_separation_warning_names_it_where_it_applies():
    with pytest.warns(glmcore.SeparationWarning, match="pass firth=True"):
        glmcore.fit(X, y, "binomial")
    with pytest.warns(glmcore.SeparationWarning, match="nothing; add"):
        glmcore.fit(X, y, "quasibinomial")


@pytest.mark.parametrize(
    "options", [{"family": "gaussian"}, {"link": "log"}, {"l1": 1}, {"l2": 1}, {"dispersion": 2}]
)
def test_a_model_that_it_does_not_suit_is_refused(options):
    with pytest.raises(ValueError, match="firth is True"):
        glmcore.fit(X, y, **{"family": "binomial"} | options, firth=True)
