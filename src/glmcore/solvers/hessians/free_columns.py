"""For a batch of small lassos: each member factorizes the Gram matrix of its own free columns.

The members have different free sets, and most finish pivoting in one round. A factorization for the
whole batch would pay for all of them, on the union of those sets, in every round.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...backend import Array, to_numpy
from ...backend.batch import views
from ...backend.linalg import add_diagonal
from ...operators.dense import densify
from ..group_norm import GroupHessian
from ..objective import Objective, Point
from ..penalty import Penalty
from ..subproblems.cholesky import GramModel, factorize, factorize_with_ties
from ..subproblems.conjugate_gradients import HessianOperator, ProductModel
from ..subproblems.quadratic import LinearMap, Quadratic
from .matrix_free import MatrixFree


@dataclass(frozen=True)
class FreeColumns(MatrixFree):
    """It needs one predictor, a convex loss, an elastic net, and a CPU."""

    def operator(
        self, objective: Objective, point: Point, observed: Any, last: HessianOperator | None
    ) -> HessianOperator:
        return _Columns(objective, point, last)

    def model(self, objective: Objective, penalty: Penalty, point: Point, state: Any) -> Quadratic:
        return _Model(objective, penalty, point, state.operator)


class _Columns(HessianOperator):
    def __init__(self, objective: Objective, point: Point, last: Any) -> None:
        super().__init__(objective, point.theta, None)
        xp, batch, parts = objective.space.xp, point.loss.shape[:-1], self.rows.chunks  # type: ignore[attr-defined]
        if last is None:
            X = xp.concat([densify(own.chunk.leading).array.mT for own in parts], axis=-1)
            X = xp.reshape(xp.reshape(X, (-1,)), X.shape)  # so that each column is contiguous
        self.columns: list[Array] = views(X, batch, 2) if last is None else last.columns
        weights = xp.concat([own.curvature[0][0] for own in parts], axis=-1)
        self.roots = views(xp.sqrt(abs(weights)), batch)
        self.factors: dict[int, tuple[bytes, Array, LinearMap]] = {}  # with their free sets


class _Model(ProductModel):
    operator: _Columns
    forcing, is_direct, max_rounds = GramModel.forcing, True, GramModel.max_rounds

    def solve(
        self, free: Array | None, b: Array, slack: Array, extra: GroupHessian | None = None
    ) -> Array:
        xp, flat, factors = self.objective.space.xp, (-1, b.shape[-1]), self.operator.factors
        free = self.diagonal > 0 if free is None else free
        unsolved = to_numpy(xp.any(free & (abs(b) > slack), axis=-1)).reshape(-1)
        sets, given = to_numpy(free).reshape(flat), xp.reshape(b, flat)
        x = xp.zeros_like(given)
        for member in unsolved.nonzero()[0].tolist():
            if (key := sets[member].tobytes()) != factors.get(member, (None,))[0]:
                (index,) = xp.nonzero(xp.reshape(free, flat)[member])
                factors[member] = key, index, self._factorize(member, index)
            _, index, inverse = factors[member]
            x[member][index] = inverse(given[member][index])
        return xp.reshape(x, b.shape)

    def _factorize(self, member: int, index: Array) -> LinearMap:
        B = self.operator.columns[member][index] * self.operator.roots[member]
        scales, ridge, may_tie = (own[member] for own in self._by_member)
        matrix = B @ B.mT if self.penalty.l2 is None else add_diagonal(B @ B.mT, ridge[index])
        inverse = factorize_with_ties(matrix, scales[index]) if may_tie else None
        return inverse or factorize(matrix, scales[index], True, self.objective.n)

    @cached_property
    def _by_member(self) -> list[list[Array]]:
        ridge = self.penalty.add_ridge_diagonal(0 * self.diagonal)
        vectors = self.diagonal, ridge, self.l1_decides()
        return [views(own, self.point.loss.shape[:-1]) for own in vectors]
