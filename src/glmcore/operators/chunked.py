"""Rows that Dask holds, with each pass over them as one graph.

The graph that loads the data is built once. A pass adds one task a chunk, and a tree that adds up
their results. No worker keeps anything between passes, so a lost one costs only its own tasks.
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
from .checksum import agree, checksum, places
from .rows import Chunk, LocalRows

FAN_IN = 8  # the results that one task adds up
CHANGED = (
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
    def blamed(self) -> Iterator[None]:
        """Restate an error about this chunk's rows in the terms of the whole data set."""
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
    """Arguments side by side, all cut where the first is."""

    graph: Graph
    names: tuple[str, ...]
    places: Sequence[Place]
    parts: Sequence[Sequence[Any]]  # for each chunk, one part an argument
    sizes: Sequence[int] | None

    @classmethod
    def of(cls, blocks: dict[str, Blocks], hopeful: bool = False) -> "Chunks":
        """A pass counts the rows of unknown blocks, unless one is ``hopeful`` that they pair up."""
        (first, lead), graph = next(iter(blocks.items())), _merged(blocks)
        if any(b.sizes is None for b in blocks.values()):
            as_many = all(b.graph and len(b.parts) == len(lead.parts) for b in blocks.values())
            if len(blocks) > 1 and not (hopeful and as_many):
                return cls.of(_counted(blocks))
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
        """The chunks of which some rows count. Rows are numbered anew in one that loses some."""
        kept = [k for k, count in enumerate(counts) if count]
        whole = [count == size for count, size in zip(counts, self.sizes or ())]
        places = [self.places[k] if whole[k] else Place(k, None) for k in kept]
        return replace(self, places=places, parts=[self.parts[k] for k in kept], sizes=None)

    def only(self, name: str) -> "Chunks":
        """One argument, so that a pass need not load the others."""
        k = self.names.index(name)
        return replace(self, names=(name,), parts=[parts[k : k + 1] for parts in self.parts])

    def each(self, function: Callable[..., Any]) -> list[Any]:
        """``function(**blocks)`` for each chunk, in one pass."""
        graph, keys = self._tasks(function, "survey")
        return _gather(graph, keys)

    def pooled(self, cut: Callable[..., Any], uses: Sequence[Callable[..., Any]]) -> list[Any]:
        """``cut(**blocks)`` gives a piece for each use, which gets all its pieces in one task."""
        (graph, keys), piece, pool = self._tasks(cut, "cut"), new_key("piece"), new_key("pool")
        for j, use in enumerate(uses):
            pieces = {(piece, j, k): (itemgetter(j), key) for k, key in enumerate(keys)}
            graph |= pieces | {(pool, j): (use, list(pieces))}
        return _gather(graph, [(pool, j) for j in range(len(uses))])

    def totals(self, **functions: Job) -> list[tuple[Array, ...]]:
        """The sum of `each` for every function, in one pass.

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
        """All rows of one argument, as a delayed value."""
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
    """Aligned chunks of known size, and ``question(**blocks)`` for each; None for an empty one.

    This takes one pass, unless blocks of unknown size prove not to be in step.
    """
    chunks = Chunks.of(blocks, hopeful=True)
    sizes, answers = zip(*chunks.each(partial(_measure_and_ask, question)))
    if chunks.sizes is None:
        blocks = {name: replace(blocks[name], sizes=own) for name, own in zip(blocks, zip(*sizes))}
        if any(len(set(own)) > 1 for own in sizes):
            return survey(blocks, question)
        chunks = Chunks.of(blocks)
    return chunks, list(answers)


def _measure_and_ask(question: Callable[..., Any], **blocks: Any) -> tuple[list[int], Any]:
    sizes = [_length(block) for block in blocks.values()]
    return sizes, question(**blocks) if len(set(sizes)) == 1 and sizes[0] else None


def _counted(blocks: dict[str, Blocks]) -> dict[str, Blocks]:
    unknown, key = {name: b for name, b in blocks.items() if b.sizes is None}, new_key("count")
    parts = [part for b in unknown.values() for part in b.parts]
    layer = {(key, k): (_length, part) for k, part in enumerate(parts)}
    found = iter(_gather(_merged(unknown) | layer, list(layer)))
    return blocks | {
        name: replace(b, sizes=[next(found) for _ in b.parts]) for name, b in unknown.items()
    }


def _length(block: Any) -> int:
    return int(block.shape[0])


def _call(function: Callable[..., Any], names: Sequence[str], place: Place, parts: Any) -> Any:
    with place.blamed():
        return function(**dict(zip(names, parts)))


def _add(results: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    with compute_context(Space.of(results[0][0])):
        return tuple(sum(rest, first) for first, *rest in zip(*results))


def _merged(blocks: dict[str, Blocks]) -> Graph:
    return {key: task for b in blocks.values() for key, task in b.graph.items()}


def _gather(graph: Graph, keys: list[Any]) -> Any:
    key = new_key("list")
    return _compute(graph | {key: (list, keys)}, key)


def _compute(graph: Graph, key: Any) -> Any:
    """Run on whichever scheduler the caller has chosen: a client, a setting, or threads."""
    return Delayed(key, graph).compute()


@dataclass(frozen=True)
class DaskRows:
    """`Rows` whose chunks are read anew, where they lie, in every pass."""

    chunks: Chunks
    reads: Sequence[Callable[..., Chunk]]  # for each chunk, from one block of each argument
    explain: Callable[[Chunk], None]  # raises if the data are why a sum is not finite
    steps: tuple[tuple[Any, ...], ...] = ()
    first_seen: list[Any] = field(default_factory=list)  # the first pass's witness, for all copies
    ordered: bool = False  # whether what is read from a row depends on its position
    remote = True

    def sum(self, function: Callable[..., tuple[Array, ...]], *args: Any) -> tuple[Array, ...]:
        shared = self.explain, self.steps, (function, *args)
        return self.total([partial(_sum_chunk, read, *shared) for read in self.reads])

    def total(self, job: Job) -> tuple[Array, ...]:
        """`sum`, for a function of the blocks as they are."""
        sums, seen = self.chunks.totals(chunk=job, checksum=partial(_witness, self.ordered))
        if self.first_seen:  # rows that were given labels later have one more argument
            k = len(self.first_seen[1])
            if not agree(self.first_seen, (seen[0][:k, :k], seen[1][:k])):
                raise ValueError(CHANGED)
        if not self.first_seen or len(self.first_seen[1]) < len(seen[1]):
            self.first_seen[:] = seen
        return sums

    def map(self, function: Callable[..., Any], *args: Any) -> "DaskRows":
        return replace(self, steps=(*self.steps, (function, *args)))


def _witness(ordered: bool, **blocks: Any) -> tuple[Array, ...]:
    _check_lengths(blocks)
    return checksum([*blocks.values(), *([places(_length(blocks["X"]))] if ordered else [])])


def _check_lengths(blocks: dict[str, Any]) -> None:
    """They were equal when the chunks were cut."""
    if len(set(map(_length, blocks.values()))) > 1:
        raise ValueError(CHANGED)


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
