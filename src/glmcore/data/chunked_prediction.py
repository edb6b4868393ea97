"""Lazy predictions for Dask rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..backend import Array, Space, is_dask
from ..operators import as_operator
from ..operators.blocks import combine_tables, is_array, rows_between, split, template
from ..operators.chunked import Chunks, Place
from ..operators.shuffles import check_row_order
from ..tables.frames import is_frame
from .chunked import by_row, matrix

_ONES_COLUMN = "glmcore's one"  # the name of a helper column of ones


def predict_chunked(
    predict: Callable[..., Array], X: Any, name: str, Z: Any = None, **given: Any
) -> Any:
    """Apply ``predict`` to each chunk. Return an array for an array, and a series for a frame."""
    X, (vectors, constants) = matrix(X, "X"), by_row(**given)
    empty, ones = _empty_like(X), dict[str, Any].fromkeys(vectors, 1.0)
    if Z is not None:
        vectors["Z"] = matrix(Z, "Z")
        ones["Z"] = _empty_like(vectors["Z"])
    like = predict(empty, **constants, **ones)  # raises now if the columns are wrong
    predict = partial(_predict_like, like, predict, **constants)
    named = {"X": X} | vectors
    if is_array(X) or like.ndim > 1:
        return Chunks.of(check_row_order(split(named))).lazy(predict, like)
    predict = partial(_predict_series, predict, name)
    meta, (frame, picks) = predict(empty, **ones), combine_tables(named)
    # Dask cannot tell that a mapped function reads every column, so other users of the frame would
    # read fewer columns, in fewer partitions. An assignment marks all columns as used.
    frame = frame.assign(**{_ONES_COLUMN: 1})
    # Dask assigns a series to a frame by position only if it is one of the frame's own
    # expressions, or has the same divisions. Otherwise it matches labels, which may repeat.
    apart, beside = [key for key in vectors if key not in picks], []
    if apart:
        chunks = Chunks.of(check_row_order(split(named)))
        if X.known_divisions and len(chunks.parts) == X.npartitions:
            return chunks.lazy_series(predict, meta, X.divisions)
        beside = [_row_numbers(frame), *map(chunks.whole, apart)]
    job = partial(_predict_partition, predict, picks, apart)
    return frame.map_partitions(job, *beside, meta=meta)


def _empty_like(M: Any) -> Any:
    head = template(M) if is_dask(M) else rows_between(0, 0, M)
    return head if is_frame(head) else as_operator(head).space.zeros(0, M.shape[1])


def _row_numbers(frame: Any) -> Any:
    """Number the rows from 1, in a way that stays right if Dask's optimizer merges partitions."""
    return frame.map_partitions(_ones, meta=_ones(template(frame))).cumsum()


def _ones(frame: Any) -> Any:
    return frame[_ONES_COLUMN]


def _predict_like(like: Array, predict: Callable[..., Array], X: Any, **vectors: Any) -> Array:
    return Space.of(like).asarray(predict(X, **vectors))


def _predict_series(predict: Any, name: str, X: Any, **vectors: Any) -> Any:
    return X[[]].assign(**{name: predict(X, **vectors)})[name]


def _predict_partition(
    predict: Any, picks: Any, apart: list[str], frame: Any, *beside: Any, partition_info: Any = None
) -> Any:
    """Predict one partition. ``beside`` has the row numbers, then each ``apart`` vector in full."""
    if beside and not beside[0].index.equals(frame.index):
        raise ValueError(
            f"Dask has cut some partitions of this prediction otherwise than its {apart[0]}; "
            f"select partitions before you predict, or make {apart[0]} a column of the frame"
        )
    blocks = {name: pick(frame.drop(columns=_ONES_COLUMN)) for name, pick in picks.items()}
    for name, whole in zip(apart, beside[1:]):
        start = int(beside[0].iloc[0]) - 1 if len(frame) else 0
        blocks[name] = rows_between(start, start + len(frame), whole)
    with Place(partition_info["number"], None).locate_errors():
        return predict(**blocks)
