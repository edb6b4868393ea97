"""Functions together with their derivatives, accurate where the plain formulas cancel."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..backend import Array, Space, anywhere, namespace
from ..backend.special import STIRLING, polynomial


class Jet(NamedTuple):
    """A function's value and first two derivatives."""

    value: Array
    first: Array
    second: Array


BISECTIONS = 10  # these narrow the whole range of float64 to a factor of 4 in the step
RESOLVED = 0.01  # a difference with a greater relative error says nothing of the slope


def central_difference(
    function: Callable[[Array], Array], x: Array, unit: float, lengthen: bool = False
) -> Array:
    """The derivative of an elementwise function, with a step of its own for each entry.

    The first step suits a function that varies on the scale of ``unit + |x|``. Where it is too
    coarse, as near a pole or the domain's end, its logarithm is bisected. To ``lengthen`` is to
    do so also where it is lost in rounding, which matters if a tiny slope must have digits.
    """
    space, xp, middle = Space.of(x), namespace(x), function(x)
    step = space.eps ** (1 / 3) * (unit + abs(x)) + space.tiny
    short, long = space.eps * abs(x) + space.tiny, (unit + abs(x)) / 4 if lengthen else step
    best, least, coarse, lost = _difference(function, x, middle, step)
    for _ in range(BISECTIONS):
        short, long = xp.where(coarse, short, step), xp.where(coarse, step, long)
        searching = (coarse | lost) & (long > 2 * short) & xp.isfinite(middle)
        if not anywhere(searching):
            break
        step = xp.where(searching, xp.sqrt(short) * xp.sqrt(long), step)
        slope, error, coarse, lost = _difference(function, x, middle, step)
        # Values that rounding has made a staircase can fall on a line by chance.
        agrees = (least > RESOLVED) | (abs(slope - best) <= 2 * least * abs(best))
        better = (error < least) & agrees
        best, least = xp.where(better, slope, best), xp.where(better, error, least)
    return best


def _difference(
    function: Callable[[Array], Array], x: Array, middle: Array, step: Array
) -> tuple[Array, Array, Array, Array]:
    """The five-point slope, its relative error, and whether the step is too long or too short."""
    xp, eps = namespace(x), Space.of(x).eps
    at = [x + k * step for k in (-2, -1, 1, 2)]
    a, b, c, d = (function(t) - middle for t in at)
    near, far = (c - b) / (at[2] - at[1]), (d - a) / (at[3] - at[0])
    change = abs(c - b) + abs(c + b)  # the first and second differences
    wobble = abs(d - a - 2 * (c - b)) + abs(d + a - 4 * (c + b))  # the third and fourth
    rounding = 4 * eps * (abs(middle) + abs(x * near))
    error = (wobble + rounding) / xp.where(change > 0, change, math.nan)
    # Extrapolation squares wobble / change, so either test passes half of the digits or more.
    coarse = ~(xp.isfinite(wobble) & (wobble <= eps ** (1 / 3) * change + 4 * rounding))
    lost = rounding >= eps ** (1 / 2) * change
    return near + (near - far) / 3, xp.where(xp.isnan(error), math.inf, error), coarse, lost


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


def stirling_remainder(u: Array) -> Jet:
    """The remainder of Stirling's formula for log Gamma(1 / u), as a function of u <= 0.1."""
    first = [(2 * k + 1) * c for k, c in enumerate(STIRLING)]
    second = [2 * k * c for k, c in enumerate(first)][1:]
    square = u * u
    return Jet(
        u * polynomial(STIRLING, square), polynomial(first, square), u * polynomial(second, square)
    )
