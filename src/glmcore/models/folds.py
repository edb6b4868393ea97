"""Fitting the folds of a cross-validation, and scoring them.

A fold is the whole data with other weights. Where a step costs little beside its calls, or a pass
is slow, several folds are one batch of weights.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..backend import Array, compute_context, to_numpy
from ..data.dataset import Data
from ..fitting.downdating import downdated
from ..fitting.path import PathPlan, Stop, estimates_of, fit_grid, penalty_at
from ..fitting.pipeline import read_control
from ..operators.base import BLOCK
from ..operators.rows import Chunk
from ..solvers.plan import MAX_BATCH_ENTRIES, batches_folds
from .kinds import model_for
from .model import Estimates, Model
from .path import FittedPath, summarized

Split = tuple[np.ndarray, np.ndarray]  # how often each row is in the training and the test set
AT_ONCE = 16  # folds in a batch, or penalties in one product: each costs a few vectors of rows


class Folds(Protocol):
    shares: np.ndarray  # of the whole weight, that each fold trains on
    sizes: np.ndarray  # see `Model.units`

    def at_once(self, fitted: FittedPath, plan: PathPlan) -> int:
        """How many to fit as one batch."""

    def training(self, batch: np.ndarray, scales: np.ndarray) -> Data:
        """These folds' rows, with their weights times ``scales``. One fold makes no batch."""

    def left_out(self, batch: np.ndarray) -> np.ndarray | None:
        """The rows that a single fold lacks, if it has each of the others once."""

    def deviances(self, batch: np.ndarray, estimates: Estimates) -> list[Array]:
        """For each fold ``(k,)``, from estimates with axes for the penalties and the folds."""


def score_folds(
    folds: Folds, plan: PathPlan, fitted: FittedPath, tick: Callable[[], Any]
) -> tuple[list[Array], list[Warning]]:
    """The held-out deviance for a unit of size, of each fold that has any, and what is amiss."""
    whole, tested = fitted.setup, np.flatnonzero(folds.sizes > 0)
    space, model = whole.objective.space, model_for(whole.data.description.family)
    scores, findings = [], []
    for batch in np.array_split(tested, math.ceil(len(tested) / folds.at_once(fitted, plan))):
        # A batch shares its penalties, so each member's weights are scaled to one share instead.
        share = float(folds.shares[batch].mean())
        where = f"in fold {batch[0]}"
        if len(batch) > 1:
            where = f"among the folds {batch.tolist()}, fitted as a batch"
        with compute_context(space):
            try:
                setup = model.set_up(folds.training(batch, share / folds.shares[batch]))
            except ValueError as error:
                raise ValueError(f"{where}, {error}") from None
            control, gram = read_control(setup, plan.tol, plan.max_iter), None
            if fitted.gram is not None and (left_out := folds.left_out(batch)) is not None:
                gram = partial(downdated, whole, fitted.gram, left_out)
            stops, _ = fit_grid(setup, replace(plan, share=share), _times(tick, batch), True, gram)
            found = [model.diagnose(stop.setup, stop.solution, control) for stop in stops]
            for k, total in zip(batch, folds.deviances(batch, _by_fold(stops, batch))):
                total = space.xp.where(space.xp.isnan(total), math.inf, total)  # an invalid mean
                scores.append(total / float(folds.sizes[k]))
        findings += [type(own)(f"{where}, {own}") for own in summarized(stops, found)]
    return scores, findings


def _times(tick: Callable[[], Any], batch: np.ndarray) -> Callable[[], Any]:
    return lambda: [tick() for _ in batch]


def _by_fold(stops: list[Stop], batch: np.ndarray) -> Estimates:
    estimates = estimates_of(stops)
    return estimates if len(batch) > 1 else [(b[:, None, ...], a[:, None]) for b, a in estimates]


def part_of(estimates: Estimates, penalties: slice, folds: Any) -> Estimates:
    return [(coef[penalties, folds, ...], a[penalties, folds]) for coef, a in estimates]


def runs(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


class Splits:
    """The `Folds` of rows in memory."""

    def __init__(self, data: Data, splits: list[Split]) -> None:
        self.data, self.splits, self.chunk = data, splits, data.in_memory("cross_validate")
        self.model: Model = model_for(data.description.family)
        prior, units = (to_numpy(v) for v in (self.chunk.prior(), self.model.units(self.chunk)))
        self.shares = np.array([prior @ train for train, _ in splits], float) / (prior.sum() or 1)
        self.sizes = np.array([units @ test for _, test in splits], float)
        weights = np.array([prior @ test for _, test in splits], float)
        if (weights[self.sizes == 0] > 0).any():  # a fold with no event must still be scored
            self.sizes = weights * self.sizes.sum() / weights.sum()
        if prior.any() and not self.shares.all():
            k = self.shares.argmin()
            raise ValueError(f"fold {k} leaves no row with positive weight to train on")

    def at_once(self, fitted: FittedPath, plan: PathPlan) -> int:
        objective, grid, coef = fitted.setup.objective, plan.grid, fitted.path.coef
        n_free = int(objective.space.xp.max(objective.space.xp.count_nonzero(coef, axis=-1)))
        penalty = penalty_at(fitted.setup, plan, max(grid))
        if objective.space.is_sharded or not batches_folds(objective, penalty, n_free):
            return 1
        entries = max(4 * objective.n, len(grid) * objective.size // 4)  # weights, and solutions
        return max(min(AT_ONCE, MAX_BATCH_ENTRIES // entries), 1)

    def training(self, batch: np.ndarray, scales: np.ndarray) -> Data:
        counts = np.stack([scale * self.splits[k][0] for k, scale in zip(batch, scales)])
        data = self.data.with_chunk(self._counted(counts if len(batch) > 1 else counts[0]))
        return replace(data, batch=(len(batch),) if len(batch) > 1 else ())

    def left_out(self, batch: np.ndarray) -> np.ndarray | None:
        train = self.splits[batch[0]][0]
        return np.flatnonzero(train == 0) if len(batch) == 1 and train.max() == 1 else None

    def deviances(self, batch: np.ndarray, estimates: Estimates) -> list[Array]:
        everything = slice(None)
        return [self._deviance(k, part_of(estimates, everything, j)) for j, k in enumerate(batch)]

    def _deviance(self, k: int, estimates: Estimates) -> Array:
        space, count = self.data.space, estimates[0][1].shape[0]
        train, test = map(self._counted, self.splits[k])
        if test.can_take_rows:  # only the test rows are read, a few at a time
            index = np.flatnonzero(self.splits[k][1])
            blocks = runs(len(index), max(BLOCK // max(count, min(test.leading.shape[-1], 512)), 1))
            parts = (test.rows(space.indices(index[block])) for block in blocks)
            return sum(self.model.held_out(part, part, estimates)[:, 0] for part in parts)
        some = ([(b[run, ...], a[run]) for b, a in estimates] for run in runs(count, AT_ONCE))
        return space.xp.concat([self.model.held_out(train, test, own)[:, 0] for own in some])

    def _counted(self, counts: np.ndarray) -> Chunk:
        return self.chunk.weighted(self.chunk.prior() * self.data.space.asarray(counts))
