"""Solving an additive model, with the smoothing that is given and that which REML chooses."""

from dataclasses import replace

import numpy as np

from ...data.findings import ConvergenceWarning, SeparationWarning
from ...fitting.pipeline import diagnose_glm, finish, prepare
from ...fitting.setup import Setup
from ...fitting.start import better_start
from ...solvers.solution import Solution
from ...solvers.solver import Solver
from ...solvers.stopping import Control
from .criterion import with_ridge
from .design import AdditiveColumns
from .reml import Choice, choose_smoothing


def solve_gam(
    setup: Setup, columns: AdditiveColumns, smoothing: np.ndarray, control: Control
) -> tuple[Setup, Solution, np.ndarray, list[Warning]]:
    """The setup with the whole penalty, its solution, the smoothing, and what is amiss.

    ``smoothing`` is NaN where it is to be chosen.
    """
    family, chosen, smoothing = setup.data.description.family, np.isnan(smoothing), smoothing.copy()
    roughness = _roughness(columns, setup.layouts[0].first, setup.objective.size)
    given = with_ridge(setup.penalty, smoothing[~chosen] @ roughness[~chosen])

    # Any positive smoothing shows which columns are collinear.
    trial = with_ridge(given, roughness[chosen].sum(axis=0))
    setup, solver, point = prepare(replace(setup, penalty=trial), family)
    setup, choice = replace(setup, penalty=replace(setup.penalty, l2=given.l2)), None
    unsmoothed = setup.penalty
    for _ in range(2):  # once more if some rows prove to have been hidden from the choice
        if chosen.any():
            setup = replace(setup, penalty=unsmoothed)
            choice = choose_smoothing(setup, family, point, roughness[chosen], control)
            smoothing[chosen] = choice.smoothing
            penalty = with_ridge(unsmoothed, choice.smoothing @ roughness[chosen])
            setup = replace(setup, penalty=penalty)
            point = better_start(setup, solver, point, choice.theta)
        setup, solution = finish(
            setup, solver, solver.solve(setup.penalty, point, control), control
        )
        if setup.objective is solver.objective or not chosen.any():
            break
        solver, point = Solver(setup.objective, setup.penalty), solution.point

    findings = diagnose_glm(setup, family, solution, control)
    if choice is not None:
        solution = solution._replace(n_iter=solution.n_iter + choice.n_iter)
        explained = any(isinstance(finding, SeparationWarning) for finding in findings)
        if choice.unsettled.any() and not explained:
            findings.append(_unsettled(choice, np.array(columns.smooth_names)[chosen]))
            solution = solution._replace(converged=solution.converged & False)
    return setup, solution, smoothing, findings


def _roughness(columns: AdditiveColumns, first: int, size: int) -> np.ndarray:
    """Each smooth's diagonal penalty, as a row with an entry for every parameter."""
    rows = np.zeros((len(columns.bases), size))
    for row, basis, block in zip(rows, columns.bases, columns.blocks):
        row[first:][block] = basis.roughness
    return rows


def _unsettled(choice: Choice, names: np.ndarray) -> Warning:
    listed = ", ".join(names[choice.unsettled])
    if choice.separated:
        return SeparationWarning(
            f"the data are separated by {listed}: REML keeps lowering the smoothing as the curves "
            "steepen, so their size means nothing; pass smoothing, or add an l2 penalty"
        )
    return ConvergenceWarning(
        f"REML did not settle on the smoothing of {listed}: the fit is that of the last values "
        "tried, which are in .smoothing; pass smoothing, or "
        + ("lower df" if choice.solved else "raise max_iter or tol, since a trial fit fell short")
    )
