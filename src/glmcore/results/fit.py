"""The result of fitting a generalized linear model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from array_api_compat import is_array_api_obj

from ..backend import Array, compute_context, is_dask, to_numpy
from ..backend.autodiff import refuse_gradient
from ..backend.tracing import is_staged
from ..data.checks import choice
from ..data.dataset import Data
from ..data.description import Description, estimates_power
from ..data.findings import emit_warnings
from ..data.new_rows import choose_shifts, read_gaps
from ..families import Binomial, Link
from ..fitting.pipeline import (
    MAX_ITER,
    Progress,
    read_control,
    set_up_glm,
    solve_glm,
    with_fitted_shape,
)
from ..fitting.power import with_power
from ..fitting.setup import Setup
from ..fitting.start import given_start
from ..solvers.penalty import Penalty
from ..solvers.solution import Solution
from ..tables.factors import Gaps
from .base import Result
from .fitted import Mean, Pick, figure, outcome
from .glossary import explained
from .inference import chi_squared, level_doubts
from .optimum import Optimum
from .part import Part
from .plots import residual_plot
from .plots.drawing import check_no_batch
from .reports.averages import mean_of
from .reports.debias import debiased
from .reports.held_out import deviance_of
from .reports.ratios import quantity
from .reports.refits import held_at
from .spans import Direction, aliased_directions
from .statistics import Statistics
from .storage.records import stored
from .summary import Summary

OVERDISPERSED = 1.5  # Pearson's dispersion at which the true errors are over a fifth larger
BY_CHANCE = 1e-3  # the most often that a right model may be told so


@stored("fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """A fitted generalized linear model. Leading axes ``...`` are those of the batch.

    Statistics are computed when first asked for, from the training data, which the fit refers to
    and does not copy. Vectors of parameters have the intercept first, if there is one.

    Attributes
    ----------
    coef : (..., p)
    intercept : (...)
        Zero if none was fitted.
    converged : (...)
        Whether the KKT conditions hold to ``tol`` at this point, and no coefficient is diverging.
    n_iter : (...)
        The number of Newton steps.
    optimality : (...)
        The largest violation of the KKT conditions, free of the columns' units.
    family : Family
        With the negative binomial's shape filled in.
    notes : tuple of str
        The fit's warnings, and whatever else was done to the data.
    """

    coef: Array
    intercept: Array

    deviance = figure("deviance", "Twice the log-likelihood lost, at unit dispersion.")
    null_deviance = figure("null_deviance", "The deviance with only the intercept and offset.")
    dispersion = figure("dispersion", "Pearson's estimate, unless it is given or fixed at 1.")

    def __repr__(self) -> str:
        if not is_array_api_obj(self.coef) or is_staged(self.coef, self.converged):
            return f"<Fit: {self.family}, coef {self.coef!r}>"
        return self._repr(self.family, [(self.coef, self.coef.shape[-1])])

    @property
    def shape(self) -> Array | None:
        """The negative binomial's shape; None for other families."""
        return self._shape

    @property
    def classes(self) -> tuple[Any, Any] | None:
        """The labels of a failure and a success, if ``y`` had other labels than 0 and 1."""
        return self._description.classes

    @explained
    def predict(
        self,
        X: Any,
        offset: Any = None,
        kind: str = "mean",
        *,
        exposure: Any = None,
        unseen: str = "raise",
        missing: str | None = None,
    ) -> Array:
        """Predictions for new rows, ``(..., n)``.

        They are in the library, device and dtype of this ``X``, unless they must move to PyTorch
        or JAX in order to carry a gradient.

        Parameters
        ----------
        {X, offset}
        kind : str, default "mean"
            ``"mean"`` (or ``"response"``), or ``"linear"`` (or ``"link"``) for the predictor.
        {exposure, unseen, missing}
        """
        kind, gaps = _read_kind(kind), read_gaps(unseen, missing)
        shifts, doubts = choose_shifts(self._description, offset=offset, exposure=exposure)
        link = self.family.link if kind == "mean" else None
        predict = partial(_predict, self._parts[0], link, gaps, self._aliased(0))
        if not is_dask(X):
            return predict(X, doubts, **shifts)
        from ..data.chunked_prediction import predict_chunked  # which imports Dask

        refuse_gradient(self.coef, "this fit")
        emit_warnings([], doubts)
        return predict_chunked(predict, X, kind, **shifts)

    @explained
    def predict_interval(
        self,
        X: Any,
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

        Parameters
        ----------
        {X, offset}
        kind : str, default "mean"
            ``"mean"`` (or ``"response"``), or ``"linear"`` (or ``"link"``) for the predictor.
        {level, exposure, unseen, missing, errors, clusters}
        """
        kind, gaps = _read_kind(kind), read_gaps(unseen, missing)
        inference = self._inference(self._kind(errors, clusters, "errors"), clusters)
        shifts, doubts = choose_shifts(self._description, offset=offset, exposure=exposure)
        design, eta, more = self._parts[0]._evaluate(X, "X", gaps, self._aliased(0), **shifts)
        emit_warnings([], [*doubts, *more, *level_doubts(level)])
        with compute_context(design.space):
            spread = self._fixed(inference.errors_of_rows([design], [1.0]), "an interval")
            reach = inference.reach(spread, level)
            if kind == "linear":
                return eta - reach, eta + reach
            return self.family.mean_interval(eta, reach)

    @explained
    def deviance_of(
        self,
        X: Any,
        y: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        unseen: str = "raise",
    ) -> Array:
        """The total deviance of new rows, ``(...)``. For the training rows it is `deviance`.

        Parameters
        ----------
        {X, y, weights, offset, exposure, unseen}
        """
        return deviance_of(self, X, y, weights, offset, exposure, read_gaps(unseen, None))

    def fitted_values(self, kind: str = "mean") -> Array:
        """`predict` for the training rows, with their offset.

        Parameters
        ----------
        kind : str, default "mean"
            ``"mean"`` (or ``"response"``), or ``"linear"`` (or ``"link"``) for the predictor.
        """
        kind, (_, (eta, *_)) = _read_kind(kind), self._training("fitted values")
        with compute_context(self._space):
            eta = self._fixed(eta, "a fitted value")
            return eta if kind == "linear" else self.family.link.inverse(eta)

    def residuals(self, kind: str = "deviance") -> Array:
        """The training rows' residuals, ``(..., n)``, each for one copy of its row.

        Parameters
        ----------
        kind : str, default "deviance"
            ``"response"``, y less its mean; ``"pearson"``, that over its standard deviation at unit
            dispersion; or ``"deviance"``, the signed root of the row's part of the deviance.
        """
        kind = choice(kind, "kind", ("response", "pearson", "deviance"))
        xp, (chunk, (eta, *_)) = self._space.xp, self._training("residuals")
        with compute_context(self._space):
            eta = self._fixed(eta, "a residual")
            mean = self.family.link.inverse(eta)
            gap = chunk.y - mean
            if kind == "response":
                return gap
            if kind == "pearson":
                square = xp.where(gap == 0, 0.0, gap**2 / self.family.distribution.variance(mean))
            else:
                square = self.family.deviance(chunk.y, eta)
            return xp.sign(gap) * xp.sqrt(chunk.each().weigh(square))

    def leverage(self) -> Array:
        """The diagonal of the hat matrix, ``(..., n)``."""
        with compute_context(self._space):
            return self._fixed(self._statistics.optimum.leverage(), "leverage")

    @explained
    def debias(
        self, terms: Any, *, kind: str = "model", clusters: Any = None, level: float = 0.95
    ) -> Summary:
        """Valid estimates, intervals and p-values for some terms of an L1 fit, also if p > n.

        Each term is refitted with the columns that a lasso finds to explain y or that term. Those
        lassos set their own penalties, so the size of this fit's plays no part.

        Parameters
        ----------
        terms : str or list of str
            Names of terms or of coefficients, chosen before the fit was seen.
        {kind, clusters, level}
        """
        return debiased(self, terms, kind, clusters, level, result_of)

    def plot_residuals(self, axes: Any = None) -> Any:
        """Draw three diagnostic panels, and return their axes. Binary residuals are binned.

        Parameters
        ----------
        axes : three matplotlib axes, optional
            Where to draw; by default on a new figure.
        """
        check_no_batch(self.converged)
        chunk, (eta, *_) = self._training("residuals")
        live, leverage = to_numpy(chunk.prior()) > 0, to_numpy(self.leverage())
        with np.errstate(all="ignore"):
            scaled = to_numpy(self.residuals()) / np.sqrt(float(self.dispersion) * (1 - leverage))
        y, weights = to_numpy(chunk.y)[live], to_numpy(chunk.prior())[live]
        if isinstance(self.family.distribution, Binomial) and np.isin(y, (0, 1)).all():
            mean = to_numpy(self.fitted_values())[live]
            return residual_plot.binned(y, mean, weights, scaled[live], leverage[live], axes)
        return residual_plot.residuals(to_numpy(eta)[live], scaled[live], leverage[live], axes)

    @property
    def _parts(self) -> tuple[Part, ...]:
        return (Part(self.coef, self.intercept, self._description.predictors[0]),)

    @property
    def _title(self) -> str:
        return f"Generalized linear model: {self.family}"

    @property
    def _n_parameters(self) -> Array:
        model = self._description
        extra = model.estimates_dispersion + model.fitted_power + self._estimates_shape
        return self._statistics.df_model + float(extra)

    @property
    def _mean(self) -> Mean:
        return partial(mean_of, self.family.link.mean)

    @property
    def _ratios(self) -> tuple[str | None, ...]:
        return (quantity(self.family),)

    def _held(self, penalty: Penalty) -> Penalty:
        """An estimated shape, as R does. It is nearly independent of the coefficients."""
        if not self._estimates_shape:
            return penalty
        theta = self._statistics.optimum.theta
        return held_at(penalty, theta.shape[-1] - 1, theta)

    @property
    def _pearson_dispersion(self) -> Array:
        return self._statistics.pearson

    def _hints(self, pick: Pick) -> list[str]:
        """Of overdispersion that is both large and beyond chance."""
        ratio, df = pick(self._statistics.overdispersion + 0 * self.n_obs), pick(self.df_residual)
        if not (ratio > OVERDISPERSED and chi_squared(ratio * df, df).p_value < BY_CHANCE):
            return []
        name = self.family.distribution.name
        return [
            f"the variance is {ratio:.3g} times the {name}'s, so these errors are too small; use "
            f"family='quasi{name}'"
            + " or 'negative_binomial'" * (name == "poisson")
            + ", or kind='hc1'"
        ]

    def _facts(self, pick: Pick) -> dict[str, str]:
        return {
            "Deviance": f"{pick(self.deviance):.6g}",
            "Null deviance": f"{pick(self.null_deviance):.6g}",
            "Dispersion": f"{pick(self.dispersion):.5g}",
        }

    def _likelihood_ratio(self, reduced: Self) -> tuple[Array, Array]:
        if not self._description.scales_variance:
            return super()._likelihood_ratio(reduced)[0], self.deviance
        return (reduced.deviance - self.deviance) / self.dispersion, self.deviance

    def _solved(self, setup: Setup) -> "Fit":
        control = read_control(setup, None, MAX_ITER)
        setup, solution, findings = solve_glm(setup, self._description.family, control)
        return result_of(setup, solution, emit_warnings(findings))


def _read_kind(kind: Any) -> str:
    return choice(kind, "kind", ("mean", "linear"), response="mean", link="linear")


def _predict(
    part: Part,
    link: Link | None,
    gaps: Gaps,
    aliased: Direction | None,
    X: Any,
    doubts: Any = (),
    **shifts: Any,
) -> Array:
    design, eta, more = part._evaluate(X, "X", gaps, aliased, **shifts)
    emit_warnings([], [*doubts, *more])
    with compute_context(design.space):
        return eta if link is None else link.inverse(eta)


def fit_data(
    data: Data,
    start: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    callback: Callable[[Progress], Any] | None = None,
    quiet: bool = False,
) -> Fit:
    """`glmcore.fit`, for data that has been read. A ``quiet`` fit does not warn."""
    with compute_context(data.space):
        of_power: list[Warning] = []
        if estimates_power(data.description.family):
            data, of_power = with_power(data, max_iter)
        setup = set_up_glm(data)
        control = read_control(setup, tol, max_iter, callback)
        given = None if start is None else partial(given_start, setup, start)
        setup, solution, findings = solve_glm(setup, data.description.family, control, given)
        return result_of(
            setup, solution, () if quiet else emit_warnings(of_power + findings, data.doubts)
        )


def result_of(
    setup: Setup,
    solution: Solution,
    notes: tuple[str, ...],
    penalty: Callable[[], Penalty] | None = None,
    description: Description | None = None,
) -> Fit:
    """The `Fit` for a solution. A path gives each one's penalty, on demand, and description."""
    point = solution.point
    refuse_gradient(point.theta, "something inside the family")
    family = with_fitted_shape(setup.data.description.family, setup, point.theta)
    coef, intercept = setup.layouts[0].split(point.theta)
    optimum = Optimum.at(setup, point, penalty)
    return Fit(
        coef=coef + 0.0,  # its own array, with no negative zeros
        intercept=intercept,
        family=family,
        _statistics=Statistics(optimum, family, aliased_directions(setup)),
        **outcome(setup, solution, notes, description),
    )
