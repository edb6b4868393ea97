"""Covariances that are robust to a wrong variance, or to dependence within clusters."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, bincount, to_numpy
from ..backend.linalg import times
from ..families.base import Loss
from ..operators.dense import Dense
from ..operators.forms import square_root
from ..operators.rows import Chunk
from ..solvers.problem import gram_of
from ..tables.frames import listed
from ..tables.limits import check_room
from .optimum import Optimum, leverage_of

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
    xp, bread, (problem, theta) = optimum.space.xp, optimum.bread, optimum.part()
    optimum.check_unchanged()
    power = {"hc2": 1, "hc3": 2}.get(kind, 0)
    (meat,) = problem.rows.sum(_score_squares, optimum.curvature, problem.loss, theta, bread, power)
    matrix = bread @ meat @ bread
    if kind == "hc1":
        coefficients = optimum.degrees_of_freedom - optimum.estimated_shapes()
        matrix = matrix * (n_obs / (n_obs - coefficients))[..., None, None]
    doubts = (_full_leverage(optimum, kind),) if power and bool(xp.any(xp.isnan(meat))) else ()
    return Sandwich(matrix, None, (f"the standard errors are robust ({kind})",), doubts)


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


def clustered(optimum: Optimum, kind: str, codes: np.ndarray) -> Sandwich:
    """``"cluster"`` or ``"jackknife"``, for clusters that are numbered from 0."""
    space, xp, count = optimum.space, optimum.space.xp, int(codes.max()) + 1
    if count == 1:
        raise ValueError("clusters has one label, but clustered errors need at least two")
    (chunk, theta), index = optimum.rows("clustered standard errors"), space.indices(codes)
    optimum.check_unchanged()
    loss = optimum.setup.problem.loss
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    sums = [
        bincount(index, block.mT * chunk.weigh(gradient)[..., None, :], count)
        for X, gradient in zip(chunk.designs, terms.gradient)
        for block in X.value_blocks(math.prod(theta.shape[:-1]))
    ]
    scores = xp.concat(sums, axis=-2)
    used = xp.sum(xp.sign(bincount(index, chunk.prior(), count)), axis=-1)
    fewest, share = int(xp.min(used)), ((used - 1) / used)[..., None, None]
    if kind == "jackknife":
        moves = _moves(optimum, chunk, optimum.curvature(loss, terms), scores, codes)
        note = f"the standard errors are from a jackknife over {fewest} clusters, with t tests"
        return Sandwich(moves @ moves.mT * share, used - 1, (note,))
    notes = [f"the standard errors are robust (cluster), with {fewest} clusters"]
    if fewest < FEW_CLUSTERS:
        notes.append("with so few clusters they tend to be too small; use kind='jackknife'")
    moves = optimum.bread @ scores
    return Sandwich(moves @ moves.mT / share, None, tuple(notes))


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
    arrays = [X.values(space.arange(0, X.shape[-1])) for X in chunk.designs]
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
