"""From a solution to the estimates that are reported, and the optimum that has their covariance."""

from collections.abc import Callable
from functools import cached_property

from ...backend import Array
from ...backend.linalg import diagonal, times
from ...fitting.setup import Setup
from ...operators.shared import split_predictors
from ...results.optimum import Optimum
from ...solvers.objective import Point
from ...solvers.penalty import Penalty
from .parameters import estimates_of, join
from .posing import is_penalized


def estimated(
    setup: Setup, point: Point, penalty: Callable[[], Penalty]
) -> tuple[Array, Array, Optimum]:
    """``coef (..., K, p)``, ``intercept (..., K)``, and the optimum with those estimates."""
    space, xp, first = setup.objective.space, setup.objective.space.xp, setup.layouts[0]
    coef, intercept = estimates_of(setup, penalty(), point.theta)
    if setup.objective.loss.reference:  # type: ignore[attr-defined]
        return coef, intercept, Optimum.at(setup, point, penalty)
    is_lasso = xp.any(setup.penalty.kinked, axis=-1, keepdims=True)
    if any(layout.center is not first.center for layout in setup.layouts):
        setup = setup.centred_as(setup)
    theta = join(setup, xp.moveaxis(coef, -2, 0), xp.moveaxis(intercept, -1, 0))
    if first.center is not None:
        # A lasso's coefficients do not sum to zero, so a far column gives all predictors a huge
        # common part, which would round away the digits of the fit's statistics.
        each = split_predictors(theta, len(setup.layouts))
        common = xp.where(is_lasso, xp.mean(each[..., :1], axis=0), 0.0)
        is_intercept = space.arange(0, theta.shape[-1]) % setup.objective.scaling.widths[0] == 0
        theta = xp.where(is_intercept, theta - common, theta)
    return coef, intercept, Symmetric(setup, penalty, theta, point.loss)


class Symmetric(Optimum):
    """An optimum with a predictor for every class, whose common shift the rows leave open."""

    @cached_property
    def _shiftable(self) -> Array:
        """The parameters of the columns that are estimated in every class."""
        xp, count = self.space.xp, len(self.setup.layouts)
        return xp.concat([xp.all(split_predictors(self.estimated, count), axis=0)] * count, axis=-1)

    @cached_property
    def bread(self) -> Array:
        """That of the estimates as they are reported: less their mean over the classes.

        The shifts that the rows leave open are first given a curvature, which that then removes.
        """
        space, xp, width = self.space, self.space.xp, self.setup.objective.scaling.widths[0]
        count, index = len(self.setup.layouts), self.index
        alike = index[:, None] % width == index % width
        shiftable = xp.take(self._shiftable, index, axis=-1)
        loose = shiftable & xp.take(self.penalty.unpenalized, index, axis=-1)
        totals = times(xp.astype(alike, space.dtype), abs(diagonal(self.information)))
        roots = xp.sqrt(xp.where(loose, totals, 0.0)) / count
        filled = Optimum(self.setup, self.make_penalty, self.theta, self.loss)
        filled.index, filled.estimated = index, self.estimated
        filled.information = self.information + xp.where(
            alike, roots[..., None] * roots[..., None, :], 0.0
        )
        share = xp.where(
            is_penalized(self.penalty), 1 / count, xp.astype(index < width, space.dtype)
        )
        share = xp.where(shiftable, share, 0.0)
        change = space.eye(index.shape[0]) - xp.where(alike, share[..., None, :], 0.0)
        return change @ filled.bread @ change.mT

    def _independent(self) -> Array:
        first = self.space.arange(0, self.theta.shape[-1]) < self.setup.objective.scaling.widths[0]
        return self.estimated & ~(first & self._shiftable)
