"""A sequence of penalties, by the cheapest route: screened, abreast, exactly or in turn."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from ..backend import Array, anywhere, is_blind, to_numpy
from ..operators.base import BLOCK
from .abreast import abreast
from .condensed import Condensed
from .costs import goes_abreast, is_worth_condensing, passes_rule
from .curvature import Curvature
from .guessing import Past, followed_by, guess_from, is_near
from .line_search import better_of
from .optimality import certify
from .penalty import Penalty, PenaltyAt
from .pivoting import minimize_model
from .problem import Point, Problem
from .screening import on_all_columns, screen
from .stopping import EXACT_STEP, FINEST, Control, Solution, stacked
from .waves import in_waves
from .working_set import solve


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
        yield from abreast(problem, grid, penalty_at, point, control, guesses and guesses())
    else:
        yield from _in_runs(curvature, grid, penalty_at, point, control, ())


def _in_runs(
    curvature: Curvature,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    point: Point,
    control: Control,
    past: Past,
) -> Iterator[Solution]:
    """Screen for as long as that pays. A run ends at the first solution that lacks a column."""
    problem, xp = curvature.problem, curvature.problem.space.xp
    while grid and (found := screen(problem, penalty_at, point, grid)):
        (index, run), part = found, problem.restrict(found[0])
        own = [(t, xp.take(theta, index, axis=-1)) for t, theta in past]
        at = partial(_restricted, penalty_at, index)
        solutions = _on_part(part, run, at, point.restrict(index), control, own)
        solved = zip(map(penalty_at, run), solutions)
        for k, (solution, holds) in enumerate(on_all_columns(problem, part, index, solved, control.tol)):
            point = solution.point
            if not holds and k > 0:
                break
            if not holds:
                finished = solve(curvature, penalty_at(grid[0]), point, control)
                solution = finished._replace(n_iter=finished.n_iter + solution.n_iter)
            point, past, grid = solution.point, followed_by(past, grid[0], solution), grid[1:]
            yield solution
    yield from _in_turn(curvature, grid, penalty_at, point, control, past)


def _restricted(penalty_at: PenaltyAt, index: Array, t: Any) -> Penalty:
    return penalty_at(t).restrict(index)


def _on_part(
    part: Problem,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    point: Point,
    control: Control,
    past: Past,
) -> Iterable[Solution]:
    if not part.space.has_cheap_views:
        curvature = Curvature(part)
        curvature.sifts = not is_blind(point.theta)  # a GPU would sooner work than wait
        return _in_turn(curvature, grid, penalty_at, point, control, past)
    if not is_worth_condensing(part, len(grid)):
        return _in_runs(Curvature(part), grid, penalty_at, point, control, past)
    condensed = Condensed.at(part, point._replace(gram=part.gram(point.theta)))
    found = _in_turn(Curvature(condensed), grid, penalty_at, condensed.anchor, control, past)
    return by_the_rows(condensed, part, grid, penalty_at, list(found), control)


def _in_turn(
    curvature: Curvature,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    point: Point,
    control: Control,
    past: Past,
) -> Iterator[Solution]:
    """Solve in waves for as long as that pays, and then one penalty after another.

    Where the time goes to passes, Newton's step from the last solution is the best guess.
    """
    problem = curvature.problem
    for solution in in_waves(problem, grid, penalty_at, point, control, past):
        point, past, grid = solution.point, followed_by(past, grid[0], solution), grid[1:]
        yield solution
    curvature.for_a_path(len(grid))
    guesses = curvature.by_products or not passes_rule(problem)
    solver = _exactly if isinstance(problem, Condensed) else solve
    for t in grid:
        penalty, start = penalty_at(t), point
        if guesses and is_near(past, t):
            start = curvature.evaluate(guess_from(past, t, penalty))
            start = start if solver is _exactly else better_of(start, point, penalty)
        solution = solver(curvature, penalty, start, control)
        point, past = solution.point, followed_by(past, t, solution)
        yield solution


def _exactly(curvature: Curvature, penalty: Penalty, point: Point, control: Control) -> Solution:
    """A quadratic loss is its own model, so one step of `solve` is all, if it is certified."""
    problem, model = curvature.problem, curvature.model(point, penalty)
    gradient, _, scale, *_ = certify(problem, penalty, point)
    target = minimize_model(model, gradient, point.theta, penalty, FINEST * control.tol * scale)
    new, xp = problem.evaluate(target), problem.space.xp
    optimality = certify(problem, penalty, new).optimality
    if anywhere(optimality > EXACT_STEP * control.tol) or control.max_iter == 0:
        return solve(curvature, penalty, point, control)
    one, nowhere = xp.ones_like(new.loss), xp.zeros_like(target) != 0
    return Solution(new, optimality, one, one > 0, nowhere, model.softness(new))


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
        points = stacked(found[first:][:length]).point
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
