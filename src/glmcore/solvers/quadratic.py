"""The quadratic model's matrix H = X' W X + 2 L2, as the subproblem sees it.

It has two forms: `Gram` stores it, and `Products` knows only how to multiply by it.
"""

from abc import ABC, abstractmethod
from functools import cached_property

from ..backend import Array, jitted
from ..backend.linalg import dot
from ..operators.rows import Chunk
from .factorizing import Solver, collinear
from .groups import GroupHessian
from .objective import Objective, Point
from .penalty import Penalty

SELECTIVE = 100  # an L1 term this far above the root of the gradient's rounding settles ties


class Quadratic(ABC):
    forcing: float  # the share of the KKT violation that a step may leave unsolved
    rounds: int  # the most solves that one step is worth
    struggled = False  # whether a solve ran out of iterations
    image: Array | None = None  # H times the last solve's x, if that came with it

    def __init__(
        self, objective: Objective, penalty: Penalty, point: Point, diagonal: Array
    ) -> None:
        self.objective, self.space, self.penalty = objective, objective.space, penalty
        self.score, self.scales = point.score, _made_positive(diagonal, objective, point)

    @abstractmethod
    def times(self, v: Array) -> Array:
        """``H @ v``."""

    @abstractmethod
    def solve(
        self, free: Array | None, b: Array, slack: Array, bend: GroupHessian | None = None
    ) -> Array:
        """x with ``((H + bend) x)[free] = b[free]`` to within ``slack``, and zero elsewhere."""

    def softness(self, point: Point) -> Array:
        """Roughly how much less H bends, in its softest direction, than the columns' norms suggest.

        It is near 1 if the columns are distinct and all rows bend alike. Call it after `solve`.
        With no factorization, each column is only compared with the first, the intercept's.
        """
        xp, each = self.space.xp, _even_roots(self.objective, point) ** 2 / self._own_scales
        inside = self.penalty.interior(point.theta)
        return xp.max(xp.where(inside, each, 0.0), axis=-1, keepdims=True)

    @cached_property
    def _own_scales(self) -> Array:
        xp, first = self.space.xp, self.space.arange(0, self.objective.size) == 0
        shared = self.times(xp.where(first, 1.0, xp.zeros_like(self.scales))) ** 2
        own = self.scales - xp.where(first, 0.0, shared / self.scales[..., :1])
        return xp.maximum(own, self.space.eps * self.scales)

    def _softness_by(self, point: Point, solver: Solver, firm: Solver | None) -> Array:
        """`softness` from the solvers of `among_ties`. Collinear columns are not soft rows."""
        xp, b = self.space.xp, _even_roots(self.objective, point) * self.objective.probe
        x = solver(b)
        if firm is not None and not self.objective.rows.remote:
            x = xp.where(self._moves_no_row(x), firm(b), x)
        return xp.max(b * x, axis=-1, keepdims=True)

    def _moves_no_row(self, direction: Array) -> Array:
        """Whether the columns themselves are collinear along it, and not just under H's weights."""
        (square,) = self.objective.rows.sum(_squared, direction)
        terms = direction * self.objective.norms
        return ~(square > collinear(self.space) * dot(terms, terms))

    def _selects(self) -> Array:
        """Where the L1 term is strong enough to rule if the loss is all but flat."""
        pull = self.objective.norms * self.objective.per_parameter(self.score)
        return self.penalty.l1 > SELECTIVE * self.space.eps**0.5 * pull


def exact_rounds(objective: Objective) -> int:
    """`Quadratic.rounds` where solves are exact: every parameter may come and go."""
    return 20 + 2 * objective.size


@jitted
def _even_roots(objective: Objective, point: Point) -> Array:
    """The root of H's diagonal, if all rows shared their curvature equally."""
    bend = objective.per_parameter(point.stiffness / objective.sqrt_weight)
    return objective.norms * objective.space.xp.sqrt(bend)


@jitted
def _made_positive(entries: Array, objective: Objective, point: Point) -> Array:
    """The diagonal, made positive even for a parameter whose rows have lost all curvature."""
    floor = objective.rounding * objective.per_parameter(point.stiffness + point.score)
    return abs(entries) + (floor + objective.space.tiny**0.5)


def _squared(chunk: Chunk, theta: Array) -> tuple[Array]:
    return (sum(chunk.total(eta * eta) for eta in chunk.predictors(theta, with_offset=False)),)
