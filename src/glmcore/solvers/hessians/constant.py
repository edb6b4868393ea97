"""A quadratic loss has the same Hessian everywhere, so it is computed once."""

from dataclasses import dataclass, field
from typing import Any

from ..objective import Objective, Point
from ..penalty import Penalty
from ..subproblems.cached import CachedGramModel, FactorCache
from ..subproblems.quadratic import Quadratic
from .base import Hessian, Start, Step


@dataclass(frozen=True)
class Constant(Hessian):
    """Its state is the matrix."""

    cache: FactorCache = field(default_factory=FactorCache, repr=False)

    def init(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Start:
        return point, objective.gram(point.theta) if state is None else state

    def model(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Quadratic:
        return CachedGramModel(objective, penalty, point, state, self.cache)

    def update(self, objective: Objective, state: Any, step: Step) -> Any:
        return state
