"""Aligning the rows of frames, series and arrays, and dropping the incomplete ones."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..backend import to_numpy
from ..operators.host import as_array
from ..tables.factors import Factor, check_complete, first_of
from ..tables.frames import Frame, is_frame, is_series, listed, pandas_index, read_series
from ..tables.levels import check_not_numbers
from ..tables.table import Table
from ..tables.values import Labels, gaps, plain, read_array, take

_DROP_HINT = ", or pass missing='drop'"
_GROUP_PREFIXES = ("strata", "labels")  # vectors named like this may hold any labels


class NoRowsLeft(ValueError):
    """Every row has a missing value. This is an error for a data set, but not for one partition."""


class Aligned(NamedTuple):
    """A fit's arguments on the complete rows, with frames as `Table` and series as `Column`."""

    designs: dict[str, Any]
    vectors: dict[str, Any]  # only y and the grouping vectors may still hold labels
    learned: dict[str, Factor]  # for each vector given by name, how to read it from new rows
    kept: np.ndarray | None


def align(
    designs: dict[str, Any], vectors: dict[str, Any], drop: bool, replay: bool = False
) -> Aligned:
    """Check that the arguments have the same rows, and reject or drop the incomplete ones.

    A table's vectors learn their state from these rows. With ``replay``, they reuse their state.
    """
    designs = {name: _as_design(X, name, drop) for name, X in designs.items()}
    tables = {name: X for name, X in designs.items() if isinstance(X, Table)}
    if isinstance(vectors.get("weights"), dict):
        raise ValueError(
            "weights is a dict, but must have one number a row; to weigh classes, pass "
            "[weights[label] for label in y]"
        )
    check_indexes({name: table.frame for name, table in tables.items()} | vectors)
    vectors = {name: as_vector(value, name) for name, value in vectors.items()}
    frame, learned = next((table.frame for table in tables.values()), None), {}
    if drop and all(isinstance(X, Table) or _is_host_matrix(X) for X in designs.values()):
        designs, vectors, kept = _drop_incomplete(designs, vectors)
    else:
        kept, remedy = None, "" if drop or frame is None else _DROP_HINT
        for table in tables.values():
            check_complete(table.frame, [*table.vectors.values(), *table.factors], remedy)
        for name, value in vectors.items():
            if isinstance(value, Labels) or (frame is not None and _is_host_vector(value, frame.n)):
                _check_vector(value, name, frame, remedy)
    for table in (designs[name] for name in tables):
        for name, factor in table.vectors.items():
            found = (factor, factor.read(table.frame)) if replay else factor.learn(table.frame)
            learned[name], column = found
            as_is = name.startswith(_GROUP_PREFIXES) or (
                name in ("y", "event") and isinstance(column, Labels)
            )
            infinite = name == "offset"  # allowed in a row of weight zero
            vectors[name] = column if as_is else factor.numbers(column, table.frame, infinite)
    vectors = {
        k: v if k.startswith(("y", *_GROUP_PREFIXES)) else numbers(v, k) for k, v in vectors.items()
    }
    return Aligned(designs, vectors, learned, kept)


def _as_design(X: Any, name: str, drop: bool) -> Any:
    if is_series(X) and hasattr(type(X), "to_frame"):
        raise ValueError(f"{name} is a series, but must be (n, p); pass {name}.to_frame()")
    if is_frame(X):
        X = Table.of(Frame(X, name))
    if isinstance(X, Table) and X.frame.n == 0 and X.vectors:  # a transform would fail obscurely
        raise ValueError(f"{X.frame.name} has no rows, so there is nothing to fit")
    return as_array(X, name) if drop and isinstance(X, list | tuple) else X


def check_indexes(named: dict[str, Any]) -> None:
    """Raise if pandas arguments have different indexes, since rows are matched by position."""
    indexes = [(name, pandas_index(value)) for name, value in named.items()]
    indexes = [(name, index) for name, index in indexes if index is not None]
    for name, index in indexes[1:]:
        first, labels = indexes[0]
        if len(index) == len(labels) and not index.equals(labels):
            pairs = enumerate(zip(map(plain, index), map(plain, labels)))
            for row, (own, other) in pairs:
                if own != other and (own == own or other == other):
                    raise ValueError(
                        f"the index of {name} differs from that of {first}: at row {row} it is "
                        f"{own!r}, not {other!r}. To match rows by label pass "
                        f"{name}.loc[{first}.index], and by position {name}.to_numpy()"
                    )


