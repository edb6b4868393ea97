"""The results of a fit, under statsmodels' names and with its conventions."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...backend import Array, arithmetic, to_numpy
from ...data.checks import row_labels
from ...data.findings import BoundaryWarning
from ...results.inference import two_sided
from ...results.records import pickled
from ...results.summary import Summary, coefficient_table
from . import arrays, hypotheses
from .estimates import Estimates
from .estimation import Estimate
from .hypotheses import confidence, interval
from .margins import Margins
from .predictions import Prediction, distribution


class DiscreteResults(Estimates):
    """A fitted model. Vectors carry labels if the data came from pandas.

    Attributes
    ----------
    model
    params : (k,)
    trimmed : (k,)
        After ``fit_regularized``: which parameters were trimmed. ``nnz_params`` counts the rest.
    converged : bool
    mle_retvals : dict
        ``fopt`` (the objective for each row), ``converged``, ``iterations``, ``optimality``,
        ``warnflag``, ``gopt``; also ``trimmed``, and ``allvecs`` if ``retall`` asked for it.
    mle_settings : dict
        The arguments of the fit.
    """

    def __init__(
        self, model: Any, found: Estimate, settings: dict[str, Any], trimmed: np.ndarray | None
    ) -> None:
        self.model, self.mle_settings, self.nobs = model, settings, model._data.n
        self.mle_retvals = found.retvals | {"gopt": found.gradient / self.nobs}
        self.converged, self._notes = found.retvals["converged"], found.notes
        self.cov_type, self.use_t = settings["cov_type"], bool(settings["use_t"])
        self._regularized, self._posed = trimmed is not None, found.posed
        self._trimmed = np.zeros(len(found.params), bool) if trimmed is None else trimmed
        self._params = np.where(self._trimmed, 0.0, found.params)
        self._order, self._factor = found.posed.order, found.posed.factor
        self.params = self._by_parameter(self._params)
        rank = len(model._places[0])
        if trimmed is not None:
            self.mle_retvals["trimmed"] = trimmed
            self.trimmed = self._labelled(self._space.asarray(trimmed) != 0)
            self.nnz_params = int((~trimmed).sum())
            rank = self.nnz_params - model.k_extra
        elif found.posed.setup.dropped is not None and model._check_rank:
            rank -= int(to_numpy(found.posed.setup.dropped)[:rank].sum())
        self.df_model, self.df_resid = rank - 1.0, float(self.nobs - rank)
        self._groups = None
        if self.cov_type.lower() == "cluster":
            arrays.check_rows(model._index, {"groups": settings["cov_kwds"]["groups"]})
            kept = model._kept
            kept = None if kept is None else np.isin(np.arange(model._n_given), kept)
            self._groups = row_labels(settings["cov_kwds"]["groups"], "groups", self.nobs, kept)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<{type(self.model).__name__} results: {len(self._params)} parameters, {state}>"

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_covariance": self._covariance, "_posed": None}
        return state | {"mle_settings": self.mle_settings | {"callback": None}}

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

    @property
    def aic(self) -> Array:
        return 2 * (self.df_model + 1 + self.model.k_extra) - 2 * self.llf

    @property
    def bic(self) -> Array:
        return math.log(self.nobs) * (self.df_model + 1 + self.model.k_extra) - 2 * self.llf

    def cov_params(self) -> Any:
        """The covariance of the parameters, ``(k, k)``, with NaN where one is trimmed."""
        return self._by_parameter(self._cov, self.model.exog_names)

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._by_parameter(self._errors)

    @property
    def tvalues(self) -> Any:
        return self._by_parameter(self._params / self._errors)

    @property
    def pvalues(self) -> Any:
        return self._by_parameter(two_sided(self._params / self._errors, self._df))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Wald intervals at the level ``1 - alpha``, ``(k, 2)``."""
        return self._by_parameter(interval(self._params, self._errors, alpha, self._df))

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> hypotheses.Contrasts:
        """Test each row of ``R @ params = q``, given as R, ``(R, q)`` or ``"x1 = x2, x3 = 1"``."""
        return hypotheses.Contrasts(self, r_matrix, self._df_if(use_t))

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> hypotheses.WaldTest:
        """Test the constraints of `t_test` jointly. The statistic is always a scalar."""
        return hypotheses.wald(self, r_matrix, self._df_if(use_f))

    def f_test(self, r_matrix: Any) -> hypotheses.WaldTest:
        """`wald_test` with the F distribution."""
        return self.wald_test(r_matrix, use_f=True)

    def score_test(self, exog_extra: Any) -> hypotheses.ScoreTest:
        """Test whether the columns ``exog_extra (n, m)`` would add to the model."""
        return hypotheses.score(self, exog_extra)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """The model's ``predict`` at ``params``. ``transform`` applies the model's formula."""
        named = {f"argument {k + 3}": value for k, value in enumerate(args)}
        exog, index = self._new_rows(exog, transform, named | kwargs)
        return arrays.labelled(self.model.predict(self._params, exog, *args, **kwargs), index)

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
        rows, index = self._new_rows(exog, transform, kwargs | {"agg_weights": agg_weights})
        if row_labels is None:
            row_labels = self.model._index if exog is None else index
        return Prediction(self, rows, kwargs, which, row_labels, average, agg_weights)

    def get_distribution(self, exog: Any = None, transform: bool = True, **kwargs: Any) -> Any:
        """Each row's response, as a frozen distribution of ``scipy.stats``."""
        rows, _ = self._new_rows(exog, transform, kwargs)
        return distribution(self, to_numpy(self.model.predict(self._params, rows, **kwargs)))

    @property
    def fittedvalues(self) -> Any:
        """``exog @ params``: as in statsmodels, the linear predictor without the offset."""
        coef = self._space.asarray(self._params[self.model._places[0]])
        return self._by_row(self.model._chunk.designs[0].matvec(coef))

    @property
    def resid_response(self) -> Any:
        return self._by_row(self.model.endog - self.predict())

    @property
    def resid_pearson(self) -> Any:
        spread = self._space.xp.sqrt(self.predict(which="var"))
        return self._by_row((self.model.endog - self.predict()) / spread)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> Margins:
        """The effect of each column on the mean; see `Margins`."""
        return Margins(self, at, method, atexog, dummy, count)

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """A report to print, or to convert with its ``to_frame``."""
        names = [str(name) for name in (self.model.exog_names if xname is None else xname)]
        if len(names) != len(self._params):
            raise ValueError(f"xname has {len(names)} names for {len(self._params)} parameters")
        facts = {
            "Dep. Variable": str(yname or self.model.endog_names),
            "No. Observations": str(self.nobs),
            "Df Residuals": f"{self.df_resid:.0f}",
            "Df Model": f"{self.df_model:.0f}",
            "Converged": str(self.converged),
            "Covariance Type": self.cov_type,
            "Log-Likelihood": f"{float(self.llf):.2f}",
            "LL-Null": f"{float(self.llnull):.2f}",
            "Pseudo R-squ.": f"{float(self.prsquared):.4g}",
            "LLR p-value": f"{self.llr_pvalue:.4g}",
            "AIC": f"{float(self.aic):.2f}",
            "BIC": f"{float(self.bic):.2f}",
        }
        notes, classes = list(self._notes), self.model._data.description.classes
        if classes is not None:
            notes.append(f"the model is for the probability of {classes[1]!r}")
        table = coefficient_table(names, self._params, self._errors, self._df, confidence(alpha))
        title = title or f"{type(self.model).__name__} Regression Results"
        return Summary(title, facts, [table], notes + self._cautions)

    def _new_rows(self, exog: Any, transform: bool, others: dict[str, Any]) -> tuple[Any, Any]:
        model, index = self.model, None
        if exog is not None:
            if transform and model._formula is not None:
                exog = arrays.through_formula(exog, *model._formula)
            exog, index = arrays.new_rows(
                exog, model._frame_names[0], len(model._places[0]), "exog"
            )
        arrays.check_rows(model._index if exog is None else index, others | {"y_values": None})
        return exog, index

    def _labelled(self, values: Array, columns: Any = None) -> Any:
        names = None if self.model._index is None else self.model.exog_names
        return arrays.labelled(values, names, columns)

    def _by_parameter(self, values: np.ndarray, columns: Any = None) -> Any:
        return self._labelled(self._space.asarray(values.copy()), columns)

    def _by_row(self, values: Array) -> Any:
        return arrays.labelled(values, self.model._index)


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
        with arithmetic(self._space):
            size = xp.sqrt(self.model._family.deviance(y, eta))
        return self._by_row(xp.sign(y - self.model.cdf(eta)) * size)

    @property
    def resid_generalized(self) -> Any:
        """The derivative of each row's log-likelihood in its linear predictor."""
        with arithmetic(self._space):
            return self._by_row(-self.model._terms(self._params).gradient[0])


@pickled("statsmodels:CountResults")
class CountResults(DiscreteResults):
    """The results of a model of counts."""

    @property
    def resid(self) -> Any:
        return self.resid_response
