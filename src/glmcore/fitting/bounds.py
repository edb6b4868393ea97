"""A loss that falls all the way to a bound. Its gradient fades long before, so the solver stops."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backend import Array, anywhere
from ..backend.linalg import dot
from ..solvers.curvature import Curvature
from ..solvers.optimality import default_tol
from ..solvers.penalty import Penalty
from ..solvers.stopping import Control, Solution
from ..solvers.working_set import solve
from .setup import Setup

ROUNDS = 20  # each meets a bound, for a linear program. If more are needed, the data are separated
EQUAL = 100  # losses that differ by less than this many eps are equal
BLURRED = 10  # an intercept whose rounding is this many tolerances spoils the other rows' fit
# Given which parameters may go down and up: for each member zeros, or a direction in which the loss
# never stops falling. It knows of no basis. None if no member has one.
Directions = Callable[[Solution, Array, Array], np.ndarray | None]


def at_bounds(
    setup: Setup,
    solution: Solution,
    control: Control,
    penalty: Callable[[], Penalty],
    directions: Directions,
) -> Solution:
    """Follow each such direction to the bound that ends it, and solve on from there."""
    if setup.penalty.lower is None or setup.objective.edges is not None:
        return solution
    objective, space, (lower, upper) = setup.objective, setup.objective.space, setup.penalty.bounds
    xp = space.xp
    for k in range(ROUNDS + 1):
        old, theta = solution.point, setup.to_plain(solution.point.theta)
        down, up = (solution.converged & room for room in (theta > lower, theta < upper))
        if (found := directions(solution, down, up)) is None:
            break
        way = space.asarray(found)
        ends = xp.where(way > 0, upper, lower)
        lengths = xp.where(way != 0, (ends - theta) / way, math.inf)
        length = xp.min(lengths, axis=-1, keepdims=True)
        if not anywhere(moves := length < math.inf):
            break
        first = xp.where(lengths == length, ends, theta + length * way)
        # Levels that each fall on their own can all go to their bounds in one round.
        every = _with(setup, first, xp.where(lengths < math.inf, ends, first))
        first, every = (xp.where(moves, setup.from_plain(v), old.theta) for v in (first, every))
        loss, other = (objective.evaluate(v).loss for v in (first, every))
        moved = xp.where(other <= loss + EQUAL * space.eps * abs(loss), every, first)
        # A bound so far off that rounding spoils the other rows' fit is as good as none.
        far = moves & ~(loss <= old.loss + space.eps**0.5 * (abs(old.loss) + objective.sqrt_weight))
        for at in (layout.start for layout in setup.layouts if layout.center is not None):
            blur = space.eps * abs(moved - old.theta)[..., at : at + 1]
            far = far | (moves & (blur > BLURRED * default_tol(space)))
        far = moves if k == ROUNDS else far
        moves, diverging = moves & ~far, solution.diverging | (far & (lengths < math.inf))
        solution = solution._replace(converged=solution.converged & ~far, diverging=diverging)
        steps = xp.where(moves, control.max_iter - solution.n_iter, 0.0)
        start = objective.evaluate(xp.where(moves, moved, old.theta))
        inner = replace(control, max_iter=steps, callback=None)
        solution = solve(Curvature(objective), penalty(), start, inner).after(solution, moves)
    return solution


def _with(setup: Setup, old: Array, new: Array) -> Array:
    """``new``, with the caller's intercepts of ``old``: theta's go with the centred columns."""
    space, change = setup.objective.space, new - old
    for layout in setup.layouts:
        if layout.center is not None:
            shift = dot(change[..., layout.first : layout.first + layout.p], layout.center)
            new = space.xp.where(space.arange(0, new.shape[-1]) == layout.start, new + shift, new)
    return new
