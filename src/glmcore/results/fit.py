"""The result of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from ..autodiff import pytree
from ..backend import Array, Space, arithmetic, is_dask, scalar, side_by_side, to_numpy
from ..backend.autodiff import carries_gradient, refuse_gradient, without_derivative
from ..backend.tracing import is_blind
from ..data.checks import one_of
from ..data.findings import announce
from ..data.inputs import Columns
from ..data.new_rows import linear_predictor, read_new
from ..families import Family
from ..fitting.setup import Setup
from ..fitting.steps import MAX_ITER, begin, diagnose_glm, estimates_shape, read_control
from ..operators.design import WithIntercept
from ..solvers.penalty import Penalty
from ..solvers.stopping import Solution
from ..solvers.working_set import solve
from . import hypotheses, plots
from .covariance import KINDS, WHY_NO_ERRORS, Covariance, Optimum, quadratic_forms
from .glm_summary import summarize
from .statistics import Figures, Statistics
from .storage import Saveable, stored
from .summary import Summary, critical_value, two_sided


def _figure(name: str, doc: str) -> Any:
    return property(lambda self: self._fixed(getattr(self._statistics, name), name), doc=doc)


@stored("fit")
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Saveable):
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
    classes : tuple or None
        The labels of a failure and a success, if ``y`` had other labels than 0 and 1.
    notes : tuple of str
        The fit's warnings, and whatever else was done to the data.
    """

    coef: Array
    intercept: Array
    converged: Array
    n_iter: Array
    optimality: Array
    family: Family
    classes: tuple[Any, Any] | None
    notes: tuple[str, ...]
    _columns: Columns
    _has_intercept: bool
    _estimates_shape: bool
    _statistics: Statistics | Figures | pytree.Carried

    n_obs = _figure("n_obs", "The number of rows with positive weight.")
    deviance = _figure("deviance", "Twice the log-likelihood lost, at unit dispersion.")
    null_deviance = _figure("null_deviance", "The deviance with only the intercept and offset.")
    log_likelihood = _figure("log_likelihood", "As R's ``logLik``.")
    dispersion = _figure("dispersion", "Pearson's estimate, or 1 if the family fixes it.")

    def __post_init__(self) -> None:
        pytree.register(Fit)  # JAX may have been imported after glmcore

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        if not is_array_api_obj(self.coef) or is_blind(self.coef, self.converged):
            return f"<Fit: {self.family}, coef {self.coef!r}>"
        xp, batch = self._space.xp, tuple(self.coef.shape[:-1])
        good, p = int(xp.count_nonzero(self.converged)), self.coef.shape[-1]
        if batch:
            return f"<Fit: {self.family}, batch {batch}, {p} coefficients, {good} converged>"
        state = "converged" if good else "NOT converged"
        return f"<Fit: {self.family}, {int(xp.count_nonzero(self.coef))} of {p} nonzero, {state}>"

    @property
    def _space(self) -> Space:
        return Space.of(self.coef)

    def _fixed(self, statistic: Array, name: str) -> Array:
        """Statistics have no gradient, and must not pass for constants if the estimates do."""
        if not carries_gradient(self.coef):
            return statistic
        return without_derivative(statistic, self._estimates, name)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each coefficient: from the data frame, or ``x0``, ``x1``, ..."""
        return tuple(map(self._columns.label, range(self._columns.width)))

    @property
    def shape(self) -> Array | None:
        """The negative binomial's shape; None for other families."""
        shape = getattr(self.family.distribution, "shape", None)
        if shape is None:
            return None
        return scalar((self._space.asarray(shape) + 0 * self.intercept[..., None])[..., 0])

    @property
    def df_residual(self) -> Array:
        """`n_obs` less the number of coefficients estimated (the effective number, under L2)."""
        return self.n_obs - self._statistics.df_model

    @property
    def aic(self) -> Array:
        return 2 * self._n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Array:
        return self._space.xp.log(self.n_obs) * self._n_parameters - 2 * self.log_likelihood

    @property
    def _n_parameters(self) -> Array:
        extra = self.family.distribution.has_dispersion + self._estimates_shape
        return self._statistics.df_model + float(extra)

    def predict(self, X: Any, offset: Any = None, kind: str = "mean") -> Array:
        """The mean, or with ``kind="linear"`` the linear predictor, of new rows: ``(..., n)``.

        The training offset is not remembered, unless it was named as a column of a frame.
        The result is in the library, device and dtype of this ``X``, unless it must move to
        PyTorch or JAX in order to carry a gradient.
        """
        one_of(kind, "kind", ("mean", "linear"))
        if is_dask(X):
            from ..data.chunked import predict_chunked

            refuse_gradient(self.coef, "this fit")
            return predict_chunked(self, X, offset, kind)
        operator, offset = read_new(self._columns, X, offset, self.coef, self.intercept)
        eta = linear_predictor(operator, self._columns, self.coef, self.intercept, offset)
        with arithmetic(operator.space):
            return eta if kind == "linear" else self.family.link.inverse(eta)

    def predict_interval(
        self, X: Any, offset: Any = None, kind: str = "mean", level: float = 0.95
    ) -> tuple[Array, Array]:
        """The lower and upper ends of a confidence interval for `predict`, from the model."""
        covariance, eta = self._covariance(), self.predict(X, offset, "linear")
        operator, _ = read_new(self._columns, X, offset, self.coef, self.intercept)
        space = operator.space
        with arithmetic(space):
            design, k = operator, len(covariance.index) - self._estimates_shape
            if self._has_intercept:
                design = WithIntercept(operator, space.asarray(covariance.layouts[0].center))
            if k < design.shape[-1]:
                design = design.columns(covariance.positions(space)[:k])
            errors = space.xp.sqrt(
                quadratic_forms(design, space.asarray(covariance.matrix[..., :k, :k]))
            )
            reach = space.asarray(critical_value(level, self._df)) * self._fixed(
                errors, "an interval"
            )
            if one_of(kind, "kind", ("mean", "linear")) == "linear":
                return eta - reach, eta + reach
            return self.family.mean_interval(eta, reach)

    def covariance(self, kind: str = "model", clusters: Any = None) -> Array:
        """The covariance matrix of the intercept and coefficients; see `std_errors`."""
        size = self._estimates.shape[-1]
        return self._fixed(self._covariance(kind, clusters).full()[..., :size, :size], "covariance")

    def std_errors(self, kind: str = "model", clusters: Any = None) -> Array:
        """Standard errors, the intercept's first. NaN for a dropped column or an active bound.

        Parameters
        ----------
        kind
            ``"model"``, from the expected information; ``"hc0"`` to ``"hc3"``, robust to a wrong
            variance; or ``"cluster"``, robust to dependence within clusters. Under an L2 penalty,
            ``"model"`` is the posterior spread when the penalty is read as a prior.
        clusters : (n,)
            A label for each training row.
        """
        errors = self._covariance(kind, clusters).std_errors()
        return self._fixed(errors[..., : self._estimates.shape[-1]], "a standard error")

    def p_values(self, kind: str = "model", clusters: Any = None) -> Array:
        """Two-sided Wald p-values: from t if the dispersion is estimated, and else from z."""
        with arithmetic(self._space):
            statistic = self._estimates / self.std_errors(kind, clusters)
        p_values = self._space.asarray(two_sided(to_numpy(statistic), self._df))
        return self._fixed(p_values, "a p-value")

    def conf_int(self, level: float = 0.95, kind: str = "model", clusters: Any = None) -> Array:
        """Wald intervals, with the lower and upper ends along a last axis of length 2."""
        reach = self._space.asarray(critical_value(level, self._df)) * self.std_errors(
            kind, clusters
        )
        return self._space.xp.stack([self._estimates - reach, self._estimates + reach], axis=-1)

    def wald_test(
        self, constraints: Any, values: Any = 0.0, kind: str = "model", clusters: Any = None
    ) -> hypotheses.Test:
        """Test ``constraints @ (intercept, coef) = values``, or that named coefficients are zero.

        Returns ``(statistic, df, p_value)``, from the chi-squared distribution.
        """
        covariance = self._covariance(kind, clusters)
        return hypotheses.wald(self._estimates, covariance, self._labels, constraints, values)

    def lr_test(self, reduced: "Fit") -> hypotheses.Test:
        """The likelihood-ratio test against a nested fit: ``(statistic, df, p_value)``."""
        return hypotheses.likelihood_ratio(self, reduced)

    def residuals(self, kind: str = "deviance") -> Array:
        """The training rows' ``"response"``, ``"pearson"`` or ``"deviance"`` residuals."""
        one_of(kind, "kind", ("response", "pearson", "deviance"))
        xp, (chunk, eta) = self._space.xp, self._training("residuals")
        with arithmetic(self._space):
            eta = self._fixed(eta, "a residual")
            mean = self.family.link.inverse(eta)
            gap = chunk.y - mean
            if kind == "response":
                return gap
            if kind == "pearson":
                square = xp.where(gap == 0, 0.0, gap**2 / self.family.distribution.variance(mean))
            else:
                square = self.family.deviance(chunk.y, eta)
            return xp.sign(gap) * xp.sqrt(chunk.weigh(square))

    def leverage(self) -> Array:
        """The diagonal of the hat matrix, ``(..., n)``."""
        with arithmetic(self._space):
            return self._fixed(self._statistics.optimum.leverage(), "leverage")

    def refit(self) -> "Fit":
        """The unpenalized fit on the columns whose coefficients are nonzero; the rest stay zero.

        Its standard errors treat those columns as given. They are too hopeful, because the same
        data chose them.
        """
        refuse_gradient(self.coef, "the fit to refit")
        optimum = self._statistics.optimum
        setup, penalty = optimum.setup, optimum.penalty
        family = self.family.with_shape(None) if self._estimates_shape else self.family
        with arithmetic(self._space):
            optimum.check_unchanged()
            bare = Penalty(0 * penalty.l1, lower=penalty.lower, upper=penalty.upper)
            bare = bare.pin(penalty.kinked & (optimum.theta == 0))
            setup, curvature, point = begin(replace(setup, penalty=bare, dropped=None), family)
            control = read_control(setup, None, MAX_ITER)
            solution = solve(curvature, setup.penalty, point, control)
            notes = announce(diagnose_glm(setup, family, solution, control))
            if self._statistics.has_l1:
                notes += ("the same data chose these columns, so the p-values are too small",)
            return result_of(setup, lambda: setup.penalty, family, solution, notes)

    def summary(
        self, kind: str = "model", clusters: Any = None, level: float = 0.95, member: Any = ()
    ) -> Summary:
        """A report to print or convert to a frame. ``member`` picks one fit of a batch."""
        return summarize(self, kind, clusters, level, member)

    def plot_coefficients(self, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the coefficients with their intervals (none under L1), and return the axes."""
        return plots.coefficients(self.summary(level=level).tables[0], ax)

    def plot_residuals(self, axes: Any = None) -> Any:
        """Draw three diagnostic panels, and return their axes."""
        if self.coef.ndim > 1:
            raise ValueError("a batch cannot be plotted; fit the member that you want to see")
        chunk, eta = self._training("residuals")
        live, leverage = to_numpy(chunk.prior()) > 0, to_numpy(self.leverage())
        with np.errstate(all="ignore"):
            scaled = to_numpy(self.residuals()) / np.sqrt(float(self.dispersion) * (1 - leverage))
        return plots.residuals(to_numpy(eta)[live], scaled[live], leverage[live], axes)

    @property
    def _estimates(self) -> Array:
        first = [self.intercept[..., None]] if self._has_intercept else []
        return side_by_side([*first, self.coef])

    @property
    def _labels(self) -> list[str]:
        return ["intercept"] * self._has_intercept + list(self.names)

    @property
    def _df(self) -> np.ndarray | None:
        """The degrees of freedom of a Wald statistic, ``(..., 1)``; None for a normal one."""
        return (
            to_numpy(self.df_residual)[..., None]
            if self.family.distribution.has_dispersion
            else None
        )

    def _training(self, purpose: str) -> tuple[Any, Array]:
        optimum = self._statistics.optimum
        with arithmetic(self._space):
            chunk = optimum.setup.centred_rows(purpose)
            optimum.check_unchanged()
            return chunk, chunk.predictors(optimum.theta)[0]

    def _covariance(self, kind: str = "model", clusters: Any = None) -> Covariance:
        statistics = self._statistics
        if one_of(kind, "kind", KINDS) != "cluster" and clusters is not None:
            raise ValueError(f"clusters are given, but kind is {kind!r}; pass kind='cluster'")
        if statistics.has_l1:
            raise ValueError(WHY_NO_ERRORS)
        if kind == "model" and statistics.covariance is not None:
            return statistics.covariance
        with arithmetic(self._space):
            return statistics.optimum.covariance(kind, clusters, self.dispersion, self.n_obs)


pytree.register(Fit)


def result_of(
    setup: Setup,
    penalty: Callable[[], Penalty],
    family: Family,
    solution: Solution,
    notes: tuple[str, ...],
) -> Fit:
    """The `Fit` for a solution. ``penalty`` gives its penalty again, should inference need it."""
    xp, data, point = setup.problem.space.xp, setup.data, solution.point
    refuse_gradient(point.theta, "something inside the family")
    unknown_shape = estimates_shape(family)
    if unknown_shape:
        alpha = point.theta[..., -1:]
        shape = xp.where(alpha > 0, 1 / alpha, math.inf)
        family = family.with_shape(shape if setup.batch else float(shape[0]))
    coef, intercept = setup.layouts[0].split(point.theta)
    converged, n_iter, optimality = solution.verdict()
    return Fit(
        coef + 0.0,  # its own array, with no negative zeros
        intercept,
        converged,
        n_iter,
        optimality,
        family,
        data.classes,
        data.notes + notes,
        data.columns[0],
        setup.layouts[0].center is not None,
        unknown_shape,
        Statistics(Optimum(setup, penalty, point.theta, point.loss), family),
    )
