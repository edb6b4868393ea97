"""What a solve returns, and ways to combine solutions and points."""

from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import NamedTuple

from ..backend import Array, jitted, maybe, namespace, scalar
from ..backend.indexing import unstack
from .objective import Point
from .penalty import Penalty


class Solution(NamedTuple):
    point: Point
    optimality: Array
    n_iter: Array
    converged: Array
    diverging: Array  # a mask of the parameters that run to infinity, (..., P)
    condition: Array  # see `condition.estimate_condition`

    def is_separated(self) -> Array:
        return namespace(self.n_iter).any(self.diverging, axis=-1, keepdims=True)

    def with_diverging(self, mask: Array) -> "Solution":
        """Mark more parameters as running to infinity. Their members have not converged."""
        found = self._replace(diverging=self.diverging | mask)
        return found._replace(converged=self.converged & ~found.is_separated())

    def after(self, earlier: "Solution", members: Array) -> "Solution":
        """This solve went on from ``earlier`` for some members. The others keep their verdict."""
        xp, both = namespace(members), self._replace(n_iter=earlier.n_iter + self.n_iter)
        verdict = (xp.where(members, *pair) for pair in zip(both[1:], earlier[1:]))
        return Solution(self.point, *verdict)

    @jitted
    def verdict(self) -> tuple[Array, Array, Array]:
        """``converged``, ``n_iter`` and ``optimality`` as a result shows them: ``(...)``."""
        xp = namespace(self.n_iter)
        fields = self.converged, xp.astype(self.n_iter, xp.int32), self.optimality
        return tuple(scalar(field[..., 0]) for field in fields)


def stacked(solutions: Sequence[Solution]) -> Solution:
    """Join solutions of one problem along a new first axis, without their Hessians."""
    xp, (points, *fields) = namespace(solutions[0].n_iter), zip(*solutions)
    point = points[0].map(lambda *each: xp.stack(each), *points[1:])
    return Solution(point, *map(xp.stack, fields))


def unstacked(found: Solution) -> Iterator[Solution]:
    """The inverse of `stacked`. A field without the first axis is shared by all."""

    def each(field: Array) -> Sequence[Array]:
        is_shared = field.ndim < found.n_iter.ndim
        return [field] * found.n_iter.shape[0] if is_shared else unstack(field)

    points = starmap(Point, zip(*map(each, found.point[:-1])))
    return starmap(Solution, zip(points, *map(each, found[1:])))


def better_of(new: Point, old: Point, penalty: Penalty) -> Point:
    """For each member, take ``new`` unless it is outside the domain or has the higher objective."""
    xp, better = namespace(new.loss), _is_better(new, old, penalty)
    if not maybe(~better):
        return new
    point = new.map(lambda a, b: xp.where(better, a, b), old)
    if new.hessian is None or old.hessian is None:
        return point
    return point._replace(hessian=xp.where(better[..., None], new.hessian, old.hessian))


@jitted
def _is_better(new: Point, old: Point, penalty: Penalty) -> Array:
    worse = new.loss - old.loss + penalty.change(old.theta, new.theta) > 0
    return new.is_finite() & ~(worse & old.is_finite())
