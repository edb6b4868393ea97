"""The goodness of fit of a multinomial model."""

import math
from functools import cached_property

from ...backend import Array, compute_context, namespace, scalar
from ...backend.special import gammaln
from ...families.multinomial import Softmax
from ...operators.rows import Chunk
from ...results.statistics import Statistics


class ClassStatistics(Statistics):
    """Counts have their multinomial coefficient in the likelihood, as a binomial's have theirs."""

    overdispersion = math.nan

    @cached_property
    def _sums(self) -> list[Array]:
        return self._summed(_misfit, self.setup.objective.loss)

    log_likelihood = property(lambda self: self._sums[2])

    @cached_property
    def null_deviance(self) -> Array:
        objective = self.setup.objective
        with compute_context(self.space):
            deviance = objective.rows.sum(_misfit, objective.loss, self.setup.start)[1]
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
