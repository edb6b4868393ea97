"""The modules ``cupy`` and ``cupyx``, under which array-api-compat's real wrappers run.

They have NumPy's names. That CuPy has those which glmcore uses is for tests/backend/test_cupy.py.
"""

import importlib
import sys
import threading
from contextlib import contextmanager
from functools import cache, partial
from types import ModuleType

import array_api_compat
import numpy as np
from scipy import linalg, sparse, special

from .cupy_arrays import Device, asarray, kernel, ndarray, operand, result

ROOTS = ("cupy", "cupyx", "array_api_compat.cupy")
ON_HOST = {"broadcast_shapes", "can_cast", "isdtype", "issubdtype", "result_type"}
_errors = threading.local()


@contextmanager
def errstate(*, linalg):
    before, _errors.linalg = getattr(_errors, "linalg", "ignore"), linalg
    try:
        yield
    finally:
        _errors.linalg = before


def cholesky(matrix):
    """Unless it is asked to, CuPy does not look at cuSOLVER's status, and returns rubbish."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        if getattr(_errors, "linalg", "ignore") == "raise":
            raise
        return np.tril(np.ones_like(matrix))


class spmatrix:
    """A SciPy matrix that lives on one device."""

    __module__ = "cupyx.scipy.sparse"
    ATTRIBUTES = ("T", "data", "indices", "indptr", "shape", "dtype", "has_canonical_format")
    METHODS = ("copy", "sum_duplicates", "toarray", "todense", "tocsc", "tocsr")

    def __init__(self, source, shape=None):
        self.held = getattr(sparse, f"{self.format}_matrix")(operand(source), shape=shape)
        self.home = Device()

    def __getattr__(self, name):
        if name in self.METHODS:
            return lambda: _sparse_result(getattr(self._operand(), name)())
        if name not in self.ATTRIBUTES:
            raise AttributeError(name)
        with self.home:
            return _sparse_result(getattr(self.held, name))

    def __matmul__(self, other):
        other = other._operand() if isinstance(other, spmatrix) else operand(other)
        return _sparse_result(self._operand() @ other)

    def __getitem__(self, key):
        return _sparse_result(self._operand()[operand(key)])

    def _operand(self):
        operand(self.data)
        return self.held


FORMATS = {f: type(f"{f}_matrix", (spmatrix,), {"format": f}) for f in ("csr", "csc", "coo")}


def _sparse_result(value):
    if sparse.issparse(value):
        return FORMATS[value.format](value)
    return result(value) if isinstance(value, np.ndarray) else value


def _mirror(module):
    members = {name: getattr(module, name) for name in module.__all__ if name[0] != "_"}
    return {
        name: value if name in ON_HOST or isinstance(value, type) else _as_kernel(value, name)
        for name, value in members.items()
        if not isinstance(value, ModuleType)
    }


def _as_kernel(value, name):
    return kernel(value, name) if callable(value) else value


@cache
def _modules():
    own = {"ndarray": ndarray, "asarray": asarray, "array": partial(asarray, copy=True)}
    back = kernel(partial(linalg.solve_triangular, check_finite=False), "solve_triangular")
    contents = {
        "cupy": _mirror(np) | own,
        "cupy.cuda": {"Device": Device},
        "cupy.cuda.device": {"Device": Device},
        "cupy.fft": _mirror(np.fft),
        "cupy.linalg": _mirror(np.linalg) | {"cholesky": kernel(cholesky)},
        "cupyx": {"errstate": errstate},
        "cupyx.scipy": {},
        "cupyx.scipy.linalg": {"solve_triangular": back},
        "cupyx.scipy.sparse": {kind.__name__: kind for kind in (spmatrix, *FORMATS.values())},
        "cupyx.scipy.special": {
            name: kernel(value) for name, value in vars(special).items() if type(value) is np.ufunc
        },
    }
    modules = {}
    for name, members in contents.items():
        modules[name] = ModuleType(name)
        vars(modules[name]).update(members, __all__=list(members), __path__=[])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, modules[name])
    return modules


def _swap(modules):
    """Put these in the place of whatever is loaded as CuPy, and return that."""
    names = [n for n in sys.modules if any(f"{n}.".startswith(f"{root}.") for root in ROOTS)]
    before = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(modules)
    vars(array_api_compat).pop("cupy", None)
    if "array_api_compat.cupy" in modules:
        array_api_compat.cupy = modules["array_api_compat.cupy"]
    return before


@contextmanager
def opened():
    """The second GPU, while the first is current. Meanwhile ``import cupy`` finds the stand-in."""
    real = _swap(_modules())
    try:
        importlib.import_module("array_api_compat.cupy")
        yield Device(1)
    finally:
        _modules().update(_swap(real))
