"""The quadratic model that is known only by its products with vectors."""

from functools import reduce
from operator import add, mul
from typing import NamedTuple

from ..backend import Array
from ..backend.linalg import diagonal
from ..families.base import Coupled, Loss
from ..operators.rows import Chunk
from .conjugate import conjugate_gradients
from .factorizing import Solver
from .groups import GroupHessian
from .objective import Objective, Point
from .passes import model_curvature
from .penalty import Penalty
from .quadratic import Quadratic


class Products(Quadratic):
    """H by its products with vectors, solved by conjugate gradients with a diagonal scaling."""

    forcing = 0.03
    rounds = 6
    limit = 200  # products in one solve

    def __init__(
        self, objective: Objective, penalty: Penalty, point: Point, observed: Array | None
    ) -> None:
        self.objective, self.space = objective, objective.space
        self.rows = objective.rows.map(
            _curved, objective.loss, point.theta, observed, not objective.rows.remote
        )
        entries = self.diagonal()
        if penalty.l2 is not None:
            entries = entries + 2 * penalty.l2
        if penalty.matrix is not None:
            entries = entries + 2 * diagonal(penalty.matrix)
        super().__init__(objective, penalty, point, entries)

    def diagonal(self) -> Array:
        """That of X' W X."""
        return self.rows.sum(_diagonal)[0]

    def times(self, v: Array) -> Array:
        return self.penalty.add_ridge(self.rows.sum(_product, v)[0], v)

    def solve(
        self, free: Array | None, b: Array, slack: Array, bend: GroupHessian | None = None
    ) -> Array:
        x, self.image, solved = conjugate_gradients(self, free, b, slack, bend, self.limit)
        self.struggled = self.struggled or not solved
        return x


class Curved(NamedTuple):
    chunk: Chunk
    weights: list[list[Array]] | Coupled  # a table has the rows' weights in it
    shortcut: Solver | None = None  # see Operator.gram_times


def _curved(chunk: Chunk, loss: Loss, theta: Array, observed: Array | None, local: bool) -> Curved:
    curvature = model_curvature(loss, loss.evaluate(chunk.y, chunk.predictors(theta)), observed)
    if isinstance(curvature, Coupled):
        return Curved(chunk, curvature)
    table = [[chunk.weigh(entry) for entry in row] for row in curvature]
    return Curved(
        chunk,
        table,
        chunk.designs[0].gram_times(table[0][0]) if len(table) == 1 and local else None,
    )


def _diagonal(curved: Curved) -> tuple[Array]:
    chunk, weights, _ = curved
    if hasattr(weights, "diagonal"):  # of all predictors at once
        return (chunk.approx_squares(chunk.weigh_each(weights.diagonal())),)
    bends = [abs(weights[k][k]) for k in range(len(chunk.designs))]
    bends = list(map(chunk.weigh, bends)) if isinstance(weights, Coupled) else bends
    return (chunk.approx_squares(bends),)


def _product(curved: Curved, v: Array) -> tuple[Array]:
    chunk, weights, shortcut = curved
    if shortcut is not None:
        return (shortcut(v),)
    changes = chunk.predictors(v, with_offset=False)
    if isinstance(weights, Coupled):
        return (chunk.pull_back(chunk.weigh_each(weights.times(changes))),)
    return (chunk.pull_back([reduce(add, map(mul, row, changes)) for row in weights]),)
