"""The plain method: every pass computes the Hessian along with the gradient."""

from dataclasses import dataclass
from typing import Any

from ...backend import Array
from ..objective import Objective, Point
from ..penalty import Penalty
from ..subproblems.cholesky import GramModel
from ..subproblems.quadratic import Quadratic
from .base import Hessian, Start, Step


@dataclass(frozen=True)
class Exact(Hessian):
    """Its state is the mask of `Hessian.observed`."""

    def init(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Start:
        if point.hessian is None:
            point = point._replace(hessian=objective.gram(point.theta))
        xp = objective.space.xp
        observed = xp.full_like(point.loss, self.always_observed, dtype=xp.bool)
        return point, None if objective.convex else observed

    def evaluate(self, objective: Objective, state: Any, theta: Array, length: Any = 1) -> Point:
        observed = None if state is None else state & (length > 0)  # Fisher scoring after a failure
        return objective.evaluate(theta, hessian=True, observed=observed)

    def model(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Quadratic:
        return GramModel(objective, penalty, point, point.hessian)

    def update(self, objective: Objective, state: Any, step: Step) -> Any:
        return self.observed(objective, step)
