"""Adding one number to a column's coefficient in every class: only the penalty feels that.

A quadratic model is singular along such a shift, and is given some curvature there to keep it
definite. Its steps would then crawl, so after each the penalty is minimized along all shifts.
"""

from ..backend import Array, fused, namespace, scatter
from ..backend.linalg import total
from ..operators.shared import by_predictor, end_to_end
from .groups import ratio
from .penalty import Penalty


@fused
def shifted(theta: Array, penalty: Penalty, alike: Array) -> Array:
    """``theta`` with the best shifts. ``alike (K, F)`` holds each column's positions in it."""
    xp, count = namespace(theta), alike.shape[0]
    shift = best_shifts(theta, penalty, alike, False)
    moves = end_to_end(xp.broadcast_to(shift, (count, *shift.shape)))
    return penalty.project(theta - scatter(moves, xp.reshape(alike, (-1,)), theta.shape[-1]))


def best_shifts(theta: Array, penalty: Penalty, alike: Array, centred: bool) -> Array:
    """For each column the s whose subtraction lowers the penalty most, ``(..., F)``.

    Beside the L1 term the penalty is at most ``c (s - m)^2`` plus a constant. If i of the K values
    lie below s, the slope vanishes at ``m + l1 (K - 2 i) / (2 c)``. The minimum is the median of
    those K + 1 points and the K values. Where it is not unique, s is the nearest to zero; or if
    ``centred`` the values' mean, or under the L1 term the midpoint of the middle two.
    """
    xp, count, zeros = namespace(theta), alike.shape[0], 0 * theta

    def table(values: Array) -> Array:
        return by_predictor(xp.take(values + zeros, xp.reshape(alike, (-1,)), axis=-1), count)

    slope, bend = zeros, zeros if penalty.l2 is None else 2 * penalty.l2
    if penalty.matrix is not None:  # Gershgorin's bound
        bend = bend + 2 * total(abs(penalty.matrix))[..., 0]
    if penalty.groups is not None:
        slope, bend = penalty.groups.gradient(theta), bend + penalty.groups.bend(theta).across()
    values, bend = table(theta), xp.sum(table(bend), axis=0)
    shift = ratio(xp.sum(table(penalty.add_ridge(slope, theta)), axis=0), bend)
    if centred:
        shift = xp.where(bend > 0, shift, xp.mean(values, axis=0))
    if penalty.smooth:
        return shift
    l1, ranked = table(penalty.l1)[0, ...], xp.sort(values, axis=0)
    if centred:
        middle = (ranked[(count - 1) // 2, ...] + ranked[count // 2, ...]) / 2
        shift = xp.where((bend == 0) & (l1 > 0), middle, shift)
    reach = xp.where(l1 > 0, l1 / bend, 0.0)  # which is infinite for a plain lasso
    points = [
        shift + (count - 2 * i) * reach if 2 * i != count else shift for i in range(count + 1)
    ]
    shift = xp.sort(xp.concat([ranked, xp.stack(points)]), axis=0)[count, ...]
    if penalty.lower is None:
        return shift
    least = xp.max(values - table(penalty.upper), axis=0)
    return xp.minimum(xp.maximum(shift, least), xp.min(values - table(penalty.lower), axis=0))
