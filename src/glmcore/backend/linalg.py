"""Products and symmetric solves that behave, and fail, the same way on every library."""

import importlib
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from .jit import jitted
from .loops import is_lazy
from .shapes import batch_shape
from .space import Array, Space, is_traced, library, namespace

_MIN_TRANSPOSE_WIDTH = 64  # with no more columns, a transposed copy costs more than it saves
_MAX_SCIPY_SIZE = 60  # SciPy's LAPACK has less overhead, but above this it starts its own threads
LONG_SUM_ROUNDING = 128  # long sums and factorizations are off by fewer eps than this


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis, which is kept with length one."""
    if type(a) is np.ndarray:
        return np.vecdot(a, b, keepdims=True)  # type: ignore[call-overload]
    if is_traced(a) and a.shape[-1] == b.shape[-1]:  # one kernel to compile, where a sum has three
        return (a[..., None, :] @ b[..., None])[..., 0]
    return namespace(a).sum(a * b, axis=-1, keepdims=True)


def total(values: Array) -> Array:
    """Sums along the last axis, which is kept with length one."""
    if type(values) is np.ndarray:
        return np.add.reduce(values, -1, keepdims=True)
    if is_traced(values):
        return dot(values, namespace(values).ones(values.shape[-1], dtype=values.dtype))
    return _sum(values)


def blas_total(values: Array, weights: Array) -> Array | None:
    """``total(weights * values)`` in one call to BLAS. Return None if it cannot, or on NaN.

    BLAS does not use pairwise summation, so in single precision it would lose too many digits.
    """
    if type(values) is not np.ndarray or weights.dtype != np.float64:
        return None
    if values.shape[-1:] != weights.shape[-1:]:
        return None
    sums = dot(values, weights)
    return None if np.count_nonzero(np.isnan(sums)) else sums


@jitted
def _sum(values: Array) -> Array:
    return namespace(values).sum(values, axis=-1, keepdims=True)


def diagonal(matrix: Array) -> Array:
    if type(matrix) is np.ndarray:
        return matrix.diagonal(0, -2, -1)
    return namespace(matrix).linalg.diagonal(matrix)


@jitted
def add_diagonal(matrix: Array, values: Array) -> Array:
    """``matrix + diag(values)``."""
    if type(matrix) is np.ndarray and matrix.ndim == 2 and values.ndim == 1:
        result = matrix.copy()
        result.ravel()[:: len(result) + 1] += values
        return result
    if type(matrix) is np.ndarray and values.shape == matrix.shape[:-1]:
        result = matrix.copy()
        np.einsum("...ii->...i", result)[...] += values
        return result
    return matrix + values[..., None] * Space.of(matrix).eye(matrix.shape[-1])


def times(matrix: Array, v: Array) -> Array:
    """``matrix (..., m, k)`` times ``v (..., k)``, with broadcasting."""
    if type(v) is np.ndarray and v.ndim > 1 and type(matrix) is np.ndarray:
        if matrix.ndim == 2:  # one product for all who share a matrix
            return v @ matrix.T
        if matrix.ndim == v.ndim == 3 and len(v) > 1 and matrix.shape[-1] > _MIN_TRANSPOSE_WIDTH:
            return np.ascontiguousarray((v.swapaxes(0, 1) @ matrix.mT).swapaxes(0, 1))
    return matrix @ v if v.ndim == 1 else (matrix @ v[..., None])[..., 0]


def inner_products(A: Array, B: Array) -> Array:
    """``A' B``. On a CPU, JAX takes half the time if a wide ``A'`` is first stored by rows."""
    if (
        type(A) is not np.ndarray
        and library(namespace(A)) == "jax"
        and A.shape[-1] > _MIN_TRANSPOSE_WIDTH
    ):
        return sys.modules["jax"].lax.optimization_barrier(A.mT) @ B
    return A.mT @ B


def map_batch(function: Callable[..., Array], matrix: Array, *more: Array) -> Array:
    """Apply a LAPACK function to a batch of matrices. Under a trace, take one member at a time.

    JAX hands a batch to its thread pool and waits. Two such calls at once can occupy all threads of
    a small pool, and then deadlock.
    """
    if not is_traced(matrix) or all(M.ndim == 2 for M in (matrix, *more)):
        return function(matrix, *more)
    xp, batch = namespace(matrix), batch_shape(*(M.shape[:-2] for M in (matrix, *more)))
    flat = [
        xp.broadcast_to(M, (*batch, *M.shape[-2:])).reshape(-1, *M.shape[-2:])
        for M in (matrix, *more)
    ]
    found = sys.modules["jax"].lax.map(lambda own: function(*own), flat)
    return found.reshape(*batch, *found.shape[1:])


def cholesky_or_nan(matrix: Array) -> Array:
    """For JAX: the lower Cholesky factors, with NaN for a matrix that is not positive definite."""
    return map_batch(
        partial(sys.modules["jax"].lax.linalg.cholesky, symmetrize_input=False), matrix
    )


def solve(matrix: Array, b: Array) -> Array:
    """``x (..., k)`` with ``matrix @ x = b``. The batch axes broadcast, which CuPy's do not."""
    xp, batch = namespace(matrix), batch_shape(matrix.shape[:-2], b.shape[:-1])
    matrix = xp.broadcast_to(matrix, (*batch, *matrix.shape[-2:]))
    b = xp.broadcast_to(b, (*batch, b.shape[-1]))[..., None]
    if library(xp) == "torch" and is_lazy(b):  # its plain solve waits, to see if it should raise
        return sys.modules["torch"].linalg.solve_ex(matrix, b).result[..., 0]
    return map_batch(xp.linalg.solve, matrix, b)[..., 0]


