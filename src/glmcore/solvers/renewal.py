"""How long a model of products is kept, and how many products a solve with it may take."""

from collections.abc import Callable

from ..backend import Array, anywhere
from .objective import Objective, Point
from .penalty import Penalty
from .products import Products

SLOW = 0.3  # a step that leaves more of the KKT violation than this asks for a better model
# On a singular face conjugate gradients never end, but a few take the step to its edge.
FIRST_PATIENCE = 25

Make = Callable[[Objective, Penalty, Point, Array | None, Products | None], Products]


class Renewal:
    """The models that ``make`` gives, each from a point and the model before."""

    def __init__(self, objective: Objective, make: Make, may_give_up: bool) -> None:
        self.objective, self.make, self.may_give_up = objective, make, may_give_up
        self.patience = FIRST_PATIENCE  # the products that one solve on a lasso's face may take
        self.outdated = False
        self.has_struggled = False  # whether a step has suffered from a solve that did not end

    def model(
        self, last: Products | None, point: Point, penalty: Penalty, observed: Array | None
    ) -> Products:
        """``last`` again, unless it has let a step down."""
        model = last
        if model is None or self.outdated or not model.penalty.has_ridge_of(penalty):
            model, self.outdated = self.make(self.objective, penalty, point, observed, last), False
        model.penalty, model.struggled = penalty, False
        model.limit = Products.limit if penalty.smooth else self.patience
        return model

    def learn(self, model: Products, left: Array, length: Array, running: Array) -> bool:
        """Whether products still serve, after a step that ``left`` a share of the violation.

        Conjugate gradients struggle on collinear columns, where Cholesky's method does not.
        """
        slow = (left > 2 * Products.forcing) | (length < 1)
        self.outdated = not self.objective.loss.convex or anywhere(running & slow)
        if model.struggled and model.limit == Products.limit:
            self.has_struggled = True
            return not self.may_give_up
        if model.struggled and anywhere(running & (left > SLOW)):
            self.patience, self.has_struggled = min(2 * self.patience, Products.limit), True
        return True
