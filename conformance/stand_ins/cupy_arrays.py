"""CuPy's arrays on several GPUs that have no peer access, with NumPy doing the arithmetic.

As in CuPy, a kernel runs on the current device and refuses an array from another one or from NumPy,
a view stays on its own device, a reduction gives an array, and nothing converts to NumPy unasked.
"""

import operator
import threading

import numpy as np

from . import traffic

VIEWS = {"broadcast_arrays", "broadcast_to", "diagonal", "expand_dims", "moveaxis", "reshape"}
VIEWS |= {"squeeze", "swapaxes", "transpose"}
WAITING = {"nonzero", "unique", "bincount", "cholesky"}  # for a size, or a solver's status


class _Current(threading.local):
    def __init__(self):
        self.stack = [0]


_current = _Current()


class Device:
    def __init__(self, device=None):
        self.id = _current.stack[-1] if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        _current.stack.append(self.id)
        return self

    def __exit__(self, *error):
        _current.stack.pop()


def operand(value, anywhere=False):
    """What NumPy computes with, if a kernel on the current device could read ``value``."""
    if isinstance(value, ndarray):
        if not anywhere and value.device != Device():
            raise ValueError(
                f"The device where the array resides ({value.device.id}) is different from the "
                f"current device ({Device().id})"
            )
        return value.held
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if isinstance(value, tuple | list):
        return type(value)(operand(item, anywhere) for item in value)
    return value


def result(value, device=None):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value), device or Device())
    if isinstance(value, tuple | list):
        return tuple(result(item, device) for item in value)
    return value


def kernel(function, name=None):
    """A NumPy or SciPy function as one of CuPy's."""
    name = name or function.__name__

    def call(*args, **options):
        if name in WAITING:
            traffic.wait()
        options = {key: operand(value) for key, value in options.items()}
        with np.errstate(all="ignore"):
            found = function(*operand(args, name in VIEWS), **options)
        found = np.asarray(found) if name == "count_nonzero" else found
        return result(found, args[0].device if name in VIEWS else None)

    call.__name__, call.__doc__ = name, ""
    return call


def asarray(value, dtype=None, copy=False, **options):
    """The one function that reads the host and the other devices."""
    if not isinstance(value, ndarray):
        traffic.upload(np.size(value))
    elif not copy and value.device == Device() and (dtype is None or dtype == value.dtype):
        return value
    return result(np.array(getattr(value, "held", value), dtype, **options))


class ndarray:
    __array_ufunc__ = __hash__ = None

    def __init__(self, held, device):
        self.held, self.device = held, device

    T = property(lambda self: ndarray(self.held.T, self.device))
    mT = property(lambda self: ndarray(self.held.mT, self.device))

    def __array__(self, *args, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def get(self):
        traffic.wait()
        return self.held.copy()

    def astype(self, dtype, copy=True):
        return self if not copy and dtype == self.dtype else result(operand(self).astype(dtype))

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if not any(isinstance(part, ndarray | np.ndarray | list) for part in parts):
            return result(self.held[key], self.device)
        if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
            traffic.wait()
        return result(operand(self)[_index(parts)])

    def __setitem__(self, key, value):
        operand(self)[_index(key if isinstance(key, tuple) else (key,))] = operand(value)

    def __len__(self):
        return len(self.held)

    def __repr__(self):
        return repr(self.get())


def _index(parts):
    return tuple(part if isinstance(part, np.ndarray) else operand(part) for part in parts)


def _on_host(name):
    return lambda self, *args: getattr(self.get(), name)(*args)


for _name in ("shape", "ndim", "dtype", "size", "strides", "itemsize"):
    setattr(ndarray, _name, property(operator.attrgetter(f"held.{_name}")))
for _name in ("__bool__", "__int__", "__float__", "__format__", "item", "tolist"):
    setattr(ndarray, _name, _on_host(_name))
for _name in ("all", "any", "copy", "max", "min", "ravel", "reshape", "sum", "swapaxes"):
    setattr(ndarray, _name, kernel(getattr(np.ndarray, _name)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", kernel(getattr(operator, _name)))
for _name in (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and",
    "or",
    "xor",
):
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", kernel(_function))
    setattr(ndarray, f"__r{_name}__", kernel(lambda a, b, f=_function: f(b, a)))
