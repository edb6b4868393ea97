"""An array library that glmcore has never heard of: NumPy arrays in a box.

NumPy cannot read a box except through DLPack, so glmcore has to take its generic fallbacks.
"""

from types import SimpleNamespace

import numpy as np

__array_api_version__ = np.__array_api_version__


class Box:
    __array_ufunc__ = None

    def __init__(self, array):
        self._array = np.asarray(array)

    def __array_namespace__(self, api_version=None):
        import conformance.boxed

        return conformance.boxed


def _box(value):
    if isinstance(value, np.ndarray | np.generic):
        return Box(value)
    return _each(_box, value)


def _unbox(value):
    return value._array if isinstance(value, Box) else _each(_unbox, value)


def _each(function, value):
    if not isinstance(value, tuple | list):
        return value
    return getattr(value, "_make", type(value))(map(function, value))


def _boxed(function):
    def call(*args, **options):
        return _box(function(*_unbox(args), **{k: _unbox(v) for k, v in options.items()}))

    return call


for _name in ("shape", "ndim", "size", "dtype", "device", "T", "mT"):
    setattr(Box, _name, property(_boxed(lambda array, name=_name: getattr(array, name))))
_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"]
_OTHERS = ["neg", "pos", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne", "getitem"]
_OTHERS += ["bool", "int", "float", "index", "dlpack", "dlpack_device"]
for _name in _BINARY + [f"r{name}" for name in _BINARY] + _OTHERS:
    setattr(Box, f"__{_name}__", _boxed(getattr(np.ndarray, f"__{_name}__")))
Box.to_device = _boxed(np.ndarray.to_device)

linalg = SimpleNamespace(**{name: _boxed(getattr(np.linalg, name)) for name in np.linalg.__all__})


def __getattr__(name):
    if name.startswith("__") and name != "__array_namespace_info__":
        raise AttributeError(name)
    value = getattr(np, name)
    is_dtype = isinstance(value, type) and issubclass(value, np.generic)
    globals()[name] = _boxed(value) if callable(value) and not is_dtype else value
    return globals()[name]
