"""The penalty: L1, L2 and bounds."""

import math
from dataclasses import dataclass, replace

from ..backend import Array, maybe, namespace, remembered, take_block, take_each, transparent
from ..backend.linalg import dot, times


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


@transparent("l1", "l2", "matrix", "lower", "upper", "smooth")
@dataclass(frozen=True)
class Penalty:
    """``l1 . |theta| + l2 . theta^2 + theta' matrix theta``, for ``lower <= theta <= upper``.

    Vectors have shape ``(..., P)``. None stands for an absent part; the bounds come as a pair.
    """

    l1: Array
    l2: Array | None = None
    matrix: Array | None = None
    lower: Array | None = None
    upper: Array | None = None

    @remembered
    def kinked(self) -> Array:
        """Where the penalty has a corner at zero."""
        return self.l1 > 0

    @remembered
    def smooth(self) -> bool:
        """Whether there is known to be neither a corner nor a bound."""
        return self.lower is None and not maybe(self.kinked)

    @remembered
    def weightless(self) -> Array:
        """Where neither ``l1`` nor ``l2`` acts. The matrix and the bounds still may."""
        return ~self.kinked if self.l2 is None else ~self.kinked & (self.l2 == 0)

    @remembered
    def bounds(self) -> tuple[Array, Array]:
        if self.lower is None:
            infinity = namespace(self.l1).full_like(self.l1, math.inf)
            return -infinity, infinity
        return self.lower, self.upper

    def value(self, theta: Array) -> Array:
        return dot(self.l1, abs(theta)) + dot(theta, self.add_ridge(0 * theta, theta)) / 2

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
        corner = xp.where(theta == 0, self.l1, 0.0)
        if self.lower is None:
            return xp.abs(tilted) - corner
        going_up = xp.where(theta < self.upper, -tilted, -math.inf)
        going_down = xp.where(theta > self.lower, tilted, -math.inf)
        return xp.maximum(going_up, going_down) - corner

    def interior(self, theta: Array) -> Array:
        """Where ``theta`` is on neither a corner nor a bound."""
        inside = (theta != 0) | ~self.kinked
        return (
            inside if self.lower is None else inside & (theta > self.lower) & (theta < self.upper)
        )

    def box(self, sign: Array) -> tuple[Array, Array]:
        """The bounds within which the penalized coordinates keep these signs."""
        xp, (lower, upper) = namespace(sign), self.bounds
        return (
            xp.where(self.kinked & (sign >= 0), xp.maximum(lower, 0.0), lower),
            xp.where(self.kinked & (sign <= 0), xp.minimum(upper, 0.0), upper),
        )

    def project(self, theta: Array) -> Array:
        """The nearest point within the bounds."""
        if self.lower is None:
            return theta
        xp = namespace(theta)
        return xp.minimum(xp.maximum(theta, self.lower), self.upper)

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
        return Penalty(l1, l2, matrix, lower, upper)
