"""Links under statsmodels' names. There a link's ``deriv`` is taken in the mean."""

import math
from typing import Any

from .... import families
from ....backend import Array
from ....data.checks import positive_number
from ....results.storage.records import pickled
from ..arrays import real
from .more_links import CanonicalNegativeBinomial, Complement, Custom, Quantile, Root

__all__ = [
    "CDFLink",
    "CLogLog",
    "Cauchy",
    "Identity",
    "InversePower",
    "InverseSquared",
    "Link",
    "Log",
    "LogC",
    "LogLog",
    "Logit",
    "NegativeBinomial",
    "Power",
    "Probit",
    "Sqrt",
]
_POWERS = {
    1: families.Identity(),
    -1: families.Inverse(),
    0.5: families.Sqrt(),
    -2: families.InverseSquare(),
}


class Link:
    """The base of the links. A new one needs `__call__`, `inverse` and `deriv`, on NumPy arrays."""

    @property
    def _core(self) -> families.Link:
        for method in ("__call__", "inverse", "deriv"):
            if getattr(type(self), method) is getattr(Link, method):
                raise TypeError(f"the link {type(self).__name__} must define {method}")
        return Custom(self)

    def __call__(self, p: Any) -> Array:
        """The linear predictor at the mean ``p``."""
        return self._core(real(p, "p"))

    def inverse(self, z: Any) -> Array:
        """The mean at the linear predictor ``z``."""
        return self._core.inverse(real(z, "z"))

    def deriv(self, p: Any) -> Array:
        """The derivative of the linear predictor in the mean."""
        return 1 / self.inverse_deriv(self(p))

    def deriv2(self, p: Any) -> Array:
        """The second derivative of the linear predictor in the mean."""
        return -self.inverse_deriv2(self(p)) * self.deriv(p) ** 3

    def inverse_deriv(self, z: Any) -> Array:
        """The derivative of the mean in the linear predictor."""
        return self._core.derivative(real(z, "z"))

    def inverse_deriv2(self, z: Any) -> Array:
        """The second derivative of the mean in the linear predictor."""
        return self._core.second_derivative(real(z, "z"))


@pickled("statsmodels:links.Logit")
class Logit(Link):
    """eta = log(mean / (1 - mean))."""

    _core = families.Logit()


@pickled("statsmodels:links.Probit")
class Probit(Link):
    """eta = the standard normal quantile of the mean."""

    _core = families.Probit()


@pickled("statsmodels:links.Cauchy")
class Cauchy(Link):
    """eta = the standard Cauchy quantile of the mean."""

    _core = families.Cauchit()


@pickled("statsmodels:links.CLogLog")
class CLogLog(Link):
    """eta = log(-log(1 - mean))."""

    _core = families.CLogLog()


@pickled("statsmodels:links.LogLog")
class LogLog(Link):
    """eta = -log(-log(mean))."""

    _core = Complement(families.CLogLog(), -1.0)


@pickled("statsmodels:links.Log")
class Log(Link):
    """eta = log(mean)."""

    _core = families.Log()


@pickled("statsmodels:links.LogC")
class LogC(Link):
    """eta = log(1 - mean)."""

    _core = Complement(families.Log(), 1.0)


@pickled("statsmodels:links.CDFLink")
class CDFLink(Link):
    """eta = the mean's quantile in ``dbn``, one of ``scipy.stats``; by default the normal."""

    def __init__(self, dbn: Any = None) -> None:
        if dbn is not None and not hasattr(dbn, "logpdf"):
            raise TypeError(f"dbn is {dbn!r}, but must be a continuous distribution of scipy.stats")
        self.dbn = dbn

    @property
    def _core(self) -> families.Link:
        return families.Probit() if self.dbn is None else Quantile(self.dbn)


@pickled("statsmodels:links.NegativeBinomial")
class NegativeBinomial(Link):
    """eta = log(mean / (mean + 1 / alpha))."""

    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = positive_number(alpha, "alpha")

    @property
    def _core(self) -> families.Link:
        return CanonicalNegativeBinomial(self.alpha)


@pickled("statsmodels:links.Power")
class Power(Link):
    """eta = mean ** power."""

    def __init__(self, power: float = 1.0) -> None:
        if power == 0 or not math.isfinite(power):
            raise ValueError(f"power is {power}, but must be finite and not 0; for 0 use Log()")
        self.power = power

    @property
    def _core(self) -> families.Link:
        return _POWERS.get(self.power) or Root(1 / self.power)


@pickled("statsmodels:links.Identity")
class Identity(Power):
    """eta = mean."""

    def __init__(self) -> None:
        super().__init__(1.0)


@pickled("statsmodels:links.InversePower")
class InversePower(Power):
    """eta = 1 / mean."""

    def __init__(self) -> None:
        super().__init__(-1.0)


@pickled("statsmodels:links.InverseSquared")
class InverseSquared(Power):
    """eta = 1 / mean ** 2."""

    def __init__(self) -> None:
        super().__init__(-2.0)


@pickled("statsmodels:links.Sqrt")
class Sqrt(Power):
    """eta = sqrt(mean)."""

    def __init__(self) -> None:
        super().__init__(0.5)


def library_link(link: Any) -> families.Link:
    """The solver's link for one of these, one of statsmodels', or a user's subclass of either."""
    kind = type(link)
    if isinstance(link, type) or not all(hasattr(link, name) for name in ("inverse", "deriv")):
        raise TypeError(
            f"link is {link!r}, but must be an instance of a link, such as families.links.Log()"
        )
    if kind.__module__ == __name__:
        return link._core
    if kind.__module__ == "statsmodels.genmod.families.links":
        # Its lower-case aliases are subclasses of the names here.
        name = next(base.__name__ for base in kind.__mro__ if base.__name__ in __all__)
        if hasattr(link, "power"):
            return Power(link.power)._core
        if name == "CDFLink":
            return CDFLink(link.dbn)._core
        return globals()[name](*([link.alpha] if name == "NegativeBinomial" else []))._core
    return Custom(link)
