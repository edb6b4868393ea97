"""Reading the columns of pandas, Polars and Arrow tables."""

import copy
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import require
from .values import Column, Labels, plain, read_array, take

_LIBRARIES = ("pandas", "polars", "pyarrow", "narwhals", "modin", "cudf")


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


def listed(items: Any, most: int = 10) -> str:
    more = f" and {len(items) - most} more" if len(items) > most and most > 3 else ""
    return ", ".join(map(repr, items[:most])) + more
