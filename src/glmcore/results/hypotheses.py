"""Wald and likelihood-ratio tests."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from ..backend import Array, Space, scalar, to_numpy
from ..backend.linalg import diagonal, dot, solve, times
from ..data.checks import numbers_in
from .covariance import Covariance

if TYPE_CHECKING:
    from .fit import Fit


class Test(NamedTuple):
    """A chi-squared test."""

    statistic: Array
    df: Array
    p_value: Array


def _chi_squared(statistic: Array, df: Array) -> Test:
    p_value = special.chdtrc(to_numpy(df), np.maximum(to_numpy(statistic), 0))
    return Test(statistic, df, scalar(Space.of(statistic).asarray(p_value)))


def wald(
    estimates: Array, covariance: Covariance, labels: list[str], constraints: Any, values: Any
) -> Test:
    """Test ``constraints @ estimates = values``. Names stand for the rows that pick them out."""
    space = Space.of(estimates)
    xp, matrix = space.xp, numbers_in(space, _as_rows(constraints, labels), "constraints")
    matrix = matrix[None, :] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[1] != len(labels):
        raise ValueError(
            f"constraints has shape {tuple(matrix.shape)}, but must be (q, {len(labels)}), with "
            "the intercept first, or a list of names"
        )
    if np.linalg.matrix_rank(to_numpy(matrix)) < matrix.shape[0]:
        raise ValueError("the constraints repeat one another; keep independent ones")
    unknown = xp.isnan(covariance.std_errors()[..., : len(labels)])
    if bool(xp.any(unknown & xp.any(matrix != 0, axis=0))):
        raise ValueError("the constraints involve a coefficient that has no standard error")
    middle = covariance.of_combinations(matrix)
    roots = xp.sqrt(diagonal(middle))
    lowest = xp.linalg.eigvalsh(middle / roots[..., None] / roots[..., None, :])
    if not bool(xp.all(lowest > 100 * space.eps)):
        raise ValueError(
            "the constraints' covariance is singular, as when there are no more clusters than "
            "constraints; test fewer of them"
        )
    values = numbers_in(space, values, "values")
    if values.ndim and values.shape[-1] not in (1, matrix.shape[0]):
        raise ValueError(
            f"values must be one number, or {matrix.shape[0]}: one for each constraint"
        )
    gap = times(matrix, estimates) - values
    statistic = scalar(dot(gap, solve(middle, gap))[..., 0])
    return _chi_squared(statistic, 0 * statistic + matrix.shape[0])


def _as_rows(constraints: Any, labels: list[str]) -> Any:
    names = [constraints] if isinstance(constraints, str) else constraints
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        return constraints
    chosen = []
    for name in names:  # a categorical's own name stands for all of its levels
        found = [
            j
            for j, label in enumerate(labels)
            if label == name or label.startswith(name + "[") and ":" not in label
        ]
        if not found:
            raise ValueError(f"constraints names {name!r}, which is not among {labels[:20]}")
        chosen += found
    rows = np.zeros((len(chosen), len(labels)))
    rows[range(len(chosen)), chosen] = 1
    return rows


def likelihood_ratio(full: "Fit", reduced: "Fit") -> Test:
    """As R's ``anova(reduced, full, test="LRT")``; with an estimated shape, as MASS's."""
    xp, df = Space.of(full.coef).xp, reduced.df_residual - full.df_residual
    if any(fit._statistics.has_l1 or fit._statistics.has_l2 for fit in (full, reduced)):
        raise ValueError("a likelihood-ratio test needs two unpenalized fits; see Fit.refit")
    if not _same_data_and_family(full, reduced):
        raise ValueError("a likelihood-ratio test needs two fits of one family to the same rows")
    if not bool(xp.all(df > 0)):
        raise ValueError(
            "the reduced model must have fewer coefficients; call larger.lr_test(smaller)"
        )
    if full.family.distribution.has_dispersion:
        statistic = (reduced.deviance - full.deviance) / full.dispersion
    else:
        statistic = 2 * (full.log_likelihood - reduced.log_likelihood)
    if bool(xp.any(statistic < -math.sqrt(Space.of(full.coef).eps) * (1 + full.deviance))):
        raise ValueError("the reduced model fits better than the full one, so they are not nested")
    return _chi_squared(statistic, df)


def _same_data_and_family(a: "Fit", b: "Fit") -> bool:
    xp = Space.of(a.coef).xp
    if str(a.family) != str(b.family) or not bool(xp.all(a.n_obs == b.n_obs)):
        return False
    if not (a._estimates_shape and b._estimates_shape):
        first, second = (repr(fit.family.distribution) for fit in (a, b))
        if type(a.family.distribution).__repr__ is not object.__repr__ and first != second:
            return False
    # A saved fit no longer knows its response.
    setups = [getattr(fit._statistics, "setup", None) for fit in (a, b)]
    means = [setup.average_y for setup in setups if setup is not None]
    return len(means) < 2 or bool(xp.all(abs(means[0] - means[1]) <= 1e-4 * (1 + abs(means[0]))))
