"""Predictions for Dask rows, which stay lazy."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..backend import Array, Space
from ..operators import as_operator
from ..operators.blocks import is_array, split, template, together
from ..operators.chunked import Chunks, Place
from .chunked import by_row, matrix


def predict_chunked(predict: Callable[..., Array], X: Any, name: str, **given: Any) -> Any:
    """``predict(X, **given)`` by chunks: an array for an array, and a series for a frame."""
    X, (vectors, constants) = matrix(X, "X"), by_row(**given)
    empty, ones = template(X), dict.fromkeys(vectors, 1.0)
    if is_array(X):
        empty = as_operator(empty).space.zeros(0, X.shape[1])
    like = predict(empty, **constants, **ones)  # raises now if the columns are wrong
    predict = partial(_like, like, predict, **constants)
    if is_array(X) or like.ndim > 1:
        return Chunks.of(split({"X": X} | vectors)).lazy(predict, like)
    meta = _labelled(predict, name, empty, **ones)
    frame, picks = together({"X": X} | vectors)
    if vectors.keys() <= picks.keys():
        # As one of the frame's own expressions, the result can be assigned to it as a column.
        job = partial(_predict_partition, partial(_labelled, predict, name), picks)
        return frame.map_partitions(job, meta=meta)
    return Chunks.of(split({"X": X} | vectors)).lazy_series(partial(_labelled, predict, name), meta)


def _like(like: Array, predict: Callable[..., Array], X: Any, **vectors: Any) -> Array:
    return Space.of(like).asarray(predict(X, **vectors))


def _labelled(predict: Any, name: str, X: Any, **vectors: Any) -> Any:
    return X[[]].assign(**{name: predict(X, **vectors)})[name]


def _predict_partition(predict: Any, picks: Any, frame: Any, partition_info: Any = None) -> Any:
    with Place(partition_info["number"], None).blamed():
        return predict(**{name: pick(frame) for name, pick in picks.items()})
