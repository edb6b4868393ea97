"""A fit's parameters as the library's `Inference`, which every test and interval here asks."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Array, Space, WithSettings, compute_context, to_numpy
from ...families import Terms
from ...families.base import Loss
from ...results.errors import sandwich
from ...results.errors.covariance import Covariance
from ...results.inference import Inference
from ...results.optimum import Optimum
from . import covariances
from .estimation import Posed

_AFTER_SELECTION = (
    "as in statsmodels, the standard errors ignore that an L1 penalty chose and shrank these "
    "parameters, so the p-values and intervals are not valid"
)


class Observed(Optimum):
    """Inference by statsmodels' rules: from the exact Hessian, for all that was not trimmed."""

    def __init__(self, posed: Posed, params: np.ndarray, trimmed: np.ndarray) -> None:
        setup, theta = posed.setup, posed.theta(params)
        super().__init__(setup, lambda: setup.penalty, theta, setup.objective.evaluate(theta).loss)
        self.posed, self.trimmed = posed, trimmed

    @cached_property
    def estimated(self) -> Array:
        lower, upper = self.penalty.bounds
        kept = self.space.asarray(self.trimmed[self.posed.order]) == 0
        return kept & (self.theta > lower) & (self.theta < upper)

    @staticmethod
    def curvature(loss: Loss, terms: Terms) -> list[list[Array]]:
        return terms.hessian


class Expected(Observed):
    """The same from the expected information, which is what statsmodels' IRLS reports."""

    @staticmethod
    def curvature(loss: Loss, terms: Terms) -> list[list[Array]]:
        return terms.information


class Estimates(WithSettings):
    """The part of a result that translates: between ``params`` and the solver's parameters."""

    model: Any
    mle_settings: dict[str, Any]
    nobs: int
    df_resid: float
    cov_type: str
    use_t: bool
    _regularized: bool
    _posed: Posed
    _params: np.ndarray
    _trimmed: np.ndarray
    _order: np.ndarray  # see Posed
    _factor: np.ndarray
    _groups: np.ndarray | None  # each row's cluster or panel; (2, n) for two-way clusters
    _times: np.ndarray | None = None  # each row's period, if scores are summed over panels
    _aliased: np.ndarray | None = None  # see Posed

    @property
    def _anchor(self) -> Any:
        return self.model

    @property
    def _space(self) -> Space:
        return self.model._data.space

    @property
    def _kind(self) -> str:
        return covariances.kind_of(self.cov_type)

    @property
    def _options(self) -> dict[str, Any]:
        return self.mle_settings["cov_kwds"] or {}

    @property
    def _count(self) -> int:
        """Of the clusters or panels; of two ways, the lesser."""
        return 0 if self._groups is None else int(self._groups.max(axis=-1).min()) + 1

    @property
    def _cautions(self) -> list[str]:
        shrunk = self._regularized and np.any(to_numpy(self.mle_settings["alpha"]))
        cautions = [_AFTER_SELECTION] if shrunk else []
        if self._kind == "cluster" and (count := self._count) < sandwich.FEW_CLUSTERS:
            cautions.append(
                f"with only {count} clusters the standard errors tend to be too small; "
                "glmcore.fit offers kind='jackknife'"
            )
        return cautions

    @property
    def _df(self) -> float | None:
        return self._df_if(None)

    def _df_if(self, use_t: bool | None) -> float | None:
        if not (self.use_t if use_t is None else use_t):
            return None
        by_groups = self._count and self._options.get("df_correction") is not False
        return self._count - 1.0 if by_groups else self.df_resid

    def _optimum(self) -> Observed:
        return Observed(self._posed, self._params, self._trimmed)

    @property
    def _scale(self) -> float:
        return 1.0

    @cached_property
    def _covariance(self) -> Covariance:
        """statsmodels gives these models HC0 whichever HC is asked for."""
        with compute_context(self._space):
            optimum, kind = self._optimum(), self._kind
            if kind == "nonrobust":
                matrix = optimum.bread * self._scale
            elif kind.startswith("hac"):
                matrix = covariances.serial(optimum, self._options, self._groups, self._times)
            elif self._groups is None:
                matrix = sandwich.robust(optimum, "hc0", self.nobs).matrix
            elif self._groups.ndim == 2:
                matrix = covariances.two_way(optimum, self._options, self._groups)
            else:
                matrix = sandwich.clustered(optimum, "cluster", self._groups).matrix
            return optimum.covariance(matrix)

    @property
    def _inference(self) -> Inference:
        """On the host, in the solver's order, and with statsmodels' small-sample corrections."""
        count: float = self._count if self._times is None else int(self._times.max()) + 1
        if self._groups is not None and self._groups.ndim == 2:
            count = math.inf  # `two_way` has settled the factors that depend on the counts
        sizes = self.model._n_rows, len(self._params), count
        correction = covariances.correction(self._kind, self._options, *sizes)
        covariance = self._covariance.moved(Space())
        covariance = replace(covariance, matrix=correction * covariance.matrix)
        return Inference(self._params[self._order] * self._factor, covariance)

    def _rows(self, matrix: np.ndarray) -> np.ndarray:
        """Linear functions of ``params``, or of its first few, as functions of the solver's."""
        matrix = np.pad(matrix, [(0, 0), (0, len(self._params) - matrix.shape[1])])
        return matrix[:, self._order] / self._factor

    @cached_property
    def _cov(self) -> np.ndarray:
        back = np.argsort(self._order)
        return (self._inference.matrix() / np.outer(self._factor, self._factor))[np.ix_(back, back)]

    @cached_property
    def _errors(self) -> np.ndarray:
        return (self._inference.std_errors() / abs(self._factor))[np.argsort(self._order)]

    @cached_property
    def _root(self) -> np.ndarray:
        """L with ``L L' = cov_params()``, and zeros for a parameter with no standard error."""
        covariance = self._inference.covariance
        if not np.isfinite(covariance.matrix).all():
            return np.full((len(self._params), 1), math.nan)
        return (covariance.root() / self._factor[:, None])[np.argsort(self._order)]
