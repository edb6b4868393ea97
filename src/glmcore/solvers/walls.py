"""Walls: values of the predictor at which the domain ends while the loss is still falling.

With the identity link, the loss of a Poisson row with y = 0 falls all the way to a mean of zero,
and is undefined beyond. Steps jam against that wall, and the optimum may lie on it. There the
gradient does not vanish: it is balanced by a force, a Lagrange multiplier, on each row at the wall.

The method of multipliers finds those forces with the same solver. The loss is continued through
the wall, and a spring pushes back. After each solve, a row's force becomes what its spring exerts.
Once the forces stop changing, the solver's certificate is that of the KKT conditions with them.

A light row hardly resists heavy ones until it is almost on a wall, and steps jam there too. So very
uneven weights begin with a floor under them, which each solve lowers.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ..backend import Array, anywhere, repeat
from ..backend.linalg import dot
from ..operators.rows import Chunk, Rows
from .curvature import Curvature
from .misfit import Solver
from .objective import Objective, Point, Walls
from .optimality import default_tol
from .penalty import Penalty
from .springs import (
    LEEWAY,
    TOUCHING,
    Sprung,
    attach,
    count,
    distances,
    faults,
    lift,
    match,
    room,
    tighten,
)
from .stopping import Control, Solution

PATIENCE = 20  # the steps allowed before a jam is suspected
ROUNDS = 30  # the most updates of the forces
# A spring's stiffness, as a share of all rows' curvature. Soft ones find the rows to hold in few
# steps. Stiff ones find the forces in few rounds, and suit a start that is at the wall already.
SOFT, STIFF = 0.03, 3.0
STIFFEN = 10  # a round makes soft springs this much stiffer
ROUGH = 1e-3  # the tolerance of a solve while the springs are soft
FIRST_TOL = 1e-4  # with uneven weights, that of a first solve whose springs are stiff already
FORCING = 0.01  # and later with uneven weights, as a share of how far the rows are from their place
# Where a loss that ends infinitely steep turns straight, as a share of the room; and the share of
# that which is left after a round in which some row lay on the straight part with no force.
KNEE, KNEE_KEPT = 1e-3, 0.03
# The first floor under very uneven weights, as a share of their mean; what a round divides it by;
# and the share of the floor above which a weight has no need of it.
FIRST_FLOOR, EASE, NEEDLESS = 0.1, 100.0, 1 / 3
# How far a jammed fit goes back towards its start: a little, or a long way if the floor will
# change the problem in any case.
NUDGE, RETREAT = 0.01, 0.5
RETURNS = (1e-4, 1e-2, 0.3, 1.0)  # the shares of the way back that an unfinished fit tries
NEAR = 1000  # a row within this many margins of a wall may be on its way, with a faded gradient
PRESSED = 0.02  # a light row within this share of the room may be holding back heavy ones
MARGIN = 0.1  # how far inside a wall its rows are held, in tolerances of the room
ROUNDING = 8  # a predictor is off by less than this many eps of its terms
USUAL = 0.3  # and usually by less than this share of that


def around_walls(
    solve: Solver, curvature: Curvature, penalty: Penalty, point: Point, control: Control
) -> Solution:
    """``solve``, and for members that jam or end beside a wall, again with forces on the rows."""
    objective, xp = curvature.objective, curvature.objective.space.xp
    if objective.edges is None:
        return solve(curvature, penalty, point, control)
    budget, zero = control.max_iter + 0 * point.loss, xp.zeros_like(point.loss)
    warm = (zero if point.edge_rows is None else point.edge_rows) > 0
    if objective.yardsticks is not None:  # the solve before this may have ended there unfinished
        warm = warm | (rows_within(TOUCHING, objective, point.theta) > 0)
    steps = xp.where(warm, 0.0, xp.minimum(budget, PATIENCE))
    first = solve(curvature, penalty, point, replace(control, max_iter=steps))
    jammed = warm | ~first.converged | (first.n_iter >= PATIENCE)
    jammed = jammed | (rows_within(NEAR, objective, first.point.theta) > 0)
    jammed = (
        jammed & ~xp.any(first.diverging, axis=-1, keepdims=True) & (warm | (first.n_iter < budget))
    )
    if not anywhere(jammed):
        return first

    curvature.forget()
    inside = first.point.theta
    # Rows whose loss is infinite at the wall may be near it too, and Newton's step leaves slowly.
    stuck = jammed & ~first.converged
    eased = stuck & ~warm & _is_uneven(objective) & (objective.yardsticks is None)
    back = xp.where(eased, RETREAT, NUDGE + zero)
    theta = xp.where(stuck, inside + back * (point.theta - inside), inside)
    control = replace(control, max_iter=xp.where(jammed, budget - first.n_iter, 0.0))
    share = xp.where(warm, STIFF, SOFT + zero)
    last = _with_forces(solve, objective, penalty, theta, share, eased, control)
    point = _within_domain(objective, xp.where(jammed, last.point.theta, inside), inside)
    held = jammed & last.converged & xp.all(point.theta == last.point.theta, axis=-1, keepdims=True)
    point = point._replace(
        gradient=xp.where(held, last.point.gradient, point.gradient),
        edge_rows=xp.where(held, rows_within(TOUCHING, objective, point.theta), 0.0),
    )
    return last._replace(point=point, converged=held).after(first, jammed)


class _Stage(NamedTuple):
    """Before one solve of the method of multipliers."""

    rows: Rows  # with their springs
    theta: Array
    n_iter: Array
    running: Array
    share: Array  # the springs' stiffness; see SOFT
    floor: Array  # under the weights
    enough: Array  # the tolerance, unless the caller's is larger
    knee: Array
    margin: Array


def _with_forces(
    solve: Solver,
    objective: Objective,
    penalty: Penalty,
    theta: Array,
    share: Array,
    eased: Array,
    control: Control,
) -> Solution:
    """The method of multipliers. Its optimality also covers the held rows' distance from a wall."""
    xp, walls, zero = objective.space.xp, objective.edges, 0 * share
    uneven = _is_uneven(objective)
    assert walls is not None
    heavy = xp.where(uneven, objective.sqrt_weight**2 / objective.n, zero)
    # Such a fit is solved again by other yardsticks, so the first need not struggle for digits.
    provisional = uneven & (objective.yardsticks is None)

    def sprung(now: _Stage) -> Sprung:
        stiffness = now.share * objective.n * walls.information
        return Sprung(objective.loss, walls, now.margin, now.knee, stiffness)

    def settle(_: Any, now: _Stage) -> tuple[tuple[Any, ...], Array]:
        rows, floor = now.rows, now.floor / EASE
        if anywhere(now.floor > 0):
            rows = rows.map(lift, now.floor)
            floor = xp.where(now.rows.sum(_lighter, NEEDLESS * floor)[0] > 0, floor, 0.0)
        stage = Curvature(replace(objective, loss=sprung(now), rows=rows))
        soft = now.running & ((now.share < STIFF) | (now.floor > 0))
        tol = xp.maximum(xp.where(soft, ROUGH, now.enough), control.tol + zero)
        exact = tol <= control.tol
        most = xp.where(exact | soft, 2 * PATIENCE + zero, PATIENCE // 2)
        steps = xp.where(now.running, xp.minimum(control.max_iter - now.n_iter, most), 0.0)
        polish = xp.astype(~xp.any(soft | (now.running & ~exact)), share.dtype)
        inner = replace(control, tol=tol, max_iter=steps, polish=polish)
        found = solve(stage, penalty, stage.evaluate(now.theta), inner)
        theta, n_iter = found.point.theta, now.n_iter + found.n_iter
        stiffen = ~soft & (found.converged | (uneven & (found.optimality < ROUGH)))

        # Nearer to a wall than this, a row's pull has less than half of the tolerance's digits.
        blur = USUAL * _rounding(objective, theta) / default_tol(objective.space) ** 0.5
        squares, misses, unheld, crowded = now.rows.sum(faults, sprung(now), theta, blur)
        needed = safe_margin(objective, theta)
        outdated = (needed > LEEWAY * now.margin) | (now.margin > LEEWAY * needed)
        placed = ~soft & exact & ~outdated & (misses + unheld == 0)
        running = now.running & ~(placed & (found.converged | provisional))
        running = running & (n_iter < control.max_iter)
        running = running & ~xp.any(found.diverging, axis=-1, keepdims=True)
        knee = xp.where(running & ~soft & (unheld > 0), KNEE_KEPT * now.knee, now.knee)
        margin = xp.where(running & outdated, needed, now.margin)
        share_next = xp.where(soft & (now.share < STIFF), STIFFEN * now.share, now.share)
        # With uneven weights the last digits are dear, and wasted while the forces still change.
        enough = xp.minimum(FORCING * xp.sqrt(squares) / room(walls), ROUGH)
        enough = xp.where(uneven & (misses > 0), enough, 0.0)
        after = _Stage(now.rows, theta, n_iter, running, share_next, floor, enough, knee, margin)
        return (now, after, found, stiffen, placed, squares, crowded), running

    def push(_: Any, settled: tuple[Any, ...]) -> _Stage:
        now, after, _, stiffen, placed, *_ = settled
        rows = now.rows.map(tighten, sprung(now), after.theta, after.running, stiffen, placed)
        unmatched = after.running & uneven & ((now.floor > 0) | (now.n_iter == 0))
        if anywhere(unmatched):
            fall = xp.where(now.floor > 0, EASE, 1.0 + zero)
            rows = rows.map(match, walls, unmatched, heavy, after.floor, fall)
        return after._replace(rows=rows)

    near = xp.where(eased, -math.inf, PRESSED * room(walls))
    rows = objective.rows.map(attach, walls, theta, near, heavy)
    rough = xp.where(eased, FIRST_FLOOR * heavy, 0.0), xp.where(uneven, FIRST_TOL, zero)
    ends = KNEE * room(walls) + zero, safe_margin(objective, theta)
    first = _Stage(rows, theta, zero, control.max_iter > 0, share, *rough, *ends)
    _, last, found, _, placed, squares, crowded = repeat(settle, push, first, ROUNDS - 1)
    # Where the margin is not negligible for every row, holding some at it proves nothing.
    placed = placed & ((crowded == 0) | (squares == 0))
    distance = xp.maximum(xp.sqrt(squares) / room(walls), 2 * control.tol + zero)  # above tol
    optimality = xp.where(placed, found.optimality, xp.maximum(found.optimality, distance))
    converged = found.converged & placed
    return found._replace(optimality=optimality, n_iter=last.n_iter, converged=converged)


def _is_uneven(objective: Objective) -> Array:
    """The shortcuts for uneven weights count on a second look, which a trace does not take."""
    return objective.uneven & (not objective.space.is_traced)


def _lighter(chunk: Chunk, limit: Array) -> tuple[Array]:
    return (count((chunk.prior() > 0) & (chunk.prior() < limit), limit),)


def rows_within(margins: float, objective: Objective, theta: Array) -> Array:
    """How many rows are within that many margins of a wall that they could rest on."""
    return objective.rows.sum(
        _within, objective.edges, theta, margins * safe_margin(objective, theta)
    )[0]


def _within(chunk: Chunk, walls: Walls, theta: Array, limit: Array) -> tuple[Array]:
    distance = distances(chunk, walls, chunk.y, chunk.predictors(theta)[0])
    return (count(distance < limit, theta),)


def safe_margin(objective: Objective, theta: Array) -> Array:
    """Too little to matter, but more than the rounding of ``X @ coef + intercept + offset``."""
    assert objective.edges is not None
    return MARGIN * default_tol(objective.space) * room(objective.edges) + _rounding(
        objective, theta
    )


def _rounding(objective: Objective, theta: Array) -> Array:
    space, walls = objective.space, objective.edges
    assert walls is not None
    terms = (theta * walls.sizes)[..., : objective.widths[0]]
    size = space.xp.sqrt(dot(terms, terms)) + objective.base_size[..., :1] + abs(walls.inside)
    return ROUNDING * space.eps * size


def _within_domain(objective: Objective, theta: Array, inside: Array) -> Point:
    """The point at ``theta`` or, if the springs were left stretched, on the way to ``inside``."""
    xp, point = objective.space.xp, objective.evaluate(theta)
    for share in RETURNS:
        if not anywhere(~point.usable()):
            break
        between = inside + (1 - share) * (theta - inside)
        point = objective.evaluate(xp.where(point.usable(), point.theta, between))
    return point
