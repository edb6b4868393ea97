"""The arguments of ``fit`` and ``fit_regularized``, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from ...data.checks import one_of, positive_number, whole_number
from ...data.findings import emit_warnings
from . import covariances

METHODS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize")
_L1_MAXITER = {"l1": 1000, "l1_cvxopt_cp": 70}
_TOLERANCES = ("tol", "gtol", "xtol", "ftol", "pgtol", "avextol")
_L1_TOLERANCES = ("acc", "abstol", "reltol", "feastol")
_DEFAULTS: dict[str, Any] = {
    "fargs": (),
    "retall": False,
    "skip_hessian": False,
    "warn_convergence": True,
    "cov_type": "nonrobust",
    "cov_kwds": None,
    "use_t": None,
}
_GLM_DEFAULTS: dict[str, Any] = {
    "start_params": None,
    "maxiter": 100,
    "full_output": True,
    "disp": False,
    "callback": None,
    "fargs": (1.0,),  # the solver's loglike is the one at a scale of 1
}


@dataclass(frozen=True)
class Settings:
    """``values`` is what a result shows as ``mle_settings``."""

    values: dict[str, Any]
    tol: float  # the tightest tolerance that was given

    def __getitem__(self, name: str) -> Any:
        return self.values[name]


def read_settings(method: str, regularized: bool, more: dict[str, Any], **named: Any) -> Settings:
    """Check the named arguments of a fit and its further keywords ``more``."""
    one_of(method, "method", tuple(_L1_MAXITER) if regularized else METHODS)
    values: dict[str, Any] = {"optimizer": method} | _DEFAULTS | named | more
    if regularized and values["maxiter"] == "defined_by_method":
        values["maxiter"] = _L1_MAXITER[method]
    if isinstance(values["maxiter"], float) and values["maxiter"].is_integer():
        values["maxiter"] = int(values["maxiter"])
    whole_number(values["maxiter"], "maxiter", 0)
    if not (values["callback"] is None or callable(values["callback"])):
        raise ValueError(f"callback is {values['callback']!r}, but must be a function of params")
    covariances.check(values["cov_type"], values["cov_kwds"] or {})

    tolerances = _L1_TOLERANCES if regularized else _TOLERANCES
    known = {*_DEFAULTS, *tolerances}
    if regularized:
        known |= {"qc_verbose", "refinement"}
        values.setdefault("qc_verbose", False)
        whole_number(values.get("refinement", 0), "refinement", 0)
        one_of(values["trim_mode"], "trim_mode", ("auto", "size", "off"))
        for name in ("auto_trim_tol", "size_trim_tol", "qc_tol"):
            if not isinstance(values[name], numbers.Real) or math.isnan(values[name]):
                raise ValueError(f"{name} is {values[name]!r}, but must be a number")
    tol = min((positive_number(more[n], n) for n in tolerances if n in more), default=math.inf)

    findings: list[Warning] = []
    if unknown := sorted(set(more) - known):
        findings.append(
            UserWarning(
                f"unknown keywords have no effect: {', '.join(unknown)}; "
                f"the known ones are {', '.join(sorted(known))}"
            )
        )
    if not values["full_output"]:
        findings.append(
            FutureWarning(
                "full_output=False has no effect: as in statsmodels 0.15, mle_retvals is "
                "always filled in; leave the argument out"
            )
        )
    emit_warnings(findings)
    return Settings(values, tol)


def read_glm_settings(
    method: str, more: dict[str, Any], known: tuple[str, ...], **named: Any
) -> Settings:
    """The same for a GLM, whose further keywords are ``known`` ones or an error."""
    if unknown := sorted(set(more) - {*known, "callback"}):
        raise TypeError(
            f"{unknown[0]} is not supported; the further keywords are callback, {', '.join(known)}"
        )
    values = _GLM_DEFAULTS | named | more
    checked = read_settings("newton", False, {}, **values)
    sizes = {n: positive_number(more[n], n) for n in known if n != "optim_hessian" and more.get(n)}
    tol = min((size for name, size in sizes.items() if name != "zero_tol"), default=math.inf)
    return Settings(checked.values | {"optimizer": method}, tol)
