"""`glmcore.fit_path`: one fit for each of a decreasing sequence of penalties."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

from ..backend import Array, Space, arithmetic, require, to_numpy
from ..families import Family, as_family
from ..solvers.curvature import Curvature
from ..solvers.optimality import certify
from ..solvers.penalty import Penalty
from ..solvers.problem import Point
from ..solvers.stopping import Control, Solution
from ..solvers.working_set import solve, solve_path
from .checks import not_negative, numbers_in, per_coefficient, positive_number, whole_number
from .diagnosis import announce, diagnose
from .glm import MAX_ITER, begin, estimates_shape, read_control, set_up_glm, shape_findings
from .inputs import Data, read
from .predictor import Options
from .result import Fit, result_of
from .setup import Setup
from .start import better_start


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The result of `fit_path`. ``path[i]`` is the `Fit` at the penalty ``path.l1[i]``.

    Attributes
    ----------
    l1 : (k,)
    coef : (k, ..., p)
    intercept, converged, n_iter, optimality, deviance : (k, ...)
    """

    l1: Array
    _fits: tuple[Fit, ...]

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, i: int) -> Fit:
        return self._fits[i]

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    def __repr__(self) -> str:
        ends = " to ".join(f"{float(self.l1[i]):.4g}" for i in (0, -1))
        return f"<Path: {self[0].family}, {len(self)} penalties from {ends}>"

    def _stack(self, field: str) -> Array:
        return Space.of(self.l1).xp.stack([getattr(fit, field) for fit in self._fits])

    coef = cached_property(lambda self: self._stack("coef"))
    intercept = cached_property(lambda self: self._stack("intercept"))
    converged = cached_property(lambda self: self._stack("converged"))
    n_iter = cached_property(lambda self: self._stack("n_iter"))
    optimality = cached_property(lambda self: self._stack("optimality"))
    deviance = cached_property(lambda self: self._stack("deviance"))


@dataclass(frozen=True)
class PathPlan:
    """A path's settings. At grid value t, l1 is ``t * l1_share`` and l2 gains ``t * l2_share``."""

    family: Family
    options: Options  # its l1 holds the penalty factors
    grid: Any = None
    l1_share: float = 1.0
    l2_share: float = 0.0
    n_penalties: int = 100
    min_ratio: float | None = None
    tol: float | None = None
    max_iter: int = MAX_ITER


def fit_path(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    l1: Any = None,
    l1_ratio: float = 1.0,
    penalty_factor: Any = 1.0,
    l2: Any = 0.0,
    n_penalties: int = 100,
    min_ratio: float | None = None,
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    standardize: bool = False,
    lower: Any = None,
    upper: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    missing: str = "raise",
    progress: bool = False,
) -> Path:
    """Fit at many penalties, each certified over all columns. Other arguments are as in `fit`.

    At the grid value t, coefficient j has the L1 penalty ``t * penalty_factor[j]``, and its L2
    penalty is ``l2`` plus ``t * penalty_factor[j] * (1 - l1_ratio) / (2 * l1_ratio)``.

    Parameters
    ----------
    l1 : (k,)
        The grid, which is solved in full and reported in the order given. The default falls
        geometrically from the least penalty at which every penalized coefficient is zero.
    l1_ratio
        The elastic net's mixing, above 0 and at most 1, as glmnet's ``alpha``.
    penalty_factor : number or (p,)
        Zero leaves a column unpenalized. The factors are not rescaled.
    l2
        A ridge penalty that stays the same along the path.
    n_penalties, min_ratio
        The length of the default grid, and its last value as a share of its first: 1e-3, or
        1e-2 if there are more columns than rows.
    progress
        Whether to show a progress bar.

    Examples
    --------
    >>> path = fit_path([[-1.0], [1.0]], [0.0, 4.0], l1=[4.0, 2.0, 0.0])
    >>> path.coef.round(6).ravel()
    array([0., 1., 2.])
    """
    options = Options(intercept, penalty_factor, l2, lower, upper, standardize)
    plan = plan_path(as_family(family, link), options, l1, l1_ratio, n_penalties, min_ratio, tol, max_iter)
    data = read(X, y, plan.family.distribution, weights, offset, missing=missing, penalized=True)
    with progress_bar(progress, plan, 1) as tick:
        return path_of(data, plan, tick)


def plan_path(
    family: Family,
    options: Options,
    grid: Any,
    l1_ratio: Any,
    n_penalties: Any,
    min_ratio: Any,
    tol: Any,
    max_iter: Any,
) -> PathPlan:
    """Check the arguments that shape a path."""
    if l1_ratio == 0 or positive_number(l1_ratio, "l1_ratio") > 1:
        raise ValueError(
            f"l1_ratio is {l1_ratio}, but must be above 0 and at most 1; "
            "for a path that is nearly ridge use 0.001"
        )
    if min_ratio is not None and positive_number(min_ratio, "min_ratio") >= 1:
        raise ValueError(f"min_ratio is {min_ratio}, but must be between 0 and 1")
    n_penalties = whole_number(n_penalties, "n_penalties", 1)
    if grid is not None:
        grid = not_negative(numbers_in(Space(), grid, "l1"), "l1")
        if grid.ndim > 1 or grid.size == 0:
            raise ValueError(
                f"l1 has shape {grid.shape}, but a path's l1 is a list of penalties; "
                "weigh single coefficients with penalty_factor"
            )
        grid = grid.reshape(-1).tolist()
    l2_share = (1 - l1_ratio) / (2 * l1_ratio)
    return PathPlan(family, options, grid, 1.0, l2_share, n_penalties, min_ratio, tol, max_iter)


