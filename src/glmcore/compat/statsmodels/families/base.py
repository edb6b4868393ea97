"""What statsmodels' families can do, in terms of the library's distributions."""

from typing import Any, ClassVar

import numpy as np

from .... import families
from ....backend import Array, Space, compute_context, scalar
from ..arrays import real
from . import links
from .more_links import WithEdges, on_host


class Family:
    """A distribution with a link. The methods are functions of the mean ``mu``.

    Parameters
    ----------
    link
        One of `links`, or of statsmodels' own.
    check_link
        Whether an unsuitable link is refused now, or only by the model.
    """

    _default: ClassVar[type[links.Link]] = links.Log
    _distribution: Any  # the library's

    def __init__(self, link: Any = None, check_link: bool = True) -> None:
        self.link = self._default() if link is None else link
        if check_link:
            self._core()

    def variance(self, mu: Any) -> Array:
        """The variance at unit scale."""
        return self._distribution.variance(real(mu, "mu"))

    def fitted(self, lin_pred: Any) -> Array:
        """The mean at a linear predictor."""
        return self.link.inverse(lin_pred)

    def predict(self, mu: Any) -> Array:
        """The linear predictor at a mean."""
        return self.link(mu)

    def weights(self, mu: Any) -> Array:
        """The working weights of Fisher scoring."""
        return self.link.deriv(mu) ** -2 / self.variance(mu)

    def deviance(
        self, endog: Any, mu: Any, var_weights: Any = 1.0, freq_weights: Any = 1.0, scale: Any = 1.0
    ) -> Array:
        """The weighted sum of the unit deviances, over ``scale``."""
        return _total(self.resid_dev(endog, mu, var_weights, scale) ** 2, freq_weights)

    def resid_dev(self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: Any = 1.0) -> Array:
        """The signed root of each row's weighted deviance."""
        space, y, mean, weights = _together(endog, mu, var_weights)
        return space.xp.sign(y - mean) * space.xp.sqrt(self._deviance(y, mean) * weights / scale)

    def resid_anscombe(
        self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: Any = 1.0
    ) -> Array:
        """Residuals on the scale A with ``A' = variance ** (-1/3)``, where y has no skew."""
        space, y, mean, weights = _together(endog, mu, var_weights)
        gap = on_host(self._anscombe, y) - on_host(self._anscombe, mean)
        return gap / self.variance(mean) ** (1 / 6) * space.xp.sqrt(weights / scale)

    def loglike_obs(self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: Any = 1.0) -> Array:
        """Each row's log-likelihood."""
        space, y, mean, weights = _together(endog, mu, var_weights)
        with compute_context(space):
            return self._log_density(y, self._deviance(y, mean), weights, scale, 1 + 0 * y)

    def loglike(
        self, endog: Any, mu: Any, var_weights: Any = 1.0, freq_weights: Any = 1.0, scale: Any = 1.0
    ) -> Array:
        """The sum of `loglike_obs`."""
        return _total(self.loglike_obs(endog, mu, var_weights, scale), freq_weights)

    def get_distribution(
        self, mu: Any, scale: Any = 1.0, var_weights: Any = 1.0, n_trials: Any = 1
    ) -> Any:
        """The response, as a frozen distribution of ``scipy.stats``."""
        from scipy import stats  # slow to import

        mean, weights, trials = map(Space().asarray, _together(mu, var_weights, n_trials)[1:])
        if np.any(trials != 1) and not isinstance(self._distribution, families.Binomial):
            raise ValueError(f"n_trials is for the binomial, not for {type(self).__name__}")
        if np.any(weights != 1) and not self._has_scale:
            raise ValueError(f"var_weights give no distribution for {type(self).__name__} data")
        return self._frozen(stats, mean, float(scale) / weights, trials)

    def _core(self) -> families.Family:
        return WithEdges(self._distribution, links.library_link(self.link))

    def _deviance(self, y: Array, mean: Array) -> Array:
        space = Space.of(y)
        with compute_context(space):
            found = space.xp.maximum(self._distribution.deviance(y, mean), 0.0)
        return space.xp.where(y == mean, 0.0, found)

    # What a family provides.

    @property
    def _has_scale(self) -> bool:
        return bool(self._distribution.has_dispersion)

    def _log_density(
        self, y: Array, deviance: Array, weights: Array, scale: Any, trials: Array
    ) -> Array:
        """A weight divides the dispersion, or for counts multiplies the logarithm."""
        dispersion = scale / weights
        if self._has_scale and getattr(self._distribution, "power", None) != 1:
            return self._distribution.saturated(y, dispersion) - deviance / (2 * dispersion)
        return (self._distribution.saturated(y, 1 + 0 * y) - deviance / 2) / dispersion

    def _anscombe(self, y: np.ndarray) -> np.ndarray:
        exponent = 1 - getattr(self._distribution, "power", 0) / 3
        return y**exponent / exponent if exponent else np.log(y)

    def _frozen(self, stats: Any, mean: np.ndarray, dispersion: Any, trials: Any) -> Any:
        raise NotImplementedError(f"scipy.stats has no {type(self).__name__} distribution")


def _together(first: Any, *others: Any) -> tuple[Any, ...]:
    """The first array's space, and all the arrays in it."""
    space = Space.of(array := real(first, "endog"))
    return space, array, *(space.asarray(real(value, "mu or a weight")) for value in others)


def _total(values: Array, freq_weights: Any) -> Array:
    space, values, weights = _together(values, freq_weights)
    return scalar(space.xp.sum(values * weights))
