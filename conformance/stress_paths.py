"""The random problems that have an L1 penalty, each as one point of a path."""

import warnings
from dataclasses import replace

import numpy as np

import glmcore

from .stress import verdict
from .stress_cases import draw

NOTES = {
    "the optimum is on the edge": glmcore.BoundaryWarning,
    "collinear columns": glmcore.RankWarning,
    "the fit did not converge": glmcore.ConvergenceWarning,
    "separated": glmcore.SeparationWarning,
}


def run(seed):
    rng = np.random.default_rng(seed)
    case = next(case for case in map(draw, rng.integers(2**31, size=99).tolist()) if case.l1.any())
    before, after = rng.choice([2, 8, 20]), rng.integers(3)
    grid = rng.uniform(1.1, 1.6) ** np.arange(before, -after - 1, -1.0)

    def point(X, y, family, l1, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # those are of the whole path
            fit = glmcore.fit_path(X, y, family, l1=grid, penalty_factor=l1, **options)[before]
        for words, kind in NOTES.items():
            for note in (note for note in fit.notes if words in note):
                warnings.warn(note, kind, stacklevel=1)
        return fit

    case = replace(case, backend="numpy") if case.backend == "jax" else case
    outcome, detail = verdict(case, by=point)
    return outcome, f"{case}; {detail}"
