"""Checks on single arguments. Each error names the argument, the place and the remedy."""

import math
import numbers
from typing import Any

import numpy as np

from ..backend import Array, Space, detach, namespace, to_numpy
from ..backend.autodiff import refuse_gradient
from ..families import Binomial, Distribution
from ..operators.base import Operator
from ..operators.host import as_array, as_real, place


def first_where(mask: Array, values: Array, name: str) -> str:
    """Describe the first entry of ``values`` under ``mask``, as in ``y[17] is -2``."""
    position = tuple(np.argwhere(to_numpy(mask))[0])
    return f"{place(name, position)} is {float(values[tuple(map(int, position))]):g}"


def numbers_in(space: Space, value: Any, name: str, infinite: bool = False) -> Array:
    """``value`` as an array of ``space``, with no NaN and, unless allowed, no infinity."""
    refuse_gradient(value, name)
    xp, array = space.xp, space.asarray(detach(as_real(value, name)))
    good = ~xp.isnan(array) if infinite else xp.isfinite(array)
    if not bool(xp.all(good)):
        remedy = "drop that row or fill it in" if name in _PER_ROW else "replace it"
        bits = xp.finfo(space.dtype).bits
        raise ValueError(
            f"{first_where(~good, array, name)}, but must be a finite float{bits}; {remedy}"
        )
    return array


_PER_ROW = ("y", "weights", "offset")


def not_negative(array: Array, name: str) -> Array:
    if bool(namespace(array).any(array < 0)):
        raise ValueError(f"{first_where(array < 0, array, name)}, but {name} must be >= 0")
    return array


def per_row(space: Space, value: Any, name: str, n: int) -> Array:
    """One number a row, ``(..., n)``. A column is accepted, and a scalar for anything but y."""
    array = numbers_in(space, value, name)
    if array.ndim == 0 and name != "y":
        return space.xp.broadcast_to(array, (n,))
    if array.ndim > 1 and tuple(array.shape[-2:]) == (n, 1) and (n > 1 or array.ndim == 2):
        return array[..., 0]
    if array.ndim == 0 or array.shape[-1] != n:
        transposed = array.ndim == 2 and array.shape[0] == n
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but X has {n} rows, so it must be (..., {n})"
            + (f"; for a batch of fits pass {name}.T" if transposed else "")
        )
    return array


def per_coefficient(space: Space, value: Any, name: str, p: int, infinite: bool = False) -> Array:
    """A number or one a coefficient, as ``(..., p)``."""
    if isinstance(value, float | int) and 0 <= value < 1e30:
        return space.full(float(value), p)
    array = numbers_in(space, value, name, infinite)
    if array.ndim and array.shape[-1] not in (1, p):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but there are {p} coefficients: pass "
            f"a number, {p} numbers, or shape (..., 1) for one number a member of a batch"
        )
    return space.xp.broadcast_to(array, (*array.shape[:-1], p))


def check_labels(value: Any, name: str, names: tuple[str, ...] | None) -> None:
    """Values are matched to coefficients by position, so a pandas label must not say otherwise."""
    if names and hasattr(value, "iloc"):
        labels = list(value.axes[-1])
        if any(isinstance(label, str) for label in labels) and labels != list(names):
            raise ValueError(
                f"{name} is labelled {labels[:8]}, but the coefficients are {list(names[:8])}; "
                "reindex it to their order"
            )


def response(
    space: Space, y: Any, n: int, distribution: Distribution
) -> tuple[Array, tuple[Any, Any] | None]:
    """``y`` within the distribution's support, and its (failure, success) labels if it had any."""
    xp, classes = space.xp, None
    is_binomial = isinstance(distribution, Binomial)
    if is_binomial:
        y, classes = _text_labels(as_array(y, "y"))
    y = per_row(space, y, "y", n)
    good = distribution.contains(y)
    if bool(xp.all(good)):
        return y, classes
    for failure, success in ((-1, 1), (1, 2)) if is_binomial else ():
        if bool(xp.all((y == failure) | (y == success)) & xp.any(y == 1)):
            return xp.astype(y == success, space.dtype), (failure, success)
    name = distribution.name.replace("_", " ").replace("poisson", "Poisson")
    raise ValueError(
        f"{first_where(~good, y, 'y')}, but the {name} family needs {distribution.support}"
    )


def _text_labels(y: Array) -> tuple[Array, tuple[str, str] | None]:
    if not isinstance(y, np.ndarray) or y.dtype.kind not in "OUST":
        return y, None
    is_text = np.vectorize(lambda item: isinstance(item, str | bytes), otypes=[bool])(y)
    if not is_text.any():
        return y, None
    if not is_text.all():
        position = tuple(np.argwhere(~is_text)[0])
        raise ValueError(
            f"{place('y', position)} is {y[position]!r}, but the other labels are text; "
            "drop that row or fill it in"
        )
    text = y if y.dtype.kind in "UT" else y.astype(str)
    labels = [str(label) for label in np.unique(text)]
    if len(labels) != 2:
        raise ValueError(
            f"y has {len(labels)} different labels, {labels[:5]}, but the binomial family needs "
            "exactly two; recode y as 0 and 1"
        )
    return text == labels[1], (labels[0], labels[1])


def check_matrix(X: Operator, sums: Array, name: str, names: Any = None) -> None:
    """Raise if ``sums (..., p)``, a sum down each column of X, shows a value that is not finite."""
    space, xp = X.space, X.space.xp
    if bool(xp.all(xp.isfinite(sums))):
        return
    j = int(np.argwhere(~np.isfinite(to_numpy(sums)))[:, -1].min())
    column, label = X.values(space.arange(j, j + 1)), f" (column {names[j]!r})" if names else ""
    bad = np.argwhere(~np.isfinite(to_numpy(column)))
    if len(bad):
        position = tuple(int(i) for i in bad[0])
        raise ValueError(
            f"{place(name, (*position[:-1], j))}{label} is {float(column[position])}, "
            "but must be finite; drop that row or fill it in"
        )
    raise ValueError(
        f"column {j} of {name}{label} is too large to square in float{xp.finfo(space.dtype).bits}; "
        "rescale it"
    )


def row_labels(value: Any, name: str, n: int, kept: np.ndarray | None) -> np.ndarray:
    """One label of any type for each row, as the codes 0, 1, ... on the host."""
    labels = to_numpy(as_array(value, name))
    if kept is not None and labels.shape[:1] == kept.shape:
        labels = labels[kept]
    if labels.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"{name} has shape {labels.shape}, but must have one label for each of {n} rows"
        )
    labels = labels.reshape(n)
    if labels.dtype.kind == "O":
        absent = np.array(
            [str(x) in ("None", "nan", "<NA>", "NaT") and not isinstance(x, str) for x in labels]
        )
        labels = labels.astype(str)
    else:
        absent = labels != labels
    if absent.any():
        raise ValueError(f"{name}[{absent.argmax()}] is missing; give every row a label")
    return np.unique(labels, return_inverse=True)[1]


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}")
    return value


def positive_number(value: Any, name: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise ValueError(f"{name} is {value!r}, but must be a positive number")
    return float(value)


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}, but must be an integer >= {least}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_) and value not in (0, 1):
        raise ValueError(f"{name} is {value!r}, but must be True or False")
    return bool(value)
