"""The columns of pandas, Polars and Arrow tables, as numbers or as coded labels."""

import copy
import datetime
import decimal
import numbers
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import require

_LIBRARIES = ("pandas", "polars", "pyarrow", "narwhals", "modin", "cudf")
_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_BLANKS = {"", "-", ".", "?", "na", "n/a", "nan", "none", "null", "missing", "unknown"}
MOSTLY = 0.9  # of a column's values, which leaves room for a few such as "see note"
SAMPLE = 1000  # values are enough to tell what kind of text a column holds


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

    def decoded(self) -> np.ndarray:
        """One value a row: floats if all are numbers, and objects otherwise."""
        numeric = not any(isinstance(value, str) for value in self.values)
        return np.array([*self.values, np.nan], dtype=float if numeric else object)[self.codes]


Column = np.ndarray | Labels  # NaN marks a missing number


class Frame:
    """Some rows of a table. Each column is converted when it is first asked for."""

    def __init__(self, table: Any, name: str = "X") -> None:
        if _is_a(table, "LazyFrame"):
            raise TypeError(f"{name} is a lazy frame; pass {name}.collect()")
        if type(table) is dict:
            table = from_dict(table, name)
        if _is_a(table, "RecordBatch"):
            table = sys.modules["pyarrow"].Table.from_batches([table])
        names = [
            str(label) for label in (table.column_names if _is_a(table, "Table") else table.columns)
        ]
        if len(set(names)) < len(names):
            twice = next(label for label in names if names.count(label) > 1)
            raise ValueError(f"{name} has two columns named {twice!r}; rename or drop one")
        if pandas_index(table) is not None:  # a fit may read it later, after a sort in place
            table = table.copy(deep=False)
        elif _is_a(table, "DataFrame") and hasattr(type(table), "clone"):
            table = table.clone()
        self._table = require("narwhals", "frames").from_native(table, eager_only=True)
        self._keys = dict(zip(names, self._table.columns))
        self._read: dict[str, Column] = {}
        self.name, self.names, self.n = name, tuple(names), len(self._table)
        self.index = pandas_index(table)
        self.positions: np.ndarray | None = None  # of these rows in the table, unless they are all

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def rows(self, mask: np.ndarray) -> "Frame":
        """The rows under ``mask``. Messages still count rows as the caller does."""
        part = copy.copy(self)
        part.positions = np.flatnonzero(mask) if self.positions is None else self.positions[mask]
        part.n = len(part.positions)
        return part

    def column(self, name: str) -> Column:
        if name not in self._read:
            self._read[name] = read_series(self._series(name))
        column = self._read[name]
        return column if self.positions is None else take(column, self.positions)

    def whole(self) -> "Frame":
        """All of the table's rows."""
        whole = copy.copy(self)
        whole.positions, whole.n = None, len(self._table)
        return whole

    def pandas_column(self, name: str) -> Any:
        """A copy of a column as a pandas series, for the caller's own functions."""
        series = self._series(name)
        series = series if self.positions is None else series[self.positions]
        if self.index is None and sys.modules.get("pyarrow") is None:
            return require("pandas", "formula").Series(series.to_numpy(), copy=True)
        return series.to_pandas().reset_index(drop=True).copy()

    def native(self, names: Sequence[str]) -> Any:
        """These rows of some columns of a pandas table."""
        table = self._table.to_native()[[self._keys[name] for name in names]]
        return table if self.positions is None else table.iloc[self.positions]

    def place(self, row: int) -> str:
        """How a message refers to one of these rows."""
        row = int(row if self.positions is None else self.positions[row])
        label = row if self.index is None else plain(self.index[row])
        return f"row {row}" if label == row else f"row {row} (index {label!r})"

    def _series(self, name: str) -> Any:
        if name not in self._keys:
            raise ValueError(
                f"{self.name} has no column {name!r}, which the model needs; "
                f"its columns are {listed(self.names)}"
            )
        return self._table.get_column(self._keys[name])


def from_dict(columns: dict[Any, Any], name: str) -> Any:
    """A dictionary of columns as a pandas frame."""
    if columns and all(map(np.isscalar, columns.values())):
        key, value = next(iter(columns.items()))
        raise ValueError(
            f"{name} is a dict of single values, but must hold columns; for one row write "
            f"{{{key!r}: [{value!r}], ...}}"
        )
    return require("pandas", "frames").DataFrame(columns)


def _is_a(value: Any, *classes: str) -> bool:
    """Test against the table libraries' classes without importing any of them."""
    return any(
        kind.__name__ in classes and kind.__module__.partition(".")[0] in _LIBRARIES
        for kind in type(value).__mro__
    )


def is_frame(value: Any) -> bool:
    return type(value) is dict or _is_a(value, "DataFrame", "LazyFrame", "Table", "RecordBatch")


def is_series(value: Any) -> bool:
    return _is_a(value, "Series", "ChunkedArray", "Array", "ExtensionArray", "Index")


def pandas_index(value: Any) -> Any:
    """The row labels of a pandas frame or series, and None for anything else."""
    index = getattr(value, "index", None)
    return index if _is_a(index, "Index") else None


