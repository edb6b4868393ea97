"""The results of a generalized linear model."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Array, compute_context, scalar
from ...data.checks import one_of, positive_number
from ...fitting.pipeline import prepare
from ...results.storage.records import pickled
from . import arrays, hypotheses
from .estimates import Expected, Observed
from .estimation import Estimate, pose
from .predictions import MeanPrediction, Prediction
from .result_base import Results


@pickled("statsmodels:GLMResults")
class GLMResults(Results):
    """A fitted `GLM`. Vectors carry labels if the data came from pandas.

    Attributes
    ----------
    scale : float
        The dispersion.
    family, method
        As they were given.
    fit_history : dict
        ``iteration``, the number of Newton steps.
    """

    def __init__(
        self,
        model: Any,
        found: Estimate,
        settings: dict[str, Any],
        trimmed: np.ndarray | None,
        scale: str | float | None,
        expected: bool,
    ) -> None:
        super().__init__(model, found, settings, trimmed)
        self.family, self.method, self._expected = model.family, settings["optimizer"], expected
        self.fit_history = {"iteration": found.retvals["iterations"]}
        self._eta = model._eta(self._params)
        self.scale = model._scale_by(scale, self.mu, self.df_resid)
        if isinstance(model.endog_names, list):
            self._notes += (f"the model is for the probability of {model.endog_names[0]!r}",)

    @cached_property
    def mu(self) -> Array:
        """The fitted means, without labels."""
        with compute_context(self._space):
            return self.model._family.link.inverse(self._eta)

    @property
    def fittedvalues(self) -> Any:
        """The fitted means."""
        return self._by_row(1.0 * self.mu)

    @cached_property
    def null(self) -> Array:
        """The means of the model with only a constant, and the same offset."""
        chunk, ones = self.model._chunk, self._space.full(1.0, self.nobs)
        if chunk.offset is None:
            return ones * chunk.total(chunk.y) / chunk.total(ones)
        return self.model._with_exog(ones[:, None]).fit().mu

    @property
    def deviance(self) -> Array:
        return self.model._deviance(self._eta)

    @property
    def null_deviance(self) -> Array:
        model = self.model
        return scalar(model._chunk.total(model._own._deviance(model.endog, self.null))[0])

    @property
    def pearson_chi2(self) -> Array:
        return self.model._pearson(self.mu)

    def llf_scaled(self, scale: float | None = None) -> Array:
        """The log-likelihood, by default at `scale`; for a linear model, at the best scale."""
        if scale is not None:
            return self.model.loglike(self._params, scale)
        scale, family = self.scale, self.model._family
        if family.distribution.name == "gaussian" and family.link.name == "identity":
            scale = float(self.deviance) / self.model.wnobs
        if scale > 0:
            return self.model.loglike(self._params, scale)
        return scalar(self._space.asarray(math.inf if scale == 0 else math.nan))

    @cached_property
    def llf(self) -> Array:
        return self.llf_scaled()

    @property
    def llnull(self) -> Array:
        """The log-likelihood of `null`, at this fit's scale."""
        return self.model.loglike_mu(self.null, self.scale)

    def pseudo_rsquared(self, kind: str = "cs") -> Array:
        """Cox and Snell's (``"cs"``) or McFadden's (``"mcf"``)."""
        kinds = ("cs", "lr", "cox-snell", "mcf", "mcfadden")
        with compute_context(self._space):
            if one_of(kind.lower(), "kind", kinds).startswith("mcf"):
                return 1 - self.llf / self.llnull
            return -self._space.xp.expm1(2 * (self.llnull - self.llf) / self.model.wnobs)

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> Array:
        """``"aic"``, ``"bic"`` or ``"qaic"`` at ``scale``, with ``dk_params`` more parameters."""
        crit = one_of(crit.lower(), "crit", ("aic", "bic", "qaic"))
        k = self.df_model + 1 + dk_params
        if crit == "qaic":
            return 2 * k - 2 * self.llf_scaled(1.0) / positive_number(scale, "scale")
        if scale is not None:
            raise ValueError(f"scale is only for crit='qaic', not for {crit!r}")
        return k * (2 if crit == "aic" else math.log(self.model.wnobs)) - 2 * self.llf

    bic_llf = Results.bic

    @property
    def bic_deviance(self) -> Array:
        return self.deviance - self.df_resid * math.log(self.model.wnobs)

    @property
    def resid_response(self) -> Any:
        """For two columns of ``endog``, in successes and not in shares."""
        return self._by_row(self.model.n_trials * (self.model.endog - self.mu))

    @property
    def resid_pearson(self) -> Any:
        xp, gap = self._space.xp, self.model.endog - self.mu
        with compute_context(self._space):
            precision = self.model._chunk.each().prior() / self.model._own.variance(self.mu)
            return self._by_row(xp.where(gap == 0, 0.0, gap * xp.sqrt(precision)))

    @property
    def resid_working(self) -> Any:
        """As in statsmodels, times the square of the trials."""
        gap = self.model.n_trials**2 * (self.model.endog - self.mu)
        return self._by_row(gap / self.model._family.link.derivative(self._eta))

    @property
    def resid_deviance(self) -> Any:
        xp, model = self._space.xp, self.model
        with compute_context(self._space):
            squares = model._chunk.each().weigh(model._family.deviance(model.endog, self._eta))
        return self._by_row(xp.sign(model.endog - self.mu) * xp.sqrt(squares))

    @property
    def resid_anscombe_unscaled(self) -> Any:
        weights = self.model._chunk.each().prior()
        return self._by_row(self.model._own.resid_anscombe(self.model.endog, self.mu, weights))

    @property
    def resid_anscombe(self) -> Any:
        return self.resid_anscombe_unscaled / math.sqrt(self.scale)

    resid_anscombe_scaled = resid_anscombe

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        """Each row's leverage, from the observed or the expected information."""
        with compute_context(self._space):
            posed = self._posed
            if posed is None:  # a pickle leaves it out
                posed = pose(self.model, 1.0 * self._trimmed, None)
                posed = replace(posed, setup=prepare(posed.setup, self.model._family)[0])
            optimum = (Observed if observed else Expected)(posed, self._params, self._trimmed)
            return optimum.leverage() * self.model.freq_weights

    def score_test(
        self, exog_extra: Any, *, cov_type: str | None = None, observed: bool = True
    ) -> hypotheses.ScoreTest:
        """Test whether the columns ``exog_extra (n, m)`` would add to the model."""
        return hypotheses.score(self, exog_extra, cov_type, scale=self.scale, observed=observed)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
    ) -> Prediction:
        """`predict` with standard errors. Without ``which``, the columns are named for the mean."""
        shifts = {"exposure": exposure, "offset": offset}
        others = shifts | {"agg_weights": agg_weights}
        rows, row_labels = self._new_rows(exog, transform, others, row_labels)
        kind = MeanPrediction if which is None else Prediction
        return kind(self, rows, shifts, which or "mean", row_labels, average, agg_weights)

    def get_distribution(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
    ) -> Any:
        """Each row's response, as a frozen distribution of ``scipy.stats``."""
        given = {"exposure": exposure, "offset": offset}
        given |= {"var_weights": var_weights, "n_trials": n_trials}
        rows, _ = self._new_rows(exog, True, given)
        return self.model.get_distribution(self._params, self.scale, rows, **given)

    @property
    def _scale(self) -> float:
        return float(self.scale)

    def _optimum(self) -> Observed:
        return (Expected if self._expected else Observed)(self._posed, self._params, self._trimmed)

    def _facts(self) -> dict[str, str]:
        return {
            "Model Family": type(self.family).__name__,
            "Link Function": type(self.family.link).__name__,
            "Scale": f"{self.scale:.5g}",
            "Log-Likelihood": f"{float(self.llf):.2f}",
            "Deviance": f"{float(self.deviance):.5g}",
            "Pearson chi2": f"{float(self.pearson_chi2):.5g}",
            "Pseudo R-squ. (CS)": f"{float(self.pseudo_rsquared()):.4g}",
            "AIC": f"{float(self.aic):.2f}",
        }


@pickled("statsmodels:RegularizedResults")
class RegularizedResults:
    """The elastic net's ``params`` and ``converged``, and predictions. It has no inference."""

    def __init__(self, model: Any, found: Estimate) -> None:
        self.model, self.converged, self._params = model, found.retvals["converged"], found.params
        names = None if model._index is None else model.exog_names
        self.params = arrays.labelled(model._data.space.asarray(found.params.copy()), names)

    @property
    def fittedvalues(self) -> Any:
        """The fitted means."""
        return arrays.labelled(self.predict(), self.model._index)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """The model's ``predict`` at ``params``. ``transform`` applies the model's formula."""
        return self.model._labelled_prediction(self._params, exog, transform, args, kwargs)
