"""newGLMNET (Yuan, Ho and Lin, 2012): coordinate sweeps inside guarded Fisher steps.

The outer loop needs only each row's score, and no value of the loss. It never branches on an
array in Python, so JAX can trace it round a family that is written in JAX.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ...backend import Array, repeat
from ...backend.linalg import dot
from ...operators.base import Operator
from ..line_search import ARMIJO, MAX_TRIALS
from ..objective import Point
from ..optimality import certify, default_tol
from ..penalty import Penalty
from ..stopping import MOVING_STEP
from .coordinate import coordinate_sweep
from .fisher import Scores, least_squares

NODES = (0.25, 0.5, 0.75, 1.0)
STRIDES = 5  # this many long steps with next to no gradient show that there is no optimum


def sweep_until_still(
    X: Operator,
    scores: tuple[Array, Array],
    start: Array,
    penalty: Penalty,
    rate: Array,
    tolerance: Array,
    limit: Array | int,
) -> tuple[Array, Array, Array]:
    """Sweep on the quadratic model at ``start``: the result, whether it settled, and the sweeps.

    It has settled when ``|change in a sweep| / (1 + |start|) < sqrt(tolerance)`` in all members.
    """
    xp, (score, information) = X.space.xp, scores
    gradient = -X.rmatvec(score)
    small = tolerance * (1 + xp.sqrt(dot(start, start))) ** 2

    def sweep(k: Any, old: Array) -> tuple[tuple[Array, Array, Array], Array]:
        new = coordinate_sweep(
            X, information, gradient, old, penalty.l1, penalty.l2, start=start, learning_rate=rate
        )
        settled = xp.all(dot(new - old, new - old) < small)
        return (new, settled, X.space.zeros() + (k + 1)), ~settled & (k + 1 < limit)

    return repeat(sweep, lambda _, found: found[0], start + 0 * gradient)


class _State(NamedTuple):
    coef: Array
    eta: Array
    scores: Scores
    converged: Array
    running: Array
    strides: Array
    n_iter: Array


def descend(
    X: Operator,
    scores_at: Callable[[Array], Scores],
    propose: Callable[[Array, Scores], Array],
    start: Array,
    l1: Array,
    l2: Array,
    max_iter: Array | int,
    traced: bool,
) -> tuple[Array, Array, Array]:
    """Step towards what ``propose(coef, scores)`` gives until the KKT conditions hold.

    Returns the coefficients, whether each member converged, and the number of steps. ``traced``
    says that JAX is tracing.
    """
    space, xp, n = X.space, X.space.xp, X.shape[-2]
    penalty = Penalty(l1, l2)
    sizes = least_squares(X, space.zeros(n), space.full(1.0, n)).scaling

    def possible(scores: Scores) -> Array:
        return ~xp.any(scores.impossible, axis=-1, keepdims=True)

    def examine(_: Any, state: _State) -> tuple[_State, Array]:
        return state, state.running & (state.n_iter < max_iter)

    def step(_: Any, old: _State) -> _State:
        target = xp.where(old.running, propose(old.coef, old.scores), old.coef)
        coef = _backtrack(X, scores_at, penalty, old, target, traced)
        eta = X.matvec(coef)
        score, information, _ = scores = scores_at(eta)
        curvature = xp.sum(information, axis=-1, keepdims=True) / math.sqrt(n)
        point = Point(coef, 0 * curvature, xp.sqrt(dot(score, score)), curvature, -X.rmatvec(score))
        certificate = certify(sizes, penalty, point)
        # Under separation the gradient fades while an unpenalized coefficient strides on.
        striding = xp.abs(coef - old.coef) * sizes.rms > MOVING_STEP * sizes.predictor_sizes(coef)
        striding = xp.any(striding & penalty.unpenalized, axis=-1, keepdims=True)
        certified = (certificate.optimality <= default_tol(space)) & possible(scores)
        strides = old.strides + xp.astype(certified & striding, space.dtype)
        converged = certified & ~striding & (strides < STRIDES)
        moved = xp.any(coef != old.coef, axis=-1, keepdims=True)
        running = moved & ~converged & (strides < STRIDES)
        return _State(coef, eta, scores, converged, running, strides, old.n_iter + 1)

    coef = xp.where(possible(scores_at(X.matvec(start))), start, 0.0)
    eta, none = X.matvec(coef), xp.zeros_like(coef[..., :1])
    n_iter = xp.astype(space.zeros(), xp.int32)
    first = _State(coef, eta, scores_at(eta), none != 0, none == 0, none, n_iter)
    last = repeat(examine, step, first, traced=traced)
    return last.coef, last.converged, last.n_iter


def _backtrack(
    X: Operator,
    scores_at: Callable[[Array], Scores],
    penalty: Penalty,
    old: _State,
    target: Array,
    traced: bool,
) -> Array:
    """The first point towards ``target``, halving the way each time, that is surely lower.

    The loss changes by the integral of its slope. If it is convex, the slopes at the far ends of
    a few equal pieces of the way bound that integral from above.
    """
    xp, coef = X.space.xp, old.coef

    def attempt(_: Any, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        best, searching, length = state
        trial = xp.where(length == 1, target, coef + length * (target - coef))
        move = trial - coef
        change, rise = X.matvec(move), 0.0
        for node in NODES:
            score, _, impossible = scores_at(old.eta + node * change)
            rise = rise - dot(xp.where(impossible, math.nan, score), change) / len(NODES)
        of_penalty = dot(penalty.l1, abs(trial) - abs(coef)) + dot(penalty.l2 * move, trial + coef)
        predicted = of_penalty - dot(old.scores.score, change)
        good = searching & (predicted < 0) & (rise + of_penalty <= ARMIJO * predicted)
        searching = searching & ~good & xp.any(move != 0, axis=-1, keepdims=True)
        return (xp.where(good, trial, best), searching, length / 2), searching

    first: tuple[Array, ...] = coef, old.running, X.space.full(1.0)
    return repeat(attempt, lambda _, found: found, first, MAX_TRIALS - 1, traced=traced)[0]
