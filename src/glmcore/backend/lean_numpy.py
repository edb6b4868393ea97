"""NumPy's namespace, with the commonest calls stripped of their Python wrappers.

NumPy 2 follows the array API standard as it is. But on a few hundred numbers its wrappers take
longer than the arithmetic, and a small fit makes a thousand such calls.
"""

from typing import Any

import numpy as np

_ufuncs: Any = np  # NumPy's stubs lack the positional form of reduce, which is the fast one


def __getattr__(name: str) -> Any:
    if name.startswith("__") and not name.startswith("__array"):
        raise AttributeError(name)
    value = globals()[name] = getattr(np, name)
    return value


def sum(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return _ufuncs.add.reduce(x, axis, None, None, keepdims)


def max(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return _ufuncs.maximum.reduce(x, axis, None, None, keepdims)


def min(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return _ufuncs.minimum.reduce(x, axis, None, None, keepdims)


def any(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    if axis is None and not keepdims:
        return np.True_ if np.count_nonzero(x) else np.False_
    return _ufuncs.logical_or.reduce(x, axis, None, None, keepdims)


def all(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    if axis is None and not keepdims:
        return np.True_ if np.count_nonzero(x) == x.size else np.False_
    return _ufuncs.logical_and.reduce(x, axis, None, None, keepdims)


def astype(x: Any, dtype: Any, copy: bool = True) -> Any:
    return x.astype(dtype, copy=copy)


def take(x: Any, indices: Any, axis: int | None = None) -> Any:
    return x.take(indices, axis)


def reshape(x: Any, shape: Any) -> Any:
    return x.reshape(shape)


def stack(arrays: Any, axis: int = 0) -> Any:
    return np.array(arrays) if axis == 0 and len(arrays) else np.stack(arrays, axis)


def unstack(x: Any, axis: int = 0) -> Any:
    return tuple(x) if axis == 0 else np.unstack(x, axis=axis)


def full(shape: Any, value: Any, dtype: Any = None, device: Any = None) -> Any:
    result = np.empty(shape, dtype or np.asarray(value).dtype)
    result[...] = value
    return result


def ones_like(x: Any, dtype: Any = None) -> Any:
    return full_like(x, 1, dtype)


def full_like(x: Any, value: Any, dtype: Any = None) -> Any:
    return full(x.shape, value, dtype or x.dtype)


def zeros_like(x: Any, dtype: Any = None) -> Any:
    return np.zeros(x.shape, dtype or x.dtype)
