"""Cholesky's method for a crowd of tiny NumPy matrices, with the loop over members innermost.

LAPACK spends most of its time on such a matrix in getting ready, and fails for all if one fails.
"""

import math
from collections.abc import Callable

import numpy as np

from .space import Array

TINY = 24  # columns; above this LAPACK's arithmetic is the faster


def is_crowd(matrix: Array) -> bool:
    """Whether a few calls for each column cost less than LAPACK's call for each member."""
    size = matrix.shape[-1]
    return type(matrix) is np.ndarray and size <= TINY and math.prod(matrix.shape[:-2]) > 40


def crowd_solver(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """A function that solves ``matrix @ x = b``, and who is not positive definite, ``(..., 1)``."""
    *batch, size, _ = matrix.shape
    L = matrix.reshape(-1, size, size).transpose(1, 2, 0).copy()
    for j in range(size):
        L[j:, j] -= np.einsum("ikm,km->im", L[j:, :j], L[j, :j])
        L[j:, j] /= np.sqrt(L[j, j])

    def solve(b: Array) -> Array:
        x = np.broadcast_to(b, (*batch, size)).reshape(-1, size).T.copy()
        for j in range(size):
            x[j] /= L[j, j]
            x[j + 1 :] -= L[j + 1 :, j] * x[j]
        for j in reversed(range(size)):
            x[j] /= L[j, j]
            x[:j] -= L[j, :j] * x[j]
        return x.T.reshape(*batch, size)

    return solve, ~(L[-1, -1] > 0).reshape(*batch, 1)
