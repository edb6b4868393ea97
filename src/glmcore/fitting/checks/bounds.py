"""A loss may fall all the way to a bound. Its gradient fades long before, so the solver stops."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...backend import Array, anywhere
from ...backend.linalg import dot
from ...solvers.constrained.edges import domain_of
from ...solvers.optimality import default_tol
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from ...solvers.solver import solve
from ...solvers.stopping import Control
from ..setup import Setup
from .candidate import Candidate
from .separation import descent_rays, has_faded_gradient

MAX_ROUNDS = 20  # each reaches a bound. If more are needed, the data count as separated.

# It takes masks of the parameters that may go down and up. It returns, for each member, zeros or a
# direction in which the loss never stops falling, without any basis; or None if no member has one.
FindRays = Callable[[Solution, Array, Array], np.ndarray | None]


def follow_to_bounds(fit: Candidate) -> Candidate:
    if fit.penalty.lower is None:
        return fit
    find_rays = partial(_rays_to_bounds, fit, has_faded_gradient(fit))
    found = along_rays(fit.setup, fit.penalty, fit.solution, fit.control, find_rays)
    changed = found.point.theta != fit.solution.point.theta
    moved = fit.setup.objective.space.xp.any(changed, axis=-1, keepdims=True)
    return fit._replace(solution=found, unverified=fit.unverified | moved)


def _rays_to_bounds(
    fit: Candidate, members: Array, found: Solution, down: Array, up: Array
) -> np.ndarray | None:
    lower, upper = fit.penalty.bounds
    bounded = (down & (lower > -math.inf)) | (up & (upper < math.inf))
    rays = descent_rays(fit.setup, fit.penalty, found, members, down, up, bounded).direction
    return rays if rays.any() else None


def along_rays(
    setup: Setup, penalty: Penalty, solution: Solution, control: Control, find_rays: FindRays
) -> Solution:
    """Follow each ray to the bound that ends it, and solve on from there."""
    objective, space, xp = setup.objective, setup.objective.space, setup.objective.space.xp
    if penalty.lower is None or domain_of(objective) is not None:
        return solution
    for k in range(MAX_ROUNDS + 1):
        old, theta = solution.point, setup.to_plain(solution.point.theta)
        down, up = (solution.converged & m for m in (theta > penalty.lower, theta < penalty.upper))
        if (found := find_rays(solution, down, up)) is None:
            break
        ray = space.asarray(found)
        ends = xp.where(ray > 0, penalty.upper, penalty.lower)
        lengths = xp.where(ray != 0, (ends - theta) / ray, math.inf)
        length = xp.min(lengths, axis=-1, keepdims=True)
        if not anywhere(moves := length < math.inf):
            break
        first = xp.where(lengths == length, ends, theta + length * ray)
        # Levels that each fall on their own can all go to their bounds in one round.
        every = _keeping_intercepts(setup, first, xp.where(lengths < math.inf, ends, first))
        first, every = (xp.where(moves, setup.from_plain(v), old.theta) for v in (first, every))
        loss, other = (objective.evaluate(v).loss for v in (first, every))
        moved = xp.where(other <= loss + 100 * space.eps * abs(loss), every, first)

        # A bound so far off that rounding spoils the other rows' fit is as good as none.
        allowed = space.eps**0.5 * (abs(old.loss) + objective.scaling.sqrt_weight)
        far = moves & (~(loss <= old.loss + allowed) | (k == MAX_ROUNDS))
        for at in (layout.start for layout in setup.layouts if layout.center is not None):
            rounding = space.eps * abs(moved - old.theta)[..., at : at + 1]
            far = far | (moves & (rounding > 10 * default_tol(space)))
        moves, solution = moves & ~far, solution.with_diverging(far & (lengths < math.inf))
        steps = xp.where(moves, control.max_iter - solution.n_iter, 0.0)
        inner = replace(control, max_iter=steps, callback=None)
        more = solve(objective, penalty, xp.where(moves, moved, old.theta), inner)
        solution = more.after(solution, moves)
    return solution


def _keeping_intercepts(setup: Setup, old: Array, new: Array) -> Array:
    """``new``, with the intercepts that ``old`` has for the uncentred columns."""
    space, change = setup.objective.space, new - old
    for layout in setup.layouts:
        if layout.center is not None:
            shift = dot(change[..., layout.first : layout.first + layout.p], layout.center)
            new = space.xp.where(space.arange(0, new.shape[-1]) == layout.start, new + shift, new)
    return new