def as_vector(value: Any, name: str) -> Any:
    """Convert a series or a one-column frame to a `Column`. Return anything else unchanged."""
    if value is None or type(value) is np.ndarray:
        return value
    if is_frame(value):
        frame = Frame(value, name)
        return frame.column(frame.names[0]) if len(frame.names) == 1 else value
    return read_series(value) if is_series(value) else value


def numbers(value: Any, name: str) -> Any:
    """Decode `Labels` whose values are numbers. Return anything else unchanged."""
    if not isinstance(value, Labels):
        return value
    if any(isinstance(label, str) for label in value.values):
        check_not_numbers(value, name)
        hint = ", or for two classes use family='binomial', and for more 'multinomial'"
        hint = hint if name == "y" else ""
        hint = ", as in status == 'dead'" if name == "event" else hint
        raise ValueError(
            f"{name} holds labels, such as {listed(value.values, 3)}, but must hold numbers; "
            f"convert it{hint}"
        )
    return value.decoded()


def _check_vector(value: Any, name: str, frame: Frame | None, remedy: str) -> None:
    absent = gaps(value)
    if absent.any():
        where = first_of(absent, frame if frame and frame.n == len(absent) else None)
        raise ValueError(f"{name} is missing in {where}; drop that row or fill it in{remedy}")


def _is_host_vector(value: Any, n: int) -> bool:
    return type(value) is np.ndarray and value.shape == (n,)


def _is_host_matrix(X: Any) -> bool:
    return (type(X) is np.ndarray or scipy.sparse.issparse(X)) and X.ndim == 2


def _drop_incomplete(
    designs: dict[str, Any], vectors: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any], np.ndarray | None]:
    sizes = {name: X.frame.n if isinstance(X, Table) else X.shape[0] for name, X in designs.items()}
    n = sizes["X"]
    if sizes.get("Z", n) != n:
        raise ValueError(f"Z has {sizes['Z']} rows, but X has {n}")
    holes: dict[str, np.ndarray] = {}
    by_row = {}
    for name, X in designs.items():
        if isinstance(X, Table):
            for factor in (*X.factors, *X.vectors.values()):
                holes |= {
                    f"column {column!r}": rows
                    for column, rows in factor.gaps(X.frame)
                    if rows.any()
                }
        elif isinstance(X, np.ndarray):
            holes |= {f"column {j} of {name}": gaps(X[:, j]) for j in np.flatnonzero(gaps(X.T))}
    for name, value in vectors.items():
        if (column := _rows_first(value, name, n)) is not None:
            by_row[name] = column
            holes[name] = gaps(column)
    absent = reduce(np.logical_or, holes.values(), np.zeros(n, dtype=bool))
    if not absent.any():
        return designs, vectors | {k: v for k, v in by_row.items() if isinstance(v, Labels)}, None
    if absent.all():
        worst = sorted(holes, key=lambda name: -holes[name].sum())[:3]
        counts = (f"{name} in {holes[name].sum()}" for name in worst if holes[name].any())
        raise NoRowsLeft(
            f"every row has a missing value, so none is left to fit. Of {n} rows, values are "
            f"missing from {', '.join(counts)}; leave out what is mostly missing"
        )
    kept = ~absent
    designs = {
        name: replace(X, frame=X.frame.rows(kept))
        if isinstance(X, Table)
        else (X if isinstance(X, np.ndarray) else X.tocsr())[kept]
        for name, X in designs.items()
    }
    for name, column in by_row.items():
        column = take(column, kept)
        vectors[name] = column if isinstance(column, Labels) else np.moveaxis(column, 0, -1)
    return designs, vectors, kept


def _rows_first(value: Any, name: str, n: int) -> Any:
    """Return a vector, or a batch of them, with its rows on the first axis; None for a scalar."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if not isinstance(value, Labels):
        value = to_numpy(as_array(value, name))
        if value.ndim == 0:
            return None
        value = value[:, 0] if value.shape == (n, 1) else np.moveaxis(value, -1, 0)
        value = read_array(value) if value.ndim == 1 else value
    size = len(value.codes if isinstance(value, Labels) else value)
    if size != n:
        raise ValueError(f"{name} has {size} values along its last axis, but X has {n} rows")
    return value
