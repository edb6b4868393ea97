"""Links: the map between the mean and the linear predictor eta."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ..backend import Array, Space, maybe, namespace
from ..backend.special import HALF_LOG_2PI, erfc, ndtri, polynomial
from .calculus import Jet, central_difference, log1p_ratio


class Link(ABC):
    """A link function. A new one needs `__call__`, `inverse` and `derivative`, all elementwise.

    The other methods follow from those. The built-in links override them with formulas that stay
    accurate when the mean is within rounding of 0 or 1.

    Examples
    --------
    >>> class CubeRoot(Link):
    ...     def __call__(self, mean): return mean ** (1 / 3)
    ...     def inverse(self, eta): return eta ** 3
    ...     def derivative(self, eta): return 3 * eta ** 2
    """

    # The natural size of a change in eta: 1 if eta is a pure number, 0 if it has y's units.
    unit: ClassVar[float] = 1.0
    # Whether inverse(-eta) = 1 - inverse(eta). If so, `tails` is only asked about eta <= 0.
    symmetric: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def __call__(self, mean: Array) -> Array:
        """The linear predictor at which the mean is ``mean``."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """The mean."""

    @abstractmethod
    def derivative(self, eta: Array) -> Array:
        """The derivative of the mean in eta."""

    def second_derivative(self, eta: Array) -> Array:
        """The second derivative of the mean in eta."""
        return central_difference(self.derivative, eta, self.unit)

    def mean(self, eta: Array) -> Jet:
        """The mean, with two derivatives."""
        return Jet(self.inverse(eta), self.derivative(eta), self.second_derivative(eta))

    def log_mean(self, eta: Array) -> Jet:
        """log(mean), with two derivatives; NaN where the mean is negative."""
        return _log(self.mean(eta))

    def tails(self, eta: Array) -> tuple[Jet, Jet]:
        """log(mean) and log(1 - mean), each with two derivatives."""
        mean = self.mean(eta)
        _, first, second = _log(Jet(1 - mean.value, -mean.first, -mean.second))
        return self.log_mean(eta), Jet(namespace(eta).log1p(-mean.value), first, second)

    def escape(self, y: Array) -> Array:
        """+1 or -1 where the mean comes nearest to ``y`` only at that infinity of eta, else 0."""
        xp = namespace(y)
        edges = self(Space.of(y).asarray([0.0, 1.0]))
        ways = xp.where(xp.isinf(edges), xp.sign(edges), 0.0)
        return xp.where(y <= 0, ways[0], xp.where(y >= 1, ways[1], 0.0))


def _log(f: Jet) -> Jet:
    first = f.first / f.value
    return Jet(namespace(first).log(f.value), first, f.second / f.value - first**2)


class _Power(Link):
    """mean = eta ** power."""

    unit = 0.0
    power: ClassVar[float]

    def __call__(self, mean: Array) -> Array:
        return mean ** (1 / self.power)

    def inverse(self, eta: Array) -> Array:
        return eta**self.power

    def derivative(self, eta: Array) -> Array:
        return self.power * eta ** (self.power - 1)

    def second_derivative(self, eta: Array) -> Array:
        if self.power == 1:
            return namespace(eta).zeros_like(eta)
        return self.power * (self.power - 1) * eta ** (self.power - 2)

    def log_mean(self, eta: Array) -> Jet:
        # NaN for eta < 0, even where the mean would be positive: the link must be one to one.
        first = self.power / eta
        return Jet(self.power * namespace(eta).log(eta), first, -first / eta)


@dataclass(frozen=True)
class Identity(_Power):
    """mean = eta."""

    power = 1


@dataclass(frozen=True)
class Inverse(_Power):
    """mean = 1 / eta."""

    power = -1


@dataclass(frozen=True)
class InverseSquare(_Power):
    """mean = 1 / sqrt(eta): R's ``1/mu^2``, which is canonical for the inverse Gaussian."""

    name = "inverse_square"
    power = -0.5


@dataclass(frozen=True)
class Sqrt(_Power):
    """mean = eta ** 2."""

    power = 2


@dataclass(frozen=True)
class Log(Link):
    """mean = exp(eta)."""

    def __call__(self, mean: Array) -> Array:
        return namespace(mean).log(mean)

    def inverse(self, eta: Array) -> Array:
        return namespace(eta).exp(eta)

    derivative = second_derivative = inverse

    def log_mean(self, eta: Array) -> Jet:
        xp = namespace(eta)
        return Jet(eta, xp.ones_like(eta), xp.zeros_like(eta))

    def tails(self, eta: Array) -> tuple[Jet, Jet]:
        xp = namespace(eta)
        mean, rest = xp.exp(eta), -xp.expm1(eta)
        value = xp.where(eta < -1, xp.log1p(-mean), xp.log(rest))
        return self.log_mean(eta), Jet(value, -mean / rest, -mean / rest**2)


@dataclass(frozen=True)
class Logit(Link):
    """mean = 1 / (1 + exp(-eta))."""

    symmetric = True

    def __call__(self, mean: Array) -> Array:
        xp = namespace(mean)
        return xp.log(mean) - xp.log1p(-mean)

    def inverse(self, eta: Array) -> Array:
        xp = namespace(eta)
        odds = xp.exp(xp.where(eta < 0, eta, -eta))
        return xp.where(eta < 0, odds, 1.0) / (1 + odds)

    def derivative(self, eta: Array) -> Array:
        return self.inverse(eta) * self.inverse(-eta)

    def second_derivative(self, eta: Array) -> Array:
        return -self.derivative(eta) * namespace(eta).tanh(eta / 2)

    def tails(self, eta: Array) -> tuple[Jet, Jet]:
        xp = namespace(eta)
        odds = xp.exp(eta)
        rest, log_rest = 1 / (1 + odds), -xp.log1p(odds)
        second = -odds * rest**2
        return Jet(eta + log_rest, rest, second), Jet(log_rest, -odds * rest, second)


