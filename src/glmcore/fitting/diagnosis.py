"""Telling the caller what went wrong in a fit, and what to try."""

import numpy as np

from ..backend import Array, to_numpy
from ..data.findings import BoundaryWarning, ConvergenceWarning, RankWarning, SeparationWarning
from ..solvers.constrained.edges import domain_of, rows_on_edge
from ..solvers.constrained.multipliers import PATIENCE
from ..solvers.solution import Solution
from ..solvers.stopping import Control
from .firth import can_be_firth
from .separated_levels import constant_response, separated_cells
from .setup import Setup

MAX_LISTED = 20  # a message names no more columns or members than this


def diagnose(setup: Setup, solution: Solution, control: Control) -> list[Warning]:
    """Return a warning for each thing that is wrong with a solution."""
    xp, findings = setup.objective.space.xp, []
    if setup.dropped is not None:
        findings.append(_rank_finding(setup))
    if domain_of(setup.objective) is not None:
        counts = to_numpy(rows_on_edge(setup.objective, solution))[..., 0]
        findings += [_edge_finding(counts)] if counts.any() else []
    if bool(xp.all(solution.converged)):
        return findings
    diverging = to_numpy(solution.diverging)
    separated = diverging.any(axis=-1)
    failed = ~to_numpy(solution.converged)[..., 0]
    constant = failed & constant_response(setup)
    failed, separated = failed & ~separated & ~constant, separated & ~constant
    if constant.any():
        findings.append(_constant_finding(setup, constant))
    if separated.any():
        diverging = diverging & separated[..., None]
        findings.append(separation_finding(setup, diverging, separated_cells(setup, diverging)))
    if failed.any():
        optimality = to_numpy(solution.optimality)[..., 0][failed].max()
        n_iter = int(to_numpy(solution.n_iter)[..., 0][failed].max())
        message = (
            f"the fit did not converge{members(failed)}: after {n_iter} iterations the optimality "
            f"residual is {optimality:.2g} (tol is {control.tol:.2g}); "
        )
        findings.append(ConvergenceWarning(message + _remedy(setup, n_iter, optimality, control)))
    return findings


def _edge_finding(counts: np.ndarray) -> Warning:
    most = int(counts.max())
    rows = f"{'up to ' * (counts.ndim > 0)}{most} row{'s' * (most > 1)}"
    return BoundaryWarning(
        f"the optimum is on the edge of this link's domain{members(counts > 0)}: the fitted mean "
        f"of {rows} is 0, 1 or infinite, to within rounding. The coefficients are the best that "
        "keep every mean valid, but standard errors, p-values and intervals assume an optimum "
        "inside the domain and do not hold here; use a bootstrap, or the default link, which has "
        "no edge"
    )


def _constant_finding(setup: Setup, mask: np.ndarray) -> Warning:
    values = np.broadcast_to(to_numpy(setup.average_y)[..., 0], mask.shape)[mask]
    what = " or ".join(f"{value:.3g}" for value in np.unique(values)[:2])
    return SeparationWarning(
        f"y is {what} in every row{members(mask)}, so the data are separated by the intercept "
        "alone: the likelihood keeps rising as it runs to infinity, and no penalty stops that. "
        "No effect can be estimated; check y, and how these rows were chosen"
    )


def separation_finding(
    setup: Setup, diverging: np.ndarray, found: tuple[list[str], np.ndarray]
) -> Warning:
    """``found`` is as `separated_cells` gives it."""
    cells, explained = found
    causes = _listed(cells + _labels(setup, diverging & ~explained, alone=not cells))
    firth = "pass firth=True, " * can_be_firth(setup)
    return SeparationWarning(
        f"the data are separated by {causes}{members(diverging.any(axis=-1))}: the likelihood "
        "keeps rising as the coefficients that single out those rows run to infinity, so their "
        f"values mean nothing; {firth}add an l1 or l2 penalty, or drop or merge those columns or "
        "levels"
    )


def _rank_finding(setup: Setup) -> Warning:
    mask = np.broadcast_to(to_numpy(setup.dropped), (*setup.batch, setup.objective.size))
    remedy = "; remove them, or add an l2 penalty"
    if not setup.objective.space.is_double:
        remedy = ", as far as float32 can tell; to keep them use float64, or add an l2 penalty"
    return RankWarning(
        f"collinear columns were left out, with coefficient 0: {_listed(_labels(setup, mask))}"
        f"{members(mask.any(axis=-1))}. Each is a combination of earlier columns or the "
        f"intercept{remedy}"
    )


def members(mask: Array) -> str:
    """Which members of a batch are meant; nothing, if there is no batch."""
    if mask.ndim == 0:
        return ""
    found = [str(at[0] if mask.ndim == 1 else tuple(at)) for at in np.argwhere(mask).tolist()]
    return f" in {len(found)} of {mask.size} batch members ({_listed(found)})"


def _labels(setup: Setup, mask: np.ndarray, alone: bool = True) -> list[str]:
    labels = setup.labels()
    found = np.flatnonzero(mask.reshape(-1, mask.shape[-1]).any(axis=0))
    # A centred intercept moves with every column, so it is named only when it moves alone.
    intercepts = [layout.start for layout in setup.layouts if layout.center is not None]
    columns = [j for j in found if j not in intercepts] or list(found) * alone
    return [labels[j] for j in columns]


def _listed(items: list[str]) -> str:
    more = len(items) - MAX_LISTED
    return ", ".join(items[:MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


def _remedy(setup: Setup, n_iter: int, optimality: float, control: Control) -> str:
    if optimality <= control.tol:
        return "some coefficients are still growing, so there may be no optimum: add a penalty"
    other = "" if setup.objective.space.is_double else "use float64, "
    if n_iter >= control.max_iter:
        other = f"raise max_iter, {other}"
    # A fit that was cut off in its first steps says nothing about an edge.
    if domain_of(setup.objective) is not None and not PATIENCE >= n_iter >= control.max_iter:
        return (
            "the optimum may be on the edge of this link's domain, where some fitted mean is "
            f"0, 1 or infinite; {other}add an l2 penalty, or use the default link, which has none"
        )
    if n_iter >= control.max_iter:
        return f"{other}or add an l2 penalty"
    return f"no step lowers the objective further: raise tol, {other}or add an l2 penalty"
