"""A sample of the random-problem run, and proof that its judge can fail a fit."""

import numpy as np

from . import stress
from .stress_cases import draw
from .stress_judge import Geometry


def test_a_sample_of_random_problems():
    failures = []
    counts = stress.run(range(300), failures.append, skip=["jax"])
    assert not failures
    assert counts["converged"] > 0.9 * counts.total()


def test_the_judge_rejects_an_unfinished_fit():
    cases = [c for c in map(draw, range(60)) if (c.backend, c.dtype) == ("numpy", "float64")]
    for case in cases:
        coef, intercept, _, _ = stress.fit(case)
        rough, rough_intercept, _, _ = stress.fit(case, tol=1e-30, max_iter=0)
        with np.errstate(all="ignore"):
            if np.abs(case.X @ (coef - rough)).max() > 1e-3:
                residual = Geometry(case).residual(rough, rough_intercept, 2e-16)
                assert residual > stress.ALLOWED["float64"], case
