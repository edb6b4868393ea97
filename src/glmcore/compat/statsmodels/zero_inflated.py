"""Zero-inflated Poisson and negative binomial models."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ... import families
from ...backend import Array, Space
from ...data.checks import one_of
from ...data.dataset import Data
from ...families import Family
from ...families.family import LINKS
from ...families.zero_inflated import mixed_probabilities, mixed_variance
from ...fitting.setup import Setup
from ...models.zero_inflated.search import set_up_inflated, solve_inflated
from ...results.storage.records import pickled
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from .discrete import CountModel
from .likelihood import Evaluated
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
        rows = {"exog_infl": exog_infl, "offset": offset, "exposure": exposure}
        return self._predict(params, exog, which, y_values, **rows)

    def _value(
        self, which: str, etas: Sequence[Array], alpha: float, y_values: Any = None
    ) -> Array:
        t, z, space, link = etas[0], etas[-1], Space.of(etas[0]), self._link
        mean, distribution = space.xp.exp(t), self._counts(alpha)
        if one_of(which, "which", _WHICH) in ("linear", "mean-main"):
            return t if which == "linear" else mean
        if which in ("mean", "prob-main"):
            return link.inverse(-z) * (mean if which == "mean" else 1.0)
        if which == "var":
            return mixed_variance(distribution, link, t, z)
        if which == "mean-nonzero":
            return mean / -space.xp.expm1(-distribution.log_terms(0 * t, t).loss)
        counts = self._y_values(y_values if which == "prob" else 0, space)
        probabilities = mixed_probabilities(distribution, link, counts, t, z)
        return probabilities if which == "prob" else probabilities[:, 0]

    def _slope(self, which: str, etas: Sequence[Array], k: int) -> Array | None:
        return -self._link.derivative(etas[1]) if which == "prob-main" and k == 1 else None

    def _predictors(
        self,
        params: Any,
        exog: Any,
        which: str,
        offset: Any = None,
        exposure: Any = None,
        exog_infl: Any = None,
    ) -> list[Evaluated]:
        X, t = self._linear(params, exog, offset, exposure)
        if which in ("linear", "mean-main"):
            return [(X, t)]
        if exog is not None and exog_infl is None:
            if not self._only_constant:
                raise ValueError("exog is given but exog_infl is not; pass both for the new rows")
            exog_infl = np.ones(t.shape[0])
        Z, z = self._linear(params, exog_infl, k=1)
        if z.shape != t.shape:
            raise ValueError(f"exog_infl has {z.shape[0]} rows, but exog has {t.shape[0]}")
        return [(X, t), (Z, X.space.asarray(z))]

    @cached_property
    def _places(self) -> list[np.ndarray]:
        p, q = (design.shape[-1] for design in self._chunk.designs)
        return [np.arange(q, q + p), np.arange(q)]

    def _set_up(self, data: Data) -> Setup:
        return set_up_inflated(data, self._link)

    def _solve(
        self, setup: Setup, control: Control, start: Array | None
    ) -> tuple[Setup, Solution, list[Warning]]:
        return solve_inflated(setup, self._family, self._link, control, start)


@pickled("statsmodels:ZeroInflatedPoisson")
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


@pickled("statsmodels:ZeroInflatedNegativeBinomialP")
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
