"""Estimates, intervals and p-values for chosen terms of an L1 fit, by double selection."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import Array, compute_context, to_numpy
from ...backend.autodiff import refuse_gradient
from ...data.findings import ConvergenceWarning, emit_warnings
from ...data.options import SPARSITY_SETTINGS
from ...fitting.pipeline import MAX_ITER, read_control, solve_glm
from ...fitting.setup import Setup
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from ...tables.frames import listed
from ..fitted import Fitted
from ..spans import negligible
from ..summary import Summary, coefficient_table
from .captions import caption, success_notes
from .delta import Delta
from .double_selection import controls

ROWS_PER_CONTROL = 5  # with fewer, the model is not sparse, and the refit itself is biased
Builder = Callable[[Setup, Solution, tuple[str, ...]], Fitted]


def debiased(
    fit: Fitted, terms: Any, kind: str, clusters: Any, level: float, build: Builder
) -> Summary:
    """Each term has controls and a refit of its own, which ``build`` makes a result of."""
    setup, pick = _checked(fit), fit._picker(())
    fit._kind(kind, clusters)
    rows: list[tuple[int, float, float]] = []
    df, notes, doubts, failed = math.inf, [], [], []
    for name, at in _chosen(fit, terms).items():
        with compute_context(fit._space):
            refit, count, base = _refit(setup, at, build)
        estimates, delta = pick(refit._estimates)[at], Delta.of(refit, kind, clusters, level, pick)
        errors = pick(refit._inference(kind, clusters).std_errors())[at]
        if (lost := _is_aliased(refit, at)).any():
            doubts.append(
                f"{name} is not estimable: other columns add up to it. Debias the whole term that "
                "it belongs to, or remove those columns"
            )
        if base:
            notes.append(f"the columns of {name} are measured against {fit.parameter_names[at[0]]}")
        if count * ROWS_PER_CONTROL > pick(fit.n_obs):
            doubts.append(
                f"{name} needs {count} columns for {pick(fit.n_obs):.0f} rows, so the model is not "
                "sparse and the interval may be too short; use more rows or fewer columns"
            )
        failed += [name] * (not pick(refit.converged))
        lost = lost | (not pick(refit.converged))
        rows += zip(at, *(np.where(lost, math.nan, values) for values in (estimates, errors)))
        df, notes = min(df, delta.df or math.inf), [*notes, *delta.notes]
    why = f"the refit for {listed(failed)} is separated or did not converge, so it is left blank"
    said = emit_warnings([ConvergenceWarning(why)] * bool(failed), doubts)
    _, estimates, errors = np.array(rows).T
    labels = [fit.parameter_names[j] for j, *_ in rows]
    table = coefficient_table(labels, estimates, errors, df if df < math.inf else None, level)
    notes = [*success_notes(fit._description), *dict.fromkeys([*notes, *said, *doubts]), _ASSUMED]
    facts = {"Rows": f"{pick(fit.n_obs):.0f}", "Columns": str(len(fit.names))}
    title = f"Debiased by double selection. {fit._title}"
    return Summary(title, facts, [table], notes, caption(fit._description))


_ASSUMED = (
    "these assume that few columns explain y, that few explain each chosen one, and that the "
    "terms were chosen before the fit was seen"
)


def _checked(fit: Fitted) -> Setup:
    """The fit's setup, with the collinear columns back in and only the L1 penalty left."""
    refuse_gradient(fit._parts[0].coef, "the fit to debias")
    if not fit._statistics.has_l1:
        raise ValueError("debias is for a fit with an L1 penalty; for this one, use summary()")
    optimum, settings = fit._statistics.optimum, dict(fit._description.predictors[0].penalty)
    if optimum.setup.batch:
        raise ValueError("a batch cannot be debiased; fit the member that you want")
    if fit._estimates_shape:
        raise ValueError("debias needs a known shape; fit with NegativeBinomial(fit.shape)")
    if optimum.setup.data.source is not None or {"lower", "upper"} & settings.keys():
        raise ValueError("debias is for linear terms without bounds; fit without smooths or bounds")
    with compute_context(fit._space):
        optimum.check_unchanged()
    model = fit._description.without_penalties((*SPARSITY_SETTINGS, "l2"))
    data = replace(optimum.setup.data, description=model)
    penalty = Penalty(optimum.penalty.strength)
    return replace(optimum.setup.without_basis(), data=data, penalty=penalty, dropped=None)


def _chosen(fit: Fitted, terms: Any) -> dict[str, list[int]]:
    names = [terms] if isinstance(terms, str) else list(terms) if np.iterable(terms) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"terms is {terms!r}, but must list names, such as {fit.names[:1]}")
    chosen = {name: fit._positions(name, "terms") for name in names}
    if fit._description.predictors[0].intercept and [0] in chosen.values():
        raise ValueError("terms names the intercept, which depends on every column; leave it out")
    return chosen


def _refit(setup: Setup, at: list[int], build: Builder) -> tuple[Fitted, int, bool]:
    """The refit, its number of parameters, and whether the term's first column became its base."""
    space, family = setup.objective.space, setup.data.description.family

    def mask(positions: list[int]) -> Array:
        return space.asarray(np.isin(np.arange(setup.objective.size), positions)) != 0

    def on(kept: Array) -> Fitted:
        bare = replace(setup, penalty=Penalty(0 * setup.penalty.l1).pin(~kept))
        return build(*solve_glm(bare, family, read_control(bare, None, MAX_ITER))[:2], ())

    kept = controls(setup, family, mask(at))
    refit, count = on(kept), int(space.xp.count_nonzero(kept))
    # A lasso keeps all levels of a categorical, and together they are the intercept.
    base = len(at) > 1 and bool(_is_aliased(refit, at).all())
    return on(kept & ~mask(at[:1])) if base else refit, count, base


def _is_aliased(refit: Fitted, at: list[int]) -> np.ndarray:
    """Which of these parameters can change while no row's predictor does."""
    setup = refit._statistics.optimum.setup
    lost = to_numpy(setup.empty)[at]
    if (direction := refit._aliased(0)) is None:
        return lost
    change = to_numpy(direction[0])[np.array(at) - setup.layouts[0].first]
    return lost | (
        abs(change) * to_numpy(setup.objective.scaling.rms)[at] > negligible(refit._space.eps)
    )
