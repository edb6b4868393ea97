"""The lasso's subproblem, by block pivoting (Kim and Park, 2010).

Guess which coordinates are free, and with which signs. On that *face* the L1 term is linear, so one
linear solve finds the minimum. Then correct all of the wrong guesses at once, and solve again.
"""

import math
from typing import Any, NamedTuple

from ...backend import Array, jitted, namespace, repeat
from ...backend.linalg import dot
from ..penalty import Penalty
from .quadratic import Quadratic


class Face(NamedTuple):
    """The box in which the free coordinates keep their signs and their bounds."""

    free: Array
    gradient: Array  # of the model plus the L1 term
    lower: Array
    upper: Array


class _Round(NamedTuple):
    z: Array
    gradient: Array  # of the model at z
    face: Face


def block_pivoting(
    model: Quadratic, penalty: Penalty, theta: Array, gradient: Array, slack: Array
) -> Array:
    """Minimize the model plus the L1 term within the bounds, starting from ``theta``.

    Coordinates that would leave the face are held at its edge. At the minimum of a face, all that
    violate the KKT conditions by more than their ``slack`` are freed. The objective falls from each
    such minimum to the next, so no face recurs.
    """

    def pivot(_: Any, now: _Round) -> tuple[_Round, Array]:
        newton = model.solve(now.face.free, now.face.gradient, slack)
        z, change, held = _descend(model, now.z, newton, now.face)
        face, changed = _next_face(z, now.gradient + change, now.face.free, held, penalty, slack)
        return _Round(z, now.gradient + change, face), changed

    first = _Round(theta, gradient, _first_face(theta, gradient, penalty, slack))
    return repeat(pivot, lambda _, last: last, first, model.max_rounds - 1).z


def face_at(z: Array, gradient: Array, free: Array, penalty: Penalty) -> Face:
    xp = namespace(z)
    sign = xp.sign(xp.where(z == 0, -gradient, z))  # a coordinate leaves zero downhill
    return Face(free, gradient + penalty.l1 * sign, *penalty.orthant(sign))


@jitted
def _first_face(z: Array, gradient: Array, penalty: Penalty, slack: Array) -> Face:
    free = penalty.interior(z) | (penalty.violation(z, gradient) > slack)
    return face_at(z, gradient, free, penalty)


@jitted
def _next_face(
    z: Array, gradient: Array, free: Array, held: Array, penalty: Penalty, slack: Array
) -> tuple[Face, Array]:
    """Return the next face, and a mask of the coordinates that have joined or left it."""
    at_minimum = ~namespace(z).any(held, axis=-1, keepdims=True)
    freed = at_minimum & ~free & (penalty.violation(z, gradient) > slack)
    return face_at(z, gradient, (free & ~held) | freed, penalty), held | freed


def _descend(model: Quadratic, z: Array, newton: Array, face: Face) -> tuple[Array, ...]:
    """Move towards ``z - newton``. Return the point, the gradient's change, and who is held.

    The whole step, clipped to the face, usually descends. If it does not, two shorter ones are
    tried, and then the step to the first edge, which descends because it needs no clipping.
    """
    xp = namespace(z)

    def attempt(_: Any, length: Array) -> tuple[tuple[Array, ...], Array]:
        moved, held, first_edge = clipped_step(z, newton, length, face)
        change = model.times(moved - z)
        uphill = _is_uphill(moved - z, change, face, length, first_edge)
        return (moved, change, held, length, first_edge, uphill), uphill

    def shorten(k: Any, last: tuple[Array, ...]) -> Array:
        length, first_edge, uphill = last[3:]
        return xp.where(uphill, shortened(k, length, first_edge), length)

    return repeat(attempt, shorten, xp.ones_like(z[..., :1]), 3, light=True)[:3]


@jitted
def clipped_step(z: Array, newton: Array, length: Array, face: Face) -> tuple[Array, ...]:
    """Return the point clipped to the face, who is held, and the length to the first edge."""
    xp = namespace(z)
    edge = xp.where(newton > 0, face.lower, face.upper)
    room = xp.where(newton == 0, math.inf, (z - edge) / newton)
    held = room <= length
    return xp.where(held, edge, z - length * newton), held, xp.min(room, axis=-1, keepdims=True)


def shortened(k: Any, length: Array, first_edge: Array) -> Array:
    """The length after the failed trial k: a half, then a quarter of that, then the first edge."""
    return namespace(length).maximum(first_edge, (2 - k) / 4 * length)


@jitted
def _is_uphill(move: Array, change: Array, face: Face, length: Array, first_edge: Array) -> Array:
    return (first_edge < length) & (dot(move, face.gradient + change / 2) >= 0)
