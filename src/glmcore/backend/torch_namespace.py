"""PyTorch's namespace, with workarounds for device transfers and missing factorizations.

Apple's MPS has no kernel for eigenvalues or singular values, and raises NotImplementedError. Those
are computed on the host instead.
"""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__") and not name.startswith("__array"):
        raise AttributeError(name)
    value = globals()[name] = getattr(_compat(), name)
    return value


def maximum(a: Any, b: Any) -> Any:
    """Use ``clamp`` for a scalar ``b``, which the array API wrapper would copy to the device."""
    return a.clamp(min=b) if isinstance(b, float | int) else _compat().maximum(a, b)


def minimum(a: Any, b: Any) -> Any:
    return a.clamp(max=b) if isinstance(b, float | int) else _compat().minimum(a, b)


@cache
def _compat() -> Any:
    return importlib.import_module("array_api_compat.torch")


def _with_cpu_fallback(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(matrix: Any, *args: Any, **options: Any) -> Any:
        try:
            return function(matrix, *args, **options)
        except NotImplementedError:
            found = function(matrix.cpu(), *args, **options)
        if isinstance(found, tuple):
            return type(found)([part.to(matrix.device) for part in found])
        return found.to(matrix.device)

    return call


class _Linalg:
    SPECTRAL = ("eigh", "eigvalsh", "svd", "svdvals", "pinv", "matrix_rank")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        function = getattr(importlib.import_module("array_api_compat.torch.linalg"), name)
        setattr(self, name, _with_cpu_fallback(function) if name in self.SPECTRAL else function)
        return getattr(self, name)


linalg = _Linalg()
