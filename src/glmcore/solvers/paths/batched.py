"""Neighbouring penalties as one batch, for problems so small that Python's calls take the time."""

import math
from collections.abc import Iterator

from ..solution import Solution, better_of, unstacked
from ..solver import Solver
from .continuation import Continuation

REACH = 0.55  # the secant is a good guess down to this share of the last penalty


def solve_in_batches(solver: Solver, path: Continuation) -> Iterator[Solution]:
    space, shape = solver.objective.space, path.point.loss.shape
    least, most = (max(members // math.prod(shape), 1) for members in solver.plan.batch or (1, 1))
    while grid := path.grid:
        end = REACH * (path.past[-1][0] if path.past else grid[0])
        length = min(max(sum(t > end for t in grid), least), most, len(grid))
        length = math.ceil(len(grid) / round(len(grid) / length))  # so the last is not left short
        values = space.xp.reshape(space.asarray(grid[:length]), (-1, *[1] * len(shape)))
        penalty = path.penalty_at(values)
        start = better_of(solver.evaluate(path.guess(values, penalty)), path.point, penalty)
        solver.memory = None  # it was for another batch
        yield from map(path.advance, unstacked(solver.solve(penalty, start, path.control)))
