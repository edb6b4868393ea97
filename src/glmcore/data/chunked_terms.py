"""Learning a Dask frame's factors, so that every partition is encoded as the whole would be.

Most factors can be learned from a few rows of each partition, such as one per level. If a factor
needs all rows, as a spline does for its knots, its columns are gathered in one task.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..operators.blocks import join
from ..operators.chunked import Chunks
from ..tables.factors import Factor
from ..tables.frames import Frame
from ..tables.reach import Reach, reach_of
from ..tables.table import Table
from ..tables.values import Column, Labels, alike, as_labels, plain, sort_key, take
from .alignment import Aligned, NoRowsLeft, align

MAX_BINOMIAL_LABELS = 6  # distinct values of y to collect: over two, and enough for a message
Learned = tuple[Factor, Column]  # a factor with its state, and its values in representative rows
Piece = tuple[Any, np.ndarray]  # some columns of a partition, and the mask of its kept rows


class Variable(NamedTuple):
    """A factor, and how much of the data is needed to learn it."""

    design: str
    frame: str  # the name of its frame in messages
    factor: Factor
    reach: Reach
    limit: int | None  # how many distinct numbers to collect; None if each is a level

    def representative_rows(self, column: Column) -> np.ndarray:
        """Return the rows where each level, or each collected number, first occurs."""
        if isinstance(column, Labels):
            return np.unique(column.codes, return_index=True)[1]
        if self.limit == 1 or column.ndim > 1 or column.dtype.kind == "O":
            return np.zeros(1, dtype=int)
        return np.unique(column, return_index=True)[1][: self.limit]

    def learn_from(self, frame: Frame) -> tuple[Factor, Column, np.ndarray]:
        """Learn the factor and find representative rows. Check numbers here, to name a bad row."""
        factor, column = self.factor.learn(frame)
        if not isinstance(column, Labels) and column.dtype.kind == "f" and self.limit != 1:
            factor.numbers(column, frame)
        return factor, column, self.representative_rows(column)

    def report(self, frame: Frame) -> Any:
        """Return a partition's representative values or, for a transform, their input rows."""
        if self.reach == Reach.ALL:
            return None
        if self.reach == Reach.DISTINCT:
            return frame.native(self.factor.columns).drop_duplicates()
        _, column, rows = self.learn_from(frame)
        if isinstance(self.factor.source, str):
            return take(column, rows)
        return frame.native(self.factor.columns).iloc[rows]

    def from_reports(self, reports: Sequence[Any]) -> Learned:
        if not isinstance(self.factor.source, str):
            return self.factor.learn(_Excerpt(_concat_frames(reports), self.frame))
        if any(isinstance(report, Labels) for report in reports):
            return self.factor, merge_labels([as_labels(report) for report in reports])
        return self.factor, np.concatenate(reports)

    def from_all_rows(self, pieces: Sequence[Piece]) -> Learned:
        """Learn from all rows. Raise unless each partition alone then gives the same values."""
        whole = Frame(_concat_frames([rows for rows, _ in pieces]), self.frame)
        counted = whole.rows(np.concatenate([kept for _, kept in pieces]))
        factor, column, representative_rows = self.learn_from(counted)
        absent, start, first = self.factor.absent(whole), 0, 0
        for rows, kept in pieces:
            own = Frame(rows, self.frame)
            there = np.arange(start, start := start + own.n)
            values = take(column, np.arange(first, first := first + int(kept.sum())))
            same_gaps = np.array_equal(self.factor.absent(own), absent[there])
            if not same_gaps or (kept.any() and not _reproduces(factor, own.rows(kept), values)):
                raise ValueError(
                    f"the term {factor.name} gives a row a value that depends on the other rows, "
                    "so it cannot be computed a partition at a time; use center() or scale(), or "
                    "compute it with Dask as a column of the frame"
                )
        return factor, take(column, representative_rows)


def _reproduces(factor: Factor, frame: Frame, values: Column) -> bool:
    try:
        return alike(factor.read(frame), values)
    except ValueError:
        return False


class _Excerpt(Frame):
    """Rows collected from several partitions, whose positions mean nothing to the caller."""

    def place(self, row: int) -> str:
        return f"a row with the index {plain(self.index[row])!r}"


