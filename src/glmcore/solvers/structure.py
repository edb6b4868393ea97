"""What a model may tell the solver about its own structure."""

from abc import ABC, abstractmethod

from ..backend import Array
from .hessians.matrix_free import MatrixFree
from .objective import Objective
from .optimality import Certificate
from .penalty import Penalty
from .stopping import Control
from .subproblems.minimize import minimize_model
from .subproblems.quadratic import Quadratic


class StructuredObjective(Objective, ABC):
    @abstractmethod
    def normalize(self, theta: Array, penalty: Penalty) -> Array:
        """Of all parameters that give the same loss as ``theta``, return the least penalized."""

    @abstractmethod
    def matrix_free(self) -> MatrixFree:
        """Return Newton-CG with the model's own preconditioner."""


def minimize_and_normalize(
    model: Quadratic, penalty: Penalty, theta: Array, certificate: Certificate, control: Control
) -> Array:
    """The subproblem of a `StructuredObjective`."""
    assert isinstance(model.objective, StructuredObjective)
    target = minimize_model(model, penalty, theta, certificate, control)
    return model.objective.normalize(target, penalty)
