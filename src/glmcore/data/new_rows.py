"""Linear predictors for new rows, which may be in another library than the fit."""

import math
from collections.abc import Callable
from typing import Any

from ..backend import Array, Space, arithmetic, is_traced
from ..backend.autodiff import carrier, carries_gradient, stop_gradient
from ..backend.tracing import is_jax
from ..operators.base import Operator
from ..operators.live import checkable, live_operator
from .checks import check_matrix, per_row
from .inputs import Columns, broadcast


def read_new(
    columns: Columns, X: Any, offset: Any, coef: Array, intercept: Array
) -> tuple[Operator, Any]:
    """`Columns.read`, giving an operator that passes on the gradients of all these arrays."""
    space = carrier(X, offset, coef, intercept)
    if space is None:
        return columns.read(X, offset, Space.of(coef))
    operator, found = columns.read(checkable(X), checkable(offset), Space.of(coef))
    operator = live_operator(X if carries_gradient(X) or is_jax(X) else operator, space)
    return operator, offset if carries_gradient(offset) else found


def linear_predictor(
    X: Operator, columns: Columns, coef: Array, intercept: Array, offset: Any, name: str = "X"
) -> Array:
    """``X @ coef + intercept + offset`` in X's library, device and dtype."""
    space, xp, n = X.space, X.space.xp, X.shape[-2]
    broadcast({name: X.shape[:-2], "the fit": coef.shape[:-1]})
    with arithmetic(space):
        eta = X.matvec(space.asarray(coef)) + space.asarray(intercept)[..., None]
        if not is_traced(eta) and not bool(xp.all(xp.isfinite(stop_gradient(eta)))):
            check_matrix(X, stop_gradient(X.rmatvec(space.full(1.0, n))), name, columns.names)
        if offset is None:
            return eta
        return eta + live(lambda at, value: per_row(at, value, "offset", n), space, offset)


def live(check: Callable[[Space, Any], Array], space: Space, value: Any, fill: float = 0) -> Array:
    """``check(space, value)``, keeping a gradient. Values that JAX hides are taken as ``fill``."""
    if carrier(value, space.zeros(0)) is None:
        return check(space, value)
    checked = check(Space(), checkable(value, fill))
    return like(space, value, checked) if carries_gradient(value) else space.asarray(checked)


def like(space: Space, value: Array, checked: Array) -> Array:
    """The caller's ``value``, in the shape that a check gave to its constant twin."""
    same_size = math.prod(value.shape) == math.prod(checked.shape)
    reshape = space.xp.reshape if same_size else space.xp.broadcast_to
    return reshape(space.asarray(value), tuple(checked.shape))
