"""The goodness of fit of a zero-inflated model."""

import math
from functools import cached_property

from ...backend import Array, compute_context
from ...families.negative_binomial import log_normalizer
from ...families.zero_inflated import ZeroInflated
from ...operators.rows import Chunk
from ...results.statistics import Statistics


class InflatedStatistics(Statistics):
    """A mixture has no saturated model, and so no deviance."""

    overdispersion = math.nan

    @cached_property
    def _sums(self) -> list[Array]:
        return self._summed(_likelihood, self.setup.objective.loss)

    log_likelihood = property(lambda self: self._sums[1])
    deviance = null_deviance = property(lambda self: math.nan * self.n_obs)

    @cached_property
    def df_model(self) -> Array:
        """With the shape. A parameter that ended on the edge of its range was still estimated."""
        xp, given, optimum = self.space.xp, self.setup.penalty, self.optimum
        on_edge = given.unpenalized & (given.bounds[0] < given.bounds[1]) & ~optimum.estimated
        with compute_context(self.space):
            return optimum.degrees_of_freedom + xp.sum(
                xp.astype(on_edge, self.space.dtype), axis=-1
            )


def _likelihood(chunk: Chunk, loss: ZeroInflated, theta: Array) -> tuple[Array, Array]:
    xp, terms = chunk.designs[0].space.xp, loss.evaluate(chunk.y, chunk.predictors(theta))
    counted = xp.sum(chunk.repeats(), axis=-1, keepdims=True)
    return counted, chunk.total(log_normalizer(loss.distribution, chunk.y) - terms.loss)
