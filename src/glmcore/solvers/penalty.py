"""The penalty: L1, L2, groups and bounds."""

import math
from dataclasses import dataclass, replace

from ..backend import Array, cached, maybe, namespace, pytree, take_block, take_each
from ..backend.batch import BatchIndex
from ..backend.linalg import diagonal, dot, times
from .group_norm import GroupHessian, Groups, ratio


def soft_threshold(x: Array, threshold: Array | float) -> Array:
    """Move ``x`` towards zero by ``threshold >= 0``, and stop there.

    The result is the z that minimizes ``(z - x)**2 / 2 + threshold * |z|``, entry by entry.

    Examples
    --------
    >>> import numpy as np
    >>> soft_threshold(np.array([-3.0, -0.5, 2.0]), 1.0)
    array([-2.,  0.,  1.])
    """
    xp = namespace(x)
    return x - xp.minimum(xp.maximum(x, -threshold), threshold)


@pytree("l1", "l2", "matrix", "lower", "upper", "groups", "smooth")
@dataclass(frozen=True)
class Penalty:
    """``l1 . |theta| + l2 . theta^2 + theta' matrix theta``, for ``lower <= theta <= upper``.

    The ``groups`` add their Euclidean norms. The two quadratic terms are *the ridge*, and the L1
    term and the groups are *the norms*. Vectors have shape ``(..., P)``. None stands for a part
    that is absent, and the bounds come as a pair.
    """

    l1: Array
    l2: Array | None = None
    matrix: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    groups: Groups | None = None

    @property
    def strength(self) -> Array:
        """Each parameter's L1 weight, plus its share of its group's weight."""
        return self.l1 if self.groups is None else self.l1 + self.groups.per_member

    @cached
    def max_strength(self) -> Array:
        """The largest strength, or infinity if all are zero."""
        largest = namespace(self.l1).max(self.strength, axis=-1, keepdims=True)
        return namespace(self.l1).where(largest > 0, largest, math.inf)

    @cached
    def kinked(self) -> Array:
        """Where the penalty has a kink at zero, from the L1 term or from a group."""
        return self.strength > 0

    @cached
    def smooth(self) -> bool:
        """Whether it is known to have no kink and no bound."""
        return self.lower is None and not maybe(self.kinked)

    @cached
    def unpenalized(self) -> Array:
        """Where neither ``l1``, ``l2`` nor a group acts. The matrix and the bounds still may."""
        return ~self.kinked if self.l2 is None else ~self.kinked & (self.l2 == 0)

    @cached
    def bounds(self) -> tuple[Array, Array]:
        if self.lower is None:
            infinity = namespace(self.l1).full_like(self.l1, math.inf)
            return -infinity, infinity
        return self.lower, self.upper

    def value(self, theta: Array) -> Array:
        """By Euler's theorem, a norm is theta times its gradient, and a quadratic half of that."""
        return dot(theta, self.gradient_of_norms(theta) + self.add_ridge(0 * theta, theta) / 2)

    def change(self, old: Array, new: Array) -> Array | float:
        """``value(new) - value(old)``, summed from each coordinate's change to keep its digits."""
        change = 0.0 if self.smooth else self.change_of_norms(old, new)
        if self.l2 is None and self.matrix is None:
            return change
        return change + dot(new - old, self.add_ridge(0 * old, (old + new) / 2))

    def change_of_norms(self, old: Array, new: Array) -> Array:
        change = dot(self.l1, abs(new) - abs(old))
        return change if self.groups is None else change + self.groups.change(old, new)

    def gradient_of_norms(self, theta: Array) -> Array:
        """It is taken as zero at a kink."""
        gradient = self.l1 * namespace(theta).sign(theta)
        return gradient if self.groups is None else gradient + self.groups.gradient(theta)

    def hessian_of_norms(self, theta: Array) -> GroupHessian | None:
        """Only groups have one."""
        return None if self.groups is None else self.groups.hessian(theta)

    def add_ridge(self, gradient: Array, theta: Array) -> Array:
        """Add the ridge's gradient at ``theta`` to ``gradient``."""
        if self.l2 is not None:
            gradient = gradient + 2 * self.l2 * theta
        if self.matrix is not None:
            gradient = gradient + 2 * times(self.matrix, theta)
        return gradient

    def add_ridge_diagonal(self, entries: Array) -> Array:
        """Add the diagonal of the ridge's Hessian to ``entries``."""
        entries = entries if self.l2 is None else entries + 2 * self.l2
        return entries if self.matrix is None else entries + 2 * diagonal(self.matrix)

    def violation(self, theta: Array, gradient: Array) -> Array:
        """How fast the objective falls when each coordinate moves in its better allowed direction.

        ``gradient`` is that of the loss plus the ridge. At a minimum no entry is positive, and for
        a convex loss that suffices. A negative entry says how firmly a coordinate is held.
        """
        xp = namespace(theta)
        if self.smooth:
            return abs(gradient)
        slope = gradient + self.l1 * xp.sign(theta)
        if self.groups is not None:
            radius = self.groups.radius(theta)
            slope = slope + self.groups.gradient(theta, radius)
        if self.lower is None:
            descent = abs(slope)
        else:
            going_up = xp.where(theta < self.upper, -slope, -math.inf)
            going_down = xp.where(theta > self.lower, slope, -math.inf)
            descent = xp.maximum(going_up, going_down)
        descent = descent - xp.where(theta == 0, self.l1, 0.0)  # leaving zero costs l1
        return descent if self.groups is None else self.groups.violation(radius, descent)

    def interior(self, theta: Array) -> Array:
        """Where ``theta`` is on neither a kink nor a bound."""
        inside = (theta != 0) | (self.l1 == 0)
        if self.groups is not None:
            inside = inside & ~self.groups.at_zero(theta)
        if self.lower is not None:
            inside = inside & (theta > self.lower) & (theta < self.upper)
        return inside

    def orthant(self, sign: Array) -> tuple[Array, Array]:
        """The bounds within which the coordinates of the L1 term keep these signs."""
        xp, (lower, upper), (floor, ceiling) = namespace(sign), self.bounds, self._signed_bounds
        return xp.where(sign >= 0, floor, lower), xp.where(sign <= 0, ceiling, upper)

    @cached
    def _signed_bounds(self) -> tuple[Array, Array]:
        """The least value of a positive coordinate, and the greatest value of a negative one."""
        xp, (lower, upper), signed = namespace(self.l1), self.bounds, self.l1 > 0
        floor, ceiling = xp.maximum(lower, 0.0), xp.minimum(upper, 0.0)
        return xp.where(signed, floor, lower), xp.where(signed, ceiling, upper)

    def project(self, theta: Array) -> Array:
        """The nearest point within the bounds."""
        if self.lower is None:
            return theta
        xp = namespace(theta)
        return xp.minimum(xp.maximum(theta, self.lower), self.upper)

    def least_multiple(self, pull: Array) -> Array:
        """The least multiple of the norms that holds each parameter at zero against ``pull``."""
        xp, alone = namespace(pull), ratio(pull, self.l1)
        if self.groups is None:
            return alone
        return xp.where(self.groups.members, self.groups.least_multiple(pull, self.l1), alone)

    def without_norms(self) -> "Penalty":
        return replace(self, l1=0 * self.strength, groups=None)

    def pin(self, mask: Array) -> "Penalty":
        """Hold the coordinates in ``mask`` at zero, or as near to it as their bounds allow."""
        xp = namespace(mask)
        nearest = self.project(xp.zeros_like(self.l1))
        lower, upper = (xp.where(mask, nearest, bound) for bound in self.bounds)
        return replace(self, lower=lower, upper=upper)

    def restrict(self, index: Array) -> "Penalty":
        """Keep the coordinates ``index``. The others are zero."""
        l1, l2, lower, upper = take_each(index, self.l1, self.l2, self.lower, self.upper)
        matrix = None if self.matrix is None else take_block(self.matrix, index)
        return Penalty(l1, l2, matrix, lower, upper, self.groups and self.groups.restrict(index))

    def take(self, members: BatchIndex) -> "Penalty":
        """Keep some members of the batch."""
        l1, l2, lower, upper = map(members, (self.l1, self.l2, self.lower, self.upper))
        groups = self.groups and replace(self.groups, weights=members(self.groups.weights))
        return Penalty(l1, l2, members(self.matrix, 2), lower, upper, groups)
