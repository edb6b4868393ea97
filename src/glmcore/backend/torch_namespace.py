"""PyTorch's namespace, with the factorizations that some devices lack done on the host.

Apple's MPS has no kernel for eigenvalues or singular values, and says so by NotImplementedError.
"""

import importlib
from collections.abc import Callable
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__") and not name.startswith("__array"):
        raise AttributeError(name)
    value = globals()[name] = getattr(importlib.import_module("array_api_compat.torch"), name)
    return value


def _or_on_host(function: Callable[..., Any]) -> Callable[..., Any]:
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
        setattr(self, name, _or_on_host(function) if name in self.SPECTRAL else function)
        return getattr(self, name)


linalg = _Linalg()
