"""`glmcore.fit_path`: one fit for each of a decreasing sequence of penalties."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from ..backend import Array, Space, arithmetic, require, to_numpy
from ..data.checks import not_negative, numbers_in, positive_number, whole_number
from ..data.dataset import Data
from ..data.description import Description
from ..data.door import read
from ..data.findings import announce
from ..data.options import Options
from ..families import as_family
from ..fitting.setup import Setup
from ..fitting.start import better_start
from ..fitting.steps import MAX_ITER, begin, diagnose_glm, read_control, set_up_glm
from ..results import plots
from ..results.files import Saveable
from ..results.fit import Fit, result_of
from ..results.records import stored
from ..solvers.curvature import Curvature
from ..solvers.optimality import certify
from ..solvers.path import solve_path
from ..solvers.penalty import Penalty
from ..solvers.problem import Point
from ..solvers.stopping import Control, Solution
from ..solvers.working_set import solve


@stored("path")
@dataclass(frozen=True, eq=False, repr=False)
class Path(Saveable):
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

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient against the penalty, and return the axes."""
        if self.coef.ndim > 2:
            raise ValueError("a batch cannot be plotted; fit the member that you want to see")
        return plots.path(to_numpy(self.l1), to_numpy(self.coef), self[0].names.__getitem__, ax)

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

    grid: Any = None
    l1_share: float = 1.0
    l2_share: float = 0.0
    n_penalties: int = 100
    min_ratio: float | None = None
    tol: float | None = None
    max_iter: int = MAX_ITER
    share: float = 1.0  # multiplies every penalty, for a fold that holds this share of the weight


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
    exposure: Any = None,
    success: Any = None,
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
    penalty_factor : number, (p,) or dict
        Zero leaves a column unpenalized. The factors are not rescaled. The terms that a dictionary
        leaves out have the factor 1.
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
    options = Options(intercept, penalty_factor, l2, lower, upper, standardize, path=True)
    plan = plan_path(l1, l1_ratio, n_penalties, min_ratio, tol, max_iter)
    rows = {"weights": weights, "offset": offset, "exposure": exposure, "success": success}
    data = read(X, y, as_family(family, link), [options], **rows, missing=missing)
    with progress_bar(progress, plan, 1) as tick:
        path, findings = path_of(data, plan, tick)
    announce(findings, data.doubts)
    return path


