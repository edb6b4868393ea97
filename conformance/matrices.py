"""The kinds of matrix that the suite passes as X."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from glmcore.backend import to_numpy


class Products:
    """A user's `MatrixLike` with only what the protocol requires."""

    def __init__(self, A):
        self.A, self.shape = A, tuple(A.shape)

    def matvec(self, v):
        return self.A @ v

    def rmatvec(self, u):
        return u @ self.A


class Shortcuts(Products):
    """One that has the optional methods too."""

    def __init__(self, A, xp):
        super().__init__(A)
        self.xp = xp

    def columns(self, index):
        return Shortcuts(self.xp.take(self.A, index, axis=1), self.xp)

    def gram(self, weights):
        return self.A.T @ (self.A * weights[:, None])


@dataclass(frozen=True)
class Kind:
    name: str
    library: str | None  # None if every library has it
    build: Callable  # from a dense array of the library, and the namespace
    batches: bool = False  # whether it can hold a batch of matrices
    needs: str | None = None  # a module that may not be installed

    def __str__(self):
        return self.name.replace(" ", "_")


def _split_entries(A, xp):
    """Coordinates in reverse order, with each entry stored as two halves."""
    coords = tuple(np.tile(axis[::-1], 2) for axis in np.nonzero(A))
    return sparse.coo_array((A[coords] / 2, coords), shape=A.shape)


def _from(module, constructor):
    def build(A, xp):
        make = import_module(module)
        for name in constructor.split("."):
            make = getattr(make, name)
        return make(A)

    return build


KINDS = (
    Kind("dense", None, lambda A, xp: A, batches=True),
    Kind("scipy csr_array", "numpy", _from("scipy.sparse", "csr_array")),
    Kind("scipy csc_matrix", "numpy", _from("scipy.sparse", "csc_matrix")),
    Kind("scipy coo_array", "numpy", _split_entries),
    Kind("pydata COO", "numpy", _from("sparse", "COO.from_numpy"), batches=True, needs="sparse"),
    Kind("LinearOperator", "numpy", lambda A, xp: aslinearoperator(A)),
    Kind("torch COO", "torch", lambda A, xp: A.to_sparse_coo(), batches=True),
    Kind("torch CSR", "torch", lambda A, xp: A.to_sparse_csr()),
    Kind("torch CSC", "torch", lambda A, xp: A.to_sparse_csc()),
    Kind("jax BCOO", "jax", _from("jax.experimental.sparse", "BCOO.fromdense"), batches=True),
    Kind("jax BCSR", "jax", _from("jax.experimental.sparse", "BCSR.fromdense")),
    Kind("cupyx CSR", "cupy", _from("cupyx.scipy.sparse", "csr_matrix")),
    Kind("cupyx CSC", "cupy", _from("cupyx.scipy.sparse", "csc_matrix")),
    Kind("cupyx COO", "cupy", _from("cupyx.scipy.sparse", "coo_matrix")),
    Kind("MatrixLike", None, lambda A, xp: Products(A)),
    Kind("MatrixLike with shortcuts", None, Shortcuts),
)
DENSE = KINDS[0]

_TORCH_BUFFERS = {
    "torch.sparse_coo": ("_values", "_indices"),
    "torch.sparse_csr": ("values", "crow_indices", "col_indices"),
    "torch.sparse_csc": ("values", "ccol_indices", "row_indices"),
}


def kinds_for(target):
    dense_only = target.is_stand_in and target.library == "torch"
    return [k for k in KINDS if k.library in (None, None if dense_only else target.library)]


def contents(X):
    """The bytes of every buffer of an array or a matrix, to tell whether a call changed them."""
    if str(getattr(X, "layout", "")) in _TORCH_BUFFERS:
        buffers = [getattr(X, name)() for name in _TORCH_BUFFERS[str(X.layout)]]
    elif hasattr(X, "matvec"):
        buffers = [X.A]
    elif hasattr(X, "todense"):
        names = "data", "indices", "indptr", "coords", "row", "col"
        buffers = [getattr(X, name) for name in names if hasattr(X, name)]
    else:
        buffers = [X]
    return [to_numpy(buffer).tobytes() for buffer in buffers]
