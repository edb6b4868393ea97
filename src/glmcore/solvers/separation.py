"""Separation: a direction along which no row's loss ever rises, so that no optimum exists.

Each row has an *escape*: the infinity, if any, towards which its loss falls for ever. When only
some rows are separated, the other parameters converge, and the Newton step is left pointing along
such a direction. When all rows are, theta itself comes to point along it. Each test takes a pass.
"""

import math
from typing import NamedTuple

from ..backend import Array, maybe, namespace, when
from ..backend.linalg import dot, times
from ..families.base import Loss, RelativeLoss
from ..operators.rows import Chunk
from .objective import Objective, Point
from .optimality import default_tol
from .penalty import Penalty

FIRST_TEST, TEST_INTERVAL = 10, 5  # a fit of so many steps is tested, and again at this interval
DIRECTION_ROUNDING = 30  # a Newton step is off by less than this many eps
MAX_DRIFT_HARM = 0.25  # the harm, over the gain, that rounding may put into a sum of steps
MIN_DRIFT_GAIN = 0.3  # in the predictor's unit: a smaller move may be rounding
NEGLIGIBLE = 1e-3  # as a share of the largest effect, or of the typical residual


class Evidence(NamedTuple):
    drift: Array  # the sum of the long steps since the gradient faded
    diverging: Array  # a mask of the parameters in a direction that has passed the test

    @classmethod
    def none(cls, theta: Array) -> "Evidence":
        zeros = namespace(theta).zeros_like(theta)
        return cls(zeros, zeros != 0)

    def is_separated(self) -> Array:
        return namespace(self.drift).any(self.diverging, axis=-1, keepdims=True)


def check_step(
    objective: Objective,
    penalty: Penalty,
    known: Evidence,
    point: Point,
    move: Array,
    long: Array,
    optimality: Array,
    n_iter: Array,  # zero for a member that has stopped
) -> Evidence:
    """Test a ``move`` that is still ``long`` although the gradient has faded.

    If every row is separated, the residuals fade too, and the certificate never holds. So a fit
    that takes many steps has both its move and its theta tested, with no allowance for error.
    """
    xp, eps, tol = objective.space.xp, objective.space.eps, default_tol(objective.space)
    fading = long & (optimality <= tol**0.5)
    if not maybe(fading | (n_iter >= FIRST_TEST)):
        return known
    faded, due = long & (optimality <= tol), (n_iter >= FIRST_TEST) & (n_iter % TEST_INTERVAL == 0)
    # A first axis holds the two directions that are tested: the move, and theta.
    members = xp.stack([faded | due, due]) & ~known.is_separated()

    def test() -> Array:
        no_harm = xp.full_like(optimality, eps**2)
        max_harm = xp.stack([xp.where(faded, DIRECTION_ROUNDING * eps, no_harm), no_harm])
        found = separating(objective, penalty, xp.stack([move, point.theta]), max_harm) & members
        by_move, by_theta = xp.unstack(found)
        move_separates = xp.any(by_move, axis=-1, keepdims=True)
        return known.diverging | xp.where(move_separates, by_move, by_theta)

    return Evidence(known.drift + xp.where(fading, move, 0.0), when(members, test, known.diverging))


def check_drift(
    objective: Objective,
    penalty: Penalty,
    known: Evidence,
    point: Point,
    long: Array,
    optimality: Array,
) -> Evidence:
    """At the end, test the sum of the last steps: on collinear columns rounding bends each one."""
    members = long & (optimality <= default_tol(objective.space)) & ~known.is_separated()

    def test() -> Array:
        found = separating(objective, penalty, known.drift, MAX_DRIFT_HARM, point)
        return known.diverging | (found & members)

    return Evidence(known.drift, when(members, test, known.diverging))


def separating(
    objective: Objective,
    penalty: Penalty,
    direction: Array,
    max_harm: Array | float,
    end: Point | None = None,
) -> Array:
    """Return a mask of the parameters that take part in ``direction``, if it separates.

    The *gain* is the sum of the squared changes in eta that take rows towards their escape, and the
    *harm* is the sum of the others. It separates if the harm is at most ``max_harm`` of the gain.

    Given the point at the ``end`` of the steps, only a large change is a gain, and a row that is
    fitted all but perfectly there does no harm, since the Newton step no longer feels it.
    """
    xp, scaling, (lower, upper) = objective.space.xp, objective.scaling, penalty.bounds
    rounding = DIRECTION_ROUNDING * objective.space.eps
    unbounded = xp.where(direction > 0, upper == math.inf, lower == -math.inf)
    direction = xp.where(penalty.unpenalized & unbounded, direction, 0.0)
    effect = abs(direction) * scaling.rms
    largest = xp.max(effect, axis=-1, keepdims=True)

    fitted = None if end is None else (end.theta, end.residual_norm / scaling.sqrt_weight)
    max_gain = objective.n * dot(effect, effect)  # of one row, so that a far one cannot decide
    gain, harm = objective.rows.sum(_gain_and_harm, objective.loss, direction, fitted, max_gain)
    # Collinear columns give directions that move no row at all. Those are not separation.
    separates = (harm <= max_harm * gain) & (gain > objective.n * (rounding * largest) ** 2)
    if penalty.matrix is not None:
        cost = dot(direction, times(penalty.matrix, direction))
        terms = dot(abs(direction), times(abs(penalty.matrix), abs(direction)))
        separates = separates & (cost <= rounding * terms)
    return separates & (effect > NEGLIGIBLE * largest) & objective.is_row_sum


def _gain_and_harm(
    chunk: Chunk, loss: Loss, direction: Array, fitted: tuple[Array, Array] | None, max_gain: Array
) -> tuple[Array, Array]:
    """``fitted`` holds the last theta and its typical residual. The weights play no part."""
    xp, chunk = namespace(direction), chunk.unweighted()
    changes, least = chunk.predictors(direction, with_offset=False), 0.0
    if isinstance(loss, RelativeLoss):
        least = least if fitted is None else MIN_DRIFT_GAIN * loss.unit
        moves = [(m, m > least, m > 0) for m in loss.margins(chunk.y, changes)]
    elif fitted is None:
        moves = [(c, c * way > 0, c * way > 0) for c, way in zip(changes, loss.escape(chunk.y))]
    else:
        etas, moves = chunk.predictors(fitted[0]), []
        residuals = loss.evaluate(chunk.y, etas).gradient
        for k, (change, way) in enumerate(zip(changes, loss.escape(chunk.y))):
            perfect = (way != 0) & (abs(residuals[k]) < NEGLIGIBLE * fitted[1][..., k : k + 1])
            helps = change * way > MIN_DRIFT_GAIN * (loss.unit or abs(etas[k]))
            moves.append((change, helps, perfect | (change * way > 0)))

    gain = harm = 0.0
    for change, helps, harmless in moves:
        gain = gain + chunk.total(xp.where(helps, xp.minimum(change**2, max_gain), 0.0))
        harm = harm + chunk.total(xp.where(harmless, 0.0, change**2))
    return gain, harm
