"""Solving with symmetric matrices, with one way to fail on every library."""

import importlib
import sys
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from .fusion import fused
from .shapes import batch_shape
from .space import Array, Space, library, namespace

_ONE_THREAD = 60  # SciPy's LAPACK has less overhead, but above this size it wakes its own threads


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis, which is kept with length one."""
    if type(a) is np.ndarray:
        return np.vecdot(a, b, keepdims=True)  # type: ignore[call-overload]
    return namespace(a).sum(a * b, axis=-1, keepdims=True)


def diagonal(matrix: Array) -> Array:
    if type(matrix) is np.ndarray:
        return matrix.diagonal(0, -2, -1)
    return namespace(matrix).linalg.diagonal(matrix)


@fused
def add_diagonal(matrix: Array, values: Array) -> Array:
    """``matrix + diag(values)``."""
    if type(matrix) is np.ndarray and matrix.ndim == 2 and values.ndim == 1:
        total = matrix.copy()
        total.ravel()[:: len(total) + 1] += values
        return total
    return matrix + values[..., None] * Space.of(matrix).eye(matrix.shape[-1])


def times(matrix: Array, v: Array) -> Array:
    """``matrix (..., m, k)`` times ``v (..., k)``, with broadcasting."""
    return matrix @ v if v.ndim == 1 else (matrix @ v[..., None])[..., 0]


def solve(matrix: Array, b: Array) -> Array:
    """``x (..., k)`` with ``matrix @ x = b``. The batch axes broadcast, which CuPy's do not."""
    xp, batch = namespace(matrix), batch_shape(matrix.shape[:-2], b.shape[:-1])
    matrix = xp.broadcast_to(matrix, (*batch, *matrix.shape[-2:]))
    return xp.linalg.solve(matrix, xp.broadcast_to(b, (*batch, b.shape[-1]))[..., None])[..., 0]


def cholesky(matrix: Array) -> Array | None:
    """The lower Cholesky factor, or None unless every matrix is positive definite.

    Most libraries raise on failure, while JAX returns NaN.
    """
    xp = namespace(matrix)
    try:
        if library(xp) == "numpy" and matrix.ndim == 2 and len(matrix) <= _ONE_THREAD:
            potrf = lapack.dpotrf if matrix.itemsize == 8 else lapack.spotrf
            upper, failed = potrf(matrix.T)
            return None if failed or not upper[-1, -1] > 0 else upper.T
        if library(xp) == "cupy":  # by default it ignores the failure flag
            with importlib.import_module("cupyx").errstate(linalg="raise"):
                factor = xp.linalg.cholesky(matrix)
        else:
            factor = xp.linalg.cholesky(matrix)
    except Exception as error:
        if _says_not_definite(error):
            return None
        raise
    return factor if bool(_has_positive_diagonal(factor)) else None


def _says_not_definite(error: Exception) -> bool:
    """The standard names no exception, and a RuntimeError may as well be a lack of memory."""
    named = any(kind.__name__.endswith("LinAlgError") for kind in type(error).__mro__)
    return named or "positive definite" in str(error).replace("-", " ")


@fused
def _has_positive_diagonal(factor: Array) -> Array:
    return namespace(factor).all(diagonal(factor) > 0)


def cholesky_solver(factor: Array) -> Callable[[Array], Array]:
    """A function that solves ``factor @ factor.T @ x = b`` for one vector ``b``."""
    xp = namespace(factor)
    name = library(xp)
    if name == "numpy":
        # Level-2 BLAS runs on one thread, so SciPy's thread pool does not wake to fight NumPy's.
        trsv, upper = blas.dtrsv if factor.itemsize == 8 else blas.strsv, factor.T
        return lambda b: trsv(upper, trsv(upper, b, trans=1))
    if name == "torch":
        back = sys.modules["torch"].linalg.solve_triangular
        return lambda b: back(factor.mT, back(factor, b[:, None], upper=False), upper=True)[:, 0]
    if name == "jax":
        cho_solve = importlib.import_module("jax.scipy.linalg").cho_solve
        return lambda b: cho_solve((factor, True), b)
    if name == "cupy":
        back = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        return lambda b: back(factor, back(factor, b, lower=True), lower=True, trans="T")
    inverse = xp.linalg.inv(factor)
    return lambda b: (inverse @ b) @ inverse
