"""Reporting on the smooths of an additive model: degrees of freedom, tests and tables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...backend import Space, to_numpy
from ...results.errors.covariance import Covariance
from ...results.fit import Fit
from ...results.storage.records import stored
from ...results.summary import Table


@stored("smooth_test")
class SmoothTest(NamedTuple):
    """The test that a smooth is zero."""

    df: float = math.nan
    statistic: float = math.nan  # on the chi-squared scale
    p_value: float = math.nan


def assess(fit: Fit, blocks: Sequence[slice]) -> tuple[np.ndarray, tuple[SmoothTest, ...]]:
    """The effective degrees of freedom and the test of each block of coefficients."""
    optimum = fit._statistics.optimum
    if optimum.is_wide:
        return np.full(len(blocks), math.nan), (SmoothTest(),) * len(blocks)
    index, free = to_numpy(optimum.index), to_numpy(optimum.estimated)
    theta, bread, information = (
        to_numpy(array).astype(float)
        for array in (optimum.theta, optimum.bread, optimum.information)
    )
    position, edf, tests = index - optimum.setup.layouts[0].first, [], []
    for block in blocks:
        at = np.flatnonzero((position >= block.start) & (position < block.stop) & free[index])
        # bread @ information maps the unpenalized estimate to the penalized one.
        rows, columns, own = bread[at] @ information, bread @ information[:, at], np.ix_(at, at)
        edf.append(np.trace(rows[:, at]))
        df = 2 * edf[-1] - np.trace(rows @ columns)
        if fit._statistics.has_l1 or not df > 0 or not float(fit.dispersion) > 0:
            tests.append(SmoothTest())
            continue
        covariance = bread[own] * float(fit.dispersion)
        residual_df = None if fit._df is None else float(fit.df_residual)
        tests.append(_test(theta[index[at]], covariance, information[own], df, residual_df))
    return np.array(edf), tuple(tests)


def _test(
    coef: np.ndarray,
    covariance: np.ndarray,
    information: np.ndarray,
    df: float,
    residual_df: float | None,
) -> SmoothTest:
    """A Wald test like mgcv's, on the ``df`` directions in which the curve is least constrained.

    The last whole direction and the next are blended, so that under the null hypothesis the
    statistic has the mean and variance of a chi-squared with the fractional df. The blend depends
    on the arbitrary sign of an eigenvector, so both signs are averaged.
    """
    values, vectors = np.linalg.eigh(information)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T  # |root @ coef| is the size of the curve
    variances, directions = np.linalg.eigh(root @ covariance @ root.T)
    df = min(max(df, 1.0), len(coef))
    whole, part = int(df), df % 1
    scores = (root @ coef @ directions / np.sqrt(variances))[::-1]
    following = scores[whole] if part and np.isfinite(scores[whole]) else 0.0
    statistic = np.sum(scores[:whole] ** 2) + part * following**2
    blend = math.sqrt(2 * part * (1 - part)) * scores[whole - 1] * following
    both = np.maximum([statistic - blend, statistic + blend], 0)
    tails = (
        special.chdtrc(df, both)
        if residual_df is None
        else special.fdtrc(df, residual_df, both / df)
    )
    return SmoothTest(float(df), float(statistic), float(tails.mean()))


def block_of(covariance: Covariance, positions: np.ndarray) -> np.ndarray:
    """The covariance of the coefficients at these positions in theta; zero for a dropped one."""
    pick = (positions[:, None] == np.arange(covariance.size)).astype(float)
    return covariance.moved(Space()).of_combinations(pick)


def first_rows(table: Table, count: int) -> list[Table]:
    """The table of the linear terms, if there are any."""
    columns = {name: column[:count] for name, column in table.columns.items()}
    zeros = int(np.sum(columns["coef"] == 0)) if table.zeros else 0
    shown = None if table.shown is None else table.shown[:count]
    return [Table(table.labels[:count], columns, "linear", zeros, shown)] if count else []
