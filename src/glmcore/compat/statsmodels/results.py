"""The results of the discrete models: their likelihood ratios, predictions and residuals."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...backend import Array, compute_context, to_numpy
from ...data.checks import one_of
from ...data.description import estimates_shape
from ...data.findings import BoundaryWarning
from ...results.storage.records import pickled
from .predictions import Prediction
from .result_base import Results


class DiscreteResults(Results):
    """A fitted discrete model."""

    @cached_property
    def llf(self) -> Array:
        """The model's ``loglike`` at ``params``."""
        return self.model.loglike(self._params, *self.mle_settings["fargs"])

    @cached_property
    def llnull(self) -> Array:
        """The log-likelihood with constants only."""
        null = self.model._with_exog(self._space.full(1.0, self.nobs, 1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)  # about a model nobody asked for
            return null.fit(disp=0, maxiter=200).llf

    @property
    def llr(self) -> Array:
        """The likelihood-ratio statistic against `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        if self.df_model <= 0:
            return math.nan
        return float(special.chdtrc(self.df_model, max(float(self.llr), 0.0)))

    @property
    def prsquared(self) -> Array:
        """McFadden's pseudo R squared."""
        return 1 - self.llf / self.llnull

    def info_criteria(self, crit: str, dk_params: int = 0) -> Array:
        """``"aic"`` or ``"bic"``, counting ``dk_params`` more parameters."""
        price = 2 if one_of(crit.lower(), "crit", ("aic", "bic")) == "aic" else math.log(self.nobs)
        return price * (self.df_model + 1 + self.model.k_extra + dk_params) - 2 * self.llf

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        which: str = "mean",
        row_labels: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        **kwargs: Any,
    ) -> Prediction:
        """`predict` with standard errors. ``average`` gives the mean of it times the weights."""
        others = kwargs | {"agg_weights": agg_weights}
        rows, row_labels = self._new_rows(exog, transform, others, row_labels)
        return Prediction(self, rows, kwargs, which, row_labels, average, agg_weights)

    def get_distribution(self, exog: Any = None, transform: bool = True, **kwargs: Any) -> Any:
        """Each row's response, as a frozen distribution of ``scipy.stats``."""
        rows, _ = self._new_rows(exog, transform, kwargs)
        return self.model.get_distribution(self._params, rows, **kwargs)

    @property
    def fittedvalues(self) -> Any:
        """``exog @ params``: as in statsmodels, the linear predictor without the offset."""
        coef = self._space.asarray(self._params[self.model._places[0]])
        return self._by_row(self.model._chunk.designs[0].matvec(coef))

    @property
    def resid_response(self) -> Any:
        return self._by_row(self._observed - self.predict())

    @property
    def resid_pearson(self) -> Any:
        spread = self._space.xp.sqrt(self.predict(which="var"))
        return self._by_row((self._observed - self.predict()) / spread)

    @property
    def _observed(self) -> Array:
        """What `predict` gives the mean of."""
        return self.model.endog

    def _facts(self) -> dict[str, str]:
        return {
            "Log-Likelihood": f"{float(self.llf):.2f}",
            "LL-Null": f"{float(self.llnull):.2f}",
            "Pseudo R-squ.": f"{float(self.prsquared):.4g}",
            "LLR p-value": f"{self.llr_pvalue:.4g}",
            "AIC": f"{float(self.aic):.2f}",
            "BIC": f"{float(self.bic):.2f}",
        }


@pickled("statsmodels:BinaryResults")
class BinaryResults(DiscreteResults):
    """The results of a logit or probit model."""

    def pred_table(self, threshold: float = 0.5) -> np.ndarray:
        """How often outcome i (the row) was predicted as j (the column), ``(2, 2)``."""
        actual, guess = to_numpy(self.model.endog) >= 0.5, to_numpy(self.predict()) > threshold
        return np.bincount(2 * actual + guess, minlength=4).reshape(2, 2).astype(float)

    @property
    def resid_dev(self) -> Any:
        """The deviance residuals."""
        xp, y, eta = self._space.xp, self.model.endog, self.predict(which="linear")
        with compute_context(self._space):
            size = xp.sqrt(self.model._family.deviance(y, eta))
        return self._by_row(xp.sign(y - self.model.cdf(eta)) * size)

    @property
    def resid_generalized(self) -> Any:
        """The derivative of each row's log-likelihood in its linear predictor."""
        return self._by_row(self.model.score_factor(self._params))


@pickled("statsmodels:CountResults")
class CountResults(DiscreteResults):
    """The results of a model of counts."""

    @property
    def resid(self) -> Any:
        return self.resid_response

    @property
    def lnalpha(self) -> float:
        """The logarithm of a negative binomial's estimated alpha."""
        if not estimates_shape(self.model._family):
            raise AttributeError("this model does not estimate an alpha")
        return math.log(self._params[-1]) if self._params[-1] else -math.inf

    @property
    def lnalpha_std_err(self) -> float:
        """The standard error of `lnalpha`."""
        return math.exp(-self.lnalpha) * self._errors[-1]
