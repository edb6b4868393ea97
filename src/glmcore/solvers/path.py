"""A sequence of penalties: warm starts, screening, and certificates in bulk."""

from collections.abc import Callable, Iterator, Sequence
from itertools import starmap

from ..backend import Array, fused, is_blind, namespace, scatter
from .curvature import Curvature
from .line_search import better_of
from .optimality import certify
from .penalty import Penalty
from .problem import Point, Problem
from .stopping import Control, Solution
from .working_set import SHARE, best_ranked, is_wide, rank_parameters, solve, spread_mask

ON_DEVICE = 2048  # columns that a GPU solves for at once, where a working set would make it wait
RUN = 17  # the penalties that are screened, and then certified, together


def solve_path(
    curvature: Curvature,
    grid: Sequence[float],
    penalty_at: Callable[[float], Penalty],
    point: Point,
    control: Control,
) -> Iterator[Solution]:
    """`solve` at each value of a decreasing grid, starting from the solutions before.

    On wide data most of the time would go to reading all of X for each certificate. So a run of
    penalties is solved on the columns that are likely to enter, and one matrix product then
    certifies the whole run. A solution that fails is finished on all columns.
    """
    problem, xp = curvature.problem, curvature.problem.space.xp
    if not is_wide(problem) or problem.walls is not None:  # forces on rows are not screened
        for t in grid:
            solution = solve(curvature, penalty_at(t), point, control)
            point = solution.point
            yield solution
        return

    gaps = [a - b for a, b in zip(grid, grid[1:])]
    paces = [0.0, 0.0] + [b / a if 0 < b < 2 * a else 0.0 for a, b in zip(gaps, gaps[1:])]
    earlier = point.theta
    for first in range(0, len(grid), RUN):
        penalties = [penalty_at(t) for t in grid[first : first + RUN]]
        index = _screen(problem, penalties[0], point) if len(penalties) > 1 else None
        if index is None:
            found = _follow(curvature, penalties, paces[first:], earlier, point, control)
        else:
            part, parts = problem.restrict(index), [p.restrict(index) for p in penalties]
            start = xp.take(earlier, index, axis=-1), point.restrict(index)
            screened = Curvature(part)
            screened.sifts = not is_blind(point.theta)  # a GPU would sooner work than wait
            inner = list(_follow(screened, parts, paces[first:], *start, control))
            found = _certified(curvature, part, index, penalties, inner, control)
        for solution in found:
            earlier, point = point.theta, solution.point
            yield solution


def _screen(problem: Problem, penalty: Penalty, point: Point) -> Array | None:
    """The candidates for a run of penalties, or None if they are too many to be worth it."""
    certificate = certify(problem, penalty, point)
    rank, kept, violators = rank_parameters(problem, penalty, point, certificate)
    index = best_ranked(rank, 4 * kept + 2 * violators + 400, penalty)
    most = max(SHARE * problem.size, min(problem.size - 1, ON_DEVICE) * is_blind(rank))
    return index if index.shape[0] <= most else None


def _follow(
    curvature: Curvature,
    penalties: list[Penalty],
    paces: list[float],
    earlier: Array,
    point: Point,
    control: Control,
) -> Iterator[Solution]:
    """Solve in turn, each time from the straight line through the last two solutions.

    That guess has nearly the right signs, which halves the number of factorizations.
    """
    for penalty, pace in zip(penalties, paces):
        start, theta = point, point.theta
        if pace:
            guess = _extrapolate(theta, earlier, pace, penalty)
            start = better_of(curvature.evaluate(guess), point, penalty)
        solution = solve(curvature, penalty, start, control)
        earlier, point = theta, solution.point
        yield solution


@fused
def _extrapolate(theta: Array, earlier: Array, pace: float, penalty: Penalty) -> Array:
    guess = theta + pace * (theta - earlier)
    return penalty.project(namespace(theta).where(penalty.crossed(theta, guess), 0.0, guess))


def _certified(
    curvature: Curvature,
    part: Problem,
    index: Array,
    penalties: list[Penalty],
    solutions: list[Solution],
    control: Control,
) -> Iterator[Solution]:
    """Solutions on the columns ``index``, checked against all columns in one pass."""
    problem, xp = curvature.problem, curvature.problem.space.xp
    thetas = xp.stack([solution.point.theta for solution in solutions])
    points = part.evaluate_whole(thetas, scatter(thetas, index, problem.size))
    each = zip(*(xp.unstack(field) for field in points[:5]))
    for penalty, inner, point in zip(penalties, solutions, starmap(Point, each)):
        optimality = certify(problem, penalty, point).optimality
        if bool(xp.any(inner.converged & (optimality > control.tol))):
            finished = solve(curvature, penalty, point, control)
            yield finished._replace(n_iter=finished.n_iter + inner.n_iter)
        else:
            diverging = spread_mask(inner.diverging, index, problem)
            yield inner._replace(point=point, optimality=optimality, diverging=diverging)
