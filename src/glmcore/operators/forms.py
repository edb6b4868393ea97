"""Quadratic forms in the rows of an operator."""

import math
from typing import Any

from ..backend import Array, Space
from ..backend.linalg import diagonal
from .base import BLOCK


def square_root(matrix: Array) -> Array:
    """Return L with ``L L' = matrix``. The matrix may be singular or badly scaled."""
    space = Space.of(matrix)
    xp, roots = space.xp, space.xp.sqrt(abs(diagonal(matrix)) + space.tiny)[..., None]
    values, vectors = xp.linalg.eigh(matrix / roots / roots.mT)
    return vectors * roots * xp.sqrt(xp.maximum(values, 0.0))[..., None, :]


def quadratic_forms(X: Any, matrix: Array) -> Array:
    """Return ``x' matrix x`` for each row x of X, which needs only a shape and `matvec`."""
    xp, (n, p) = X.space.xp, X.shape[-2:]
    factor = xp.moveaxis(square_root(matrix), -1, 0)  # matrix = sum of these rows' outer products
    extra = len(X.shape) - matrix.ndim  # batch axes that X has and the matrix lacks
    factor = xp.reshape(factor, (p, *[1] * max(extra, 0), *factor.shape[1:]))
    step = max(1, 4 * BLOCK // max(n * math.prod(matrix.shape[:-2]), 1))
    blocks = (X.matvec(factor[start : min(start + step, p), ...]) for start in range(0, p, step))
    return sum(xp.sum(block * block, axis=0) for block in blocks)
