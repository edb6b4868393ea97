"""A sequence of penalties, by the cheapest route: screened, abreast, exactly or in turn."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from ..backend import Array, anywhere, is_lazy, to_numpy
from ..operators.base import BLOCK
from .abreast import abreast
from .condensed import Condensed
from .costs import goes_abreast, is_worth_condensing, passes_rule
from .curvature import Curvature
from .line_search import better_of
from .objective import Objective, Point
from .optimality import certify
from .penalty import Penalty, PenaltyAt
from .pivoting import minimize_model
from .screening import on_all_columns, screen
from .stopping import EXACT_STEP, FINEST, Control, Solution, stacked
from .trail import Trail
from .waves import in_waves
from .working_set import solve


def solve_path(
    curvature: Curvature, trail: Trail, guesses: Callable[[], Array] | None = None
) -> Iterator[Solution]:
    """`solve` at each value of the trail's grid. ``guesses`` gives a theta for each, if asked."""
    objective = curvature.objective
    if objective.edges is not None:  # forces on rows are neither screened nor predicted
        for t in trail.grid:
            yield trail.reached(solve(curvature, trail.penalty_at(t), trail.point, trail.control))
    elif len(trail.grid) > 2 and goes_abreast(objective):
        yield from abreast(objective, trail, guesses and guesses())
    else:
        yield from _in_runs(curvature, trail)


def _in_runs(curvature: Curvature, trail: Trail) -> Iterator[Solution]:
    """Screen for as long as that pays. A run ends at the first solution that lacks a column."""
    objective, control = curvature.objective, trail.control
    while trail.grid and (found := screen(objective, trail)):
        (index, run), part = found, objective.restrict(found[0])
        solved = zip(map(trail.penalty_at, run), _on_part(part, trail.restrict(index, run)))
        checked = on_all_columns(objective, part, index, solved, control.tol)
        for k, (solution, holds) in enumerate(checked):
            if not holds and k > 0:
                trail.point = solution.point
                break
            if not holds:
                finished = solve(curvature, trail.penalty_at(run[0]), solution.point, control)
                solution = finished._replace(n_iter=finished.n_iter + solution.n_iter)
            yield trail.reached(solution)
    yield from _in_turn(curvature, trail)


def _on_part(part: Objective, trail: Trail) -> Iterable[Solution]:
    grid, point = trail.grid, trail.point
    if not part.space.is_eager_cpu:
        curvature = Curvature(part)
        curvature.sifts = not is_lazy(point.theta)  # a GPU would sooner work than wait
        return _in_turn(curvature, trail)
    if not is_worth_condensing(part, len(grid)):
        return _in_runs(Curvature(part), trail)
    condensed = Condensed.at(part, point._replace(gram=part.gram(point.theta)))
    found = list(_in_turn(Curvature(condensed), replace(trail, point=condensed.anchor)))
    return by_the_rows(condensed, part, grid, trail.penalty_at, found, trail.control)


def _in_turn(curvature: Curvature, trail: Trail) -> Iterator[Solution]:
    """Solve in waves for as long as that pays, and then one penalty after another.

    Where the time goes to passes, Newton's step from the last solution is the best guess.
    """
    objective = curvature.objective
    yield from in_waves(objective, trail)
    curvature.for_a_path(len(trail.grid))
    guesses = curvature.by_products or not passes_rule(objective)
    solver = _exactly if isinstance(objective, Condensed) else solve
    for t in trail.grid:
        penalty, start = trail.penalty_at(t), trail.point
        if guesses and trail.is_near(t):
            guess = curvature.evaluate(trail.guess(t, penalty))
            start = guess if solver is _exactly else better_of(guess, start, penalty)
        yield trail.reached(solver(curvature, penalty, start, trail.control))


def _exactly(curvature: Curvature, penalty: Penalty, point: Point, control: Control) -> Solution:
    """A quadratic loss is its own model, so one step of `solve` is all, if it is certified."""
    objective, model = curvature.objective, curvature.model(point, penalty)
    gradient, _, scale, *_ = certify(objective, penalty, point)
    target = minimize_model(model, gradient, point.theta, penalty, FINEST * control.tol * scale)
    new, xp = objective.evaluate(target), objective.space.xp
    optimality = certify(objective, penalty, new).optimality
    if anywhere(optimality > EXACT_STEP * control.tol) or control.max_iter == 0:
        return solve(curvature, penalty, point, control)
    one, nowhere = xp.ones_like(new.loss), xp.zeros_like(target) != 0
    return Solution(new, optimality, one, one > 0, nowhere, model.softness(new))


def by_the_rows(
    condensed: Condensed,
    objective: Objective,
    grid: Sequence[float],
    penalty_at: PenaltyAt,
    solutions: list[Solution],
    control: Control,
) -> list[Solution]:
    """The solutions of a condensed problem. Any that its rounding may have spoilt are finished."""
    space, xp, found = objective.space, objective.space.xp, list(solutions)
    curvature, length = (
        Curvature(objective),
        max(BLOCK // math.prod(condensed.anchor.theta.shape), 1),
    )
    for first in range(0, len(grid), length):
        points = stacked(found[first:][:length]).point
        values = space.asarray(grid[first:][:length])
        penalty = penalty_at(xp.reshape(values, (-1, *[1] * (points.loss.ndim - 1))))
        blurred = condensed.blurred(points, certify(objective, penalty, points), control.tol)
        marks = xp.any(xp.reshape(blurred, (values.shape[0], -1)), axis=-1)
        for k in (first + j for j, mark in enumerate(to_numpy(marks)) if mark):
            curvature.gram, curvature.stride = condensed.anchor.gram, 1
            new = solve(
                curvature, penalty_at(grid[k]), objective.evaluate(found[k].point.theta), control
            )
            found[k] = new._replace(point=new.point._replace(gram=None))
    return found
