"""Dask collections and in-memory arrays as blocks of rows, which can be split to line up.

Only this module, `chunked` and `shuffles` import Dask. Nothing here triggers a computation.
"""

import math
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

from dask.core import flatten, literal
from dask.highlevelgraph import HighLevelGraph

from ..backend import is_dask, require

Graph = dict[Any, Any]


@dataclass(frozen=True)
class Blocks:
    """One argument as consecutive blocks of rows, each a key of ``graph`` or a task on a key.

    An argument in memory has an empty graph, and its only part is the value itself.
    """

    graph: Graph
    parts: Sequence[Any]
    sizes: Sequence[int] | None  # None until a pass has counted them
    array: Any = None  # the source Dask array, whose own graph shows how it was computed

    def cut(self, edges: Sequence[int], graph: Graph) -> list[Any]:
        """Return the parts between consecutive row ``edges``, adding any new tasks to ``graph``."""
        if not self.graph:  # slice now, so that each task carries only its own rows
            return [(literal(rows_between(*ends, *self.parts)),) for ends in pairwise(edges)]
        sizes, key, parts = self.sizes or (), new_key("cut"), []
        own = [0, *accumulate(sizes)]
        if own == edges:
            return list(self.parts)
        for k, (start, stop) in enumerate(pairwise(edges)):
            first = min(bisect_right(own, start), len(sizes)) - 1
            later = [j for j in range(first + 1, bisect_left(own, stop)) if sizes[j]]
            for j in first, *later:
                cut = partial(rows_between, max(start - own[j], 0), stop - own[j])
                graph[key, k, j] = (cut, self.parts[j])
            keys = [(key, k, j) for j in (first, *later)]
            parts.append((join, keys) if later else keys[0])
        return parts


def rows_between(start: int, stop: int, block: Any) -> Any:
    if hasattr(block, "iloc"):
        return block.iloc[start:stop]
    return (block.tocsr() if hasattr(block, "tocsr") else block)[start:stop]


def join(pieces: list[Any]) -> Any:
    """Concatenate consecutive blocks."""
    if hasattr(pieces[0], "iloc"):
        return require("dask.dataframe.dispatch", "dask").concat(pieces)
    return require("dask.array.core", "dask").concatenate_lookup.dispatch(type(pieces[0]))(pieces)


def new_key(label: str) -> str:
    """Return a unique key. The scheduler groups task timings by the part before the last hyphen."""
    return f"glmcore-{label}-{uuid.uuid4().hex}"


def is_array(value: Any) -> bool:
    return is_dask(value) and hasattr(type(value), "chunks")


def is_table(value: Any) -> bool:
    """Whether this is a Dask frame or series."""
    return is_dask(value) and hasattr(type(value), "map_partitions") and hasattr(value, "index")


def template(collection: Any) -> Any:
    """Return an empty block of the type that the collection declares."""
    return collection._meta


def split(named: dict[str, Any]) -> dict[str, Blocks]:
    """Split each argument into blocks of whole rows."""
    blocks = {}
    if is_table(named["X"]):
        frame, picks = combine_tables(named)
        whole = _split_table(frame)
        for name, pick in picks.items():
            blocks[name] = replace(whole, parts=[(pick, key) for key in whole.parts])
    if arrays := {
        name: _merge_column_chunks(value) for name, value in named.items() if is_array(value)
    }:
        blocks |= _split_arrays(arrays)
    for name, value in named.items():
        if name not in blocks:
            blocks[name] = (
                _split_table(value) if is_dask(value) else Blocks({}, [value], value.shape[:1])
            )
    return {name: blocks[name] for name in named}


def _merge_column_chunks(array: Any) -> Any:
    if max(array.numblocks[1:], default=1) == 1:
        return array
    return array.rechunk({1: -1}, method="tasks")


def _split_arrays(arrays: dict[str, Any]) -> dict[str, Blocks]:
    """Split Dask arrays, optimizing their graphs together so that a shared source is read once."""
    keys = {name: list(flatten(array.__dask_keys__())) for name, array in arrays.items()}
    merged = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays.values()))
    graph = dict(next(iter(arrays.values())).__dask_optimize__(merged, list(keys.values())))
    # The optimizer drops the futures of persisted chunks, but a reference must keep them alive.
    for layer in merged.layers.values():
        if layer.is_materialized():
            graph |= {key: v for key, v in layer.items() if type(v).__name__ == "Future"}
    return {
        name: Blocks(graph, keys[name], None if math.isnan(a.shape[0]) else a.chunks[0], a)
        for name, a in arrays.items()
    }


def _split_table(table: Any) -> Blocks:
    # Simplifying prunes columns. The full optimizer also merges Parquet partitions, and may merge
    # those of two selections from one file differently, which breaks the graph.
    parts = table.simplify().to_delayed(optimize_graph=False)
    return Blocks(dict(parts[0].__dask_graph__()), [part.key for part in parts], None)


def combine_tables(named: dict[str, Any]) -> tuple[Any, dict[str, Callable[[Any], Any]]]:
    """Add to X the tables that share its partitions. Also return functions that extract each one.

    If they stayed separate, each would read the source again, and a shuffle might order their rows
    differently.
    """
    frame, picks = named["X"], {}
    added: dict[str, Any] = {}
    for name, value in named.items():
        if name != "X" and is_table(value):
            is_series = value.ndim == 1
            columns = [value] if is_series else [value[column] for column in value.columns]
            if columns and _shares_partitions(columns[0], frame):
                labels = [f"glmcore's {name} {k}" for k in range(len(columns))]
                added |= dict(zip(labels, columns))
                picks[name] = partial(
                    _extract_columns, labels, None if is_series else list(value.columns)
                )
    frame = frame.assign(**added) if added else frame
    return frame, {"X": partial(_drop_columns, list(added)), **picks}


def _shares_partitions(series: Any, frame: Any) -> bool:
    """Whether Dask can assign ``series`` to ``frame`` without aligning their indexes."""
    return series.ndim == 1 and type(frame.assign(probe=series).expr).__name__ == "Assign"


def _extract_columns(labels: list[str], names: list[Any] | None, frame: Any) -> Any:
    """Extract the columns ``labels`` as a frame with these ``names``, or else as a series."""
    return frame[labels[0]] if names is None else frame[labels].set_axis(names, axis=1)


def _drop_columns(labels: list[str], frame: Any) -> Any:
    return frame.drop(columns=labels)
