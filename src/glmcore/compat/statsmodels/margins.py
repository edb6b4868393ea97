"""Marginal effects, with standard errors by the delta method."""

from typing import Any

import numpy as np

from ...backend import require
from ...data.checks import one_of
from ...families.calculus import Jet
from ...results.inference import two_sided
from ...results.records import pickled
from ...results.summary import Summary, coefficient_table
from .estimates import Estimates
from .hypotheses import confidence, interval

_TITLES = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@pickled("statsmodels:Margins")
class Margins:
    """How the mean responds to each column but the constant, as NumPy arrays.

    Parameters
    ----------
    at
        ``"overall"`` averages the rows' effects and ``"all"`` keeps them. ``"mean"``, ``"median"``
        and ``"zero"`` take the effect at that value of the columns.
    method
        ``"dydx"``, or with ``e`` for ``d`` the elasticities ``"eyex"``, ``"dyex"`` and ``"eydx"``.
    atexog
        Values that replace the data's: a dictionary by column position, or whole rows.
    dummy, count
        Use differences for columns of zeros and ones, and for columns of other whole numbers.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov, tvalues, pvalues
    """

    def __init__(
        self,
        results: Estimates,
        at: str,
        method: str,
        atexog: Any,
        dummy: bool,
        count: bool,
    ) -> None:
        self.results, model = results, results.model
        self.at = one_of(at, "at", ("overall", "mean", "median", "zero", "all"))
        self.method = one_of(method, "method", tuple(_TITLES))
        if len(model._places) > 1 or model._chunk.offset is not None:
            raise NotImplementedError(
                "marginal effects are not available with zero inflation, an offset or an exposure"
            )
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise ValueError(f"dummy and count do not go with method={method!r} and at={at!r}")
        X, p = model._dense_exog(), len(model._places[0])
        varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
        binary = np.isin(X, (0, 1)).all(axis=0)
        whole = (X % 1 == 0).all(axis=0) & ~binary
        kinds = np.where(binary & dummy, "dummy", np.where(whole & count, "count", "slope"))
        X, self._coef = _rows_at(X, at, atexog, varying), results._params[:p]
        effects, gradients = zip(*(self._effect(X, j, kinds[j]) for j in varying.tolist()))

        self._names = [str(model.exog_names[j]) for j in varying]
        self.margeff = np.transpose(effects) if at == "all" else np.mean(effects, axis=1)
        if at != "all":
            rows, known = results._rows(np.array(gradients)), results._errors[varying] > 0
            self.margeff_cov = results._inference.covariance.of_combinations(rows)
            self.margeff_se = np.where(known, np.sqrt(self.margeff_cov.diagonal()), np.nan)
            with np.errstate(invalid="ignore"):  # an elasticity at x = 0 is exactly zero
                self.tvalues = self.margeff / self.margeff_se
            self.pvalues = two_sided(self.tvalues, None)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Intervals at the level ``1 - alpha``, ``(k, 2)``."""
        return interval(self.margeff, self._errors, alpha, None)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print."""
        model, level = self.results.model, confidence(alpha)
        table = coefficient_table(self._names, self.margeff, self._errors, None, level)
        facts = {"Dep. Variable": str(model.endog_names), "Method": self.method, "At": self.at}
        notes = self.results._cautions
        return Summary(f"{type(model).__name__} Marginal Effects", facts, [table], notes)

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """The effects and their tests as a pandas frame."""
        low, high = self.conf_int(alpha).T
        columns = {_TITLES[self.method]: self.margeff, "Std. Err.": self.margeff_se}
        columns |= {"z": self.tvalues, "Pr(>|z|)": self.pvalues}
        columns |= {"Conf. Int. Low": low, "Cont. Int. Hi.": high}  # statsmodels' spelling
        return require("pandas", "frames").DataFrame(columns, index=self._names)

    @property
    def _errors(self) -> np.ndarray:
        if self.at == "all":
            raise ValueError("at='all' gives no standard errors; use at='overall'")
        return self.margeff_se

    def _response(self, X: np.ndarray) -> Jet:
        link = self.results.model._family.link
        return (link.log_mean if self.method.startswith("ey") else link.mean)(X @ self._coef)

    def _effect(self, X: np.ndarray, j: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Column j's effect in each row, and the gradient of their mean in the coefficients."""
        if kind == "slope":
            y, unit = self._response(X), X[:, j] if self.method.endswith("ex") else 1.0
            gradient = self._coef[j] * (unit * y.second) @ X / len(X)
            gradient[j] += np.mean(unit * y.first)
            return self._coef[j] * unit * y.first, gradient
        low, high, span = X.copy(), X.copy(), 1 if kind == "dummy" else 2
        low[:, j] = 0 if kind == "dummy" else X[:, j] - 1
        high[:, j] = low[:, j] + span
        below, above = self._response(low), self._response(high)
        gradient = (above.first @ high - below.first @ low) / len(X)
        return (above.value - below.value) / span, gradient / span


def _rows_at(X: np.ndarray, at: str, atexog: Any, varying: np.ndarray) -> np.ndarray:
    p = X.shape[1]
    if isinstance(atexog, dict):
        for j, value in atexog.items():
            X[:, j] = value
    elif atexog is not None:
        X = np.atleast_2d(np.array(atexog, dtype=float))
        if X.shape[1] != p:
            raise ValueError(f"atexog has {X.shape[1]} columns, but exog has {p}")
    if at == "zero":
        return np.where(np.isin(np.arange(p), varying), 0.0, X[:1])
    average: Any = {"mean": np.mean, "median": np.median}.get(at)
    return X if average is None else average(X, axis=0, keepdims=True)
