"""A Hessian that serves for several steps, and that may come from a sample of the rows.

A step with an exact Hessian gains about two digits. A step that gains fewer has wasted part of its
time, and a new matrix is made once the waste adds up to what it costs.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...backend import Array, anywhere, jitted, namespace, when
from ...backend.linalg import dot, times
from ..objective import Objective, Point
from ..penalty import Penalty
from ..subproblems.cached import CachedGramModel, FactorCache
from ..subproblems.quadratic import Quadratic
from .base import Hessian, Start, Step
from .progress import SLOW, contraction
from .sampled import is_representative, sample

FAST = 1e-2  # the share of the KKT violation that a step with an exact Hessian leaves
GROWTH = 4  # a sample that has wasted too much is followed by one of this many times the rows
MAX_SECANT_RATIO = 5  # BFGS ignores a step whose curvature is this far from the matrix's


class State(NamedTuple):
    matrix: Array
    wasted: Array  # in steps
    stride: int | None  # the matrix is that of every stride-th row; None for all rows


@dataclass(frozen=True)
class Lagged(Hessian):
    cost: float  # of a matrix from all rows and of its factorization, in steps
    stride: int = 1  # of the first sample
    bfgs: bool = False  # whether each step corrects the matrix, which then needs a new factor
    cache: Any = field(default_factory=FactorCache, repr=False)

    def init(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Start:
        if state is None:
            state = _new_state(objective, point, self.stride, None)
            if self.stride > 1 and not is_representative(state.matrix, penalty):
                state = _new_state(objective, point, 1, None)
        return point._replace(hessian=None), state

    def model(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Quadratic:
        return CachedGramModel(objective, penalty, point, state.matrix, self.cache)

    def update(self, objective: Objective, state: Any, step: Step) -> Any:
        slow, wasted = _judge(contraction(step, objective.scaling), step, state.wasted)
        next_stride = max((state.stride or 1) // GROWTH, 1)
        spent = wasted > self.cost / next_stride

        def renew() -> State:
            stride = next_stride if state.stride and anywhere(spent) else state.stride or 1
            if stride > 1 and anywhere(step.running & (step.length < 0.1)):
                stride = 1  # a step that was cut so short had a bad sample, and not just an old one
            new = _new_state(objective, step.new, stride, self.observed(objective, step))
            return new._replace(wasted=wasted) if stride == state.stride else new

        matrix = _bfgs(state.matrix, step.old, step.new) if self.bfgs else state.matrix
        return when(slow | spent, renew, State(matrix, wasted, state.stride), heavy=True)


def _new_state(objective: Objective, point: Point, stride: int, observed: Array | None) -> State:
    matrix = sample(objective, stride).gram(point.theta, observed)
    return State(matrix, objective.space.zeros(1), stride if stride > 1 else None)


@jitted
def _judge(left: Array, step: Step, wasted: Array) -> tuple[Array, Array]:
    """Return whether any member's step was slow, and the waste with this step's added."""
    xp = namespace(left)
    worst = xp.minimum(xp.maximum(xp.max(left), FAST), 1.0)
    slow = (worst > SLOW) | xp.any(step.running & (step.length < 1))
    return slow, wasted + 1 - xp.log(worst) / math.log(FAST)


@jitted
def _bfgs(matrix: Array, old: Point, new: Point) -> Array:
    """Rescale the matrix to the new total curvature, and then match the change of the gradient."""
    xp, move, change = namespace(matrix), new.theta - old.theta, new.gradient - old.gradient
    matrix = matrix * xp.mean(new.curvature_norm / old.curvature_norm, axis=-1)[..., None, None]
    image = times(matrix, move)
    modelled, measured = dot(move, image), dot(move, change)
    agree = (MAX_SECANT_RATIO * measured > modelled) & (measured < MAX_SECANT_RATIO * modelled)
    added = xp.where(agree, change / xp.sqrt(measured), 0.0)[..., None]
    removed = xp.where(agree, image / xp.sqrt(modelled), 0.0)[..., None]
    return matrix + added * added.mT - removed * removed.mT
