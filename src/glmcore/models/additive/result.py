"""The result of fitting an additive model."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Space, arithmetic, to_numpy
from ...data.checks import numbers_in
from ...data.findings import announce
from ...families import Family
from ...fitting.setup import Setup
from ...fitting.steps import MAX_ITER, begin, diagnose_glm, read_control
from ...operators.host import as_real
from ...results.fit import Fit, result_of
from ...results.storage import stored
from ...results.summary import Summary, critical_value
from ...solvers.stopping import Solution
from ...solvers.working_set import solve
from . import report as smooths
from .design import AdditiveColumns, find_column


class PartialEffect(NamedTuple):
    """One term's part of the linear predictor at the values ``x``, with a pointwise band."""

    x: Array
    effect: Array
    lower: Array
    upper: Array


@stored("gam")
@dataclass(frozen=True, eq=False, repr=False)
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

    _columns: AdditiveColumns
    smoothing: Array
    edf: Array
    _tests: tuple[smooths.SmoothTest, ...]

    def __repr__(self) -> str:
        counts = f"{len(self._columns.linear)} linear and {len(self._tests)} smooth terms"
        state = "converged" if self.converged else "NOT converged"
        return f"<GAMFit: {self.family}, {counts}, {state}>"

    @property
    def smooth_names(self) -> tuple[str, ...]:
        """A name for each smooth, in the order of `smoothing` and `edf`."""
        return self._columns.smooth_names

    def partial_effect(self, column: Any, x: Any = None, level: float = 0.95) -> PartialEffect:
        """What one column adds to the linear predictor: ``(x, effect, lower, upper)``.

        The band is Bayesian and takes the smoothing as known. After an L1 penalty it is NaN.

        Parameters
        ----------
        column
            A position in X, a name in a data frame, or one of `smooth_names`.
        x : (m,)
            Values of that column. For a smooth, the default is 200 between its outer knots.
        level
            The band's coverage.
        """
        if column in self.smooth_names:
            return self._effect(
                self._columns.bases[self.smooth_names.index(column)].column, x, level
            )
        return self._effect(find_column(self._columns.source, column, "column"), x, level)

    def _effect(self, j: int, x: Any, level: float) -> PartialEffect:
        columns, space = self._columns, self._space
        basis = next((basis for basis in columns.bases if basis.column == j), None)
        if x is None:
            if basis is None:
                raise ValueError(f"{columns.source.label(j)} is a linear term, so it needs x")
            x = np.linspace(basis.low, basis.high, 200)
        elif hasattr(x, "dtype"):
            space = Space.of(as_real(x, "x"))
        at, multiple = np.flatnonzero(columns.origins == j), critical_value(level, self._df)
        with arithmetic(space):
            xp, x = space.xp, numbers_in(space, x, "x")
            values = x[..., None] if basis is None else basis(x)
            effect = xp.sum(values * space.asarray(to_numpy(self.coef)[at]), axis=-1)
            matrix = np.full((len(at), len(at)), math.nan)
            if not self._statistics.has_l1:
                matrix = smooths.block_of(self._covariance(), at + self._has_intercept)
            variance = xp.sum(values @ space.asarray(matrix) * values, axis=-1)
            reach = float(np.squeeze(multiple)) * xp.sqrt(abs(variance))
            return PartialEffect(x, effect, effect - reach, effect + reach)

    def plot_terms(self, level: float = 0.95, axes: Any = None) -> Any:
        """Draw each smooth with its band, and return an array with the axes of each."""
        columns = self._columns
        curves = [self._effect(basis.column, None, level) for basis in columns.bases]
        labels = [columns.source.label(basis.column) for basis in columns.bases]
        return smooths.plot(curves, labels, to_numpy(self.edf), axes)

    def summary(
        self, kind: str = "model", clusters: Any = None, level: float = 0.95, member: Any = ()
    ) -> Summary:
        """The linear terms, and each smooth's degrees of freedom and test of being zero."""
        return smooths.summarize(self, super().summary(kind, clusters, level, member), kind)

    def refit(self) -> "GAMFit":
        """The fit without L1 on the nonzero coefficients, with the same smoothing and ``l2``.

        Its standard errors are too hopeful, because the same data chose those coefficients.
        """
        optimum = self._statistics.optimum
        family = self.family.with_shape(None) if self._estimates_shape else self.family
        with arithmetic(self._space):
            optimum.check_unchanged()
            penalty = replace(optimum.penalty, l1=0 * optimum.penalty.l1)
            penalty = penalty.pin(optimum.penalty.kinked & (optimum.theta == 0))
            setup, curvature, point = begin(
                replace(optimum.setup, penalty=penalty, dropped=None), family
            )
            control = read_control(setup, None, MAX_ITER)
            solution = solve(curvature, setup.penalty, point, control)
            notes = announce(diagnose_glm(setup, family, solution, control))
            if self._statistics.has_l1:
                notes += ("the same data chose these terms, so the p-values are too small",)
            return gam_result(setup, family, solution, notes, self.smoothing)


def gam_result(
    setup: Setup, family: Family, solution: Solution, notes: tuple[str, ...], smoothing: Any
) -> GAMFit:
    """The `GAMFit` for a solution, whose setup holds the whole penalty."""
    fit, space = result_of(setup, lambda: setup.penalty, family, solution, notes), setup.data.space
    edf, tests = smooths.assess(fit, setup.data.columns[0].blocks)  # type: ignore[attr-defined]
    shared = {field.name: getattr(fit, field.name) for field in fields(Fit)}
    return GAMFit(
        **shared, smoothing=space.asarray(smoothing), edf=space.asarray(edf), _tests=tests
    )
