"""Covariances that are robust to a wrong variance, or to dependence within clusters."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Space, bincount, to_numpy
from ...backend.linalg import diagonal, times
from ...families.base import Loss
from ...operators.dense import Dense, densify
from ...operators.forms import square_root
from ...operators.rows import Chunk
from ...solvers.objective import gram_of
from ...tables.frames import listed
from ...tables.limits import check_room
from ..optimum import Optimum, leverage_of

CLUSTERED = ("cluster", "jackknife")
KINDS = ("model", "hc0", "hc1", "hc2", "hc3", *CLUSTERED)
FEW_CLUSTERS = 40  # with fewer, the plain sandwich rejects a true hypothesis visibly too often


class Sandwich(NamedTuple):
    matrix: Array  # on the optimum's index
    df: Array | None = None  # of its t tests, if the clusters set them
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def robust(optimum: Optimum, kind: str, n_obs: Array) -> Sandwich:
    """``"hc0"`` to ``"hc3"``, with the small-sample factors of R's sandwich."""
    xp, bread, (objective, theta) = optimum.space.xp, optimum.bread, optimum.part()
    optimum.check_unchanged()
    power = {"hc2": 1, "hc3": 2}.get(kind, 0)
    (meat,) = objective.rows.sum(
        _score_squares, optimum.curvature, objective.loss, theta, bread, power
    )
    matrix = bread @ meat @ bread
    if kind == "hc1":
        coefficients = optimum.degrees_of_freedom - optimum.estimated_shapes()
        matrix = matrix * (n_obs / (n_obs - coefficients))[..., None, None]
    is_full = power and not optimum.space.is_traced and bool(xp.any(xp.isnan(meat)))
    doubts = (_full_leverage(optimum, kind),) if is_full else ()
    return Sandwich(matrix, None, (robust_note(kind),), doubts)


def robust_note(kind: str) -> str:
    return f"the standard errors are robust ({kind})"


def _score_squares(
    chunk: Chunk, curvature: Any, loss: Loss, theta: Array, bread: Array, power: int
) -> tuple[Array]:
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    space, factor = chunk.designs[0].space, 1.0
    if power:  # a row of leverage one gives 0 / 0, as in R
        rest = 1 - leverage_of(chunk, curvature(loss, terms), bread)
        factor = space.xp.where(rest > _rounding(space.eps), rest, math.nan) ** -power
    weighted = [chunk.each().weigh(g) * factor for g in terms.gradient]
    return (gram_of(chunk, [[a * b for b in terms.gradient] for a in weighted]),)


def _rounding(eps: float) -> float:
    """What is left of a leverage of one, or of information that a cluster holds alone."""
    return eps ** (2 / 3)


def _full_leverage(optimum: Optimum, kind: str) -> str:
    data, where = optimum.setup.data, "some row"
    if data.chunk is not None:
        full = 1 - to_numpy(optimum.leverage()) <= _rounding(optimum.space.eps)
        rows = np.flatnonzero(full.reshape(-1, data.n).any(axis=0))
        rows = rows if data.kept is None else np.flatnonzero(data.kept)[rows]
        where = f"row {rows[0]}" if len(rows) == 1 else f"each of the rows {listed(rows.tolist())}"
    return (
        f"the {kind} standard errors are NaN, because {where} has leverage 1: it alone determines "
        "a coefficient, as a level's only row does. Merge or drop such rows, or use kind='hc1'"
    )


class Grouping(NamedTuple):
    """One term of a clustered covariance: scores are summed within its groups."""

    index: Array  # each row's group
    size: int
    used: Array  # the number of groups that have any weight
    sign: int

    @property
    def factor(self) -> Array:
        return self.sign * self.used / (self.used - 1)

    def sums(self, values: Array) -> Array:
        return bincount(self.index, values, self.size)


def groupings(chunk: Chunk, ways: Sequence[np.ndarray]) -> list[Grouping]:
    """Each way and each intersection of ways, with the signs that count a pair of rows once.

    For two ways that is a + b - ab (Cameron, Gelbach and Miller, 2011).
    """
    space, found = chunk.designs[0].space, []
    for count in range(1, len(ways) + 1):
        for some in combinations(ways, count):
            codes = reduce(_intersection, some)
            index, size = space.indices(codes), int(codes.max()) + 1
            used = space.xp.sum(space.xp.sign(bincount(index, chunk.prior(), size)), axis=-1)
            check_several(int(space.xp.min(used)))
            found.append(Grouping(index, size, used, 1 if count % 2 else -1))
    return found


def check_several(used: int) -> None:
    if used < 2:
        raise ValueError("only one cluster has any weight, but clustered errors need two")


