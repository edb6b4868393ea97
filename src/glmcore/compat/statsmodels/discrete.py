"""Logit, probit, Poisson and negative binomial models."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import families
from ...backend import Array, Space, to_numpy
from ...data.checks import counts_in, one_of
from ...data.description import estimates_shape
from ...families import Family
from ...families.negative_binomial import count_probabilities, log_normalizer
from ...results.storage.records import pickled
from .arrays import real
from .model import DiscreteModel
from .results import BinaryResults, CountResults


class BinaryModel(DiscreteModel):
    """A model of the probability that ``endog`` is 1."""

    _results = BinaryResults

    def __init__(
        self, endog: Any, exog: Any, offset: Any = None, check_rank: bool = True, **kwargs: Any
    ) -> None:
        self._check_keywords(kwargs)
        super().__init__(endog, exog, offset=offset, check_rank=check_rank, **kwargs)

    def cdf(self, X: Any) -> Array:
        """The probability of a success at the linear predictors ``X``."""
        return self._family.link.inverse(real(X, "X"))

    def pdf(self, X: Any) -> Array:
        """The derivative of `cdf`."""
        return self._family.link.derivative(real(X, "X"))

    def predict(
        self, params: Any, exog: Any = None, which: str = "mean", offset: Any = None
    ) -> Array:
        """The ``"mean"``, the ``"linear"`` predictor or the ``"var"`` of each row, ``(n,)``."""
        return self._predict(params, exog, which, offset=offset)

    def _value(
        self, which: str, etas: Sequence[Array], alpha: float, y_values: Any = None
    ) -> Array:
        (eta,) = etas
        if one_of(which, "which", ("mean", "linear", "var")) == "linear":
            return eta
        return self.cdf(eta) if which == "mean" else self.cdf(eta) * self.cdf(-eta)

    def _with_exog(self, exog: Array) -> DiscreteModel:
        kind = Logit if self._family == Logit._family else Probit
        return kind(self.endog, exog, self._chunk.offset)


@pickled("statsmodels:Logit")
class Logit(BinaryModel):
    """Logistic regression, as ``statsmodels.api.Logit``.

    Parameters
    ----------
    endog : (n,)
        Zeros and ones, or shares between them.
    exog : (n, k)
        Dense, sparse or a frame. No constant is added; see `add_constant`.
    offset : (n,)
    check_rank
        Whether ``df_model`` counts independent columns only.
    missing
        With ``"drop"``, rows that hold a NaN are left out. Otherwise they are an error.

    Examples
    --------
    >>> model = Logit([0, 1, 0, 1, 1, 1], [[1, 0], [1, 0], [1, 1], [1, 1], [1, 1], [1, 1]])
    >>> model.fit(disp=0).predict([[1, 0], [1, 1]]).round(6)
    array([0.5 , 0.75])
    >>> model.fit_regularized(alpha=[0, 1], disp=0).trimmed
    array([False,  True])
    """

    _family = Family(families.Binomial(), families.Logit())


@pickled("statsmodels:Probit")
class Probit(BinaryModel):
    """Probit regression, as ``statsmodels.api.Probit``. The arguments are those of `Logit`.

    Examples
    --------
    >>> Probit([0, 1, 1, 1], [1, 1, 1, 1]).fit(disp=0).params.round(4)
    array([0.6745])
    """

    _family = Family(families.Binomial(), families.Probit())


class CountModel(DiscreteModel):
    """A model of counts, with a log link."""

    _results = CountResults

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        y_values: Any = None,
    ) -> Array:
        """The ``"mean"``, the ``"linear"`` predictor or the ``"var"`` of each row, ``(n,)``.

        ``which="prob"`` gives the probability of each of ``y_values``, ``(n, m)``. Those default to
        0, 1, ... up to the largest training count.
        """
        return self._predict(params, exog, which, y_values, offset=offset, exposure=exposure)

    def _value(
        self, which: str, etas: Sequence[Array], alpha: float, y_values: Any = None
    ) -> Array:
        one_of(which, "which", ("mean", "linear", "lin", "var", "prob"))
        (eta,), space, distribution = etas, Space.of(etas[0]), self._counts(alpha)
        if which == "prob":
            return count_probabilities(distribution, self._y_values(y_values, space), eta)
        if which == "var":
            return distribution.variance(space.xp.exp(eta))
        return space.xp.exp(eta) if which == "mean" else eta

    def _counts(self, alpha: float) -> Any:
        """The distribution of the counts, with its shape filled in if that is a parameter."""
        if not estimates_shape(self._family):
            return self._family.distribution
        return self._family.with_shape(1 / alpha if alpha else math.inf).distribution

    def _y_values(self, y_values: Any, space: Space) -> Array:
        if y_values is None:
            y_values = np.arange(int(self._data.space.xp.max(self.endog)) + 1)
        return counts_in(space, to_numpy(y_values).ravel(), "y_values")

    def _normalizer(self, y: Array) -> Array:
        return log_normalizer(self._family.distribution, y)


@pickled("statsmodels:Poisson")
class Poisson(CountModel):
    """Poisson regression, as ``statsmodels.api.Poisson``.

    Parameters
    ----------
    endog : (n,)
    exog : (n, k)
    offset, exposure : (n,)
        ``offset + log(exposure)`` is added to the linear predictor.
    missing, check_rank
        See `Logit`.

    Examples
    --------
    >>> result = Poisson([2, 10], [1, 1], exposure=[1, 3]).fit(disp=0)
    >>> result.predict().round(6)
    array([3., 9.])
    """

    _family = Family(families.Poisson(), families.Log())

    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "none",
        check_rank: bool = True,
        hasconst: bool | None = None,
    ) -> None:
        shared: dict[str, Any] = {"missing": missing, "check_rank": check_rank}
        super().__init__(endog, exog, offset=offset, exposure=exposure, hasconst=hasconst, **shared)

    def _with_exog(self, exog: Array) -> DiscreteModel:
        return Poisson(self.endog, exog, self._chunk.offset)


@pickled("statsmodels:NegativeBinomial")
class NegativeBinomial(CountModel):
    """Negative binomial regression, as ``statsmodels.api.NegativeBinomial``.

    Parameters
    ----------
    loglike_method
        The variance is ``mean + alpha * mean**2`` for ``"nb2"`` and ``mean + alpha * mean`` for
        ``"nb1"``, and alpha is the last parameter. ``"geometric"`` is NB2 with alpha fixed at 1.
    endog, exog, offset, exposure, missing, check_rank
        See `Poisson`.

    Examples
    --------
    >>> NegativeBinomial([0, 1, 2, 9], [1, 1, 1, 1]).fit(disp=0).params.round(3)
    array([1.099, 1.233])
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        loglike_method: str = "nb2",
        offset: Any = None,
        exposure: Any = None,
        missing: str = "none",
        check_rank: bool = True,
        hasconst: bool | None = None,
    ) -> None:
        kind = one_of(loglike_method, "loglike_method", ("nb2", "nb1", "geometric"))
        shape, kind = (1.0, "nb2") if kind == "geometric" else (None, kind)
        self._family = Family(families.NegativeBinomial(shape, kind), families.Log())
        self.loglike_method = loglike_method
        shared: dict[str, Any] = {"missing": missing, "check_rank": check_rank}
        super().__init__(endog, exog, offset=offset, exposure=exposure, hasconst=hasconst, **shared)

    def _with_exog(self, exog: Array) -> DiscreteModel:
        return NegativeBinomial(self.endog, exog, self.loglike_method, self._chunk.offset)
