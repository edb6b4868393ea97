"""The result of fitting an additive model."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Space, compute_context, to_numpy
from ...data.checks import numbers_in
from ...data.findings import emit_warnings
from ...fitting.setup import Setup
from ...operators.host import as_real
from ...results.fit import Fit, result_of
from ...results.glossary import explained
from ...results.inference import critical_value, level_doubts
from ...results.reports.variables import Reading
from ...results.storage.records import pickled, stored
from ...results.summary import Summary, Table
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from . import report
from .design import AdditiveColumns, find_column
from .plot import plot_smooths, rugs
from .variables import read_smooths

POINTS = 200  # of a curve, by default: enough to look smooth at any df


@pickled("partial_effect")
class PartialEffect(NamedTuple):
    """One term's part of the linear predictor at the values ``x``, with a pointwise band."""

    x: Array
    effect: Array
    lower: Array
    upper: Array


@stored("gam")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAMFit(Fit):
    """A fitted additive model. It is a `Fit`, whose new rows have the columns of the original X.

    Attributes
    ----------
    coef : (q,)
        The linear terms in their order in X, and then each smooth's basis; see `names`.
    smoothing : (k,)
        The weight of each smooth's roughness penalty, as given or as chosen.
    edf : (k,)
        Each smooth's effective degrees of freedom: 1 for a straight line.
    converged
        Whether the coefficients are certified, and REML, if it was used, has settled.
    n_iter
        The number of Newton steps, over all the values of the smoothing that were tried.

    Examples
    --------
    >>> from glmcore import fit_gam
    >>> x = np.linspace(0, 1, 50)
    >>> gam = fit_gam(x[:, None], 3 * x + (-1) ** np.arange(50), smooth=0)
    >>> gam.smooth_names, gam.edf.round(2)
    (('s(x0)',), array([1.]))
    """

    smoothing: Array
    edf: Array
    _tests: tuple[report.SmoothTest, ...]

    def __repr__(self) -> str:
        counts = f"{len(self._columns.linear)} linear and {len(self._tests)} smooth terms"
        state = "converged" if self.converged else "NOT converged"
        return f"<GAMFit: {self.family}, {counts}, {state}>"

    @property
    def smooth_names(self) -> tuple[str, ...]:
        """A name for each smooth, in the order of `smoothing` and `edf`."""
        return self._columns.smooth_names

    @explained
    def partial_effect(self, column: Any, x: Any = None, level: float = 0.95) -> PartialEffect:
        """What one column adds to the linear predictor: ``(x, effect, lower, upper)``.

        The band is Bayesian and takes the smoothing as known. After an L1 penalty it is NaN.

        Parameters
        ----------
        column : int or str
            A position in X, a name in a data frame, or one of `smooth_names`.
        x : (m,), optional
            Values of that column. For a smooth, the default is 200 between its outer knots.
        {level}
        """
        emit_warnings([], level_doubts(level))
        if column in self.smooth_names:
            j = self._columns.bases[self.smooth_names.index(column)].column
        else:
            j = find_column(self._columns.source, column, "column")
        return self._effect(j, x, level)

    def _effect(self, j: int, x: Any, level: float) -> PartialEffect:
        columns, space = self._columns, self._space
        basis = next((basis for basis in columns.bases if basis.column == j), None)
        if x is None:
            if basis is None:
                raise ValueError(f"{columns.source.label(j)} is a linear term, so it needs x")
            x = np.linspace(basis.low, basis.high, POINTS)
        elif hasattr(x, "dtype"):
            space = Space.of(as_real(x, "x"))
        at, multiple = np.flatnonzero(columns.origins == j), critical_value(level, self._df)
        with compute_context(space):
            xp, x = space.xp, numbers_in(space, x, "x")
            values = x[..., None] if basis is None else basis(x)
            effect = xp.sum(values * space.asarray(to_numpy(self.coef)[at]), axis=-1)
            matrix = np.full((len(at), len(at)), math.nan)
            if not self._statistics.has_l1:
                matrix = report.block_of(self._inference().covariance, at + self._has_intercept)
            variance = xp.sum(values @ space.asarray(matrix) * values, axis=-1)
            reach = float(np.squeeze(multiple)) * xp.sqrt(abs(variance))
            return PartialEffect(x, effect, effect - reach, effect + reach)

    @explained
    def plot_terms(self, level: float = 0.95, axes: Any = None) -> Any:
        """Draw each smooth with its band and a rug, and return an array with the axes of each.

        Parameters
        ----------
        {level}
        axes : matplotlib axes for each smooth, optional
            Where to draw; by default on a new figure.
        """
        emit_warnings([], level_doubts(level))
        columns = self._columns
        curves = [self._effect(basis.column, None, level) for basis in columns.bases]
        labels = [columns.source.label(basis.column) for basis in columns.bases]
        return plot_smooths(
            curves, labels, to_numpy(self.edf), rugs(self._statistics, columns), axes
        )

    @explained
    def anova(
        self, test: str = "wald", kind: str = "model", clusters: Any = None, *, member: Any = ()
    ) -> Summary:
        """Wald tests of the linear terms, and the summary's of the smooths, as in mgcv.

        Parameters
        ----------
        test : str, default "wald"
            For the linear terms. ``"lr"`` and ``"F"`` need a fit with no smoothing and no penalty.
        {kind, clusters, member}
        """
        plain = super().anova(test, kind, clusters, member=member)
        (table,), own = plain.tables, np.array(self._tests).T
        columns = {
            name: np.r_[column[: -len(self._tests)], smooths]
            for (name, column), smooths in zip(table.columns.items(), own)
        }
        notes = [*plain.notes, self._caution(self._kind(kind, clusters))]
        return replace(plain, tables=[replace(table, columns=columns)], notes=notes)

    def _extended(self, summary: Summary, kind: str) -> Summary:
        """With each smooth's degrees of freedom and test of being zero."""
        columns = {"edf": to_numpy(self.edf), "smoothing": to_numpy(self.smoothing)}
        notes = list(summary.notes)
        if not self._statistics.has_l1:
            df, statistic, p_value = np.array(self._tests).T
            scaled = {"chi2": statistic} if self._df is None else {"F": statistic / df}
            columns |= {"test df": df, **scaled, "p": p_value}
            notes.append(self._caution(kind))
        tables = [*summary.tables, Table(self.smooth_names, columns, "smooth")]
        return replace(summary, tables=tables, notes=notes)

    def _caution(self, kind: str) -> str:
        robust = "" if kind == "model" else "; they are not robust"
        return "the tests of the smooths are approximate, and take the smoothing as known" + robust

    def _shown(self, tables: list[Table]) -> list[Table]:
        return report.first_rows(tables[0], self._has_intercept + len(self._columns.linear))

    def _reading(self, k: int, X: Any, name: str = "X") -> Reading:
        return read_smooths(self._columns, X, self._space, name)

    @property
    def _columns(self) -> AdditiveColumns:
        return self._description.predictors[0].columns  # type: ignore[return-value]

    @property
    def _has_intercept(self) -> bool:
        return self._description.predictors[0].intercept

    @property
    def _title(self) -> str:
        return f"Generalized additive model: {self.family}"

    def _unpenalized(self) -> Penalty:
        penalty = self._statistics.optimum.penalty
        return replace(penalty, l1=0 * penalty.l1)

    def _solved(self, setup: Setup) -> "GAMFit":
        return _with_smooths(super()._solved(setup), self.smoothing)


def gam_result(setup: Setup, solution: Solution, notes: tuple[str, ...], smoothing: Any) -> GAMFit:
    """The `GAMFit` for a solution, whose setup holds the whole penalty."""
    return _with_smooths(result_of(setup, solution, notes), smoothing)


def _with_smooths(fit: Fit, smoothing: Any) -> GAMFit:
    space, columns = fit._space, fit._description.predictors[0].columns
    edf, tests = report.assess(fit, columns.blocks)  # type: ignore[attr-defined]
    shared = {field.name: getattr(fit, field.name) for field in fields(Fit)}
    return GAMFit(
        **shared, smoothing=space.asarray(smoothing), edf=space.asarray(edf), _tests=tests
    )
