"""Faces: the regions in which the penalty has no corner, and steps that stay within one."""

import math
from typing import Any, NamedTuple

from ..backend import Array, jitted, namespace
from .penalty import Penalty


class Face(NamedTuple):
    """The region in which the free coordinates keep their signs, and so the L1 term is linear."""

    free: Array
    tilted: Array  # the objective's gradient there
    low: Array
    high: Array


def face_at(z: Array, slope: Array, free: Array, penalty: Penalty) -> Face:
    xp = namespace(z)
    sign = xp.sign(xp.where(z == 0, -slope, z))  # a coordinate leaves zero downhill
    return Face(free, slope + penalty.l1 * sign, *penalty.box(sign))


def shortened(k: Any, length: Array, first_edge: Array) -> Array:
    """The length after failed trial k: a half, a quarter of that, and then the first edge."""
    return namespace(length).maximum(first_edge, (2 - k) / 4 * length)


@jitted
def clipped_step(z: Array, excess: Array, length: Array, face: Face) -> tuple[Array, ...]:
    """``z - length * excess`` within the face, who is held at an edge, and the first edge."""
    xp = namespace(z)
    edge = xp.where(excess > 0, face.low, face.high)
    room = xp.where(excess == 0, math.inf, (z - edge) / excess)
    held = room <= length
    return xp.where(held, edge, z - length * excess), held, xp.min(room, axis=-1, keepdims=True)
