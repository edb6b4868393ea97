"""What went wrong in a multinomial fit, told by column and by class."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import to_numpy
from ...families import Family
from ...fitting.diagnosis import diagnose, separation_finding
from ...fitting.separated_levels import separated_cells
from ...fitting.setup import Setup
from ...operators.rows import Chunk
from ...operators.shared import split_predictors
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from .posing import shares_of


def diagnose_classes(setup: Setup, solution: Solution, control: Control) -> list[Warning]:
    """All that is amiss with a solution. A column is named once, and not for each class."""
    space, xp, single = setup.objective.space, setup.objective.space.xp, setup.single
    assert single is not None
    if setup.dropped is not None:
        first = space.arange(0, setup.objective.size) < single.objective.size
        setup = replace(setup, dropped=setup.dropped & first)
    separated = xp.any(solution.diverging, axis=-1, keepdims=True)
    findings = diagnose(
        setup,
        solution._replace(
            converged=solution.converged | separated, diverging=solution.diverging & False
        ),
        control,
    )
    if not bool(xp.any(separated)):
        return findings
    runs = to_numpy(xp.any(split_predictors(solution.diverging, len(setup.layouts)), axis=0))
    return [*findings, separation_finding(single, runs, _empty_cells(single, runs))]


def _empty_cells(single: Setup, runs: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The levels in which some class never occurs, and the columns that they explain."""
    family: Any = single.data.description.family
    lacking: dict[str, list[str]] = {}
    explained, objective = (
        np.zeros(runs.shape[-1], bool),
        replace(single.objective, loss=Family("binomial")),
    )
    for k, label in enumerate(family.classes):
        data = replace(single.data, rows=single.data.rows.map(_presence, k, len(family.classes)))
        cells, own = separated_cells(replace(single, data=data, objective=objective), runs)
        explained |= own
        for cell in cells:
            lacking.setdefault(cell, []).append(repr(label))
    return [f"{cell} (which has no {' or '.join(of)})" for cell, of in lacking.items()], explained


def _presence(chunk: Chunk, k: int, classes: int) -> Chunk:
    """A binomial y that is zero without class k, and otherwise escapes neither way."""
    return chunk._replace(y=shares_of(chunk, classes)[k, ...] / 2)
