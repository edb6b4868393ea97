"""A risky fit is judged again from the coefficients as they are returned."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import glmcore
from conformance import stress
from conformance.stress_cases import draw
from glmcore.fitting.checks import kkt


def on_numpy(seed):
    return replace(draw(seed), backend="numpy")


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1010291, id="the intercept cancels a light row's distance from the edge"),
        pytest.param(1018046, id="and no multiplier can make up for it"),
        pytest.param(1010356, id="heavy rows rest on the edge with no multiplier"),
        pytest.param(1521543, id="no row is on the edge"),
        pytest.param(1215792, id="multipliers make up for a light row's rounding"),
        pytest.param(1507448, id="and in float32"),
    ],
)
def test_no_claim_rests_on_the_last_digit_of_a_predictor(seed):
    assert stress.verdict(on_numpy(seed))[0] not in stress.FAULTS


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1111825, id="slow steps beside heavy rows"),
        pytest.param(1164012, id="slow steps beside huge responses"),
        pytest.param(1253965, id="float32"),
    ],
)
def test_a_small_group_that_fails_is_finished(seed):
    assert stress.verdict(on_numpy(seed))[0] == "converged"


def test_only_the_member_that_fails_is_finished():
    case = draw(1164012)
    options = {"link": "log", "l2": case.l2, "intercept": False, "weights": case.weights}
    ys = np.stack([np.minimum(case.y, 2), case.y])
    batch = glmcore.fit(case.X, ys, case.family, offset=case.offset, **options)
    assert batch.converged.all()
    for y, coef in zip(ys, batch.coef):
        residual = stress.Geometry(replace(case, y=y)).residual(coef, 0.0, 2e-16, own_terms=True)
        assert residual < 1e-6


def test_rows_in_chunks():
    da = pytest.importorskip("dask.array")
    case = draw(1010291)

    def chunked(X, *arguments, **options):
        return glmcore.fit(da.from_array(X, (8, 2)), *arguments, **options)

    assert stress.verdict(case, by=chunked)[0] not in stress.FAULTS


def test_rows_that_faded_on_the_way_to_a_bound_still_have_a_say():
    case = draw(805464)
    limit = np.full_like(case.upper, 300)
    assert stress.verdict(replace(case, lower=-limit, upper=limit))[0] not in stress.FAULTS


@pytest.mark.parametrize("matrix", [np.asarray, sp.csr_array])
def test_a_penalty_that_leaves_no_mean_finite_gives_no_fit(matrix):
    # The loss is y eta^2 / 2 - eta, so the coefficient is (sum(x) - l1) / sum(y x^2), or zero.
    x, y = np.arange(1.0, 5.0), np.array([4.0, 3.0, 1.0, 2.0])
    model = matrix(x[:, None]), y, "inverse_gaussian"
    weak = glmcore.fit(*model, link="inverse", intercept=False, l1=9.0)
    assert_allclose(weak.coef, 1 / (y @ x**2))
    with pytest.warns(glmcore.ConvergenceWarning, match="edge of this link's domain"):
        assert not glmcore.fit(*model, link="inverse", intercept=False, l1=11.0).converged


def test_ordinary_fits_are_not_audited(monkeypatch):
    calls, rng = [], np.random.default_rng(0)
    monkeypatch.setattr(kkt, "_optimality", lambda *arguments: calls.append(arguments))
    X = rng.normal(size=(300, 8))
    y = rng.poisson(np.exp(2 + 0.2 * X[:, 0]))
    for link in ("log", "identity"):
        assert glmcore.fit(X, y, "poisson", link=link).converged
        assert glmcore.fit_path(X, y, "poisson", link=link, n_penalties=10).converged.all()
    assert not calls
