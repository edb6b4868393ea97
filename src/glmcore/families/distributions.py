"""The Gaussian, binomial and power-variance distributions."""

import math
from dataclasses import dataclass
from typing import Any

from ..backend import Array, Space, namespace
from ..backend.autodiff import refuse_gradient
from ..backend.special import HALF_LOG_2PI, STIRLING, gammaln, polynomial
from .base import Distribution, PositiveMean, Terms
from .calculus import xlogx
from .links import CLogLog, Identity, Inverse, InverseSquare, Link, Log, Logit, Probit, Softplus


@dataclass(frozen=True)
class Gaussian(Distribution):
    """Variance 1."""

    name = "gaussian"
    default_link = "identity"
    convex_links = (Identity,)

    def variance(self, mean: Array) -> Array:
        return namespace(mean).ones_like(mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def saturated(self, y: Array, dispersion: Array) -> Array:
        xp = namespace(y)
        return xp.zeros_like(y) - HALF_LOG_2PI - 0.5 * xp.log(dispersion)

    def weighted_saturated(self, y: Array, dispersion: Array, weights: Array) -> Array:
        return self.saturated(y, dispersion / weights)

    def terms(self, y: Array, eta: Array, link: Link) -> Terms:
        mean = None if type(link) is Identity else link.mean(eta)
        residual = (eta if mean is None else mean.value) - y
        ones = self.variance(residual)
        terms = Terms(0.5 * residual * residual, residual, ones, ones)
        return terms if mean is None else terms.through(mean)


@dataclass(frozen=True)
class Binomial(Distribution):
    """Variance mean (1 - mean). The response is a share of successes; weights are the trials."""

    name = "binomial"
    support = "0 <= y <= 1; for counts pass y = successes / trials with weights = trials"
    default_link = "logit"
    has_dispersion = False
    convex_links = (Logit, Probit, CLogLog)

    def contains(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        xp = namespace(y)
        success, failure = xp.where(y > 0, mean, 1.0), xp.where(y < 1, 1 - mean, 1.0)
        return -2 * (y * xp.log(success) + (1 - y) * xp.log(failure) + self.least_loss(y))

    def least_loss(self, y: Array) -> Array:
        return -xlogx(y) - xlogx(1 - y)

    def saturated(self, y: Array, dispersion: Array) -> Array:
        return self.weighted_saturated(y, dispersion, namespace(y).ones_like(y))

    def weighted_saturated(self, y: Array, dispersion: Array, weights: Array) -> Array:
        successes, failures = weights * y, weights * (1 - y)
        return _at_own_mean(successes) + _at_own_mean(failures) - _at_own_mean(weights)

    def start(self, average: Array) -> Array:
        xp = namespace(average)
        return xp.where((average > 0) & (average < 1), average, 0.5)

    def terms(self, y: Array, eta: Array, link: Link) -> Terms:
        xp = namespace(eta)
        if not link.symmetric:
            return self._from_tails(y, 1 - y, eta, link)
        # Work in the lower tail, where the mean keeps its digits, by swapping the labels.
        upper = xp.astype(eta > 0, eta.dtype)
        sign, miss = 1 - 2 * upper, upper - y
        if type(link) is not Logit:
            terms = self._from_tails(-sign * miss, 1 + sign * miss, sign * eta, link)
            return terms._replace(gradient=sign * terms.gradient)
        # The canonical link: gradient = mean - y and Hessian = variance.
        odds = xp.exp(sign * eta)
        total = 1 + odds
        tail = odds / total
        variance = tail / total
        log1p = xp.log(total) + (odds - (total - 1))  # restores what the sum lost, at half the cost
        return Terms(miss * eta + log1p, miss + sign * tail, variance, variance)

    @staticmethod
    def _from_tails(successes: Array, failures: Array, eta: Array, link: Link) -> Terms:
        lower, upper = link.tails(eta)
        loss, gradient, hessian = (-(successes * a + failures * b) for a, b in zip(lower, upper))
        return Terms(loss, gradient, hessian, -lower.first * upper.first)


@dataclass(frozen=True)
class QuasiBinomial(Binomial):
    """The binomial's variance times a dispersion. It has no likelihood."""

    name = "quasibinomial"
    has_dispersion = True

    def weighted_saturated(self, y: Array, dispersion: Array, weights: Array) -> Array:
        return y * math.nan


def _at_own_mean(count: Array) -> Array:
    """log(count^count exp(-count) / count!), without the cancellation of its terms."""
    xp = namespace(count)
    small, large = xp.where(count < 10, count, 0.0), xp.where(count < 10, 10.0, count)
    stirling = -HALF_LOG_2PI - 0.5 * xp.log(large) - polynomial(STIRLING, 1 / large**2) / large
    return xp.where(count < 10, xlogx(small) - small - gammaln(small + 1), stirling)


class _PowerVariance(PositiveMean):
    """Variance mean ** power."""

    power: float

    @property
    def support(self) -> str:
        return "y >= 0" if self.power < 2 else "y > 0; for exact zeros use Tweedie(1.5)"

    def contains(self, y: Array) -> Array:
        return y >= 0 if self.power < 2 else y > 0

    def variance(self, mean: Array) -> Array:
        return mean**self.power

    def log_terms(self, y: Array, t: Array) -> Terms:
        # The gradient is mean^a - y mean^b, and the loss is its integral in t.
        xp, a, b = namespace(t), 2 - self.power, 1 - self.power
        first, second = xp.exp(a * t), y * xp.exp(b * t)
        if self.power < 2:
            second = xp.where(y > 0, second, 0.0)
        loss = (first / a if a else t) - (second / b if b else y * t)
        return Terms(loss, first - second, a * first - b * second, first)


@dataclass(frozen=True)
class Poisson(_PowerVariance):
    """Variance equal to the mean."""

    name = "poisson"
    power = 1
    has_dispersion = False
    convex_links = (Log, Softplus)

    def log_terms(self, y: Array, t: Array) -> Terms:
        mean = namespace(t).exp(t)
        return Terms(mean - y * t, mean - y, mean, mean)

    def saturated(self, y: Array, dispersion: Array) -> Array:
        return _at_own_mean(y / dispersion)


@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    """The Poisson's variance times a dispersion. It has no likelihood."""

    name = "quasipoisson"
    has_dispersion = True

    def saturated(self, y: Array, dispersion: Array) -> Array:
        return y * math.nan


@dataclass(frozen=True)
class Gamma(_PowerVariance):
    """Variance mean ** 2."""

    name = "gamma"
    power = 2
    convex_links = (Log, Inverse)

    def saturated(self, y: Array, dispersion: Array) -> Array:
        return _at_own_mean(1 / dispersion) - namespace(y).log(y * dispersion)


@dataclass(frozen=True)
class InverseGaussian(_PowerVariance):
    """Variance mean ** 3."""

    name = "inverse_gaussian"
    power = 3
    convex_links = (InverseSquare,)

    def saturated(self, y: Array, dispersion: Array) -> Array:
        xp = namespace(y)
        return -HALF_LOG_2PI - 0.5 * xp.log(dispersion) - 1.5 * xp.log(y)


@dataclass(frozen=True)
class Tweedie(_PowerVariance):
    """Variance mean ** power. Between 1 and 2 it is a Poisson sum of gammas, with exact zeros.

    Parameters
    ----------
    power
        At least 1, or None for `glmcore.fit` to estimate it between 1 and 2. The log-likelihood
        is NaN for powers above 2 other than 3.
    """

    power: Any = 1.5
    name = "tweedie"

    def __post_init__(self) -> None:
        refuse_gradient(self.power, "power")
        if self.power is None:
            return
        if not 1 <= self.power < math.inf:
            raise ValueError(f"power is {self.power}, but the Tweedie family needs power >= 1")
        object.__setattr__(self, "power", float(self.power))

    @property
    def support(self) -> str:
        return Poisson().support if self.power is None else super().support

    def contains(self, y: Array) -> Array:
        return Poisson().contains(y) if self.power is None else super().contains(y)

    @property
    def convex_links(self) -> tuple[type[Link], ...]:  # type: ignore[override]
        return (Log,) if self.power <= 2 else ()

    def saturated(self, y: Array, dispersion: Array) -> Array:
        for named in (Poisson(), Gamma(), InverseGaussian()):
            if self.power == named.power:
                return named.saturated(y, dispersion)
        if self.power > 2:
            return y * math.nan
        return namespace(y).where(y > 0, self._compound_density(y, dispersion), 0.0)

    def _compound_density(self, y: Array, dispersion: Array) -> Array:
        """Sum, over the number j of gamma summands, P(j) times the density of y given j.

        The terms form a bell around j = rate. Once the bell is wide, every few terms determine
        the sum to full precision, so a fixed number of them serves any rate.
        """
        xp, shape = namespace(y), (2 - self.power) / (self.power - 1)
        y = xp.where(y > 0, y, 1.0)
        rate = (y ** (2 - self.power) / (dispersion * (2 - self.power)))[..., None]
        stride = xp.maximum(xp.floor(xp.sqrt(rate / (1 + shape)) / 2), 1.0)
        first = xp.maximum(xp.round(rate) - 36 * stride, 1.0)
        j = first + stride * Space.of(y).asarray(range(80))
        divergence = j * xp.log1p((j - rate) / rate) - (j - rate)
        logs = _at_own_mean(j) + _at_own_mean(j * shape) + xp.log(j * shape * stride)
        logs = logs - (1 + shape) * divergence
        peak = xp.max(logs, axis=-1)
        return peak + xp.log(xp.sum(xp.exp(logs - peak[..., None]), axis=-1) / y)
