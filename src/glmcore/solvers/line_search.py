"""Backtracking on the true objective."""

from collections.abc import Callable

from ..backend import Array, fused, namespace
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
    xp, theta = problem.space.xp, point.theta
    length, trial = xp.ones_like(point.loss), target
    for attempt in range(TRIALS + 1):
        new = evaluate(trial, length == 1)
        good, change, predicted = _judge(point, new, certificate.eta_size, problem, penalty)
        if bool(xp.all(good)):
            return new, length
        still = xp.all(trial == theta, axis=-1, keepdims=True)
        if bool(xp.all(good | still)):
            break
        # The minimum of the parabola through both ends; a quarter if the trial left the domain.
        shrink = xp.clip(predicted / (2 * (predicted - change)), 0.1, 0.5)
        shrink = xp.where(xp.isnan(shrink), 0.25, shrink)
        shrink = xp.where(patient & (attempt < TRIALS - 1), shrink, 0.0)
        length = xp.where(good | still, length, length * shrink)
        between = xp.where(length == 0, theta, penalty.project(theta + length * (target - theta)))
        trial = xp.where(length == 1, target, between)  # the target's zeros are exact
    return new, xp.where(still, 0.0, length)


@fused
def _judge(
    old: Point, new: Point, eta_size: Array, problem: Problem, penalty: Penalty
) -> tuple[Array, Array, Array]:
    """Whether the move is good, the objective's change, and the change its first slope predicts."""
    xp, move = problem.space.xp, new.theta - old.theta
    start_slope, end_slope = dot(old.gradient, move), dot(new.gradient, move)
    change, by_slopes, predicted = new.loss - old.loss, (start_slope + end_slope) / 2, start_slope
    if not penalty.smooth or penalty.l2 is not None or penalty.matrix is not None:
        extra = _penalty_change(penalty, old.theta, new.theta)
        change, by_slopes, predicted = change + extra, by_slopes + extra, predicted + extra
    # Near the optimum two objectives differ by less than their rounding. The slopes still tell.
    terms = abs(old.loss) + problem.root_weight * eta_size[..., :1] * old.score[..., :1]
    change = xp.where(abs(change) <= 256 * problem.space.eps * terms, by_slopes, change)
    good = (change <= SUFFICIENT * predicted) & (predicted < 0) & xp.isfinite(end_slope)
    return good, change, predicted


def better_of(new: Point, old: Point, penalty: Penalty) -> Point:
    """For each member, ``new`` unless it is outside the domain or has the higher objective."""
    xp = namespace(new.loss)
    better = _is_better(new, old, penalty)
    if bool(xp.all(better)):
        return new
    return Point(*(xp.where(better, a, b) for a, b in zip(new[:5], old[:5])))


@fused
def _is_better(new: Point, old: Point, penalty: Penalty) -> Array:
    worse = new.loss - old.loss + _penalty_change(penalty, old.theta, new.theta) > 0
    return new.usable() & ~(worse & old.usable())


def _penalty_change(penalty: Penalty, old: Array, new: Array) -> Array | float:
    """Summed from the coordinates' own changes, so that a small one is not lost to rounding."""
    change = 0.0 if penalty.smooth else dot(penalty.l1, abs(new) - abs(old))
    if penalty.l2 is None and penalty.matrix is None:
        return change
    return change + dot(new - old, penalty.add_ridge(0 * old, (old + new) / 2))
