"""The thirteen ready families, as pairings of glmcore's distributions and links."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from ... import families as core
from ...backend import Array, Space, namespace
from ...data.checks import first_where, numbers_in
from ...operators.differentiable import checkable
from .family import ExponentialFamily

_UNIT_VARIATION = math.sqrt(math.log(2))  # the log-normal's scale at which variance = mean^2


class Pairing(ExponentialFamily):
    """A family in which ``response / size`` follows `_core_family` with a prior ``weight``."""

    _distribution: ClassVar[core.Distribution]
    _link: ClassVar[core.Link]
    _parameter: Any = 1.0

    def _keep(self, value: Any, argument: str, name: str | None, zero: bool = False) -> None:
        ExponentialFamily.__init__(self, name)
        array = numbers_in(Space(), checkable(value, 1.0), argument)
        if (bad := array < 0 if zero else array <= 0).any():
            least = ">= 0" if zero else "> 0"
            raise ValueError(f"{first_where(bad, array, argument)}, but must be {least}")
        self._parameter = value

    def _given(self, like: Array) -> Array:
        return Space.of(like).asarray(self._parameter)

    def _core_family(self, like: Array) -> core.Family:
        return core.Family(self._distribution, self._link)

    def _size_and_weight(self, like: Array) -> tuple[Any, Any]:
        """Each is None where it is one."""
        return None, None

    def _contains(self, response: Array) -> Array:
        """Where the response is possible."""
        size = self._size_and_weight(response)[0]
        if size is not None and isinstance(self._distribution, core.Binomial):
            return (response >= 0) & (response <= size)
        return self._distribution.contains(response)

    def _check(self, response: Array) -> None:
        """Raise if a response is not."""
        xp, good = namespace(response), self._contains(response)
        if not bool(xp.all(good)):
            support = self._distribution.support.partition(";")[0].replace("y", "response", 1)
            if isinstance(self, Binomial):
                support = support.replace("1", "total_count")
            where = first_where(~good, xp.broadcast_to(response, good.shape), "response")
            raise ValueError(f"{where}, but {type(self).__name__} needs {support}")

    def _call(self, r: Array) -> tuple[Array, Array, Array]:
        family, (size, weight) = self._core_family(r), self._size_and_weight(r)
        if self._link.symmetric:  # from the nearer tail, where mean (1 - mean) keeps its digits
            xp = namespace(r)
            tail = self._link.inverse(xp.where(r > 0, -r, r))
            mean, variance = xp.where(r > 0, 1 - tail, tail), family.distribution.variance(tail)
        else:
            mean = self._link.inverse(r)
            variance = family.distribution.variance(mean)
        slope = variance if type(self._link) is core.Logit else self._link.derivative(r)
        if size is not None:  # here the weight equals the size
            return size * mean, size * variance, size * slope
        return mean, variance if weight is None else variance / weight, slope

    def _log_prob(self, response: Array, r: Array) -> Array:
        return self._core_family(r).log_prob(response, r)

    def _as_distribution(self, r: Array) -> "Moments":
        return Moments(self, r)


@dataclass(frozen=True)
class Moments:
    """What a ready family's ``as_distribution`` returns. It draws no samples."""

    model: ExponentialFamily
    linear_response: Array

    def mean(self) -> Array:
        return self.model(self.linear_response)[0]

    def variance(self) -> Array:
        return self.model(self.linear_response)[1]

    def stddev(self) -> Array:
        return self.variance() ** 0.5

    def log_prob(self, value: Any) -> Array:
        return self.model.log_prob(value, self.linear_response)

    def prob(self, value: Any) -> Array:
        log_prob = self.log_prob(value)
        return namespace(log_prob).exp(log_prob)


class Bernoulli(Pairing):
    """A response of 0 or 1, with mean ``sigmoid(r)``.

    Examples
    --------
    >>> Bernoulli()([0.0])
    (array([0.5]), array([0.25]), array([0.25]))
    """

    _distribution, _link = core.Binomial(), core.Logit()

    def _log_prob(self, response: Array, r: Array) -> Array:
        return -self._core_family(r).terms(response, r).loss


class BernoulliNormalCDF(Pairing):
    """A response of 0 or 1, whose mean is the standard normal distribution function of ``r``."""

    _distribution, _link = core.Binomial(), core.Probit()
    _log_prob = Bernoulli._log_prob


