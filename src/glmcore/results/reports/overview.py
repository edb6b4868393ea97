"""The summary of a fit: its figures, and a table for each predictor."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import compute_context
from ...data.checks import flag
from ...data.findings import emit_warnings
from ..fitted import Fitted, Pick
from ..inference import level_doubts
from ..statistics import Statistics
from ..summary import Summary, Table, coefficient_table, end_names
from .captions import caption, success_notes
from .profile import profile_intervals
from .ratios import as_ratios, check_ratios
from .shown import left_out, only_shown, small_terms


def overview(
    fit: Fitted,
    kind: str,
    clusters: Any,
    level: float,
    member: Any,
    exponentiate: bool,
    profiled: bool,
    terms: Any,
) -> Summary:
    pick, asked = fit._picker(member), terms is not None
    at = fit._chosen(terms) if asked or profiled else small_terms(fit, kind)
    if flag(exponentiate, "exponentiate"):
        check_ratios(fit, fit._ratios)
    facts = {
        "Rows": f"{pick(fit.n_obs):.0f}",
        "Residual df": f"{round(float(pick(fit.df_residual)), 2):.10g}",
        "Converged": "yes" if pick(fit.converged) else "NO",
        "Optimality": f"{pick(fit.optimality):.0e}",
        "Log-likelihood": f"{pick(fit.log_likelihood):.2f}",
        **fit._facts(pick),
        "AIC": f"{pick(fit.aic):.2f}",
        "BIC": f"{pick(fit.bic):.2f}",
    }
    ends = pick(profile_intervals(fit, level)) if profiled else None
    tables, errors, notes = tables_of(fit, kind, clusters, level, pick, ends, at)
    notes += [] if at is None else left_out(fit, at, asked)
    notes = [*fit.notes, *success_notes(fit._description), *notes]
    notes += fit._hints(pick) if kind == "model" else []
    if profiled:
        notes.append("the intervals are from the profile likelihood, and the tests are Wald's")
    if fit._shape is not None:
        facts["Shape"] = f"{(shape := pick(fit._shape)):.5g}"
        if fit._estimates_shape and errors is not None and np.isfinite(shape):
            facts["Shape's std err"] = f"{errors[-1] * shape**2:.5g}"  # from that of 1 / shape
    if exponentiate:
        tables, more = as_ratios(fit, tables)
        notes += more
    if asked:
        tables = [only_shown(table) for table in tables]
    return Summary(fit._title, facts, tables, notes, caption(fit._description))


def tables_of(
    fit: Fitted,
    kind: str,
    clusters: Any,
    level: float,
    pick: Pick,
    ends: Any = None,
    at: list[int] | None = None,
) -> tuple[list[Table], Any, list[str]]:
    """The tables, with these ``ends`` for intervals and the rows ``at`` shown; errors; notes."""
    errors, df, size = None, None, fit._estimates.shape[-1]
    why_none = fit._why_no_errors(fit._kind(kind, clusters))
    live = isinstance(fit._statistics, Statistics) and not fit._statistics.has_l1
    if why_none and not (live and at):
        notes = [why_none]
    else:
        inference = fit._inference(kind, clusters, at and at + [size] * fit._estimates_shape)
        with compute_context(fit._space):
            errors, notes = pick(inference.covariance.std_errors()), list(inference.notes)
        df = fit._picked_df(inference, pick)
    emit_warnings([], level_doubts(level))
    tables, start = [], 0
    for heading, part in zip(fit._headings, fit._parts):
        labels, estimates = part._predictor.parameter_names, pick(part._estimates)
        own = slice(start, start := start + len(labels))
        spread = None if errors is None else errors[own]
        table = coefficient_table(labels, estimates, spread, df, level, heading)
        profiles = {} if ends is None else dict(zip(end_names(level), ends[own].T))
        zeros = int(np.sum(estimates == 0)) * (fit._statistics.has_l1 and at is None)
        shown = None if at is None else np.isin(np.arange(size), at)[own]
        tables.append(
            replace(table, columns={**table.columns, **profiles}, zeros=zeros, shown=shown)
        )
    return fit._shown(tables), errors, notes
