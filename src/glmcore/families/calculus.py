"""Functions together with their derivatives, accurate where the plain formulas cancel."""

from collections.abc import Callable
from typing import NamedTuple

from ..backend import Array, Space, namespace
from ..backend.special import STIRLING, polynomial


class Jet(NamedTuple):
    """A function's value and first two derivatives."""

    value: Array
    first: Array
    second: Array


def central_difference(function: Callable[[Array], Array], x: Array, unit: float) -> Array:
    """The derivative of an elementwise function that varies on the scale of ``unit + |x|``."""
    space = Space.of(x)
    step = space.eps ** (1 / 3) * (unit + space.xp.abs(x)) + space.tiny
    above, below = x + step, x - step
    return (function(above) - function(below)) / (above - below)


def xlogx(x: Array) -> Array:
    """``x log x``, which tends to zero with x."""
    xp = namespace(x)
    return x * xp.log(xp.where(x > 0, x, 1.0))


_RATIO_SERIES = [(-1) ** k * (k + 1) * (k + 2) / (k + 3) for k in range(21)]


def log1p_ratio(x: Array) -> Jet:
    """L(x) = log(1 + x) / x for x >= 0.

    Differentiating x L = log(1 + x) links L, L' and L''. For large x the links run upward from L;
    for small x that cancels, so they run downward from the series of L''.
    """
    xp = namespace(x)
    small, slope = x < 0.125, 1 / (1 + x)
    near, far = xp.where(small, x, 0.0), xp.where(small, 1.0, x)
    value = xp.log1p(far) / far
    first = (slope - value) / far
    second = xp.where(small, polynomial(_RATIO_SERIES, near), -(slope**2 + 2 * first) / far)
    first = xp.where(small, -(slope**2 + near * second) / 2, first)
    return Jet(xp.where(small, slope - near * first, value), first, second)


def _stirling(u: Array) -> Jet:
    """The remainder of Stirling's formula for log Gamma(1 / u), as a function of u <= 0.1."""
    first = [(2 * k + 1) * c for k, c in enumerate(STIRLING)]
    second = [2 * k * c for k, c in enumerate(first)][1:]
    square = u * u
    return Jet(
        u * polynomial(STIRLING, square), polynomial(first, square), u * polynomial(second, square)
    )
