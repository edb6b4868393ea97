"""The two ways to fit a model."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ...backend import Array, Space, arithmetic, require, to_numpy
from ...data.checks import not_negative, numbers_in
from ...data.description import estimates_shape
from ...data.findings import announce
from ...fitting.conditioning import conditioned
from . import arrays
from .estimation import estimate, pose
from .formulas import checked
from .likelihood import Likelihood
from .results import DiscreteResults
from .settings import Settings, read_settings
from .trimming import trim


class DiscreteModel(Likelihood):
    """The base of the models."""

    _results: ClassVar[type[DiscreteResults]] = DiscreteResults
    _formula: Any = None  # formulaic's description of exog, the caller's names in it, and types

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **kwargs: Any) -> Self:
        """The model of a formula such as ``"y ~ x + C(group)"`` on the pandas frame ``data``.

        Rows with missing values are dropped, unless ``missing="raise"``. ``subset`` picks rows,
        and other keywords go to the constructor.
        """
        rows = require("pandas", "frames").Series(range(len(data)), index=data.index)
        rows = (rows if subset is None else rows.loc[subset]).to_numpy()
        action = "drop" if kwargs.setdefault("missing", "drop") == "drop" else "raise"
        caller = sys._getframe(1)
        scope = {**caller.f_globals, **caller.f_locals}
        frame = data.reset_index(drop=True).iloc[rows]
        parsed, doubts, types = checked(formula, frame, scope)
        endog, exog = require("formulaic", "formula").model_matrix(
            parsed, frame, context=scope, na_action=action
        )
        if endog.shape[1] != 1:
            raise ValueError(f"the left side of {formula!r} must be one column of numbers")
        rows = exog.index.to_numpy()
        for name in {"offset", "exposure", "exog_infl"} & set(kwargs):
            value = kwargs[name]
            if np.shape(value)[:1] == (len(data),):
                kwargs[name] = (
                    value.iloc[rows] if arrays.is_pandas(value) else np.array(value)[rows]
                )
        model = cls(*(part.set_axis(data.index[rows]) for part in (endog, exog)), **kwargs)
        used = {name.partition(".")[0] for name in exog.model_spec.variables} - set(data.columns)
        # formulaic knows NumPy by itself, and a module would not pickle.
        kept = {n: scope[n] for n in used & set(scope) if not (n == "np" and scope[n] is np)}
        model._formula, model._doubts = (exog.model_spec, kept, types), doubts
        announce([], doubts)
        return model

    @property
    def df_model(self) -> float:
        """The rank of ``exog``, less one."""
        return self._rank - 1.0

    @property
    def df_resid(self) -> float:
        """The number of rows less the rank of ``exog``."""
        return float(self._data.n - self._rank)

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
        self._check_order(alpha, "alpha")
        l1 = not_negative(numbers_in(Space(), alpha, "alpha"), "alpha")
        if l1.size == 1:
            l1 = np.full(len(self.exog_names), l1.item())
            l1[len(l1) - estimates_shape(self._family) :] = 0
        return self._fit(settings, self._one_each(l1.ravel(), "alpha"))

    def _fit(self, settings: Settings, l1: np.ndarray | None) -> DiscreteResults:
        try:
            inspect.signature(self._quadratic).bind(*settings["fargs"])
        except TypeError:
            raise TypeError(
                f"fargs is {settings['fargs']!r}, but this model's loglike takes no such arguments"
            ) from None
        found = estimate(self, np.zeros(len(self.exog_names)) if l1 is None else l1, settings)
        trimmed = None
        if l1 is not None:
            trimmed, findings = trim(found, l1, self.exog_names, settings)
            found = replace(found, notes=found.notes + announce(findings))
        if settings["disp"]:
            ending = "terminated successfully" if found.retvals["converged"] else "did not converge"
            print(f"Optimization {ending}.")
            print(f"         Current function value: {found.retvals['fopt']:f}")
            print(f"         Iterations: {found.retvals['iterations']}")
        return self._results(self, found, settings.values, trimmed)

    def _with_exog(self, exog: Array) -> "DiscreteModel":
        """The same model of other columns, with no penalty, and a constant for any inflation."""
        raise NotImplementedError

    @cached_property
    def _rank(self) -> int:
        space, p = self._data.space, len(self._places[0])
        if not self._check_rank:
            return p
        with arithmetic(space):
            setup = pose(self, np.zeros(len(self.exog_names)), None).setup
            _, dropped = conditioned(setup)
        return p - int(to_numpy(dropped)[:p].sum())
