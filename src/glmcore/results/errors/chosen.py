"""The covariance of a few parameters of a fit that is too wide for the whole matrix.

With the columns x of H's inverse, it is ``b_i . x_j`` by the model, and ``x_i . M x_j`` as a
sandwich with the meat M. Like H, M is only ever multiplied with a vector.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from ...backend import Array, concat_last, to_numpy
from ...families.base import Loss
from ...fitting.layout import Layout, combination
from ...operators.base import GRAM_LIMIT
from ...operators.rows import Chunk
from ...tables.frames import listed
from ..optimum import Optimum
from ..statistics import Statistics
from . import sandwich
from .covariance import Covariance
from .inverse import Column, Information

MOST_CHOSEN = 1000  # each costs a solve, and a vector of all parameters to keep
KINDS = ("model", "hc0", "hc1", "cluster")
Words = tuple[str, ...]


def covariance_of(
    statistics: Statistics, at: Sequence[int], kind: str, ways: Sequence[np.ndarray]
) -> tuple[Covariance, Words, Words]:
    """A covariance that knows only the parameters at the sorted positions; notes; and doubts."""
    optimum, space, xp = statistics.optimum, statistics.space, statistics.space.xp
    _check(len(at), kind)
    optimum.check_unchanged()
    columns = _columns(optimum, at)
    xs = xp.stack([column.x for column in columns], axis=-2)
    notes: Words = ()
    if kind == "model":
        images = [combination(optimum.setup.layouts, j, space) for j in at]
        factor = statistics.dispersion[..., None, None]
    else:
        meat, notes = _meat(optimum, kind, ways)
        images, factor = [meat(column.x) for column in columns], space.full(1.0, 1)
        if kind == "hc1":
            factor = (statistics.n_obs / (statistics.n_obs - statistics.df_model))[..., None, None]
    matrix = concat_last([xs @ image[..., None] for image in images]) * factor
    known = xp.any(xs != 0, axis=-1)
    matrix = xp.where(known[..., None] & known[..., None, :], (matrix + matrix.mT) / 2, 0.0)
    doubts = _doubts(optimum, at, columns)
    if bool(xp.any(xp.isnan(factor))):
        doubts += (
            "the standard errors are NaN, because the residual degrees of freedom are zero, "
            "or under an l2 penalty unknown for so wide a fit; use kind='hc0' or 'cluster'",
        )
    plain = (Layout(0, optimum.theta.shape[-1], None),)
    return Covariance(tuple(at), matrix, known, plain), notes, doubts


def _check(count: int, kind: str) -> None:
    if kind not in KINDS:
        raise ValueError(
            f"kind is {kind!r}, which needs the whole covariance and so at most {GRAM_LIMIT:,} "
            f"coefficients; pass one of {listed(KINDS)}"
        )
    if count > MOST_CHOSEN:
        raise MemoryError(
            f"{count:,} coefficients are chosen, but so wide a fit gives errors for at most "
            f"{MOST_CHOSEN:,} at a time; name smaller terms, or single coefficients"
        )


def _columns(optimum: Optimum, at: Sequence[int]) -> list[Column]:
    """They are kept, since errors, tests and intervals of every kind need the same ones."""
    xp, free, kept = optimum.space.xp, optimum.estimated, optimum.inverse_columns
    objective, penalty, theta = optimum.setup.objective, optimum.penalty, optimum.theta
    information = cache(partial(Information, objective, penalty, theta, optimum.curvature))
    for j in at:
        if j not in kept:
            own = free[..., j : j + 1]  # one that was dropped, or is on a bound, has no error
            x, absorbed, unsolved = information().column(
                combination(optimum.setup.layouts, j, optimum.space), free & own
            )
            kept[j] = Column(xp.where(own, x, 0.0), absorbed & own, unsolved & own)
    return [kept[j] for j in at]


def _doubts(optimum: Optimum, at: Sequence[int], columns: list[Column]) -> Words:
    reasons = {
        "absorbed": "the other columns absorb it, as fixed effects do whatever is constant within "
        "their groups, so its coefficient means nothing; leave it out",
        "unsolved": "conjugate gradients did not converge: the columns are nearly collinear, or "
        "the effects barely connected; use float64, or merge small groups",
    }
    doubts = []
    for fault, reason in reasons.items():
        if found := [j for j, own in zip(at, columns) if to_numpy(getattr(own, fault)).any()]:
            labels = optimum.setup.labels()
            names = "each of " * (len(found) > 1) + listed([labels[j] for j in found])
            doubts.append(f"the standard error of {names} is NaN, because {reason}")
    return tuple(doubts)


def _meat(
    optimum: Optimum, kind: str, ways: Sequence[np.ndarray]
) -> tuple[Callable[[Array], Array], Words]:
    """The product with the sum of the squares of the rows' scores, or the clusters'."""
    objective, theta, xp = optimum.setup.objective, optimum.theta, optimum.space.xp
    if kind != "cluster":
        note = sandwich.robust_note(kind)
        return lambda x: objective.rows.sum(_row_meat, objective.loss, theta, x)[0], (note,)
    chunk = optimum.setup.centred_rows("clustered standard errors")
    groups = sandwich.groupings(chunk, ways)
    scores = [*map(chunk.weigh, objective.loss.evaluate(chunk.y, chunk.predictors(theta)).gradient)]

    def times(x: Array) -> Array:
        moves = _moves(chunk, scores, x)
        shared = sum(xp.take(g.sums(moves) * g.factor[..., None], g.index, axis=-1) for g in groups)
        return _gathered(chunk, scores, shared)

    return times, sandwich.cluster_notes(groups[: len(ways)])


def _row_meat(chunk: Chunk, loss: Loss, theta: Array, x: Array) -> tuple[Array]:
    gradient = loss.evaluate(chunk.y, chunk.predictors(theta)).gradient
    moves = _moves(chunk, [*map(chunk.each().weigh, gradient)], x)
    return (_gathered(chunk, [*map(chunk.weigh, gradient)], moves),)


def _moves(chunk: Chunk, scores: list[Array], x: Array) -> Array:
    """How far each row moves the parameter whose column of the inverse is x."""
    return sum(g * change for g, change in zip(scores, chunk.predictors(x, with_offset=False)))


def _gathered(chunk: Chunk, scores: list[Array], amounts: Array) -> Array:
    return concat_last([X.rmatvec(g * amounts) for X, g in zip(chunk.designs, scores)])
