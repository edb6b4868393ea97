"""The multinomial's objective when every class has a predictor.

Adding one number to a column's coefficient in every class changes only the penalty. The Hessian is
singular along such a *shift*, and the loss gives it a little curvature there to keep it definite.
Steps along a shift would then crawl, so after each one the penalty is minimized along all shifts.
"""

from dataclasses import dataclass, replace
from typing import Self

from ...backend import Array, Space, jitted, namespace, pytree, scatter
from ...backend.linalg import total
from ...operators.shared import join_predictors, split_predictors, with_axes
from ...solvers.group_norm import ratio
from ...solvers.hessians.matrix_free import MatrixFree
from ...solvers.objective import FIELDS
from ...solvers.penalty import Penalty
from ...solvers.structure import StructuredObjective
from .preconditioner import KroneckerNewtonCG


@pytree(*FIELDS, "alike")
@dataclass(frozen=True)
class ClassesObjective(StructuredObjective):
    # The positions in theta of each column that all K classes have, (K, F). None if nothing shifts.
    alike: Array | None

    def normalize(self, theta: Array, penalty: Penalty) -> Array:
        return theta if self.alike is None else shifted(theta, penalty, self.alike)

    def matrix_free(self) -> MatrixFree:
        return KroneckerNewtonCG()

    def restrict(self, index: Array) -> Self:
        alike = self.alike
        alike = None if alike is None else _alike_among(alike, index, self.size, self.space)
        return replace(super().restrict(index), alike=alike)


@jitted
def shifted(theta: Array, penalty: Penalty, alike: Array) -> Array:
    """``theta`` with the best shifts."""
    xp, count = namespace(theta), alike.shape[0]
    shift = best_shifts(theta, penalty, alike, False)
    moves = join_predictors(xp.broadcast_to(shift, (count, *shift.shape)))
    if moves.shape[-1] < theta.shape[-1]:
        moves = scatter(moves, xp.reshape(alike, (-1,)), theta.shape[-1])
    return penalty.project(theta - moves)


def best_shifts(theta: Array, penalty: Penalty, alike: Array, centred: bool) -> Array:
    """For each column the s whose subtraction lowers the penalty most, ``(..., F)``.

    Beside the L1 term the penalty is at most ``c (s - m)^2`` plus a constant. If i of the K values
    lie below s, the slope vanishes at ``m + l1 (K - 2 i) / (2 c)``. The minimum is the median of
    those K + 1 points and the K values. Where it is not unique, s is the nearest to zero; or if
    ``centred`` the values' mean, or under the L1 term the midpoint of the middle two.
    """
    xp, count, places = namespace(theta), alike.shape[0], namespace(theta).reshape(alike, (-1,))

    def table(values: Array) -> Array:
        values = values if places.shape == values.shape[-1:] else xp.take(values, places, axis=-1)
        return with_axes(split_predictors(values, count), theta.ndim + 1)

    slope = xp.zeros_like(theta)
    curvature = slope if penalty.l2 is None else 2 * penalty.l2
    if penalty.matrix is not None:  # Gershgorin's bound
        curvature = curvature + 2 * total(abs(penalty.matrix))[..., 0]
    if penalty.groups is not None:
        slope = penalty.groups.gradient(theta)
        curvature = curvature + penalty.groups.hessian(theta).diagonal_bound()
    values, curvature = table(theta), xp.sum(table(curvature), axis=0)
    shift = ratio(xp.sum(table(penalty.add_ridge(slope, theta)), axis=0), curvature)
    if centred:
        shift = xp.where(curvature > 0, shift, xp.mean(values, axis=0))
    if penalty.smooth:
        return shift
    l1 = table(penalty.l1)[0, ...]
    if centred:
        ranked = xp.sort(values, axis=0)
        middle = (ranked[(count - 1) // 2, ...] + ranked[count // 2, ...]) / 2
        shift = xp.where((curvature == 0) & (l1 > 0), middle, shift)
    reach = xp.where(l1 > 0, l1 / curvature, 0.0)  # which is infinite for a plain lasso
    sides = count - 2 * xp.astype(Space.of(theta).arange(0, count + 1), theta.dtype)
    sides = with_axes(sides, values.ndim)
    points = shift + xp.where(sides == 0, 0.0, sides * reach)
    values_and_points = xp.concat([xp.broadcast_to(values, points[1:, ...].shape), points])
    shift = xp.sort(values_and_points, axis=0)[count, ...]
    if penalty.lower is None:
        return shift
    least = xp.max(values - table(penalty.upper), axis=0)
    return xp.minimum(xp.maximum(shift, least), xp.min(values - table(penalty.lower), axis=0))


def _alike_among(alike: Array, index: Array, size: int, space: Space) -> Array | None:
    """For the parameters at ``index``. Only a column that is left in every predictor can shift."""
    xp, whole = space.xp, space.xp.reshape(alike, (-1,))
    kept = scatter(space.full(1.0, index.shape[0]), index, size)
    (full,) = xp.nonzero(xp.all(xp.reshape(xp.take(kept, whole), alike.shape) > 0, axis=0))
    places = xp.reshape(xp.searchsorted(index, whole), alike.shape)
    return xp.take(places, full, axis=1) if full.shape[0] else None
