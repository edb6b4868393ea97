"""The method of multipliers (Nocedal and Wright, chapter 17), around the same Newton solver.

Each round minimizes the augmented Lagrangian, and then updates the multipliers. Once they stop
changing, the solver's certificate is that of the KKT conditions with those multipliers.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ...backend import Array, anywhere, repeat
from ...operators.rows import Rows
from ..objective import Objective, Point
from ..optimality import default_tol
from ..penalty import Penalty
from ..solution import Solution
from ..stopping import Control
from .edges import ON_EDGE, ConstrainedObjective
from .lagrangian import (
    LEEWAY,
    AugmentedLagrangian,
    infeasibility,
    update_multipliers,
    with_multipliers,
)

PATIENCE = 20  # after this many steps, a fit is suspected of having jammed against an edge
MAX_ROUNDS = 30
# rho, as a share of the curvature of all rows together. A small one finds the rows to hold in few
# steps. A large one finds their multipliers in few rounds, and suits a start on the edge.
FIRST_RHO, FINAL_RHO = 0.03, 3.0

Solve = Callable[[Objective, Penalty, Array, Control], Solution]


def solve_within_edges(
    attempt: Callable[[Penalty, Point, Control], Solution],
    solve: Solve,
    objective: ConstrainedObjective,
    penalty: Penalty,
    start: Point,
    control: Control,
) -> Solution:
    """``attempt`` a plain solve. If it jams or ends near an edge, ``solve`` with multipliers."""
    xp, budget = objective.space.xp, control.max_iter + 0 * start.loss
    from_edge = objective.rows_within(ON_EDGE, start.theta) > 0
    steps = xp.where(from_edge, 0.0, xp.minimum(budget, PATIENCE))
    first = attempt(penalty, start, replace(control, max_iter=steps))
    inside = first.point.theta
    # A row within a thousand margins may be on its way to the edge, with a gradient that has faded.
    is_near = objective.rows_within(1000, inside) > 0
    jammed = ~first.converged | (first.n_iter >= PATIENCE) | is_near
    jammed = jammed & ~first.is_separated() & (from_edge | (first.n_iter < budget))
    if not anywhere(jammed):
        return first

    # Newton's step is slow to leave an edge where the loss is infinite, so go back a little.
    theta = xp.where(jammed & ~first.converged, inside + (start.theta - inside) / 100, inside)
    control = replace(control, max_iter=xp.where(jammed, budget - first.n_iter, 0.0))
    rho = xp.where(from_edge, FINAL_RHO, FIRST_RHO + 0 * budget)
    last = _method_of_multipliers(solve, objective, penalty, theta, rho, control)
    point = _within_domain(objective, xp.where(jammed, last.point.theta, inside), inside)
    held = jammed & last.converged & xp.all(point.theta == last.point.theta, axis=-1, keepdims=True)
    # Such a point's gradient includes the multipliers, as its KKT conditions do.
    point = point._replace(gradient=xp.where(held, last.point.gradient, point.gradient))
    return last._replace(point=point, converged=held).after(first, jammed)


class _Round(NamedTuple):
    rows: Rows  # with their multipliers
    theta: Array
    n_iter: Array
    running: Array
    rho: Array  # see FIRST_RHO
    knee: Array
    margin: Array


class _Outcome(NamedTuple):
    before: _Round
    after: _Round
    solution: Solution
    feasible: Array  # whether every row is where its multiplier says that it should be
    squared_miss: Array
    crowded: Array


def _method_of_multipliers(
    solve: Solve,
    objective: ConstrainedObjective,
    penalty: Penalty,
    theta: Array,
    rho: Array,
    control: Control,
) -> Solution:
    """The solution's optimality also covers the held rows' distance from their edge."""
    xp, domain, zero = objective.space.xp, objective.domain, 0 * rho

    def lagrangian(now: _Round) -> AugmentedLagrangian:
        rho = now.rho * objective.n * domain.information
        return AugmentedLagrangian(objective.loss, domain, now.margin, rho, now.knee)

    def minimize(_: Any, now: _Round) -> tuple[_Outcome, Array]:
        early = now.running & (now.rho < FINAL_RHO)  # when a rough solution is enough
        tol = xp.maximum(xp.where(early, 1e-3, zero), control.tol + zero)
        steps = xp.where(now.running, xp.minimum(control.max_iter - now.n_iter, 2 * PATIENCE), 0.0)
        step_tol = xp.where(early, math.inf, control.step_tol + zero)
        inner = replace(control, tol=tol, max_iter=steps, step_tol=step_tol)
        loss = lagrangian(now)
        found = solve(replace(objective, loss=loss, rows=now.rows), penalty, now.theta, inner)
        theta, n_iter = found.point.theta, now.n_iter + found.n_iter

        # Nearer to an edge than this, a residual has less than half of the tolerance's digits.
        blur = 0.3 * objective.rounding(theta) / default_tol(objective.space) ** 0.5
        squared_miss, misplaced, unheld, crowded = now.rows.sum(infeasibility, loss, theta, blur)
        needed = objective.margin(theta)
        outdated = (needed > LEEWAY * now.margin) | (now.margin > LEEWAY * needed)
        feasible = ~early & ~outdated & (misplaced + unheld == 0)
        running = now.running & ~(feasible & found.converged) & ~found.is_separated()
        running = running & (n_iter < control.max_iter)

        rho = xp.where(early, 10 * now.rho, now.rho)
        knee = xp.where(running & ~early & (unheld > 0), 0.03 * now.knee, now.knee)
        margin = xp.where(running & outdated, needed, now.margin)
        after = _Round(now.rows, theta, n_iter, running, rho, knee, margin)
        return _Outcome(now, after, found, feasible, squared_miss, crowded), running

    def update(_: Any, last: _Outcome) -> _Round:
        before, after = last.before, last.after
        adapt = (before.rho >= FINAL_RHO) & last.solution.converged
        members = after.running, adapt, last.feasible
        rows = before.rows.map(update_multipliers, lagrangian(before), after.theta, *members)
        return after._replace(rows=rows)

    rows, knee = objective.rows.map(with_multipliers, theta.shape[:-1]), domain.room() / 1000 + zero
    first = _Round(rows, theta, zero, control.max_iter > 0, rho, knee, objective.margin(theta))
    outcome = repeat(minimize, update, first, MAX_ROUNDS - 1)
    _, last, found, feasible, squared_miss, crowded = outcome
    # If the margin is not negligible for every row, holding some rows at it proves nothing.
    feasible = feasible & ((crowded == 0) | (squared_miss == 0))
    distance = xp.maximum(xp.sqrt(squared_miss) / domain.room(), 2 * control.tol + zero)
    optimality = xp.where(feasible, found.optimality, xp.maximum(found.optimality, distance))
    converged = found.converged & feasible
    return found._replace(optimality=optimality, n_iter=last.n_iter, converged=converged)


def _within_domain(objective: Objective, theta: Array, inside: Array) -> Point:
    """An unfinished solve may leave rows past the edge. If so, go back towards ``inside``."""
    xp, point = objective.space.xp, objective.evaluate(theta)
    for share in (1e-4, 1e-2, 0.3, 1.0):
        if not anywhere(~point.is_finite()):
            break
        between = inside + (1 - share) * (theta - inside)
        point = objective.evaluate(xp.where(point.is_finite(), point.theta, between))
    return point
