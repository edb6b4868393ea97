"""Neighbouring penalties as one batch, each started from the line through the last two solutions.

This is for problems too large to solve all penalties `abreast`, but so small that a step's calls
from Python still outweigh its arithmetic. The batch shares those calls, and its products with X.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

from ..backend import Array
from ..backend.linalg import add_diagonal
from .apiece import Apiece, views
from .blocks import by_products
from .costs import WAVE, factorizes_faces, goes_in_waves
from .curvature import Curvature
from .gram import Gram
from .groups import GroupHessian
from .line_search import better_of
from .objective import Objective, Point
from .passes import live_rows
from .penalty import Penalty
from .products import Products
from .quadratic import exact_rounds
from .stopping import Solution, unstacked
from .trail import Trail
from .working_set import solve

REACH = 0.55  # a wave ends above this share of the last penalty, where the line is still a guide
ENTERING = 20  # the parameters that a wave is expected to free


def in_waves(objective: Objective, trail: Trail) -> Iterator[Solution]:
    """The solutions at the start of the grid, for as long as waves pay.

    They stop paying when the faces grow large, or when one member's conjugate gradients struggle.
    """
    space, xp = objective.space, objective.space.xp
    if len(trail.grid) < 2:
        return
    if not goes_in_waves(objective, first := trail.penalty_at(trail.grid[0]), 0):
        return
    columns = cache(partial(_columns, objective))
    most = max(WAVE // math.prod(trail.point.loss.shape), 1)
    rows = float(xp.min(objective.rows.sum(live_rows)[0]))
    while grid := trail.grid:
        point = trail.point
        used = int(xp.max(xp.count_nonzero(point.theta, axis=-1)))
        free = objective.size if first.smooth else min(used + ENTERING, objective.size)
        if not goes_in_waves(objective, first, free):
            return
        # With nearly as many free columns as rows, a few wrong guesses make a face singular.
        reach = REACH ** max(1 - (used / rows) ** 2, 0.0) if first.l2 is None else REACH
        wave = _next_wave(grid, reach * (trail.past[-1][0] if trail.past else grid[0]), most)
        values = xp.reshape(space.asarray(wave), (-1, *[1] * point.loss.ndim))
        make = partial(_Faced, columns) if factorizes_faces(objective, free) else by_products
        curvature, penalty = Curvature(objective).for_a_wave(make), trail.penalty_at(values)
        guess = trail.guess(values, penalty) if trail.has_line else point.theta + 0 * values
        start = better_of(curvature.evaluate(guess), point, penalty)
        yield from map(trail.reached, unstacked(solve(curvature, penalty, start, trail.control)))
        if curvature.renewal is not None and curvature.renewal.has_struggled:
            return


def _next_wave(grid: Sequence[float], end: float, most: int) -> Sequence[float]:
    """The first of several waves of like size, so that none is left with a single penalty."""
    length = min(max(sum(t > end for t in grid), 1), most)
    return grid[: math.ceil(len(grid) / round(len(grid) / length))]


def _columns(objective: Objective) -> Array:
    """The design as a dense array, a column at a time: ``(..., P, n)``."""
    xp, everywhere = objective.space.xp, objective.space.arange(0, objective.size)
    parts = [chunk.leading.values(everywhere).mT for chunk in objective.rows.chunks]  # type: ignore[attr-defined]
    joined = parts[0] if len(parts) == 1 else xp.concat(parts, axis=-1)
    return xp.reshape(xp.reshape(joined, (-1,)), joined.shape)  # each column contiguous


class _Faced(Products):
    """It multiplies through X, and solves by a Gram matrix of each member's free columns."""

    forcing = Gram.forcing

    def __init__(
        self,
        columns: Callable[[], Array],
        objective: Objective,
        penalty: Penalty,
        point: Point,
        observed: Array | None,
        last: Products | None,
    ) -> None:
        super().__init__(objective, penalty, point, observed)
        xp, batch = self.space.xp, point.loss.shape[:-1]
        weights = xp.concat([own.weights[0][0] for own in self.rows.chunks], axis=-1)  # type: ignore[attr-defined]
        roots, designs = views(xp.sqrt(abs(weights)), batch), views(columns(), batch, 2)
        ridges = None if penalty.l2 is None else views(2 * penalty.l2, batch)

        def block(member: int, index: Array) -> Array:
            B = xp.take(designs[member], index, axis=0) * roots[member]
            return B @ B.mT if ridges is None else add_diagonal(B @ B.mT, ridges[member][index])

        self.rounds = exact_rounds(objective)
        self.apiece = Apiece(block, self.scales, self._selects(), objective.n)
        if isinstance(last, _Faced):
            self.apiece.succeeds(last.apiece)

    def solve(
        self, free: Array | None, b: Array, slack: Array, bend: GroupHessian | None = None
    ) -> Array:
        return self.apiece(self.scales > 0 if free is None else free, b)

    def softness(self, point: Point) -> Array:
        return self._softness_by(point, *self.apiece.latest(self.penalty.interior(point.theta)))
