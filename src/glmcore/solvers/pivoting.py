"""The subproblem: minimize a quadratic plus the L1 term within the bounds, by block pivoting."""

import math

from ..backend import Array, namespace
from ..backend.linalg import dot
from .penalty import Penalty
from .quadratic import Quadratic


def minimize_model(
    model: Quadratic, gradient: Array, theta: Array, penalty: Penalty, slack: Array
) -> Array:
    """The z that minimizes ``gradient . (z - theta) + (z - theta)' H (z - theta) / 2 + l1 . |z|``.

    Once the signs are fixed the L1 term is linear, so one linear solve finds the minimum on that
    face. Coordinates that would leave the face are held at its edge, all at once. At the minimum
    of a face, all that violate the KKT conditions by more than ``slack`` are freed. The objective
    falls from each face's minimum to the next, so no face recurs.
    """
    if penalty.smooth:
        return theta - model.solve(None, gradient, slack)
    xp = namespace(theta)
    z, slope, free = theta, gradient, penalty.interior(theta)
    free = free | (penalty.violation(z, slope) > slack)
    for _ in range(model.rounds):
        sign = xp.sign(xp.where(z == 0, -slope, z))
        tilted = slope + penalty.l1 * sign
        direction = -model.solve(free, tilted, slack)
        z, change, held = _advance(model, z, direction, tilted, *penalty.face(sign))
        slope = slope + change
        at_minimum = ~xp.any(held, axis=-1, keepdims=True)
        freed = at_minimum & ~free & (penalty.violation(z, slope) > slack)
        if not bool(xp.any(held | freed)):
            break
        free = (free & ~held) | freed
    return z


def _advance(
    model: Quadratic, z: Array, direction: Array, tilted: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Move along ``direction`` within a face: the new point, the slope's change, and who is held.

    The whole step, clipped to the face, usually descends. If it does not, shorter ones are tried,
    and last of all the step to the first edge, which descends because it needs no clipping.
    """
    xp = namespace(z)
    edge = xp.where(direction > 0, high, low)
    room = xp.where(direction == 0, math.inf, (edge - z) / direction)
    first_edge = xp.min(room, axis=-1, keepdims=True)
    length = xp.ones_like(first_edge)
    for shrink in (0.5, 0.25, 0.0, 0.0):
        held = room <= length
        moved = xp.where(held, edge, z + length * direction)
        change = model.times(moved - z)
        uphill = (length > first_edge) & (dot(moved - z, tilted + change / 2) >= 0)
        if not bool(xp.any(uphill)):
            break
        length = xp.where(uphill, xp.maximum(shrink * length, first_edge), length)
    return moved, change, held
