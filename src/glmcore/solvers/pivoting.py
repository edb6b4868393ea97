"""The subproblem: minimize a quadratic plus the L1 term within the bounds, by block pivoting."""

import math
from typing import NamedTuple

from ..backend import Array, fused, namespace
from ..backend.linalg import dot
from .gliding import glide
from .penalty import Penalty
from .quadratic import Quadratic

GLIDES = (25, 50, 100, 200, 400)  # there are few, so the pivoting still ends


class _Face(NamedTuple):
    """The region in which the free coordinates keep their signs, and so the L1 term is linear."""

    free: Array
    tilted: Array  # the objective's gradient there
    low: Array
    high: Array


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
    z, slope, face = theta, gradient, _first_face(theta, gradient, penalty, slack)
    glides = list(GLIDES) if theta.shape[-1] > 100 else []
    for _ in range(model.rounds):
        z, change, held, short = _advance(
            model, z, model.solve(face.free, face.tilted, slack), face
        )
        slope = slope + change
        if short and glides:
            # A nearly singular face lets go of one coordinate a solve. Gradient steps shed many.
            z, slope = glide(model, z, slope, penalty, glides.pop(0))
            face = _face(z, slope, penalty.interior(z), penalty)
            continue
        face, changed = _next_face(z, slope, face.free, held, penalty, slack)
        if not bool(changed):
            break
    return z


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
    return _face(z, slope, (free & ~held) | freed, penalty), xp.any(held | freed)


def _face(z: Array, slope: Array, free: Array, penalty: Penalty) -> _Face:
    xp = namespace(z)
    sign = xp.sign(xp.where(z == 0, -slope, z))  # a coordinate leaves zero downhill
    return _Face(free, slope + penalty.l1 * sign, *penalty.box(sign))


def _advance(
    model: Quadratic, z: Array, excess: Array, face: _Face
) -> tuple[Array, Array, Array, bool]:
    """Move towards ``z - excess`` within a face.

    Returns the point, the slope's change, who is held, and whether the first edge stopped it.
    The whole step, clipped to the face, usually descends. If it does not, shorter ones are tried,
    and last of all the step to the first edge, which descends because it needs no clipping.
    """
    length: Array | float = 1.0
    for attempt, shrink in enumerate((0.5, 0.25, 0.0, 0.0)):  # noqa: B007
        moved, held, first_edge = _clipped_step(z, excess, length, face)
        change = model.times(moved - z)
        uphill, length = _shorten(moved - z, change, face, length, first_edge, shrink)
        if not bool(uphill):
            break
    return moved, change, held, attempt == 3


@fused
def _clipped_step(z: Array, excess: Array, length: Array, face: _Face) -> tuple[Array, ...]:
    xp = namespace(z)
    edge = xp.where(excess > 0, face.low, face.high)
    room = xp.where(excess == 0, math.inf, (z - edge) / excess)
    held = room <= length
    return xp.where(held, edge, z - length * excess), held, xp.min(room, axis=-1, keepdims=True)


@fused
def _shorten(
    move: Array, change: Array, face: _Face, length: Array, first_edge: Array, shrink: float
) -> tuple[Array, Array]:
    xp = namespace(move)
    uphill = (first_edge < length) & (dot(move, face.tilted + change / 2) >= 0)
    return xp.any(uphill), xp.where(uphill, xp.maximum(first_edge, shrink * length), length)
