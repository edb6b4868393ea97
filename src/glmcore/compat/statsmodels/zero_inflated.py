"""Zero-inflated Poisson and negative binomial models."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ... import families
from ...backend import Array, Space, arithmetic
from ...data.checks import one_of
from ...data.inputs import Data
from ...families import Family
from ...families.family import LINKS
from ...families.zero_inflated import mixed_probabilities, mixed_variance
from ...fitting.options import Options
from ...fitting.setup import Setup
from ...models.zero_inflated.search import set_up_inflated, solve_inflated
from ...solvers.stopping import Control, Solution
from .discrete import CountModel
from .model import DiscreteModel

_WHICH = ("mean", "linear", "var", "mean-main", "prob-main", "mean-nonzero", "prob-zero", "prob")


class ZeroInflatedModel(CountModel):
    """Counts with excess zeros. The inflation's parameters come first."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_infl: Any = None,
        offset: Any = None,
        exposure: Any = None,
        inflation: str = "logit",
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        self.inflation = one_of(inflation, "inflation", ("logit", "probit"))
        self._link, self._only_constant = LINKS[inflation], exog_infl is None
        if exog_infl is None:
            exog_infl = np.ones(np.shape(endog)[:1])
        kwargs |= {"offset": offset, "exposure": exposure, "missing": missing}
        super().__init__(endog, exog, exog_infl=exog_infl, **kwargs)
        self.exog_infl, self.k_inflate = self._given["exog_infl"], len(self._places[1])
        self.exog_names[:0] = [f"inflate_{name}" for name in self._name_columns(1)]
        self.k_extra += self.k_inflate

    def predict(  # type: ignore[override]
        self,
        params: Any,
        exog: Any = None,
        exog_infl: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        y_values: Any = None,
    ) -> Array:
        """One number a row, or with ``which="prob"`` the probability of each of ``y_values``.

        Parameters
        ----------
        which
            Of the response: ``"mean"``, ``"var"``, ``"prob-zero"``, ``"mean-nonzero"`` (the mean
            given a positive count) and ``"prob"``. Of the count part: ``"mean-main"``, its
            ``"linear"`` predictor, and ``"prob-main"``, the probability of no excess zero.
        """
        one_of(which, "which", _WHICH)
        t, distribution = self._linear(params, exog, offset, exposure), self._counts(params)
        space, link = Space.of(t), self._link
        with arithmetic(space):
            mean = space.xp.exp(t)
            if which in ("linear", "mean-main"):
                return t if which == "linear" else mean
            z = self._inflation_predictor(params, exog, exog_infl, t)
            if which in ("mean", "prob-main"):
                return link.inverse(-z) * (mean if which == "mean" else 1.0)
            if which == "var":
                return mixed_variance(distribution, link, t, z)
            if which == "mean-nonzero":
                return mean / -space.xp.expm1(-distribution.log_terms(0 * t, t).loss)
            counts = self._y_values(y_values if which == "prob" else 0, space)
            probabilities = mixed_probabilities(distribution, link, counts, t, z)
            return probabilities if which == "prob" else probabilities[:, 0]

    def _inflation_predictor(self, params: Any, exog: Any, exog_infl: Any, t: Array) -> Array:
        if exog is not None and exog_infl is None:
            if not self._only_constant:
                raise ValueError("exog is given but exog_infl is not; pass both for the new rows")
            exog_infl = np.ones(t.shape[0])
        z = Space.of(t).asarray(self._linear(params, exog_infl, k=1))
        if z.shape != t.shape:
            raise ValueError(f"exog_infl has {z.shape[0]} rows, but exog has {t.shape[0]}")
        return z

    @cached_property
    def _places(self) -> list[np.ndarray]:
        p, q = (design.shape[-1] for design in self._chunk.designs)
        return [np.arange(q, q + p), np.arange(q)]

    def _set_up(self, data: Data, options: Sequence[Options]) -> Setup:
        return set_up_inflated(data, self._family, self._link, options)

    def _solve(
        self, setup: Setup, control: Control, start: Array | None
    ) -> tuple[Setup, Solution, list[Warning]]:
        return solve_inflated(setup, self._family, self._link, control, start)


class ZeroInflatedPoisson(ZeroInflatedModel):
    """Poisson counts with excess zeros, as ``statsmodels.api.ZeroInflatedPoisson``.

    Parameters
    ----------
    exog_infl : (n, q)
        The design for the probability of an excess zero. By default it is a constant.
    inflation
        ``"logit"`` or ``"probit"``.
    endog, exog, offset, exposure, missing
        See `Poisson`.

    Examples
    --------
    >>> result = ZeroInflatedPoisson([0, 29, 30, 31], [1, 1, 1, 1]).fit(disp=0)
    >>> result.model.exog_names
    ['inflate_const', 'const']
    >>> result.predict([1], which="prob-main").round(6)
    array([0.75])
    """

    _family = Family(families.Poisson(), families.Log())

    def _with_exog(self, exog: Array) -> DiscreteModel:
        return ZeroInflatedPoisson(self.endog, exog, offset=self._chunk.offset)


class ZeroInflatedNegativeBinomialP(ZeroInflatedModel):
    """Negative binomial counts with excess zeros, as in ``statsmodels.api``.

    Parameters
    ----------
    p
        1 or 2. The count's variance is ``mean + alpha * mean**p``, and alpha is the last parameter.
    endog, exog, exog_infl, offset, exposure, inflation, missing
        See `ZeroInflatedPoisson`.

    Examples
    --------
    >>> model = ZeroInflatedNegativeBinomialP([0, 0, 20, 30, 45], [1] * 5)
    >>> model.fit(disp=0).params.round(2)
    array([-0.41,  3.46,  0.07])
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_infl: Any = None,
        offset: Any = None,
        exposure: Any = None,
        inflation: str = "logit",
        p: int = 2,
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        if p not in (1, 2):
            raise ValueError(f"p is {p!r}, but must be 1 or 2")
        self._power = int(p)
        self._family = Family(families.NegativeBinomial(kind=f"nb{int(p)}"), families.Log())
        super().__init__(endog, exog, exog_infl, offset, exposure, inflation, missing, **kwargs)

    def _with_exog(self, exog: Array) -> DiscreteModel:
        offset = self._chunk.offset
        return ZeroInflatedNegativeBinomialP(self.endog, exog, offset=offset, p=self._power)
