"""The group lasso's term: a sum of Euclidean norms, with its derivatives and its proximal map."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..backend import Array, jitted, namespace, pytree, repeat, take_each
from ..backend.linalg import add_diagonal, dot
from ..backend.segments import group_totals

MOST_STEPS = 100  # of an iteration that takes about five
SECULAR_STEPS = 3  # of Newton's method in `Groups.shrink`; one is exact if a group's rates are even


@pytree("weights", "codes", "count", "members", "level", "shares", "per_member")
@dataclass(frozen=True)
class Groups:
    """The sum over the groups g of ``norm((weights * theta)[codes == g])``.

    A parameter whose weight is zero is in no group, whatever its code. A figure that belongs to a
    group is repeated for each of its parameters, so that it too has shape ``(..., P)``.
    """

    weights: Array  # (..., P)
    codes: Array  # integers below count, (P,); all members of a batch share them
    count: int
    members: Array = field(init=False)
    # The weights in two factors, so that no penalty is ever squared. A group's shares add up to 1.
    level: Array = field(init=False)
    shares: Array = field(init=False)
    per_member: Array = field(init=False)  # the weights over the group's size

    def __post_init__(self) -> None:
        names = "members", "level", "shares", "per_member"
        vars(self).update(zip(names, _derived(self.weights, self.codes, self.count)))

    def total(self, values: Array) -> Array:
        """Sums within the groups. ``values`` must be zero outside them."""
        return group_totals(self.codes, values, self.count)

    def any(self, mask: Array) -> Array:
        """All members of the groups that have a member in ``mask``."""
        marks = namespace(mask).astype(mask & self.members, self.weights.dtype)
        return (self.total(marks) > 0) & self.members

    def radius(self, theta: Array) -> Array:
        """Each group's term, for each unit of its `level`."""
        return namespace(theta).sqrt(self.total((self.shares * theta) ** 2))

    def at_zero(self, theta: Array) -> Array:
        """The members of the groups that are zero, where the term has its corner."""
        return self.members & (self.radius(theta) == 0)

    def gradient(self, theta: Array, radius: Array | None = None) -> Array:
        """Zero at a corner."""
        radius = self.radius(theta) if radius is None else radius
        return self.weights * ratio(self.shares * theta, radius)

    def bend(self, theta: Array) -> "GroupHessian":
        return GroupHessian(self, *_bend_at(theta, self))

    def change(self, old: Array, new: Array) -> Array:
        """From ``old`` to ``new``, as |a| - |b| = (a - b)'(a + b) / (|a| + |b|)."""
        between = ratio(self.shares * (new + old), self.radius(new) + self.radius(old))
        return dot(self.weights * (new - old), between)

    def threshold(self, pull: Array) -> Array:
        """The least `level` that holds a group at zero against the forces ``pull``."""
        return namespace(pull).sqrt(self.total(ratio(pull, self.shares) ** 2))

    def least_multiple(self, pull: Array, l1: Array) -> Array:
        """The t with ``threshold(max(pull - t * l1, 0)) = t * level``.

        The difference is convex and falling in t, so Newton's steps from zero rise to its root.
        """
        xp = namespace(pull)

        def step(_: Any, t: Array) -> tuple[Array, Array]:
            left = xp.maximum(pull - t * l1, 0.0)
            size = self.threshold(left)
            easing = ratio(self.total(ratio(left * l1, self.shares**2)), size)
            new = t + ratio(xp.maximum(size - t * self.level, 0.0), self.level + easing)
            return xp.where(self.members, new, 0.0), self.members & (new > t)

        return repeat(step, lambda _, t: t, xp.zeros_like(pull), MOST_STEPS)

    def violation(self, radius: Array, alone: Array) -> Array:
        """The KKT violations, from those that the parameters would have with no corner here.

        A corner absorbs the share ``level / threshold`` of each. If that is all of them, the
        negative entries say how far the group is from moving.
        """
        xp, pull = namespace(alone), namespace(alone).maximum(alone, 0.0)
        threshold = self.threshold(pull)
        excess = threshold - self.level
        left = excess * xp.where(excess > 0, ratio(pull, threshold), self.shares)
        return xp.where(self.members & (radius == 0), left, alone)

    def shrink(self, x: Array, rate: Array) -> Array:
        """The z that minimizes ``sum((z - x)**2 / rate) / 2`` plus the term, or a little short.

        It is ``x * r / (r + drag)``, where r is its own radius: the root of ``1 / norm(u) = 1``,
        with ``u = shares * x / (r + drag)``. That function of r is concave and nearly straight,
        so Newton's steps from zero rise to the root. If they would fall, the group is zero.
        """
        xp, drag = namespace(x), rate * self.weights * self.shares
        # No root is below this, and from here u cannot overflow.
        radius = xp.maximum(self.radius(x) - self.total(drag), 0.0)
        for _ in range(SECULAR_STEPS):
            squares = ratio(self.shares * x, radius + drag) ** 2
            size, falling = self.total(squares), self.total(ratio(squares, radius + drag))
            radius = xp.maximum(radius + ratio(size * (xp.sqrt(size) - 1), falling), 0.0)
        return xp.where(self.members, x * ratio(radius, radius + drag), x) + 0.0  # never -0.0

    def scaled(self, factor: Array | float) -> "Groups":
        return replace(self, weights=factor * self.weights)

    def restrict(self, index: Array) -> "Groups":
        weights, codes = take_each(index, self.weights, self.codes)
        return Groups(weights, codes, self.count)


