"""Newton-CG: the Hessian is never formed, and conjugate gradients use its products with vectors."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ...backend import anywhere
from ..objective import Objective, Point
from ..penalty import Penalty
from ..subproblems.conjugate_gradients import HessianOperator, ProductModel
from ..subproblems.quadratic import Quadratic
from .base import Hessian, Start, Step
from .progress import SLOW, contraction

# On a singular face conjugate gradients never end, but a few products reach the face's edge. So a
# solve on a face is cut short at first, and allowed more only if that makes a step slow.
FIRST_FACE_LIMIT = 25


class State(NamedTuple):
    operator: HessianOperator
    face_limit: int
    n_products: int  # in this solve, up to the last step


@dataclass(frozen=True)
class MatrixFree(Hessian):
    """The rows' curvatures are kept until a step gains much less than its solve aimed for."""

    def init(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Start:
        if state is None:
            return point, State(self.operator(objective, point, None, None), FIRST_FACE_LIMIT, 0)
        return point, state._replace(n_products=0)

    def operator(
        self, objective: Objective, point: Point, observed: Any, last: HessianOperator | None
    ) -> HessianOperator:
        """Return the Hessian at ``point``. A model with a preconditioner overrides this."""
        return HessianOperator(objective, point.theta, observed)

    def model(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Quadratic:
        model = ProductModel(objective, penalty, point, state.operator)
        model.max_products = model.max_products if penalty.smooth else state.face_limit
        return model

    def update(self, objective: Objective, state: Any, step: Step) -> Any:
        (operator, limit, n_products), left = state, contraction(step, objective.scaling)
        used, was_cut_short = operator.take_usage()
        if was_cut_short and anywhere(left > SLOW):
            limit = min(2 * limit, ProductModel.max_products)
        outdated = (left > 2 * ProductModel.forcing) | (step.running & (step.length < 1))
        if not objective.convex or anywhere(outdated):
            operator = self.operator(objective, step.new, self.observed(objective, step), operator)
        return State(operator, limit, n_products + used)
