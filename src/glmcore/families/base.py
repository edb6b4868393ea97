"""What a distribution provides, and what the solver asks of a loss."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from ..backend import Array, namespace
from ..operators.rows import Chunk
from .calculus import Jet, central_difference
from .links import Link, Log


class Terms(NamedTuple):
    """A loss and its derivatives in the linear predictor, with one entry a row.

    For a `Loss` of several predictors, ``gradient`` is a list of such arrays, and ``hessian`` and
    ``information`` are lists of lists, or `Coupled`.
    """

    loss: Array
    gradient: Any
    hessian: Any  # the exact second derivative
    information: Any  # its expectation over y, which is never negative

    def through(self, inner: Jet) -> "Terms":
        """The chain rule: these are terms in some t, and ``inner`` is t as a function of eta."""
        square = inner.first**2
        hessian = self.hessian * square + self.gradient * inner.second
        return Terms(self.loss, self.gradient * inner.first, hessian, self.information * square)


class Coupled(ABC):
    """A Hessian in the predictors with more structure than a table of one array for each pair.

    ``[k][m]`` still gives each row's own second derivative, or an upper bound of that size.
    """

    @abstractmethod
    def __getitem__(self, k: int) -> Sequence[Array]: ...

    def diagonal(self) -> Sequence[Array]:
        """``[k][k]`` for each predictor. This default is for a single one."""
        return [self[0][0]]

    @abstractmethod
    def times(self, changes: Sequence[Array]) -> Sequence[Array]:
        """How the gradient, for a unit of weight, follows these changes of the predictors."""

    @abstractmethod
    def gram(self, chunk: Chunk) -> Array:
        """The Hessian in the parameters of the chunk's designs."""


Curvature = list[list[Array]] | Coupled  # the rows' second derivatives in each pair of predictors


def diagonal_of(curvature: Curvature) -> Sequence[Array]:
    if isinstance(curvature, Coupled):
        return curvature.diagonal()
    return [row[k] for k, row in enumerate(curvature)]


class Edge(NamedTuple):
    """A value of eta at which the domain ends although a row's loss may still be falling."""

    eta: float
    mean: float  # rows with this response can touch it; if it is infinite, all rows can
    steep: bool = False  # whether their loss ends with an infinite slope


class Loss(Protocol):
    """The part of a model that the solver minimizes, row by row."""

    @property
    def unit(self) -> float:
        """See `Link.unit`."""

    @property
    def convex(self) -> bool:
        """Whether the exact Hessian is safe to use everywhere."""

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        """The terms at one array for each predictor. The loss is NaN outside its domain.

        ``information`` may be any positive semidefinite stand-in for ``hessian``.
        """

    def escape(self, y: Array) -> Sequence[Array]:
        """For each predictor: +1 or -1 in rows whose loss falls all the way to that infinity."""


class RelativeLoss(ABC):
    """A `Loss` that compares predictors or rows, so that `escape` cannot tell what helps a row."""

    @abstractmethod
    def margins(self, y: Array, changes: Sequence[Array]) -> list[Array]:
        """Arrays that are positive in the rows that these changes help, and negative if harmed."""


class Distribution(ABC):
    """An exponential dispersion family. A new one needs `variance` and `deviance`.

    Examples
    --------
    >>> class Quasi(Distribution):
    ...     support = "y > 0"
    ...     def contains(self, y): return y > 0
    ...     def variance(self, mean): return mean ** 4
    ...     def deviance(self, y, mean):
    ...         return 1 / (3 * y**2) + 2 * y / (3 * mean**3) - 1 / mean**2
    """

    default_link: ClassVar[str] = "log"
    has_dispersion: ClassVar[bool] = True  # whether inference estimates a dispersion
    # Links under which the loss is convex on the whole line, so the exact Hessian is safe.
    convex_links: ClassVar[tuple[type[Link], ...]] = ()

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def support(self) -> str:
        """`contains` in words, for error messages."""
        return "y in its support"

    def contains(self, y: Array) -> Array:
        """Where ``y`` is a possible response."""
        return namespace(y).isfinite(y)

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """The variance at unit dispersion."""

    @abstractmethod
    def deviance(self, y: Array, mean: Array) -> Array:
        """The unit deviance: twice the log-likelihood at ``mean = y`` less that at ``mean``."""

    def saturated(self, y: Array, dispersion: Array) -> Array:
        """log p(y) at ``mean = y``. Without it, the log-likelihood and AIC are NaN."""
        return y * math.nan

    def weighted_saturated(self, y: Array, dispersion: Array, weights: Array) -> Array:
        """`saturated` with a prior weight, as R counts it."""
        return weights * self.saturated(y, dispersion)

    def terms(self, y: Array, eta: Array, link: Link) -> Terms:
        """The loss, -log p(y | eta) at unit dispersion plus any function of y alone."""
        mean = link.mean(eta)
        information = 1 / self.variance(mean.value)
        gradient = (mean.value - y) * information
        slope = central_difference(self.variance, mean.value, 0.0)
        hessian = information * (1 - gradient * slope)
        return Terms(self.deviance(y, mean.value) / 2, gradient, hessian, information).through(mean)

    def least_loss(self, y: Array) -> Array:
        """The loss at ``mean = y``."""
        return namespace(y).zeros_like(y)

    def start(self, average: Array) -> Array:
        """A mean to start from, given the average response."""
        return average


class PositiveMean(Distribution):
    """A distribution whose loss is written in t = log(mean), where no tail underflows."""

    @abstractmethod
    def log_terms(self, y: Array, t: Array) -> Terms:
        """The loss and its derivatives in t."""

    @property
    def support(self) -> str:
        return "y >= 0"

    def contains(self, y: Array) -> Array:
        return y >= 0

    def terms(self, y: Array, eta: Array, link: Link) -> Terms:
        if type(link) is Log:
            return self.log_terms(y, eta)
        t = link.log_mean(eta)
        return self.log_terms(y, t.value).through(t)

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (self.log_terms(y, namespace(y).log(mean)).loss - self.least_loss(y))

    def least_loss(self, y: Array) -> Array:
        xp = namespace(y)
        return xp.where(y > 0, self.log_terms(y, xp.log(xp.where(y > 0, y, 1.0))).loss, 0.0)

    def start(self, average: Array) -> Array:
        return namespace(average).where(average > 0, average, 0.5)
