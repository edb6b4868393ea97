"""The seven families, and how statsmodels' own objects are recognised as them."""

import math
from typing import Any

import numpy as np
from scipy import special

from .... import families
from ....backend import Array, namespace
from ....data.checks import positive_number
from ....data.findings import emit_warnings
from ....results.storage.records import pickled
from . import links
from .base import Family


@pickled("statsmodels:families.Gaussian")
class Gaussian(Family):
    """Variance 1. The default link is the identity."""

    _default, _distribution = links.Identity, families.Gaussian()

    def _frozen(self, stats: Any, mean: np.ndarray, dispersion: Any, trials: Any) -> Any:
        return stats.norm(loc=mean, scale=np.sqrt(dispersion))


@pickled("statsmodels:families.Binomial")
class Binomial(Family):
    """Variance mu (1 - mu). The default link is the logit. The methods are for single trials."""

    _default, _distribution = links.Logit, families.Binomial()

    def _log_density(
        self, y: Array, deviance: Array, weights: Array, scale: Any, trials: Array
    ) -> Array:
        saturated = self._distribution.weighted_saturated(y, 1.0, trials)
        return weights * (saturated - trials * deviance / 2)

    def _anscombe(self, y: np.ndarray) -> np.ndarray:
        return special.beta(2 / 3, 2 / 3) * special.betainc(2 / 3, 2 / 3, y)

    def _frozen(self, stats: Any, mean: np.ndarray, dispersion: Any, trials: Any) -> Any:
        if np.any(trials % 1):
            raise ValueError("n_trials must be whole numbers")
        return stats.binom(n=trials.astype(int), p=mean)


@pickled("statsmodels:families.Poisson")
class Poisson(Family):
    """Variance mu. The default link is the logarithm."""

    _distribution = families.Poisson()

    def _frozen(self, stats: Any, mean: np.ndarray, dispersion: Any, trials: Any) -> Any:
        return stats.poisson(mean)


@pickled("statsmodels:families.Gamma")
class Gamma(Family):
    """Variance mu ** 2. The default link is 1 / mu."""

    _default, _distribution = links.InversePower, families.Gamma()

    def _frozen(self, stats: Any, mean: np.ndarray, dispersion: Any, trials: Any) -> Any:
        return stats.gamma(1 / dispersion, scale=mean * dispersion)


@pickled("statsmodels:families.InverseGaussian")
class InverseGaussian(Family):
    """Variance mu ** 3. The default link is 1 / mu ** 2."""

    _default, _distribution = links.InverseSquared, families.InverseGaussian()

    def _frozen(self, stats: Any, mean: np.ndarray, dispersion: Any, trials: Any) -> Any:
        return stats.invgauss(mean * dispersion, scale=1 / dispersion)


@pickled("statsmodels:families.NegativeBinomial")
class NegativeBinomial(Family):
    """Variance mu + alpha mu ** 2, for a known ``alpha``. The default link is the logarithm."""

    def __init__(
        self, link: Any = None, alpha: float | None = None, check_link: bool = True
    ) -> None:
        if alpha is None:
            advice = "pass alpha, or estimate it with the NegativeBinomial model"
            emit_warnings(
                [], [f"this family does not estimate alpha, and takes it to be 1; {advice}"]
            )
        self.alpha = 1.0 if alpha is None else positive_number(alpha, "alpha")
        super().__init__(link, check_link)

    @property
    def _distribution(self) -> families.Distribution:
        return families.NegativeBinomial(1 / self.alpha)

    def _anscombe(self, y: np.ndarray) -> np.ndarray:
        return 1.5 * y ** (2 / 3) * special.hyp2f1(1 / 3, 2 / 3, 5 / 3, -self.alpha * y)

    def _frozen(self, stats: Any, mean: np.ndarray, dispersion: Any, trials: Any) -> Any:
        return stats.nbinom(1 / self.alpha, 1 / (1 + self.alpha * mean))


@pickled("statsmodels:families.Tweedie")
class Tweedie(Family):
    """Variance mu ** var_power, for a power of 0 or at least 1. The default link is the logarithm.

    With ``eql`` the log-likelihood is the extended quasi-likelihood. The estimates are the same.
    """

    def __init__(
        self, link: Any = None, var_power: float = 1.0, eql: bool = False, check_link: bool = True
    ) -> None:
        if not (1 <= var_power <= 2 if eql else var_power == 0 or 1 <= var_power < math.inf):
            needed = "between 1 and 2 with eql=True" if eql else "0, or at least 1"
            raise ValueError(f"var_power is {var_power}, but must be {needed}")
        self.var_power, self.eql = var_power, eql
        super().__init__(link, check_link)

    @property
    def _distribution(self) -> families.Distribution:
        return families.Tweedie(self.var_power) if self.var_power else families.Gaussian()

    def _log_density(
        self, y: Array, deviance: Array, weights: Array, scale: Any, trials: Array
    ) -> Array:
        if not self.eql or self.var_power in (1, 2):
            return super()._log_density(y, deviance, weights, scale, trials)
        spread = 2 * math.pi * scale / weights * self.variance(y)
        return -(namespace(y).log(spread) + deviance * weights / scale) / 2


_KINDS = (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, NegativeBinomial, Tweedie)
_HOMES = (__name__, "statsmodels.genmod.families.family")


def own_family(family: Any) -> Family:
    """A copy, among the families here, of one of them or of statsmodels'."""
    kind = {kind.__name__: kind for kind in _KINDS}.get(type(family).__name__)
    if kind is None or type(family).__module__ not in _HOMES:
        raise TypeError(
            f"family is {family!r}, but must be an instance of one of the seven families, such as "
            "families.Poisson(); for another distribution use glmcore.fit"
        )
    given = {name: vars(family)[name] for name in {"alpha", "var_power", "eql"} & set(vars(family))}
    own, probe = kind(family.link, **given), np.array([0.2, 0.7])
    if not np.allclose(family.variance(probe), own.variance(probe)):
        raise NotImplementedError(
            f"family.variance is not that of the {kind.__name__} family; for another variance "
            "pass a glmcore.families.Distribution to glmcore.fit"
        )
    return own
