"""Marginal effects, with standard errors by the delta method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend import Space, require
from ...data.checks import one_of
from ...operators.dense import Dense
from ...results.fitted import Mean
from ...results.inference import two_sided
from ...results.reports.averages import Averages
from ...results.reports.variables import Block
from ...results.storage.records import pickled
from ...results.summary import coefficient_table
from .estimates import Estimates
from .hypotheses import confidence, interval
from .reports import Report, report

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
        For `MNLogit` they have a last axis for the classes, and the covariance runs class by class.
    """

    _classes: Sequence[str] = ()  # of a multinomial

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
        if (
            len(model._places) > 1
            or model._chunk.offset is not None
            or model._chunk.copies is not None
        ):
            raise NotImplementedError(
                "marginal effects are not available with zero inflation, an offset, an exposure "
                "or freq_weights"
            )
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise ValueError(f"dummy and count do not go with method={method!r} and at={at!r}")
        X, p = model._dense_exog(), len(model._places[0])
        varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
        binary = np.isin(X, (0, 1)).all(axis=0)
        whole = (X % 1 == 0).all(axis=0) & ~binary
        kinds = np.where(binary & dummy, "dummy", np.where(whole & count, "count", "slope"))
        X, self._coefs = _rows_at(X, at, atexog, varying), results._params[: p * model._copies]
        means = model._means(method.startswith("ey"))
        pairs = [(name, j) for name in means for j in varying.tolist()]
        effects, gradients = zip(*(self._effect(X, j, kinds[j], means[name]) for name, j in pairs))

        self._classes = [name for name in means if name]
        self._names = [f"{name} ".lstrip() + str(model.exog_names[j]) for name, j in pairs]
        self.margeff = self._shaped(np.transpose(effects) if at == "all" else np.mean(effects, 1))
        if at != "all":
            errors = results._errors[: len(self._coefs)].reshape(-1, p)
            known = np.tile((errors[:, varying] > 0).any(axis=0), len(means))
            rows = results._rows(np.array(gradients))
            self.margeff_cov = results._inference.covariance.of_combinations(rows)
            self.margeff_se = self._shaped(
                np.where(known, np.sqrt(self.margeff_cov.diagonal()), np.nan)
            )
            with np.errstate(invalid="ignore"):  # an elasticity at x = 0 is exactly zero
                self.tvalues = self.margeff / self.margeff_se
            self.pvalues = two_sided(self.tvalues, None)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Intervals at the level ``1 - alpha``, ``(k, 2)``; with classes ``(k, 2, J)``."""
        return np.moveaxis(interval(self.margeff, self._errors, alpha, None), -1, 1)

    def summary(self, alpha: float = 0.05) -> Report:
        """A report to print."""
        model, level = self.results.model, confidence(alpha)
        table = coefficient_table(
            self._names, self.margeff.T.ravel(), self._errors.T.ravel(), None, level
        )
        facts = {"Dep. Variable": str(model.endog_names), "Method": self.method, "At": self.at}
        notes = self.results._cautions
        return report(f"{type(model).__name__} Marginal Effects", facts, table, notes)

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """The effects and their tests as a pandas frame."""
        low, high = np.moveaxis(self.conf_int(alpha), 1, 0)
        columns = {_TITLES[self.method]: self.margeff, "Std. Err.": self.margeff_se}
        columns |= {"z": self.tvalues, "Pr(>|z|)": self.pvalues}
        columns |= {"Conf. Int. Low": low, "Cont. Int. Hi.": high}  # statsmodels' spelling
        pandas, index = require("pandas", "frames"), self._names
        if self._classes:
            own = [name[len(self._classes[0]) + 1 :] for name in index[: len(self.margeff)]]
            index = pandas.MultiIndex.from_product([self._classes, own], names=["endog", "exog"])
        return pandas.DataFrame({k: v.T.ravel() for k, v in columns.items()}, index=index)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """With a last axis for the classes, if there are any."""
        if not self._classes:
            return values
        return values.reshape(*values.shape[:-1], len(self._classes), -1).swapaxes(-1, -2)

    @property
    def _errors(self) -> np.ndarray:
        if self.at == "all":
            raise ValueError("at='all' gives no standard errors; use at='overall'")
        return self.margeff_se

    def _effect(self, X: np.ndarray, j: int, kind: str, mean: Mean) -> tuple[np.ndarray, ...]:
        """Column j's effect in each row, and the gradient of their mean in the coefficients."""
        space, n, coefs = Space(), len(X), list(self._coefs.reshape(-1, X.shape[1]))
        designs, etas = [Dense(X, space)] * len(coefs), [X @ coef for coef in coefs]
        rows = Averages(designs, coefs, etas, mean, np.full(n, 1 / n))

        def column(values: np.ndarray) -> list[list[Block]]:
            return [[Block(np.array([j]), Dense(values[:, None], space))]] * len(coefs)

        if kind == "slope":
            unit = X[:, j] if self.method.endswith("ex") else np.ones(n)
            effect, gradients = rows.slope(column(unit))
            return effect, np.array(gradients)[:, 1:].ravel()
        low, span = (np.zeros(n), 1) if kind == "dummy" else (X[:, j] - 1, 2)
        below, first = rows.mean_with(column(X[:, j]), column(low))
        above, second = rows.mean_with(column(X[:, j]), column(low + span))
        return (above - below) / span, np.subtract(second, first)[:, 1:].ravel() / span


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
