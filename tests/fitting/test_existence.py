"""Separation is decided from the data, whatever the solver's steps showed."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import glmcore
from conformance import stress
from conformance.stress_cases import draw
from glmcore.backend import to_numpy
from glmcore.data.options import Options
from glmcore.data.reading import read
from glmcore.families import as_family
from glmcore.fitting.checks.candidate import Candidate
from glmcore.fitting.checks.separation import find_separation
from glmcore.fitting.pipeline import set_up_glm
from glmcore.solvers.solution import Solution
from glmcore.solvers.stopping import Control

from ..backends import open_backend

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3000, 3))
Y = 1.0 * (RNG.random(3000) < 0.5)
RARE = np.isin(np.arange(3000), np.flatnonzero(Y)[[1, 700]])  # two rows, both successes
BLEND = np.c_[X, X[:, 0] + RARE]  # the last column less the first singles them out


def diverging(X, y, weights=None, **options):
    """The coefficients that are named, for a claim of convergence at zero, where no step was."""
    with np.errstate(all="ignore"):
        setup = set_up_glm(read(X, y, as_family("binomial"), [Options(**options)], weights=weights))
        point = setup.objective.evaluate(
            setup.objective.space.zeros(*setup.batch, setup.objective.size)
        )
        zero, yes = 0 * point.loss, point.is_finite()
        claim = Solution(point, zero, zero, yes, point.theta != 0, zero)
        fit = Candidate(setup, setup.penalty, claim, Control(1e-8, 0), setup, yes, ~yes)
        found = find_separation(fit).solution
    named = to_numpy(found.diverging)[..., 1:]
    assert_array_equal(to_numpy(found.converged)[..., 0], ~named.any(axis=-1))
    return named.tolist()


NONE, BOTH = [False] * 4, [True, False, False, True]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, BOTH),
        ({"lower": [-np.inf, 0, 0, 0]}, BOTH),
        ({"lower": [0, 0, 0, -np.inf]}, NONE),
        ({"upper": 5.0}, NONE),
        ({"l1": [0, 1, 1, 0]}, BOTH),
        ({"l2": [0, 0, 0, 1e-9]}, NONE),
    ],
)
def test_a_way_out_counts_only_if_it_is_free_and_within_the_bounds(options, expected):
    assert diverging(BLEND, Y, **options) == expected


def test_one_row_among_thousands_closes_it_however_light():
    Z, y = np.r_[BLEND, BLEND[RARE][:1]], np.r_[Y, 0]
    weights = np.c_[np.ones((3, 3000)), [1, 1e-14, 0]]
    assert diverging(Z, y, weights) == [NONE, NONE, BOTH]


@pytest.mark.parametrize("code", [1e14, -1e14])
def test_a_far_row_neither_opens_it_nor_hides_it(code):
    Z, y = np.r_[BLEND, [[0, code, 0, 0]]], np.r_[Y, 1]
    assert diverging(Z, y) == BOTH
    assert diverging(Z[:, :3], y) == NONE[:3]


@pytest.mark.parametrize("library", ["torch32", "strict32", "cupy"])
def test_on_other_libraries(library):
    with open_backend(library) as backend:
        assert diverging(backend(BLEND), Y) == BOTH


def test_in_chunks():
    da = pytest.importorskip("dask.array")
    assert diverging(da.from_array(BLEND, (1000, 4)), Y) == BOTH


@pytest.mark.parametrize("seed", [311888, 413593], ids=["bounds and an edge", "a far row"])
def test_a_fit_says_so(seed):
    assert any(isinstance(w, glmcore.SeparationWarning) for w in stress.fit(draw(seed))[3])
    assert stress.verdict(draw(seed))[0] == "no optimum exists, and the fit says so"


def test_float32_columns_that_differ_in_one_row_and_by_rounding_in_the_others():
    case = replace(draw(1600439), backend="numpy")
    assert stress.verdict(case)[0] == "no optimum exists, and the fit says so"


def test_light_rows_that_object_late_are_not_separation():
    outcome, detail = stress.verdict(replace(draw(638150), backend="numpy"))
    assert outcome not in stress.FAULTS and "separated" not in detail


def test_a_fit_with_as_many_free_columns_as_rows_is_always_examined():
    case = replace(draw(825658), backend="numpy")
    assert stress.verdict(case)[0] == "no optimum exists, and the fit says so"
