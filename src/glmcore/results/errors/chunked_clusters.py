"""The clustered covariance of a fit to Dask rows. A cluster may lie in any number of chunks."""

from dataclasses import replace
from typing import Any

from ...backend import Array, bincount
from ...families.base import Loss
from ...operators.rows import Chunk
from ...tables.limits import check_room
from ..optimum import Optimum
from .sandwich import Grouping, Sandwich, check_several, cluster_notes, cluster_scores


def clustered(optimum: Optimum, kind: str, clusters: Any) -> Sandwich:
    """One pass finds the labels, and another adds up the scores of each."""
    from ...data.chunked_groups import labelled  # which imports Dask

    data, xp = optimum.setup.data, optimum.space.xp
    if kind == "jackknife":
        data.in_memory("the jackknife")
    is_list = isinstance(clusters, list | tuple) and len(clusters) < data.n
    if is_list or tuple(getattr(clusters, "shape", ())[1:]) not in ((), (1,)):
        data.in_memory("clustering in any other way than by one name or one label a row")
    (objective, theta), (grouped, count) = optimum.part(), labelled(data, clusters, "clusters")
    check_room(count, objective.size)
    rows = replace(grouped, steps=objective.rows.steps)  # type: ignore[attr-defined]
    scores, weights = rows.sum(_scores, objective.loss, theta, count)
    group = Grouping(None, count, xp.sum(xp.sign(weights), axis=-1), 1)
    check_several(int(group.used))
    moves = optimum.bread @ scores
    return Sandwich(moves @ moves.mT * group.factor, None, cluster_notes([group]))


def _scores(chunk: Chunk, loss: Loss, theta: Array, count: int) -> tuple[Array, Array]:
    """This chunk's part of each cluster's score, ``(..., P, count)``, and of its weight."""
    space, terms = chunk.designs[0].space, loss.evaluate(chunk.y, chunk.predictors(theta))
    index = space.indices(chunk.groups)
    scores = cluster_scores(chunk, terms.gradient, theta, index, count)
    return scores, bincount(index, chunk.prior(), count)
