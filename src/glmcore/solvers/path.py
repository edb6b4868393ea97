"""A sequence of penalties, by the cheapest of three routes.

Small problems solve all their penalties abreast, as one batch. Others solve them in turn, each
from a prediction. Wide ones do that on the columns that are likely to enter, a run at a time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

from ..backend import Array, anywhere, fused, is_blind, namespace, scatter, to_numpy
from ..operators.base import BLOCK
from .condensed import Condensed
from .costs import CAP, STEP, goes_abreast, member_cost
from .curvature import Curvature
from .line_search import better_of
from .optimality import certify
from .penalty import Penalty
from .pivoting import minimize_model
from .problem import Point, Problem
from .stopping import Control, Solution
from .working_set import SHARE, best_ranked, is_wide, rank_parameters, solve, spread_mask

ON_DEVICE = 2048  # columns that a GPU solves for at once, where a working set would make it wait
RUN = 17  # the penalties that are screened, and then certified, together
COARSE = 6  # abreast, one penalty in this many is solved first, to give the others their starts
ROUGH = 1e-3  # the tolerance of those

PenaltyAt = Callable[[Any], Penalty]  # of a number, or of an array of them along a first axis


def solve_path(
    curvature: Curvature,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    point: Point,
    control: Control,
    guesses: Callable[[], Array] | None = None,
) -> Iterator[Solution]:
    """`solve` at each value of a decreasing grid. ``guesses`` gives a theta for each, if asked."""
    problem = curvature.problem
    if problem.walls is not None:  # forces on rows are neither screened nor predicted
        for t in grid:
            solution = solve(curvature, penalty_at(t), point, control)
            point = solution.point
            yield solution
    elif len(grid) > 2 and goes_abreast(problem):
        yield from _abreast(problem, grid, penalty_at, point, control, guesses and guesses())
    elif isinstance(problem, Condensed):
        yield from _exactly(curvature, map(penalty_at, grid), point, control)
    else:
        yield from _in_runs(curvature, grid, penalty_at, point, control)


def _abreast(
    problem: Problem,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    null: Point,
    control: Control,
    guesses: Array | None,
) -> Iterator[Solution]:
    """A step's calls then serve all the penalties, and its products are those of matrices."""
    space, xp, members = problem.space, problem.space.xp, math.prod(null.loss.shape)

    def together(values: Sequence[float], starts: Array, control: Control) -> Solution:
        curvature = Curvature(problem)
        penalty = penalty_at(xp.reshape(space.asarray(values), (-1, *[1] * null.loss.ndim)))
        starts = xp.broadcast_to(starts, (len(values), *null.theta.shape))
        start = better_of(curvature.evaluate(penalty.project(starts)), null, penalty)
        return solve(curvature, penalty, start, control)

    length = max(CAP // (members * max(problem.size**2, problem.n // 8)), 1)
    for first in range(0, len(grid), length):
        run = grid[first : first + length]
        starts = null.theta if guesses is None else guesses[first : first + len(run), ...]
        is_dear = len(run) * members * member_cost(problem) > 2 * STEP and space.has_cheap_views
        if guesses is None and is_dear and len(run) > 2 * COARSE:
            knots = [*range(0, len(run) - 1, COARSE), len(run) - 1]
            roughly = replace(control, tol=max(ROUGH, control.tol), polish=False)
            found = together([run[k] for k in knots], starts, roughly).point.theta
            shares = space.asarray([_between(k, knots) for k in range(len(run))])
            flat = shares @ xp.reshape(found, (len(knots), -1))
            starts = xp.reshape(flat, (len(run), *null.theta.shape))
        solutions = list(_apart(together(run, starts, control)))
        null = solutions[-1].point
        yield from solutions


def _between(k: int, knots: list[int]) -> list[float]:
    """Each knot's share in the straight line through the two on either side of k."""
    shares, j = [0.0] * len(knots), min(k // COARSE, len(knots) - 2)
    shares[j + 1] = (k - knots[j]) / (knots[j + 1] - knots[j])
    shares[j] = 1 - shares[j + 1]
    return shares


def _apart(found: Solution) -> Iterator[Solution]:
    """One solution for each entry of the first axis."""
    xp, count = namespace(found.n_iter), found.n_iter.shape[0]

    def each(field: Array) -> Sequence[Array]:
        return xp.unstack(field) if field.ndim == found.n_iter.ndim else [field] * count

    points = starmap(Point, zip(*map(each, found.point[:5])))
    return starmap(Solution, zip(points, *map(each, found[1:])))


def _exactly(
    curvature: Curvature, penalties: Iterator[Penalty], point: Point, control: Control
) -> Iterator[Solution]:
    """A quadratic loss is its own model, so one step of `minimize` is all, if it is certified."""
    problem, xp = curvature.problem, curvature.problem.space.xp
    steps, nowhere, scale = xp.ones_like(point.loss), xp.zeros_like(point.theta) != 0, None
    for penalty in penalties:
        model, gradient = (
            curvature.model(point, penalty),
            penalty.add_ridge(point.gradient, point.theta),
        )
        scale = certify(problem, penalty, point).scale if scale is None else scale
        target = minimize_model(model, gradient, point.theta, penalty, 0.01 * control.tol * scale)
        new = problem.evaluate(target)
        _, _, scale, optimality, _ = certify(problem, penalty, new)
        converged = optimality <= 0.03 * control.tol
        solution = Solution(new, optimality, steps, converged, nowhere, model.softness(new))
        if anywhere(~converged) or control.max_iter == 0:
            solution = solve(curvature, penalty, better_of(new, point, penalty), control)
        point = solution.point
        yield solution


def by_the_rows(
    condensed: Condensed,
    problem: Problem,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    solutions: list[Solution],
    control: Control,
) -> list[Solution]:
    """The solutions of a condensed problem. Any that its rounding may have spoilt are finished."""
    space, xp, found = problem.space, problem.space.xp, list(solutions)
    curvature, length = Curvature(problem), max(BLOCK // math.prod(condensed.anchor.theta.shape), 1)
    for first in range(0, len(grid), length):
        points = Point(*map(xp.stack, zip(*(own.point[:5] for own in found[first:][:length]))))
        values = space.asarray(grid[first:][:length])
        penalty = penalty_at(xp.reshape(values, (-1, *[1] * (points.loss.ndim - 1))))
        blurred = condensed.blurred(points, certify(problem, penalty, points), control.tol)
        marks = xp.any(xp.reshape(blurred, (values.shape[0], -1)), axis=-1)
        for k in (first + j for j, mark in enumerate(to_numpy(marks)) if mark):
            curvature.gram, curvature.stride = condensed.anchor.gram, 1
            new = solve(
                curvature, penalty_at(grid[k]), problem.evaluate(found[k].point.theta), control
            )
            found[k] = new._replace(point=new.point._replace(gram=None))
    return found


def _in_runs(
    curvature: Curvature,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    point: Point,
    control: Control,
) -> Iterator[Solution]:
    """On wide data most of the time would go to reading all of X for each certificate.

    So a run of penalties is solved on the columns that are likely to enter, and one matrix product
    then certifies the whole run. A solution that fails is finished on all columns.
    """
    problem, xp = curvature.problem, curvature.problem.space.xp
    if not is_wide(problem):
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
