"""Screening, after the strong rules (Tibshirani and others, 2012).

A run of penalties is solved on the columns that are likely to enter. On wide data most of the time
would otherwise go to reading all of X for each certificate. Here one product certifies a whole run.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, starmap, takewhile

from ...backend import Array, is_lazy, jitted, namespace, padded_size, to_numpy
from ...backend.indexing import unstack
from ..objective import Objective, Point
from ..optimality import certify
from ..penalty import Penalty
from ..solution import Solution
from ..working_set import evaluate_all_columns, expand_mask, highest, prioritize
from .continuation import Continuation

MAX_RUN = 17  # the most penalties that are certified together
OVERRUN = 0.9  # a run goes a little beyond what is safe, since a failure costs only its end


def screen(objective: Objective, path: Continuation) -> tuple[Array, Sequence[float]]:
    """Return the candidate parameters, and the first part of the grid that they should serve."""
    scaling, xp, size, point = objective.scaling, objective.space.xp, objective.size, path.point
    penalty = path.penalty_at(path.grid[0])
    certificate = certify(scaling, penalty, point)
    priority, kept, violators = prioritize(scaling, penalty, point, certificate)
    if not objective.space.is_eager_cpu:  # each new shape costs a compilation, or each run a wait
        count = padded_size(xp, max(4 * kept + 2 * violators + 400, size // 32), size, coarse=True)
        return highest(priority, count, penalty), path.grid[:MAX_RUN]

    # Gradients tend to shrink with the penalty, so a column seldom enters above its present pull.
    room = max(kept // 2 + 40, size // 16)  # for new columns
    pull = xp.maximum(penalty.without_norms().violation(point.theta, certificate.gradient), 0.0)
    entry = xp.max(xp.reshape(penalty.least_multiple(pull), (-1, size)), axis=0)
    entry = xp.sort(xp.where(priority < math.inf, entry, 0.0), stable=False)
    end = OVERRUN * path.grid[0] * float(entry[-min(room, size)])
    run = [path.grid[0], *takewhile(lambda t: t > end, path.grid[1:MAX_RUN])]

    penalty = path.penalty_at(run[-1])
    priority, _, violators = prioritize(scaling, penalty, point, certify(scaling, penalty, point))
    return highest(priority, kept + min(violators, 3 * room // 2) + kept // 8 + 20, penalty), run


def on_all_columns(
    objective: Objective,
    part: Objective,
    index: Array,
    solved: Iterator[tuple[Penalty, Solution]],
    tol: Array | float,
    together: int,
) -> Iterator[tuple[Solution, bool]]:
    """Yield the solutions of ``part`` as those of the whole, and whether each still holds there.

    So many are certified ``together``, and no more are solved until the caller asks for them.
    """
    xp, outside = objective.space.xp, ~expand_mask(index >= 0, index, objective.scaling)
    while some := list(islice(solved, together)):
        thetas = xp.stack([inner.point.theta for _, inner in some])
        whole = evaluate_all_columns(part, thetas, index, objective.size)
        points = list(starmap(Point, zip(*map(unstack, whole[:-1]))))
        marks = [_violates(point, penalty, outside) for (penalty, _), point in zip(some, points)]
        if is_lazy(outside):  # one wait for the whole run
            marks = to_numpy(xp.stack(marks)).tolist()
        for (penalty, inner), point, violates in zip(some, points, marks):
            diverging = expand_mask(inner.diverging, index, objective.scaling)
            found = inner._replace(point=point, diverging=diverging)
            if violates:
                optimality = certify(objective.scaling, penalty, point).optimality
                found = found._replace(optimality=optimality)
            yield found, not violates or not xp.any(inner.converged & (found.optimality > tol))


@jitted
def _violates(point: Point, penalty: Penalty, outside: Array) -> Array:
    """Whether a parameter that is outside, and so at zero, violates the KKT conditions."""
    if penalty.groups is None and penalty.matrix is None and penalty.lower is None:
        stays = abs(point.gradient) <= penalty.l1
    else:
        stays = penalty.violation(point.theta, penalty.add_ridge(point.gradient, point.theta)) <= 0
    return namespace(stays).any(outside & ~stays)
