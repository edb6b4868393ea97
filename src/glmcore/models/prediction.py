"""Linear predictors for new rows, which may be in another library than the fit."""

from typing import Any

from ..backend import Array, arithmetic, detach, is_traced
from ..operators.base import Operator
from .checks import check_matrix, per_row
from .inputs import Columns, broadcast


def linear_predictor(
    X: Operator, columns: Columns, coef: Array, intercept: Array, offset: Any, name: str = "X"
) -> Array:
    """``X @ coef + intercept + offset`` in X's library, device and dtype."""
    space, xp = X.space, X.space.xp
    broadcast({name: X.shape[:-2], "the fit": coef.shape[:-1]})
    with arithmetic(space):
        eta = X.matvec(space.asarray(coef)) + space.asarray(intercept)[..., None]
        if not is_traced(eta) and not bool(xp.all(xp.isfinite(detach(eta)))):
            check_matrix(X, detach(X.rmatvec(space.full(1.0, X.shape[-2]))), name, columns.names)
        return eta if offset is None else eta + per_row(space, offset, "offset", X.shape[-2])
