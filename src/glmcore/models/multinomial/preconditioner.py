"""A Kronecker preconditioner for conjugate gradients on many classes.

The Hessian is the sum over the rows of ``A_i (x) x_i x_i'``, where A_i is the covariance of the
row's classes. Taking every A_i to be a multiple of their mean A makes it ``A (x) G``, with one Gram
matrix G for all classes. That holds the collinearity of the columns and the coupling of the
classes, and two eigendecompositions invert it, ridge included.
"""

from dataclasses import dataclass
from typing import Any

from ...backend import Array, Space, anywhere, namespace
from ...backend.linalg import add_diagonal, cholesky, diagonal
from ...operators.rows import LocalRows
from ...operators.shared import Shared, join_predictors, split_predictors
from ...solvers.group_norm import GroupHessian
from ...solvers.hessians.matrix_free import MatrixFree
from ...solvers.objective import Objective, Point
from ...solvers.subproblems.cholesky import collinearity_limit
from ...solvers.subproblems.conjugate_gradients import CurvedChunk, HessianOperator, jacobi
from ...solvers.subproblems.quadratic import LinearMap, Quadratic

MAX_WIDTH = 2048  # a wider G costs more than the products that it saves
ROWS_PER_COLUMN = 30  # in the sample that G comes from


@dataclass(frozen=True)
class KroneckerNewtonCG(MatrixFree):
    def operator(
        self, objective: Objective, point: Point, observed: Any, last: HessianOperator | None
    ) -> HessianOperator:
        rows = objective.rows
        designs = rows.chunks[0].designs if isinstance(rows, LocalRows) else None
        if isinstance(designs, Shared) and designs.used is None and point.theta.ndim == 1:
            most = min(MAX_WIDTH, designs.X.gram_width, objective.n)
            if designs.X.shape[-1] <= most:
                return KroneckerOperator(objective, point.theta)
        return super().operator(objective, point, observed, last)


class KroneckerOperator(HessianOperator):
    def __init__(self, objective: Objective, theta: Array) -> None:
        super().__init__(objective, theta, None)
        xp, width = objective.space.xp, objective.scaling.widths[0]
        (A,) = self.rows.sum(_class_covariance)
        trace = xp.sum(diagonal(A)) + objective.space.tiny
        self.values, self.vectors = xp.linalg.eigh(A / trace)
        self.values = xp.maximum(self.values, 0.0)
        (self.gram,) = self.rows.sum(_column_gram, max(objective.n // (ROWS_PER_COLUMN * width), 1))
        self.diagonal = join_predictors((diagonal(A) / trace)[:, None] * diagonal(self.gram))
        self.known: tuple[Array, LinearMap | None] | None = None

    def preconditioner(
        self, model: Quadratic, free: Array | None, extra: GroupHessian | None
    ) -> LinearMap:
        """Columns that are free in every class are inverted together, and the rest one by one."""
        xp, count = model.objective.space.xp, self.values.shape[0]
        rest, zeros = jacobi(model, free, extra), 0 * model.diagonal
        if extra is not None:
            return rest
        ridge = split_predictors(model.penalty.add_ridge_diagonal(zeros), count)[-1, ...]
        common = xp.all(split_predictors(zeros == 0 if free is None else free, count), axis=0)
        key = xp.where(common, ridge, -1.0)
        if self.known is None or anywhere(self.known[0] != key):
            self.known = key, self._inverse(ridge, common)
        if (found := self.known[1]) is None:
            return rest
        mask = join_predictors(xp.broadcast_to(common, (count, common.shape[0])))
        return lambda b: xp.where(mask, join_predictors(found(split_predictors(b, count))), rest(b))

    def _inverse(self, ridge: Array, common: Array) -> LinearMap | None:
        """If ``W' (c G + D) W = I`` and ``W' D W`` is diagonal, so is every ``W' (a G + D) W``."""

        space, xp, largest = Space.of(ridge), namespace(ridge), self.values[-1]
        gram = xp.where(common[:, None] & common, largest * self.gram, 0.0)
        floor = collinearity_limit(space) * diagonal(gram) + space.tiny**0.5
        ridge = xp.where(common, ridge + floor, 1.0)
        if (factor := cholesky(add_diagonal(gram, ridge))) is None:
            return None
        whitening = xp.linalg.inv(factor)
        shares, turn = xp.linalg.eigh((whitening * ridge) @ whitening.mT)
        W, shares = whitening.mT @ turn, xp.clip(shares, space.eps, 1.0)
        spectrum = self.values[:, None] / largest * (1 - shares) + shares
        V = self.vectors
        return lambda B: V @ ((V.mT @ xp.where(common, B, 0.0) @ W) / spectrum) @ W.mT


def _class_covariance(rows: CurvedChunk) -> tuple[Array]:
    return (rows.curvature.total(rows.chunk),)  # type: ignore[union-attr]


def _column_gram(rows: CurvedChunk, stride: int) -> tuple[Array]:
    """G, with the trace of each row's A_i as its weight."""
    X, xp = rows.chunk.leading, rows.chunk.leading.space.xp
    weights = rows.chunk.weigh(xp.sum(rows.curvature.diagonal().array, axis=0))  # type: ignore[union-attr]
    if stride == 1 or not X.sliceable:
        return (X.gram(weights),)
    gram = X.rows(slice(0, X.shape[-2], stride)).gram(stride * weights[::stride])
    exact = X.approx_squares(weights)  # for a rare column, which may have vanished from the sample
    return (add_diagonal(gram, xp.where(2 * diagonal(gram) < exact, exact, 0.0)),)
