"""The two ways to fit a discrete model."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...backend import Array, compute_context, to_numpy
from ...data.findings import emit_warnings
from .base import Model
from .estimation import estimate
from .predictions import distribution
from .results import DiscreteResults
from .settings import Settings, read_settings
from .trimming import trim


class DiscreteModel(Model):
    """The base of the discrete models."""

    _results: ClassVar[type[DiscreteResults]] = DiscreteResults

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = 35,
        full_output: Any = 1,
        disp: Any = 1,
        callback: Callable[[Array], Any] | None = None,
        **kwargs: Any,
    ) -> DiscreteResults:
        """Maximize `loglike`. Every ``method`` of statsmodels is served by Newton's.

        ``kwargs`` may hold ``cov_type``, ``cov_kwds``, ``use_t``, ``retall``, ``fargs``,
        ``warn_convergence``, ``skip_hessian``, and tolerances such as ``tol`` and ``gtol``.
        """
        settings = read_settings(
            method,
            False,
            kwargs,
            start_params=start_params,
            maxiter=maxiter,
            full_output=full_output,
            disp=disp,
            callback=callback,
        )
        return self._fit(settings, None)

    def fit_regularized(
        self,
        start_params: Any = None,
        method: str = "l1",
        maxiter: int | str = "defined_by_method",
        full_output: Any = 1,
        disp: Any = 1,
        callback: Callable[[Array], Any] | None = None,
        alpha: Any = 0,
        trim_mode: str = "auto",
        auto_trim_tol: float = 0.01,
        size_trim_tol: float = 0.0001,
        qc_tol: float = 0.03,
        **kwargs: Any,
    ) -> DiscreteResults:
        """Minimize ``-loglike(params) + sum_k alpha_k |params_k|``.

        Parameters
        ----------
        start_params : (k,)
        method
            ``"l1"`` or ``"l1_cvxopt_cp"``. One solver serves both.
        maxiter
            The most Newton steps: by default 1000 for ``"l1"`` and 70 for the other.
        full_output, disp
            ``mle_retvals`` is always filled in. ``disp`` prints how the fit ended.
        callback
            Called with the parameters after each step.
        alpha : number or (k,)
            A number penalizes every parameter, the constant too, except a shape.
        trim_mode
            Which exact zeros count as trimmed: with ``"auto"`` those whose gradient is below alpha
            by the share ``auto_trim_tol``, with ``"size"`` all, and with ``"off"`` none.
        size_trim_tol
            Under ``"size"``, smaller parameters are trimmed unless they are nonzero at the optimum.
        qc_tol
            A gradient above alpha by more than this share warns, and blocks ``"auto"``.
        **kwargs
            ``acc``, ``abstol``, ``reltol``, ``feastol``, ``refinement``, ``qc_verbose``, and
            those of `fit` other than its tolerances.
        """
        settings = read_settings(
            method,
            True,
            kwargs,
            start_params=start_params,
            maxiter=maxiter,
            full_output=full_output,
            disp=disp,
            callback=callback,
            alpha=alpha,
            trim_mode=trim_mode,
            auto_trim_tol=auto_trim_tol,
            size_trim_tol=size_trim_tol,
            qc_tol=qc_tol,
        )
        return self._fit(settings, self._one_each(self._read_alpha(alpha).ravel(), "alpha"))

    def _check_keywords(self, kwargs: dict[str, Any]) -> None:
        """For a constructor that, as in statsmodels, leaves its last two arguments unnamed."""
        if unknown := sorted(set(kwargs) - {"missing", "hasconst"}):
            raise TypeError(f"{type(self).__name__} takes no argument {unknown[0]!r}")

    def _fit(self, settings: Settings, l1: np.ndarray | None) -> DiscreteResults:
        try:
            inspect.signature(self._quadratic).bind(*settings["fargs"])
        except TypeError:
            raise TypeError(
                f"fargs is {settings['fargs']!r}, but this model's loglike takes no such arguments"
            ) from None
        found = estimate(self, np.zeros(len(self._names)) if l1 is None else l1, settings)
        trimmed = None
        if l1 is not None:
            trimmed, findings = trim(found, l1, self._names, settings)
            found = replace(found, notes=found.notes + emit_warnings(findings))
        return self._results(self, found, settings.values, trimmed)

    def get_distribution(self, params: Any, exog: Any = None, **kwargs: Any) -> Any:
        """Each row's response at ``params``, as a frozen distribution of ``scipy.stats``."""
        mean = to_numpy(self._predict(params, exog, "mean", **kwargs))
        return distribution(self, self._read_params(params), mean)

    def score_factor(self, params: Any) -> Any:
        """The derivative of `loglikeobs` in the linear predictor, ``(n,)``.

        With a shape or an inflation it is a tuple, with one array for each predictor.
        """
        with compute_context(self._data.space):
            return _negated(self._terms(self._read_params(params)).gradient)

    def hessian_factor(self, params: Any) -> Any:
        """The derivative of `score_factor`; for several predictors, the upper triangle by rows."""
        with compute_context(self._data.space):
            rows = self._terms(self._read_params(params)).hessian
            return _negated([entry for k, row in enumerate(rows) for entry in row[k:]])


def _negated(parts: Sequence[Array]) -> Any:
    return -parts[0] if len(parts) == 1 else tuple(-part for part in parts)
