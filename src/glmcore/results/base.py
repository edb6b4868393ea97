"""What every fitted model has, for any number of predictors.

A model's own result adds its estimates as `_parts`, its predictions, and a way to solve again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..backend import Array, Space, arithmetic, scalar, side_by_side, to_numpy
from ..backend.autodiff import carries_gradient, refuse_gradient, without_derivative
from ..data.checks import choice, numbers_in
from ..data.description import Description, estimates_shape
from ..data.findings import announce
from ..families import Family
from ..fitting.setup import Setup
from ..operators.base import GRAM_LIMIT
from ..operators.rows import Chunk
from ..solvers.penalty import Penalty
from ..tables.frames import listed
from . import plots, sandwich
from .captions import caption
from .comparison import NOT_ALIKE, NOT_NESTED, why_incomparable
from .files import Saveable
from .inference import Inference, Test, chi_squared, level_doubts
from .part import Part
from .spans import Direction
from .statistics import STORED_COLUMNS, Statistics
from .summary import Summary, Table, coefficient_table

WHY_NO_ERRORS = (
    "an L1 penalty chose and shrank these coefficients, so the usual standard errors and p-values "
    "would not be valid; refit() gives the unpenalized fit on the chosen columns"
)
Pick = Callable[[Array], Any]  # from a figure of a batch to that of one member, on the host


def figure(name: str, doc: str) -> Any:
    return property(lambda self: self._fixed(getattr(self._statistics, name), name), doc=doc)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Saveable):
    """A fitted model. Leading axes ``...`` are those of the batch."""

    converged: Array
    n_iter: Array
    optimality: Array
    family: Family
    notes: tuple[str, ...]
    _description: Description
    _statistics: Any  # `Statistics`, or what is left of them without the rows

    _kinds: ClassVar[tuple[str, ...]] = sandwich.KINDS
    _headings: ClassVar[tuple[str, ...]] = ("",)  # of each part's table

    n_obs = figure("n_obs", "The number of rows with positive weight.")
    log_likelihood = figure("log_likelihood", "As R's ``logLik``.")

    # What a model provides.

    @property
    def _parts(self) -> tuple[Part, ...]:
        raise NotImplementedError

    @property
    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _n_parameters(self) -> Array:
        return self._statistics.df_model

    def _facts(self, pick: Pick) -> dict[str, str]:
        """Figures for the summary, besides those that all models have."""
        return {}

    def _unpenalized(self) -> Penalty:
        """What `refit` keeps of the penalty."""
        penalty = self._statistics.optimum.penalty
        return Penalty(0 * penalty.l1, lower=penalty.lower, upper=penalty.upper)

    def _solved(self, setup: Setup) -> Self:
        raise NotImplementedError

    # Names and figures.

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of ``coef``: from the data frame, or ``x0``, ``x1``, ..."""
        return tuple(p._predictor.columns.prefix + name for p in self._parts for name in p.names)

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """For each term, the positions of its coefficients in ``coef``."""
        terms: dict[str, np.ndarray] = {}
        start = 0
        for part in self._parts:
            columns = part._predictor.columns
            terms |= {columns.prefix + name: start + at for name, at in part.terms.items()}
            start += columns.width
        return terms

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A name for each entry of `std_errors`, `p_values` and `conf_int`, intercepts included."""
        return tuple(name for p in self._description.predictors for name in p.parameter_names)

    @property
    def shape(self) -> Array | None:
        """The negative binomial's shape; None for other families."""
        shape = getattr(self.family.distribution, "shape", None)
        if shape is None:
            return None
        return scalar(
            (self._space.asarray(shape) + 0 * self._parts[0].intercept[..., None])[..., 0]
        )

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

    # Inference.

    def covariance(self, kind: str = "model", clusters: Any = None) -> Array:
        """The covariance matrix of the parameters; see `std_errors`."""
        return self._fixed(self._inference(kind, clusters).matrix(), "covariance")

    def std_errors(self, kind: str = "model", clusters: Any = None) -> Array:
        """One for each of `parameter_names`. NaN for a dropped column or an active bound.

        Parameters
        ----------
        kind
            ``"model"``, from the information; ``"hc0"`` to ``"hc3"``, robust to a wrong variance;
            ``"cluster"``, robust to dependence within clusters; or ``"jackknife"``, the same with
            a correction for few clusters. Under an L2 penalty, ``"model"`` is the posterior spread
            when the penalty is read as a prior.
        clusters : (n,) or str
            A label for each training row, or the name of a column of the training frame.
        """
        return self._fixed(self._inference(kind, clusters).std_errors(), "a standard error")

    def p_values(self, kind: str = "model", clusters: Any = None) -> Array:
        """Two-sided Wald p-values: from t if the dispersion is estimated, and else from z."""
        return self._fixed(self._inference(kind, clusters).p_values(), "a p-value")

    def conf_int(self, level: float = 0.95, kind: str = "model", clusters: Any = None) -> Array:
        """Wald intervals, with the lower and upper ends along a last axis of length 2."""
        inference, estimates = self._inference(kind, clusters), self._estimates
        announce([], level_doubts(level))
        with arithmetic(self._space):
            reach = inference.reach(self._fixed(inference.std_errors(), "a standard error"), level)
            return self._space.xp.stack([estimates - reach, estimates + reach], axis=-1)

    def wald_test(
        self, constraints: Any, values: Any = 0.0, kind: str = "model", clusters: Any = None
    ) -> Test:
        """Test ``constraints @ parameters = values``, or that named terms or coefficients are zero.

        Returns ``(statistic, df, p_value)``, from the chi-squared distribution.
        """
        inference, size = self._inference(kind, clusters), self._estimates.shape[-1]
        names = [constraints] if isinstance(constraints, str) else constraints
        if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
            chosen = [at for name in names for at in self._positions(name, "constraints")]
            constraints = np.array(chosen)[:, None] == np.arange(size)
        rows = numbers_in(self._space, constraints, "constraints")
        rows = rows[None, :] if rows.ndim == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != size:
            raise ValueError(
                f"constraints has shape {tuple(rows.shape)}, but must be (q, {size}), with "
                "the intercept first, or a list of names"
            )
        return inference.wald(rows, values)

    def lr_test(self, reduced: Self) -> Test:
        """The likelihood-ratio test against a nested fit: ``(statistic, df, p_value)``.

        It is R's ``anova(reduced, full, test="LRT")``, and with an estimated shape MASS's.
        """
        if not isinstance(reduced, Result):
            raise TypeError(f"reduced is a {type(reduced).__name__}, but must be a fit")
        xp, fits = self._space.xp, (self, reduced)
        if any(fit._statistics.has_l1 or fit._statistics.has_l2 for fit in fits):
            raise ValueError("a likelihood-ratio test needs two unpenalized fits; see Fit.refit")
        if self._law != reduced._law or not bool(xp.all(self.n_obs == reduced.n_obs)):
            raise ValueError(NOT_ALIKE)
        if not bool(xp.all((df := reduced.df_residual - self.df_residual) > 0)):
            raise ValueError(
                "the reduced model must have fewer coefficients; call larger.lr_test(smaller)"
            )
        live = [
            f._statistics.optimum if isinstance(f._statistics, Statistics) else None for f in fits
        ]
        reason = why_incomparable(live[0], live[1], (self._description, reduced._description))
        statistic, size = self._likelihood_ratio(reduced)
        worse = bool(xp.any(statistic < -math.sqrt(self._space.eps) * (1 + size)))
        if worse and reason in (None, NOT_NESTED):
            raise ValueError(
                "the reduced model fits better than the full one, so they are not nested"
            )
        announce([], [f"this test means nothing: {reason}"] if reason else [])
        return chi_squared(statistic, df)

    def refit(self) -> Self:
        """The unpenalized fit on the columns whose coefficients are nonzero; the rest stay zero.

        Its standard errors treat those columns as given. They are too hopeful, because the same
        data chose them. An additive model keeps its smoothing and its ``l2``.
        """
        refuse_gradient(self._parts[0].coef, "the fit to refit")
        optimum = self._statistics.optimum
        with arithmetic(self._space):
            optimum.check_unchanged()
            penalty = self._unpenalized().pin(optimum.penalty.kinked & (optimum.theta == 0))
            gone = ("l1", "l1_ratio", "penalty_factor", *["l2"] * (penalty.l2 is None))
            model = self._description.without_penalties(gone)
            data = replace(optimum.setup.data, description=model)
            fit = self._solved(replace(optimum.setup, data=data, penalty=penalty, dropped=None))
        caution = ("the same data chose these columns, so the p-values are too small",)
        return replace(fit, notes=fit.notes + caution * self._statistics.has_l1)

    # Reports.

    def summary(
        self, kind: str = "model", clusters: Any = None, level: float = 0.95, member: Any = ()
    ) -> Summary:
        """A report to print or convert to a frame. ``member`` picks one fit of a batch.

        ``kind`` and ``clusters`` are as in `std_errors`, and ``level`` is that of the intervals.
        """
        batch, at = tuple(self.converged.shape), tuple(np.atleast_1d(member).astype(int))
        if len(at) != len(batch) or any(not -size <= i < size for i, size in zip(at, batch)):
            raise ValueError(f"the batch has shape {batch}, so member must be an index into that")

        def pick(values: Any) -> Any:
            return to_numpy(values)[at].astype(float)

        facts = {
            "Rows": f"{pick(self.n_obs):.0f}",
            "Residual df": f"{pick(self.df_residual):.8g}",
            "Converged": "yes" if pick(self.converged) else "NO",
            "Optimality": f"{pick(self.optimality):.0e}",
            "Log-likelihood": f"{pick(self.log_likelihood):.2f}",
            **self._facts(pick),
            "AIC": f"{pick(self.aic):.2f}",
            "BIC": f"{pick(self.bic):.2f}",
        }
        notes, errors, df = list(self.notes), None, None
        if (classes := self._description.classes) is not None:
            notes.append(f"the model is for the probability of {classes[1]!r}, not {classes[0]!r}")
        if why_none := self._why_no_errors(self._kind(kind, clusters)):
            notes.append(why_none)
        else:
            inference = self._inference(kind, clusters)
            with arithmetic(self._space):
                errors, notes = pick(inference.covariance.std_errors()), [*notes, *inference.notes]
            if inference.df is not None:
                df = float(np.broadcast_to(inference.df[..., 0], batch)[at])
        if self.shape is not None:
            facts["Shape"] = f"{(shape := pick(self.shape)):.5g}"
            if self._estimates_shape and errors is not None and np.isfinite(shape):
                facts["Shape's std err"] = f"{errors[-1] * shape**2:.5g}"  # from that of 1 / shape
        announce([], level_doubts(level))
        tables = self._tables(pick, errors, df, level)
        return Summary(self._title, facts, tables, notes, caption(self._description))

    def plot_coefficients(self, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the coefficients with their intervals (none under L1), and return the axes."""
        tables = [table for table in self.summary(level=level).tables if "coef" in table.columns]
        intercepts = [p.parameter_names[0] for p in self._description.predictors if p.intercept]
        return plots.coefficients(tables, intercepts, ax)

    # The rest is for the methods above, and for those of a model.

    @property
    def _space(self) -> Space:
        return Space.of(self._parts[0].coef)

    @property
    def _estimates(self) -> Array:
        return side_by_side([part._estimates for part in self._parts])

    @property
    def _estimates_shape(self) -> bool:
        return estimates_shape(self._description.family)

    @property
    def _df(self) -> np.ndarray | None:
        """The degrees of freedom of a Wald statistic, ``(..., 1)``; None for a normal one."""
        has_dispersion = self.family.distribution.has_dispersion
        return to_numpy(self.df_residual)[..., None] if has_dispersion else None

    @property
    def _law(self) -> tuple[Any, ...]:
        """What two fits must share if their likelihoods are to be compared."""
        distribution = self.family.distribution
        shows_values = type(distribution).__repr__ is not object.__repr__
        own = self._description.family.distribution
        return self._title, repr(own) if shows_values else None

    def _likelihood_ratio(self, reduced: Self) -> tuple[Array, Array]:
        """The statistic, and the size of the numbers whose difference it is."""
        return 2 * (self.log_likelihood - reduced.log_likelihood), abs(self.log_likelihood)

    def _aliased(self, k: int) -> Direction | None:
        return self._statistics.aliased[k] if self._statistics.aliased else None

    def _fixed(self, statistic: Array, name: str) -> Array:
        """Statistics have no gradient, and must not pass for constants if the estimates do."""
        if not carries_gradient(self._parts[0].coef):
            return statistic
        return without_derivative(statistic, self._estimates, name)

    def _positions(self, name: str, argument: str) -> list[int]:
        """Where a term or a parameter with this name is among the parameters."""
        start = 0
        for predictor in self._description.predictors:
            columns, first = predictor.columns, start + predictor.intercept
            if (found := columns.lookup(name, columns.prefix)) is not None:
                return [first + j for j in found]
            if predictor.intercept and name == predictor.parameter_names[0]:
                return [start]
            start = first + columns.width
        raise ValueError(
            f"{argument} names {name!r}, which is not among the parameters, nor among the terms "
            + listed(list(self.terms), 20)
        )

    def _training(self, purpose: str) -> tuple[Chunk, list[Array]]:
        """The training rows, and their predictors."""
        optimum = self._statistics.optimum
        with arithmetic(self._space):
            chunk = optimum.setup.centred_rows(purpose)
            optimum.check_unchanged()
            return chunk, chunk.predictors(optimum.theta)

    def _kind(self, kind: Any, clusters: Any) -> str:
        kind = choice(kind, "kind", self._kinds, nonrobust="model", clustered="cluster")
        if kind not in sandwich.CLUSTERED and clusters is not None:
            raise ValueError(f"clusters are given, but kind is {kind!r}; pass kind='cluster'")
        return kind

    def _why_no_errors(self, kind: str) -> str | None:
        """Why a summary goes without standard errors, if it does."""
        statistics = self._statistics
        if statistics.has_l1:
            return WHY_NO_ERRORS
        if kind != "model" or not statistics.too_wide:
            return None
        if not isinstance(statistics, Statistics):
            return f"standard errors are kept for at most {STORED_COLUMNS:,} coefficients"
        if statistics.optimum.index.shape[0] > GRAM_LIMIT:
            return f"there are no standard errors for more than {GRAM_LIMIT:,} coefficients"
        return "standard errors are left out of so long a table; ask for std_errors()"

    def _inference(self, kind: str = "model", clusters: Any = None) -> Inference:
        statistics, kind = self._statistics, self._kind(kind, clusters)
        if statistics.has_l1:
            raise ValueError(WHY_NO_ERRORS)
        if kind == "model":
            covariance = statistics.covariance or statistics.optimum  # the latter raises why
            bayesian = ("the standard errors read the penalty as a prior, so they are Bayesian",)
            return Inference(
                self._estimates, covariance, self._df, False, bayesian * statistics.has_l2
            )
        optimum = statistics.optimum
        with arithmetic(self._space):
            if kind not in sandwich.CLUSTERED:
                found = sandwich.robust(optimum, kind, statistics.n_obs)
            elif clusters is None:
                raise ValueError(f"kind={kind!r} needs clusters, one label for each training row")
            else:
                optimum.setup.data.in_memory("clustered standard errors")
                codes = optimum.setup.data.labels(clusters, "clusters")
                found = sandwich.clustered(optimum, kind, codes)
            covariance = optimum.covariance(found.matrix)
        announce([], found.doubts)
        df = self._df if found.df is None else to_numpy(found.df)[..., None]
        notes = found.notes + found.doubts
        return Inference(self._estimates, covariance, df, found.df is not None, notes)

    def _tables(self, pick: Pick, errors: Any, df: float | None, level: float) -> list[Table]:
        tables, start = [], 0
        for heading, part in zip(self._headings, self._parts):
            labels, estimates = part._predictor.parameter_names, pick(part._estimates)
            own = None if errors is None else errors[start : start + len(labels)]
            table = coefficient_table(labels, estimates, own, df, level, heading)
            zeros = int(np.sum(estimates == 0)) * self._statistics.has_l1
            tables.append(replace(table, zeros=zeros))
            start += len(labels)
        return tables
