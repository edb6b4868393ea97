"""The generalized linear model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import families as library
from ...backend import Array, Space, to_numpy
from ...data.checks import numbers_in, one_of, whole_number
from ...data.findings import emit_warnings
from ...families.calculus import central_difference
from ...results.storage.records import pickled
from . import arrays
from .estimation import HOLDING, estimate
from .families.members import Gaussian, own_family
from .glm_likelihood import ScaledLikelihood, read_scale
from .glm_results import GLMResults, RegularizedResults
from .likelihood import Evaluated
from .settings import METHODS, read_glm_settings

_RIDGE = (
    "with L1_wt=0 alone, statsmodels divides the log-likelihood by the estimated scale; here the "
    "scale is 1 for every L1_wt. To come near its estimates, multiply alpha by that scale"
)


@pickled("statsmodels:GLM")
class GLM(ScaledLikelihood):
    """A generalized linear model, as ``statsmodels.api.GLM``.

    Parameters
    ----------
    endog : (n,) or (n, 2)
        Two columns are a binomial's successes and failures.
    exog : (n, k)
        Dense, sparse or a frame. No constant is added; see `add_constant`.
    family
        One of `families`, or of statsmodels' own. The default is the Gaussian.
    offset, exposure : (n,)
        ``offset + log(exposure)`` is added to the linear predictor. An exposure needs the log link.
    freq_weights : (n,)
        How many times each row occurs.
    var_weights : (n,)
        Each row's variance is divided by this.
    missing
        With ``"drop"``, rows that hold a NaN are left out. Otherwise they are an error.

    Examples
    --------
    >>> from glmcore.compat.statsmodels import families
    >>> model = GLM([[1, 3], [6, 2]], [[1, 0], [1, 1]], families.Binomial())
    >>> model.fit().fittedvalues.round(6)
    array([0.25, 0.75])
    """

    _most_responses = 2

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "none",
        hasconst: bool | None = None,
    ) -> None:
        self.family = Gaussian() if family is None else family
        self._own = own_family(self.family)
        self._family = self._own._core()
        self._check_exposure(exposure)
        self._weights = {"freq_weights": freq_weights, "var_weights": var_weights}
        super().__init__(
            endog, exog, offset=offset, exposure=exposure, missing=missing, hasconst=hasconst
        )
        self.nobs, self.wnobs = self._data.n, self._n_rows
        self.freq_weights, self.var_weights = map(self._by_row, self._weights)
        self.n_trials = 1 + 0 * self.endog
        if self._chunk.trials is not None:
            self.n_trials = self._chunk.trials
            self.endog_names = arrays.column_names(endog) or ["y1", "y2"]

    def fit(
        self,
        start_params: Any = None,
        maxiter: int = 100,
        method: str = "IRLS",
        tol: float = 1e-8,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        full_output: bool = True,
        disp: bool = False,
        max_start_irls: int = 3,
        **kwargs: Any,
    ) -> GLMResults:
        """Maximize the likelihood.

        Parameters
        ----------
        start_params : (k,)
            With ``maxiter=0`` the results are those at these parameters.
        method, max_start_irls
            One solver serves all methods, and finds its own start. As in statsmodels, the errors
            are from the expected information under ``"IRLS"``, and otherwise from the observed.
        scale
            ``"X2"`` for Pearson's estimate, ``"dev"`` for the deviance's, or a number. The default
            is 1 for the binomial, Poisson and negative binomial, and otherwise ``"X2"``.
        cov_type, cov_kwds, use_t
            As for `Logit.fit`. ``"eim"`` asks for the expected information.
        **kwargs
            ``optim_hessian``, ``callback``, and the tolerances ``atol``, ``rtol`` and ``gtol``.
        """
        method = "IRLS" if str(method).lower() == "irls" else method
        one_of(method, "method", ("IRLS", *METHODS))
        self._check_family()
        whole_number(max_start_irls, "max_start_irls", 0)
        rule, eim = read_scale(scale, "scale"), str(cov_type).lower() == "eim"
        settings = read_glm_settings(
            method,
            {"tol": tol} | kwargs,
            ("tol", "atol", "rtol", "gtol", "optim_hessian"),
            start_params=start_params,
            maxiter=maxiter,
            full_output=full_output,
            disp=disp,
            cov_type="nonrobust" if eim else cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
            warn_convergence=maxiter != 0,
        )
        hessian = one_of(kwargs.get("optim_hessian") or "oim", "optim_hessian", ("oim", "eim"))
        expected = eim or method == "IRLS"
        if settings["cov_type"].lower() != "nonrobust":
            expected = hessian == "eim"
        found = estimate(self, np.zeros(len(self.exog_names)), settings)
        if maxiter == 0 and start_params is not None:
            params = self._read_params(start_params)
            found = replace(found, params=params, gradient=-to_numpy(self.score(params, 1.0)))
        self.scaletype = rule
        return GLMResults(self, found, settings.values, None, rule, expected)

    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: Any = 0.0,
        start_params: Any = None,
        refit: bool = False,
        opt_method: str = "bfgs",
        L1_wt: float = 1.0,
        maxiter: int = 100,
        **kwargs: Any,
    ) -> RegularizedResults | GLMResults:
        """Minimize, at a scale of 1 and for n rows, ::

            -loglike / n + sum_k alpha_k (L1_wt |params_k| + (1 - L1_wt) params_k**2 / 2)

        Parameters
        ----------
        method, opt_method
            ``"elastic_net"``, or ``"l1_slsqp"`` for the lasso. One solver serves all.
        alpha : number or (k,)
            A number penalizes every parameter, the constant too.
        refit
            Whether to fit the chosen columns again with no penalty, which gives full results.
        **kwargs
            ``callback``, the tolerances ``cnvrg_tol`` and ``acc``, and ``zero_tol``, below which
            a parameter is set to zero.
        """
        one_of(method, "method", ("elastic_net", "l1_slsqp"))
        one_of(opt_method, "opt_method", METHODS)
        L1_wt = float(numbers_in(Space(), L1_wt, "L1_wt"))
        if not 0 <= L1_wt <= 1 or (method == "l1_slsqp" and L1_wt != 1):
            needed = "1 with method='l1_slsqp'" if method == "l1_slsqp" else "between 0 and 1"
            raise ValueError(f"L1_wt must be {needed}, but is {L1_wt}")
        self._check_family()
        weights = self._one_each(self._read_alpha(alpha), "alpha") * self.nobs
        named = {"start_params": start_params, "maxiter": maxiter, "alpha": weights}
        settings = read_glm_settings(method, kwargs, ("cnvrg_tol", "acc", "zero_tol"), **named)
        if L1_wt == 0 and weights.any() and self._own._has_scale:
            emit_warnings([UserWarning(_RIDGE)])
        found = estimate(self, weights * L1_wt, settings, weights * (1 - L1_wt) / 2)
        zero = abs(found.params) <= (kwargs.get("zero_tol") or 0.0)
        found = replace(found, params=np.where(zero, 0.0, found.params))
        if not refit:
            return RegularizedResults(self, found)
        again = read_glm_settings(method, {}, (), start_params=found.params, alpha=weights)
        final = estimate(self, np.where(zero, HOLDING, 0.0), again)
        converged = found.retvals["converged"] and final.retvals["converged"]
        retvals = final.retvals | {
            "converged": converged,
            "iterations": found.retvals["iterations"],
        }
        return GLMResults(self, replace(final, retvals=retvals), again.values, zero, None, True)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
    ) -> Array:
        """The ``"mean"``, the ``"linear"`` predictor or the ``"var_unscaled"`` of each row."""
        return self._predict(params, exog, which, offset=offset, exposure=exposure)

    def get_distribution(
        self,
        params: Any,
        scale: float | None = None,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
    ) -> Any:
        """Each row's response at ``params``, as a frozen distribution of ``scipy.stats``."""
        mean, scale = self.predict(params, exog, exposure, offset), self._scale_at(params, scale)
        if scale != 1 and not self._own._has_scale:
            name = type(self._own).__name__
            emit_warnings([UserWarning(f"using scale=1: the {name} distribution has no other")])
        return self._own.get_distribution(to_numpy(mean), scale, var_weights, n_trials)

    def _check_family(self) -> None:
        if own_family(self.family)._core() != self._family:
            raise ValueError("family has changed since the model was made; make a new GLM with it")

    def _check_exposure(self, exposure: Any) -> None:
        if exposure is not None and self._family.link != library.Log():
            raise ValueError("exposure needs the log link; if it is meant, pass its log as offset")

    def _predictors(
        self, params: Any, exog: Any, which: str, offset: Any = None, exposure: Any = None
    ) -> list[Evaluated]:
        self._check_exposure(exposure)
        return super()._predictors(params, exog, which, offset, exposure)

    def _value(
        self, which: str, etas: Sequence[Array], alpha: float, y_values: Any = None
    ) -> Array:
        if one_of(which, "which", ("mean", "linear", "var_unscaled")) == "linear":
            return etas[0]
        mean = self._family.link.inverse(etas[0])
        return mean if which == "mean" else self._own.variance(mean)

    def _slope(self, which: str, etas: Sequence[Array], k: int) -> Array | None:
        if which != "var_unscaled":
            return super()._slope(which, etas, k)
        mean = self._family.link.mean(etas[0])
        return central_difference(self._own.variance, mean.value, 0.0) * mean.first

    def _with_exog(self, exog: Array) -> "GLM":
        rows = ("offset", "exposure", "freq_weights", "var_weights")
        return GLM(self._given["endog"], exog, self._own, *(self._given[name] for name in rows))
