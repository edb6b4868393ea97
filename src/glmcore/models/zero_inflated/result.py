"""The result of a zero-inflated fit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ...backend import Array, Space, arithmetic, is_dask, scalar, side_by_side, to_numpy
from ...data.alignment import check_indexes
from ...data.checks import one_of
from ...data.counts import counts_in
from ...data.findings import announce
from ...data.inputs import Columns
from ...data.new_rows import linear_predictor
from ...families import Family, Link
from ...families.negative_binomial import log_normalizer
from ...families.zero_inflated import ZeroInflated, mixed_probabilities, mixed_variance
from ...fitting.setup import Setup
from ...fitting.steps import MAX_ITER, estimates_shape, read_control
from ...operators.rows import Chunk
from ...results.covariance import WHY_NO_ERRORS, Covariance, Optimum
from ...results.statistics import Figures, Statistics
from ...results.storage import Saveable, stored
from ...results.summary import Summary, critical_value, two_sided
from ...solvers.penalty import Penalty
from ...solvers.stopping import Control
from .search import lowest_intercept, solve_inflated
from .summary import summarize


@stored("zero_inflated_part")
@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """One linear predictor of a zero-inflated fit: ``coef (..., p)`` and ``intercept (...)``."""

    coef: Array
    intercept: Array
    _columns: Columns
    _has_intercept: bool

    def __repr__(self) -> str:
        return f"Part(coef={self.coef!r}, intercept={self.intercept!r})"

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each coefficient."""
        return tuple(map(self._columns.label, range(self._columns.width)))

    @property
    def _estimates(self) -> Array:
        return side_by_side([self.intercept[..., None]] * self._has_intercept + [self.coef])

    @property
    def _labels(self) -> list[str]:
        names = ["intercept"] * self._has_intercept + list(self.names)
        return [self._columns.prefix + name for name in names]

    def _linear(self, X: Any, offset: Any, space: Space, name: str) -> Array:
        if is_dask(X):
            raise NotImplementedError(
                f"a zero-inflated prediction needs all rows of {name} in memory; use .compute()"
            )
        operator, offset = self._columns.read(X, offset, space, name)
        return linear_predictor(operator, self._columns, self.coef, self.intercept, offset, name)


