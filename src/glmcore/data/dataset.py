"""The checked data that `read` returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Space
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.rows import Chunk, LocalRows, Rows
from ..tables.frames import Frame, listed
from ..tables.splines import Spline
from ..tables.values import Labels
from .alignment import check_indexes
from .checks import row_labels
from .columns import Columns
from .description import Description
from .options import Options


@dataclass(frozen=True)
class Data:
    """Rows, and the model to fit to them. The designs have no intercept, and are not centred."""

    rows: Rows
    space: Space
    n: int
    batch: tuple[int, ...]
    description: Description
    options: tuple[Options, ...]  # for each predictor
    chunk: Chunk | None = None  # all rows at once, if they are in memory
    notes: tuple[str, ...] = ()  # what was done to the data, for the result to report
    doubts: tuple[str, ...] = ()  # warnings that this may not be the intended model
    kept: np.ndarray | None = None  # which of the caller's rows these are, if some were dropped
    frame: Frame | None = None  # the caller's frame, if X was one
    smooths: tuple[Spline, ...] = ()  # the smooth terms of the formula
    source: Operator | None = None  # the caller's first design, if a model has expanded it
    chunked: Any = None  # the `Chunked` collections, if the rows are Dask's

    @property
    def columns(self) -> tuple[Columns, ...]:
        return tuple(predictor.columns for predictor in self.description.predictors)

    def check_index(self, value: Any, name: str) -> None:
        """Raise if a pandas argument, given after the data were read, has a different index."""
        check_indexes({"X": self.frame, name: value})

    def labels(self, value: Any, name: str) -> np.ndarray:
        """Encode one label per row, or the frame's column of this name, as 0, 1, ..."""
        if isinstance(value, str):
            if self.frame is None or value not in self.frame:
                where = "X was no data frame"
                if self.frame is not None:
                    where = f"the columns of {self.frame.name} are {listed(self.frame.names)}"
                raise ValueError(f"{name} is {value!r}, but {where}; pass one label for each row")
            column = self.frame.whole().column(value)
            value = column.decoded() if isinstance(column, Labels) else column
        self.check_index(value, name)
        return row_labels(value, name, self.n, self.kept)

    def in_memory(self, purpose: str) -> Chunk:
        """Return all rows as one chunk, for work that cannot be done a chunk at a time."""
        if self.chunk is None:
            raise NotImplementedError(
                f"{purpose} needs all rows in memory, and these are chunked; "
                "if they fit, load them first with .compute()"
            )
        return self.chunk

    def with_chunk(self, chunk: Chunk) -> "Data":
        return replace(self, rows=LocalRows.split(chunk), chunk=chunk)

    def with_design(self, k: int, design: Operator, columns: Columns) -> "Data":
        """Return the in-memory data with the design of predictor k replaced."""
        chunk = self.in_memory("this model")
        chunk = chunk._replace(designs=(*chunk.designs[:k], design, *chunk.designs[k + 1 :]))
        description = self.description.with_predictor(k, columns=columns)
        return replace(self.with_chunk(chunk), description=description)

    def with_empty_design(self) -> "Data":
        """Add an empty design for one more predictor, which has only an intercept."""
        chunk = None if self.chunk is None else _add_empty_design(self.chunk)
        return replace(self, rows=self.rows.map(_add_empty_design), chunk=chunk)


def no_columns(chunk: Chunk) -> Dense:
    space = chunk.designs[0].space
    return Dense(space.zeros(chunk.y.shape[-1], 0), space)


def _add_empty_design(chunk: Chunk) -> Chunk:
    return chunk._replace(designs=(*chunk.designs, no_columns(chunk)))
