"""A batch sheds the members that have finished, so that a few slow ones do not hold up the rest."""

import math
from dataclasses import replace
from typing import Any

from ..backend import Array
from ..backend.batch import BatchIndex
from .costs import STEP, member_cost
from .curvature import Curvature
from .objective import Point
from .stopping import Control, Solution

MOST_KEPT = 0.6  # so that all the copies together are no larger than twice the batch


def quorum(curvature: Curvature, control: Control, batch: tuple[int, ...]) -> float:
    """How many members may be running when the others are shed; 0 if that never pays."""
    objective, members = curvature.objective, math.prod(batch)
    if members == 1 or control.callback is not None or not curvature.cheap:
        return 0
    most = min(MOST_KEPT * members, members - 2 * STEP / member_cost(objective))
    return most if most >= 1 and objective.can_take_members else 0


def of_members(state: Any, some: BatchIndex) -> Any:
    """Their part of tuples of vectors and points."""
    if isinstance(state, Point):
        return state.members(some)
    if isinstance(state, Control):
        return replace(state, tol=some(state.tol), max_iter=some(state.max_iter))
    if not isinstance(state, tuple):
        return some(state)
    parts = [of_members(part, some) for part in state]
    return state._make(parts) if hasattr(state, "_make") else tuple(parts)


def rejoined(own: Solution, whole: Solution, some: BatchIndex) -> Solution:
    def put(new: Array, old: Array, axes: int = 1) -> Array:
        return None if new is None or old is None else some.put(new, old, axes)

    new, old = own.point, whole.point
    gram = old.gram if new.gram is old.gram else put(new.gram, old.gram, 2)
    point = Point._make([*map(put, new[:5], old[:5]), gram, None])
    return Solution(point, *map(put, own[1:], whole[1:]))
