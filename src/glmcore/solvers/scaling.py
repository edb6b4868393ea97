"""The sizes of the columns and of the predictors, which make every tolerance free of units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

from ..backend import Array, Space, bincount, cached, concat_last, jitted, namespace, pytree
from ..backend.batch import BatchIndex
from ..backend.linalg import dot

FIELDS = ("space", "widths", "norms", "sqrt_weight", "base_size", "intercept_factor")


@pytree(*FIELDS)
@dataclass(frozen=True)
class Scaling:
    """For a model with K linear predictors, whose P parameters lie end to end in ``theta``."""

    space: Space
    widths: tuple[int, ...]  # the number of parameters in each predictor
    norms: Array  # the weighted norm of each column, (..., P); a zero column counts as ones
    sqrt_weight: Array  # the square root of the sum of the weights, (..., 1)
    base_size: Array  # the size of each predictor when theta is zero, (..., K); never zero
    # The gradient of a column as the caller gave it is that of the centred column, plus its mean
    # times the intercept's. So parameters without an L1 term get a scale this much tighter.
    intercept_factor: Array | float = 1.0

    @classmethod
    def of(cls, space: Space, squares: Sequence[Array], weight: Array, base_size: Array) -> Self:
        """Build it from each predictor's mean ``squares`` of the columns, and the total weight."""
        widths = tuple(own.shape[-1] for own in squares)
        norms, sqrt_weight = _roots(weight, *squares)
        return cls(space, widths, norms, sqrt_weight, base_size)

    @cached
    def rms(self) -> Array:
        """The root mean square of each column, which turns a parameter into a change in eta."""
        return self.norms / self.sqrt_weight

    @cached
    def _predictor_of(self) -> Array:
        ends = self.space.indices(list(accumulate(self.widths)))
        places = self.space.arange(0, sum(self.widths))
        return self.space.xp.searchsorted(ends, places, side="right")

    def per_parameter(self, values: Array) -> Array:
        """Repeat each predictor's value ``(..., K)`` for each of its parameters."""
        if len(self.widths) == 1:
            return values  # which broadcasts
        return self.space.xp.take(values, self._predictor_of, axis=-1)

    def predictor_sizes(self, theta: Array) -> Array:
        """The root sum of squares of the terms that add up to each predictor, ``(..., K)``."""
        terms, count = theta * self.rms, len(self.widths)
        squares = dot(terms, terms) if count == 1 else bincount(self._predictor_of, terms**2, count)
        return self.space.xp.sqrt(squares) + self.base_size

    def gradient_sizes(self, residual_norm: Array, eta_error: Array) -> tuple[Array, Array]:
        """The largest that each entry of the gradient could be, and its rounding error over eps.

        Entry j is the inner product of column j with the residuals, so by Cauchy and Schwarz it is
        at most the product of their norms. Rounding in eta moves the residuals by a vector whose
        norm is eps times ``eta_error``.
        """
        bound = self.norms * self.per_parameter(residual_norm)
        return bound, bound + self.norms * self.per_parameter(eta_error)

    def restrict(self, index: Array, widths: tuple[int, ...]) -> Self:
        """Keep the parameters ``index``, of which each predictor has ``widths``."""
        return replace(self, widths=widths, norms=self.space.xp.take(self.norms, index, axis=-1))

    def take(self, members: BatchIndex) -> Self:
        """Keep some members of the batch."""
        return replace(self, **{name: members(getattr(self, name)) for name in FIELDS[2:]})


@jitted
def _roots(weight: Array, *squares: Array) -> tuple[Array, Array]:
    xp, square = namespace(weight), concat_last(squares)
    return xp.sqrt(weight * xp.where(square > 0, square, 1.0)), xp.sqrt(weight)
