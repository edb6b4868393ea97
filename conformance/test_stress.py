"""A sample of the random-problem run, and proof that its judge can fail a fit."""

from collections import Counter
from dataclasses import replace

import mpmath
import numpy as np
import pytest

from . import stress
from .stress_cases import draw
from .stress_judge import Geometry, row_gradient


def test_a_ridged_column_whose_rows_have_all_faded():
    outcome, detail = stress.verdict(draw(1011915))
    assert outcome == "converged", detail


def test_a_sample_of_random_problems():
    failures = []
    counts = stress.run(range(300), failures.append, skip=["jax"])
    assert stress.passes(counts), failures
    assert counts["ordinary"]["converged"] > 250 and counts["lopsided"]["converged"] > 5


@pytest.mark.parametrize(
    ("kind", "outcome", "count", "passes"),
    [
        ("ordinary", "did not converge", 2, True),
        ("ordinary", "did not converge", 3, False),
        ("lopsided", "did not converge", 100, True),
        ("lopsided", "did not converge", 120, False),
        ("lopsided", "false claim", 1, False),
        ("ordinary", "crashed", 1, False),
    ],
)
def test_what_the_command_allows_beside_a_thousand_that_converge(kind, outcome, count, passes):
    assert stress.passes({kind: Counter({"converged": 1000, outcome: count})}) == passes


@pytest.mark.parametrize("model", stress.MODELS)
def test_a_sample_for_each_other_model(model):
    failures = []
    counts = stress.run(range(8), failures.append, model=model)
    assert not failures
    assert counts["ordinary"]["converged"] > 0


MEANS = {
    "logit": lambda eta: 1 / (1 + mpmath.exp(-eta)),
    "log": mpmath.exp,
    "softplus": lambda eta: mpmath.log1p(mpmath.exp(eta)),
}
VARIANCES = {
    "binomial": lambda mean: mean * (1 - mean),
    "negative_binomial": lambda mean: mean + mean**2 / 2,
    "poisson": lambda mean: mean,
    "gamma": lambda mean: mean**2,
}


@pytest.mark.parametrize(
    ("family", "link", "etas"),
    [
        ("binomial", "logit", [-950, 0.3, 950]),
        ("binomial", "log", [-950, -0.3]),
        ("negative_binomial", "log", [-950, 0.3, 950]),
        ("poisson", "softplus", [-950, -30, 0.3, 950]),
        ("gamma", "log", [-300, 0.3, 950]),
    ],
)
def test_the_judge_keeps_its_digits_where_the_mean_overflows(family, link, etas):
    case = replace(draw(0), family=family, link=link, y=np.full(len(etas), 0.25))
    with np.errstate(all="ignore"):
        found = row_gradient(case, np.array(etas))[0]
    with mpmath.workdps(500):
        mean, variance = MEANS[link], VARIANCES[family]
        exact = [(mean(eta) - 0.25) * mpmath.diff(mean, eta) / variance(mean(eta)) for eta in etas]
    np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-12)


def test_the_judge_rejects_an_unfinished_fit():
    cases = [c for c in map(draw, range(60)) if (c.backend, c.dtype) == ("numpy", "float64")]
    for case in cases:
        coef, intercept, _, _ = stress.fit(case)
        rough, rough_intercept, _, _ = stress.fit(case, tol=1e-30, max_iter=0)
        with np.errstate(all="ignore"):
            if np.abs(case.X @ (coef - rough)).max() > 1e-3:
                residual = Geometry(case).residual(rough, rough_intercept, 2e-16)
                assert residual > stress.ALLOWED["float64"], case
