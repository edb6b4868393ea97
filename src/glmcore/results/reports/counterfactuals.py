"""Averages over rows of the mean with one variable set to a value, or of its slope in one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, compute_context, concat_last, detach, to_numpy
from ...operators.base import Operator
from ...operators.differentiable import moved
from ...operators.rows import Chunk
from ..fitted import Fitted, Mean, Pick
from ..part import Part
from ..spans import Direction, negligible
from .averages import Averages, Blocks, product
from .chunked_rows import sum_readings
from .samples import Sample
from .slopes import spread_of
from .variables import Block, Reading

Setting = tuple[str, Any]  # a variable, and its value in every row; None asks for its slope


class _Model(NamedTuple):
    """As much of a fit as a chunk of rows needs."""

    parts: Sequence[Part]
    mean: Mean
    aliased: Sequence[Direction | None]
    eps: float


def averaged(
    fit: Fitted, mean: Mean, rows: Sample, settings: Sequence[Setting], pick: Pick
) -> tuple[np.ndarray, np.ndarray]:
    """For each setting, the average mean or slope, and its gradient in the parameters.

    It is NaN if it depends on which collinear columns were left out.
    """
    if not settings:
        return np.zeros(0), np.zeros((0, len(fit.parameter_names)))
    parts = [replace(p, coef=detach(p.coef), intercept=detach(p.intercept)) for p in fit._parts]
    model = _Model(parts, mean, [*map(fit._aliased, range(len(parts)))], fit._space.eps)
    if rows.chunked is None:
        weight, sums = _sums(model, rows.readings, rows.offset, rows.weights, settings)
    else:
        weight, sums, stepped = sum_readings(rows.chunked, _chunk_sums, model, settings)
        rows.readings[0].stepped.update(stepped)
    found, batch = to_numpy(sums) / to_numpy(weight)[..., None], tuple(fit.converged.shape)
    if np.broadcast_shapes(found.shape[:-2], batch) != batch:
        raise ValueError(f"the rows are a batch of shape {found.shape[:-2]}; pass one set of them")
    found = pick(np.broadcast_to(found, (*batch, *found.shape[-2:])))
    return np.where(found[:, 1] > 0, math.nan, found[:, 0]), found[:, 2:]


def _chunk_sums(
    chunk: Chunk, readings: list[Reading], model: _Model, settings: Sequence[Setting]
) -> tuple[Array, Array, list[str]]:
    """`_sums`, and the variables in which this chunk has met a jump."""
    offset = 0.0 if chunk.offset is None else chunk.offset
    sums = _sums(model, readings, offset, chunk.prior(), settings)
    return *sums, [name for found in readings for name in found.stepped]


def _sums(
    model: _Model, readings: list[Reading], offset: Any, weights: Array, settings: Sequence[Setting]
) -> tuple[Array, Array]:
    """The total weight, and a row of `_Rows.sums` for each setting."""
    space, xp = readings[0].design.space, readings[0].design.space.xp
    readings = readings * (len(model.parts) // len(readings))  # all may share one design
    with compute_context(space):
        rows = _Rows(model, readings, space.asarray(offset), weights := space.asarray(weights))
        sums = xp.broadcast_arrays(*(rows.sums(*setting) for setting in settings))
        return xp.sum(weights, axis=-1, keepdims=True), xp.stack(sums, axis=-2)


class _Rows:
    """A model on some rows, in the space of its first design."""

    def __init__(
        self, model: _Model, readings: list[Reading], offset: Array, weights: Array
    ) -> None:
        self.model, self.readings, self.space = model, readings, readings[0].design.space
        self.designs = [self._here(found.design) for found in readings]
        fitted = (self._along(k, p.coef, p.intercept) for k, p in enumerate(model.parts))
        coefs, (first, *others) = zip(*fitted)
        self.averages = Averages(
            self.designs, coefs, [first + offset, *others], model.mean, weights
        )
        self.hidden = {k: self._along(k, *d) for k, d in enumerate(model.aliased) if d is not None}
        # A variable's settings come one after another, and all replace the same columns.
        self.current = lru_cache(1)(lambda name: self._blocks(name, lambda r: r.blocks(name)))

    def sums(self, name: str, value: Any) -> Array:
        """The weighted sum, the weight of the rows that are not estimable, and the gradient."""
        xp, hidden = self.space.xp, self.hidden.items()
        if value is None:
            new = self._blocks(name, lambda found: found.slopes(name))
            each, gradients = self.averages.slope(new)
            seen = [abs(eta) + self._unit(name) * abs(product(new[k], d)) for k, (d, eta) in hidden]
        else:
            old, new = self.current(name), self._blocks(name, lambda r: r.blocks(name, value))
            each, gradients = self.averages.mean_with(old, new)
            seen = [abs(eta - product(old[k], d) + product(new[k], d)) for k, (d, eta) in hidden]
        lost = sum(seen, xp.zeros_like(each)) > negligible(max(self.space.eps, self.model.eps))
        totals = map(self.averages.weigh, (each, xp.astype(lost, self.space.dtype)))
        pairs = zip(gradients, self.model.parts)
        own = (g if part._predictor.intercept else g[..., 1:] for g, part in pairs)
        return concat_last([*(xp.sum(t, axis=-1, keepdims=True) for t in totals), *own])

    def _along(self, k: int, coef: Array, intercept: Array) -> tuple[Array, Array]:
        """``coef`` in this space, and the predictor that it gives."""
        coef, intercept = self.space.asarray(coef), self.space.asarray(intercept)
        return coef, self.designs[k].matvec(coef) + intercept[..., None]

    def _blocks(self, name: str, ask: Callable[[Reading], list[Block]]) -> Blocks:
        found = (ask(r) if name in r.variables else [] for r in self.readings)
        return [[Block(at, self._here(X)) for at, X in some] for some in found]

    def _here(self, X: Operator) -> Operator:
        return X if X.space == self.space else moved(X, self.space)

    def _unit(self, name: str) -> float:
        values = next(r.numbers(name) for r in self.readings if name in r.variables)
        return spread_of(values) if values.size else 0.0
