"""A multinomial model on new rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Space, compute_context, namespace, to_numpy
from ...data.checks import choice
from ...data.findings import emit_warnings
from ...families.calculus import Jet
from ...families.multinomial import Softmax, log_softmax
from ...operators.shared import with_axes
from ...results.part import Evaluated, Part
from ...results.spans import Direction
from ...tables.factors import Gaps


def read_kind(kind: Any, *more: str) -> str:
    words = {"response": "mean", "probability": "mean", "prob": "mean", "link": "linear"}
    return choice(kind, "kind", ("mean", "linear", *more), **words)


def value_of(kind: str, etas: Array, classes: Sequence[Any]) -> Array:
    """A kind of prediction, from the predictors ``(K, ..., n)``."""
    xp = namespace(etas)
    if kind == "class":
        mixed = len({isinstance(label, str) for label in classes}) > 1
        labels = np.array(classes, object if mixed else None)
        return likeliest(etas, labels)
    return xp.moveaxis(etas if kind == "linear" else xp.exp(log_softmax(etas)), 0, -1)


def likeliest(etas: Array, labels: np.ndarray) -> Array:
    """The label of each row's largest predictor, or NaN. Numbers are in the library of etas."""
    space, xp = Space.of(etas), namespace(etas)
    chosen, void = xp.argmax(etas, axis=0), xp.isnan(etas[-1, ...])
    if not space.is_traced and bool(xp.any(void)):
        found = labels.astype(float if labels.dtype.kind in "iuf" else object)[to_numpy(chosen)]
        return np.where(to_numpy(void), np.nan, found)
    if isinstance(chosen, np.ndarray) or labels.dtype.kind not in "biuf":
        return labels[to_numpy(chosen)]
    table = space.asarray(labels) if labels.dtype.kind == "f" else space.indices(labels)
    found = xp.reshape(xp.take(table, xp.reshape(chosen, (-1,))), chosen.shape)
    return found != 0 if labels.dtype.kind == "b" else found


def probability(loss: Softmax, logarithm: bool, chosen: int, etas: Sequence[Array]) -> Jet:
    """The `Mean` that is one class's probability, or its logarithm.

    That has the slope ``(k is chosen) - p[k]`` in predictor k.
    """
    logs = log_softmax(loss.whole(etas))
    p, order = namespace(logs).exp(logs), range(loss.reference, len(etas) + loss.reference)
    first = [float(k == chosen) - p[k, ...] for k in order]
    second = [[p[k, ...] * (p[m, ...] - float(k == m)) for m in order] for k in order]
    if logarithm:
        return Jet(logs[chosen, ...], first, second)
    q = p[chosen, ...]
    second = [[q * (a * b + c) for b, c in zip(first, row)] for a, row in zip(first, second)]
    return Jet(q, [q * slope for slope in first], second)


def predictor(etas: Array, k: int) -> tuple[Array, list[Array | float]]:
    """That of class k, and its slope in each of the predictors ``(K, ..., n)``."""
    return etas[k, ...], [float(m == k) for m in range(etas.shape[0])]


def log_odds(etas: Array, k: int) -> tuple[Array, list[Array | float]]:
    """As `predictor`, for the log odds of class k against all others together."""
    xp, order = namespace(etas), range(etas.shape[0])
    rest = xp.stack([etas[m, ...] for m in order if m != k])
    logs = log_softmax(rest)
    slopes = [1.0 if m == k else -xp.exp(logs[m - (m > k), ...]) for m in order]
    return etas[k, ...] - (rest - logs)[0, ...], slopes


class Classifier(NamedTuple):
    """As much of a fit as new rows need, which is little enough to send to a worker."""

    part: Part  # with the classes along a first axis
    aliased: Direction | None
    classes: tuple[Any, ...]
    gaps: Gaps

    def evaluate(self, X: Any) -> Evaluated:
        part, axes = self.part, len(getattr(X, "shape", ()))
        coef, intercept = with_axes(part.coef, axes), with_axes(part.intercept, axes - 1)
        found = Part(coef, intercept, part._predictor)._evaluate(X, "X", self.gaps, self.aliased)
        emit_warnings([], found.doubts)
        return found

    def predict(self, kind: str, X: Any) -> Array:
        design, etas, _ = self.evaluate(X)
        with compute_context(design.space):
            return value_of(kind, etas, self.classes)

    def predict_chunked(self, kind: str, X: Any) -> Any:
        """`predict` for a Dask X, as a lazy array."""
        from ...data.chunked_prediction import predict_chunked  # which imports Dask

        own = "linear" if kind == "class" else kind
        found = predict_chunked(partial(_rows_last, self, own), X, kind)
        if kind != "class":
            return found.swapaxes(-1, -2)
        if found.ndim > 2:
            raise NotImplementedError("a batch predicts no classes for Dask rows; use kind='mean'")
        choose = partial(value_of, kind, classes=self.classes)
        return found.map_blocks(choose, drop_axis=0, meta=choose(found._meta.reshape(1, 0)))


def _rows_last(model: Classifier, kind: str, X: Any) -> Array:
    return model.predict(kind, X).mT
