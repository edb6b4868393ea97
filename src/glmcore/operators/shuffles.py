"""Refusing arguments whose rows Dask would shuffle separately.

Rows are matched by position. But each array or frame that is taken from a merge, a groupby or a
sort runs that shuffle for itself, and two runs need not agree. On one machine rows come out in
the order in which they reached the disk. And Dask cuts a narrow selection into fewer partitions,
which sends its rows elsewhere. A sort leaves its ties in either order. The mismatch may be the
same in every pass, so only the graphs show it.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from dask._task_spec import Task, TaskRef, convert_legacy_graph
from dask.core import flatten, toposort

from .blocks import Blocks, Graph, is_array, is_table, new_key, split
from .checksum import agree, checksum, places
from .chunked import Chunks

# Dask names a task after its expression, and ends the name with a token.
_OUTPUT = re.compile(r"((disk|task|simple|p2p)shuffle|hashjoinp2p|broadcastjoin)-\w+$")
_ROUTE = re.compile(r"inter-broadcastjoin|group-stage")  # in these, the inputs' cuts matter too
_FEEDS = re.compile(r"shuffle-(transfer|partition)|hash-join-transfer")  # these have side effects
_BY_RANGE, _ON_DISK, _FROM_FRAME = "set_partitions_pre", "diskshuffle", "values"
_PARQUET, _REDUCED, _MERGE = "read_parquet", "tree", "blockwisemerge"


def in_one_order(blocks: dict[str, Blocks]) -> dict[str, Blocks]:
    """``blocks``, unless shuffles may order them differently. Only a doubt costs any pass."""
    own = {name: _History(b) for name, b in blocks.items() if not _is_constant(b)}
    moved = [name for name, history in own.items() if history.shuffles or history.follows_cuts]
    source = own[moved[0]].source if moved else None
    apart = [name for name, history in own.items() if moved and history.source != source]
    if apart and not _is_sure(list(own.values())):
        raise ValueError(
            f"{moved[0]} comes from a Dask shuffle (a merge, groupby, sort or the like) that "
            f"{apart[0]} does not share, so their rows may be in different orders; pass both as "
            "columns of one frame, or persist() that frame before you take arrays from it"
        )
    return blocks


def _is_sure(histories: list["_History"]) -> bool:
    """Whether shuffles that run separately give one order all the same."""
    shuffled = [h for h in histories if h.shuffles]
    if any(h.follows_cuts for h in histories) and len({h.cuts for h in histories}) > 1:
        return False
    # An argument that never was a frame has no shuffle to compare: its order is the caller's.
    # But Dask may have cut Parquet files otherwise when the caller computed it.
    parquet = any(h.cuts for h in histories)
    compared = [h for h in histories if h.shuffles or parquet or _FROM_FRAME in h.steps]
    alike, sorts = len({h.layout for h in compared}) <= 1, [_BY_RANGE in h.steps for h in shuffled]
    if alike and not any(sorts) and not any(_ON_DISK in h.steps for h in shuffled):
        return True  # a hash sends each row the same way in every run
    return (alike or all(sorts)) and all(_is_sorted_afterwards(h.blocks) for h in shuffled)


class _History:
    """What one argument's graph tells about the order of its rows."""

    def __init__(self, blocks: Blocks) -> None:
        if (array := blocks.array) is not None:  # its own tasks alone, under their own names
            keys = list(flatten(array.__dask_keys__()))
            blocks = replace(blocks, graph=dict(array.__dask_graph__()), parts=keys)
        counts = Counter(map(_name, blocks.graph))
        tasks = dict(_samples(blocks.graph))
        self.blocks = blocks
        self.steps = {word for key in tasks for word in _name(key).split("-")[:-1]}
        self.shuffles = frozenset(filter(_OUTPUT.match, counts))
        # The kinds and sizes of the shuffles decide where each row goes.
        routes = (name for name in counts if name in self.shuffles or _ROUTE.match(name))
        self.layout = tuple(sorted((name.rpartition("-")[0], counts[name]) for name in routes))
        # The partitions that Parquet files were cut into. A groupby into one partition, and a merge
        # with a small left side, need no shuffle, but order their rows by these.
        self.cuts = len({key[1] for key in blocks.graph if _name(key).startswith(_PARQUET)})
        grouped = len(blocks.parts) == 1 and _REDUCED in self.steps
        self.follows_cuts = self.cuts > 0 and (grouped or any(map(_reorders, tasks.values())))
        self.source = self.shuffles, self.cuts if self.follows_cuts else None


def computed(vector: Any, name: str) -> Any:
    """A Dask vector's values, which are to stand beside an X in memory."""
    if (is_array(vector) or is_table(vector)) and vector.ndim:
        in_one_order({"X": Blocks({}, [None], None), name: split({"X": vector})["X"]})
    return vector.compute()


def _is_constant(blocks: Blocks) -> bool:
    """Whether this is a vector in memory that is the same in any order."""
    value = blocks.parts[0]
    return type(value) is np.ndarray and value.ndim == 1 and bool((value == value[:1]).all())


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _samples(graph: Graph) -> Iterator[tuple[Any, Any]]:
    """A task of each name with its key, from a later partition than the first if there is one.

    Tasks that Dask has fused into others count too.
    """
    keys = sorted(graph, key=lambda key: isinstance(key, tuple) and key[1:] == (1,))
    for key in {_name(key): key for key in keys}.values():
        yield key, graph[key]
        inner = next(iter(getattr(graph[key], "args", ())), None)
        if type(inner) is dict:
            yield from _samples(inner)


def _reorders(task: Any) -> bool:
    """Whether this task merges a later partition into the order of a whole left side."""
    if not _name(getattr(task, "key", "")).startswith(_MERGE):
        return False
    return getattr(task, "kwargs", {}).get("how") == "inner" and task.args[0].key[1] != task.key[1]


def _is_sorted_afterwards(blocks: Blocks) -> bool:
    """Whether the rows stay where they are if each shuffle hands over its own in reverse."""
    graph, label = convert_legacy_graph(blocks.graph), new_key("reversed")
    # What follows a shuffle gets a twin with a new key, since a cluster keeps one result a key.
    twins: dict[Any, Any] = {}
    for key in toposort(graph, {key: task.dependencies for key, task in graph.items()}):
        task, twin = graph[key], (label, len(twins))
        changed = {source: twins[source] for source in task.dependencies if source in twins}
        if _OUTPUT.match(_name(key)):
            graph[twin], twins[key] = Task(twin, _reversed, TaskRef(key)), twin
        elif changed and not _FEEDS.match(_name(key)):
            graph[twin], twins[key] = task.substitute(changed, key=twin), twin
    keys = [part if part in graph else part[-1] for part in blocks.parts]  # or a task upon one
    mirrored = [twins.get(key, key) for key in keys]
    both = {"rows": Blocks(graph, keys, None), "twin": Blocks(graph, mirrored, None)}
    return all(Chunks.of(both, hopeful=True).each(_same_order))


def _reversed(partition: Any) -> Any:
    return partition.iloc[::-1]


def _same_order(rows: Any, twin: Any) -> bool:
    marks = places(rows.shape[0])
    return len(marks) == twin.shape[0] and agree(checksum([rows, marks]), checksum([twin, marks]))