@stored("zero_inflated_fit")
@dataclass(frozen=True, eq=False, repr=False)
class ZeroInflatedFit(Saveable):
    """A fitted zero-inflated model. Leading axes ``...`` are those of the batch.

    Vectors of parameters hold the count's intercept and coefficients, and then the inflation's.

    Attributes
    ----------
    count, inflation
        Each has ``coef (..., p)``, ``intercept (...)`` and ``names``. The inflation's intercept is
        minus infinity if the data have no excess zeros.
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

    count: Part
    inflation: Part
    converged: Array
    n_iter: Array
    optimality: Array
    family: Family
    link_inflation: Link
    notes: tuple[str, ...]
    _estimates_shape: bool
    _statistics: "_Statistics | Figures"

    def __repr__(self) -> str:
        xp, batch = self._space.xp, tuple(self.converged.shape)
        good = int(xp.count_nonzero(self.converged))
        if batch:
            return f"<ZeroInflatedFit: {self._title}, batch {batch}, {good} converged>"
        sizes = " and ".join(
            f"{int(xp.count_nonzero(part.coef))} of {part.coef.shape[-1]}" for part in self._parts
        )
        state = "converged" if good else "NOT converged"
        return f"<ZeroInflatedFit: {self._title}, {sizes} nonzero, {state}>"

    @property
    def shape(self) -> Array | None:
        """The negative binomial's shape; None for Poisson counts."""
        shape = getattr(self.family.distribution, "shape", None)
        if shape is None:
            return None
        return scalar((self._space.asarray(shape) + 0 * self.count.intercept[..., None])[..., 0])

    @property
    def n_obs(self) -> Array:
        """The number of rows with positive weight."""
        return self._statistics.n_obs

    @property
    def log_likelihood(self) -> Array:
        return self._statistics.log_likelihood

    @property
    def df_residual(self) -> Array:
        """`n_obs` less the number of parameters, which includes an estimated shape."""
        return self.n_obs - self._statistics.df_model

    @property
    def aic(self) -> Array:
        return 2 * self._statistics.df_model - 2 * self.log_likelihood

    @property
    def bic(self) -> Array:
        return self._space.xp.log(self.n_obs) * self._statistics.df_model - 2 * self.log_likelihood

    def predict(
        self, X: Any, Z: Any = None, offset: Any = None, kind: str = "mean", counts: Any = None
    ) -> Array:
        """Predictions for new rows, in the library, device and dtype of this ``X``.

        Parameters
        ----------
        X, Z, offset
            As in the fit.
        kind
            ``"mean"``, that of the response; ``"count_mean"``, the mean of the count part;
            ``"excess_zero"``, the probability of an excess zero; each ``(..., n)``. Or
            ``"probability"``, that of each of ``counts``, ``(..., n, m)``.
        counts : (m,)
        """
        one_of(kind, "kind", ("mean", "count_mean", "excess_zero", "probability"))
        if (kind == "probability") == (counts is None):
            raise ValueError("kind='probability' and counts, such as range(10), go together")
        check_indexes({"X": X, "Z": Z})
        t = self.count._linear(X, offset, self._space, "X")
        space, link = Space.of(t), self.link_inflation
        with arithmetic(space):
            if kind == "count_mean":
                return space.xp.exp(t)
            t, z = space.xp.broadcast_arrays(t, self._inflation_predictor(Z, t))
            if kind == "probability":
                counts = counts_in(space, counts, "counts")
                return mixed_probabilities(self.family.distribution, link, counts, t, z)
            return link.inverse(z) if kind == "excess_zero" else link.inverse(-z) * space.xp.exp(t)

    def covariance(self, kind: str = "model", clusters: Any = None) -> Array:
        """The covariance matrix of both parts' parameters; see `std_errors`."""
        size = self._estimates.shape[-1]
        return self._covariance(kind, clusters).full()[..., :size, :size]

    def std_errors(self, kind: str = "model", clusters: Any = None) -> Array:
        """Standard errors. NaN for a dropped column, and for an inflation that is absent.

        Parameters
        ----------
        kind
            ``"model"``, from the observed information; ``"hc0"`` or ``"hc1"``, robust to a wrong
            distribution; or ``"cluster"``, robust to dependence within clusters.
        clusters : (n,)
            A label for each training row.
        """
        return self._all_errors(kind, clusters)[..., : self._estimates.shape[-1]]

    def p_values(self, kind: str = "model", clusters: Any = None) -> Array:
        """Two-sided Wald p-values."""
        statistic = self._estimates / self.std_errors(kind, clusters)
        return self._space.asarray(two_sided(to_numpy(statistic), None))

    def conf_int(self, level: float = 0.95, kind: str = "model", clusters: Any = None) -> Array:
        """Wald intervals, with the lower and upper ends along a last axis of length 2."""
        reach = float(critical_value(level, None)) * self.std_errors(kind, clusters)
        return self._space.xp.stack([self._estimates - reach, self._estimates + reach], axis=-1)

    def residuals(self, kind: str = "pearson") -> Array:
        """The training rows' ``"response"`` or ``"pearson"`` residuals."""
        one_of(kind, "kind", ("response", "pearson"))
        xp, optimum, link = self._space.xp, self._statistics.optimum, self.link_inflation
        with arithmetic(self._space):
            optimum.check_unchanged()
            chunk = optimum.setup.centred_rows("residuals")
            t, z = chunk.predictors(optimum.theta)[:2]
            gap = chunk.y - link.inverse(-z) * xp.exp(t)
            if kind == "response":
                return gap
            variance = mixed_variance(self.family.distribution, link, t, z)
            return xp.where(gap == 0, 0.0, gap * xp.sqrt(chunk.weigh(1 / variance)))

    def refit(self) -> "ZeroInflatedFit":
        """The unpenalized fit on the columns whose coefficients are nonzero; see `Fit.refit`."""
        optimum = self._statistics.optimum
        family = self.family.with_shape(None) if self._estimates_shape else self.family
        with arithmetic(self._space):
            optimum.check_unchanged()
            given = optimum.setup.penalty
            bare = Penalty(0 * given.l1, lower=given.lower, upper=given.upper)
            setup = replace(optimum.setup, penalty=bare.pin(given.kinked & (optimum.theta == 0)))
            control = read_control(setup, None, MAX_ITER)
            fit = solved(setup, family, self.link_inflation, control, None)
        caution = ("the same data chose these columns, so the p-values are too small",)
        return replace(fit, notes=fit.notes + caution * self._statistics.has_l1)

    def summary(
        self, kind: str = "model", clusters: Any = None, level: float = 0.95, member: Any = ()
    ) -> Summary:
        """A report with a table for each part. ``member`` picks one fit of a batch."""
        return summarize(self, kind, clusters, level, member)

    @property
    def _space(self) -> Space:
        return Space.of(self.count.coef)

    @property
    def _parts(self) -> tuple[Part, Part]:
        return self.count, self.inflation

    @property
    def _title(self) -> str:
        return f"{self.family.distribution.name}, {self.link_inflation.name} inflation"

    @property
    def _estimates(self) -> Array:
        return side_by_side([part._estimates for part in self._parts])

    def _inflation_predictor(self, Z: Any, t: Array) -> Array:
        space, width = Space.of(t), self.inflation._columns.width
        if Z is None and width:
            raise ValueError(f"Z is None, but the inflation was fitted on {width} columns; pass Z")
        if Z is None:
            return space.asarray(self.inflation.intercept)[..., None]
        z = space.asarray(self.inflation._linear(Z, None, space, "Z"))
        if z.shape[-1] != t.shape[-1]:
            raise ValueError(f"Z has {z.shape[-1]} rows, but X has {t.shape[-1]}")
        return z

    def _covariance(self, kind: str, clusters: Any) -> Covariance:
        one_of(kind, "kind", ("model", "hc0", "hc1", "cluster"))  # a mixture has no hat matrix
        statistics = self._statistics
        if clusters is not None and kind != "cluster":
            raise ValueError(f"clusters are given, but kind is {kind!r}; pass kind='cluster'")
        if statistics.has_l1:
            raise ValueError(WHY_NO_ERRORS)
        if kind == "model" and statistics.covariance is not None:
            return statistics.covariance
        with arithmetic(self._space):
            return statistics.optimum.covariance(kind, clusters, statistics.dispersion, self.n_obs)

    def _all_errors(self, kind: str, clusters: Any) -> Array:
        """With that of an estimated alpha last."""
        with arithmetic(self._space):
            return self._covariance(kind, clusters).std_errors()


