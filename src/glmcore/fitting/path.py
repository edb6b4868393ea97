"""Solving a model at many penalties: the grid, and the solution at each of its values."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Space, is_lazy, to_numpy
from ..data.checks import not_negative, numbers_in, positive_number, whole_number
from ..operators.base import BLOCK
from ..solvers.constrained.edges import domain_of
from ..solvers.objective import Point
from ..solvers.optimality import certify
from ..solvers.paths.continuation import Continuation
from ..solvers.paths.solve import solve_path
from ..solvers.penalty import Penalty
from ..solvers.solution import Solution, stacked
from ..solvers.solver import Solver
from ..solvers.stopping import Control
from .checks.run import needs_checks, run_checks
from .checks.ties import break_ties
from .pipeline import MAX_ITER, prepare, read_control, solve_model
from .setup import Setup

FLATTENING = 100  # a ridge of this many times a coefficient's curvature all but removes it


@dataclass(frozen=True)
class PathPlan:
    """A path's settings. At grid value t, l1 is ``t * l1_share`` and l2 gains ``t * l2_share``."""

    grid: Any = None
    l1_share: float = 1.0
    l2_share: float = 0.0
    n_penalties: int = 100
    min_ratio: float | None = None
    tol: float | None = None
    max_iter: int = MAX_ITER
    share: float = 1.0  # multiplies every penalty, for a fold that holds this share of the weight
    group_ratio: float = 1.0  # if there are groups, their part of l1; the rest is for the L1 term


def plan_path(
    grid: Any,
    l1_ratio: Any,
    n_penalties: Any,
    min_ratio: Any,
    tol: Any,
    max_iter: Any,
    groups: Any = None,
    group_ratio: Any = 1.0,
) -> PathPlan:
    """Check the arguments that shape a path."""
    if l1_ratio != 0 and positive_number(l1_ratio, "l1_ratio") > 1:
        raise ValueError(f"l1_ratio is {l1_ratio}, but must be from 0, the ridge, to 1, the lasso")
    if min_ratio is not None and positive_number(min_ratio, "min_ratio") >= 1:
        raise ValueError(f"min_ratio is {min_ratio}, but must be between 0 and 1")
    if group_ratio != 0 and positive_number(group_ratio, "group_ratio") > 1:
        raise ValueError(
            f"group_ratio is {group_ratio}, but must be from 0, the lasso, to 1, the group lasso"
        )
    if group_ratio != 1 and groups is None:
        raise ValueError(f"group_ratio is {group_ratio}, but there are no groups; pass groups")
    n_penalties = whole_number(n_penalties, "n_penalties", 1)
    if grid is not None:
        grid = not_negative(numbers_in(Space(), grid, "l1"), "l1")
        if grid.ndim > 1 or grid.size == 0:
            raise ValueError(
                f"l1 has shape {grid.shape}, but a path's l1 is a list of penalties; "
                "weigh single coefficients with penalty_factor"
            )
        grid = grid.reshape(-1).tolist()
    l1_share, l2_share = (1.0, (1 - l1_ratio) / (2 * l1_ratio)) if l1_ratio else (0.0, 1.0)
    shares = l1_share, l2_share
    return PathPlan(grid, *shares, n_penalties, min_ratio, tol, max_iter, 1.0, group_ratio)


class Stop(NamedTuple):
    """One point of a path."""

    t: float
    setup: Setup
    solution: Solution


def fit_grid(
    whole: Setup,
    plan: PathPlan,
    tick: Callable[[], Any],
    is_fold: bool = False,
    known_gram: Callable[[Setup], Array | None] | None = None,
) -> tuple[list[Stop], Array | None]:
    """Return the solution at each value of the grid, and a quadratic loss's Gram matrix if any.

    The solutions are in the grid's order, but are found from the largest penalty down. A fold is
    only scored, so it needs the certificate, but neither the last digits nor a rule for ties.
    """
    family, count = whole.data.description.family, len(plan.grid or range(plan.n_penalties))

    def make_solver(setup: Setup) -> Solver:
        return Solver(setup.objective, penalty_at(setup, plan, 1.0), count)

    setup, solver, point = prepare(whole, family, make_solver)
    if solver.plan.covariance and known_gram is not None:
        solver.memory = known_gram(setup)
    control, at = read_control(setup, plan.tol, plan.max_iter), partial(penalty_at, setup, plan)
    null, largest = _null_fit(setup, solver, point, control, at(1.0))
    has_null = bool(setup.objective.space.xp.all(null.converged))
    grid = plan.grid or _default_grid(setup, null.point, largest, plan)
    order = sorted(range(len(grid)), key=lambda i: -grid[i])
    positive = [grid[i] for i in order if grid[i] > 0]
    above = sum(t >= largest for t in positive) if plan.l1_share and has_null else 0

    # If the null fit failed, separation is likely, and only the last steps of a solve show it.
    inner = replace(control, step_tol=math.inf) if is_fold and has_null else control
    path = Continuation(lower := positive[above:], at, null.point, inner)
    found = [*_ticking(chain([null] * above, solve_path(solver, path)), tick)]
    if found[above:] and not is_fold:
        found[above:] = break_ties(solver, lambda k: at(lower[k]), found[above:], control.tol)
    stops = [Stop(t, setup, solution) for t, solution in zip(positive, found)]
    for k in _to_check(setup, found):
        stops[k] = Stop(positive[k], *run_checks(setup, at(positive[k]), found[k], control))

    def last(_: Point) -> Array:
        return setup.to_plain((found or [null])[-1].point.theta)

    for _ in order[len(positive) :]:  # with no penalty left, more columns may be collinear
        bare = replace(whole, penalty=penalty_at(whole, plan, 0.0))
        stops.append(Stop(0.0, *solve_model(bare, family, control, last)))
        tick()
    gram = solver.memory if solver.plan.covariance and not setup.has_basis else None
    return [stops[k] for k in np.argsort(order)], gram