@contextmanager
def progress_bar(wanted: bool, plan: PathPlan, paths: int) -> Iterator[Callable[[], Any]]:
    """A function to call after each fit."""
    if not wanted:
        yield lambda: None
        return
    total = paths * (plan.n_penalties if plan.grid is None else len(plan.grid))
    with require("tqdm.auto", "progress").tqdm(total=total, unit="fit") as bar:
        yield bar.update


def path_of(data: Data, plan: PathPlan, tick: Callable[[], Any], context: str = "") -> Path:
    """`fit_path`, for data that has been read. ``context`` goes in front of each warning."""
    with arithmetic(data.space):
        p = data.columns[0].width
        factor = per_coefficient(data.space, plan.options.l1, "penalty_factor", p)
        options = replace(plan.options, l1=not_negative(factor, "penalty_factor"))
        unpinned = set_up_glm(data, plan.family, options)
        control = read_control(unpinned, plan.tol, plan.max_iter)
        setup, curvature, point = begin(unpinned, plan.family)
        null, largest = _null_fit(setup, curvature, point, control, plan.l1_share)
        grid = plan.grid or _default_grid(largest, plan, data.n < p)

        fits: dict[int, Fit] = {}
        first: dict[type, tuple[float, Warning, int]] = {}
        for i, (here, solution) in _solutions(unpinned, setup, plan, grid, curvature, null, largest, control):
            findings = diagnose(here, solution, control)
            if estimates_shape(plan.family):
                findings += shape_findings(solution)
            fits[i] = result_of(here, plan.family, solution, tuple(map(str, findings)))
            for finding in findings:
                at, earliest, count = first.get(type(finding), (grid[i], finding, 0))
                first[type(finding)] = at, earliest, count + 1
            tick()
        announce(
            kind(f"{context}at {count} of {len(grid)} penalties, first at l1 = {at:.4g}: {finding}")
            for kind, (at, finding, count) in first.items()
        )
        return Path(data.space.asarray(grid), tuple(fits[i] for i in range(len(grid))))


def _null_fit(
    setup: Setup, curvature: Curvature, point: Point, control: Control, l1_share: float
) -> tuple[Solution, float]:
    """The fit with every penalized coefficient at zero, and the least grid value that gives it."""
    xp, penalty = setup.problem.space.xp, setup.penalty
    pinned = penalty.pin(penalty.kinked)
    if bool(xp.any(pinned.project(point.theta) != point.theta)):
        # The domain needed a penalized coefficient, so no penalty sets them all to zero.
        null = solve(curvature, pinned, point, replace(control, max_iter=0))
        null = null._replace(converged=null.converged & False)
    else:
        null = solve(curvature, pinned, point, control)
    unpenalized = replace(penalty, l1=0 * penalty.l1)
    pull = certify(setup.problem, unpenalized, null.point).violation
    needed = xp.where(penalty.kinked, pull / penalty.l1, 0.0)
    largest = float(xp.max(xp.where(xp.isfinite(needed), needed, 0.0)))
    return null, largest / l1_share if l1_share else math.inf


def _default_grid(largest: float, plan: PathPlan, wide: bool) -> list[float]:
    if not 0 < largest < math.inf:
        raise ValueError(
            "no penalized coefficient would be nonzero at any penalty, so there is no default "
            "grid; check that y varies and that some penalty_factor is positive, or pass l1"
        )
    ratio, steps = plan.min_ratio or (1e-2 if wide else 1e-3), max(plan.n_penalties - 1, 1)
    return [largest * ratio ** (k / steps) for k in range(plan.n_penalties)]


def _penalty_at(setup: Setup, plan: PathPlan, t: float) -> Penalty:
    penalty, l2 = setup.penalty, setup.penalty.l2
    if plan.l2_share:
        l2 = (0.0 if l2 is None else l2) + t * plan.l2_share * penalty.l1 * setup.scale
    return replace(penalty, l1=t * plan.l1_share * penalty.l1, l2=l2)


def _solutions(
    unpinned: Setup,
    setup: Setup,
    plan: PathPlan,
    grid: list[float],
    curvature: Curvature,
    null: Solution,
    largest: float,
    control: Control,
) -> Iterator[tuple[int, tuple[Setup, Solution]]]:
    """Each position in the grid with its solution, from the largest penalty down."""
    xp, point = setup.problem.space.xp, null.point
    order = sorted(range(len(grid)), key=lambda i: -grid[i])
    setups = [replace(setup, penalty=_penalty_at(setup, plan, t)) for t in grid]
    is_null = bool(xp.all(null.converged)) and not (plan.l2_share and bool(xp.any(setup.penalty.kinked & (point.theta != 0))))
    above = [i for i in order if is_null and grid[i] >= largest and grid[i] > 0]
    yield from ((i, (setups[i], null)) for i in above)
    below = [i for i in order[len(above) :] if grid[i] > 0]
    for i, solution in zip(below, solve_path(curvature, [setups[i].penalty for i in below], point, control)):
        point = solution.point
        yield i, (setups[i], solution)
    for i in order[len(above) + len(below) :]:  # with no penalty, more columns may be collinear
        here, curvature, start = begin(replace(unpinned, penalty=_penalty_at(unpinned, plan, 0.0)), plan.family)
        start = better_start(here, curvature, start, point.theta)
        curvature.forget()
        yield i, (here, solve(curvature, here.penalty, start, control))
