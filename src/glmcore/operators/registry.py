"""Choosing the adapter for a matrix."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Space, detach, is_dask
from ..backend.autodiff import refuse_gradient
from .base import Operator
from .batched import unbatch
from .compressed import from_cupy, from_scipy, scipy_from_triplets
from .dense import Dense
from .host import as_real, check_real
from .triplets import from_jax, from_torch
from .user import UserOperator

_ADAPTERS: dict[type, Callable[[Any], Any]] = {}


def register_adapter(kind: type, adapter: Callable[[Any], Any]) -> None:
    """Teach every fitting function a new type of matrix.

    Parameters
    ----------
    kind
        The type. Its subclasses are covered too.
    adapter
        Takes an instance, and returns a `MatrixLike` or any matrix that is already supported.

    Examples
    --------
    >>> class Table:
    ...     rows = [[1.0], [2.0], [4.0]]
    >>> register_adapter(Table, lambda table: table.rows)
    >>> as_operator(Table()).shape
    (3, 1)
    """
    if not isinstance(kind, type) or not callable(adapter):
        raise TypeError("register_adapter takes a class and a function of its instances")
    _ADAPTERS[kind] = adapter


def as_operator(X: Any, space: Space | None = None, name: str = "X") -> Operator:
    """The operator that the solver would use for ``X``.

    Parameters
    ----------
    X
        A dense or sparse array ``(..., n, p)``, or a `MatrixLike`.
    space
        The space of a `MatrixLike`, which need not declare one; NumPy float64 by default.
    name
        The name of the argument in error messages.
    """
    for kind in type(X).__mro__:
        if kind in _ADAPTERS:
            X = _ADAPTERS[kind](X)
            break
    if type(X) is np.ndarray and X.dtype.kind == "f" and X.ndim > 1:  # fast path for the usual case
        return Dense(Space.of(X).asarray(X), Space.of(X))
    if isinstance(X, Operator):
        return X
    refuse_gradient(X, name)
    if is_dask(X):
        raise NotImplementedError(
            f"{name} is a Dask collection, but this call needs it in memory; "
            f"if it fits, pass {name}.compute()"
        )
    adapter = _sparse_adapter(X)
    if adapter is None and not _has_products(X, name):
        X = detach(as_real(X, name))
        _check_rank(X.shape, name)
        space = Space.of(X)
        return Dense(space.asarray(X), space)
    _check_rank(X.shape, name)
    check_real("complex" in str(getattr(X, "dtype", "")), name)
    if adapter is not None:
        return adapter(X)
    if len(X.shape) != 2:
        raise ValueError(f"{name}.shape is {X.shape}, but an operator must be one matrix (n, p)")
    if _is_instance(X, "scipy.sparse.linalg", "LinearOperator"):
        space = Space.of(Space().xp.empty(0, dtype=X.dtype))
    return UserOperator(X, space or Space(), as_operator)


def _has_products(X: Any, name: str) -> bool:
    if not any(callable(getattr(X, method, None)) for method in ("matvec", "rmatvec")):
        return False
    if lacking := [part for part in ("shape", "matvec", "rmatvec") if not hasattr(X, part)]:
        raise TypeError(
            f"{name} has no {' or '.join(lacking)}, but an operator needs shape, matvec and rmatvec"
        )
    return True


def _check_rank(shape: tuple[int, ...], name: str) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"{name} has shape {tuple(shape)}, but must be (n, p); "
            f"for a single column pass {name}[:, None]"
        )


def _is_instance(X: Any, module: str, *classes: str) -> bool:
    """Test for a library's classes without importing it. An unloaded library has no instances."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(X, getattr(loaded, c, ())) for c in classes)


def _sparse_adapter(X: Any) -> Callable[[Any], Operator] | None:
    if _is_instance(X, "scipy.sparse", "sparray", "spmatrix"):
        return from_scipy if X.ndim == 2 else _from_coordinates
    if _is_instance(X, "cupyx.scipy.sparse", "spmatrix", "sparray"):
        return from_cupy
    if _is_instance(X, "torch", "Tensor") and "sparse" in str(X.layout):
        return from_torch
    if _is_instance(X, "jax.experimental.sparse", "BCOO", "BCSR"):
        return from_jax
    if _is_instance(X, "sparse", "SparseArray"):
        return _from_pydata
    return None


def _from_coordinates(X: Any) -> Operator:
    coordinates = [axis.astype("int64") for axis in X.coords]  # pydata's may be as narrow as uint8
    return unbatch(scipy_from_triplets, coordinates, X.data, X.shape)


def _from_pydata(X: Any) -> Operator:
    if X.fill_value != 0:
        raise ValueError(f"X has fill value {X.fill_value}, but a sparse matrix needs fill value 0")
    return _from_coordinates(X.asformat("coo"))
