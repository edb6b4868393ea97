"""What goes into the summary of a generalized linear model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import to_numpy
from .covariance import WHY_NO_ERRORS
from .summary import Summary, coefficient_table

if TYPE_CHECKING:
    from .fit import Fit


def summarize(fit: "Fit", kind: str, clusters: Any, level: float, member: Any) -> Summary:
    batch, at = tuple(fit.coef.shape[:-1]), tuple(np.atleast_1d(member).astype(int))
    if len(at) != len(batch) or any(not -size <= i < size for i, size in zip(at, batch)):
        raise ValueError(f"the batch has shape {batch}, so member must be an index into that")

    def pick(values: Any) -> Any:
        return to_numpy(values)[at]

    statistics, labels, estimates = fit._statistics, fit._labels, pick(fit._estimates)
    facts = {
        "Rows": f"{pick(fit.n_obs):.0f}",
        "Residual df": f"{pick(fit.df_residual):.8g}",
        "Dispersion": f"{pick(fit.dispersion):.5g}",
        "Converged": "yes" if pick(fit.converged) else "NO",
        "Optimality": f"{pick(fit.optimality):.0e}",
        "Log-likelihood": f"{pick(fit.log_likelihood):.2f}",
        "Deviance": f"{pick(fit.deviance):.6g}",
        "Null deviance": f"{pick(fit.null_deviance):.6g}",
        "AIC": f"{pick(fit.aic):.2f}",
        "BIC": f"{pick(fit.bic):.2f}",
    }
    notes, errors = list(fit.notes), None
    if fit.classes is not None:
        notes.append(
            f"the model is for the probability of {fit.classes[1]!r}, not {fit.classes[0]!r}"
        )
    if statistics.has_l1:
        notes.append(WHY_NO_ERRORS)
    elif kind == "model" and statistics.too_wide:
        notes.append("standard errors are left out of so long a table; ask for std_errors()")
    else:
        errors = pick(fit._covariance(kind, clusters).std_errors()).astype(float)
        if kind != "model":
            notes.append(f"the standard errors are robust ({kind})")
        elif statistics.has_l2:
            notes.append("the standard errors read the L2 penalty as a prior, so they are Bayesian")
    if fit.shape is not None:
        shape = float(pick(fit.shape))
        facts["Shape"] = f"{shape:.5g}"
        if fit._estimates_shape and errors is not None and np.isfinite(shape):
            facts["Shape's std err"] = f"{errors[-1] * shape**2:.5g}"  # from that of 1 / shape
    df = None if fit._df is None else float(pick(fit.df_residual))
    errors = None if errors is None else errors[: len(labels)]
    table = coefficient_table(labels, estimates.astype(float), errors, df, level)
    return Summary(f"Generalized linear model: {fit.family}", facts, [table], notes)
