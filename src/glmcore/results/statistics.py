"""A GLM's goodness of fit, computed when first asked for, with R's conventions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from ..backend import Array, WithSettings, compute_context, scalar
from ..data.columns import Columns
from ..data.dataset import no_columns
from ..data.options import Options
from ..families import Binomial, Family, Gaussian, Poisson
from ..fitting.firth import with_jeffreys
from ..fitting.pipeline import MAX_ITER, read_control, solve_glm
from ..fitting.setup import Setup, set_up
from ..operators.rows import Chunk
from .errors.covariance import Covariance
from .optimum import Optimum
from .spans import Direction
from .storage.records import reduce, stored

STORED_COLUMNS = 1000  # a saved fit keeps its covariance up to this many parameters


@stored("figures")
@dataclass(frozen=True, eq=False)
class Figures:
    """What a saved or pickled fit keeps in place of its training rows."""

    n_obs: Array
    df_model: Array
    deviance: Array
    null_deviance: Array
    log_likelihood: Array
    dispersion: Array
    has_l1: bool
    has_l2: bool
    covariance: Covariance | None
    aliased: tuple[Direction | None, ...] = ()  # see `aliased_directions`
    overdispersion: Array = math.nan  # Pearson's dispersion, where the model holds it at 1

    @property
    def too_wide(self) -> bool:
        return self.covariance is None

    @property
    def optimum(self) -> Optimum:
        raise ValueError(
            "this needs the training rows, which a saved or pickled fit does not keep; "
            "ask before saving, or fit again"
        )


@dataclass(eq=False, repr=False)
class Statistics(WithSettings):
    """`Figures`, each computed on demand from the training rows."""

    optimum: Optimum
    family: Family
    # Not on demand: predictions need it, and must not depend on the training rows.
    aliased: tuple[Direction | None, ...] = ()

    def __post_init__(self) -> None:
        self.space, self.setup = self.optimum.space, self.optimum.setup
        self.model = self.setup.data.description

    @property
    def _anchor(self) -> Array:
        return self.optimum.theta

    def frozen(self) -> Figures:
        values = {f.name: getattr(self, f.name) for f in fields(Figures) if f.name != "covariance"}
        return Figures(
            **values, covariance=None if self.has_l1 or self.too_wide else self.covariance
        )

    @property
    def too_wide(self) -> bool:
        xp = self.space.xp
        return int(xp.max(xp.count_nonzero(self.optimum.estimated, axis=-1))) > STORED_COLUMNS

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce("figures", self.frozen())

    @cached_property
    def _sums(self) -> list[Array]:
        return self._summed(_misfit, self.family)

    def _summed(self, function: Callable[..., tuple[Array, ...]], model: Any) -> list[Array]:
        """The totals of ``function(chunk, model, theta)``, with the shape of the batch."""
        with compute_context(self.space):
            self.optimum.check_unchanged()
            sums = self.setup.objective.rows.sum(function, model, self.optimum.theta)
            return [total[..., 0] + 0 * self.optimum.theta[..., 0] for total in sums]

    n_obs = property(lambda self: self._sums[0])
    deviance = property(lambda self: self._sums[1])

    @cached_property
    def has_l1(self) -> bool:
        return bool(self.space.xp.any(self.optimum.penalty.kinked))

    @cached_property
    def has_l2(self) -> bool:
        parts = self.optimum.penalty.l2, self.optimum.penalty.matrix
        return any(part is not None and bool(self.space.xp.any(part != 0)) for part in parts)

    @cached_property
    def df_model(self) -> Array:
        """The coefficients estimated, with the intercept and without a shape."""
        with compute_context(self.space):
            return self.optimum.degrees_of_freedom - self.optimum.estimated_shapes()

    @cached_property
    def dispersion(self) -> Array:
        xp = self.space.xp
        if self.model.estimates_dispersion:
            return self.pearson
        return scalar(xp.full_like(self.optimum.theta[..., 0], self.model.dispersion or 1.0))

    @cached_property
    def overdispersion(self) -> Array:
        """For Poisson counts, and for binomial shares that are not all 0 or 1. Otherwise NaN."""
        kind, xp = type(self.family.distribution), self.space.xp
        if kind not in (Poisson, Binomial) or self.model.dispersion is not None:
            return math.nan * self.n_obs
        return scalar(xp.where((self._sums[3] > 0) | (kind is Poisson), self.pearson, math.nan))

    @property
    def pearson(self) -> Array:
        left = self.n_obs - self.df_model
        return self._sums[2] / self.space.xp.where(left > 0, left, math.nan)

    @cached_property
    def log_likelihood(self) -> Array:
        xp, distribution, objective = self.space.xp, self.family.distribution, self.setup.objective
        with compute_context(self.space):
            # As in R, the dispersion here is the deviance for each unit of weight, not Pearson's.
            count = (
                self.n_obs
                if isinstance(distribution, Gaussian)
                else objective.scaling.sqrt_weight[..., 0] ** 2
            )
            dispersion = self.deviance / count
            if not distribution.has_dispersion:
                dispersion = xp.ones_like(dispersion)
            elif self.model.dispersion is not None:
                dispersion = xp.full_like(dispersion, self.model.dispersion)
            (saturated,) = objective.rows.sum(_saturated, self.family, dispersion[..., None])
            value = saturated[..., 0] - self.deviance / (2 * dispersion)
            return scalar(xp.where(dispersion == 0, math.inf, value))

    @cached_property
    def null_deviance(self) -> Array:
        """Of the model with the same offset and intercept, and no columns."""
        data, zero = self.setup.data, 0 * self.optimum.theta[..., :1]
        with compute_context(self.space):
            rows = data.rows.map(_without_columns)
            theta = zero[..., :0]
            if self.setup.layouts[0].center is not None:
                model = data.description.with_predictor(0, columns=Columns(0))
                bare = replace(
                    data, rows=rows, chunk=None, description=model, batch=self.setup.batch
                )
                setup = with_jeffreys(set_up(self.family, bare, [Options()]))
                rows, theta = setup.objective.rows, self._null_optimum(setup)
            return scalar((rows.sum(_misfit, self.family, theta)[1] + zero)[..., 0])

    def _null_optimum(self, setup: Setup) -> Array:
        return solve_glm(setup, self.family, read_control(setup, None, MAX_ITER))[1].point.theta

    @cached_property
    def covariance(self) -> Covariance:
        with compute_context(self.space):
            return self.optimum.covariance(self.optimum.bread * self.dispersion[..., None, None])


def _misfit(chunk: Chunk, family: Family, theta: Array) -> tuple[Array, ...]:
    """The rows with positive weight, the deviance, Pearson's statistic, and the shares' weight."""
    xp, eta = chunk.designs[0].space.xp, chunk.predictors(theta)[0]
    counted = xp.sum(chunk.repeats(), axis=-1, keepdims=True)
    gap = chunk.y - (mean := family.link.inverse(eta))
    pearson = xp.where(gap == 0, 0.0, gap**2 / family.distribution.variance(mean))
    shares = xp.astype((chunk.y > 0) & (chunk.y < 1), chunk.y.dtype)
    return (
        counted,
        chunk.total(family.deviance(chunk.y, eta)),
        chunk.total(pearson),
        chunk.total(shares),
    )


def _saturated(chunk: Chunk, family: Family, dispersion: Array) -> tuple[Array]:
    xp, weights = chunk.designs[0].space.xp, chunk.prior()
    own = chunk.each().prior() if chunk.trials is None else chunk.trials
    values = weights / own * family.distribution.weighted_saturated(chunk.y, dispersion, own)
    return (xp.sum(xp.where(weights > 0, values, 0.0), axis=-1, keepdims=True),)


def _without_columns(chunk: Chunk) -> Chunk:
    return chunk._replace(designs=(no_columns(chunk),))
