"""Backtracking on the true objective."""

from collections.abc import Callable

from ..backend import Array
from ..backend.linalg import dot
from .optimality import Certificate
from .penalty import Penalty
from .problem import Point, Problem

SUFFICIENT = 1e-4  # the share of the predicted decrease that a step must deliver (Armijo)
TRIALS = 60


def line_search(
    problem: Problem,
    penalty: Penalty,
    point: Point,
    certificate: Certificate,
    target: Array,
    patient: Array,
    evaluate: Callable[[Array, Array], Point],
) -> tuple[Point, Array]:
    """The first good point on the way to ``target``, and how far along it is: 0 if there is none.

    Each member of a batch has its own length. Those that are not ``patient`` take all or nothing.
    """
    space, theta = problem.space, point.theta
    xp, step = space.xp, target - theta
    # Near the optimum two losses differ by less than their rounding. The gradients still tell.
    reach = xp.sqrt(problem.weight) * certificate.eta_size * point.score[..., :1]
    noise = 256 * space.eps * (xp.abs(point.loss) + reach)
    length, trial = xp.ones_like(point.loss), target
    for attempt in range(TRIALS + 1):
        new, move = evaluate(trial, length == 1), trial - theta
        penalty_change = _penalty_change(penalty, theta, trial)
        start_slope, end_slope = dot(point.gradient, move), dot(new.gradient, move)
        predicted, change = start_slope + penalty_change, new.loss - point.loss
        change = xp.where(xp.abs(change) <= noise, (start_slope + end_slope) / 2, change)
        change = change + penalty_change
        good = (change <= SUFFICIENT * predicted) & (predicted < 0) & xp.isfinite(end_slope)
        still = xp.all(move == 0, axis=-1, keepdims=True)
        if bool(xp.all(good | still)):
            break
        # The minimum of the parabola through both ends; a quarter if the trial left the domain.
        shrink = xp.clip(predicted / (2 * (predicted - change)), 0.1, 0.5)
        shrink = xp.where(xp.isnan(shrink), 0.25, shrink)
        shrink = xp.where(patient & (attempt < TRIALS - 1), shrink, 0.0)
        length = xp.where(good | still, length, length * shrink)
        between = xp.where(length == 0, theta, penalty.project(theta + length * step))
        trial = xp.where(length == 1, target, between)  # the target's zeros are exact
    return new, xp.where(still, 0.0, length)


def _penalty_change(penalty: Penalty, old: Array, new: Array) -> Array | float:
    """Summed from the coordinates' own changes, so that a small one is not lost to rounding."""
    change = 0.0 if penalty.smooth else dot(penalty.l1, abs(new) - abs(old))
    if penalty.l2 is None and penalty.matrix is None:
        return change
    return change + dot(new - old, penalty.add_ridge(0 * old, (old + new) / 2))