def plan_path(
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
    return PathPlan(grid, 1.0, l2_share, n_penalties, min_ratio, tol, max_iter)


@contextmanager
def progress_bar(wanted: bool, plan: PathPlan, paths: int) -> Iterator[Callable[[], Any]]:
    """A function to call after each fit."""
    if not wanted:
        yield lambda: None
        return
    total = paths * (plan.n_penalties if plan.grid is None else len(plan.grid))
    with require("tqdm.auto", "progress").tqdm(total=total, unit="fit") as bar:
        yield bar.update


def path_of(data: Data, plan: PathPlan, tick: Callable[[], Any]) -> tuple[Path, list[Warning]]:
    """`fit_path` for data that has been read, and one warning for each kind of trouble."""
    family = data.description.family
    with arithmetic(data.space):
        whole = set_up_glm(data)
        control = read_control(whole, plan.tol, plan.max_iter)
        found: dict[int, tuple[float, Fit]] = {}
        troubles: dict[type, list[tuple[float, Warning]]] = {}
        for i, t, setup, solution in _solutions(whole, plan, control):
            findings = diagnose_glm(setup, family, solution, control)
            penalty, model = partial(_penalty_at, setup, plan, t), _described(data, plan, t)
            found[i] = t, result_of(setup, solution, tuple(map(str, findings)), penalty, model)
            for finding in findings:
                troubles.setdefault(type(finding), []).append((t, finding))
            tick()
    grid, fits = zip(*(found[i] for i in range(len(found))))
    return Path(data.space.asarray(grid), fits), [
        kind(f"at {len(at)} of {len(found)} penalties, from l1={at[0][0]:.4g}: {at[0][1]}")
        for kind, at in troubles.items()
    ]


def _described(data: Data, plan: PathPlan, t: float) -> Description:
    """The model at the grid value t."""
    settings = dict(data.description.predictors[0].penalty)
    fixed = settings.pop("l2", 0.0)
    l2 = t * plan.l2_share + fixed if isinstance(fixed, float) else fixed
    amounts = [item for item in (("l1", t * plan.l1_share), ("l2", l2)) if item[1] != 0]
    if plan.l2_share and not isinstance(fixed, float):
        amounts.append(("l1_ratio", plan.l1_share / (plan.l1_share + 2 * plan.l2_share)))
    return data.description.with_predictor(0, penalty=(*amounts, *settings.items()))


def _solutions(
    whole: Setup, plan: PathPlan, control: Control
) -> Iterator[tuple[int, float, Setup, Solution]]:
    """Each position in the grid, with its value and solution, from the largest penalty down."""
    family = whole.data.description.family
    setup, curvature, point = begin(whole, family)
    null, largest = _null_fit(setup, curvature, point, control, plan)
    grid = plan.grid or _default_grid(largest, plan, whole.data.n < whole.layouts[0].p)
    order = sorted(range(len(grid)), key=lambda i: -grid[i])
    positive = [i for i in order if grid[i] > 0]
    above = [
        i
        for i in positive
        if grid[i] >= largest and bool(setup.problem.space.xp.all(null.converged))
    ]
    below, point = positive[len(above) :], null.point
    yield from ((i, grid[i], setup, null) for i in above)
    penalty_at = partial(_penalty_at, setup, plan)
    for i, solution in zip(
        below, solve_path(curvature, [grid[i] for i in below], penalty_at, point, control)
    ):
        point = solution.point
        yield i, grid[i], setup, solution
    for i in order[len(positive) :]:  # with no penalty left, more columns may be collinear
        bare, curvature, start = begin(
            replace(whole, penalty=_penalty_at(whole, plan, 0.0)), family
        )
        start = better_start(bare, curvature, start, point.theta)
        yield i, 0.0, bare, solve(curvature, bare.penalty, start, control)


def _null_fit(
    setup: Setup, curvature: Curvature, point: Point, control: Control, plan: PathPlan
) -> tuple[Solution, float]:
    """The fit with every penalized coefficient at zero, and the least grid value that gives it."""
    xp, penalty = setup.problem.space.xp, _penalty_at(setup, plan, 1.0)
    pinned = penalty.pin(penalty.kinked)
    # Bounds, or the link's domain, may keep a penalized coefficient off zero at any penalty.
    reachable = not bool(xp.any(penalty.kinked & (point.theta != 0)))
    null = solve(curvature, pinned, point, control if reachable else replace(control, max_iter=0))
    pull = certify(setup.problem, replace(penalty, l1=0 * penalty.l1), null.point).violation
    needed = xp.where(penalty.kinked, pull / penalty.l1, 0.0)
    largest = float(xp.max(xp.where(xp.isfinite(needed), needed, 0.0)))
    null = null._replace(converged=null.converged & reachable)
    return null, largest if plan.l1_share else math.inf


def _default_grid(largest: float, plan: PathPlan, wide: bool) -> list[float]:
    if not 0 < largest < math.inf:
        raise ValueError(
            "no penalized coefficient would be nonzero at any penalty, so there is no default "
            "grid; check that y varies and that some penalty_factor is positive, or pass l1"
        )
    ratio, steps = plan.min_ratio or (1e-2 if wide else 1e-3), max(plan.n_penalties - 1, 1)
    return [largest * ratio ** (k / steps) for k in range(plan.n_penalties)]


def _penalty_at(setup: Setup, plan: PathPlan, t: float) -> Penalty:
    base = setup.penalty
    l2, matrix = (None if part is None else plan.share * part for part in (base.l2, base.matrix))
    if plan.l2_share:
        l2 = (0.0 if l2 is None else l2) + t * plan.share * plan.l2_share * base.l1 * setup.scale
    return replace(base, l1=t * plan.share * plan.l1_share * base.l1, l2=l2, matrix=matrix)
