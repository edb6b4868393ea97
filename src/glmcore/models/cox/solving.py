"""Posing the partial likelihood for the one solver, and saying what is amiss with its answer."""

from collections.abc import Callable
from dataclasses import replace

from ...backend import Array, linalg
from ...data.dataset import Data
from ...data.findings import RankWarning
from ...fitting.diagnosis import diagnose
from ...fitting.pipeline import solve_model
from ...fitting.setup import Setup, set_up
from ...operators.rows import LocalRows
from ...solvers.objective import Objective, Point
from ...solvers.scaling import Scaling
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from .centring import within
from .loss import PartialLikelihood
from .runaways import with_bounds_met, with_runaways

_BASELINE = (
    ". Here the baseline hazard is the intercept, so a column is also collinear if it is constant "
    "within each stratum, or among the rows at risk at each event"
)


def set_up_cox(data: Data) -> Setup:
    """One chunk, centred within blocks. Rows that are never at risk have weight zero."""
    chunk, space, xp = data.in_memory("the Cox model"), data.space, data.space.xp
    loss = PartialLikelihood(chunk, data.description.family)  # type: ignore[arg-type]
    setup = set_up(loss, data, data.options)  # which standardizes over all rows, as glmnet does
    blocks, weights = loss.partition, loss.partition.weights
    X, squares = within(chunk.designs[0], blocks)
    offset = None if chunk.offset is None else blocks.centred(chunk.offset)
    chunk = chunk._replace(designs=(X,), offset=offset)
    chunk = chunk.weighted(None if loss.logs is None and not weights.shape[:-1] else weights)

    weight, rows = linalg.total(weights), LocalRows([chunk])
    size = space.full(loss.unit, 1)
    size = size if offset is None else size + xp.sqrt(chunk.total(offset**2) / weight)
    objective = Objective(loss, rows, data.n, Scaling.of(space, [squares / weight], weight, size))
    return replace(
        setup,
        data=replace(data, rows=rows, chunk=chunk),
        objective=objective,
        empty=squares == 0,
        start=space.zeros(*setup.batch, objective.size),
    )


def solve_cox(
    setup: Setup, control: Control, start: Callable[[Point], Array] | None = None
) -> tuple[Setup, Solution, list[Warning]]:
    """`solve_model`, and what is amiss."""
    setup, solution = solve_model(setup, setup.data.description.family, control, start)
    solution = with_runaways(
        setup, with_bounds_met(setup, solution, control, lambda: setup.penalty)
    )
    return setup, solution, diagnose_cox(setup, solution, control)


def diagnose_cox(setup: Setup, solution: Solution, control: Control) -> list[Warning]:
    findings = diagnose(setup, solution, control)
    return [RankWarning(f"{f}{_BASELINE}") if isinstance(f, RankWarning) else f for f in findings]
