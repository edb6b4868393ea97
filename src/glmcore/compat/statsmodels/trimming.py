"""statsmodels' quality check and trimming, applied to a solution whose zeros are exact."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.findings import ConvergenceWarning
from .estimation import Estimate
from .settings import Settings


def trim(
    found: Estimate, alpha: np.ndarray, names: Sequence[Any], settings: Settings
) -> tuple[np.ndarray, list[Warning]]:
    """Which parameters are trimmed, and what the caller should hear about it.

    At the optimum ``|gradient| <= alpha``, with equality where a parameter is not zero. statsmodels
    infers its zeros from that. Here they are known, so the rules only choose among them.
    """
    penalized, params, mode = alpha > 0, found.params, settings["trim_mode"]
    # The negative binomial's alpha may rest on its bound, where the gradient can be any size.
    lower = found.posed.in_params_order(found.posed.setup.penalty.bounds[0])
    pull = np.where(params == lower, np.maximum(-found.gradient, 0), abs(found.gradient))
    excess = pull / np.where(penalized, alpha, 1) - 1
    failed = penalized & ~(excess <= settings["qc_tol"])
    findings = [_failure(found, alpha, names, failed, settings)] if failed.any() else []
    if mode == "off" or (mode == "auto" and failed.any()):
        return np.zeros_like(penalized), findings
    if mode == "auto":
        # A copy of a column in use has no slack at all, and would make the Hessian singular.
        tied = abs(excess) < math.sqrt(found.posed.setup.objective.space.eps)
        return penalized & (params == 0) & (tied | (-excess > settings["auto_trim_tol"])), findings

    small = penalized & (abs(params) < settings["size_trim_tol"])
    needed = small & (params != 0) & found.retvals["converged"]
    if needed.any():
        listed = ", ".join(str(name) for name, chosen in zip(names, needed) if chosen)
        findings.append(
            UserWarning(
                f"{listed}: smaller than size_trim_tol={settings['size_trim_tol']:g} but not zero "
                "at the optimum, so not trimmed; raise alpha to remove more"
            )
        )
    return small & ~needed, findings


def _failure(
    found: Estimate, alpha: np.ndarray, names: Sequence[Any], failed: np.ndarray, settings: Settings
) -> Warning:
    text = (
        f"QC check did not pass for {failed.sum()} out of {len(failed)} parameters: the gradient "
        f"exceeds alpha by more than qc_tol={settings['qc_tol']:g}; raise maxiter"
    )
    if settings["trim_mode"] == "auto":
        text += ". Nothing was trimmed, as trim_mode='auto' relies on that check"
    if settings["qc_verbose"]:
        text += f"\n{'':<16}{'passed':>8}{'alpha':>12}{'fprime':>12}{'param':>12}"
        for name, bad, *numbers in zip(names, failed, alpha, found.gradient, found.params):
            text += f"\n{name!s:<16}{not bad!s:>8}" + "".join(f"{x:12.3e}" for x in numbers)
    return ConvergenceWarning(text)
