"""The folds of Dask rows. They are fitted as one batch of weights, so a pass serves them all."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, to_numpy
from ..data.checks import whole_number
from ..data.dataset import Data
from ..fitting.path import PathPlan
from ..operators.rows import Chunk, Rows
from .folds import AT_ONCE, Folds, part_of, runs
from .kinds import model_for
from .model import Estimates, Model
from .path import FittedPath


@dataclass
class _Labelled:
    """The `Folds` of rows whose ``groups`` are their folds."""

    data: Data
    rows: Rows
    sizes: np.ndarray
    shares: np.ndarray

    def at_once(self, fitted: FittedPath, plan: PathPlan) -> int:
        return AT_ONCE

    def training(self, batch: np.ndarray, scales: np.ndarray) -> Data:
        rows = self.rows.map(_training, batch, scales)
        return replace(self.data, rows=rows, batch=(len(batch),) if len(batch) > 1 else ())

    def left_out(self, batch: np.ndarray) -> None:
        return None

    def deviances(self, batch: np.ndarray, estimates: Estimates) -> list[Array]:
        model = model_for(self.data.description.family)
        (totals,) = self.rows.sum(_held_out, model, batch, estimates)
        return [totals[:, j] for j in range(len(batch))]


def chunked_folds(data: Data, folds: Any, seed: int | None) -> Folds:
    from ..data.chunked_groups import labelled, with_random_folds  # which import Dask

    is_pairs = isinstance(folds, list | tuple) and any(
        isinstance(fold, list | tuple) for fold in folds[:1]
    )
    if is_pairs or isinstance(folds, Iterator) or hasattr(folds, "get_n_splits"):
        raise NotImplementedError(
            "a splitter or index pairs need all rows in memory, and these are chunked; pass folds "
            "as a number, a column's name or one label a row, or load the rows with .compute()"
        )
    if isinstance(folds, numbers.Number):
        rows = with_random_folds(data, count := whole_number(folds, "folds", 2), seed)
    else:
        rows, count = labelled(data, folds, "folds")
    if count == 1:
        raise ValueError("folds has one label, but cross-validation needs at least two")
    (sizes,) = rows.sum(_fold_sizes, count)
    if np.count_nonzero(sizes) == 1:
        raise ValueError(f"fold {sizes.argmax()} leaves no row with positive weight to train on")
    return _Labelled(data, rows, sizes, 1 - sizes / sizes.sum())


def _fold_sizes(chunk: Chunk, count: int) -> tuple[np.ndarray]:
    return (np.bincount(chunk.groups, to_numpy(chunk.prior()), count),)


def _training(chunk: Chunk, batch: np.ndarray, scales: np.ndarray) -> Chunk:
    shares = scales[:, None] * (chunk.groups != batch[:, None])
    return _counted(chunk, shares if len(batch) > 1 else shares[0])


def _counted(chunk: Chunk, counts: np.ndarray) -> Chunk:
    return chunk.weighted(chunk.prior() * chunk.leading.space.asarray(counts))


def _held_out(chunk: Chunk, model: Model, batch: np.ndarray, estimates: Estimates) -> tuple[Array]:
    """The deviance of each fold's test rows at each penalty, ``(k, folds)``."""
    tested = chunk.groups == batch[:, None]
    train, test = _counted(chunk, ~tested), _counted(chunk, tested)
    each = (part_of(estimates, run, slice(None)) for run in runs(estimates[0][1].shape[0], 1))
    totals = [model.held_out(train, test, own)[..., 0] for own in each]
    return (chunk.leading.space.xp.concat(totals),)
