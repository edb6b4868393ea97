"""One rule for the lasso's ties: of several optima, take the one that favours earlier columns.

Where columns are collinear, as a categorical's levels are with the intercept, the coefficients
can move without changing any row. Along such a line only the L1 term changes, and its minimum is
a weighted median, which may be a whole interval. Raising later columns' weights very slightly picks
one end of it, whatever the solver's start was, and so in a fit as along a path.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...backend import Array, anywhere, jitted, namespace, to_numpy
from ...backend.indexing import scatter, take_block, true_indices
from ...operators.rows import Chunk
from ...solvers.condition import is_well_conditioned
from ...solvers.hessians.sampled import sample
from ...solvers.objective import Objective, Point
from ...solvers.optimality import certify
from ...solvers.penalty import Penalty
from ...solvers.plan import MAX_CHECKED_COLUMNS, MIN_SAMPLE, MIN_WIDE, Costs
from ...solvers.solution import Solution
from ...solvers.solver import Solver
from ..rank import plain_gram


def break_ties(
    solver: Solver, penalty_of: Callable[[int], Penalty], solutions: Sequence[Solution], tol: float
) -> list[Solution]:
    """Apply that rule to each solution. One that would lose its certificate stays as it is."""
    objective, first = solver.objective, penalty_of(0)
    if first.matrix is not None or objective.scaling.norms.ndim > 1 or not anywhere(first.kinked):
        return list(solutions)
    index = _in_use(penalty_of, solutions)
    most = min(MAX_CHECKED_COLUMNS, max(Costs(objective).gram_width, MIN_WIDE))
    lines = _flat_lines(solver, solutions[-1].point, index) if 1 < index.shape[0] <= most else []
    if not lines:
        return list(solutions)
    xp, count = objective.space.xp, range(len(solutions))
    l1s = (xp.broadcast_to(penalty_of(k).l1, solutions[k].point.theta.shape) for k in count)
    before, l1 = (
        to_numpy(xp.stack([xp.take(v, index, axis=-1) for v in vectors])).astype(float)
        for vectors in ((solution.point.theta for solution in solutions), l1s)
    )
    after = before.copy()
    for line in lines * 2:  # twice, since lines may share columns
        at = np.flatnonzero(line)
        after[..., at] = _to_median(after[..., at], l1[..., at], line[at], objective.space.eps)
    found = list(solutions)
    for k in count:
        if not np.array_equal(after[k], before[k]):
            found[k] = _moved(objective, penalty_of(k), found[k], index, after[k], tol)
    return found


def _in_use(penalty_of: Callable[[int], Penalty], solutions: Sequence[Solution]) -> Array:
    """The parameters that some optimum may give a value, unless a ridge settles that value."""
    used = False
    for k, solution in enumerate(solutions):
        used = _tied(solution.point, penalty_of(k), used)
    return true_indices(used)


@jitted
def _tied(point: Point, penalty: Penalty, earlier: Array | bool) -> Array:
    xp, (lower, upper) = namespace(point.theta), penalty.bounds
    pull = xp.where(xp.where(point.gradient < 0, upper > 0, lower < 0), abs(point.gradient), 0.0)
    used = ((point.theta != 0) | (pull >= 0.99 * penalty.l1)) & (lower < upper)
    used = used if penalty.groups is None else used & ~penalty.groups.members  # a norm has no ties
    used = used if penalty.l2 is None else used & (penalty.l2 == 0)
    return xp.any(xp.reshape(used, (-1, used.shape[-1])), axis=0) | earlier


def _flat_lines(solver: Solver, point: Point, index: Array) -> list[np.ndarray]:
    """Changes that move no row: each column that depends on earlier ones, less that combination."""
    objective = solver.objective
    eps, chunk = objective.space.eps, Costs(objective).chunk
    known = solver.gram(point) if solver.memory is not None or point.hessian is not None else None
    if known is not None and is_well_conditioned(take_block(known, index)):
        return []
    # Columns that are independent on some rows are so on all, and a sample usually shows it.
    can_sample = chunk is not None and (chunk.sliceable or chunk.can_take_rows)
    first = max(objective.n // max(50 * index.shape[0], MIN_SAMPLE), 1) if can_sample else 1
    for stride in sorted({first, 1}, reverse=True):
        (gram,) = sample(objective, stride).restrict(index).rows.sum(_gram)
        if is_well_conditioned(gram):
            return []
    gram = to_numpy(gram).astype(float)
    scale = np.sqrt(np.maximum(gram.diagonal(), objective.space.tiny))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return list(_echelon(vectors[:, values < 10 * eps * values[-1]], _tiebreak(eps)) / scale)


def _tiebreak(eps: float) -> float:
    """A share that is far above a null vector's rounding, and far below any true entry."""
    return eps ** (1 / 3)


@jitted
def _gram(chunk: Chunk) -> tuple[Array]:
    """One matrix serves a whole batch of responses."""
    return plain_gram(chunk._replace(y=chunk.designs[0].space.zeros(chunk.y.shape[-1])))


def _echelon(null: np.ndarray, rounding: float) -> np.ndarray:
    """The same span as rows, each with a last entry that no other has, in the order of those."""
    rows, done = null.T.copy(), 0
    for j in reversed(range(len(null))):
        if done < len(rows) and abs(rows[done:, j]).max() > rounding:
            pivot = done + int(abs(rows[done:, j]).argmax())
            line, rows[pivot] = rows[pivot] / rows[pivot, j], rows[done]
            rows -= np.outer(rows[:, j], line)
            rows[done], done = line, done + 1
    return np.where(abs(rows) < rounding, 0.0, rows)[:done][::-1]


def _moved(
    objective: Objective, penalty: Penalty, solution: Solution, index: Array, after: Any, tol: float
) -> Solution:
    space, xp, old = objective.space, objective.space.xp, solution.point
    inside = scatter(space.full(1.0, index.shape[0]), index, objective.size) > 0
    theta = xp.where(inside, scatter(space.asarray(after), index, objective.size), old.theta)
    new = objective.evaluate(theta)  # a line that is only nearly flat does move the rows
    optimality = certify(objective.scaling, penalty, new).optimality
    feasible = xp.all(penalty.project(theta) == theta, axis=-1, keepdims=True)
    good = solution.converged & feasible & (optimality <= tol)
    point = new.map(lambda a, b: xp.where(good, a, b), old)
    optimality = xp.where(good, optimality, solution.optimality)
    return solution._replace(point=point, optimality=optimality)


def _to_median(theta: np.ndarray, l1: np.ndarray, line: np.ndarray, eps: float) -> np.ndarray:
    """``theta - z * line``, for the z with the least L1 term."""
    nudge = _tiebreak(eps) * np.exp(np.linspace(0, 1, len(line)))  # no two sums of these are equal
    kinks, weights = np.broadcast_arrays(theta / line, l1 * abs(line) * (1 + nudge))
    order = np.argsort(kinks, axis=-1)
    totals = np.cumsum(np.take_along_axis(weights, order, -1), axis=-1)
    middle = np.argmax(2 * totals >= totals[..., -1:], axis=-1, keepdims=True)
    z = np.take_along_axis(kinks, np.take_along_axis(order, middle, -1), -1)
    z = np.where(totals[..., -1:] > 0, z, 0.0)
    return np.where(kinks == z, 0.0, theta - z * line)
