"""The quadratic model, as the subproblem's solvers see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ...backend import Array, jitted
from ..group_norm import GroupHessian
from ..objective import Objective, Point
from ..penalty import Penalty
from ..scaling import Scaling

LinearMap = Callable[[Array], Array]


class Quadratic(ABC):
    """The matrix H of the model at ``point``: the loss's Hessian plus the ridge's."""

    forcing: float  # the share of the KKT violation that a step may leave unsolved
    is_direct: bool  # whether it solves by a factorization
    max_rounds: int  # the most linear solves that one step is worth

    def __init__(self, objective: Objective, penalty: Penalty, point: Point, own: Array) -> None:
        """``own`` is the diagonal of the loss's Hessian."""
        self.objective, self.penalty, self.point = objective, penalty, point
        self.diagonal = _positive_diagonal(own, objective.scaling, penalty, point)

    @abstractmethod
    def times(self, v: Array) -> Array:
        """Return ``H @ v``."""

    @abstractmethod
    def solve(
        self, free: Array | None, b: Array, slack: Array, extra: GroupHessian | None = None
    ) -> Array:
        """Return the x with ``((H + extra) x)[free] = b[free]`` that is zero elsewhere.

        Each equation may be off by its ``slack``. A mask of None frees every parameter.
        """

    def l1_decides(self) -> Array:
        """Whether the L1 term is far enough above rounding to decide where the loss is flat."""
        scaling = self.objective.scaling
        largest = scaling.norms * scaling.per_parameter(self.point.residual_norm)
        strong = self.penalty.l1 > 100 * scaling.space.eps**0.5 * largest
        return scaling.space.xp.any(strong, axis=-1, keepdims=True)


@jitted
def _positive_diagonal(entries: Array, scaling: Scaling, penalty: Penalty, point: Point) -> Array:
    """H's diagonal, kept positive even for a parameter whose rows have lost all curvature."""
    sizes = scaling.per_parameter(point.curvature_norm + point.residual_norm)
    floor = scaling.space.eps**2 * sizes * scaling.norms * scaling.rms + scaling.space.tiny**0.5
    return abs(penalty.add_ridge_diagonal(entries)) + floor
