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


def log_rising(y: Array, a: Array) -> Jet:
    """R(a) = log Gamma(y + 1/a) - log Gamma(1/a) + y log a, and its derivatives in a >= 0.

    For a count y this is the sum of log(1 + k a) over k < y, which is smooth at a = 0 although
    each gamma function diverges there. Ten steps of Gamma(x + 1) = x Gamma(x) move a to
    b = a / (1 + 10 a) <= 0.1, where Stirling's formula applies and the divergences cancel by hand.
    """
    xp = namespace(y)
    shrink = 1 / (1 + 10 * a)
    b = a * shrink
    q = 1 / (1 + y * b)
    ratio, upper, lower, yq = log1p_ratio(y * b), _stirling(b * q), _stirling(b), y * q
    value = (y - 0.5) * xp.log1p(y * b) + y * (ratio.value - 1) + upper.value - lower.value
    in_b = (y - 0.5) * yq + y**2 * ratio.first + q**2 * upper.first - lower.first
    in_bb = (0.5 - y) * yq**2 + y**3 * ratio.second - lower.second
    in_bb = in_bb + q**2 * (q**2 * upper.second - 2 * yq * upper.first)

    value = value + y * xp.log1p(10 * a)
    first = in_b * shrink**2 + 10 * y * shrink
    second = (in_bb * shrink - 20 * in_b) * shrink**3 - 100 * y * shrink**2
    for k in range(10):
        with_y, without = (k + y) / (1 + (k + y) * a), k / (1 + k * a)
        value = value - xp.log1p(y * a / (1 + k * a))
        first, second = first - (with_y - without), second + (with_y**2 - without**2)
    return Jet(value, first, second)
