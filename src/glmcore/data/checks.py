"""Checks on single arguments. Each error names the argument, the position and the remedy."""

import math
import numbers
from typing import Any

import numpy as np

from ..backend import (
    Array,
    Space,
    anywhere,
    batch_shape,
    detach,
    is_traced,
    jitted,
    namespace,
    to_numpy,
)
from ..backend.autodiff import refuse_gradient
from ..operators.base import Operator
from ..operators.host import as_array, as_real, place


def first_where(mask: Array, values: Array, name: str) -> str:
    """Describe the first entry of ``values`` under ``mask``, as in ``y[17] is -2``."""
    position = tuple(np.argwhere(to_numpy(mask))[0])
    return f"{place(name, position)} is {float(values[tuple(map(int, position))]):g}"


def numbers_in(space: Space, value: Any, name: str, infinite: bool = False) -> Array:
    """Convert ``value`` to an array in ``space``. Reject NaN and, unless allowed, infinity."""
    refuse_gradient(value, name)
    xp, array = space.xp, space.asarray(detach(as_real(value, name)))
    if anywhere(bad := _is_invalid(array, infinite)):
        remedy = "drop that row or fill it in" if name in _PER_ROW_ARGUMENTS else "replace it"
        bits = xp.finfo(space.dtype).bits
        raise ValueError(
            f"{first_where(bad, array, name)}, but must be a finite float{bits}; {remedy}"
        )
    return array


@jitted
def _is_invalid(array: Array, infinite: bool) -> Array:
    xp = namespace(array)
    return xp.isnan(array) if infinite else ~xp.isfinite(array)


_PER_ROW_ARGUMENTS = ("y", "weights", "freq_weights", "offset", "exposure")


def not_negative(array: Array, name: str) -> Array:
    negative = array < 0
    if not is_traced(negative) and anywhere(negative):
        raise ValueError(f"{first_where(negative, array, name)}, but {name} must be >= 0")
    return array


def per_row(space: Space, value: Any, name: str, n: int, infinite: bool = False) -> Array:
    """Return one number per row, ``(..., n)``. Accept a column, or a scalar except for y."""
    array = numbers_in(space, value, name, infinite)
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
    """Broadcast a scalar, or one number per coefficient, to ``(..., p)``."""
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
    """Raise if pandas labels differ from the coefficients' names, since matching is by position."""
    if names and hasattr(value, "iloc"):
        labels = list(value.axes[-1])
        if any(isinstance(label, str) for label in labels) and labels != list(names):
            raise ValueError(
                f"{name} is labelled {labels[:8]}, but the coefficients are {list(names[:8])}; "
                "reindex it to their order"
            )


def counts_in(space: Space, value: Any, name: str) -> Array:
    """Convert ``value`` to a vector of whole numbers >= 0."""
    xp, counts = space.xp, numbers_in(space, value, name)
    if counts.ndim > 1:
        raise ValueError(f"{name} has shape {tuple(counts.shape)}, but must be a list of counts")
    counts = xp.reshape(counts, (-1,))
    bad = (counts < 0) | (counts != xp.round(counts))
    if bool(xp.any(bad)):
        raise ValueError(f"{first_where(bad, counts, name)}, but must be a whole number >= 0")
    return counts


def broadcast(named: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the batch shape that the leading axes of these arguments broadcast to."""
    try:
        batch = batch_shape(*named.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in named.items() if shape)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None
    if 0 in batch:
        raise ValueError(f"the batch has shape {batch}, so there is nothing to fit")
    return batch


def check_matrix(X: Operator, sums: Array, name: str, names: Any = None) -> None:
    """Raise an error that locates the cause if the column ``sums (..., p)`` are not finite."""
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
    """Convert one label of any type per row to the codes 0, 1, ... on the host."""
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
        row = absent.argmax() if kept is None else np.flatnonzero(kept)[absent.argmax()]
        raise ValueError(
            f"{name}[{row}] is missing; give every row a label, or drop that row before the fit"
        )
    return np.unique(labels, return_inverse=True)[1]


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}")
    return value


def choice(value: Any, name: str, choices: tuple[str, ...], **synonyms: str) -> str:
    """Like `one_of`, but ignore case and accept the synonyms that other libraries use."""
    word = value.lower() if isinstance(value, str) else ""
    word = synonyms.get(word, word)
    return word if word in choices else one_of(value, name, choices)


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
