"""Telling the caller what went wrong in a fit, and what to try."""

import numpy as np

from ..backend import Array, to_numpy
from ..data.findings import ConvergenceWarning, RankWarning, SeparationWarning
from ..solvers.stopping import Control, Solution
from .setup import Setup


def diagnose(setup: Setup, solution: Solution, control: Control) -> list[Warning]:
    """All that is amiss with a solution."""
    xp, findings = setup.problem.space.xp, []
    if setup.dropped is not None:
        findings.append(_rank_finding(setup))
    if bool(xp.all(solution.converged)):
        return findings
    diverging = to_numpy(solution.diverging)
    separated = diverging.any(axis=-1)
    if separated.any():
        findings.append(
            SeparationWarning(
                f"the data are separated by {_named(setup, diverging)}{members(separated)}: the "
                "likelihood keeps rising as those coefficients run to infinity, so their values "
                "mean nothing; add an l1 or l2 penalty, drop or merge those columns, or check them "
                "for a wild outlier"
            )
        )
    failed = ~to_numpy(solution.converged)[..., 0] & ~separated
    if failed.any():
        optimality = to_numpy(solution.optimality)[..., 0][failed].max()
        n_iter = int(to_numpy(solution.n_iter)[..., 0][failed].max())
        findings.append(
            ConvergenceWarning(
                f"the fit did not converge{members(failed)}: after {n_iter} iterations the "
                f"optimality residual is {optimality:.2g} (tol is {control.tol:.2g}); "
                + _remedy(setup, n_iter, optimality, control)
            )
        )
    return findings


def _rank_finding(setup: Setup) -> Warning:
    mask = np.broadcast_to(to_numpy(setup.dropped), (*setup.batch, setup.problem.size))
    remedy = "; remove them, or add an l2 penalty"
    if setup.problem.space.eps > 1e-10:
        remedy = ", as far as float32 can tell; to keep them use float64, or add an l2 penalty"
    return RankWarning(
        f"collinear columns were left out, with coefficient 0: {_named(setup, mask)}"
        f"{members(mask.any(axis=-1))}. Each is a combination of earlier columns or the "
        f"intercept{remedy}"
    )


def members(mask: Array) -> str:
    """Which members of a batch are meant; nothing, if there is no batch."""
    if mask.ndim == 0:
        return ""
    found = [str(at[0] if mask.ndim == 1 else tuple(at)) for at in np.argwhere(mask).tolist()]
    return f" in {len(found)} of {mask.size} batch members ({_listed(found)})"


def _named(setup: Setup, mask: np.ndarray) -> str:
    labels = setup.labels()
    found = np.flatnonzero(mask.reshape(-1, mask.shape[-1]).any(axis=0))
    # A centred intercept moves with every column, so it is named only when it moves alone.
    intercepts = [layout.start for layout in setup.layouts if layout.center is not None]
    columns = [j for j in found if j not in intercepts] or list(found)
    return _listed([labels[j] for j in columns])


def _listed(items: list[str]) -> str:
    return ", ".join(items[:20]) + (f" and {len(items) - 20} more" if len(items) > 20 else "")


def _remedy(setup: Setup, n_iter: int, optimality: float, control: Control) -> str:
    if optimality <= control.tol:
        return "some coefficients are still growing, so there may be no optimum: add a penalty"
    other = "use float64, " if setup.problem.space.eps > 1e-10 else ""
    if setup.problem.walls is not None and n_iter < control.max_iter:
        return (
            "the optimum may be on the edge of this link's domain, where some fitted mean is "
            "0, 1 or infinite and the gradient need not vanish; the default link has no edge"
        )
    if n_iter >= control.max_iter:
        return f"raise max_iter, {other}or add an l2 penalty"
    return f"no step lowers the objective further: raise tol, {other}or add an l2 penalty"
