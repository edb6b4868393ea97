"""A GLM's data, and its likelihood at a scale."""

from typing import Any

import numpy as np

from ... import families
from ...backend import Array, Space, compute_context, scalar, to_numpy
from ...data.checks import first_where, not_negative, numbers_in, one_of, per_row, positive_number
from ...data.dataset import Data
from ...data.options import Options
from ...families import Terms
from ...operators.dense import densify
from ...solvers.objective import gram_of
from . import arrays, hypotheses
from .base import Model
from .families.base import Family
from .wording import their_names


class ScaledLikelihood(Model):
    """Where ``scale`` is None, it is `estimate_scale` at the same parameters."""

    _own: Family
    var_weights: Array
    scaletype: str | float | None = None  # as the last fit was given it

    def estimate_scale(self, mu: Any) -> float:
        """The dispersion at the means ``mu``, by the ``scale`` of the last fit."""
        return self._scale_by(read_scale(self.scaletype, "scaletype"), self._read_means(mu))

    def estimate_tweedie_power(
        self, mu: Any, method: str = "brentq", low: float = 1.01, high: float = 5.0
    ) -> float:
        """The power at which the squared Pearson residuals show no trend in ``log(mu)``."""
        from scipy.optimize import brentq  # slow to import

        one_of(method, "method", ("brentq",))
        y, mean, weights = map(to_numpy, (self.endog, self._read_means(mu), self._chunk.prior()))

        def trend(power: float) -> float:
            squares = (y - mean) ** 2 / mean**power
            return (weights * np.log(mean)) @ (squares * self.df_resid / (weights @ squares) - 1)

        if not trend(low) * trend(high) <= 0:
            raise ValueError(f"no power between low={low} and high={high} fits; widen them")
        return brentq(trend, low, high)

    def loglike(self, params: Any, scale: float | None = None) -> Array:
        """The log-likelihood at ``params (k,)``."""
        return super().loglike(params, scale)

    def loglikeobs(self, params: Any, scale: float | None = None) -> Array:
        """Each row's share of `loglike`, ``(n,)``."""
        with compute_context(self._data.space):
            deviance = self._family.deviance(self.endog, self._eta(params))
        return self._log_densities(deviance, self._scale_at(params, scale))

    def loglike_mu(self, mu: Any, scale: float = 1.0) -> Array:
        """The log-likelihood at the means ``mu (n,)``."""
        values = self._log_densities(self._own._deviance(self.endog, self._read_means(mu)), scale)
        return scalar(self._data.space.xp.sum(values))

    def score(self, params: Any, scale: float | None = None) -> Array:
        """The gradient of `loglike` at a fixed scale, ``(k,)``."""
        return self._chunk.designs[0].rmatvec(self.score_factor(params, scale))

    def score_obs(self, params: Any, scale: float | None = None) -> Array:
        """Each row's share of `score`, ``(n, k)``."""
        X = self._chunk.designs[0]
        return densify(X).array * self.score_factor(params, scale)[:, None]

    def score_factor(self, params: Any, scale: float | None = None) -> Array:
        """The derivative of `loglikeobs` in the linear predictor, ``(n,)``."""
        return -self._chunk.weigh(self._row_terms(params).gradient) / self._scale_at(params, scale)

    def hessian_factor(
        self, params: Any, scale: float | None = None, observed: bool = True
    ) -> Array:
        """Minus the derivative of `score_factor`, or unless ``observed``, its expectation."""
        terms = self._row_terms(params)
        curvature = terms.hessian if observed else terms.information
        return self._chunk.weigh(curvature) / self._scale_at(params, scale)

    def hessian(
        self, params: Any, scale: float | None = None, observed: bool | None = None
    ) -> Array:
        """The second derivatives of `loglike`, ``(k, k)``; with ``observed=False``, expected."""
        factor = self.hessian_factor(params, scale, observed is None or observed)
        with compute_context(self._data.space):
            return -gram_of(self._chunk.weighted(None), [[factor]])

    def information(self, params: Any, scale: float | None = None) -> Array:
        """The expected `hessian`. As in statsmodels, its sign is not turned."""
        return self.hessian(params, scale, observed=False)

    def score_test(
        self,
        params_constrained: Any,
        k_constraints: int | None = None,
        exog_extra: Any = None,
        observed: bool = True,
    ) -> hypotheses.ScoreTest:
        """Test the columns ``exog_extra``, or the constraints that these parameters obey."""
        if (exog_extra is None) == (k_constraints is None):
            raise ValueError("pass either exog_extra or k_constraints")
        params = self._read_params(params_constrained, "params_constrained")
        free = np.ones(len(params), bool)
        options = {"scale": self._scale_at(params, None), "observed": observed}
        if k_constraints is None:
            return hypotheses.score_of_columns(self, params, free, exog_extra, **options)
        return hypotheses.score_at(self, params, free, k_constraints, **options)

    def _read(self, X: Any, y: Any, options: list[Options], **more: Any) -> Data:
        """Successes and failures become shares, whose trials join the weights."""
        weights, trials = self._given["var_weights"], None
        if y.ndim == 2 and y.shape[1] > 1:
            y, trials = self._shares(y)
        with their_names(weights="var_weights"):
            copies = self._given["freq_weights"]
            data = super()._read(X, y, options, weights=weights, freq_weights=copies, **more)
        if trials is None:
            return data
        chunk, trials = data.in_memory("this model"), data.space.asarray(trials)
        return data.with_chunk(chunk.weighted(chunk.prior() * trials)._replace(trials=trials))

    def _shares(self, counts: Any) -> tuple[Array, Array]:
        if not isinstance(self._family.distribution, families.Binomial):
            raise ValueError(
                f"endog has {counts.shape[1]} columns, but only the Binomial family takes two"
            )
        if counts.shape[1] > 2:
            raise ValueError("endog has more than 2 columns; pass the successes and the failures")
        space = Space.of(arrays.real(counts, "endog"))
        counts = not_negative(numbers_in(space, counts, "endog"), "endog")
        trials = counts[:, 0] + counts[:, 1]
        if bool(space.xp.any(trials == 0)):
            where = first_where(trials == 0, trials, "the number of trials in endog")
            raise ValueError(f"{where}; drop that row")
        return counts[:, 0] / trials, trials

    def _quadratic(self, scale: float | None = None) -> None:
        return None

    def _loss(self, params: np.ndarray, *args: Any) -> float:
        return float(self._deviance(self._eta(params))) / 2

    def _by_row(self, name: str) -> Array:
        given = self._given[name]
        return 1.0 * per_row(self._data.space, 1.0 if given is None else given, name, self._data.n)

    def _read_means(self, mu: Any) -> Array:
        return per_row(self._data.space, arrays.unlabelled(mu, "mu"), "mu", self._data.n)

    def _eta(self, params: Any) -> Array:
        return self._chunk.predictors(self._theta(self._read_params(params)))[0]

    def _row_terms(self, params: Any) -> Terms:
        with compute_context(self._data.space):
            return self._family.terms(self.endog, self._eta(params))

    def _deviance(self, eta: Array) -> Array:
        with compute_context(self._data.space):
            return scalar(self._chunk.total(self._family.deviance(self.endog, eta))[0])

    def _pearson(self, mean: Array) -> Array:
        with compute_context(self._data.space):
            gap, variance = self.endog - mean, self._own.variance(mean)
            squares = self._data.space.xp.where(gap == 0, 0.0, gap**2 / variance)
            return scalar(self._chunk.total(squares)[0])

    def _log_densities(self, deviance: Array, scale: float) -> Array:
        chunk, weights = self._chunk, self.var_weights
        trials = 1 + 0 * weights if chunk.trials is None else chunk.trials
        with compute_context(self._data.space):
            values = self._own._log_density(self.endog, deviance, weights, float(scale), trials)
            return self._data.space.xp.where(chunk.prior() > 0, values * chunk.repeats(), 0.0)

    def _scale_at(self, params: Any, scale: float | None) -> float:
        if scale is not None:
            return float(positive_number(scale, "scale"))
        with compute_context(self._data.space):
            mean = self._family.link.inverse(self._eta(params))
        return float(self._scale_by(read_scale(self.scaletype, "scaletype"), mean))

    def _scale_by(self, rule: str | float | None, mean: Array, df: float | None = None) -> float:
        if isinstance(rule, float) or (rule is None and not self._own._has_scale):
            return np.float64(rule or 1.0)
        misfit = self._pearson(mean)
        if rule == "dev":
            misfit = self._chunk.total(self._own._deviance(self.endog, mean))[0]
        df = self.df_resid if df is None else df
        return np.float64(float(misfit) / df if df > 0 else np.nan)


def read_scale(scale: Any, name: str) -> str | float | None:
    if isinstance(scale, str):
        return one_of(scale.lower(), name, ("x2", "dev"))
    return None if scale is None else float(positive_number(scale, name))
