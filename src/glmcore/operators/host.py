"""Converting user input (lists, series, masked arrays) to arrays of real numbers."""

from typing import Any

import array_api_compat as compat
import numpy as np

from ..backend import Array, namespace


def place(name: str, position: Any) -> str:
    """Format the position of one entry for a message, such as ``X[3, 1]``."""
    return f"{name}[{', '.join(str(int(i)) for i in position)}]" if len(position) else name


def as_array(value: Any, name: str) -> Array:
    """Return ``value`` if it is a plain array of any library, and otherwise convert it to NumPy."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        where = place(name, np.argwhere(np.ma.getmaskarray(value))[0])
        raise ValueError(f"{where} is masked; drop that row or fill it in")
    if compat.is_array_api_obj(value) and not isinstance(value, np.ndarray | np.generic):
        return value
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length") from error


def as_real(value: Any, name: str) -> Array:
    """`as_array`, for values that must be real numbers."""
    array = as_array(value, name)
    if isinstance(array, np.ndarray) and array.dtype.kind != "c":
        return array if array.dtype.kind in "biuf" else _from_objects(array, name)
    check_real(namespace(array).isdtype(array.dtype, "complex floating"), name)
    return array


def check_real(is_complex: bool, name: str) -> None:
    if is_complex:
        raise ValueError(f"{name} is complex, but must be real; pass its real part or modulus")


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind == "O":
        kinds = set(map(type, array.flat))
        if not any(issubclass(kind, str | bytes | complex | type(None)) for kind in kinds):
            try:
                return array.astype(np.float64)
            except (TypeError, ValueError):
                pass
    for position, item in np.ndenumerate(array):
        if isinstance(item, str | bytes | complex) or not hasattr(item, "__float__"):
            missing = item is None or type(item).__name__ in ("NAType", "NaTType")
            remedy = "drop that row or fill it in" if missing else "convert it to a number"
            what = "missing" if missing else repr(item.item() if hasattr(item, "item") else item)
            raise ValueError(f"{place(name, position)} is {what}, not a real number; {remedy}")
    raise ValueError(f"{name} has dtype {array.dtype}; convert it to numbers")
