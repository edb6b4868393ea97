"""statsmodels' conventions for data: labels, missing rows, and a constant among the columns."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...backend import Array, Space, compute_context, is_dask, namespace, to_numpy, with_settings
from ...data.checks import one_of
from ...operators import as_operator
from ...operators.base import Operator
from ...operators.host import as_array, as_real

NEARLY = 0.9  # a constant's squared mean is its mean square; this leaves ample room for rounding


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def labelled(values: Array, index: Any, columns: Any = None) -> Any:
    """``values`` as a pandas object, or unchanged if ``index`` is None."""
    if index is None:
        return values
    pandas, values = sys.modules["pandas"], to_numpy(values)
    if values.ndim == 1:
        return pandas.Series(values, index=index)
    return pandas.DataFrame(values, index=index, columns=columns)


def column_names(value: Any) -> list[Any] | None:
    """The names that a frame or a series gives its columns."""
    if is_pandas(value) and value.ndim == 1:
        return None if value.name is None else [value.name]
    names = getattr(value, "column_names", getattr(value, "columns", None))
    return None if names is None or callable(names) else list(names)


def unlabelled(value: Any, name: str) -> Any:
    """Frames, series and lists as NumPy arrays. Arrays, sparse or dense, stay where they are."""
    if is_dask(value):
        raise NotImplementedError(
            f"{name} is a Dask collection, but these models need all rows in memory; "
            "load them with .compute(), or use glmcore.fit"
        )
    if is_pandas(value):
        dtypes = value.dtypes if value.ndim == 2 else [value.dtype]
        if all(dtype.kind in "biuf" for dtype in dtypes):
            return value.to_numpy(dtype=float, na_value=np.nan)
    if column_names(value) or is_pandas(value) or not hasattr(value, "ndim"):
        return value if value is None or hasattr(value, "matvec") else as_array(value, name)
    return value


def real(value: Any, name: str) -> Array:
    """Any numbers as a floating array of their own library."""
    array = as_real(unlabelled(value, name), name)
    return Space.of(array).asarray(array)


def as_matrix(value: Any, name: str) -> Any:
    """`unlabelled`, with a vector read as one column."""
    value = unlabelled(value, name)
    return value[:, None] if getattr(value, "ndim", 2) == 1 else value


def shared_index(arguments: dict[str, Any]) -> Any:
    """The row labels of the pandas arguments, which must agree; None if there are none."""
    indexed = [(name, value.index) for name, value in arguments.items() if is_pandas(value)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise ValueError(
                f"the indices of {indexed[0][0]} and {name} differ, so their rows may not match; "
                "align them, or pass plain arrays"
            )
    return indexed[0][1] if indexed else None


def check_rows(index: Any, arguments: dict[str, Any]) -> None:
    """Refuse pandas arguments that order their rows otherwise than exog's ``index``."""
    shared_index(
        {"exog": None if index is None else labelled(np.zeros(len(index)), index)} | arguments
    )


def complete_rows(arrays: dict[str, Any], missing: str) -> np.ndarray | None:
    """With ``missing="drop"``, the positions of the rows that have no NaN in any array."""
    if one_of(missing, "missing", ("none", "raise", "drop")) != "drop":
        return None
    absent = []
    for name, value in arrays.items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "OUST" and value.ndim:
            gaps = np.vectorize(_is_missing, otypes=[bool])(value)
            absent.append(gaps.any(axis=tuple(range(1, gaps.ndim))))
        elif getattr(value, "shape", ()):
            X = as_operator(as_matrix(value, name), name=name)
            with compute_context(X.space):
                absent.append(np.isnan(to_numpy(X.matvec(X.space.full(1.0, X.shape[-1])))))
    if len({mask.shape for mask in absent}) > 1:
        return None  # the check of the shapes will say which one is wrong
    return np.flatnonzero(~np.any(absent, axis=0))


def _is_missing(item: Any) -> bool:
    return not isinstance(item, str) and str(item) in ("None", "nan", "<NA>")


def take_rows(value: Any, rows: np.ndarray) -> Any:
    if not getattr(value, "shape", ()) or len(rows) == value.shape[0]:
        return value
    if sparse.issparse(value):
        return value.tocsr()[rows]
    if isinstance(value, np.ndarray):
        return value[rows]
    return namespace(value).take(value, Space.of(value).indices(rows), axis=0)


def new_rows(value: Any, names: Sequence[Any] | None, width: int, name: str) -> tuple[Any, Any]:
    """Rows to predict, with a frame's columns matched by name, and their labels, if any."""
    if is_pandas(value) and value.ndim == 1 and (width > 1 or list(value.index) == names):
        value = value.to_frame().T.infer_objects()
    index = value.index if is_pandas(value) else None
    given = column_names(value) if len(getattr(value, "shape", ())) == 2 else None
    if names and given and given != names and set(given) & set(names):
        lacking = [column for column in names if column not in given]
        if lacking:
            raise ValueError(f"{name} lacks the columns {lacking}, which the model was fitted on")
        value = value[names] if is_pandas(value) else value.select(names)
    value = unlabelled(value, name)
    if getattr(value, "ndim", 2) == 1:
        value = value[:, None] if width == 1 else value[None, :]
    return value, index


def find_constant(X: Operator) -> tuple[int, float] | None:
    """The position and the value of the first column that is constant and not zero."""
    space, xp, n = X.space, X.space.xp, X.shape[-2]
    with compute_context(space):
        shares = space.full(1 / n, n)
        mean, square = to_numpy(X.rmatvec(shares)), to_numpy(X.squares(shares))
        suspects = np.flatnonzero((mean != 0) & (mean**2 >= NEARLY * square))
    for j in suspects.tolist():
        column = X.values(space.arange(j, j + 1))[:, 0]
        if bool(xp.all(column == column[0])):
            return j, float(column[0])
    return None


@with_settings
def add_constant(data: Any, prepend: bool = True, has_constant: str = "skip") -> Any:
    """Add a column of ones, which a frame calls ``const``.

    Parameters
    ----------
    data : (n,) or (n, p)
        A dense array of any library, a SciPy sparse matrix, or a pandas frame or series.
    prepend
        Whether the ones come first or last.
    has_constant
        What to do if a column is constant already: ``"skip"``, ``"add"`` or ``"raise"``.

    Examples
    --------
    >>> add_constant([2.0, 5.0])
    array([[1., 2.],
           [1., 5.]])
    """
    one_of(has_constant, "has_constant", ("skip", "add", "raise"))
    numbers = data.select_dtypes(["number", "bool"]) if is_pandas(data) and data.ndim == 2 else data
    X = as_operator(as_matrix(numbers, "data"), name="data")
    found = None if has_constant == "add" else find_constant(X)
    if found and has_constant == "raise":
        raise ValueError(f"column {found[0]} of data is constant already, but has_constant='raise'")
    if found:
        return data if is_pandas(data) else as_matrix(data, "data")
    order, ones = slice(None, None, 1 if prepend else -1), X.space.full(1.0, X.shape[-2], 1)
    if is_pandas(data):
        return sys.modules["pandas"].concat(
            [labelled(ones, data.index, ["const"]), data][order], axis=1
        )
    if sparse.issparse(data):
        return sparse.hstack([ones, data][order], format="csr")
    values = X.space.asarray(as_real(as_matrix(data, "data"), "data"))
    return X.space.xp.concat([ones, values][order], axis=1)