@dataclass(frozen=True)
class Probit(Link):
    """mean = the standard normal distribution function."""

    symmetric = True

    def __call__(self, mean: Array) -> Array:
        return ndtri(mean)

    def inverse(self, eta: Array) -> Array:
        return erfc(eta * -math.sqrt(0.5)) * 0.5

    def derivative(self, eta: Array) -> Array:
        return namespace(eta).exp(-0.5 * eta * eta - HALF_LOG_2PI)

    def second_derivative(self, eta: Array) -> Array:
        return -eta * self.derivative(eta)

    def tails(self, eta: Array) -> tuple[Jet, Jet]:
        xp = namespace(eta)
        mean, density = self.inverse(eta), self.derivative(eta)
        positive = xp.maximum(mean, Space.of(eta).tiny)
        log_mean, hazard = xp.log(positive), density / positive
        excess = hazard + eta
        far = eta < (-12.0 if Space.of(eta).is_double else -4.0)
        if maybe(far):
            # The mean underflows and the excess cancels. Laplace's continued fraction does neither.
            z, fraction = xp.where(far, -eta, 12.0), 0.0
            for k in range(14, 0, -1):
                fraction = k / (z + fraction)
            excess, hazard = xp.where(far, fraction, excess), xp.where(far, z + fraction, hazard)
            log_mean = xp.where(far, -0.5 * z * z - HALF_LOG_2PI - xp.log(z + fraction), log_mean)
        falling = density / (mean - 1)
        rest = Jet(xp.log1p(-mean), falling, -falling * (eta + falling))
        return Jet(log_mean, hazard, -hazard * excess), rest


@dataclass(frozen=True)
class Cauchit(Link):
    """mean = the standard Cauchy distribution function."""

    symmetric = True

    def __call__(self, mean: Array) -> Array:
        xp = namespace(mean)
        tail = xp.minimum(mean, 1 - mean)
        size = xp.where(tail >= 0, 1 / xp.tan(math.pi * tail), math.nan)
        return xp.where(mean < 0.5, -size, size)

    def inverse(self, eta: Array) -> Array:
        xp = namespace(eta)
        return xp.atan2(xp.ones_like(eta), -eta) / math.pi

    def derivative(self, eta: Array) -> Array:
        return 1 / (math.pi * (1 + eta * eta))

    def second_derivative(self, eta: Array) -> Array:
        return -2 * math.pi * eta * self.derivative(eta) ** 2


@dataclass(frozen=True)
class CLogLog(Link):
    """mean = 1 - exp(-exp(eta))."""

    def __call__(self, mean: Array) -> Array:
        xp = namespace(mean)
        return xp.log(-xp.log1p(-mean))

    def inverse(self, eta: Array) -> Array:
        return -namespace(eta).expm1(-self._rate(eta))

    def derivative(self, eta: Array) -> Array:
        rate = self._rate(eta)
        return rate * namespace(eta).exp(-rate)

    def second_derivative(self, eta: Array) -> Array:
        return self.derivative(eta) * (1 - self._rate(eta))

    def tails(self, eta: Array) -> tuple[Jet, Jet]:
        xp, rate = namespace(eta), self._rate(eta)
        mean, rest, small = -xp.expm1(-rate), xp.exp(-rate), rate < 0.1
        value = xp.where(rate < 1, eta + xp.log(mean / rate), xp.log1p(-xp.minimum(rest, 0.5)))
        first = rate * rest / mean
        # first = rate / expm1(rate), whose series has the Bernoulli numbers.
        near = xp.where(small, rate, 0.0)
        series = polynomial((1 / 12, -1 / 720, 1 / 30240, -1 / 1209600), near * near)
        factor = xp.where(small, -near * (0.5 + near * series), 1 - rate - first)
        return Jet(value, first, first * factor), Jet(-rate, -rate, -rate)

    @staticmethod
    def _rate(eta: Array) -> Array:
        """exp(eta), kept off zero and infinity so that a product with zero stays zero."""
        space = Space.of(eta)
        limit = -math.log(space.tiny) - 1
        return space.xp.exp(space.xp.minimum(space.xp.maximum(eta, -limit), limit))


@dataclass(frozen=True)
class Softplus(Link):
    """mean = log(1 + exp(eta))."""

    def __call__(self, mean: Array) -> Array:
        xp = namespace(mean)
        return mean + xp.log(-xp.expm1(-mean))

    def inverse(self, eta: Array) -> Array:
        xp = namespace(eta)
        return xp.logaddexp(eta, xp.zeros_like(eta))

    def derivative(self, eta: Array) -> Array:
        return Logit().inverse(eta)

    def second_derivative(self, eta: Array) -> Array:
        return Logit().derivative(eta)

    def log_mean(self, eta: Array) -> Jet:
        # Below zero the mean is x L(x) with x = exp(eta) and L(x) = log(1 + x) / x.
        xp, negative = namespace(eta), eta < 0
        x = xp.exp(xp.where(negative, eta, 0.0))
        value, first, second = _log(log1p_ratio(x))
        below = (eta + value, 1 + x * first, x * (first + x * second))
        above = _log(self.mean(xp.where(negative, 0.0, eta)))
        return Jet(*(xp.where(negative, a, b) for a, b in zip(below, above)))
