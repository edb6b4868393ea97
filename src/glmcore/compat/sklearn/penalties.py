"""Fitting at a given penalty or choosing one, in scikit-learn's units.

With W the sum of the weights, ``l1 = W alpha l1_ratio`` and ``l2 = W alpha (1 - l1_ratio) / 2``.
"""

import math
import numbers
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from ...backend import Array, compute_context, to_numpy
from ...data.checks import positive_number, whole_number
from ...data.dataset import Data
from ...data.findings import emit_warnings
from ...data.options import Options
from ...families import Multinomial
from ...fitting.path import FLATTENING, PathPlan, curvatures
from ...fitting.pipeline import prepare
from ...models.cross_validation import make_splits, validate, with_doubts
from ...models.kinds import model_for
from ...operators.rows import Chunk
from .base import Estimator


def _within(value: Any, name: str, most: float) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= most and math.isfinite(value)):
        limits = ">= 0" if most == math.inf else f"from 0 to {most:g}"
        raise ValueError(f"{name} is {value!r}, but must be a number {limits}")
    return float(value)


def _weight(chunk: Chunk) -> tuple[Array]:
    return (chunk.designs[0].space.xp.sum(chunk.prior(), keepdims=True),)


class _Penalized(Estimator):
    l1_ratio: Any
    standardize: bool
    lower: Any
    upper: Any
    tol: float | None
    max_iter: int

    def _options(self, l1: float, l2: float, path: bool = False) -> Options:
        return Options(
            self.fit_intercept, l1, l2, self.lower, self.upper, self.standardize, path=path
        )

    def _total_weight(self, data: Data) -> float:
        total = float(data.rows.sum(_weight)[0][0])
        if total == 0:
            raise ValueError("sample_weight is zero for every row, so there is nothing to fit")
        return total


class GivenPenalty(_Penalized):
    """One fit, at ``alpha``."""

    alpha: float
    warm_start: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit to ``X (n, p)``, an array of any library or a frame, and ``y (n,)``."""
        alpha, ratio = _within(self.alpha, "alpha", math.inf), _within(self.l1_ratio, "l1_ratio", 1)
        data = self._read(X, y, sample_weight, offset, self._options(0.0, alpha))
        size = alpha * self._total_weight(data)
        start = getattr(self, "result_", None) if self.warm_start else None
        family = data.description.family
        rows = (len(family.classes),) if isinstance(family, Multinomial) else ()
        if start is not None and tuple(start.coef.shape) != (*rows, data.columns[0].width):
            start = None
        elif start is not None and rows:  # whose classes have other labels than these positions
            start = replace(start, family=family)
        options = self._options(size * ratio, size * (1 - ratio) / 2)
        model = data.description.with_predictor(0, penalty=options.settings())
        data = replace(data, description=model, options=(options,))
        self._keep(model_for(family).fit(data, start, self.tol, self.max_iter, None))
        return self


class ChosenPenalty(_Penalized):
    """A cross-validated path for each ``l1_ratio``."""

    alphas: Any
    eps: float
    cv: Any

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Choose the penalty and fit to all rows. ``groups (n,)`` goes to the splitter."""
        ratios = [_within(r, "l1_ratio", 1) for r in np.atleast_1d(self.l1_ratio).tolist()]
        if not ratios:
            raise ValueError("l1_ratio is empty, but must hold at least one number from 0 to 1")
        data = self._read(X, y, sample_weight, offset, self._options(1.0, 0.0, path=True))
        total, target = self._total_weight(data), to_numpy(data.in_memory("cross-validation").y)
        splitter = check_cv(self.cv, target, classifier=is_classifier(self))
        data.check_index(groups, "groups")
        groups = None if groups is None else to_numpy(groups)
        pairs = list(splitter.split(np.zeros((data.n, 1)), target, groups))
        splits = make_splits(data, pairs, None)
        plan = PathPlan(tol=self.tol, max_iter=self.max_iter)
        plans = (self._plan(plan, ratio, data, total) for ratio in ratios)
        found, findings = zip(*(validate(data, own, splits, lambda: None) for own in plans))
        alphas = np.array([to_numpy(cv.l1) for cv in found], dtype=float) / total
        deviances = np.array([to_numpy(cv.mean_deviance) for cv in found], dtype=float)
        if np.ndim(self.alphas):
            alphas[:] = sorted(self.alphas, reverse=True)  # free of rounding
        k = int(np.argmin(deviances.min(axis=1)))
        self.alpha_, self.l1_ratio_ = float(alphas[k, found[k].best_index]), ratios[k]
        one = slice(None) if np.ndim(self.l1_ratio) else 0
        self.alphas_, self.mean_deviance_ = alphas[one], deviances[one]
        remedy = "a smaller eps; a list of alphas is taken as meant"
        chosen, doubts = (found[k], ()) if np.ndim(self.alphas) else with_doubts(found[k], remedy)
        emit_warnings((finding for own in findings for finding in own), (*data.doubts, *doubts))
        self._keep(chosen.best)
        return self

    def _plan(self, plan: PathPlan, ratio: float, data: Data, total: float) -> PathPlan:
        """The path whose grid values are ``total * alpha``."""
        plan = replace(plan, l1_share=ratio, l2_share=(1 - ratio) / 2)
        if np.ndim(self.alphas) and len(self.alphas):
            alphas = (_within(a, "alphas", math.inf) for a in np.asarray(self.alphas).tolist())
            return replace(plan, grid=sorted((total * a for a in alphas), reverse=True))
        count = whole_number(self.alphas, "alphas", 1)
        if positive_number(self.eps, "eps") >= 1:
            raise ValueError(f"eps is {self.eps}, but must be between 0 and 1")
        if ratio > 0:
            return replace(plan, n_penalties=count, min_ratio=self.eps)
        with compute_context(data.space):  # no ridge makes the coefficients zero
            family = data.description.family
            setup, _, point = prepare(model_for(family).set_up(data), family)
            each = curvatures(setup, point)
        grid = np.geomspace(FLATTENING * each.max(), self.eps * each.min(), count)
        return replace(plan, grid=grid.tolist())
