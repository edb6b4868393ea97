"""What goes into the summary of a zero-inflated model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...backend import to_numpy
from ...results.covariance import WHY_NO_ERRORS
from ...results.summary import Summary, Table, coefficient_table

if TYPE_CHECKING:
    from .result import ZeroInflatedFit


def summarize(
    fit: "ZeroInflatedFit", kind: str, clusters: Any, level: float, member: Any
) -> Summary:
    batch, at = tuple(fit.converged.shape), tuple(np.atleast_1d(member).astype(int))
    if len(at) != len(batch):
        raise ValueError(f"the batch has shape {batch}, so member must be {len(batch)} indices")

    def pick(values: Any) -> Any:
        return to_numpy(values)[at].astype(float)

    statistics, notes, errors = fit._statistics, list(fit.notes), None
    facts = {
        "Rows": f"{pick(fit.n_obs):.0f}",
        "Residual df": f"{pick(fit.df_residual):.8g}",
        "Converged": "yes" if pick(fit.converged) else "NO",
        "Optimality": f"{pick(fit.optimality):.0e}",
        "Log-likelihood": f"{pick(fit.log_likelihood):.2f}",
        "AIC": f"{pick(fit.aic):.2f}",
        "BIC": f"{pick(fit.bic):.2f}",
    }
    if statistics.has_l1:
        notes.append(WHY_NO_ERRORS)
    elif kind == "model" and statistics.too_wide:
        notes.append("standard errors are left out of so long a table; ask for std_errors()")
    else:
        errors = pick(fit._all_errors(kind, clusters))
        if kind != "model":
            notes.append(f"the standard errors are robust ({kind})")
        elif statistics.has_l2:
            notes.append("the standard errors read the L2 penalty as a prior, so they are Bayesian")
    if fit.shape is not None:
        facts["Shape"] = f"{(shape := pick(fit.shape)):.5g}"
        if fit._estimates_shape and errors is not None and np.isfinite(shape):
            facts["Shape's std err"] = f"{errors[-1] * shape**2:.5g}"  # from that of 1 / shape

    tables: list[Table] = []
    start = 0
    for title, part in zip(("Count", "Excess zeros"), fit._parts):
        stop = start + len(part._labels)
        own = None if errors is None else errors[start:stop]
        estimates, start = pick(part._estimates), stop
        tables.append(coefficient_table(part._labels, estimates, own, None, level, title))
    return Summary(f"Zero-inflated model: {fit._title}", facts, tables, notes)
