"""Solving with symmetric matrices, with one way to fail on every library."""

import importlib
import sys
from collections.abc import Callable

from scipy.linalg import blas

from .space import Array, library, namespace


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis, which is kept with length one."""
    xp = namespace(a)
    if library(xp) == "numpy":
        return xp.vecdot(a, b)[..., None]
    return xp.sum(a * b, axis=-1, keepdims=True)


def times(matrix: Array, v: Array) -> Array:
    """``matrix (..., m, k)`` times ``v (..., k)``, with broadcasting."""
    return matrix @ v if v.ndim == 1 else (matrix @ v[..., None])[..., 0]


def cholesky(matrix: Array) -> Array | None:
    """The lower Cholesky factor, or None unless every matrix is positive definite.

    NumPy and PyTorch raise on failure, while JAX and CuPy return NaN or leave a bad pivot.
    """
    xp = namespace(matrix)
    try:
        factor = xp.linalg.cholesky(matrix)
    except (ValueError, RuntimeError):  # the bases of each library's LinAlgError
        return None
    return factor if bool(xp.all(xp.linalg.diagonal(factor) > 0)) else None


def cholesky_solver(factor: Array) -> Callable[[Array], Array]:
    """A function that solves ``factor @ factor.T @ x = b`` for one vector ``b``."""
    xp = namespace(factor)
    name = library(xp)
    if name == "numpy":
        # Level-2 BLAS runs on one thread, so SciPy's thread pool does not wake to fight NumPy's.
        trsv, upper = blas.dtrsv if factor.itemsize == 8 else blas.strsv, factor.T
        return lambda b: trsv(upper, trsv(upper, b, trans=1))
    if name == "torch":
        solve = sys.modules["torch"].linalg.solve_triangular
        return lambda b: solve(factor.mT, solve(factor, b[:, None], upper=False), upper=True)[:, 0]
    if name == "jax":
        cho_solve = importlib.import_module("jax.scipy.linalg").cho_solve
        return lambda b: cho_solve((factor, True), b)
    if name == "cupy":
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        return lambda b: solve(factor, solve(factor, b, lower=True), lower=True, trans="T")
    inverse = xp.linalg.inv(factor)
    return lambda b: (inverse @ b) @ inverse
