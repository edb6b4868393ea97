"""The subproblem: minimize a quadratic plus the L1 term within the bounds, by block pivoting."""

import math
from typing import Any, NamedTuple

from ..backend import Array, anywhere, fused, is_blind, is_traced, namespace, repeat
from ..backend.linalg import dot
from .gliding import glide
from .penalty import Penalty
from .quadratic import Gram, Quadratic

SHORT = 0.125  # the least length that is tried before the step to the first edge
GLIDES = (25, 50, 100, 200, 400)  # there are few, so the pivoting still ends


class _Face(NamedTuple):
    """The region in which the free coordinates keep their signs, and so the L1 term is linear."""

    free: Array
    tilted: Array  # the objective's gradient there
    low: Array
    high: Array


class _Round(NamedTuple):
    z: Array
    slope: Array  # of the model at z
    face: _Face


def minimize_model(
    model: Quadratic, gradient: Array, theta: Array, penalty: Penalty, slack: Array
) -> Array:
    """The z that minimizes ``gradient . (z - theta) + (z - theta)' H (z - theta) / 2 + l1 . |z|``.

    One linear solve finds the minimum on a face. Coordinates that would leave the face are held
    at its edge, all at once. At the minimum of a face, all that violate the KKT conditions by more
    than ``slack`` are freed. The objective falls from each such minimum to the next, so no face
    recurs.
    """
    if penalty.smooth:
        return theta - model.solve(None, gradient, slack)
    glides = list(GLIDES) if theta.shape[-1] > 100 and not is_traced(theta) else []

    def pivot(k: Any, now: _Round) -> tuple[_Round, Array]:
        z, slope, face = now
        z, change, held, length = _advance(
            model, z, model.solve(face.free, face.tilted, slack), face
        )
        slope = slope + change
        # A nearly singular face lets go of one coordinate a solve. Gradient steps shed many.
        if glides and (k > 2 or not is_blind(z)) and anywhere(short := length < SHORT):
            z, slope = glide(model, z, slope, penalty, glides.pop(0))
            return _Round(z, slope, _face(z, slope, penalty.interior(z), penalty)), short
        face, changed = _next_face(z, slope, face.free, held, penalty, slack)
        return _Round(z, slope, face), changed

    first = _Round(theta, gradient, _first_face(theta, gradient, penalty, slack))
    return repeat(pivot, lambda _, found: found, first, model.rounds - 1).z


@fused
def _first_face(z: Array, slope: Array, penalty: Penalty, slack: Array) -> _Face:
    return _face(z, slope, penalty.interior(z) | (penalty.violation(z, slope) > slack), penalty)


@fused
def _next_face(
    z: Array, slope: Array, free: Array, held: Array, penalty: Penalty, slack: Array
) -> tuple[_Face, Array]:
    xp = namespace(z)
    at_minimum = ~xp.any(held, axis=-1, keepdims=True)
    freed = at_minimum & ~free & (penalty.violation(z, slope) > slack)
    return _face(z, slope, (free & ~held) | freed, penalty), held | freed


def _face(z: Array, slope: Array, free: Array, penalty: Penalty) -> _Face:
    xp = namespace(z)
    sign = xp.sign(xp.where(z == 0, -slope, z))  # a coordinate leaves zero downhill
    return _Face(free, slope + penalty.l1 * sign, *penalty.box(sign))


def _advance(model: Quadratic, z: Array, excess: Array, face: _Face) -> tuple[Array, ...]:
    """Move towards ``z - excess`` within a face.

    Returns the point, the slope's change, who is held, and the step's length. The whole step,
    clipped to the face, usually descends. If it does not, shorter ones are tried, and last of all
    the step to the first edge, which descends because it needs no clipping.
    """
    xp = namespace(z)

    def attempt(_: Any, length: Array) -> tuple[tuple[Array, ...], Array]:
        moved, held, first_edge = _clipped_step(z, excess, length, face)
        change = model.times(moved - z)
        uphill = _is_uphill(moved - z, change, face, length, first_edge)
        return (moved, change, held, length, first_edge, uphill), uphill

    def shorten(k: Any, last: tuple[Array, ...]) -> Array:
        length, first_edge, uphill = last[3:]
        return xp.where(uphill, xp.maximum(first_edge, (0.5 - 0.25 * k) * length), length)

    return repeat(attempt, shorten, xp.ones_like(z[..., :1]), 3, light=isinstance(model, Gram))[:4]


@fused
def _clipped_step(z: Array, excess: Array, length: Array, face: _Face) -> tuple[Array, ...]:
    xp = namespace(z)
    edge = xp.where(excess > 0, face.low, face.high)
    room = xp.where(excess == 0, math.inf, (z - edge) / excess)
    held = room <= length
    return xp.where(held, edge, z - length * excess), held, xp.min(room, axis=-1, keepdims=True)


@fused
def _is_uphill(move: Array, change: Array, face: _Face, length: Array, first_edge: Array) -> Array:
    return (first_edge < length) & (dot(move, face.tilted + change / 2) >= 0)