def _to_check(setup: Setup, solutions: list[Solution]) -> Iterator[int]:
    """The positions of those that may need the checks. Small ones, or a GPU's, go together."""
    space, size = setup.objective.space, math.prod((*setup.batch, setup.objective.size))
    is_small = size <= BLOCK // 64 and space.is_eager_cpu
    together = is_small or is_lazy(setup.objective.scaling.norms)
    if not together or domain_of(setup.objective) is not None:
        yield from range(len(solutions))
        return
    for first in range(0, len(solutions), length := max(BLOCK // size, 1)):
        marks = needs_checks(setup, stacked(solutions[first : first + length]))
        marks = space.xp.any(space.xp.reshape(marks, (marks.shape[0], -1)), axis=-1)
        yield from (first + np.flatnonzero(to_numpy(marks))).tolist()


def estimates_of(stops: list[Stop]) -> list[tuple[Array, Array]]:
    """Each predictor's coef and intercept, with the stops along a first axis."""
    first, xp = stops[0].setup, stops[0].setup.objective.space.xp
    if all(stop.setup is first for stop in stops):
        thetas = xp.stack([stop.solution.point.theta for stop in stops])
        return [layout.split(thetas) for layout in first.layouts]
    each = zip(*(estimates_of([stop]) for stop in stops))
    return [(xp.concat([b for b, _ in own]), xp.concat([a for _, a in own])) for own in each]


def _ticking(solutions: Any, tick: Callable[[], Any]) -> Iterator[Solution]:
    for solution in solutions:
        tick()
        yield solution._replace(point=solution.point._replace(hessian=None))


def _null_fit(
    setup: Setup, solver: Solver, point: Point, control: Control, penalty: Penalty
) -> tuple[Solution, float]:
    """The fit with every penalized coefficient at zero, and the least grid value that gives it."""
    xp, penalized = setup.objective.space.xp, setup.penalty.kinked
    pinned, reachable = penalty.pin(penalized), not bool(xp.any(penalized & (point.theta != 0)))
    if not reachable:  # the start of a loss that is not convex may have left zero by choice
        zeroed = solver.evaluate(pinned.project(point.theta))
        # Bounds, or the link's domain, may keep a penalized coefficient off zero at any penalty.
        if reachable := bool(xp.all(zeroed.is_finite() & ~(penalized & (zeroed.theta != 0)))):
            point = zeroed
    if not solver.plan.covariance:
        solver = Solver(setup.objective, pinned)  # since a path's plan has no working sets
    null = solver.solve(pinned, point, control if reachable else replace(control, max_iter=0))
    bare = certify(setup.objective.scaling, penalty.without_norms(), null.point)
    needed = xp.where(penalized, penalty.least_multiple(bare.violation), 0.0)
    needed = xp.where(xp.isfinite(needed) & (bare.optimality > control.tol), needed, 0.0)
    return null._replace(converged=null.converged & reachable), float(xp.max(needed))


def _default_grid(setup: Setup, null: Point, largest: float, plan: PathPlan) -> list[float]:
    """From the null model down to where neither part of the penalty shrinks much."""
    if not bool(setup.objective.space.xp.any(setup.penalty.kinked)):
        raise ValueError(
            "no coefficient is penalized, so there is no default grid; give some column a "
            "positive penalty_factor, or pass l1"
        )
    ratio = plan.min_ratio or (1e-2 if setup.data.n < setup.layouts[0].p else 1e-3)
    first = largest or 1.0  # if it is zero, every penalty gives the null model
    last = ratio * first
    if plan.l2_share:
        halving = curvatures(setup, null) / (2 * plan.l2_share)
        first = first if plan.l1_share else FLATTENING * halving.max()
        last, weak = ratio * first, ratio * halving.min()
        # The grid is lengthened if its last ridge would be ten times too strong.
        if plan.min_ratio is None and (last > 10 * weak or not plan.l1_share):
            last = weak
    steps = max(plan.n_penalties - 1, 1)
    return [float(first * (last / first) ** (k / steps)) for k in range(plan.n_penalties)]


def curvatures(setup: Setup, point: Point) -> np.ndarray:
    """The loss's curvature in each penalized coefficient, for each unit of its penalty factor."""
    scaling, factors = setup.objective.scaling, setup.penalty.l1 * setup.scale
    each = point.curvature_norm[..., :1] / scaling.sqrt_weight * scaling.norms**2 / factors
    each = to_numpy(scaling.space.xp.where(setup.empty, math.inf, each)).astype(float)
    each = each[np.isfinite(each) & (each > 0)]
    return each if len(each) else np.ones(1)


def penalty_at(setup: Setup, plan: PathPlan, t: float) -> Penalty:
    base = setup.penalty
    l2, matrix = base.l2, base.matrix
    if plan.share != 1:
        l2, matrix = (None if part is None else plan.share * part for part in (l2, matrix))
    if plan.l2_share:
        l2 = (0.0 if l2 is None else l2) + t * plan.share * plan.l2_share * base.l1 * setup.scale
    amount, groups = t * plan.share * plan.l1_share, base.groups
    if groups is not None:
        has_groups = plan.l1_share * plan.group_ratio > 0
        groups = groups.scaled(amount * plan.group_ratio) if has_groups else None
        amount = amount * (1 - plan.group_ratio)
    return replace(base, l1=amount * base.l1, l2=l2, matrix=matrix, groups=groups)