@dataclass(frozen=True)
class Terms:
    """The factors of the designs that are frames. It holds no rows, so it can go to workers."""

    frames: dict[str, str]  # for each such design, the name of its frame in messages
    variables: tuple[Variable, ...]  # a design's terms, and then the vectors that it holds
    drop: bool

    @classmethod
    def of(cls, tables: Mapping[str, Table], labels: int, drop: bool) -> "Terms":
        """Collect the tables' factors. ``labels`` is how many distinct values of y are needed."""
        variables = []
        for name, table in tables.items():
            own = [(f, None if k in table.levels else 1) for k, f in enumerate(table.factors)]
            own += [(f, labels if k == "y" else 1) for k, f in table.vectors.items()]
            variables += [
                Variable(name, table.frame.name, f, reach_of(f), limit) for f, limit in own
            ]
        return cls({name: t.frame.name for name, t in tables.items()}, tuple(variables), drop)

    def columns_of(self, X: Any) -> list[Any]:
        """Return the columns of X's frame that the model reads."""
        own = (v for v in self.variables if v.frame == self.frames["X"])
        names = {name for variable in own for name in variable.factor.columns}
        return [label for label in X.columns if str(label) in names]

    def align(self, blocks: dict[str, Any], named: Mapping[str, Factor] | None = None) -> Aligned:
        """Apply `align` to one chunk. ``named`` has the vectors of X's frame, once learned."""
        designs = {name: blocks[name] for name in "XZ" if name in blocks}
        for name, title in self.frames.items():  # a formula's Z has no block of its own
            frame = Frame(blocks[name], title) if name in blocks else designs["X"].frame
            factors = tuple(v.factor for v in self.variables if v.design == name)
            designs[name] = Table(frame, factors, (), vectors=(name == "X" and named) or {})
        vectors = {name: block for name, block in blocks.items() if name not in designs}
        return align(designs, vectors, self.drop, replay=True)

    def reports(self, designs: dict[str, Any]) -> list[Any]:
        return [variable.report(designs[variable.design].frame) for variable in self.variables]

    def learn(
        self, reports: Sequence[Sequence[Any]], chunks: Chunks, complete: Callable[..., Aligned]
    ) -> dict[str, list[Learned]]:
        """Learn each design's variables. All those that need every row share one more pass."""
        gathered: Iterator[Learned] = iter(())
        if needy := [variable for variable in self.variables if variable.reach == Reach.ALL]:
            cut = partial(_take_columns, complete, [variable.factor.columns for variable in needy])
            uses = [partial(Variable.from_all_rows, variable) for variable in needy]
            gathered = iter(chunks.keep(chunks.sizes or ()).map_reduce(cut, uses))
        learned: dict[str, list[Learned]] = {name: [] for name in self.frames}
        for variable, own in zip(self.variables, zip(*reports)):
            found = next(gathered) if variable.reach == Reach.ALL else variable.from_reports(own)
            learned[variable.design].append(found)
        return learned


def _take_columns(
    complete: Callable[..., Aligned], columns: list[list[str]], **blocks: Any
) -> list[Piece]:
    frame = Frame(blocks["X"])
    try:
        kept = complete(**blocks).kept
    except NoRowsLeft:
        kept = np.zeros(frame.n, dtype=bool)
    kept = np.ones(frame.n, dtype=bool) if kept is None else kept
    return [(frame.native(names), kept) for names in columns]


def _concat_frames(parts: Sequence[Any]) -> Any:
    """Concatenate pandas frames, ordering their categories as `merge_labels` does."""
    whole = join(list(parts))
    for label in whole.select_dtypes("category"):
        own = [list(part[label].cat.categories) for part in parts]
        if _each_sorted([list(map(plain, values)) for values in own]):
            order = sorted(whole[label].cat.categories, key=lambda value: sort_key(plain(value)))
            whole = whole.copy(deep=False)
            whole[label] = whole[label].cat.reorder_categories(order)
    return whole


def merge_labels(reports: Sequence[Labels]) -> Labels:
    """Return the union of the labels that occur in the chunks."""
    values = list(dict.fromkeys(value for report in reports for value in report.values))
    declared, ordered = all(r.declared for r in reports), all(r.ordered for r in reports)
    if _each_sorted([list(report.values) for report in reports]):
        values.sort(key=sort_key)
    present = {value for report in reports for value in report.present()}
    codes = np.array([k for k, value in enumerate(values) if value in present], dtype=np.intp)
    return Labels(codes, tuple(values), declared, ordered)


def _each_sorted(levels: Sequence[list[Any]]) -> bool:
    """Whether each list is sorted, as when partitions were made categorical one at a time."""
    return all(own == sorted(own, key=sort_key) for own in levels)
