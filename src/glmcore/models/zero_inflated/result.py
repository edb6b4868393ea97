"""The result of a zero-inflated fit."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ...backend import Array, compute_context, concat_last, is_dask, scalar
from ...data.checks import choice
from ...data.findings import emit_warnings
from ...data.new_rows import choose_shifts, read_gaps
from ...families import Link, Logit
from ...families.zero_inflated import mixed_variance
from ...fitting.pipeline import MAX_ITER, read_control, with_fitted_shape
from ...fitting.setup import Setup
from ...results.base import Result
from ...results.fitted import Mean, outcome
from ...results.glossary import explained
from ...results.inference import level_doubts
from ...results.optimum import Optimum
from ...results.part import Part
from ...results.reports.effects import marginal_effects
from ...results.reports.samples import sample
from ...results.spans import aliased_directions
from ...results.storage.records import stored
from ...results.summary import Summary
from ...solvers.penalty import Penalty
from ...solvers.stopping import Control
from .prediction import Mixture, mixed_mean, value_of
from .search import lowest_intercept, solve_inflated
from .statistics import InflatedStatistics

_KINDS = ("mean", "count_mean", "excess_zero")


@stored("zero_inflated_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZeroInflatedFit(Result):
    """A fitted zero-inflated model. Leading axes ``...`` are those of the batch.

    Vectors of parameters hold the count's intercept and coefficients, and then the inflation's.
    Standard errors are from the observed information, and ``df_residual`` counts a shape too.

    Attributes
    ----------
    converged, n_iter, optimality, notes
        As in `Fit`. The optimum that they certify is a local one.
    family : Family
        The count's, with the negative binomial's shape filled in.
    link_inflation : Link

    Examples
    --------
    >>> from glmcore import fit_zero_inflated
    >>> fit_zero_inflated([[0.0]] * 4 + [[1.0]] * 4, [0, 0, 29, 31, 0, 0, 58, 62])
    <ZeroInflatedFit: poisson, logit inflation, 1 of 1 and 0 of 0 nonzero, converged>
    """

    _coefs: tuple[Array, Array]
    _intercepts: tuple[Array, Array]
    link_inflation: Link

    _kinds = ("model", "hc0", "hc1", "cluster", "jackknife")  # a mixture has no hat matrix
    _headings = ("Count", "Excess zeros")

    def __repr__(self) -> str:
        return self._repr(self._links, [(coef, coef.shape[-1]) for coef in self._coefs])

    @property
    def shape(self) -> Array | None:
        """The negative binomial's shape; None for the Poisson."""
        return self._shape

    @property
    def count(self) -> Part:
        """The count's ``coef (..., p)``, ``intercept (...)``, ``names`` and ``terms``."""
        return self._parts[0]

    @property
    def inflation(self) -> Part:
        """The same for the inflation, whose intercept is minus infinity with no excess zeros."""
        return self._parts[1]

    @property
    def coef(self) -> Array:
        """The count's coefficients and then the inflation's, ``(..., p + q)``."""
        return concat_last(self._coefs)

    @explained
    def predict(
        self,
        X: Any,
        Z: Any = None,
        offset: Any = None,
        kind: str = "mean",
        counts: Any = None,
        *,
        exposure: Any = None,
        unseen: str = "raise",
        missing: str | None = None,
    ) -> Array:
        """Predictions for new rows, in the library, device and dtype of this ``X``.

        Parameters
        ----------
        {X, Z, offset}
        kind : str, default "mean"
            ``"mean"``, that of the response; ``"count_mean"``, the mean of the count part;
            ``"excess_zero"``, the probability of an excess zero; each ``(..., n)``. Or
            ``"probability"``, that of each of ``counts``, ``(..., n, m)``.
        counts : (m,), optional
            For ``"probability"`` alone, such as ``range(10)``.
        {exposure, unseen, missing}
        """
        kind = _read_kind(kind, "probability")
        if (kind == "probability") == (counts is None):
            raise ValueError("kind='probability' and counts, such as range(10), go together")
        shifts, doubts = self._shifts(kind, offset, exposure)
        mixture, gaps = self._mixture, read_gaps(unseen, missing)
        if not is_dask(X):
            return mixture.predict(kind, counts, gaps, X, Z, doubts, **shifts)
        emit_warnings([], doubts)
        return mixture.predict_chunked(kind, counts, gaps, X, Z, **shifts)

    @explained
    def predict_interval(
        self,
        X: Any,
        Z: Any = None,
        offset: Any = None,
        kind: str = "mean",
        level: float = 0.95,
        *,
        exposure: Any = None,
        unseen: str = "raise",
        missing: str | None = None,
        errors: str = "model",
        clusters: Any = None,
    ) -> tuple[Array, Array]:
        """The lower and upper ends of a confidence interval for `predict`.

        It is symmetric in the logarithm of a mean, and in the predictor of ``"excess_zero"``.

        Parameters
        ----------
        {X, Z, offset}
        kind : str, default "mean"
            ``"mean"``, that of the response; ``"count_mean"``, the mean of the count part; or
            ``"excess_zero"``, the probability of an excess zero.
        {level, exposure, unseen, missing, errors, clusters}
        """
        kind, link = _read_kind(kind), self.link_inflation
        inference = self._inference(self._kind(errors, clusters, "errors"), clusters)
        shifts, doubts = self._shifts(kind, offset, exposure)
        doubts += level_doubts(level)
        found = self._mixture.evaluate(kind, read_gaps(unseen, missing), X, Z, doubts, **shifts)
        designs, etas = [part.design for part in found], [part.eta for part in found]
        xp, z = designs[0].space.xp, etas[-1]
        with compute_context(designs[0].space):
            if kind == "excess_zero":
                reach = inference.reach(inference.errors_of_rows(designs, [0.0, 1.0]), level)
                return link.inverse(z - reach), link.inverse(z + reach)
            slopes = [1.0]
            if kind == "mean":  # whose logarithm is t + log(1 - pi)
                slopes.append(xp.where(xp.isinf(z), 0.0, -link.derivative(z) / link.inverse(-z)))
            reach = inference.reach(inference.errors_of_rows(designs, slopes), level)
            value = value_of(self.link_inflation, kind, *etas)
            return value * xp.exp(-reach), value * xp.exp(reach)

    @explained
    def marginal_effects(
        self,
        X: Any = None,
        Z: Any = None,
        *,
        kind: str = "model",
        clusters: Any = None,
        level: float = 0.95,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        member: Any = (),
    ) -> Summary:
        """As `Fit.marginal_effects`. A frame's variable acts through both parts at once.

        Parameters
        ----------
        {averaged X, Z, kind, clusters, level, weights, offset, exposure, member}
        """
        rows = sample(self, {"X": X, "Z": Z}, weights, offset, exposure)
        return marginal_effects(self, rows, kind, clusters, level, member)

    def fitted_values(self, kind: str = "mean") -> Array:
        """`predict` for the training rows, with their offset.

        Parameters
        ----------
        kind : str, default "mean"
            ``"mean"``, that of the response; ``"count_mean"``, the mean of the count part; or
            ``"excess_zero"``, the probability of an excess zero.
        """
        kind, (_, etas) = _read_kind(kind), self._training("fitted values")
        with compute_context(self._space):
            return value_of(self.link_inflation, kind, *etas[:2])

    def residuals(self, kind: str = "pearson") -> Array:
        """The training rows' residuals, ``(..., n)``, each for one copy of its row.

        Parameters
        ----------
        kind : str, default "pearson"
            ``"response"``, y less its mean; or ``"pearson"``, that over its standard deviation.
        """
        kind, xp = choice(kind, "kind", ("response", "pearson")), self._space.xp
        chunk, (t, z, *_) = self._training("residuals")
        with compute_context(self._space):
            gap = chunk.y - value_of(self.link_inflation, "mean", t, z)
            if kind == "response":
                return gap
            variance = mixed_variance(self.family.distribution, self.link_inflation, t, z)
            return xp.where(gap == 0, 0.0, gap * xp.sqrt(chunk.each().weigh(1 / variance)))

    @property
    def _parts(self) -> tuple[Part, ...]:
        return tuple(map(Part, self._coefs, self._intercepts, self._description.predictors))

    @property
    def _links(self) -> str:
        return f"{self.family.distribution.name}, {self.link_inflation.name} inflation"

    @property
    def _title(self) -> str:
        return f"Zero-inflated model: {self._links}"

    @property
    def _mean(self) -> Mean:
        return partial(mixed_mean, self.link_inflation)

    @property
    def _ratios(self) -> tuple[str | None, ...]:
        odds = "odds of an excess zero" if type(self.link_inflation) is Logit else None
        return "rate, among rows that are no excess zeros", odds

    def _unpenalized(self) -> Penalty:
        given = self._statistics.optimum.setup.penalty  # which holds no absent inflation in place
        return Penalty(0 * given.l1, lower=given.lower, upper=given.upper)

    def _solved(self, setup: Setup) -> "ZeroInflatedFit":
        return solved(setup, self.link_inflation, read_control(setup, None, MAX_ITER), None)

    @property
    def _mixture(self) -> Mixture:
        aliased, by_formula = (self._aliased(0), self._aliased(1)), bool(self._description.formula)
        return Mixture(self._parts, aliased, self.family, self.link_inflation, by_formula)

    def _shifts(self, kind: str, offset: Any, exposure: Any) -> tuple[dict[str, Any], list[str]]:
        if kind == "excess_zero":  # in which they have no part
            return {"offset": offset, "exposure": exposure}, []
        return choose_shifts(self._description, offset=offset, exposure=exposure)


