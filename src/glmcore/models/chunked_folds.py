"""The folds of Dask rows. They are fitted as one batch of weights, so a pass serves them all."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, arithmetic, to_numpy
from ..data.checks import whole_number
from ..data.dataset import Data
from ..data.description import estimates_shape
from ..families import Family, Poisson
from ..fitting.path import PathPlan
from ..operators.rows import Chunk, Rows
from .path import path_of

AT_ONCE = 16  # folds in a batch: each costs a worker a few vectors as long as its chunk


class Folds(NamedTuple):
    """Rows whose ``groups`` are their folds."""

    rows: Rows
    sizes: np.ndarray  # the weight of each fold

    @property
    def batches(self) -> list[np.ndarray]:
        """The folds that have a row to test on."""
        tested = np.flatnonzero(self.sizes > 0)
        return [tested[start : start + AT_ONCE] for start in range(0, len(tested), AT_ONCE)]


def chunked_folds(data: Data, folds: Any, seed: int | None) -> Folds:
    from ..data.chunked_groups import dealt, labelled  # which import Dask

    is_pairs = isinstance(folds, list | tuple) and any(
        isinstance(fold, list | tuple) for fold in folds[:1]
    )
    if is_pairs or isinstance(folds, Iterator) or hasattr(folds, "get_n_splits"):
        raise NotImplementedError(
            "a splitter or index pairs need all rows in memory, and these are chunked; pass folds "
            "as a number, a column's name or one label a row, or load the rows with .compute()"
        )
    if isinstance(folds, numbers.Number):
        rows = dealt(data, count := whole_number(folds, "folds", 2), seed)
    else:
        rows, count = labelled(data, folds, "folds")
    if count == 1:
        raise ValueError("folds has one label, but cross-validation needs at least two")
    (sizes,) = rows.sum(_fold_sizes, count)
    if np.count_nonzero(sizes) == 1:
        raise ValueError(f"fold {sizes.argmax()} leaves no row with positive weight to train on")
    return Folds(rows, sizes)


def _fold_sizes(chunk: Chunk, count: int) -> tuple[np.ndarray]:
    return (np.bincount(chunk.groups, to_numpy(chunk.prior()), count),)


def score_folds(
    data: Data, plan: PathPlan, folds: Folds, tick: Callable[[], Any]
) -> tuple[list[Array], list[float], list[Warning]]:
    """Each fold's held-out deviance for a unit of weight, that weight, and what is amiss."""
    space, xp, own_shape = data.space, data.space.xp, estimates_shape(data.description.family)
    scores, findings = [], []
    for batch in folds.batches:
        # A batch shares its penalties, so each member's weights are scaled to one share instead.
        shares = 1 - folds.sizes[batch] / folds.sizes.sum()
        share = float(shares.mean())
        rows = folds.rows.map(_training, batch, share / shares)
        members = replace(data, rows=rows, batch=(len(batch),))
        path, own = path_of(members, replace(plan, share=share), tick)
        where = f"among the folds {batch.tolist()}, fitted as a batch"
        findings += [type(finding)(f"{where}, {finding}") for finding in own]
        fits = [(fit.coef, fit.intercept, fit.family) for fit in path]
        with arithmetic(space):
            (totals,) = folds.rows.sum(_held_out, batch, fits, own_shape)
            totals = xp.where(xp.isnan(totals), xp.inf, totals)  # a mean has left the domain
            scores += [totals[j, :] / float(folds.sizes[k]) for j, k in enumerate(batch)]
    return scores, folds.sizes[folds.sizes > 0].tolist(), findings


def _training(chunk: Chunk, batch: np.ndarray, scales: np.ndarray) -> Chunk:
    shares = scales[:, None] * (chunk.groups != batch[:, None])
    return chunk.weighted(chunk.prior() * chunk.designs[0].space.asarray(shares))


def _held_out(
    chunk: Chunk, batch: np.ndarray, fits: Sequence[tuple[Array, Array, Family]], own_shape: bool
) -> tuple[Array]:
    """The deviance of each fold's test rows at each penalty. See `cross_validation._held_out`."""
    space, xp, totals = chunk.designs[0].space, chunk.designs[0].space.xp, []
    test = chunk.weighted(chunk.prior() * space.asarray(chunk.groups == batch[:, None]))
    best = Poisson().saturated(chunk.y, xp.ones_like(chunk.y)) if own_shape else None
    for coef, intercept, family in fits:
        eta = chunk.predictors(coef)[0] + intercept[:, None]
        if own_shape:
            totals.append(2 * test.total(best - family.log_prob(chunk.y, eta)))
        else:
            totals.append(test.total(family.deviance(chunk.y, eta)))
    return (xp.concat(totals, axis=-1),)
