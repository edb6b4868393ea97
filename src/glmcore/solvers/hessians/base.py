"""What the Newton loop asks of a source of Hessians."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...backend import Array
from ..objective import Objective, Point
from ..optimality import Certificate
from ..penalty import Penalty
from ..subproblems.quadratic import Quadratic

NEAR_OPTIMUM = 0.3  # below this optimality, the observed Hessian of any loss is worth a try

Start = tuple[Point, Any]  # the first point of a solve, and the first state


class Step(NamedTuple):
    """A step that has just been taken."""

    old: Point
    new: Point
    before: Certificate
    after: Certificate
    length: Array
    running: Array  # the members that go on


@dataclass(frozen=True)
class Hessian(ABC):
    """A method's settings. What it remembers between steps is its ``state``, which the loop holds.

    For a loss that is not convex, a fit starts with Fisher scoring, which always descends, and
    changes to the observed Hessian near the optimum, where that converges faster.
    """

    # Whether to change at once, for a start that is known to be near the optimum.
    always_observed: bool = field(default=False, kw_only=True, repr=False)

    @abstractmethod
    def init(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Start:
        """Begin a solve at ``point``. ``state`` is what an earlier solve left, or None."""

    def evaluate(self, objective: Objective, state: Any, theta: Array, length: Any = 1) -> Point:
        """Make the pass for a trial point, at this ``length`` along the step."""
        return objective.evaluate(theta)

    @abstractmethod
    def model(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Quadratic:
        """Return the quadratic model at ``point``."""

    @abstractmethod
    def update(self, objective: Objective, state: Any, step: Step) -> Any:
        """Return the state for the next step."""

    def observed(self, objective: Objective, step: Step) -> Array | None:
        """The members that may use the observed Hessian after ``step``; None if it is convex."""
        if objective.convex:
            return None
        return (step.length > 0) & ((step.after.optimality < NEAR_OPTIMUM) | self.always_observed)
