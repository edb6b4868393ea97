"""What no single chunk can know: the rows that count, the levels, and the binomial's labels.

Each chunk reports the little that it has seen. The reports are then read by the rules for data
in memory.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backend import Space, to_numpy
from ..families import Distribution
from ..operators.host import as_array
from ..tables.encoding import Table
from ..tables.frames import Column, Labels, as_labels, check_not_numbers, gaps, read_array, sort_key
from ..tables.levels import doubts_about
from .alignment import NoRowsLeft, align, as_vector, check_indexes
from .response import Response, in_support, read_response

FEW = 6  # different responses: more than any pair of labels, and enough for a message


class Stock(NamedTuple):
    """One chunk's report."""

    rows: int  # that are not dropped
    y: Any = None  # see `distinct`
    labels: Any = None  # for each design and each column of labels in it, those that occur


def take_stock(is_binomial: bool, drop: bool, y: Any, **blocks: Any) -> Stock:
    designs: dict[str, Any] = {name: blocks.pop(name) for name in ("X", "Z") if name in blocks}
    check_indexes(designs | {"y": y})
    column = _column(y)
    unread = np.where(gaps(column), np.nan, 0.0)  # until all labels are known, only its gaps count
    try:
        designs, vectors, _, _ = align(designs, {"y": unread, **blocks}, drop)
    except NoRowsLeft:
        return Stock(0)
    labels: dict[str, dict[str, Labels]] = {name: {} for name in designs}
    for name, table in designs.items():
        for key in table.frame.names if isinstance(table, Table) else ():
            if isinstance(found := table.frame.column(key), Labels):
                labels[name][key] = found._replace(codes=np.unique(found.codes))
    responses = distinct(column) if is_binomial else None
    return Stock(len(vectors["y"]), responses, labels)


def _column(y: Any) -> Column:
    y = as_vector(y, "y")
    return y if isinstance(y, Labels) else read_array(to_numpy(as_array(y, "y")).reshape(-1))


def distinct(y: Any) -> Labels:
    """A few of the different values in y, each once."""
    column = _column(y)
    if isinstance(column, Labels) and column.declared:
        return column._replace(codes=np.unique(column.codes[column.codes >= 0]))
    if isinstance(column, Labels):
        values = column.present()[:FEW]
    else:
        values = tuple(np.unique(column[~gaps(column)])[:FEW].tolist())
    return Labels(np.arange(len(values)), values)


def classes_of(reports: list[Labels], distribution: Distribution, success: Any) -> Response:
    """A `Response` with the labels of a failure and a success, unless y is read as numbers."""
    y = _united(reports)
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
    column = as_labels(_column(y))
    codes = [classes.index(value) if value in classes else np.nan for value in column.values]
    return np.array([*codes, np.nan])[column.codes]


def levels_of(
    stocks: list[Stock], design: str, penalizes: Callable[[list[str]], bool]
) -> dict[str, tuple[Any, ...]]:
    """The levels of each column of labels in a frame."""
    levels = {}
    for key, labels in _labels_of(stocks, design):
        check_not_numbers(labels, f"column {key!r} of {design}")
        levels[key] = labels.values if labels.declared and penalizes([key]) else labels.present()
    return levels


def level_doubts(stocks: list[Stock]) -> Iterator[str]:
    """The doubts about the levels of every frame."""
    n = sum(stock.rows for stock in stocks)
    for design in stocks[0].labels if stocks else ():
        for key, labels in _labels_of(stocks, design):
            yield from doubts_about(labels, labels.present(), n, f"column {key!r} of {design}")


def _labels_of(stocks: list[Stock], design: str) -> Iterator[tuple[str, Labels]]:
    reports = [stock.labels[design] for stock in stocks]
    for key in dict.fromkeys(key for report in reports for key in report):
        yield key, _united([report[key] for report in reports if key in report])


def _united(reports: list[Labels]) -> Labels:
    """The labels that occur in any chunk, each once."""
    values = list(dict.fromkeys(value for report in reports for value in report.values))
    # Partitions that were made categorical one by one have each sorted what it saw.
    if all(list(report.values) == sorted(report.values, key=sort_key) for report in reports):
        values.sort(key=sort_key)
    present = {value for report in reports for value in report.present()}
    codes = np.array([k for k, value in enumerate(values) if value in present], dtype=np.intp)
    declared, ordered = all(r.declared for r in reports), all(r.ordered for r in reports)
    return Labels(codes, tuple(values), declared, ordered)
