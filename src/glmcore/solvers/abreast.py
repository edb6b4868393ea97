"""A small problem's penalties, as one batch: a step's calls from Python then serve them all."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..backend import Array
from .costs import CAP, STEP, member_cost
from .curvature import Curvature
from .line_search import better_of
from .objective import Objective
from .stopping import Control, Solution, unstacked
from .trail import Trail
from .working_set import solve

COARSE = 6  # one penalty in this many is solved first, to give the others their starts
ROUGH = 1e-3  # the tolerance of those


def abreast(objective: Objective, trail: Trail, guesses: Array | None) -> Iterator[Solution]:
    """See `solve_path`."""
    grid, penalty_at, null, control = trail.grid, trail.penalty_at, trail.point, trail.control
    space, xp, members = objective.space, objective.space.xp, math.prod(null.loss.shape)

    def together(values: Sequence[float], starts: Array, control: Control) -> Solution:
        curvature = Curvature(objective)
        penalty = penalty_at(xp.reshape(space.asarray(values), (-1, *[1] * null.loss.ndim)))
        starts = xp.broadcast_to(starts, (len(values), *null.theta.shape))
        start = better_of(curvature.evaluate(penalty.project(starts)), null, penalty)
        return solve(curvature, penalty, start, control)

    length = max(CAP // (members * max(objective.size**2, objective.n // 8)), 1)
    for first in range(0, len(grid), length):
        run = grid[first : first + length]
        starts = null.theta if guesses is None else guesses[first : first + len(run), ...]
        is_dear = len(run) * members * member_cost(objective) > 2 * STEP and space.is_eager_cpu
        if guesses is None and is_dear and len(run) > 2 * COARSE:
            knots = [*range(0, len(run) - 1, COARSE), len(run) - 1]
            roughly = replace(control, tol=max(ROUGH, control.tol), polish=False)
            found = together([run[k] for k in knots], starts, roughly).point.theta
            shares = space.asarray([_between(k, knots) for k in range(len(run))])
            flat = shares @ xp.reshape(found, (len(knots), -1))
            starts = xp.reshape(flat, (len(run), *null.theta.shape))
        solutions = list(unstacked(together(run, starts, control)))
        null = solutions[-1].point
        yield from solutions


def _between(k: int, knots: list[int]) -> list[float]:
    """Each knot's share in the straight line through the two on either side of k."""
    shares, j = [0.0] * len(knots), min(k // COARSE, len(knots) - 2)
    shares[j + 1] = (k - knots[j]) / (knots[j + 1] - knots[j])
    shares[j] = 1 - shares[j + 1]
    return shares
