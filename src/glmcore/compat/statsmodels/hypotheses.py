"""Wald and score tests, as NumPy arrays."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import Space, to_numpy
from ...data.checks import numbers_in
from ...results.inference import chi_squared, critical_value, two_sided
from ...results.storage.records import pickled
from ...results.summary import Table, coefficient_table
from . import arrays
from .constraints import read_constraints
from .estimates import Estimates
from .reports import Report, report


def interval(center: np.ndarray, errors: np.ndarray, alpha: float, df: float | None) -> np.ndarray:
    """Wald intervals at the level ``1 - alpha``, with their ends along a new last axis."""
    reach = critical_value(confidence(alpha), df) * errors
    return np.stack([center - reach, center + reach], axis=-1)


def confidence(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha is {alpha}, but must be between 0 and 1, such as 0.05")
    return 1 - alpha


@pickled("statsmodels:Contrasts")
class Contrasts:
    """A test of each row of ``R @ params = q``.

    Attributes
    ----------
    effect, sd, tvalue, statistic, pvalue : (m,)
        ``R @ params``, its standard error, the z or t statistic (twice) and its p-value.
    """

    def __init__(self, results: Estimates, r_matrix: Any, df: float | None) -> None:
        rows, values = _constraints(results, r_matrix)
        self.effect, covariance = results._inference.combinations(rows)
        self.sd = np.sqrt(covariance.diagonal())
        self.tvalue = self.statistic = (self.effect - values) / self.sd
        self.pvalue = two_sided(self.tvalue, df)
        self._df, self._notes = df, results._cautions

    def __repr__(self) -> str:
        return str(self.summary())

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Intervals for `effect` at the level ``1 - alpha``, ``(m, 2)``."""
        return interval(self.effect, self.sd, alpha, self._df)

    def summary(self, alpha: float = 0.05) -> Report:
        """A report to print, or to convert with its ``to_frame``."""
        names = [f"c{i}" for i in range(len(self.effect))]
        table = coefficient_table(names, self.effect, self.sd, self._df, confidence(alpha))
        tests = {"z" if self._df is None else "t": self.tvalue, "p": self.pvalue}  # against q
        table = Table(names, {**table.columns, **tests})
        facts = {"Constraints": str(len(names))}
        return report("Test for Constraints", facts, table, self._notes)

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """The effects, their tests and their intervals, as a pandas frame."""
        letter = "z" if self._df is None else "t"
        names = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        return self.summary(alpha).to_frame().set_axis(names, axis=1)


@pickled("statsmodels:WaldTest")
class WaldTest(NamedTuple):
    """A joint test: chi-squared if ``df_denom`` is None, and otherwise F."""

    statistic: float
    pvalue: float
    df_num: int
    df_denom: float | None

    @property
    def fvalue(self) -> float:
        """The statistic in the F form."""
        return self.statistic / self.df_num if self.df_denom is None else self.statistic


@pickled("statsmodels:ScoreTest")
class ScoreTest(NamedTuple):
    """A chi-squared test that the coefficients of further columns are zero."""

    statistic: float
    pvalue: float
    k_constraint: int


def wald(results: Estimates, r_matrix: Any, df: float | None) -> WaldTest:
    rows, values = _constraints(results, r_matrix)
    inference = replace(results._inference, df=None if df is None else np.array([df]), joint_f=True)
    statistic, m, p_value = map(float, inference.wald(rows, values))
    return WaldTest(statistic if df is None else statistic / m, p_value, int(m), df)


def _constraints(results: Estimates, r_matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """R, for the solver's parameters, and q."""
    R, q = read_constraints(r_matrix, [str(name) for name in results.model._names])
    return results._rows(R), q


def score(results: Estimates, exog_extra: Any, cov_type: str | None, **options: Any) -> ScoreTest:
    model, robust = results.model, (cov_type or results.cov_type) != "nonrobust"
    if results._regularized or robust or len(model._places) > 1 or model._quadratic() is not None:
        raise NotImplementedError(
            "score_test is not available with a penalty, zero inflation or a robust cov_type; "
            "fit the larger model, and use wald_test"
        )
    return score_of_columns(
        model, results._params, ~np.isnan(results._errors), exog_extra, **options
    )


def score_of_columns(
    model: Any, params: np.ndarray, free: np.ndarray, exog_extra: Any, **options: Any
) -> ScoreTest:
    """The test in the model that has these columns too."""
    X, p = model._dense_exog(), len(model._places[0])
    arrays.check_rows(model._index, {"exog_extra": exog_extra})
    extra = numbers_in(Space(), arrays.as_matrix(exog_extra, "exog_extra"), "exog_extra")
    if extra.ndim != 2 or len(extra) != len(X):
        raise ValueError(f"exog_extra has shape {extra.shape}, but the fit has {len(X)} rows")
    X, m = np.c_[X, extra], extra.shape[1]
    starts = np.arange(model._copies) * (p + m)
    added = np.repeat(np.arange(1, model._copies + 1) * p, m)
    params = np.insert(params, added, 0.0)
    if constant := model._constants[0]:  # centred columns lose no digits in the Hessian
        center = X.mean(axis=0) * (np.arange(p + m) != constant[0])
        for start in starts:
            params[start + constant[0]] += center @ params[start:][: p + m] / constant[1]
        X -= center
    larger = model._with_exog(X)
    if larger._rank < model._rank + m:
        raise ValueError("exog_extra repeats itself or the columns of exog; keep independent ones")
    return score_at(larger, params, np.insert(free, added, True), len(added), **options)


def score_at(
    model: Any, params: np.ndarray, free: np.ndarray, df: int, **options: Any
) -> ScoreTest:
    """``options`` are those of the model's ``hessian``, whose scale its score shares."""
    scale = {name: options[name] for name in {"scale"} & set(options)}
    gradient = to_numpy(model.score(params, **scale))[free]
    hessian = to_numpy(model.hessian(params, **options))[np.ix_(free, free)]
    statistic = gradient @ np.linalg.solve(-hessian, gradient)
    p_value = float(chi_squared(statistic, df).p_value) if df else math.nan
    return ScoreTest(float(statistic), p_value, df)
