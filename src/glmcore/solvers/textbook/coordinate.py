"""Cyclic coordinate descent on a quadratic model plus an elastic-net penalty.

This is the inner loop of glmnet and newGLMNET. `glmcore.fit` solves the same subproblem by
block pivoting, because a Python loop over coordinates is slow on every array library.
"""

from collections.abc import Iterator
from typing import Any

from ...backend import Array, Space, anywhere, concat_last, jitted, namespace, repeat, with_settings
from ...backend.linalg import add_diagonal
from ...operators import as_operator
from ...operators.base import Operator
from ..penalty import soft_threshold

WIDTH = 64  # only this many columns at a time have their part of the Hessian formed


@with_settings
def coordinate_sweep(
    X: Any,
    curvature: Any,
    gradient: Any,
    coef: Any,
    l1: Any,
    l2: Any = 0.0,
    *,
    start: Any = None,
    learning_rate: Any = 1.0,
) -> Array:
    """Update each coefficient once, in order, and return them all.

    With ``d = b - start`` and ``H = X' diag(curvature) X``, the function of b that falls is ::

        gradient . d  +  d' H d / 2  +  sum_j l1_j |b_j|  +  sum_j l2_j b_j^2

    Along coordinate j its smooth part is a parabola, with some ``slope`` at the current ``b_j``
    and the second derivative ``h = sum_i curvature_i X_ij^2 + 2 l2_j``. The update is ::

        b_j = soft_threshold(b_j - learning_rate * slope / h,  learning_rate * l1_j / h)

    which at a learning rate of 1 is the exact minimum along that coordinate. No matrix is
    inverted, and none of shape ``(p, p)`` is formed when p is large. Leading axes broadcast.

    Parameters
    ----------
    X : (..., n, p)
        A dense or sparse array, or a `MatrixLike`. The other arguments and the result follow it.
    curvature : (..., n)
        Each row's second derivative in its linear predictor, or its Fisher information; >= 0.
    gradient : (..., p)
        The gradient of the loss at ``start``, without any penalty.
    coef : (..., p)
        Where this sweep begins.
    l1, l2 : number or (..., p)
        The penalties, >= 0.
    start : (..., p)
        Where the gradient and the curvature were taken; ``coef`` by default. To sweep again on
        the same model, keep ``start`` and pass the last result as ``coef``.
    learning_rate : number or (..., 1)
        Damps each update.

    Examples
    --------
    Least squares for ``y = [3, 1]`` from zero, where the gradient is ``-X' y``:

    >>> X = [[1.0, 1.0], [0.0, 1.0]]
    >>> coordinate_sweep(X, [1.0, 1.0], [-3.0, -4.0], [0.0, 0.0], l1=1.0)
    array([2. , 0.5])
    """
    if not isinstance(X, Operator):
        X = as_operator(X, Space.of(coef) if hasattr(coef, "dtype") else None)
    space, xp, p = X.space, X.space.xp, X.shape[-1]
    curvature, rate = space.asarray(curvature), space.asarray(learning_rate)
    vectors = (gradient, coef, coef if start is None else start, l1, l2)
    gradient, coef, start, l1, l2 = (space.asarray(v) + space.zeros(p) for v in vectors)

    moved, pieces = X.matvec(coef - start), []  # X d, which carries the updates made so far
    for part, columns in _runs(X):
        old = coef[..., part]
        slope = gradient[..., part] + columns.rmatvec(curvature * moved) + 2 * l2[..., part] * old
        if not anywhere(~((old == 0) & (xp.abs(slope) <= l1[..., part]))):
            pieces.append(old + 0 * (slope + l1[..., part] * rate))  # none of these leaves zero
            continue
        hessian = add_diagonal(columns.gram(curvature), 2 * l2[..., part])
        pieces.append(_update_each(old, slope, hessian, l1[..., part], rate))
        moved = moved + columns.matvec(pieces[-1] - old)
    return concat_last(pieces)


@jitted
def _update_each(coef: Array, slope: Array, hessian: Array, l1: Array, rate: Array) -> Array:
    """The sweep itself, on coordinates whose Hessian is at hand."""
    xp, places = namespace(coef), Space.of(coef).arange(0, coef.shape[-1])

    def update(j: Any, now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (coef, slope), row = now, hessian[..., j, :]
        old, own, bend, price = (v[..., j, None] for v in (coef, slope, row, l1))
        step = rate / xp.where(bend > 0, bend, 1.0)
        new = soft_threshold(old - step * own, step * price)
        # With no curvature, as in a column of zeros, only the L1 term can make a minimum.
        new = xp.where(bend > 0, new, xp.where(xp.abs(own) < price, 0.0, old))
        return (xp.where(places == j, new, coef), slope + row * (new - old)), places > j

    first = xp.broadcast_arrays(coef, slope + 0 * (l1 * rate + hessian[..., 0, :]))
    return repeat(update, lambda _, found: found, tuple(first), coef.shape[-1] - 1, light=True)[0]


def _runs(X: Operator) -> Iterator[tuple[slice, Operator]]:
    """Each run of consecutive columns, as a slice and as an operator."""
    p = X.shape[-1]
    for first in range(0, p, WIDTH):
        last = min(first + WIDTH, p)
        yield slice(first, last), X if p <= WIDTH else X.columns(X.space.arange(first, last))
