"""Dask training rows as the variables of a model, which are read a chunk at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, compute_context
from ...data.columns import Columns
from ...data.dataset import Data, no_columns
from ...operators.dense import Dense
from ...operators.rows import Chunk
from ...tables.table import Table
from ...tables.values import Labels
from .variables import Reading, Variable, reading


class Outline(NamedTuple):
    """What is left of a `Reading` when its rows are elsewhere."""

    variables: dict[str, Variable]
    stepped: set[str]


def sum_readings(data: Data, function: Callable[..., tuple[Array, ...]], *args: Any) -> Any:
    """Add up ``function(chunk, readings, *args)`` in one pass. A predictor has one reading."""
    rows: Any = data.rows
    return rows.total(partial(_ask, data.chunked.reader, data.columns, function, args))


def _ask(
    reader: Any, columns: Sequence[Columns], function: Any, args: Sequence[Any], **blocks: Any
) -> Any:
    chunk, designs, _ = reader.parse(**blocks)
    sources = [
        M.frame if isinstance(M, Table) else X for M, X in zip(designs.values(), chunk.designs)
    ]
    pairs, space = zip(columns, [*sources, no_columns(chunk)]), chunk.designs[0].space
    with compute_context(space):
        return function(chunk, [reading(own, X, space, "X") for own, X in pairs], *args)


def outlines(data: Data) -> list[Any]:
    """Each predictor's variables. Those of a frame take a pass, since rows give some levels."""
    if not any(own.encoding for own in data.columns):
        empty = ((own, Dense(data.space.zeros(0, own.width), data.space)) for own in data.columns)
        return [reading(own, X, data.space, "X") for own, X in empty]
    from ...data.chunked_terms import merge_labels  # which imports Dask

    found, (_, reports) = [], sum_readings(data, _variables)
    for own, seen in zip(data.columns, zip(*reports)):
        variables, labels = dict(seen[0][0]), [some for _, some in seen]
        direct = [factor.source for factor in own.encoding.factors] if own.encoding else []
        direct += [name for name, known in variables.items() if _is_coded(own, name, known)]
        for name in {name for some in labels for name in some if name not in direct}:
            variables[name] = Variable(
                merge_labels([s[name] for s in labels if name in s]).present()
            )
        found.append(Outline(variables, set()))
    return found


def _is_coded(columns: Columns, name: str, variable: Variable) -> bool:
    """Whether these levels are a factor's, such as ``relevel(a, ...)``, and not one chunk's."""
    factors = columns.encoding.factors if columns.encoding else ()
    return any(f.levels == variable.levels and f.columns == [name] for f in factors if f.levels)


def _variables(chunk: Chunk, readings: list[Reading]) -> tuple[np.ndarray, list[Any]]:
    """For each reading its variables, and the labels among them. Lists add up by joining."""
    report = []
    for found in readings:
        frame = getattr(found, "frame", None)
        columns = {name: frame.column(name) for name in found.variables} if frame else {}
        labels = {
            name: column._replace(codes=np.unique(column.codes))
            for name, column in columns.items()
            if isinstance(column, Labels)
        }
        report.append((found.variables, labels))
    return np.zeros(1), [report]
