"""Whether a default grid of penalties ended before it reached the best one."""

import math

import numpy as np

from ..backend import compute_context, to_numpy
from ..results.fit import Fit
from ..solvers.optimality import certify
from ..tables.frames import listed

MATERIAL = 0.01  # a share of the deviance that is worth a warning
VISIBLE = 1e-3  # a fall by less than this share of the null model's deviance looks flat
SMALLER = 10  # a column with this much less spread than another pays that much more for its effect


def doubt_grid(last: Fit, grid: np.ndarray, deviance: np.ndarray, remedy: str) -> tuple[str, ...]:
    """``last`` is the fit at the end of a falling ``grid``, with its held-out ``deviance``.

    A squared cosine between a column and the residuals is the share of the deviance that this
    column alone would still explain, were the penalty lifted.
    """
    optimum = last._statistics.optimum
    setup, objective, own = optimum.setup, optimum.setup.objective, optimum.setup.layouts[0]
    with compute_context(optimum.space):
        point, given = objective.evaluate(optimum.theta), setup.penalty
        fixed = given.without_norms()
        score = objective.scaling.per_parameter(point.residual_norm)
        pull = certify(objective.scaling, fixed, point).violation / objective.scaling.norms / score
        part = slice(own.first, own.first + own.p)
        spreads, kinked = (
            to_numpy(objective.scaling.norms / setup.scale)[part],
            to_numpy(given.kinked)[part],
        )
        # Where classes share the columns, each column counts for the class that it helps most.
        pulls = [to_numpy(pull)[at.first :][: at.p] for at in setup.layouts if at.p == own.p]
        shares = np.where(kinked, np.nan_to_num(np.max(pulls, axis=0)).clip(0), 0.0) ** 2
    # The greatest share among p columns of noise is about 2 log(p) / n; three times that is none.
    evident = shares > max(MATERIAL, 6 * math.log(own.p + 10) / setup.data.n)
    largest = spreads[kinked & ~to_numpy(setup.empty)[part]].max(initial=0.0)
    small = evident & (SMALLER * spreads < largest)
    shut_out = small & ~to_numpy(last.coef).reshape(-1, own.p).any(axis=0)
    if shut_out.any():
        names = listed([last.names[j] for j in np.flatnonzero(shut_out)])
        return (
            f"the penalty keeps out {names} at every value tried, although they predict y, because "
            f"other columns are on a far larger scale; pass standardize=True, or {remedy}",
        )
    doubled = deviance[max(int(np.sum(grid >= 2 * grid[-1])) - 1, 0)]
    falling = deviance.argmin() == len(grid) - 1 and doubled > (1 + MATERIAL) * deviance[-1]
    falling &= bool(doubled - deviance[-1] > VISIBLE * deviance[0] or small.any())
    if falling and shares.sum() > MATERIAL / 3:  # a fall from 2 t to t is three times what is left
        scales = "standardize=True, or " * bool(SMALLER * spreads[kinked].min() < largest)
        return (
            "the held-out deviance is still falling at the last penalty tried, so a smaller one "
            f"would do better; pass {scales}{remedy}",
        )
    return ()
