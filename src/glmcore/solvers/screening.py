"""Screening: a run of penalties is solved on the columns that are likely to enter.

On wide data most of the time would go to reading all of X for each certificate. This way one
product of matrices certifies a whole run.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, starmap, takewhile

from ..backend import Array, is_lazy, jitted, namespace, padded_size, scatter, to_numpy
from ..backend.indexing import unstack
from ..operators.base import CACHE
from .costs import SHARE, is_wide, is_worth_screening
from .objective import Objective, Point
from .optimality import certify
from .penalty import Penalty
from .stopping import Solution
from .trail import Trail
from .working_set import best_ranked, rank_parameters, spread_mask

RUN = 17  # the most penalties that are certified together
FEWEST = 40  # new columns that a screen has room for
FEWEST_PADDED = 400  # the same, where a whole run must do with one shape
SIEVE = 16  # or one column in this many, and then it is screened in its turn
OVERRUN = 0.9  # a run goes a little beyond what is safe, since a failure costs only its end
ON_DEVICE = 2048  # columns that a GPU solves for at once, where a working set would make it wait


def screen(objective: Objective, trail: Trail) -> tuple[Array, Sequence[float]] | None:
    """The candidates, and the first part of the grid, which they should serve for.

    None if they are too many to be worth it.
    """
    if not is_wide(objective):
        return None
    grid, penalty_at, point = trail.grid, trail.penalty_at, trail.point
    penalty = penalty_at(grid[0])
    certificate = certify(objective, penalty, point)
    rank, kept, violators = rank_parameters(objective, penalty, point, certificate)
    if not objective.space.is_eager_cpu:  # each shape costs a compilation, or each run a wait
        count = max(4 * kept + 2 * violators + FEWEST_PADDED, objective.size // (2 * SIEVE))
        count = padded_size(objective.space.xp, count, objective.size, coarse=True)
        index = best_ranked(rank, count, penalty)
        most = max(SHARE * objective.size, min(objective.size - 1, ON_DEVICE) * is_lazy(rank))
        return (index, grid[:RUN]) if index.shape[0] <= most else None

    # Gradients tend to shrink with the penalty, so a column seldom enters above its present pull.
    xp, room = objective.space.xp, max(kept // 2 + FEWEST, objective.size // SIEVE)
    bare = penalty.without_norms().violation(point.theta, certificate.gradient)
    pulls = penalty.least_multiple(xp.maximum(bare, 0.0))
    pulls = xp.where(rank < math.inf, xp.max(xp.reshape(pulls, (-1, objective.size)), axis=0), 0.0)
    lowest = grid[0] * float(xp.sort(pulls, stable=False)[-min(room, objective.size)])
    run = [grid[0], *takewhile(lambda t: t > OVERRUN * lowest, grid[1:RUN])]
    penalty = penalty_at(run[-1])
    rank, _, violators = rank_parameters(
        objective, penalty, point, certify(objective, penalty, point)
    )
    index = best_ranked(
        rank, kept + min(violators, 3 * room // 2) + kept // 8 + FEWEST // 2, penalty
    )
    return (index, run) if is_worth_screening(objective, index.shape[0]) else None


def on_all_columns(
    objective: Objective,
    part: Objective,
    index: Array,
    solved: Iterator[tuple[Penalty, Solution]],
    tol: Array | float,
) -> Iterator[tuple[Solution, bool]]:
    """The solutions of ``part`` as those of the problem, and whether each still holds there.

    Only a dense product gains from many vectors at once. The rest are checked as they come, so
    that nothing is solved beyond the first that fails.
    """
    xp, outside = objective.space.xp, ~spread_mask(index >= 0, index, objective)
    is_sparse = objective.space.is_eager_cpu and objective.reads[1]
    count = max(CACHE // max(objective.n, objective.size), 1) if is_sparse else RUN
    while some := list(islice(solved, count)):
        thetas = xp.stack([inner.point.theta for _, inner in some])
        whole = part.evaluate_whole(thetas, scatter(thetas, index, objective.size))
        points = list(starmap(Point, zip(*(unstack(field) for field in whole[:5]))))
        marks = [_is_pulled(point, penalty, outside) for (penalty, _), point in zip(some, points)]
        if is_lazy(outside):  # one wait for the whole run
            marks = to_numpy(xp.stack(marks)).tolist()
        for (penalty, inner), point, pulled in zip(some, points, marks):
            diverging = spread_mask(inner.diverging, index, objective)
            found = inner._replace(point=point, diverging=diverging)
            if pulled:
                found = found._replace(optimality=certify(objective, penalty, point).optimality)
            yield found, not pulled or not xp.any(inner.converged & (found.optimality > tol))


@jitted
def _is_pulled(point: Point, penalty: Penalty, outside: Array) -> Array:
    """Whether a parameter that is outside, and so at zero, violates the KKT conditions."""
    if penalty.groups is None and penalty.matrix is None and penalty.lower is None:
        stays = abs(point.gradient) <= penalty.l1
    else:
        stays = penalty.violation(point.theta, penalty.add_ridge(point.gradient, point.theta)) <= 0
    return namespace(stays).any(outside & ~stays)
