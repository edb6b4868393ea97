"""The least value of a fit's objective while some parameters are held, by the one solver."""

from dataclasses import replace
from typing import NamedTuple

from ...backend import Array, Space
from ...fitting.pipeline import MAX_ITER
from ...solvers.objective import Objective, Point
from ...solvers.optimality import default_tol
from ...solvers.penalty import Penalty
from ...solvers.solver import Solver
from ...solvers.stopping import Control

RESTARTS = 12  # each takes several steps out to infinity, and a step gains a factor of e
STALLED = 100  # roundings of the objective: a restart that gains no more has found its limit


class Least(NamedTuple):
    point: Point
    value: Array  # the loss plus the penalty, (..., 1)
    reached: Array  # whether that is the infimum


def held_at(penalty: Penalty, j: int, values: Array) -> Penalty:
    """``penalty``, with both bounds of parameter j at ``values``."""
    space = Space.of(penalty.l1)
    mask = space.arange(0, penalty.l1.shape[-1]) == j
    lower, upper = (space.xp.where(mask, values, bound) for bound in penalty.bounds)
    return replace(penalty, lower=lower, upper=upper)


def least(objective: Objective, penalty: Penalty, point: Point) -> Least:
    """Minimize from ``point``.

    Under separation the solver stops as soon as it sees the way out. The objective has a limit
    all the same, so the solver is sent on until it gains no more.
    """
    xp, control = objective.space.xp, Control(default_tol(objective.space), MAX_ITER)
    value = point.loss + penalty.value(point.theta)
    for _ in range(RESTARTS):
        found = Solver(objective, penalty).solve(penalty, point, control)
        point, before = found.point, value
        value = point.loss + penalty.value(point.theta)
        stalled = before - value <= STALLED * objective.space.eps * (1 + abs(value))
        if bool(xp.all(found.converged | stalled)):
            break
    separated = found.is_separated()
    # A loss that has all but vanished has no direction left, and no certificate.
    faded = xp.all(
        point.residual_norm < control.tol * objective.scaling.sqrt_weight, axis=-1, keepdims=True
    )
    certified = found.optimality <= control.tol**0.5  # the value's error is the square of this
    return Least(point, value, found.converged | (stalled & (separated | faded | certified)))