def cholesky(matrix: Array) -> Array | None:
    """The lower Cholesky factor, or None unless every matrix is positive definite.

    Most libraries raise on failure, while JAX returns NaN.
    """
    xp = namespace(matrix)
    if (name := library(xp)) == "jax":
        factor, is_definite = _tried(matrix)
        return factor if is_definite else None
    try:
        if name == "numpy" and matrix.ndim == 2 and len(matrix) <= _MAX_SCIPY_SIZE:
            potrf = lapack.dpotrf if matrix.itemsize == 8 else lapack.spotrf
            upper, failed = potrf(matrix.T)
            return None if failed or not upper[-1, -1] > 0 else upper.T
        if name == "cupy":  # by default it ignores the failure flag
            with importlib.import_module("cupyx").errstate(linalg="raise"):
                factor = xp.linalg.cholesky(matrix)
        else:
            factor = xp.linalg.cholesky(matrix)
    except Exception as error:
        if is_breakdown(error):
            return None
        raise
    return factor if bool(_has_positive_diagonal(factor)) else None


def max_condition(space: Space) -> float:
    """The condition number above which a solution has lost nearly half of its digits."""
    return float(space.eps**-0.4)


def is_breakdown(error: Exception) -> bool:
    """Whether a factorization failed because of its matrix, and not, say, for lack of memory."""
    named = any(kind.__name__.endswith("LinAlgError") for kind in type(error).__mro__)
    return named or "positive definite" in str(error).replace("-", " ")


@jitted
def _tried(matrix: Array) -> tuple[Array, Array]:
    factor = cholesky_or_nan(matrix)
    return factor, _has_positive_diagonal(factor)


def _has_positive_diagonal(factor: Array) -> Array:
    return namespace(factor).all(diagonal(factor) > 0)


def cholesky_solver(factor: Array) -> Callable[[Array], Array]:
    """Return a function that solves ``factor @ factor.T @ x = b``. Only JAX takes a batch."""
    xp = namespace(factor)
    name = library(xp)
    if name == "numpy":
        # Level-2 BLAS runs on one thread, so SciPy's thread pool does not compete with NumPy's.
        trsv, upper = blas.dtrsv if factor.itemsize == 8 else blas.strsv, factor.T
        return lambda b: trsv(upper, trsv(upper, b, trans=1))
    if name == "torch":
        back = sys.modules["torch"].linalg.solve_triangular
        return lambda b: back(factor.mT, back(factor, b[:, None], upper=False), upper=True)[:, 0]
    if name == "jax":
        cho_solve = importlib.import_module("jax.scipy.linalg").cho_solve
        return lambda b: map_batch(lambda L, B: cho_solve((L, True), B), factor, b[..., None])[
            ..., 0
        ]
    if name == "cupy":
        back = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        return lambda b: back(factor, back(factor, b, lower=True), lower=True, trans="T")
    inverse = xp.linalg.inv(factor)
    return lambda b: (inverse @ b) @ inverse


def has_eigenvalues_above(gram: Array, least: float) -> bool:
    """Whether all eigenvalues are above ``least`` once the matrix is scaled to a unit diagonal."""
    return cholesky(_lowered(gram, least)) is not None


@jitted
def _lowered(gram: Array, share: float) -> Array:
    return add_diagonal(gram, -share * diagonal(gram))
