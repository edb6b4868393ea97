"""A distribution paired with a link."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..backend import Array, Space
from .base import Distribution, Edge, PositiveMean, Terms
from .distributions import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
    Tweedie,
)
from .links import (
    Cauchit,
    CLogLog,
    Identity,
    Inverse,
    InverseSquare,
    Link,
    Log,
    Logit,
    Probit,
    Softplus,
    Sqrt,
)
from .negative_binomial import NegativeBinomial

_DISTRIBUTIONS = (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, NegativeBinomial, Tweedie)
_QUASI = (QuasiPoisson, QuasiBinomial)
_LINKS = (Identity, Log, Logit, Probit, CLogLog, Cauchit, Inverse, InverseSquare, Sqrt, Softplus)
_BINOMIAL_EDGES: dict[type, tuple[Edge, ...]] = {
    Identity: (Edge(0.0, 0.0), Edge(1.0, 1.0)),
    Sqrt: (Edge(0.0, 0.0), Edge(1.0, 1.0)),
    Log: (Edge(0.0, 1.0),),
    Inverse: (Edge(1.0, 1.0),),
    InverseSquare: (Edge(1.0, 1.0),),
    Softplus: (Edge(math.log(math.e - 1), 1.0),),
}
_POWERS: dict[type, float] = {Identity: 1, Sqrt: 2, Inverse: -1, InverseSquare: -0.5}
DISTRIBUTIONS: dict[str, Distribution] = {kind().name: kind() for kind in _DISTRIBUTIONS + _QUASI}
LINKS: dict[str, Link] = {kind().name: kind() for kind in _LINKS}


@dataclass(frozen=True, init=False)
class Family:
    """A distribution and a link: the `Loss` of a generalized linear model.

    Each may be given by name, as in `glmcore.fit`. All methods are elementwise in ``y`` and the
    linear predictor ``eta``.

    Examples
    --------
    >>> import numpy as np
    >>> Family("poisson", "log").terms(np.array([3.0]), np.array([0.0])).gradient
    array([-2.])
    """

    distribution: Distribution
    link: Link

    def __init__(self, distribution: Any = "gaussian", link: Any = None) -> None:
        distribution = _look_up("family", distribution, DISTRIBUTIONS, Distribution)
        link = _look_up("link", distribution.default_link if link is None else link, LINKS, Link)
        if isinstance(distribution, PositiveMean) and type(link) in (
            Logit,
            Probit,
            CLogLog,
            Cauchit,
        ):
            raise ValueError(
                f"the {link.name} link keeps the mean below 1, which does not suit the "
                f"{distribution.name} family; use log, softplus, sqrt, identity or inverse"
            )
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "link", link)

    def __str__(self) -> str:
        return f"{self.distribution.name}, {self.link.name} link"

    @property
    def unit(self) -> float:
        return self.link.unit

    @property
    def convex(self) -> bool:
        return type(self.link) in self.distribution.convex_links

    @property
    def quadratic(self) -> bool:
        return type(self.distribution) is Gaussian and type(self.link) is Identity

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The values of eta at which the domain ends although a row's loss may still be falling."""
        distribution, link = self.distribution, type(self.link)
        if isinstance(distribution, Binomial):
            return _BINOMIAL_EDGES.get(link, ())
        power = _POWERS.get(link)
        if not isinstance(distribution, PositiveMean) or power is None:
            return ()
        # Near zero, the loss of a row that can get there goes as eta ** exponent.
        exponent = power * (2 - getattr(distribution, "power", 1))
        mean = math.inf if power < 0 else 0.0
        return (Edge(0.0, mean, exponent < 1),) if exponent > 0 else ()

    def terms(self, y: Array, eta: Array) -> Terms:
        """The loss, and its gradient, Hessian and Fisher information in eta, at unit dispersion."""
        return self.distribution.terms(y, eta, self.link)

    def least_loss(self, y: Array) -> Array:
        """The loss of a perfect fit."""
        return self.distribution.least_loss(y)

    def deviance(self, y: Array, eta: Array) -> Array:
        """The unit deviance."""
        space, variance = Space.of(eta), self.distribution.variance
        xp, mean = space.xp, self.link.inverse(eta)
        plain = 2 * xp.maximum(self.terms(y, eta).loss - self.least_loss(y), 0.0)
        if getattr(self.distribution, "kind", "nb2") != "nb2":
            return plain
        # Near y that difference cancels. Simpson's rule for 2 int (y - m) / V(m) dm does not.
        at_mean, midway = variance(mean), variance((y + mean) / 2)
        near = abs(variance(y) - midway) + abs(midway - at_mean) < space.eps**0.2 * at_mean
        gap = y - mean
        return xp.where(near, gap * (gap / at_mean + 2 * gap / midway) / 3, plain)

    def log_prob(self, y: Array, eta: Array, dispersion: Any = 1.0) -> Array:
        """log p(y | eta), with its normalizing constant."""
        dispersion = Space.of(eta).asarray(dispersion)
        return self.distribution.saturated(y, dispersion) - self.deviance(y, eta) / (2 * dispersion)

    def mean_interval(self, eta: Array, reach: Array) -> tuple[Array, Array]:
        """The least and greatest mean for a linear predictor within ``reach`` of ``eta``."""
        xp, low, high = Space.of(eta).xp, eta - reach, eta + reach
        if type(self.link) in (Inverse, InverseSquare, Sqrt):  # monotone only on one side of zero
            low = xp.where(eta > 0, xp.maximum(low, 0.0), low)
            high = xp.where(eta < 0, xp.minimum(high, -Space.of(eta).tiny), high)
        ends = self.link.inverse(low), self.link.inverse(high)
        return xp.minimum(*ends), xp.maximum(*ends)

    def with_shape(self, shape: Any) -> "Family":
        """For a negative binomial: the same family with another shape."""
        return replace(self, distribution=replace(self.distribution, shape=shape))  # type: ignore[type-var]

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        """`terms`, in the form that the solver takes for any number of predictors."""
        loss, gradient, hessian, information = self.terms(y, etas[0])
        return Terms(loss, [gradient], [[hessian]], [[information]])

    def escape(self, y: Array) -> Sequence[Array]:
        """See `Link.escape`."""
        return [self.link.escape(y)]


def as_family(family: Any = "gaussian", link: Any = None) -> Family:
    """The `Family` that the ``family`` and ``link`` arguments of a fit describe."""
    if isinstance(family, Family):
        return family if link is None else Family(family.distribution, link)
    return Family(family, link)


def _look_up(argument: str, value: Any, known: dict[str, Any], kind: type) -> Any:
    if isinstance(value, kind):
        return value
    if isinstance(value, type) and issubclass(value, kind):
        return value()
    if isinstance(value, str) and value in known:
        return known[value]
    others = "; fit, fit_path and cross_validate also take 'multinomial' and 'cox'"
    shown = f"of type {type(value).__name__}" if hasattr(value, "shape") else repr(value)
    raise ValueError(
        f"unknown {argument} {shown}; pass one of {', '.join(known)}, "
        f"or a glmcore.families.{kind.__name__}" + others * (kind is Distribution)
    )
