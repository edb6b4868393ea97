"""Backtracking on the true objective."""

from typing import Any, NamedTuple

from ..backend import Array, jitted, maybe, namespace, repeat
from ..backend.linalg import dot
from .curvature import Curvature
from .objective import Objective, Point
from .optimality import Certificate
from .penalty import Penalty

SUFFICIENT = 1e-4  # the share of the predicted decrease that a step must deliver (Armijo)
TRIALS = 60
SHORTEST, LONGEST = 0.1, 0.5  # shares of the last trial, between which a parabola picks the next
OUTSIDE = 0.25  # the share after a trial that left the domain
ROUNDING = 256  # of the objective, in units of eps times the size of its terms
FAR_OFF = 1e-9  # a step that fails even at this share came from a flat spot, and is cut faster


class _Trial(NamedTuple):
    point: Point
    length: Array
    still: Array  # whether it is the old point, to the last bit
    failed: Array  # whether it is neither that nor good
    change: Array
    predicted: Array


def line_search(
    curvature: Curvature,
    penalty: Penalty,
    point: Point,
    certificate: Certificate,
    target: Array,
    patient: Array,
    observed: Array | None,
) -> tuple[Point, Array]:
    """The first good point on the way to ``target``, and how far along it is: 0 if there is none.

    Each member of a batch has its own length. Those that are not ``patient`` take all or nothing.
    """
    objective, xp, theta = curvature.objective, curvature.objective.space.xp, point.theta

    def attempt(_: Any, where: tuple[Array, Array]) -> tuple[_Trial, Array]:
        trial, length = where
        exact = None if observed is None else observed & ((length == 1) | curvature.bold)
        new = curvature.evaluate(trial, exact)
        verdict = _judge(point, new, certificate.eta_size, objective, penalty)
        return _Trial(new, length, *verdict), verdict[1]

    def shorten(k: Any, last: _Trial) -> tuple[Array, Array]:
        lowest = last.predicted / (2 * (last.predicted - last.change))  # of the parabola
        shrink = xp.where(xp.isnan(lowest), OUTSIDE, xp.clip(lowest, SHORTEST, LONGEST))
        shrink = xp.where(last.length < FAR_OFF, SHORTEST, shrink)
        shrink = xp.where(patient & (k < TRIALS - 1), shrink, 0.0)
        length = xp.where(last.failed, last.length * shrink, last.length)
        between = xp.where(length == 0, theta, penalty.project(theta + length * (target - theta)))
        return xp.where(length == 1, target, between), length  # the target's zeros are exact

    last = repeat(attempt, shorten, (target, xp.ones_like(point.loss)), TRIALS)
    return last.point, xp.where(last.still, 0.0, last.length)


@jitted
def _judge(
    old: Point, new: Point, eta_size: Array, objective: Objective, penalty: Penalty
) -> tuple[Array, ...]:
    """See `_Trial`. ``predicted`` is the objective's change by its first slope."""
    xp, move = objective.space.xp, new.theta - old.theta
    start_slope, end_slope = dot(old.gradient, move), dot(new.gradient, move)
    change, by_slopes, predicted = new.loss - old.loss, (start_slope + end_slope) / 2, start_slope
    if not penalty.smooth or penalty.l2 is not None or penalty.matrix is not None:
        extra = _penalty_change(penalty, old.theta, new.theta)
        change, by_slopes, predicted = change + extra, by_slopes + extra, predicted + extra
    # Near the optimum two objectives differ by less than their rounding. The slopes still tell.
    terms = abs(old.loss) + objective.sqrt_weight * eta_size[..., :1] * old.score[..., :1]
    change = xp.where(abs(change) <= ROUNDING * objective.space.eps * terms, by_slopes, change)
    good = (change <= SUFFICIENT * predicted) & (predicted < 0) & xp.isfinite(end_slope)
    still = xp.all(move == 0, axis=-1, keepdims=True)
    return still, ~(good | still), change, predicted


def better_of(new: Point, old: Point, penalty: Penalty) -> Point:
    """For each member, ``new`` unless it is outside the domain or has the higher objective."""
    xp = namespace(new.loss)
    better = _is_better(new, old, penalty)
    if not maybe(~better):
        return new
    both = new.gram is not None and old.gram is not None
    gram = xp.where(better[..., None], new.gram, old.gram) if both else None
    return Point._make([*(xp.where(better, a, b) for a, b in zip(new[:5], old[:5])), gram, None])


@jitted
def _is_better(new: Point, old: Point, penalty: Penalty) -> Array:
    worse = new.loss - old.loss + _penalty_change(penalty, old.theta, new.theta) > 0
    return new.usable() & ~(worse & old.usable())


def _penalty_change(penalty: Penalty, old: Array, new: Array) -> Array | float:
    """Summed from the coordinates' own changes, so that a small one is not lost to rounding."""
    change = 0.0 if penalty.smooth else penalty.change_of_norms(old, new)
    if penalty.l2 is None and penalty.matrix is None:
        return change
    return change + dot(new - old, penalty.add_ridge(0 * old, (old + new) / 2))
