"""The links that statsmodels has and the library lacks, as the solver takes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .... import families
from ....backend import Array, Space, namespace, to_numpy
from ....families.base import Edge, PositiveMean
from ....families.calculus import Jet
from ....families.links import Link, _Power
from ....results.storage.records import pickled


@pickled("statsmodels:link.root")
@dataclass(frozen=True)
class Root(_Power):
    """mean = eta ** power, for any power."""

    name = "power"
    power: float  # type: ignore[misc]


@pickled("statsmodels:link.complement")
@dataclass(frozen=True)
class Complement(Link):
    """mean = 1 - link.inverse(sign * eta): a link for the failures, with its accurate tails."""

    link: Link
    sign: float

    def __call__(self, mean: Array) -> Array:
        return self.sign * self.link(1 - mean)

    def inverse(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):  # of the other tail
            return -namespace(eta).expm1(self.tails(eta)[1].value)

    def derivative(self, eta: Array) -> Array:
        return -self.sign * self.link.derivative(self.sign * eta)

    def second_derivative(self, eta: Array) -> Array:
        return -self.link.second_derivative(self.sign * eta)

    def tails(self, eta: Array) -> tuple[Jet, Jet]:
        failure, success = (
            Jet(value, self.sign * first, second)
            for value, first, second in self.link.tails(self.sign * eta)
        )
        return success, failure


@pickled("statsmodels:link.negative_binomial")
@dataclass(frozen=True)
class CanonicalNegativeBinomial(Link):
    """mean = 1 / (alpha (exp(-eta) - 1)), for eta < 0."""

    alpha: float
    unit = 0.0  # large means crowd against the pole at zero

    def __call__(self, mean: Array) -> Array:
        return -namespace(mean).log1p(1 / (self.alpha * mean))

    def inverse(self, eta: Array) -> Array:
        return 1 / (self.alpha * namespace(eta).expm1(-eta))

    def derivative(self, eta: Array) -> Array:
        mean = self.inverse(eta)
        return mean * (1 + self.alpha * mean)

    def second_derivative(self, eta: Array) -> Array:
        return self.derivative(eta) * (1 + 2 * self.alpha * self.inverse(eta))


@pickled("statsmodels:family.walled")
class WithEdges(families.Family):
    """A family that also knows where these links' domains end."""

    @property
    def edges(self) -> tuple[Edge, ...]:
        match self.distribution, self.link:
            case families.Binomial(), Complement(families.Log()):
                return (Edge(0.0, 0.0),)
            case families.Binomial(), Root(power):
                return (Edge(0.0, 0.0, power < 1),) * (power > 0) + (Edge(1.0, 1.0),)
            case PositiveMean() as distribution, Root(power):
                order = power * (2 - getattr(distribution, "power", 1))  # of the loss, near zero
                return (Edge(0.0, 0.0 if power > 0 else np.inf, order < 1),) * (order > 0)
        return super().edges


def on_host(function: Callable[[np.ndarray], Any], values: Array) -> Array:
    """Apply a function that knows only NumPy to an array of any library."""
    return Space.of(values).asarray(np.asarray(function(to_numpy(values).astype(float))))


@pickled("statsmodels:link.quantile")
@dataclass(frozen=True)
class Quantile(Link):
    """mean = the distribution function of a continuous distribution of ``scipy.stats``."""

    law: Any

    def __call__(self, mean: Array) -> Array:
        return on_host(self.law.ppf, mean)

    def inverse(self, eta: Array) -> Array:
        return on_host(self.law.cdf, eta)

    def derivative(self, eta: Array) -> Array:
        return on_host(self.law.pdf, eta)

    def tails(self, eta: Array) -> tuple[Jet, Jet]:
        # In logarithms throughout, since the mean soon rounds to 1.
        xp, density = namespace(eta), self.derivative(eta)
        bend = xp.where(density > 0, self.second_derivative(eta) / density, 0.0)
        jets = []
        for sign, log_tail in ((1, self.law.logcdf), (-1, self.law.logsf)):
            value = on_host(log_tail, eta)
            first = sign * xp.exp(on_host(self.law.logpdf, eta) - value)
            jets.append(Jet(value, first, first * (bend - first)))
        return jets[0], jets[1]


@pickled("statsmodels:link.custom")
@dataclass(frozen=True)
class Custom(Link):
    """A user's own link, with statsmodels' methods ``__call__``, ``inverse`` and ``deriv``."""

    link: Any

    def __call__(self, mean: Array) -> Array:
        return on_host(self.link, mean)

    def inverse(self, eta: Array) -> Array:
        return on_host(self.link.inverse, eta)

    def derivative(self, eta: Array) -> Array:
        return 1 / on_host(self.link.deriv, self.inverse(eta))
