"""Chunked rows with a fold or cluster label, which the workers recompute in every pass."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import to_numpy
from ..families import Binomial
from ..operators.blocks import is_table, split
from ..operators.chunked import ROWS_CHANGED_MESSAGE, DaskRows, survey
from ..operators.rows import Chunk
from ..operators.shuffles import check_row_order
from ..tables.frames import listed
from ..tables.values import Column, Labels, as_labels, gaps, sort_key, take
from .alignment import NoRowsLeft, check_indexes
from .chunked import Reader, by_row
from .dataset import Data
from .survey import column_of, complete_rows


def labelled(data: Data, value: Any, name: str) -> tuple[DaskRows, int]:
    """Return the rows with `Data.labels` as ``groups``, and the group count. This takes a pass."""
    whole, arguments, reader = data.chunked
    vectors, _ = by_row(**{name: _column(whole, value, name) if isinstance(value, str) else value})
    if not vectors:
        raise ValueError(f"{name} is {value!r}, but must have one label for each of {data.n} rows")
    blocks = check_row_order(split(arguments | vectors))
    chunks, found = survey(blocks, partial(_labels_in, reader, name))
    counts = [0 if report is None else report[0] for report in found]
    if sum(counts) != data.n:
        raise ValueError(ROWS_CHANGED_MESSAGE)
    seen = [report[1] for report, count in zip(found, counts) if count]
    labels = sorted({label for own in seen for label in own}, key=sort_key)
    codes = {label: k for k, label in enumerate(labels)}
    reads = [partial(_read_labelled, reader, name, {k: codes[k] for k in own}) for own in seen]
    rows: Any = data.rows
    rows = replace(
        rows, chunks=chunks.keep(counts), reads=reads, first_checksum=[*rows.first_checksum]
    )
    return rows, len(labels)


def _column(X: Any, text: str, name: str) -> Any:
    columns = {str(label): label for label in X.columns} if is_table(X) else {}
    if text not in columns:
        where = f"the frame's columns are {listed(list(columns))}" if columns else "X was no frame"
        raise ValueError(f"{name} is {text!r}, but {where}; pass one label for each row")
    return X[columns[text]]


def _labels_in(reader: Reader, name: str, **blocks: Any) -> tuple[int, tuple[Any, ...]]:
    """Return the number of kept rows in a chunk, and their distinct labels."""
    check_indexes({"X": blocks["X"], name: blocks[name]})
    column = column_of(blocks.pop(name), name)
    try:
        labels = _kept_labels(column, complete_rows(reader.terms, **blocks).kept, name)
    except NoRowsLeft:
        return 0, ()
    return len(labels.codes), labels.present()


def _kept_labels(column: Column, kept: np.ndarray | None, name: str) -> Labels:
    absent = gaps(column) if kept is None else gaps(column) & kept
    if absent.any():
        raise ValueError(f"{name}[{absent.argmax()}] is missing; give every row a label")
    return as_labels(column if kept is None else take(column, kept))


def _read_labelled(reader: Reader, name: str, codes: dict[Any, int], **blocks: Any) -> Chunk:
    column = column_of(blocks.pop(name), name)
    chunk, _, kept = reader.parse(**blocks)
    labels = _kept_labels(column, kept, name)
    groups = np.array([codes.get(label, -1) for label in labels.values])[labels.codes]
    if (groups < 0).any():
        raise ValueError(ROWS_CHANGED_MESSAGE)
    return chunk._replace(groups=groups)


def with_random_folds(data: Data, count: int, seed: int | None) -> DaskRows:
    """Return the rows with ``count`` random folds as their ``groups``. This takes a pass.

    The rows of positive weight are put in sequence, class by class if there are classes. Each run
    of ``count`` rows gets a random permutation of the folds. So a row's fold depends only on its
    position in the sequence, not on the chunking, and each class is spread evenly over the folds.
    """
    rows: Any = data.rows
    reader = data.chunked.reader
    sizes = np.array(rows.chunks.each(partial(_class_sizes, reader)))  # (chunks, classes)
    if count > sizes.sum():
        raise ValueError(f"folds is {count}, but there are only {sizes.sum()} rows to hold out")
    starts = np.cumsum(sizes.T).reshape(-1, len(sizes)).T - sizes
    key = int(np.random.default_rng(seed).integers(2**63))
    reads = [partial(_read_with_folds, reader, count, key, own) for own in starts.tolist()]
    return replace(rows, reads=reads, ordered=True, first_checksum=[*rows.first_checksum])


def _rows_by_class(chunk: Chunk, reader: Reader) -> list[np.ndarray]:
    live, y = to_numpy(chunk.prior()) > 0, to_numpy(chunk.y)
    if not (labels := getattr(reader.distribution, "classes", None)):
        y, labels = (y > 0.5) & isinstance(reader.distribution, Binomial), range(2)
    return [np.flatnonzero(live & (y == k)) for k in range(len(labels))]


def _class_sizes(reader: Reader, **blocks: Any) -> list[int]:
    return [len(rows) for rows in _rows_by_class(reader.read(**blocks), reader)]


def _read_with_folds(
    reader: Reader, count: int, key: int, starts: list[int], **blocks: Any
) -> Chunk:
    chunk = reader.read(**blocks)
    groups = np.zeros(chunk.y.shape[-1], dtype=np.intp)
    for rows, start in zip(_rows_by_class(chunk, reader), starts):
        before = start % count  # the rows of its first run that lie in earlier chunks
        # Each row uses one random draw, so skip those of the earlier runs.
        stream = np.random.Generator(np.random.PCG64(key).advance(start - before))
        runs = stream.random(((before + len(rows)) // count + 1, count))
        groups[rows] = runs.argsort(axis=1).ravel()[before : before + len(rows)]
    return chunk._replace(groups=groups)
