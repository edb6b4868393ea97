"""`glmcore.fit_path`: one fit for each of a decreasing sequence of penalties."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ..backend import Array, Space, compute_context, require, to_numpy, with_settings
from ..data.dataset import Data
from ..data.description import Description
from ..data.findings import emit_warnings
from ..data.options import Options
from ..fitting.path import PathPlan, Stop, fit_grid, penalty_at, plan_path
from ..fitting.pipeline import MAX_ITER, read_control
from ..fitting.setup import Setup
from ..results.fit import Fit
from ..results.glossary import explained
from ..results.plots import drawing
from ..results.storage.files import Saveable
from ..results.storage.records import stored
from .kinds import model_for


@stored("path")
@dataclass(frozen=True, eq=False, repr=False)
class Path(Saveable):
    """The result of `fit_path`. ``path[i]`` is the `Fit` at the penalty ``path.l1[i]``.

    Attributes
    ----------
    l1 : (k,)
        The grid. On a ridge path these are L2 penalties.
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

    if not TYPE_CHECKING:  # which would take every name for valid

        def __getattr__(self, name: str) -> Any:
            raise no_such(self, name, "path[i]")

    @explained
    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient against the penalty, and return the axes.

        Parameters
        ----------
        {ax}
        """
        drawing.check_no_batch(self[0].converged)
        coef, names = to_numpy(self.coef), self[0].names
        if coef.ndim == 3:  # a multinomial's
            names = tuple(f"{k}: {name}" for k in self[0].classes or () for name in names)
        return drawing.path(to_numpy(self.l1), coef.reshape(len(self), -1), names, self._axis, ax)

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of all its fits, each once."""
        return tuple(dict.fromkeys(note for fit in self._fits for note in fit.notes))

    @property
    def _anchor(self) -> Array:
        return self.l1

    @property
    def _axis(self) -> str:
        """The name of the penalty that the grid holds."""
        settings = [dict(fit._description.predictors[0].penalty) for fit in self._fits]
        has_norms = any("l1" in found or "l1_group" in found for found in settings)
        return "l2" if any(settings) and not has_norms else "l1"

    def _stack(self, field: str) -> Array:
        return Space.of(self.l1).xp.stack([getattr(fit, field) for fit in self._fits])

    coef = cached_property(lambda self: self._stack("coef"))
    intercept = cached_property(lambda self: self._stack("intercept"))
    converged = cached_property(lambda self: self._stack("converged"))
    n_iter = cached_property(lambda self: self._stack("n_iter"))
    optimality = cached_property(lambda self: self._stack("optimality"))
    deviance = cached_property(lambda self: self._stack("deviance"))


def no_such(holder: Any, name: str, way: str) -> AttributeError:
    """For an attribute that one of the ``holder``'s fits may have, which ``way`` picks."""
    words = f"{type(holder).__name__!r} object has no attribute {name!r}"
    is_of_a_fit = (
        not name.startswith("_") and hasattr(Fit, name) and not hasattr(type(holder), name)
    )
    return AttributeError(words + f"; it holds many fits, so use {way}.{name}" * is_of_a_fit)


@with_settings
@explained
def fit_path(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    l1: Any = None,
    l1_ratio: float = 1.0,
    penalty_factor: Any = 1.0,
    groups: Any = None,
    group_ratio: float = 1.0,
    l2: Any = 0.0,
    n_penalties: int = 100,
    min_ratio: float | None = None,
    intercept: bool = True,
    weights: Any = None,
    freq_weights: Any = None,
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
    """Fit at many penalties, each certified over all columns.

    At the grid value t, coefficient j has the L1 penalty ``t * penalty_factor[j]``, and its L2
    penalty is ``l2`` plus ``t * penalty_factor[j] * (1 - l1_ratio) / (2 * l1_ratio)``.

    Parameters
    ----------
    {data, family}
    {link, grid, groups, intercept, rows, standardize, bounds, tol, max_iter, incomplete, progress}

    Examples
    --------
    >>> path = fit_path([[-1.0], [1.0]], [0.0, 4.0], l1=[4.0, 2.0, 0.0])
    >>> path.coef.round(6).ravel()
    array([0., 1., 2.])
    """
    options = Options(
        intercept, penalty_factor, l2, lower, upper, standardize, path=True, groups=groups
    )
    plan = plan_path(l1, l1_ratio, n_penalties, min_ratio, tol, max_iter, groups, group_ratio)
    rows = {
        "weights": weights,
        "freq_weights": freq_weights,
        "offset": offset,
        "exposure": exposure,
        "success": success,
    }
    data = model_for(family, link).read(X, y, options, **rows, missing=missing)
    with progress_bar(progress, plan, 1) as tick:
        path, findings, *_ = path_of(data, plan, tick)
    emit_warnings(findings, data.doubts)
    return path


@contextmanager
def progress_bar(wanted: bool, plan: PathPlan, paths: int) -> Iterator[Callable[[], Any]]:
    """A function to call after each fit."""
    if not wanted:
        yield lambda: None
        return
    total = paths * (plan.n_penalties if plan.grid is None else len(plan.grid))
    with require("tqdm.auto", "progress").tqdm(total=total, unit="fit") as bar:
        yield bar.update


class FittedPath(NamedTuple):
    path: Path
    findings: list[Warning]
    setup: Setup
    gram: Array | None  # of a quadratic loss, in the setup's parameters


def path_of(data: Data, plan: PathPlan, tick: Callable[[], Any]) -> FittedPath:
    """`fit_path` for data that has been read."""
    model = model_for(data.description.family)
    with compute_context(data.space):
        whole, fits = model.set_up(data), []
        control = read_control(whole, plan.tol, plan.max_iter)
        stops, gram = fit_grid(whole, plan, tick)
        findings = [model.diagnose(stop.setup, stop.solution, control) for stop in stops]
        for (t, setup, solution), own in zip(stops, findings):
            penalty, meant = partial(penalty_at, setup, plan, t), _described(data, plan, t)
            fits.append(model.result(setup, solution, tuple(map(str, own)), penalty, meant))
    path = Path(data.space.asarray([stop.t for stop in stops]), tuple(fits))
    return FittedPath(path, summarized(stops, findings), whole, gram)


def summarized(stops: list[Stop], findings: list[list[Warning]]) -> list[Warning]:
    """One warning for each kind of trouble along a path."""
    troubles: dict[type, list[tuple[float, Warning]]] = {}
    for stop, own in zip(stops, findings):
        for finding in own:
            troubles.setdefault(type(finding), []).append((stop.t, finding))
    summaries: list[Warning] = []
    for kind, at in troubles.items():
        t, first = max(at, key=lambda pair: pair[0])
        summaries.append(kind(f"at {len(at)} of {len(stops)} penalties, from l1={t:.4g}: {first}"))
    return summaries


def _described(data: Data, plan: PathPlan, t: float) -> Description:
    """The model at the grid value t."""
    settings = dict(data.description.predictors[0].penalty)
    fixed = settings.pop("l2", 0.0)
    l2 = t * plan.l2_share + fixed if isinstance(fixed, float) else fixed
    grouped = plan.group_ratio * ("groups" in settings)
    norms = ("l1_group", t * plan.l1_share * grouped), ("l1", t * plan.l1_share * (1 - grouped))
    amounts = [item for item in (*norms, ("l2", l2)) if item[1] != 0]
    if plan.l2_share and not isinstance(fixed, float):
        amounts.append(("l1_ratio", plan.l1_share / (plan.l1_share + 2 * plan.l2_share)))
    return data.description.with_predictor(0, penalty=(*amounts, *settings.items()))
