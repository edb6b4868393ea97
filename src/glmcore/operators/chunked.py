"""Rows held by Dask, where each pass over the data is one task graph.

The graph that loads the data is built once. A pass adds one task per chunk, and a tree that sums
their results. Workers keep no state between passes, so losing one only repeats its own tasks.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, repeat
from operator import itemgetter
from typing import Any, NamedTuple

from dask.delayed import Delayed

from ..backend import Array, Space, compute_context, namespace, require
from .blocks import Blocks, Graph, join, new_key
from .checksum import agree, checksum, position_marks
from .rows import Chunk, LocalRows

FAN_IN = 8  # the most results that one task adds up
ROWS_CHANGED_MESSAGE = (
    "the rows changed between two passes over the data, because their Dask graph gives other "
    "values or another order each time it runs, or its files were rewritten; persist() one frame "
    "or array that holds X and y, or write it to files, and take both from that"
)
Job = Callable[..., Any] | list[Any]  # a function of a chunk's blocks, or one for each chunk


class Place(NamedTuple):
    """Where a chunk lies in the data."""

    number: int
    start: int | None

    @contextmanager
    def locate_errors(self) -> Iterator[None]:
        """Rewrite an error about this chunk so that it locates the row in the whole data set."""
        try:
            yield
        except ValueError as error:
            text = str(error)
            found = re.search(r"(?:^\w+\[|\b(?:in|at) row )(\d+)", text)
            if found is None:
                text = f"in chunk {self.number}: {text}"
            elif self.start is None:
                text = f"in chunk {self.number}, counting from its first row: {text}"
            else:
                row, (a, b) = int(found[1]), found.span(1)
                text = f"{text[:a]}{self.start + row}{text[b:]} (row {row} of chunk {self.number})"
            raise ValueError(text) from error


@dataclass(frozen=True)
class Chunks:
    """Several arguments, all split at the same rows as the first."""

    graph: Graph
    names: tuple[str, ...]
    places: Sequence[Place]
    parts: Sequence[Sequence[Any]]  # for each chunk, one part per argument
    sizes: Sequence[int] | None

    @classmethod
    def of(cls, blocks: dict[str, Blocks], assume_aligned: bool = False) -> "Chunks":
        """Align the blocks. Counting unknown sizes takes a pass, unless ``assume_aligned``."""
        (first, lead), graph = next(iter(blocks.items())), _merge_graphs(blocks)
        if any(b.sizes is None for b in blocks.values()):
            as_many = all(b.graph and len(b.parts) == len(lead.parts) for b in blocks.values())
            if len(blocks) > 1 and not (assume_aligned and as_many):
                return cls.of(_with_sizes(blocks))
            places = [Place(k, None) for k in range(len(lead.parts))]
            parts = list(zip(*(b.parts for b in blocks.values())))
            return cls(graph, tuple(blocks), places, parts, None)
        edges = [0, *accumulate(lead.sizes or ())]
        for name, b in blocks.items():
            if (n := sum(b.sizes or ())) != edges[-1]:
                raise ValueError(f"{name} has {n} rows, but {first} has {edges[-1]}")
        parts = list(zip(*(b.cut(edges, graph) for b in blocks.values())))
        places = [Place(k, start) for k, start in enumerate(edges[:-1])]
        return cls(graph, tuple(blocks), places, parts, lead.sizes)

    def keep(self, counts: Sequence[int]) -> "Chunks":
        """Keep the chunks with a nonzero count. A chunk that loses rows numbers them from zero."""
        kept = [k for k, count in enumerate(counts) if count]
        whole = [count == size for count, size in zip(counts, self.sizes or ())]
        places = [self.places[k] if whole[k] else Place(k, None) for k in kept]
        return replace(self, places=places, parts=[self.parts[k] for k in kept], sizes=None)

    def only(self, name: str) -> "Chunks":
        """Select one argument, so that a pass need not load the others."""
        k = self.names.index(name)
        return replace(self, names=(name,), parts=[parts[k : k + 1] for parts in self.parts])

    def each(self, function: Callable[..., Any]) -> list[Any]:
        """Return ``function(**blocks)`` for each chunk, in one pass."""
        graph, keys = self._tasks(function, "survey")
        return _gather(graph, keys)

    def map_reduce(self, cut: Callable[..., Any], uses: Sequence[Callable[..., Any]]) -> list[Any]:
        """Split each chunk into one piece per use with ``cut``. Call each use on all its pieces."""
        (graph, keys), piece, pool = self._tasks(cut, "cut"), new_key("piece"), new_key("pool")
        for j, use in enumerate(uses):
            pieces = {(piece, j, k): (itemgetter(j), key) for k, key in enumerate(keys)}
            graph |= pieces | {(pool, j): (use, list(pieces))}
        return _gather(graph, [(pool, j) for j in range(len(uses))])

    def totals(self, **functions: Job) -> list[tuple[Array, ...]]:
        """Sum the results of each function over the chunks, in one pass.

        The order is fixed, so rounding does not depend on the workers.
        """
        graph: Graph = {}
        roots = []
        for label, function in functions.items():
            tasks, keys = self._tasks(function, label)
            graph |= tasks
            while len(keys) > 1:
                groups = [keys[k : k + FAN_IN] for k in range(0, len(keys), FAN_IN)]
                name = new_key("add")
                keys = [(name, k) for k in range(len(groups))]
                graph.update(zip(keys, ((_add, group) for group in groups)))
            roots.append(keys[0])
        return _gather(graph, roots)

    def lazy(self, function: Callable[..., Array], like: Array) -> Any:
        """`each` as a Dask array ``(..., n)``. ``like`` is the result for no rows."""
        graph, keys = self._tasks(function, "predict", like.ndim - 1)
        rows = tuple(self.sizes or [math.nan] * len(keys))
        chunks = (*((size,) for size in like.shape[:-1]), rows)
        return require("dask.array", "dask").Array(graph, keys[0][0], chunks, meta=like)

    def lazy_series(self, function: Callable[..., Any], like: Any, divisions: Any) -> Any:
        """`each` as a Dask series, whose partitions start at these labels."""
        graph, keys = self._tasks(function, "predict")
        parts = [Delayed(key, graph) for key in keys]
        return require("dask.dataframe", "dask").from_delayed(parts, like, divisions)

    def whole(self, name: str) -> Any:
        """Return all rows of one argument, as a delayed value."""
        key, parts = new_key("whole"), [part for (part,) in self.only(name).parts]
        return Delayed(key, self.graph | {key: (join, parts)})

    def _tasks(self, job: Job, label: str, axes: int = 0) -> tuple[Graph, list[Any]]:
        name, functions = new_key(label), job if isinstance(job, list) else repeat(job)
        layer = {
            (name, *[0] * axes, k): (partial(_call, function, self.names, place), list(parts))
            for k, (function, place, parts) in enumerate(zip(functions, self.places, self.parts))
        }
        return self.graph | layer, list(layer)


def survey(blocks: dict[str, Blocks], question: Callable[..., Any]) -> tuple[Chunks, list[Any]]:
    """Return aligned chunks of known size, and ``question(**blocks)`` for each (None if empty).

    This takes one pass, unless blocks of unknown size turn out not to be aligned.
    """
    chunks = Chunks.of(blocks, assume_aligned=True)
    sizes, answers = zip(*chunks.each(partial(_sizes_and_answer, question)))
    if chunks.sizes is None:
        blocks = {name: replace(blocks[name], sizes=own) for name, own in zip(blocks, zip(*sizes))}
        if any(len(set(own)) > 1 for own in sizes):
            return survey(blocks, question)
        chunks = Chunks.of(blocks)
    return chunks, list(answers)


def _sizes_and_answer(question: Callable[..., Any], **blocks: Any) -> tuple[list[int], Any]:
    sizes = [_length(block) for block in blocks.values()]
    return sizes, question(**blocks) if len(set(sizes)) == 1 and sizes[0] else None


def _with_sizes(blocks: dict[str, Blocks]) -> dict[str, Blocks]:
    unknown, key = {name: b for name, b in blocks.items() if b.sizes is None}, new_key("count")
    parts = [part for b in unknown.values() for part in b.parts]
    layer = {(key, k): (_length, part) for k, part in enumerate(parts)}
    found = iter(_gather(_merge_graphs(unknown) | layer, list(layer)))
    return blocks | {
        name: replace(b, sizes=[next(found) for _ in b.parts]) for name, b in unknown.items()
    }


def _length(block: Any) -> int:
    return int(block.shape[0])


def _call(function: Callable[..., Any], names: Sequence[str], place: Place, parts: Any) -> Any:
    with place.locate_errors():
        return function(**dict(zip(names, parts)))


def _add(results: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    with compute_context(Space.of(results[0][0])):
        return tuple(sum(rest, first) for first, *rest in zip(*results))


def _merge_graphs(blocks: dict[str, Blocks]) -> Graph:
    return {key: task for b in blocks.values() for key, task in b.graph.items()}


def _gather(graph: Graph, keys: list[Any]) -> Any:
    key = new_key("list")
    return _compute(graph | {key: (list, keys)}, key)


def _compute(graph: Graph, key: Any) -> Any:
    """Run on whichever scheduler the caller has chosen: a client, a setting, or threads."""
    return Delayed(key, graph).compute()


@dataclass(frozen=True)
class DaskRows:
    """`Rows` whose chunks are read again in every pass, on the workers that hold them."""

    chunks: Chunks
    reads: Sequence[Callable[..., Chunk]]  # for each chunk, a function that builds it from blocks
    explain: Callable[[Chunk], None]  # raises if bad data caused a sum that is not finite
    steps: tuple[tuple[Any, ...], ...] = ()
    first_checksum: list[Any] = field(default_factory=list)  # shared by all copies of this object
    ordered: bool = False  # whether what is read from a row depends on its position
    remote = True

    def sum(self, function: Callable[..., tuple[Array, ...]], *args: Any) -> tuple[Array, ...]:
        shared = self.explain, self.steps, (function, *args)
        return self.total([partial(_sum_chunk, read, *shared) for read in self.reads])

    def total(self, job: Job) -> tuple[Array, ...]:
        """Like `sum`, but for a function of the raw blocks."""
        sums, seen = self.chunks.totals(chunk=job, checksum=partial(_chunk_checksum, self.ordered))
        if self.first_checksum:  # rows that were given labels later have one more argument
            k = len(self.first_checksum[1])
            if not agree(self.first_checksum, (seen[0][:k, :k], seen[1][:k])):
                raise ValueError(ROWS_CHANGED_MESSAGE)
        if not self.first_checksum or len(self.first_checksum[1]) < len(seen[1]):
            self.first_checksum[:] = seen
        return sums

    def map(self, function: Callable[..., Any], *args: Any) -> "DaskRows":
        return replace(self, steps=(*self.steps, (function, *args)))


def _chunk_checksum(ordered: bool, **blocks: Any) -> tuple[Array, ...]:
    _check_lengths(blocks)
    return checksum(
        [*blocks.values(), *([position_marks(_length(blocks["X"]))] if ordered else [])]
    )


def _check_lengths(blocks: dict[str, Any]) -> None:
    """Raise if the blocks differ in length, since they were equal when the chunks were split."""
    if len(set(map(_length, blocks.values()))) > 1:
        raise ValueError(ROWS_CHANGED_MESSAGE)


def _sum_chunk(
    read: Callable[..., Chunk],
    explain: Callable[[Chunk], None],
    steps: Sequence[tuple[Any, ...]],
    last: tuple[Any, ...],
    **blocks: Any,
) -> tuple[Array, ...]:
    _check_lengths(blocks)
    chunk = read(**blocks)
    with compute_context(chunk.designs[0].space):
        rows = LocalRows.split(chunk)
        for step in steps:
            rows = rows.map(*step)
        sums = rows.sum(*last)
        arrays = (s for s in sums if hasattr(s, "dtype"))
        if not all(bool(namespace(s).all(namespace(s).isfinite(s))) for s in arrays):
            explain(chunk)
    return sums
