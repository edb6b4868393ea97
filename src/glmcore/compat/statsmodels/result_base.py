"""What the results of all models share, under statsmodels' names and with its conventions."""

from typing import Any

import numpy as np

from ...backend import Array, to_numpy
from ...results.inference import two_sided
from ...results.summary import coefficient_table
from . import arrays, covariances, hypotheses
from .estimates import Estimates
from .estimation import Estimate
from .hypotheses import confidence, interval
from .margins import Margins
from .reports import FramedReport, Report, report


class Results(Estimates):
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
        self._aliased = found.posed.aliased()
        self.params = self._by_parameter(self._params)
        rank = len(model._places[0])
        if trimmed is not None:
            self.mle_retvals["trimmed"] = trimmed
            self.trimmed = self._labelled(self._space.asarray(trimmed) != 0)
            self.nnz_params = int((~trimmed).sum())
            rank = self.nnz_params - model.k_extra
        elif found.posed.setup.dropped is not None and model._check_rank:
            rank -= int(to_numpy(found.posed.setup.dropped)[:rank].sum())
        self.df_model, self.df_resid = rank - 1.0, model._n_rows - rank
        self.cov_kwds = dict(settings["cov_kwds"] or {})
        self._groups, self._times = covariances.read_labels(model, self.cov_type, self.cov_kwds)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<{type(self.model).__name__} results: {len(self._params)} parameters, {state}>"

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_covariance": self._covariance, "_posed": None}
        return state | {"mle_settings": self.mle_settings | {"callback": None}}

    def info_criteria(self, crit: str) -> Array:
        raise NotImplementedError

    @property
    def aic(self) -> Array:
        return self.info_criteria("aic")

    @property
    def bic(self) -> Array:
        return self.info_criteria("bic")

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

    def score_test(self, exog_extra: Any, *, cov_type: str | None = None) -> hypotheses.ScoreTest:
        """Test whether the columns ``exog_extra (n, m)`` would add to the model.

        After a fit with robust errors, ``cov_type="nonrobust"`` asks for this test all the same.
        """
        return hypotheses.score(self, exog_extra, cov_type)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """The model's ``predict`` at ``params``. ``transform`` applies the model's formula."""
        return self.model._labelled_prediction(
            self._params, exog, transform, args, kwargs, self._aliased
        )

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
    ) -> Report:
        """A report to print, or to convert with ``to_frame``, ``as_latex``, ``as_csv``, ..."""
        names = [str(name) for name in (self.model._names if xname is None else xname)]
        if len(names) != len(self._params):
            raise ValueError(f"xname has {len(names)} names for {len(self._params)} parameters")
        facts = {
            "Dep. Variable": str(yname or self.model.endog_names),
            "No. Observations": str(self.nobs),
            "Df Residuals": f"{self.df_resid:.15g}",
            "Df Model": f"{self.df_model:.0f}",
            "Converged": str(self.converged),
            "Covariance Type": self.cov_type,
            **self._facts(),
        }
        notes, classes = list(self._notes), self.model._data.description.classes
        if classes is not None:
            notes.append(f"the model is for the probability of {classes[1]!r}")
        table = coefficient_table(names, self._params, self._errors, self._df, confidence(alpha))
        title = title or f"{type(self.model).__name__} Regression Results"
        return report(title, facts, table, notes + self._cautions)

    def summary2(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> FramedReport:
        """`summary`, whose ``tables`` are two pandas frames: the facts and the coefficients."""
        return FramedReport(self.summary(yname, xname, title, alpha))

    def _new_rows(
        self, exog: Any, transform: bool, others: dict[str, Any], row_labels: Any = None
    ) -> tuple[Any, Any]:
        """The rows to predict, and their labels unless those are given."""
        rows, index = self.model._new_rows(exog, transform, others, self._aliased)
        own = self.model._index if exog is None else index
        return rows, own if row_labels is None else row_labels

    def _facts(self) -> dict[str, str]:
        """The figures of the fit, for the summary."""
        raise NotImplementedError

    def _labelled(self, values: Array, columns: Any = None) -> Any:
        names = None if self.model._index is None else self.model.exog_names
        return arrays.labelled(values, names, columns)

    def _by_parameter(self, values: np.ndarray, columns: Any = None) -> Any:
        return self._labelled(self._space.asarray(values.copy()), columns)

    def _by_row(self, values: Array) -> Any:
        return arrays.labelled(values, self.model._index)
