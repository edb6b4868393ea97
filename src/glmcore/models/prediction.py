"""Linear predictors for new rows, which may be in another library than the fit."""

from typing import Any

from ..backend import Array, Space, arithmetic, is_traced
from ..backend.autodiff import carrier, carries_gradient, stop_gradient
from ..backend.tracing import is_jax, stand_in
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
        return eta if offset is None else eta + live_per_row(space, offset, "offset", n)


def live_per_row(space: Space, value: Any, name: str, n: int) -> Array:
    """`per_row`, keeping a gradient. Of an array that JAX hides, only the shape is checked."""
    if carrier(value, space.zeros(0)) is None:
        return per_row(space, value, name, n)
    checked = per_row(Space(), stand_in(stop_gradient(value)), name, n)
    return like(space, value, checked) if carries_gradient(value) else space.asarray(checked)


def like(space: Space, value: Array, checked: Array) -> Array:
    """The caller's ``value``, in the shape that a check gave to its constant twin."""
    reshape = space.xp.broadcast_to if value.ndim == 0 else space.xp.reshape
    return reshape(space.asarray(value), tuple(checked.shape))
