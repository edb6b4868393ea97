"""Backtracking on the true objective, until Armijo's condition holds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..backend import Array, jitted, repeat
from ..backend.linalg import dot
from .objective import Point
from .penalty import Penalty
from .scaling import Scaling

ARMIJO = 1e-4  # the share of the predicted decrease that a step must deliver
MAX_TRIALS = 60
SHRINK_LIMITS = (0.1, 0.5)  # each trial's length, as a share of the last one's
TINY_LENGTH = 1e-9  # a step that fails even at this length is far too long, and is cut faster
LOSS_ROUNDING = 256  # the loss is off by less than this many eps of the size of its terms


class _Trial(NamedTuple):
    point: Point
    length: Array
    unmoved: Array  # whether it is the old point, to the last bit
    failed: Array  # whether it has moved, and does not satisfy Armijo's condition
    change: Array  # in the objective
    predicted: Array  # the loss's linear change, plus the penalty's exact change


def backtrack(
    evaluate: Callable[[Array, Array], Point],
    scaling: Scaling,
    penalty: Penalty,
    point: Point,
    target: Array,
    certified: Array,
) -> tuple[Point, Array]:
    """Return the first acceptable point on the way back from ``target``, and the step's length.

    The length is 1 for the whole step, and 0 if no point is acceptable. ``evaluate`` takes a theta
    and its length. Members that are ``certified`` already take the whole step or none.
    """
    xp, theta, (least, most) = scaling.space.xp, point.theta, SHRINK_LIMITS

    def attempt(_: Any, where: tuple[Array, Array]) -> tuple[_Trial, Array]:
        new = evaluate(*where)
        trial = _Trial(new, where[1], *_compare(point, new, scaling, penalty))
        return trial, trial.failed

    def shorten(k: Any, last: _Trial) -> tuple[Array, Array]:
        # Aim at the minimum of the parabola through the old value, its slope and the new value.
        share = last.predicted / (2 * (last.predicted - last.change))
        share = xp.where(xp.isnan(share), most**2, xp.clip(share, least, most))  # NaN: no value
        share = xp.where(last.length < TINY_LENGTH, least, share)
        share = xp.where(certified | (k >= MAX_TRIALS - 1), 0.0, share)
        length = xp.where(last.failed, last.length * share, last.length)
        between = xp.where(length == 0, theta, penalty.project(theta + length * (target - theta)))
        return xp.where(length == 1, target, between), length  # the target's zeros are exact

    last = repeat(attempt, shorten, (target, xp.ones_like(point.loss)), MAX_TRIALS)
    return last.point, xp.where(last.unmoved, 0.0, last.length)


@jitted
def _compare(old: Point, new: Point, scaling: Scaling, penalty: Penalty) -> tuple[Array, ...]:
    """Compute the last four fields of a `_Trial`."""
    xp, taken = scaling.space.xp, new.theta - old.theta
    old_slope, new_slope = dot(old.gradient, taken), dot(new.gradient, taken)
    of_penalty = penalty.change(old.theta, new.theta)
    predicted, change = old_slope + of_penalty, new.loss - old.loss + of_penalty

    # Near the optimum the change is lost in the rounding of the two losses. The slopes keep their
    # digits, and the trapezoid rule on them is then all but exact.
    eta_size = scaling.predictor_sizes(old.theta)[..., :1]
    terms = abs(old.loss) + scaling.sqrt_weight * eta_size * old.residual_norm[..., :1]
    is_rounding = abs(change) <= LOSS_ROUNDING * scaling.space.eps * terms
    change = xp.where(is_rounding, (old_slope + new_slope) / 2 + of_penalty, change)

    acceptable = (change <= ARMIJO * predicted) & (predicted < 0) & xp.isfinite(new_slope)
    unmoved = xp.all(taken == 0, axis=-1, keepdims=True)
    return unmoved, ~(acceptable | unmoved), change, predicted
