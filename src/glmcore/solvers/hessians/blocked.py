"""The exact Hessian for a large batch, in blocks of members whose temporaries stay in the cache."""

import math
from dataclasses import dataclass
from typing import Any

from ...backend import Array, batch_shape
from ...backend.batch import BatchIndex, join_blocks
from ..objective import Objective, Point
from .exact import Exact


@dataclass(frozen=True)
class ExactInBlocks(Exact):
    members: int  # in a block

    def evaluate(self, objective: Objective, state: Any, theta: Array, length: Any = 1) -> Point:
        own = objective.scaling.norms.shape[:-1], objective.rows.chunks[0].batch  # type: ignore[attr-defined]
        batch, whole = batch_shape(theta.shape[:-1], *own), super().evaluate
        if math.prod(batch) <= 2 * self.members or batch != theta.shape[:-1]:
            return whole(objective, state, theta, length)
        blocks = BatchIndex.in_blocks(batch, self.members, objective.space)
        points = [whole(objective.take(own), own(state), own(theta), own(length)) for own in blocks]
        return Point(*(join_blocks(field, batch) for field in zip(*points)))
