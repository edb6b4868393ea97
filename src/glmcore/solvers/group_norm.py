"""The group lasso's penalty: a sum of Euclidean norms, with its derivatives and proximal map."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..backend import Array, jitted, namespace, pytree, repeat, take_each
from ..backend.linalg import add_diagonal, dot
from ..backend.segments import group_totals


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
    members: Array = field(init=False)  # a mask of the parameters that are in a group
    # The weights are ``level * shares``, where a group's shares add up to 1. Only the shares are
    # ever squared, so that a huge or tiny penalty cannot overflow.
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
        """Each group's norm, divided by its `level`."""
        return namespace(theta).sqrt(self.total((self.shares * theta) ** 2))

    def at_zero(self, theta: Array) -> Array:
        """The members of the groups that are zero, where the term has its kink."""
        return self.members & (self.radius(theta) == 0)

    def gradient(self, theta: Array, radius: Array | None = None) -> Array:
        """It is taken as zero at a kink."""
        radius = self.radius(theta) if radius is None else radius
        return self.weights * ratio(self.shares * theta, radius)

    def hessian(self, theta: Array) -> "GroupHessian":
        return GroupHessian(self, *_hessian_parts(theta, self))

    def change(self, old: Array, new: Array) -> Array:
        """The change from ``old`` to ``new``, as |a| - |b| = (a - b)'(a + b) / (|a| + |b|)."""
        between = ratio(self.shares * (new + old), self.radius(new) + self.radius(old))
        return dot(self.weights * (new - old), between)

    def threshold(self, pull: Array) -> Array:
        """The least `level` that holds a group at zero against a gradient of size ``pull``."""
        return namespace(pull).sqrt(self.total(ratio(pull, self.shares) ** 2))

    def least_multiple(self, pull: Array, l1: Array) -> Array:
        """Return the t with ``threshold(max(pull - t * l1, 0)) = t * level``.

        The difference is convex and falling in t, so Newton's steps from zero rise to its root.
        """
        xp = namespace(pull)

        def step(_: Any, t: Array) -> tuple[Array, Array]:
            left = xp.maximum(pull - t * l1, 0.0)
            size = self.threshold(left)
            easing = ratio(self.total(ratio(left * l1, self.shares**2)), size)
            new = t + ratio(xp.maximum(size - t * self.level, 0.0), self.level + easing)
            return xp.where(self.members, new, 0.0), self.members & (new > t)

        return repeat(step, lambda _, t: t, xp.zeros_like(pull), limit=100)  # it takes about five

    def violation(self, radius: Array, alone: Array) -> Array:
        """The KKT violations, from those that the parameters would have with no kink here.

        A kink absorbs the share ``level / threshold`` of each. If that is all of them, the
        negative entries say how far the group is from moving.
        """
        xp, pull = namespace(alone), namespace(alone).maximum(alone, 0.0)
        threshold = self.threshold(pull)
        excess = threshold - self.level
        left = excess * xp.where(excess > 0, ratio(pull, threshold), self.shares)
        return xp.where(self.members & (radius == 0), left, alone)

    def prox(self, x: Array, rate: Array) -> Array:
        """Return the z that minimizes ``sum((z - x)**2 / rate) / 2`` plus the norms, or nearly.

        It is ``x * r / (r + drag)``, where r is its own radius: the root of ``1 / norm(u) = 1``,
        with ``u = shares * x / (r + drag)``. That function of r is concave and nearly straight,
        so Newton's steps from zero rise to the root. If they would fall, the group is zero.
        """
        xp, drag = namespace(x), rate * self.weights * self.shares
        # No root is below this, and from here u cannot overflow.
        radius = xp.maximum(self.radius(x) - self.total(drag), 0.0)
        for _ in range(3):  # one step is exact if a group's rates are equal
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
def _hessian_parts(theta: Array, groups: Groups) -> tuple[Array, ...]:
    radius = groups.radius(theta)
    return radius, ratio(groups.level, radius), ratio(groups.shares * theta, radius)


class GroupHessian(NamedTuple):
    """The term's Hessian, ``curvature * S (I - e e') S`` for each group, with S its shares.

    A norm is linear along the ray from zero. Across the ray it curves, most sharply near zero.
    """

    groups: Groups
    radius: Array
    curvature: Array
    ray: Array  # the unit vector e

    @jitted
    def times(self, v: Array) -> Array:
        shares = self.groups.shares
        along = self.ray * self.groups.total(self.ray * shares * v)
        return self.curvature * shares * (shares * v - along)

    def diagonal_bound(self) -> Array:
        """The diagonal part ``curvature * S S``, which is an upper bound of the whole."""
        return self.curvature * self.groups.shares**2

    def matrix(self, index: Array | None = None) -> Array:
        """The whole matrix, or its rows and columns ``index``."""
        along = self.groups.shares * self.ray
        parts: Any = self.groups.codes, along, self.curvature * along, self.diagonal_bound()
        parts = parts if index is None else take_each(index, *parts)
        codes, along, weighted, bound = parts
        outer = -weighted[..., None] * along[..., None, :]
        return add_diagonal(namespace(outer).where(codes[:, None] == codes, outer, 0.0), bound)

    def inverse_with_diagonal(self, entries: Array, free: Array) -> Callable[[Array], Array]:
        """Invert ``diag(entries)`` plus this on the ``free`` set, by Sherman and Morrison."""
        xp, groups, whole = namespace(entries), self.groups, entries + self.diagonal_bound()
        along = xp.where(free, groups.shares * self.ray / whole, 0.0)
        left = groups.total(self.ray**2 * xp.where(free, entries / whole, 1.0))
        back = along * ratio(self.curvature, left)
        return lambda b: b / whole + back * groups.total(along * b)


def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, or zero where ``bottom`` is zero. Its derivatives are finite there too."""
    return top / namespace(bottom).where(bottom == 0, float("inf"), bottom)
