"""The mean and its slope in each row, with the gradients of their weighted sums over the rows.

The gradients, one for each predictor with its intercept first, are what the delta method needs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from ...backend import Array, Space, concat_last, scatter
from ...families.calculus import Jet
from ...operators.base import Operator
from ..fitted import Mean
from .variables import Block

Blocks = Sequence[Sequence[Block]]  # some for each predictor


def mean_of(function: Callable[[Array], Jet], etas: Sequence[Array]) -> Jet:
    """The `Mean` of a model with one predictor."""
    value, first, second = function(etas[0])
    return Jet(value, [first], [[second]])


def product(blocks: Sequence[Block], coef: Array) -> Array:
    """What these columns add to the predictor."""
    space = Space.of(coef)
    return sum(X.matvec(space.xp.take(coef, space.indices(at), axis=-1)) for at, X in blocks)


@dataclass(frozen=True)
class Averages:
    designs: Sequence[Operator]
    coefs: Sequence[Array]
    etas: Sequence[Array]
    mean: Mean
    weights: Array

    def mean_with(self, old: Blocks, new: Blocks) -> tuple[Array, list[Array]]:
        """The mean once the columns ``old`` are replaced by ``new``."""
        parts = zip(self.etas, self.coefs, old, new)
        mean = self.mean([eta - product(a, coef) + product(b, coef) for eta, coef, a, b in parts])
        return mean.value, [
            self._whole(k, u) - self._some(k, old[k], u) + self._some(k, new[k], u)
            for k, u in enumerate(map(self.weigh, mean.first))
        ]

    def slope(self, slopes: Blocks) -> tuple[Array, list[Array]]:
        """The mean's derivative in a variable, from those of the columns."""
        mean, moves = self._at_rows, [product(*pair) for pair in zip(slopes, self.coefs)]

        def chained(derivatives: Sequence[Array]) -> Array:
            return sum(derivative * move for derivative, move in zip(derivatives, moves))

        return chained(mean.first), [
            self._whole(k, self.weigh(chained(second)))
            + self._some(k, slopes[k], self.weigh(first))
            for k, (first, second) in enumerate(zip(mean.first, mean.second))
        ]

    def weigh(self, values: Array) -> Array:
        """A row of weight zero gives zero, even from NaN."""
        return self.designs[0].space.xp.where(self.weights > 0, self.weights * values, 0.0)

    @cached_property
    def _at_rows(self) -> Jet:
        return self.mean(self.etas)

    def _whole(self, k: int, u: Array) -> Array:
        X = self.designs[k]
        return concat_last([X.space.xp.sum(u, axis=-1, keepdims=True), X.rmatvec(u)])

    def _some(self, k: int, blocks: Sequence[Block], u: Array) -> Array:
        space, size = self.designs[k].space, self.designs[k].shape[-1] + 1
        return sum(scatter(X.rmatvec(u), space.indices(at + 1), size) for at, X in blocks)
