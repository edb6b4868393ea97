"""A column's values, whatever library held them: numbers, or coded labels."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Stray(str):
    """In place of a level: a value that a transform has none for, and why."""


class Labels(NamedTuple):
    """A column of labels. Row i holds ``values[codes[i]]``, or is missing if its code is -1."""

    codes: np.ndarray
    values: tuple[Any, ...]
    declared: bool = False  # whether the column's type lists the values, and so gives their order
    ordered: bool = False  # whether that order is a ranking

    def present(self) -> tuple[Any, ...]:
        """The values that some row holds: in their declared order, or else sorted."""
        counts = np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]
        found = dict.fromkeys(value for value, count in zip(self.values, counts) if count)
        return tuple(found if self.declared else sorted(found, key=sort_key))

    def positions_in(self, levels: Iterable[Any]) -> np.ndarray:
        """Each row's position among ``levels``, matched by value; -1 if it has none."""
        position = {level: k for k, level in enumerate(levels)}
        return np.array([*(position.get(v, -1) for v in self.values), -1], np.intp)[self.codes]

    def decoded(self) -> np.ndarray:
        """One value a row: floats if all are numbers, and objects otherwise."""
        numeric = not any(isinstance(value, str) for value in self.values)
        return np.array([*self.values, np.nan], dtype=float if numeric else object)[self.codes]


Column = np.ndarray | Labels  # NaN marks a missing number


def read_array(array: np.ndarray) -> Column:
    """A NumPy vector as a `Column`. Objects that are all numbers count as numbers."""
    if array.dtype.kind not in "OUST":
        return array
    seen: dict[Any, int] = {}
    try:
        if "pandas" in sys.modules:
            codes, items = sys.modules["pandas"].factorize(array.astype(object, copy=False))
        else:
            codes = np.array([seen.setdefault(x, len(seen)) for x in array.tolist()], np.intp)
            items = list(seen)
    except TypeError:  # lists and records, which a `Factor` refuses by name
        return array
    absent = np.array([item is None or item != item for item in items] + [True])
    codes = np.where(absent[codes], -1, np.cumsum(~absent)[codes] - 1)
    items = [item for item, gone in zip(items, absent) if not gone]
    labels = Labels(codes, tuple(map(plain, items)))
    if all(isinstance(item, numbers.Real | decimal.Decimal | np.bool_) for item in items):
        return labels.decoded()
    if all(isinstance(item, datetime.date) for item in items):
        return np.array([*items, None], dtype="datetime64[us]")[codes]
    return labels


def as_labels(column: Column) -> Labels:
    """Any column as labels, with each distinct number a label."""
    if isinstance(column, Labels):
        return column
    if column.dtype.kind == "i" and column.ndim == 1 and column.size:
        low, high = int(column.min()), int(column.max())
        if high - low <= column.size:  # counting is ten times quicker than sorting
            present = np.bincount(shifted := column.astype(np.int64) - low) > 0
            values = np.flatnonzero(present) + low
            return Labels((np.cumsum(present) - 1)[shifted], tuple(values.tolist()))
    values, codes = np.unique(column, return_inverse=True)
    return Labels(codes, tuple(map(plain, values)))


def plain(value: Any) -> Any:
    """A label as text, a number or a truth value, so that it is the same in every library."""
    if type(value) is str:
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating | decimal.Decimal):
        number = float(str(value))  # by its digits, so that 0.1 is one label in float32 and 64
        return int(number) if number.is_integer() and abs(number) <= 2**53 else number
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date | np.datetime64) and value == value:
        return str(np.datetime_as_string(np.datetime64(value), unit="auto"))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def sort_key(label: Any) -> tuple[bool, Any]:
    return isinstance(label, str), label


def decoded(value: Any) -> Any:
    """Labels as one value a row. Anything else is left as it is."""
    return value.decoded() if isinstance(value, Labels) else value


def take(column: Column, rows: np.ndarray) -> Column:
    return column._replace(codes=column.codes[rows]) if isinstance(column, Labels) else column[rows]


def alike(*pair: Column) -> bool:
    """Whether two columns hold the same values, up to rounding."""
    a, b = map(decoded, pair)
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.abs(b).max(), equal_nan=True)
    return np.array_equal(a, b)


def gaps(column: Column) -> np.ndarray:
    """Which rows are missing."""
    if isinstance(column, Labels):
        return column.codes < 0
    absent: Any = (
        column != column if column.dtype.kind != "O" else np.zeros(len(column), dtype=bool)
    )
    return np.any(absent, axis=tuple(range(1, absent.ndim))) if absent.ndim > 1 else absent


def type_of(column: Column) -> str | None:
    """What its rows hold, in a word. None if they hold nothing, or both text and numbers."""
    if isinstance(column, Labels):
        return type_of_values(column._replace(declared=True).present())  # unsorted
    if gaps(column).all():
        return None
    return {"M": "dates", "m": "durations", "O": "objects"}.get(column.dtype.kind, "numbers")


def type_of_values(values: Iterable[Any]) -> str | None:
    found = {"text" if isinstance(value, str) else "numbers" for value in values}
    return found.pop() if len(found) == 1 else None
