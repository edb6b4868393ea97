"""The covariance and the goodness of fit of a multinomial model."""

import math
from functools import cached_property

from ...backend import Array, arithmetic, namespace, scalar
from ...backend.linalg import diagonal, times
from ...backend.special import gammaln
from ...families.multinomial import Softmax
from ...operators.rows import Chunk
from ...operators.shared import by_predictor
from ...results.optimum import Optimum
from ...results.statistics import Statistics
from .posing import is_penalized


class Symmetric(Optimum):
    """An optimum with a predictor for every class, whose common shift the rows leave open."""

    @cached_property
    def _shiftable(self) -> Array:
        """The parameters of the columns that are estimated in every class."""
        xp, count = self.space.xp, len(self.setup.layouts)
        return xp.concat([xp.all(by_predictor(self.estimated, count), axis=0)] * count, axis=-1)

    @cached_property
    def bread(self) -> Array:
        """That of the estimates as they are reported: less their mean over the classes.

        The shifts that the rows leave open are first given a curvature, which that then removes.
        """
        space, xp, width = self.space, self.space.xp, self.setup.problem.widths[0]
        count, index = len(self.setup.layouts), self.index
        alike = index[:, None] % width == index % width
        shiftable = xp.take(self._shiftable, index, axis=-1)
        loose = shiftable & xp.take(self.penalty.weightless, index, axis=-1)
        roots = (
            xp.sqrt(
                xp.where(
                    loose,
                    times(xp.astype(alike, space.dtype), abs(diagonal(self.information))),
                    0.0,
                )
            )
            / count
        )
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
        first = self.space.arange(0, self.theta.shape[-1]) < self.setup.problem.widths[0]
        return self.estimated & ~(first & self._shiftable)


class ClassStatistics(Statistics):
    """Counts have their multinomial coefficient in the likelihood, as a binomial's have theirs."""

    overdispersion = math.nan

    @cached_property
    def _sums(self) -> list[Array]:
        return self._summed(_misfit, self.setup.problem.loss)

    log_likelihood = property(lambda self: self._sums[2])

    @cached_property
    def null_deviance(self) -> Array:
        problem = self.setup.problem
        with arithmetic(self.space):
            deviance = problem.rows.sum(_misfit, problem.loss, self.setup.start)[1]
            return scalar(deviance[..., 0] + 0 * self.optimum.theta[..., 0])


def _misfit(chunk: Chunk, loss: Softmax, theta: Array) -> tuple[Array, ...]:
    """The rows with positive weight, the deviance and the log-likelihood."""
    xp, etas = namespace(theta), chunk.predictors(theta)
    likelihood = -loss.evaluate(chunk.y, etas).loss
    if chunk.counts is not None and chunk.trials is not None:
        orders = gammaln(chunk.trials + 1) - xp.sum(gammaln(chunk.counts + 1), axis=0)
        likelihood = likelihood + orders / chunk.trials
    counted = xp.sum(chunk.repeats(), axis=-1, keepdims=True)
    return counted, chunk.total(loss.deviance(chunk.y, etas)), chunk.total(likelihood)
