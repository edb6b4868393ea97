"""Covariance updates (Friedman, Hastie and Tibshirani, 2010): a path on one Gram matrix.

A quadratic loss is its own Taylor expansion at any point, so it needs its rows only once.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from ...backend import Array, jitted, namespace, to_numpy
from ...backend.batch import BatchIndex
from ...backend.linalg import LONG_SUM_ROUNDING, dot, times
from ...operators.base import BLOCK
from ..objective import Objective, Point
from ..optimality import certify
from ..solution import Solution, stacked
from ..solver import Solver
from .continuation import Continuation


@dataclass(frozen=True)
class Expansion(Objective):
    """The same objective, evaluated from its expansion and with no pass."""

    centre: Point  # with its Hessian

    def evaluate(self, theta: Array, hessian: bool = False, observed: Array | None = None) -> Point:
        return _expand(theta, self.centre)

    def gram(self, theta: Array, observed: Array | None = None) -> Array:
        return self.centre.hessian

    def take(self, members: BatchIndex) -> Self:
        centre = self.centre.map(members)._replace(hessian=members(self.centre.hessian, 2))
        return replace(super().take(members), centre=centre)

    def is_unreliable(self, point: Point, scale: Array, tol: Array | float) -> Array:
        """Whether the Gram matrix's rounding could have decided the certificate, or the loss.

        An entry of that matrix is off by a few eps of its two columns' norms, and in a nearly exact
        fit the terms of the gradient cancel down to that.
        """
        xp, eps, norms = self.space.xp, self.space.eps, self.scaling.norms
        move = (point.theta - self.centre.theta) * norms
        terms = xp.sqrt(dot(move, move)) + self.centre.residual_norm
        error = LONG_SUM_ROUNDING * eps * terms
        in_gradient = xp.any(3 * error * norms > tol * scale, axis=-1, keepdims=True)
        return in_gradient | ~(error * terms < eps ** (2 / 3) * point.loss)


def checked_on_rows(
    solver: Solver, expansion: Expansion, path: Continuation, solutions: Sequence[Solution]
) -> Iterator[Solution]:
    """Yield the solutions of the expansion. Any that are unreliable are finished on the rows."""
    space, xp, control = expansion.space, expansion.space.xp, path.control
    length = max(BLOCK // math.prod(path.point.theta.shape), 1)
    for first in range(0, len(solutions), length):
        some, grid = solutions[first : first + length], path.grid[:length]
        points = stacked(some).point
        values = xp.reshape(space.asarray(grid), (-1, *[1] * path.point.loss.ndim))
        scale = certify(expansion.scaling, path.penalty_at(values), points).scale
        marks = xp.reshape(expansion.is_unreliable(points, scale, control.tol), (len(some), -1))
        for t, found, unreliable in zip(grid, some, to_numpy(xp.any(marks, axis=-1))):
            if unreliable:
                start = solver.evaluate(found.point.theta)
                found = solver.solve(path.penalty_at(t), start, control)
            yield path.advance(found)


@jitted
def _expand(theta: Array, centre: Point) -> Point:
    xp, move = namespace(theta), theta - centre.theta
    change = times(centre.hessian, move)
    loss = centre.loss + dot(move, centre.gradient + change / 2)
    norms = xp.sqrt(abs(2 * loss)), centre.curvature_norm + xp.zeros_like(loss)
    return Point(theta, loss, *norms, centre.gradient + change, centre.hessian)