@jitted
def _derived(weights: Array, codes: Array, count: int) -> tuple[Array, ...]:
    marks = namespace(weights).sign(weights)
    level, sizes = marks * group_totals(codes, weights, count), group_totals(codes, marks, count)
    return weights > 0, level, ratio(weights, level), ratio(weights, sizes)


@jitted
def _bend_at(theta: Array, groups: Groups) -> tuple[Array, ...]:
    radius = groups.radius(theta)
    return radius, ratio(groups.level, radius), ratio(groups.shares * theta, radius)


class GroupHessian(NamedTuple):
    """The term's Hessian, ``stiffness * S (I - e e') S`` for each group, with S its shares.

    A norm is straight along the ray from zero, and bends across it: the more, the nearer to zero.
    """

    groups: Groups
    radius: Array
    stiffness: Array
    ray: Array  # the unit vector e

    @jitted
    def times(self, v: Array) -> Array:
        shares = self.groups.shares
        along = self.ray * self.groups.total(self.ray * shares * v)
        return self.stiffness * shares * (shares * v - along)

    def across(self) -> Array:
        """The diagonal part, which bounds the whole."""
        return self.stiffness * self.groups.shares**2

    def matrix(self, index: Array | None = None) -> Array:
        """The whole matrix, or its rows and columns ``index``."""
        along = self.groups.shares * self.ray
        parts: Any = self.groups.codes, along, self.stiffness * along, self.across()
        parts = parts if index is None else take_each(index, *parts)
        codes, along, stiff, across = parts
        outer = -stiff[..., None] * along[..., None, :]
        return add_diagonal(namespace(outer).where(codes[:, None] == codes, outer, 0.0), across)

    def inverse_beside(self, entries: Array, free: Array) -> Callable[[Array], Array]:
        """A solver for ``diag(entries)`` plus this, on ``free``, by Sherman and Morrison."""
        xp, groups, whole = namespace(entries), self.groups, entries + self.across()
        along = xp.where(free, groups.shares * self.ray / whole, 0.0)
        left = groups.total(self.ray**2 * xp.where(free, entries / whole, 1.0))
        back = along * ratio(self.stiffness, left)
        return lambda b: b / whole + back * groups.total(along * b)


def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, and zero where that is zero. Its derivatives are finite there too."""
    return top / namespace(bottom).where(bottom == 0, float("inf"), bottom)
