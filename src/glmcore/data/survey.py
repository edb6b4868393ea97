"""Facts about all chunks together: the kept rows, the levels, and the binomial's labels.

Each chunk returns a small summary. The summaries are then read by the same rules as data in memory.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend import Space, to_numpy
from ..families import Distribution
from ..operators.host import as_array
from ..tables.values import Column, Labels, as_labels, gaps, plain, read_array, take
from .alignment import NoRowsLeft, as_vector, check_indexes
from .chunked_terms import Terms, merge_labels
from .in_memory import leakage_doubts
from .response import Response, check_support, read_response


class ChunkSummary(NamedTuple):
    """A summary of one chunk."""

    rows: int  # the number of rows that are not dropped
    y: Any = None  # see `distinct`
    terms: Sequence[Any] = ()  # see `Terms.reports`
    doubts: tuple[str, ...] = ()  # warnings that apply only if every chunk has them


def summarize_chunk(terms: Terms, most: int, response: Any, **blocks: Any) -> ChunkSummary:
    """Summarize a chunk. ``response`` is the name of the series passed as y, if it has one."""
    try:
        designs, _, _, kept = complete_rows(terms, **blocks)
    except NoRowsLeft:
        return ChunkSummary(0)
    rows = blocks["X"].shape[0] if kept is None else int(kept.sum())
    if "y" not in blocks:
        return ChunkSummary(rows, None, terms.reports(designs))
    y = column_of(blocks["y"]) if kept is None else take(column_of(blocks["y"]), kept)
    doubts = tuple(leakage_doubts(designs, response, y))
    return ChunkSummary(
        rows, distinct(y, most) if most > 1 else None, terms.reports(designs), doubts
    )


def complete_rows(terms: Terms, **blocks: Any) -> Any:
    """Apply `align` before all labels are known, using only whether each y is missing."""
    if "y" in blocks:
        check_indexes({name: blocks.get(name) for name in ("X", "Z", "y")})
        blocks["y"] = np.where(gaps(column_of(blocks["y"])), np.nan, 0.0)
    return terms.align(blocks)


def column_of(block: Any, name: str = "y") -> Column:
    block = as_vector(block, name)
    return (
        block if isinstance(block, Labels) else read_array(to_numpy(as_array(block, name)).ravel())
    )


def distinct(y: Any, most: int) -> Labels:
    """Return at most ``most`` distinct values of y, or all of them if y is categorical."""
    column = column_of(y)
    if isinstance(column, Labels) and column.declared:
        return column._replace(codes=np.unique(column.codes[column.codes >= 0]))
    if isinstance(column, Labels):
        values = column.present()[:most]
    else:
        values = tuple(map(plain, np.unique(column[~gaps(column)])[:most]))
    return Labels(np.arange(len(values)), values)


def classes_of(reports: list[Labels], distribution: Distribution, success: Any) -> Response:
    """Return a `Response` with the failure and success labels, unless y is read as numbers."""
    y = merge_labels(reports)
    try:
        return check_support(
            read_response(Space(), y, len(y.codes), distribution, success), distribution
        )
    except ValueError:
        if success is not None or any(isinstance(value, str) for value in y.present()):
            raise
        return Response(None)  # the chunk that holds the invalid number will report its row


def recoded(y: Any, classes: tuple[Any, Any]) -> np.ndarray:
    """Encode labels as 0 and 1, and as NaN where they are missing."""
    column = as_labels(column_of(y))
    codes = [classes.index(value) if value in classes else np.nan for value in column.values]
    return np.array([*codes, np.nan])[column.codes]
