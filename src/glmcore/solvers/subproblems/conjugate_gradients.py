"""The quadratic model as an operator, solved by preconditioned conjugate gradients."""

from functools import cached_property, reduce
from operator import add, mul
from typing import NamedTuple

from ...backend import Array, anywhere, maybe
from ...backend.linalg import dot
from ...families.base import Coupled, Curvature, Loss, diagonal_of
from ...operators.rows import Chunk
from ..group_norm import GroupHessian
from ..objective import Objective, Point, step_curvature
from ..penalty import Penalty
from .cholesky import SAFE_JITTER
from .quadratic import LinearMap, Quadratic


def conjugate_gradients(
    model: Quadratic,
    free: Array | None,
    b: Array,
    slack: Array,
    extra: GroupHessian | None,
    precondition: LinearMap,
    limit: int,
) -> tuple[Array, bool]:
    """`Quadratic.solve` with at most ``limit`` products. Return x, and whether those sufficed."""
    space, xp = model.objective.space, model.objective.space.xp
    jitter = SAFE_JITTER * space.eps * model.diagonal
    mask = 1.0 if free is None else xp.astype(free, b.dtype)
    x = direction = xp.zeros_like(b)
    residual, old = b * mask, 1.0
    for _ in range(limit):
        if not anywhere(unsolved := abs(residual) > slack):
            return x, True
        preconditioned = precondition(residual)
        new = dot(residual, preconditioned)
        direction = preconditioned + new / old * direction
        if b.ndim > 1:  # members that are solved stay where they are
            direction = xp.where(xp.any(unsolved, axis=-1, keepdims=True), direction, 0.0)
        image = model.times(direction)
        image = (image if extra is None else image + extra.times(direction)) * mask
        image = image + jitter * direction
        curvature = dot(direction, image)
        length = xp.where(curvature > 0, new / curvature, 0.0)
        x, residual, old = x + length * direction, residual - length * image, new
        if maybe(indefinite := ~(curvature > 0)):  # stop there, since x is a direction of descent
            residual = xp.where(indefinite, 0.0, residual)
    return x, False


def jacobi(model: Quadratic, free: Array | None, extra: GroupHessian | None) -> LinearMap:
    """The diagonal preconditioner. It takes the groups' own Hessian into account exactly."""
    if extra is not None:
        return extra.inverse_with_diagonal(model.diagonal, free)
    return lambda residual: residual / model.diagonal


class HessianOperator:
    """The loss's Hessian ``X' W X`` at one theta, held as the rows' curvatures W."""

    def __init__(self, objective: Objective, theta: Array, observed: Array | None) -> None:
        is_local = not objective.rows.remote
        self.rows = objective.rows.map(_with_curvature, objective.loss, theta, observed, is_local)
        self.n_products, self.was_cut_short = 0, False

    @cached_property
    def diagonal(self) -> Array:
        return self.rows.sum(_diagonal)[0]

    def times(self, v: Array) -> Array:
        self.n_products += 1
        return self.rows.sum(_product, v)[0]

    def preconditioner(
        self, model: Quadratic, free: Array | None, extra: GroupHessian | None
    ) -> LinearMap:
        return jacobi(model, free, extra)

    def take_usage(self) -> tuple[int, bool]:
        """The products since the last call, and whether any solve ran out of them."""
        usage, self.n_products, self.was_cut_short = (self.n_products, self.was_cut_short), 0, False
        return usage


class ProductModel(Quadratic):
    """H is known only by its products with vectors."""

    forcing, is_direct, max_rounds = 0.03, False, 6
    max_products = 200  # in one solve

    def __init__(
        self, objective: Objective, penalty: Penalty, point: Point, operator: HessianOperator
    ) -> None:
        super().__init__(objective, penalty, point, operator.diagonal)
        self.operator = operator

    def times(self, v: Array) -> Array:
        return self.penalty.add_ridge(self.operator.times(v), v)

    def solve(
        self, free: Array | None, b: Array, slack: Array, extra: GroupHessian | None = None
    ) -> Array:
        operator, limit = self.operator, self.max_products
        precondition = operator.preconditioner(self, free, extra)
        x, solved = conjugate_gradients(self, free, b, slack, extra, precondition, limit)
        operator.was_cut_short |= not solved
        return x


class CurvedChunk(NamedTuple):
    chunk: Chunk
    curvature: Curvature  # a table has the rows' weights in it, and a `Coupled` does not
    product: LinearMap | None = None  # the design's own, if it has a faster one


def _with_curvature(
    chunk: Chunk, loss: Loss, theta: Array, observed: Array | None, is_local: bool
) -> CurvedChunk:
    curvature = step_curvature(loss, loss.evaluate(chunk.y, chunk.predictors(theta)), observed)
    if isinstance(curvature, Coupled):
        return CurvedChunk(chunk, curvature)
    table = [[chunk.weigh(entry) for entry in row] for row in curvature]
    product = chunk.designs[0].gram_times(table[0][0]) if len(table) == 1 and is_local else None
    return CurvedChunk(chunk, table, product)


def _diagonal(rows: CurvedChunk) -> tuple[Array]:
    chunk, own = rows.chunk, diagonal_of(rows.curvature)
    own = chunk.weigh_each(own) if isinstance(rows.curvature, Coupled) else [abs(w) for w in own]
    return (chunk.approx_squares(own),)


def _product(rows: CurvedChunk, v: Array) -> tuple[Array]:
    chunk, curvature, product = rows
    if product is not None:
        return (product(v),)
    changes = chunk.predictors(v, with_offset=False)
    if isinstance(curvature, Coupled):
        return (chunk.pull_back(chunk.weigh_each(curvature.times(changes))),)
    return (chunk.pull_back([reduce(add, map(mul, row, changes)) for row in curvature]),)
