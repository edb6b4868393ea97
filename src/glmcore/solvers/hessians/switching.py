"""Choosing by spending: conjugate gradients, until they have cost as much as a matrix would.

How many products they need depends on the conditioning, which no shape predicts. This rule takes at
most about twice the time of the better method, on any problem. It counts products and never reads a
clock, so a fit is reproducible.
"""

from dataclasses import dataclass, replace
from typing import Any

from ..objective import Objective, Point
from ..penalty import Penalty
from ..subproblems.quadratic import Quadratic
from .base import Hessian, Start, Step
from .matrix_free import MatrixFree


@dataclass(frozen=True)
class Switching(Hessian):
    """Its state is the method in use, that method's state, and the penalty of this solve."""

    iterative: MatrixFree
    direct: Hessian
    budget: float  # the products that one solve may spend

    def init(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Start:
        method, own, _ = state or (self._configured(self.iterative), None, None)
        point, own = method.init(objective, penalty, point, own)
        return point, (method, own, penalty)

    def model(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Quadratic:
        return state[0].model(objective, penalty, point, state[1])

    def update(self, objective: Objective, state: Any, step: Step) -> Any:
        method, own, penalty = state
        own = method.update(objective, own, step)
        if isinstance(method, MatrixFree) and own.n_products > self.budget:
            method = self._configured(self.direct)
            _, own = method.init(objective, penalty, step.new, None)
        return method, own, penalty

    def _configured(self, method: Hessian) -> Hessian:
        return replace(method, always_observed=self.always_observed)