def _read_kind(kind: Any, *more: str) -> str:
    words = {
        "response": "mean",
        "count": "count_mean",
        "zero": "excess_zero",
        "prob": "probability",
    }
    return choice(kind, "kind", (*_KINDS, *more), **words)


def solved(
    setup: Setup, link: Link, control: Control, start: Array | None, doubts: tuple[str, ...] = ()
) -> ZeroInflatedFit:
    """Solve, warn of whatever is amiss, and build the result."""
    data, space = setup.data, setup.objective.space
    final, solution, findings = solve_inflated(setup, data.description.family, link, control, start)
    given = setup.penalty if final.dropped is None else setup.penalty.pin(final.dropped)
    setup = replace(final, penalty=given)
    theta = solution.point.theta
    (count, first), (inflation, second) = (layout.split(theta) for layout in setup.layouts[:2])
    second = scalar(space.xp.where(second == lowest_intercept(link, space), -math.inf, second))
    family = with_fitted_shape(data.description.family, setup, theta)
    optimum = Optimum.at(setup, solution.point, lambda: final.penalty)
    return ZeroInflatedFit(
        _coefs=(count + 0.0, inflation + 0.0),
        _intercepts=(first, second),
        family=family,
        link_inflation=link,
        _statistics=InflatedStatistics(optimum, family, aliased_directions(setup)),
        **outcome(setup, solution, emit_warnings(findings, doubts)),
    )
