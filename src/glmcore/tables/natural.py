"""Natural cubic splines, in the basis of R's ``splines::ns``."""

from typing import Any

import numpy as np

from .categories import truth
from .limits import check_room
from .piecewise import b_splines


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> np.ndarray:
    """Cubic B-splines, combined so as to have no curvature at the boundary or beyond it."""
    x, skip = np.asarray(x, dtype=float), int(not truth(intercept, "intercept"))
    if not _state:
        _state["knots"] = _knots(x[np.isfinite(x)], df, knots, skip, Boundary_knots)
    low, *inner, high = _state["knots"]
    check_room(len(x), len(inner) + 4)
    splines = b_splines(np.r_[[low] * 4, inner, [high] * 4], 3)
    inside = np.clip(x, low, high)
    basis = splines(inside) + (x - inside)[:, None] * splines([low, high], 1)[1 * (x > high)]
    # Householder's reflections pick the same null space as R's. They heed the sign of a zero.
    curvature = splines([low, high], 2)[:, skip:] + 0.0
    return basis[:, skip:] @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]


def _knots(x: np.ndarray, df: Any, knots: Any, skip: int, boundary: Any) -> np.ndarray:
    """The boundary, with the inner knots between: by default, quantiles of the values within it."""
    ends = np.sort(np.ravel([x.min(), x.max()] if boundary is None else boundary)).astype(float)
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
        raise ValueError(f"the boundary knots are {ends.tolist()}, but must be two numbers apart")
    if knots is None and df is not None:
        if df != int(df) or df < 2 - skip:
            raise ValueError(f"df is {df!r}, but must be an integer >= {2 - skip}")
        shares = np.linspace(0, 1, int(df) + skip)[1:-1]
        knots = np.quantile(x[(ends[0] <= x) & (x <= ends[1])], shares)
    inner = np.sort(np.ravel([] if knots is None else knots)).astype(float)
    if not np.all((ends[0] <= inner) & (inner < ends[1])):
        raise ValueError(
            f"the knots are {inner.tolist()}, but must lie within the boundary, {ends.tolist()}; "
            "lower df, or give other knots"
        )
    return np.r_[ends[0], inner, ends[1]]
