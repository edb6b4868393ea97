"""Solving a model at many penalties: the grid, and the solution at each of its values."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Space, is_lazy, to_numpy
from ..data.checks import not_negative, numbers_in, positive_number, whole_number
from ..operators.base import BLOCK
from ..solvers.condensed import Condensed
from ..solvers.costs import is_worth_condensing
from ..solvers.curvature import Curvature
from ..solvers.objective import Point
from ..solvers.optimality import certify
from ..solvers.path import by_the_rows, solve_path
from ..solvers.penalty import Penalty
from ..solvers.rank import plain_gram
from ..solvers.stopping import Control, Solution, stacked
from ..solvers.trail import Trail
from ..solvers.working_set import solve
from .focus import refocus, suspects
from .guides import Guide
from .setup import Setup
from .steps import MAX_ITER, begin, solve_model
from .ties import untie

FLATTENING = 100  # a ridge of this many times a coefficient's curvature all but removes it
LEEWAY = 10  # a default grid is lengthened if its last ridge is this many times too strong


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
    return PathPlan(
        grid, l1_share, l2_share, n_penalties, min_ratio, tol, max_iter, 1.0, group_ratio
    )


class Stop(NamedTuple):
    """One point of a path."""

    t: float
    setup: Setup
    solution: Solution


def walk(
    whole: Setup,
    plan: PathPlan,
    control: Control,
    tick: Callable[[], Any],
    guide: Guide | None = None,
    keep: Callable[[Array], Any] | None = None,
) -> list[Stop]:
    """The solution at each value of the grid, in its order. They are found from the top down.

    A fold has a ``guide``. To ``keep`` is handed the Gram matrix for one, if there is any.
    """
    family = whole.data.description.family
    setup, curvature, point = begin(whole, family)
    if is_worth_condensing(setup.objective, len(plan.grid or range(plan.n_penalties))):
        curvature, point = _condensed(setup, curvature, point, guide)
        if keep is not None and not setup.has_basis:
            keep(point.gram)
    careful = replace(control, polish=True)
    null, largest = _null_fit(setup, curvature, point, careful, plan)
    has_null = bool(setup.objective.space.xp.all(null.converged))
    control = control if has_null else careful  # only the last steps show a way out to infinity
    grid = plan.grid or _default_grid(setup, null.point, largest, plan)
    order = sorted(range(len(grid)), key=lambda i: -grid[i])
    positive = [grid[i] for i in order if grid[i] > 0]
    above = [t for t in positive if plan.l1_share and has_null and t >= largest]
    below, at = positive[len(above) :], partial(penalty_at, setup, plan)
    guesses = (
        None if guide is None else partial(guide.guesses, setup, order[len(above) : len(positive)])
    )
    solved = [*_ticking([null] * len(above), tick)]
    trail = Trail(below, at, null.point, control)
    found = [*_ticking(solve_path(curvature, trail, guesses), tick)]
    if isinstance(curvature.objective, Condensed):
        both = by_the_rows(
            curvature.objective, setup.objective, positive, at, solved + found, control
        )
        solved, found = both[: len(above)], both[len(above) :]
    if found and guide is None:  # a fold is only scored, and ties do not change a score
        found = untie(curvature, lambda k: at(below[k]), found, control.tol)
    stops = [Stop(t, setup, solution) for t, solution in zip(positive, solved + found)]
    for k in _doubtful(setup, solved + found):
        t, _, solution = stops[k]
        stops[k] = Stop(t, *refocus(setup, solution, careful, partial(at, t)))
    for _ in order[len(positive) :]:  # with no penalty left, more columns may be collinear
        bare, last = replace(whole, penalty=penalty_at(whole, plan, 0.0)), (found or [null])[-1]
        start = partial(_theta_of, setup, last)
        stops.append(Stop(0.0, *solve_model(bare, family, careful, start)))
        tick()
    return [stops[k] for k in np.argsort(order)]


def _condensed(
    setup: Setup, curvature: Curvature, point: Point, guide: Guide | None
) -> tuple[Curvature, Point]:
    gram = point.gram if curvature.stride == 1 else None
    gram = guide.gram_of(setup) if guide and gram is None else gram
    if gram is None and setup.data.chunk is not None and not setup.has_basis:
        (gram,) = plain_gram(setup.centred_rows("a path"))  # one large product beats many
    point = point._replace(gram=setup.objective.gram(point.theta) if gram is None else gram)
    return Curvature(Condensed.at(setup.objective, point)), point


def _doubtful(setup: Setup, solutions: list[Solution]) -> Iterator[int]:
    """The positions of those that need a second look. Small ones, or a GPU's, are asked at once."""
    xp, size = setup.objective.space.xp, math.prod((*setup.batch, setup.objective.size))
    is_small = size <= BLOCK // 64 and setup.objective.space.is_eager_cpu
    if not (is_small or is_lazy(setup.objective.norms)) or setup.objective.edges is not None:
        yield from range(len(solutions))
        return
    for first in range(0, len(solutions), length := max(BLOCK // size, 1)):
        marks = suspects(setup, stacked(solutions[first : first + length]))
        marks = xp.any(xp.reshape(marks, (marks.shape[0], -1)), axis=-1)
        yield from (first + np.flatnonzero(to_numpy(marks))).tolist()


def estimates_of(stops: list[Stop]) -> list[tuple[Array, Array]]:
    """Each predictor's coef and intercept, with the stops along a first axis."""
    first, xp = stops[0].setup, stops[0].setup.objective.space.xp
    if all(stop.setup is first for stop in stops):
        thetas = xp.stack([stop.solution.point.theta for stop in stops])
        return [layout.split(thetas) for layout in first.layouts]
    each = zip(*(estimates_of([stop]) for stop in stops))
    return [(xp.concat([b for b, _ in own]), xp.concat([a for _, a in own])) for own in each]


def _theta_of(setup: Setup, solution: Solution, _: Point) -> Any:
    return setup.to_plain(solution.point.theta)


def _ticking(solutions: Any, tick: Callable[[], Any]) -> Iterator[Solution]:
    for solution in solutions:
        tick()
        yield solution._replace(point=solution.point._replace(gram=None))


def _null_fit(
    setup: Setup, curvature: Curvature, point: Point, control: Control, plan: PathPlan
) -> tuple[Solution, float]:
    """The fit with every penalized coefficient at zero, and the least grid value that gives it."""
    xp, penalty = setup.objective.space.xp, penalty_at(setup, plan, 1.0)
    penalized = setup.penalty.kinked
    reachable = not bool(xp.any(penalized & (point.theta != 0)))
    if not reachable:  # the start of a loss that is not convex may have left zero by choice
        zeroed = setup.objective.evaluate(penalty.pin(penalized).project(point.theta))
        # Bounds, or the link's domain, may keep a penalized coefficient off zero at any penalty.
        if reachable := bool(xp.all(zeroed.usable() & ~(penalized & (zeroed.theta != 0)))):
            curvature.forget()
            point = curvature.evaluate(zeroed.theta)
    steps = control if reachable else replace(control, max_iter=0)
    null = solve(curvature, penalty.pin(penalized), point, steps)
    bare = certify(setup.objective, penalty.without_norms(), null.point)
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
        if plan.min_ratio is None and (last > LEEWAY * weak or not plan.l1_share):
            last = weak
    steps = max(plan.n_penalties - 1, 1)
    return [float(first * (last / first) ** (k / steps)) for k in range(plan.n_penalties)]


def curvatures(setup: Setup, point: Point) -> np.ndarray:
    """The loss's curvature in each penalized coefficient, for each unit of its penalty factor."""
    objective, factors = setup.objective, setup.penalty.l1 * setup.scale
    each = point.stiffness[..., :1] / objective.sqrt_weight * objective.norms**2 / factors
    each = to_numpy(objective.space.xp.where(setup.empty, math.inf, each)).astype(float)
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
        groups = (
            groups.scaled(amount * plan.group_ratio) if plan.l1_share * plan.group_ratio else None
        )
        amount = amount * (1 - plan.group_ratio)
    return replace(base, l1=amount * base.l1, l2=l2, matrix=matrix, groups=groups)
