"""The rows that an effect is averaged over: the training rows, or the caller's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Array, compute_context, detach, is_dask, to_numpy
from ...data.alignment import check_indexes
from ...data.checks import check_matrix
from ...data.dataset import Data
from ...data.findings import emit_warnings
from ...data.new_rows import choose_shifts, shift_of
from ...operators.dense import Dense
from ...tables.frames import Frame, is_frame
from ..fitted import Fitted
from ..spans import negligible
from ..statistics import Statistics
from ..vectors import refuse_without_rows, weights_of
from .chunked_rows import outlines
from .variables import Reading, Variable, source_of, variables_of


@dataclass(frozen=True)
class Sample:
    readings: list[Reading]  # one for each predictor
    offset: Array | float
    weights: Array
    caption: str
    chunked: Data | None = None  # if so, the fields above hold no rows

    @property
    def variables(self) -> dict[str, Variable]:
        found: dict[str, Variable] = {}
        for name, variable in (item for r in self.readings for item in r.variables.items()):
            if name not in found or found[name].levels is None:
                found[name] = variable
        return found


def sample(
    fit: Fitted,
    given: dict[str, Any],
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> Sample:
    """The rows ``given``, which are X and perhaps Z, or the training rows if X is None."""
    with compute_context(fit._space):
        if given["X"] is not None:
            return _given(fit, given, weights, offset, exposure)
        refuse_without_rows(**given, weights=weights, offset=offset, exposure=exposure)
        return _training(fit)


def _training(fit: Fitted) -> Sample:
    if not isinstance(fit._statistics, Statistics):
        raise ValueError(
            "this is an average over rows, and a saved or pickled fit keeps none; pass some as X "
            "to marginal_effects or plot_effect, or fit again"
        )
    fit._statistics.optimum.check_unchanged()
    data, space = fit._statistics.optimum.setup.data, fit._space
    caption = "the training rows" + ", weighted" * _has_weights(fit)
    if data.chunk is None:
        return Sample(outlines(data), 0.0, space.zeros(0), caption, data)
    readings = [_trained(fit, k) for k in range(len(fit._description.predictors))]
    offset = 0.0 if data.chunk.offset is None else data.chunk.offset
    return Sample(readings, offset, data.chunk.prior(), caption)


def _trained(fit: Fitted, k: int) -> Reading:
    """Only the frame of X is kept. It serves Z too if it gives Z's design."""
    data = fit._statistics.optimum.setup.data
    encoding, design = source_of(data.columns[k]).encoding, data.chunk.designs[k]
    design = getattr(design, "uncentred", design)  # a Cox model has centred its own
    names = [name for f in encoding.factors for name in variables_of(f)] if encoding else []
    if names and data.frame is not None and all(name in data.frame for name in names):
        found = fit._reading(k, data.frame)
        probe = np.random.default_rng(0).uniform(1, 2, design.shape[-1])
        ours, theirs = (to_numpy(X.matvec(X.space.asarray(probe))) for X in (found.design, design))
        if np.allclose(ours, theirs, 0, negligible(design.space.eps) * abs(theirs).max()):
            return found
    if encoding is None or encoding.is_plain:
        return fit._reading(k, data.source if k == 0 and data.source else design)
    raise ValueError(
        f"the fit does not keep the frame {'XZ'[k]} as it was; pass the rows to average over, or "
        "fit with a formula"
    )


def _given(fit: Fitted, given: dict[str, Any], weights: Any, offset: Any, exposure: Any) -> Sample:
    X, model = given["X"], fit._description
    for name in (name for name, M in given.items() if is_dask(M)):
        raise NotImplementedError(f"{name} is chunked, but must be in memory; use .compute()")
    check_indexes(given)
    readings = [fit._reading(0, X)]
    space, n = readings[0].design.space, readings[0].design.shape[-2]
    if n == 0:
        raise ValueError("X has no rows, so there is nothing to average over")
    for k, predictor in enumerate(model.predictors[1:], 1):
        Z, width = given.get("Z"), predictor.columns.width
        if Z is None and width and not (predictor.columns.encoding and is_frame(X)):
            raise ValueError(
                f"Z is None, but the model was fitted on {width} columns of it; pass Z"
            )
        Z = Z if Z is not None else X if width else Dense(space.zeros(n, 0), space)
        readings.append(fit._reading(k, Z, "Z"))
        if readings[k].design.shape[-2] != n:
            raise ValueError(f"Z has {readings[k].design.shape[-2]} rows, but X has {n}")
    for name, design in zip("XZ", (found.design for found in readings)):
        check_matrix(design, design.rmatvec(design.space.full(1.0, n)), name)
    shifts, doubts = choose_shifts(model, offset=offset, exposure=exposure)
    emit_warnings([], doubts)
    shift = shift_of(space, n, shifts["offset"], shifts["exposure"], X)
    weights = weights_of(model, X, weights, space, n, _holds_weights(fit, X))
    caption = f"the {n:,} given rows, " + ("unweighted" if weights is None else "weighted")
    weights = space.full(1.0, n) if weights is None else detach(weights)
    if not bool(space.xp.all(space.xp.sum(weights, axis=-1) > 0)):
        raise ValueError("the sum of weights is 0, so there is no average; give some row a weight")
    return Sample(readings, detach(shift), weights, caption)


def _has_weights(fit: Fitted) -> bool:
    model = fit._description
    return bool(model.weights or model.freq_weights) or "trials" in dict(model.observed)


def _holds_weights(fit: Fitted, X: Any) -> bool:
    """Rows that are made up for an average need not have the columns of the fit's weights."""
    factors = [factor for name, factor in fit._description.observed if name != "y"]
    if not is_frame(X) or None in factors:
        return False
    frame = Frame(X)
    return all(name in frame for f in factors if f for name in variables_of(f))
