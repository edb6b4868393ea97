"""Subsampled Newton: the Hessian of every few rows, weighted up to stand for them all."""

from dataclasses import dataclass, replace
from typing import Any

from ...backend import Array, anywhere
from ...backend.linalg import add_diagonal
from ...families.base import Loss
from ...operators.rows import Chunk
from ..condition import is_well_conditioned
from ..objective import Objective, Point, chunk_gram, chunk_sums
from ..penalty import Penalty
from .base import Start, Step
from .exact import Exact
from .progress import contraction


def sample(objective: Objective, stride: int) -> Objective:
    """The objective on every ``stride``-th row."""
    if stride == 1:
        return objective
    return replace(objective, rows=objective.rows.map(_sample, stride), n=objective.n // stride)


def is_representative(matrix: Array, penalty: Penalty) -> bool:
    """Whether a sample's Hessian can be trusted. It is singular if a rare column has vanished."""
    return is_well_conditioned(add_diagonal(matrix, penalty.add_ridge_diagonal(0 * penalty.l1)))


@dataclass(frozen=True)
class Sampled(Exact):
    """For remote rows, where a pass is too slow to spend on a Hessian alone.

    Every pass brings back a sample's Hessian. Its state is that of `Exact`, and the stride.
    """

    stride: int

    def init(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Start:
        point, observed = super().init(objective, penalty, point, None)
        stride = self.stride if state is None else state[1]
        if not is_representative(point.hessian, penalty):
            point, stride = point._replace(hessian=objective.gram(point.theta)), 1
        return point, (observed, stride)

    def evaluate(self, objective: Objective, state: Any, theta: Array, length: Any = 1) -> Point:
        observed, stride = state or (None, self.stride)
        if stride == 1:
            return super().evaluate(objective, observed, theta, length)
        sums = objective.rows.sum(_evaluate, objective.loss, theta, observed, stride)
        return objective.point(theta, sums)

    def update(self, objective: Objective, state: Any, step: Step) -> Any:
        # Close to the optimum, only the sample's error can keep a step from gaining a digit.
        slow = (step.before.optimality < 0.01) & (contraction(step, objective.scaling) > 0.1)
        failed = anywhere(slow | (step.running & (step.length < 1)))
        return self.observed(objective, step), 1 if failed else state[1]


def _sample(chunk: Chunk, stride: int) -> Chunk:
    some = chunk.rows(slice(0, chunk.y.shape[-1], stride))
    factor = max(chunk.y.shape[-1], 1) / max(some.y.shape[-1], 1)
    return some._replace(weights=factor * some.prior())


def _evaluate(
    chunk: Chunk, loss: Loss, theta: Array, observed: Array | None, stride: int
) -> tuple[Array, ...]:
    sums = chunk_sums(chunk, loss.evaluate(chunk.y, chunk.predictors(theta)))
    some = _sample(chunk, stride) if chunk.sliceable else chunk
    return *sums, *chunk_gram(some, loss, theta, observed)
