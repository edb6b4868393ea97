"""What no single chunk can know: the rows that count, the levels, and the binomial's labels.

Each chunk reports the little that it has seen. The reports are then read by the rules for data
in memory.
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
from .in_memory import response_in
from .response import Response, in_support, read_response


class Inventory(NamedTuple):
    """One chunk's report."""

    rows: int  # that are not dropped
    y: Any = None  # see `distinct`
    terms: Sequence[Any] = ()  # see `Terms.reports`
    doubts: tuple[str, ...] = ()  # that hold if every chunk has them


def take_inventory(terms: Terms, most: int, response: Any, **blocks: Any) -> Inventory:
    """``response`` is the name of the series that was passed as y, if it has one."""
    try:
        designs, _, _, kept = complete_rows(terms, **blocks)
    except NoRowsLeft:
        return Inventory(0)
    rows = blocks["X"].shape[0] if kept is None else int(kept.sum())
    if "y" not in blocks:
        return Inventory(rows, None, terms.reports(designs))
    y = column_of(blocks["y"]) if kept is None else take(column_of(blocks["y"]), kept)
    doubts = tuple(response_in(designs, response, y))
    return Inventory(rows, distinct(y, most) if most > 1 else None, terms.reports(designs), doubts)


def complete_rows(terms: Terms, **blocks: Any) -> Any:
    """`align` before all labels are known, when only the gaps of y count."""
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
    """The different values in y, each once, up to so many."""
    column = column_of(y)
    if isinstance(column, Labels) and column.declared:
        return column._replace(codes=np.unique(column.codes[column.codes >= 0]))
    if isinstance(column, Labels):
        values = column.present()[:most]
    else:
        values = tuple(map(plain, np.unique(column[~gaps(column)])[:most]))
    return Labels(np.arange(len(values)), values)


def classes_of(reports: list[Labels], distribution: Distribution, success: Any) -> Response:
    """A `Response` with the labels of a failure and a success, unless y is read as numbers."""
    y = merge_labels(reports)
    try:
        return in_support(
            read_response(Space(), y, len(y.codes), distribution, success), distribution
        )
    except ValueError:
        if success is not None or any(isinstance(value, str) for value in y.present()):
            raise
        return Response(None)  # the chunk that holds the wrong number will say where it is


def recoded(y: Any, classes: tuple[Any, Any]) -> np.ndarray:
    """Labels as 0 and 1, and NaN where they are missing."""
    column = as_labels(column_of(y))
    codes = [classes.index(value) if value in classes else np.nan for value in column.values]
    return np.array([*codes, np.nan])[column.codes]