class Binomial(Pairing):
    """The successes in ``total_count`` trials, with mean ``total_count * sigmoid(r)``."""

    _distribution, _link = core.Binomial(), core.Logit()

    def __init__(self, total_count: Any = 1.0, name: str | None = None) -> None:
        self._keep(total_count, "total_count", name, zero=True)

    def _size_and_weight(self, like: Array) -> tuple[Any, Any]:
        return (self._given(like),) * 2

    def _log_prob(self, response: Array, r: Array) -> Array:
        trials, family = self._given(r), self._core_family(r)
        share = response / namespace(r).where(trials > 0, trials, 1.0)
        excess = family.terms(share, r).loss - family.least_loss(share)
        return family.distribution.weighted_saturated(share, 1.0, trials) - trials * excess


class _Gamma(Pairing):
    _distribution = core.Gamma()

    def __init__(self, concentration: Any = 1.0, name: str | None = None) -> None:
        self._keep(concentration, "concentration", name)

    def _size_and_weight(self, like: Array) -> tuple[Any, Any]:
        return (self._given(like),) * 2

    def _log_prob(self, response: Array, r: Array) -> Array:
        xp, size, zero = namespace(r), self._given(r), response == 0
        inside = self._core_family(r).log_prob(xp.where(zero, 1.0, response / size), r, 1 / size)
        # Near zero the density is response^(size - 1) / mean^size, up to a constant.
        edge = xp.where(
            size > 1, -math.inf, xp.where(size < 1, math.inf, -self._link.log_mean(r).value)
        )
        return xp.where(zero, edge, inside - xp.log(size))


class GammaExp(_Gamma):
    """A gamma response with mean ``concentration * exp(r)``."""

    _link = core.Log()


class GammaSoftplus(_Gamma):
    """A gamma response with mean ``concentration * softplus(r)``."""

    _link = core.Softplus()


class Poisson(Pairing):
    """A count with mean ``exp(r)``."""

    _distribution, _link = core.Poisson(), core.Log()


class PoissonSoftplus(Pairing):
    """A count with mean ``softplus(r)``."""

    _distribution, _link = core.Poisson(), core.Softplus()


class _Normal(Pairing):
    _distribution = core.Gaussian()

    def __init__(self, scale: Any = 1.0, name: str | None = None) -> None:
        self._keep(scale, "scale", name)

    def _size_and_weight(self, like: Array) -> tuple[Any, Any]:
        return None, 1 / self._given(like) ** 2

    def _log_prob(self, response: Array, r: Array) -> Array:
        return self._core_family(r).log_prob(response, r, self._given(r) ** 2)


class Normal(_Normal):
    """A normal response with mean ``r`` and standard deviation ``scale``."""

    _link = core.Identity()


class NormalReciprocal(_Normal):
    """A normal response with mean ``1 / r`` and standard deviation ``scale``."""

    _link = core.Inverse()


class _LogNormal(Pairing):
    # A fit sees only the mean and the variance, which is a multiple of mean^2 as for the gamma.
    _distribution = core.Gamma()

    def __init__(self, scale: Any = _UNIT_VARIATION, name: str | None = None) -> None:
        self._keep(scale, "scale", name)

    def _size_and_weight(self, like: Array) -> tuple[Any, Any]:
        return None, 1 / namespace(like).expm1(self._given(like) ** 2)

    def _log_prob(self, response: Array, r: Array) -> Array:
        logs, square = namespace(r).log(response), self._given(r) ** 2
        middle = self._link.log_mean(r).value - square / 2
        return core.as_family("gaussian").log_prob(logs, middle, square) - logs


class LogNormal(_LogNormal):
    """A response with mean ``exp(r)``, whose logarithm is normal with deviation ``scale``."""

    _link = core.Log()


class LogNormalSoftplus(_LogNormal):
    """A response with mean ``softplus(r)``, whose logarithm is normal with deviation ``scale``."""

    _link = core.Softplus()


class _NegativeBinomial(Pairing):
    _distribution = core.NegativeBinomial()

    def __init__(self, total_count: Any = 1.0, name: str | None = None) -> None:
        self._keep(total_count, "total_count", name)

    def _core_family(self, like: Array) -> core.Family:
        shape = self._parameter
        if not isinstance(shape, float | int):  # with an axis, so that it stays an array
            shape = self._given(like)
            shape = shape[None] if shape.ndim == 0 and like.ndim else shape
        return core.Family(core.NegativeBinomial(shape), self._link)


class NegativeBinomial(_NegativeBinomial):
    """A count with mean ``exp(r)`` and variance ``mean + mean**2 / total_count``."""

    _link = core.Log()


class NegativeBinomialSoftplus(_NegativeBinomial):
    """A count with mean ``softplus(r)`` and variance ``mean + mean**2 / total_count``."""

    _link = core.Softplus()
