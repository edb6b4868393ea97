"""A solution on its way through the checks, and the signs that it may be wrong."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...backend import Array, jitted
from ...backend.batch import BatchIndex
from ...backend.linalg import dot, max_condition
from ...solvers.objective import Objective, Point
from ...solvers.optimality import default_tol
from ...solvers.penalty import Penalty
from ...solvers.plan import can_take_members
from ...solvers.scaling import Scaling
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from ..setup import Setup

MANY_STEPS = 15  # a fit that takes this many may have crawled to the tolerance


class Candidate(NamedTuple):
    """The masks mark members of the batch, and have shape ``(..., 1)``."""

    setup: Setup
    penalty: Penalty
    solution: Solution
    control: Control
    given: Setup  # the setup before any check changed its centres
    unusual: Array  # those that may have hidden rows, or no optimum
    unverified: Array  # those whose certificate is not to be trusted alone


def is_unusual(setup: Setup, solution: Solution) -> Array:
    """Whether rows may be hidden, or so many columns are free that most labels separate."""
    objective, unusual = setup.objective, may_hide_rows(setup, solution)
    if 2 * objective.size <= objective.n:
        return unusual
    free = objective.space.xp.count_nonzero(setup.penalty.unpenalized, axis=-1, keepdims=True)
    return unusual | (2 * free > objective.n)


def may_hide_rows(setup: Setup, solution: Solution) -> Array:
    """Whether some rows may dwarf the others in the certificate. This takes no pass."""
    scaling, has_unit = setup.objective.scaling, bool(setup.objective.loss.unit)
    found = _is_extreme(solution, scaling, setup.penalty.l2, has_unit) | setup.uneven
    return found | intercept_cancels(setup, solution.point.theta)


@jitted
def _is_extreme(solution: Solution, scaling: Scaling, l2: Array | None, has_unit: bool) -> Array:
    space, theta = scaling.space, solution.point.theta
    found = ~solution.converged | (solution.condition > max_condition(space))
    if not has_unit:
        return found
    # A far row's term makes eta so large that the certificate takes any gradient for rounding.
    found = found | (scaling.predictor_sizes(theta)[..., :1] > max_condition(space))
    if l2 is None:
        return found
    # A coefficient under a ridge is mere rounding if all of its rows are fitted perfectly.
    effect = abs(theta) * scaling.rms
    is_rounding = (l2 > 0) & (effect > 0) & (effect < space.eps)
    return found | space.xp.any(is_rounding, axis=-1, keepdims=True)


def intercept_cancels(setup: Setup, theta: Array) -> Array | bool:
    """Whether undoing the centring costs an intercept in y's units ten times the tolerance."""
    layout, space = setup.layouts[0], setup.objective.space
    if layout.center is None or setup.objective.loss.unit or layout.basis is not None:
        return False
    intercept = theta[..., :1] - dot(theta[..., 1 : 1 + layout.p], layout.center)
    return space.eps * abs(theta[..., :1]) > 10 * default_tol(space) * abs(intercept)


def only_for(
    members: Array, test: Callable[..., Any], objective: Objective, point: Point, *more: Any
) -> Sequence[Array]:
    """Return the masks ``test(objective, point, *more)``, computed for these ``members`` alone."""
    if members.ndim == 1 or not can_take_members(objective):
        return test(objective, point, *more)
    some = BatchIndex.where(members)
    masks = test(objective.take(some), point.map(some), *map(some, more))
    return [some.put(mask, members & False) for mask in masks]
