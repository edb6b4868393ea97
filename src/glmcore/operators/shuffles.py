"""Rejecting arguments whose rows Dask would shuffle separately.

Rows are matched by position. But each array or frame that is taken from a merge, a groupby or a
sort runs that shuffle separately, and two runs need not agree. On one machine, rows come out in the
order in which they reached the disk. Dask also splits a selection of few columns into fewer
partitions, which changes where its rows go. A sort leaves ties in any order. The mismatch may be
the same in every pass, so it can be detected only from the task graphs.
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
from .checksum import agree, checksum, position_marks
from .chunked import Chunks

# Dask names a task after its expression, and ends the name with a token.
_SHUFFLE_OUTPUT = re.compile(r"((disk|task|simple|p2p)shuffle|hashjoinp2p|broadcastjoin)-\w+$")
# The order after these tasks also depends on how their inputs are partitioned.
_ROUTING_TASK = re.compile(r"inter-broadcastjoin|group-stage")
# These tasks have side effects, so they must not be duplicated.
_TRANSFER_TASK = re.compile(r"shuffle-(transfer|partition)|hash-join-transfer")
_BY_RANGE, _ON_DISK, _FROM_FRAME = "set_partitions_pre", "diskshuffle", "values"
_PARQUET, _REDUCED, _MERGE = "read_parquet", "tree", "blockwisemerge"


def check_row_order(blocks: dict[str, Blocks]) -> dict[str, Blocks]:
    """Return ``blocks``, or raise if their orders may differ. Only unclear cases cost a pass."""
    own = {name: _Lineage(b) for name, b in blocks.items() if not _is_constant(b)}
    moved = [
        name for name, lineage in own.items() if lineage.shuffles or lineage.partition_dependent
    ]
    source = own[moved[0]].source if moved else None
    apart = [name for name, lineage in own.items() if moved and lineage.source != source]
    if apart and not _orders_agree(list(own.values())):
        raise ValueError(
            f"{moved[0]} comes from a Dask shuffle (a merge, groupby, sort or the like) that "
            f"{apart[0]} does not share, so their rows may be in different orders; pass both as "
            "columns of one frame, or persist() that frame before you take arrays from it"
        )
    return blocks


def _orders_agree(lineages: list["_Lineage"]) -> bool:
    """Whether the shuffles are certain to give the same order, although they run separately."""
    shuffled = [h for h in lineages if h.shuffles]
    if (
        any(h.partition_dependent for h in lineages)
        and len({h.parquet_parts for h in lineages}) > 1
    ):
        return False
    # An argument that never was a frame has no shuffle to compare, so the caller set its order. But
    # Dask may have partitioned Parquet files differently when the caller computed it.
    parquet = any(h.parquet_parts for h in lineages)
    compared = [h for h in lineages if h.shuffles or parquet or _FROM_FRAME in h.steps]
    alike, sorts = len({h.layout for h in compared}) <= 1, [_BY_RANGE in h.steps for h in shuffled]
    if alike and not any(sorts) and not any(_ON_DISK in h.steps for h in shuffled):
        return True  # hashing sends each row to the same partition in every run
    return (alike or all(sorts)) and all(_is_sorted_afterwards(h.blocks) for h in shuffled)


class _Lineage:
    """What one argument's task graph shows about the order of its rows."""

    def __init__(self, blocks: Blocks) -> None:
        if (array := blocks.array) is not None:  # use only its own tasks, with their original names
            keys = list(flatten(array.__dask_keys__()))
            blocks = replace(blocks, graph=dict(array.__dask_graph__()), parts=keys)
        counts = Counter(map(_name, blocks.graph))
        tasks = dict(_sample_tasks(blocks.graph))
        self.blocks = blocks
        self.steps = {word for key in tasks for word in _name(key).split("-")[:-1]}
        self.shuffles = frozenset(filter(_SHUFFLE_OUTPUT.match, counts))
        # The kinds and sizes of the shuffles decide where each row goes.
        routes = (name for name in counts if name in self.shuffles or _ROUTING_TASK.match(name))
        self.layout = tuple(sorted((name.rpartition("-")[0], counts[name]) for name in routes))
        # Count the partitions of the Parquet files. A groupby into one partition, and a merge with
        # a small left side, need no shuffle, but their row order depends on these partitions.
        self.parquet_parts = len(
            {key[1] for key in blocks.graph if _name(key).startswith(_PARQUET)}
        )
        grouped = len(blocks.parts) == 1 and _REDUCED in self.steps
        self.partition_dependent = self.parquet_parts > 0 and (
            grouped or any(map(_is_reordering_merge, tasks.values()))
        )
        self.source = self.shuffles, self.parquet_parts if self.partition_dependent else None


def computed(vector: Any, name: str) -> Any:
    """Compute a Dask vector for use with an X in memory, after checking its row order."""
    if (is_array(vector) or is_table(vector)) and vector.ndim:
        check_row_order({"X": Blocks({}, [None], None), name: split({"X": vector})["X"]})
    return vector.compute()


def _is_constant(blocks: Blocks) -> bool:
    """Whether this is a constant vector in memory, whose order therefore does not matter."""
    value = blocks.parts[0]
    return type(value) is np.ndarray and value.ndim == 1 and bool((value == value[:1]).all())


def _name(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _sample_tasks(graph: Graph) -> Iterator[tuple[Any, Any]]:
    """Yield one (key, task) pair per task name, from the second partition if there is one.

    Tasks that Dask has fused into others are included.
    """
    keys = sorted(graph, key=lambda key: isinstance(key, tuple) and key[1:] == (1,))
    for key in {_name(key): key for key in keys}.values():
        yield key, graph[key]
        inner = next(iter(getattr(graph[key], "args", ())), None)
        if type(inner) is dict:
            yield from _sample_tasks(inner)


def _is_reordering_merge(task: Any) -> bool:
    """Whether this task merges a later partition in the row order of an unpartitioned left side."""
    if not _name(getattr(task, "key", "")).startswith(_MERGE):
        return False
    return getattr(task, "kwargs", {}).get("how") == "inner" and task.args[0].key[1] != task.key[1]


def _is_sorted_afterwards(blocks: Blocks) -> bool:
    """Whether the final row order stays the same when the output of each shuffle is reversed."""
    graph, label = convert_legacy_graph(blocks.graph), new_key("reversed")
    # Tasks after a shuffle are copied under new keys, since a cluster keeps one result per key.
    twins: dict[Any, Any] = {}
    for key in toposort(graph, {key: task.dependencies for key, task in graph.items()}):
        task, twin = graph[key], (label, len(twins))
        changed = {source: twins[source] for source in task.dependencies if source in twins}
        if _SHUFFLE_OUTPUT.match(_name(key)):
            graph[twin], twins[key] = Task(twin, _reversed, TaskRef(key)), twin
        elif changed and not _TRANSFER_TASK.match(_name(key)):
            graph[twin], twins[key] = task.substitute(changed, key=twin), twin
    keys = [part if part in graph else part[-1] for part in blocks.parts]  # or a task on a key
    mirrored = [twins.get(key, key) for key in keys]
    both = {"rows": Blocks(graph, keys, None), "twin": Blocks(graph, mirrored, None)}
    return all(Chunks.of(both, assume_aligned=True).each(_same_order))


def _reversed(partition: Any) -> Any:
    return partition.iloc[::-1]


def _same_order(rows: Any, twin: Any) -> bool:
    marks = position_marks(rows.shape[0])
    return len(marks) == twin.shape[0] and agree(checksum([rows, marks]), checksum([twin, marks]))
