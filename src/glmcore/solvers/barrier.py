"""Walls: links under which the mean reaches 0 or 1 at a finite predictor.

With the identity link, the loss of a Poisson row with y = 0 falls all the way to a mean of zero,
and is undefined beyond. Steps can jam against that wall far from the optimum. Moving y a share
epsilon towards the average adds -epsilon log(mean) to the loss, which is a logarithmic barrier. So
the same solver, with epsilon falling, is an interior-point method.
"""

from collections.abc import Callable
from dataclasses import replace

from ..backend import Array
from ..operators.rows import Chunk
from .curvature import Curvature
from .optimality import certify
from .penalty import Penalty
from .problem import Point
from .stopping import Control, Solution

Solver = Callable[[Curvature, Penalty, Point, Control], Solution]
PATIENCE = 30  # the steps allowed before a jam is suspected, and for each barrier


def around_walls(
    solve: Solver, curvature: Curvature, penalty: Penalty, point: Point, control: Control
) -> Solution:
    """``solve``, and for members that do not converge soon, again from behind a fading barrier."""
    problem, xp = curvature.problem, curvature.problem.space.xp
    budget = control.max_iter + 0 * point.loss
    first = solve(curvature, penalty, point, replace(control, max_iter=xp.minimum(budget, PATIENCE)))
    jammed = ~first.converged & ~xp.any(first.diverging, axis=-1, keepdims=True)
    theta, n_iter = first.point.theta, first.n_iter
    if not bool(xp.any(jammed & (n_iter < budget))):
        return first

    average = problem.rows.sum(_total)[0] / problem.root_weight**2
    for share in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
        if share > 100 * problem.space.eps:
            stage = Curvature(replace(problem, rows=problem.rows.map(_pulled, share, average)), True)
            steps = xp.where(jammed, xp.minimum(budget - n_iter, PATIENCE), 0.0)
            rough = replace(control, tol=1e-4, max_iter=steps, polish=False)
            found = solve(stage, penalty, stage.evaluate(theta), rough)
            theta, n_iter = found.point.theta, n_iter + found.n_iter

    # An optimum inside the domain is now a few steps away. One on a wall has a gradient that does
    # not vanish, and no certificate; the barrier's point is kept then, as it is safely inside.
    stage = Curvature(problem, bold=True)
    steps = xp.where(jammed, xp.minimum(budget - n_iter, PATIENCE // 2), 0.0)
    last = solve(stage, penalty, stage.evaluate(theta), replace(control, max_iter=steps))
    point = stage.evaluate(xp.where(last.converged, last.point.theta, theta))
    optimality = certify(problem, penalty, point).optimality
    converged, diverging = xp.where(jammed, last.converged, first.converged), last.diverging
    curvature.forget()
    return Solution(point, optimality, n_iter + last.n_iter, converged, first.diverging | diverging)


def _total(chunk: Chunk) -> tuple[Array]:
    return (chunk.total(chunk.y),)


def _pulled(chunk: Chunk, share: float, average: Array) -> Chunk:
    return chunk._replace(y=chunk.y + share * (average - chunk.y))
