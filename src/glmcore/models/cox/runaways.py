"""Coefficients that run to infinity, in the cases where no step of the solver shows it.

If a level's only row has the first event, one Newton step takes it so far that its share of the
risk rounds to 1. The gradient is then zero, as at an optimum. But whether there is an optimum
depends on X and the risk sets alone: there is none if some direction lifts every event's row to
the top of its risk set, and leaves another row below. That is a linear program, with a constraint
for each pair of rows. Only those that a trial direction breaks are written down.
"""

import math

import numpy as np

from ...backend import Array, anywhere, to_numpy
from ...backend.linalg import diagonal
from ...fitting.setup import Setup
from ...solvers.curvature import Curvature
from ...solvers.problem import lopsided
from ...solvers.stopping import Solution
from .cover import Risks
from .loss import PartialLikelihood

MOST_COLUMNS = 300  # of more free columns, those with the largest coefficients are examined
MOST_ENTRIES = 2**26  # of their dense copy
ROUNDS = 100  # each adds a few constraints for each column
LEVEL = 1e-9  # two rows that differ by less than this share of their terms are level


def with_runaways(setup: Setup, solution: Solution) -> Solution:
    """``solution``, which has not converged if any such direction exists."""
    problem, penalty, xp = setup.problem, setup.penalty, setup.problem.space.xp
    lower, upper = penalty.bounds
    free = penalty.weightless & ((lower == -math.inf) | (upper == math.inf)) & ~setup.empty
    free = free if penalty.matrix is None else free & (diagonal(penalty.matrix) == 0)
    if not anywhere(free) or not anywhere(free := free & _doubtful(setup, solution)):
        return solution
    loss: PartialLikelihood = problem.loss  # type: ignore[assignment]
    coef = setup.to_plain(solution.point.theta)
    ways = (free & (lower == -math.inf), free & (upper == math.inf), abs(coef) * problem.spreads)
    down, up, effects = np.broadcast_arrays(*map(to_numpy, ways))
    batch, found = effects.shape[:-1], np.zeros(effects.shape)
    live = np.broadcast_to(to_numpy(loss.weights) > 0, (*batch, problem.n))
    for at in np.ndindex(batch):
        index = np.flatnonzero(down[at] | up[at])
        index = np.sort(
            index[np.argsort(-effects[at][index])][: min(MOST_COLUMNS, MOST_ENTRIES // problem.n)]
        )
        bounds = np.stack([-1.0 * down[at][index], 1.0 * up[at][index]], axis=-1)
        key = at, index.tobytes(), bounds.tobytes()  # along a path the question stays the same
        if len(index) and key not in loss.runaways:
            X = to_numpy(loss.given.designs[0].values(problem.space.indices(index)))
            X = np.broadcast_to(X, (*batch, *X.shape[-2:]))[at].astype(float)
            loss.runaways[key] = _way_out(loss, X, live[at], bounds) != 0
        found[at][index] = loss.runaways.get(key, False)
    diverging = solution.diverging | (problem.space.asarray(found) != 0)
    converged = solution.converged & ~xp.any(diverging, axis=-1, keepdims=True)
    return solution._replace(converged=converged, diverging=diverging)


def _doubtful(setup: Setup, solution: Solution) -> Array:
    """The members that have not converged, or have a direction in which the loss hardly bends."""
    problem, xp = setup.problem, setup.problem.space.xp
    doubtful = ~solution.converged | (solution.softness > lopsided(problem.space))
    if not Curvature(problem).by_products:
        return doubtful
    # Products know only a bound of the diagonal. But some row's risk must have faded.
    (eta,) = setup.centred_rows("a Cox fit").predictors(solution.point.theta)
    width = xp.max(eta, axis=-1, keepdims=True) - xp.min(eta, axis=-1, keepdims=True)
    return doubtful | (width > math.log(lopsided(problem.space))) | problem.uneven


def _way_out(
    loss: PartialLikelihood, X: np.ndarray, live: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Such a direction within ``bounds (k, 2)``, in units of typical gaps; or zeros."""
    from scipy.optimize import linprog  # which is slow to import

    X = np.where(live[:, None], X - np.median(X[live], axis=0), 0.0)
    X /= [np.median(abs(x[x != 0])) if x.any() else 1.0 for x in X.T]
    events, none = np.flatnonzero(live & loss.timeline.event), np.zeros(len(bounds))

    # Each event less the mean of its risk set: if no pair is out of order, this gains with any.
    risks, counts = Risks.plain(loss.host, np.where(live, 0.0, -math.inf)), np.zeros(loss.size)
    np.add.at(counts, loss.own[events], 1)
    wish = X[events].sum(axis=0) - risks.spread(counts / np.maximum(risks.sums(), 1)) @ X
    wish, cuts = wish / (abs(wish).max() or 1), np.zeros((0, len(bounds)))
    for _ in range(ROUNDS):
        found = linprog(-wish, -cuts, np.zeros(len(cuts)), bounds=bounds, options=_TIGHT).x
        if found is None or not (direction := np.where(abs(found) > LEVEL, found, 0.0)).any():
            break
        gaps = _gaps(loss, X, live, events, direction)
        if not len(broken := np.flatnonzero(_shares(gaps, direction) < -LEVEL)):
            gains = _shares(_gaps(loss, X, live, events, -direction), direction) > LEVEL**0.5
            return direction if gains.any() else none
        new = np.unique(gaps[broken[:: math.ceil(len(broken) / (8 * len(bounds)))]], axis=0)
        cuts = np.vstack([cuts, new / abs(new).max(axis=1, keepdims=True)])
    return none


_TIGHT = {"primal_feasibility_tolerance": LEVEL / 10, "dual_feasibility_tolerance": LEVEL / 10}


def _gaps(
    loss: PartialLikelihood, X: np.ndarray, live: np.ndarray, events: np.ndarray, way: np.ndarray
) -> np.ndarray:
    """Each event's row, less the row of its risk set that goes furthest that ``way``."""
    order = np.argsort(X @ way)
    _, tops = loss.host.maxima(np.where(live, np.argsort(order), -1), -1)
    return X[events] - X[order[tops[loss.own[events]]]]


def _shares(gaps: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return gaps @ direction / np.maximum(abs(gaps) @ abs(direction), np.finfo(float).tiny)
