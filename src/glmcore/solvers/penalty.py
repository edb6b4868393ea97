"""The penalty: L1, L2, groups and bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..backend import Array, cached, jitted, maybe, namespace, pytree, take_block, take_each
from ..backend.batch import BatchIndex
from ..backend.linalg import dot, times
from .groups import GroupHessian, Groups, ratio

YARDSTICK = 500  # times l1: at the default tolerance, it allows a violation of 5e-6 of l1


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


@pytree("l1", "l2", "matrix", "lower", "upper", "groups", "lever", "smooth")
@dataclass(frozen=True)
class Penalty:
    """``l1 . |theta| + l2 . theta^2 + theta' matrix theta``, for ``lower <= theta <= upper``.

    Vectors have shape ``(..., P)``. None stands for an absent part; the bounds come as a pair.
    The ``groups`` add their norms.
    """

    l1: Array
    l2: Array | None = None
    matrix: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    groups: Groups | None = None
    lever: Array | None = None  # see `with_centres`, (..., 1)

    @property
    def strength(self) -> Array:
        """Each parameter's L1 penalty, and its part of its group's."""
        return self.l1 if self.groups is None else self.l1 + self.groups.per_member

    @cached
    def kinked(self) -> Array:
        """Where the penalty has a corner at zero: the parameter's own, or its group's."""
        return self.l1 > 0 if self.groups is None else self.strength > 0

    @cached
    def yardstick(self) -> Array:
        """What `certify` measures each violation against."""
        xp, strength = namespace(self.l1), self.strength
        largest = xp.max(strength, axis=-1, keepdims=True)
        return YARDSTICK * xp.where(self.kinked, strength, xp.where(largest > 0, largest, math.inf))

    def with_centres(self, centres: Array) -> "Penalty":
        """For columns that have had these taken from them.

        An uncentred column's gradient has its centre times the intercept's in it. So the intercept
        is polished ``lever`` times further, for the conditions to hold on the columns as given.
        """
        return replace(self, lever=_lever(self.strength, centres))

    @cached
    def smooth(self) -> bool:
        """Whether there is known to be neither a corner nor a bound."""
        return self.lower is None and not maybe(self.kinked)

    @cached
    def weightless(self) -> Array:
        """Where neither ``l1``, ``l2`` nor a group acts. The matrix and the bounds still may."""
        return ~self.kinked if self.l2 is None else ~self.kinked & (self.l2 == 0)

    @cached
    def bounds(self) -> tuple[Array, Array]:
        if self.lower is None:
            infinity = namespace(self.l1).full_like(self.l1, math.inf)
            return -infinity, infinity
        return self.lower, self.upper

    def has_ridge_of(self, other: "Penalty") -> bool:
        """Whether the quadratic parts are the same arrays, so that one model serves both."""
        return self.l2 is other.l2 and self.matrix is other.matrix

    def value(self, theta: Array) -> Array:
        return dot(theta, self.slope_of_norms(theta) + self.add_ridge(0 * theta, theta) / 2)

    def slope_of_norms(self, theta: Array) -> Array:
        """The gradient of the L1 term and the groups, with zero for a corner."""
        slope = self.l1 * namespace(theta).sign(theta)
        return slope if self.groups is None else slope + self.groups.gradient(theta)

    def bend(self, theta: Array) -> GroupHessian | None:
        """Their Hessian, which only groups have."""
        return None if self.groups is None else self.groups.bend(theta)

    def change_of_norms(self, old: Array, new: Array) -> Array:
        """Summed from the coordinates' own changes, so that a small one is not lost to rounding."""
        change = dot(self.l1, abs(new) - abs(old))
        return change if self.groups is None else change + self.groups.change(old, new)

    def add_ridge(self, gradient: Array, theta: Array) -> Array:
        """``gradient`` plus that of the quadratic part at ``theta``."""
        if self.l2 is not None:
            gradient = gradient + 2 * self.l2 * theta
        if self.matrix is not None:
            gradient = gradient + 2 * times(self.matrix, theta)
        return gradient

    def violation(self, theta: Array, gradient: Array) -> Array:
        """How fast the objective falls when one coordinate moves the better of its allowed ways.

        ``gradient`` is that of the smooth part. The point is optimal if and only if no entry is
        positive: these are the KKT conditions. A negative entry says how far from moving it is.
        """
        xp = namespace(theta)
        if self.smooth:
            return xp.abs(gradient)
        tilted = gradient + self.l1 * xp.sign(theta)
        if self.groups is not None:
            radius = self.groups.radius(theta)
            tilted = tilted + self.groups.gradient(theta, radius)
        corner = xp.where(theta == 0, self.l1, 0.0)
        if self.lower is None:
            alone = xp.abs(tilted) - corner
        else:
            going_up = xp.where(theta < self.upper, -tilted, -math.inf)
            going_down = xp.where(theta > self.lower, tilted, -math.inf)
            alone = xp.maximum(going_up, going_down) - corner
        return alone if self.groups is None else self.groups.violation(radius, alone)

    def interior(self, theta: Array) -> Array:
        """Where ``theta`` is on neither a corner nor a bound."""
        inside = (theta != 0) | (self.l1 == 0)
        if self.groups is not None:
            inside = inside & ~self.groups.at_zero(theta)
        return (
            inside if self.lower is None else inside & (theta > self.lower) & (theta < self.upper)
        )

    def box(self, sign: Array) -> tuple[Array, Array]:
        """The bounds within which the coordinates of the L1 term keep these signs."""
        xp, (lower, upper), (floor, ceiling) = namespace(sign), self.bounds, self._halves
        return xp.where(sign >= 0, floor, lower), xp.where(sign <= 0, ceiling, upper)

    @cached
    def _halves(self) -> tuple[Array, Array]:
        """The least value of a coordinate that is positive, and the greatest of a negative one."""
        xp, (lower, upper) = namespace(self.l1), self.bounds
        signed = self.kinked if self.groups is None else self.l1 > 0
        floor, ceiling = xp.maximum(lower, 0.0), xp.minimum(upper, 0.0)
        return xp.where(signed, floor, lower), xp.where(signed, ceiling, upper)

    def project(self, theta: Array) -> Array:
        """The nearest point within the bounds."""
        if self.lower is None:
            return theta
        xp = namespace(theta)
        return xp.minimum(xp.maximum(theta, self.lower), self.upper)

    def shrink(self, x: Array, rate: Array) -> Array:
        """The proximal map of the norms and bounds; only near it where a bound cuts a group."""
        x = soft_threshold(x, rate * self.l1)
        if self.groups is not None:
            allowed = namespace(x).where(self.project(x) == 0, 0.0, x)  # a bound at zero is exact
            x = self.groups.shrink(allowed, rate)
        return self.project(x)

    def crossed(self, old: Array, new: Array) -> Array:
        """Who meets a corner on the way from ``old`` to ``new``, or for a group, turns back."""
        if self.groups is None:
            return self.kinked & (old * new <= 0)
        turned = self.groups.total(self.groups.shares**2 * old * new) <= 0
        return ((self.l1 > 0) & (old * new <= 0)) | (self.groups.members & turned)

    def least_multiple(self, pull: Array) -> Array:
        """The least multiple of the norms that holds each kinked parameter at zero against pull."""
        xp, alone = namespace(pull), ratio(pull, self.l1)
        if self.groups is None:
            return alone
        return xp.where(self.groups.members, self.groups.least_multiple(pull, self.l1), alone)

    def without_norms(self) -> "Penalty":
        """Only the quadratic part and the bounds."""
        return replace(self, l1=0 * self.strength, groups=None)

    def pin(self, mask: Array) -> "Penalty":
        """Hold the coordinates in ``mask`` at zero, or as near it as their bounds allow."""
        xp = namespace(mask)
        rest = self.project(xp.zeros_like(self.l1))
        lower, upper = (xp.where(mask, rest, bound) for bound in self.bounds)
        return replace(self, lower=lower, upper=upper)

    def restrict(self, index: Array) -> "Penalty":
        """The penalty on the coordinates ``index``, with all others at zero."""
        l1, l2, lower, upper = take_each(index, self.l1, self.l2, self.lower, self.upper)
        matrix = None if self.matrix is None else take_block(self.matrix, index)
        groups = self.groups and self.groups.restrict(index)
        return Penalty(l1, l2, matrix, lower, upper, groups, self.lever)

    def members(self, some: BatchIndex) -> "Penalty":
        """The penalty of some members of the batch."""
        l1, l2, lower, upper = map(some, (self.l1, self.l2, self.lower, self.upper))
        groups = self.groups and replace(self.groups, weights=some(self.groups.weights))
        return Penalty(l1, l2, some(self.matrix, 2), lower, upper, groups, some(self.lever))


@jitted
def _lever(strength: Array, centres: Array) -> Array:
    xp = namespace(strength)
    worst = xp.max(ratio(abs(centres), strength), axis=-1, keepdims=True)
    return xp.maximum(worst * xp.max(strength, axis=-1, keepdims=True), 1.0)


PenaltyAt = Callable[[Any], Penalty]  # of a path's grid value, or of several along a first axis