def _intersection(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.unique(a.astype(np.int64) * (int(b.max()) + 1) + b, return_inverse=True)[1]


def cluster_notes(ways: Sequence[Grouping], has_jackknife: bool = True) -> tuple[str, ...]:
    counts = [int(to_numpy(way.used).min()) for way in ways]
    note = (
        f"the standard errors are robust (cluster), with {' by '.join(map(str, counts))} clusters"
    )
    few = "with so few clusters they tend to be too small"
    few += "; use kind='jackknife'" * (has_jackknife and len(ways) == 1)
    return (note, few) if min(counts) < FEW_CLUSTERS else (note,)


def cluster_scores(
    chunk: Chunk, gradients: Sequence[Array], theta: Array, index: Array, count: int
) -> Array:
    """These rows' scores, summed within the groups ``index``: ``(..., P, count)``."""
    sums = [
        bincount(index, block.mT * chunk.weigh(gradient)[..., None, :], count)
        for X, gradient in zip(chunk.designs, gradients)
        for block in X.value_blocks(math.prod(theta.shape[:-1]))
    ]
    return chunk.designs[0].space.xp.concat(sums, axis=-2)


def clustered(optimum: Optimum, kind: str, *ways: np.ndarray) -> Sandwich:
    """``"cluster"`` or ``"jackknife"``, for clusters that are numbered from 0 in each way."""
    if kind == "jackknife" and len(ways) > 1:
        raise ValueError(
            f"clusters has {len(ways)} ways, but the jackknife takes one; pass kind='cluster'"
        )
    bread, (chunk, theta) = optimum.bread, optimum.rows("clustered standard errors")
    optimum.check_unchanged()
    loss, groups = optimum.setup.objective.loss, groupings(chunk, ways)
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))

    def scores(group: Grouping) -> Array:
        return cluster_scores(chunk, terms.gradient, theta, group.index, group.size)

    if kind == "jackknife":
        (group,) = groups
        moves = _moves(optimum, chunk, optimum.curvature(loss, terms), scores(group), ways[0])
        fewest = int(to_numpy(group.used).min())
        note = f"the standard errors are from a jackknife over {fewest} clusters, with t tests"
        return Sandwich(moves @ moves.mT / group.factor[..., None, None], group.used - 1, (note,))
    matrix = 0.0
    for group in groups:
        moves = bread @ scores(group)
        matrix = matrix + moves @ moves.mT * group.factor[..., None, None]
    return Sandwich(matrix, None, cluster_notes(groups[: len(ways)]))


def indefinite(matrix: Array) -> tuple[str, ...]:
    """A doubt if a covariance, being a difference, gives some combination a negative variance."""
    space = Space.of(matrix)
    xp, roots = space.xp, space.xp.sqrt(abs(diagonal(matrix)) + space.tiny)[..., None]
    scaled = matrix / roots / roots.mT
    values = xp.linalg.eigvalsh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    if not bool(xp.any(values < -math.sqrt(space.eps))):
        return ()
    return (
        "the multi-way clustered covariance is not positive semidefinite, as happens with few "
        "clusters or with their own effects in the model: a negative variance gives NaN, and other "
        "errors may be too small. Ask only for the terms that you need, or cluster in one way",
    )


def _moves(
    optimum: Optimum, chunk: Chunk, curvature: list[list[Array]], scores: Array, codes: np.ndarray
) -> Array:
    """For each cluster, a column with the Newton step that the estimates take when it is left out.

    That is ``(H - H_g)^-1 s_g``. With ``root @ root.T`` the inverse of H, the matrix to invert is
    ``1 - root.T @ H_g @ root``, whose eigenvalues are the shares of the information that remain.
    A direction of which nothing remains, such as the cluster's own effect, stays where it is.
    """
    space, xp = optimum.space, optimum.space.xp
    check_room(len(codes), scores.shape[-2])
    arrays = [densify(X).array for X in chunk.designs]
    weighted = [[chunk.weigh(entry) for entry in row] for row in curvature]
    root, moves = square_root(optimum.bread), []
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for g, rows in enumerate(map(space.indices, members)):
        if space.is_sharded:  # to take a cluster's rows would gather them
            own, inside = Chunk(chunk.designs, None), space.asarray(codes == g)
            held = gram_of(own, [[w * inside for w in row] for row in weighted])
        else:
            own = Chunk(tuple(Dense(xp.take(A, rows, axis=-2), space) for A in arrays), None)
            held = gram_of(own, [[xp.take(w, rows, axis=-1) for w in row] for row in weighted])
        shares, turn = xp.linalg.eigh(space.eye(root.shape[-1]) - root.mT @ held @ root)
        along = times((root @ turn).mT, scores[..., g])
        moves.append(
            times(root @ turn, xp.where(shares > _rounding(space.eps), along / shares, 0.0))
        )
    return xp.stack(moves, axis=-1)
