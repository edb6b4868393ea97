"""Coefficients that run to infinity or to a bound, where no step of the solver shows it.

If a level's only row has the first event, one Newton step takes it so far that its share of the
risk rounds to 1. The gradient is then zero, as at an optimum. But whether there is an optimum
depends on X and the risk sets alone: there is none if some direction lifts every event's row to
the top of its risk set, and leaves another row below. That is a linear program, with a constraint
for each pair of rows.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...backend import Array, anywhere, to_numpy
from ...backend.linalg import max_condition, total
from ...fitting.checks.bounds import along_rays
from ...fitting.checks.cutting_planes import LP_ROUNDING, best_direction
from ...fitting.rank import outside_matrix
from ...fitting.setup import Setup
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from .cover import Risks
from .loss import PartialLikelihood

MOST_COLUMNS = 300  # of more free columns, those with the largest coefficients are examined
MOST_ENTRIES = 2**26  # of their dense copy
ROUNDS = 100  # of the linear program
PAIRS_PER_COLUMN = 8  # the constraints that each adds
GAIN = LP_ROUNDING**0.5  # a row that is below another by this share of their terms is clearly below


def with_runaways(setup: Setup, solution: Solution) -> Solution:
    """``solution``, which has not converged if any such direction exists."""
    space, (lower, upper) = setup.objective.space, setup.penalty.bounds
    found = _directions(setup, solution, lower == -math.inf, upper == math.inf)
    if found is None:
        return solution
    return solution.with_diverging(space.asarray(np.sign(found)) != 0)


def with_bounds_met(
    setup: Setup, solution: Solution, control: Control, penalty: Callable[[], Penalty]
) -> Solution:
    """If a bound ends such a direction, the optimum is on that bound."""
    return along_rays(setup, penalty(), solution, control, partial(_directions, setup))


def _directions(setup: Setup, solution: Solution, down: Array, up: Array) -> np.ndarray | None:
    """One for each member, or zeros, if coefficients may go ``down`` and ``up`` as marked."""
    objective, penalty, space = setup.objective, setup.penalty, setup.objective.space
    xp, free = space.xp, outside_matrix(penalty, penalty.unpenalized & (down | up) & ~setup.empty)
    if not anywhere(free):
        return None
    loss: PartialLikelihood = objective.loss  # type: ignore[assignment]
    theta, chunk = solution.point.theta, setup.centred_rows("a Cox fit")
    (eta,) = chunk.predictors(theta)
    if not anywhere(~solution.converged | _has_faded_rows(loss, eta)):
        return None

    effects = to_numpy(xp.where(free, abs(setup.to_plain(theta)) * objective.scaling.rms, -1.0))
    effects = effects.reshape(-1, objective.size).max(axis=0)
    count = min(MOST_COLUMNS, max(MOST_ENTRIES // objective.n, 1), int(np.sum(effects >= 0)))
    index = np.sort(np.argsort(-effects)[:count])
    gram = loss.at(eta).gram(
        chunk._replace(designs=(chunk.designs[0].columns(space.indices(index)),))
    )
    doubtful = ~to_numpy(solution.converged)[..., 0] | _is_soft(setup, gram, free, index)

    found = np.zeros(theta.shape)
    ends = [to_numpy(free & allowed)[..., index] * s for allowed, s in ((down, -1), (up, 1))]
    bounds = np.broadcast_to(np.stack(ends, axis=-1), (*doubtful.shape, count, 2))
    live = np.broadcast_to(to_numpy(loss.weights) > 0, (*doubtful.shape, objective.n))
    for at in map(tuple, np.argwhere(doubtful)):
        key = at, index.tobytes(), bounds[at].tobytes()  # along a path the question stays the same
        if key not in loss.runaways:
            X = to_numpy(loss.given.designs[0].values(space.indices(index)))
            X = np.broadcast_to(X, (*doubtful.shape, *X.shape[-2:]))[at].astype(float)
            loss.runaways[key] = _way_out(loss, X, live[at], bounds[at])
        found[at][index] = loss.runaways[key]
    return found if found.any() else None


def _has_faded_rows(loss: PartialLikelihood, eta: Array) -> Array:
    """Whether some row's risk is next to nothing beside another's. If not, the steps see all."""
    xp, u = loss.space.xp, loss.space.asarray(eta)
    u = u if loss.logs is None else u + loss.logs
    least = xp.min(xp.where(loss.weights > 0, u, math.inf), axis=-1, keepdims=True)
    return xp.max(u, axis=-1, keepdims=True) - least > math.log(max_condition(loss.narrow))


def _is_soft(setup: Setup, gram: Array, free: Array, index: np.ndarray) -> np.ndarray:
    """Whether the ``free`` columns have a direction that hardly bends, for their size."""
    loss: PartialLikelihood = setup.objective.loss  # type: ignore[assignment]
    free, events = to_numpy(free)[..., index], to_numpy(total(loss.weights * loss.events))
    scale = free / to_numpy(setup.objective.scaling.rms)[..., index] / np.sqrt(events)
    scaled = to_numpy(gram) * scale[..., None] * scale[..., None, :]
    scaled = np.nan_to_num(scaled, posinf=0, neginf=0) + np.eye(len(index)) * ~free[..., None]
    return np.linalg.eigvalsh(scaled)[..., 0] * max_condition(loss.narrow) < 1


def _way_out(
    loss: PartialLikelihood, X: np.ndarray, live: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Such a direction with the signs that ``bounds (k, 2)`` allow; or zeros."""
    # Within a block only differences count. Those of neighbours are not swayed by far rows.
    codes, rows = to_numpy(loss.partition.codes), np.flatnonzero(live)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    steps = abs(np.diff(X[rows], axis=0))[np.diff(codes[rows]) == 0]
    middles = (np.searchsorted(codes[rows], codes, side=side) for side in ("left", "right"))
    X = np.where(live[:, None], X - X[rows.take(sum(middles) // 2, mode="clip")], 0.0)
    X /= (units := [np.median(step[step > 0]) if step.any() else 1.0 for step in steps.T])
    events = np.flatnonzero(live & loss.timeline.event)

    # Each event less the mean of its risk set: if no pair is out of order, this gains with any.
    risks, counts = Risks.plain(loss.host, np.where(live, 0.0, -math.inf)), np.zeros(loss.size)
    np.add.at(counts, loss.own[events], 1)
    wish = X[events].sum(axis=0) - risks.spread(counts / np.maximum(risks.sums(), 1)) @ X

    def objections(direction: np.ndarray) -> np.ndarray:
        gaps = _gaps(loss, X, live, events, direction)
        broken = gaps[_shares(gaps, direction) < -LP_ROUNDING]
        some = np.unique(broken[:: len(broken) // (PAIRS_PER_COLUMN * len(bounds)) + 1], axis=0)
        return -some / abs(some).max(axis=1, keepdims=True)

    direction = best_direction(wish / (abs(wish).max() or 1), bounds, objections, 0.0, ROUNDS)
    gains = _shares(_gaps(loss, X, live, events, -direction), direction) > GAIN
    return direction / units * gains.any()


def _gaps(
    loss: PartialLikelihood, X: np.ndarray, live: np.ndarray, events: np.ndarray, way: np.ndarray
) -> np.ndarray:
    """Each event's row, less the row of its risk set that goes furthest that ``way``."""
    order = np.argsort(X @ way)
    _, tops = loss.host.maxima(np.where(live, np.argsort(order), -1), -1)
    return X[events] - X[order[tops[loss.own[events]]]]


def _shares(gaps: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return gaps @ direction / np.maximum(abs(gaps) @ abs(direction), np.finfo(float).tiny)