class _Statistics(Statistics):
    """A mixture has no saturated model, and so no deviance."""

    @cached_property
    def _sums(self) -> list[Array]:
        problem = self.setup.problem
        with arithmetic(self.space):
            self.optimum.check_unchanged()
            sums = problem.rows.sum(_likelihood, problem.loss, self.optimum.theta)
            return [total[..., 0] + 0 * self.optimum.theta[..., 0] for total in sums]

    log_likelihood = property(lambda self: self._sums[1])
    deviance = null_deviance = property(lambda self: math.nan * self.n_obs)

    @cached_property
    def df_model(self) -> Array:
        """With the shape. A parameter that ended on the edge of its range was still estimated."""
        xp, given, optimum = self.space.xp, self.setup.penalty, self.optimum
        on_edge = given.weightless & (given.bounds[0] < given.bounds[1]) & ~optimum.estimated
        with arithmetic(self.space):
            return optimum.degrees_of_freedom + xp.sum(
                xp.astype(on_edge, self.space.dtype), axis=-1
            )


def _likelihood(chunk: Chunk, loss: ZeroInflated, theta: Array) -> tuple[Array, Array]:
    xp, terms = chunk.designs[0].space.xp, loss.evaluate(chunk.y, chunk.predictors(theta))
    counted = xp.sum(xp.sign(chunk.prior()), axis=-1, keepdims=True)
    return counted, chunk.total(log_normalizer(loss.distribution, chunk.y) - terms.loss)


def solved(
    setup: Setup, family: Family, link: Link, control: Control, start: Array | None
) -> ZeroInflatedFit:
    """Solve, warn of whatever is amiss, and build the result."""
    final, solution, findings = solve_inflated(setup, family, link, control, start)
    space, xp, point = setup.problem.space, setup.problem.space.xp, solution.point
    if final.dropped is not None:
        setup = replace(setup, penalty=setup.penalty.pin(final.dropped))
    parts = []
    for layout, columns in zip(setup.layouts[:2], setup.data.columns):
        coef, intercept = layout.split(point.theta)
        parts.append(Part(coef + 0.0, intercept, columns, layout.center is not None))
    count, inflation = parts
    absent = inflation.intercept == lowest_intercept(link, space)
    inflation = replace(
        inflation, intercept=scalar(xp.where(absent, -math.inf, inflation.intercept))
    )
    fitted = family
    if estimates_shape(family):
        shape = 1 / abs(point.theta[..., -1:])
        fitted = family.with_shape(shape if setup.batch else float(shape[0]))
    return ZeroInflatedFit(
        count,
        inflation,
        *solution.verdict(),
        fitted,
        link,
        setup.data.notes + announce(findings),
        estimates_shape(family),
        _Statistics(Optimum(setup, lambda: final.penalty, point.theta, point.loss), fitted),
    )