def read_series(series: Any) -> Column:
    """Any library's series as a `Column`. Dates and durations stay as NumPy's."""
    if hasattr(type(series), "to_native"):
        series = series.to_native()
    if type(series).__module__.startswith("pyarrow"):
        return _from_arrow(series)
    if _is_a(series, "ExtensionArray", "Index") or pandas_index(series) is not None:
        return _from_pandas(series.to_pandas() if hasattr(type(series), "to_pandas") else series)
    nw = require("narwhals", "frames")
    series = nw.from_native(series, series_only=True)
    if series.dtype == nw.Enum:
        return _from_narwhals(series.cast(nw.String), series.dtype.categories, True)
    # A Polars Categorical shares its categories with unrelated columns, so it is read as text.
    return _from_narwhals(series.cast(nw.String) if series.dtype == nw.Categorical else series)


def _from_narwhals(series: Any, declared: Any = None, ordered: bool = False) -> Column:
    nw, dtype = sys.modules["narwhals"], series.dtype
    if dtype.is_nested():
        return np.zeros(len(series), dtype=object)  # which a `Factor` refuses by name
    if declared is None and dtype != nw.String:
        too_wide = dtype in (nw.Decimal, nw.Int128, nw.UInt128)
        if too_wide or (dtype == nw.Boolean and series.null_count()):
            series = series.cast(nw.Float64)
        return read_array(series.to_numpy())
    values = series.drop_nulls().unique().to_list() if declared is None else list(declared)
    codes = np.full(len(series), -1)
    if values:
        found = series.replace_strict(values, list(range(len(values))), return_dtype=nw.Int64)
        codes = found.fill_null(-1).to_numpy()
    return Labels(codes, tuple(map(plain, values)), declared is not None, ordered)


def _from_arrow(array: Any) -> Column:
    pa, declared, ordered = sys.modules["pyarrow"], None, False
    array = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    if pa.types.is_dictionary(array.type):
        declared = [v for chunk in array.chunks for v in chunk.dictionary.drop_null().to_pylist()]
        declared, ordered = list(dict.fromkeys(declared)), array.type.ordered
        array = array.cast(array.type.value_type)
    if pa.types.is_string_view(array.type):
        array = array.cast(pa.large_string())
    series = require("narwhals", "frames").from_native(array, series_only=True)
    return _from_narwhals(series, declared, ordered)


def _from_pandas(series: Any) -> Column:
    pd, dtype = sys.modules["pandas"], series.dtype
    series = series if isinstance(series, pd.Series) else pd.Series(series)
    if isinstance(dtype, np.dtype):
        return read_array(series.to_numpy())
    if isinstance(dtype, pd.CategoricalDtype):
        values = tuple(map(plain, dtype.categories))
        return Labels(series.array.codes.astype(np.intp), values, True, bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(sys.modules["pyarrow"].array(series.array))
    if isinstance(dtype, pd.SparseDtype):
        return read_array(np.asarray(series))
    if dtype.kind in "biuf":  # nullable
        if series.hasnans and dtype.kind != "f":
            return series.to_numpy(dtype=np.float64, na_value=np.nan)
        return series.to_numpy(dtype.numpy_dtype, na_value=np.nan if series.hasnans else 0)
    if dtype.kind == "M":  # with a time zone
        return series.dt.tz_convert(None).to_numpy()
    codes, values = series.factorize()
    return Labels(codes, tuple(map(plain, values)))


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


def take(column: Column, rows: np.ndarray) -> Column:
    return column._replace(codes=column.codes[rows]) if isinstance(column, Labels) else column[rows]


def alike(*pair: Column) -> bool:
    """Whether two columns hold the same values, up to rounding."""
    a, b = (column.decoded() if isinstance(column, Labels) else column for column in pair)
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


def sample_of(values: Sequence[Any]) -> list[str]:
    """Some of these labels from end to end, as text, without those that stand for no value."""
    texts = map(str, values[:: max(len(values) // SAMPLE, 1)])
    return [text for text in texts if text.strip().lower() not in _BLANKS]


def check_not_numbers(labels: Labels, what: str) -> None:
    """Refuse text that is really numbers, which would make a level of every value."""
    values = [] if labels.declared else sample_of(labels.values)
    found = [value for value in values if _NUMBER.fullmatch(value)]
    if len(found) > MOSTLY * len(values):
        odd = [v for v in labels.values if isinstance(v, str) and not _NUMBER.fullmatch(v)]
        raise ValueError(
            f"{what} holds numbers as text, such as {listed(found, 3)}"
            + (f" (beside {listed(odd, 3)})" if odd else "")
            + f", and would become {len(labels.values)} levels; convert it to numbers, or, if "
            "these are labels, give it a categorical type (in Polars an Enum, in a formula C())"
        )


def listed(items: Any, most: int = 10) -> str:
    more = f" and {len(items) - most} more" if len(items) > most and most > 3 else ""
    return ", ".join(map(repr, items[:most])) + more
