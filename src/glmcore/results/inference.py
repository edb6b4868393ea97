"""Wald inference: all that follows from estimates and their covariance, for any model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..backend import Array, Space, compute_context, scalar, to_numpy
from ..backend.linalg import diagonal, dot, solve, times
from ..data.checks import numbers_in
from ..operators.base import Operator
from .errors.covariance import Covariance
from .storage.records import pickled

SINGULAR = 100  # an eigenvalue of a correlation matrix within this many roundings of zero is zero


@pickled("test")
class Test(NamedTuple):
    """A chi-squared test."""

    statistic: Array
    df: Array
    p_value: Array


def chi_squared(statistic: Array, df: Array, denominator: Any = None) -> Test:
    """With a ``denominator``, the p-value is from the F distribution of ``statistic / df``."""
    x, q = np.maximum(to_numpy(statistic), 0), to_numpy(df)
    p_value = special.chdtrc(q, x) if denominator is None else special.fdtrc(q, denominator, x / q)
    return Test(statistic, df, scalar(Space.of(statistic).asarray(p_value)))


def two_sided(statistic: np.ndarray, df: Any) -> np.ndarray:
    """The p-value of a t statistic, or of a z statistic if ``df`` is None."""
    return 2 * (special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic)))


def _check_level(level: Any) -> None:
    if not (hasattr(level, "__float__") and 0 < level < 1):
        raise ValueError(f"level is {level!r}, but must be between 0 and 1, such as 0.95")


def level_doubts(level: float) -> list[str]:
    """statsmodels' ``conf_int`` takes the share that an interval misses, in the same place."""
    _check_level(level)
    doubt = (
        f"level is {level}, so the interval covers that share and no more; for alpha={level} pass "
        f"level={1 - level:g}. Any level but 0.001, 0.01, 0.05 and 0.1 is taken as meant"
    )
    return [doubt] if level in (0.001, 0.01, 0.05, 0.1) else []


def critical_value(level: float, df: Any) -> Any:
    """The multiple of a standard error that a two-sided interval spans on each side."""
    _check_level(level)
    return special.ndtri(0.5 + level / 2) if df is None else special.stdtrit(df, 0.5 + level / 2)


@dataclass(frozen=True)
class Inference:
    """Estimates ``(..., k)``, which are the first k of the covariance's parameters."""

    estimates: Array
    covariance: Covariance
    df: np.ndarray | None = None  # of a t statistic, (..., 1); None for a normal one
    joint_f: bool = False  # whether joint tests use that too
    notes: tuple[str, ...] = ()

    @property
    def space(self) -> Space:
        return Space.of(self.estimates)

    def only(self, at: Sequence[int] | None) -> "Inference":
        """For the estimates at these positions; None stands for all."""
        if at is None:
            return self
        estimates = self.space.xp.take(self.estimates, self.space.indices(at), axis=-1)
        with compute_context(self.space):
            return replace(self, estimates=estimates, covariance=self.covariance.only(at))

    def matrix(self) -> Array:
        with compute_context(self.space):
            size = self.estimates.shape[-1]
            return self.covariance.full()[..., :size, :size]

    def std_errors(self) -> Array:
        with compute_context(self.space):
            return self.covariance.std_errors()[..., : self.estimates.shape[-1]]

    def p_values(self) -> Array:
        with compute_context(self.space):
            statistic = to_numpy(self.estimates / self.std_errors())
            return self.space.asarray(two_sided(statistic, self.df))

    def reach(self, errors: Array, level: float) -> Array:
        """How far an interval goes on each side of what has these standard errors."""
        return Space.of(errors).asarray(critical_value(level, self.df)) * errors

    def errors_of_rows(self, designs: Sequence[Operator], slopes: Sequence[Array | float]) -> Array:
        """The delta method, for a function of each row's predictors with these slopes in them."""
        space = designs[0].space
        with compute_context(space):
            return space.xp.sqrt(self.covariance.of_predictions(designs, slopes))

    def combinations(self, rows: Array) -> tuple[Array, Array]:
        """``rows @ estimates`` and its covariance, which is NaN where that of a part is unknown."""
        xp = self.space.xp
        with compute_context(self.space):
            unknown = xp.any(xp.isnan(self.std_errors())[..., None, :] & (rows != 0), axis=-1)
            unknown = unknown[..., None] | unknown[..., None, :]
            middle = xp.where(unknown, xp.nan, self.covariance.of_combinations(rows))
            return times(rows, self.estimates), middle

    def wald(self, rows: Array, values: Any) -> Test:
        """Test ``rows @ estimates = values``."""
        space, xp, q = self.space, self.space.xp, rows.shape[0]
        if np.linalg.matrix_rank(to_numpy(rows)) < q:
            raise ValueError("the constraints repeat one another; keep independent ones")
        values = numbers_in(space, values, "values")
        if values.ndim and values.shape[-1] not in (1, q):
            raise ValueError(f"values must be one number, or {q}: one for each constraint")
        with compute_context(space):
            found, middle = self.combinations(rows)
            if bool(xp.any(xp.isnan(middle))):
                raise ValueError("the constraints involve a coefficient that has no standard error")
            gap, middle = self.covariance.restated(rows, found - values)
            roots = xp.sqrt(diagonal(middle))
            scaled = middle / roots[..., None] / roots[..., None, :]
            if not bool(xp.all(xp.linalg.eigvalsh(scaled) > SINGULAR * space.eps)):
                raise ValueError(
                    "the constraints' covariance is singular or indefinite, as when there are no "
                    "more clusters than constraints; test fewer of them"
                )
            gap = gap / roots
            statistic = scalar(dot(gap, solve(scaled, gap))[..., 0])
        denominator = self.df[..., 0] if self.joint_f and self.df is not None else None
        return chi_squared(statistic, 0 * statistic + q, denominator)
