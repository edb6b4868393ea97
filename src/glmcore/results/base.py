"""What every fitted model offers, for any number of predictors. Each report has its own file.

A model's own result adds its estimates as `_parts`, its predictions, and a way to solve again.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..backend import Array, compute_context, to_numpy
from ..backend.autodiff import refuse_gradient
from ..data.checks import choice, numbers_in
from ..data.findings import emit_warnings
from .comparison import likelihood_ratio_test
from .fitted import Fitted
from .glossary import explained
from .inference import Inference, Test, level_doubts
from .plots import forest
from .plots.drawing import check_no_batch
from .plots.effect_plot import effect_plot
from .reports.anova import anova
from .reports.contrasts import contrasts
from .reports.effects import marginal_effects
from .reports.overview import overview, tables_of
from .reports.profile import profile_intervals
from .reports.samples import sample
from .statistics import Statistics
from .summary import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Fitted):
    """A fitted model. Leading axes ``...`` are those of the batch."""

    # Inference.

    @explained
    def covariance(self, kind: str = "model", clusters: Any = None, *, terms: Any = None) -> Array:
        """The covariance matrix of the parameters, in the order of `parameter_names`.

        Parameters
        ----------
        {kind, clusters, terms}
        """
        return self._fixed(self._inference_of(terms, kind, clusters).matrix(), "covariance")

    @explained
    def std_errors(self, kind: str = "model", clusters: Any = None, *, terms: Any = None) -> Array:
        """One for each of `parameter_names`. NaN for a dropped column or an active bound.

        Under an L2 penalty, the model's are the posterior spread when it is read as a prior.

        Parameters
        ----------
        {kind, clusters, terms}
        """
        return self._fixed(
            self._inference_of(terms, kind, clusters).std_errors(), "a standard error"
        )

    @explained
    def p_values(self, kind: str = "model", clusters: Any = None, *, terms: Any = None) -> Array:
        """Two-sided Wald p-values: from t if the dispersion is estimated, and else from z.

        Parameters
        ----------
        {kind, clusters, terms}
        """
        return self._fixed(self._inference_of(terms, kind, clusters).p_values(), "a p-value")

    @explained
    def conf_int(
        self,
        level: float = 0.95,
        kind: str = "model",
        clusters: Any = None,
        *,
        method: str = "wald",
        terms: Any = None,
    ) -> Array:
        """Intervals for `parameter_names`, with the two ends along a last axis.

        Parameters
        ----------
        {level, kind, clusters, method, terms}
        """
        if self._profiles(method, kind, clusters):
            emit_warnings([], level_doubts(level))
            at, ends = self._chosen(terms), profile_intervals(self, level)
            if at is not None:
                ends = self._space.xp.take(ends, self._space.indices(at), axis=-2)
            return self._fixed(ends, "an interval")
        inference = self._inference_of(terms, kind, clusters)
        estimates = inference.estimates
        emit_warnings([], level_doubts(level))
        with compute_context(self._space):
            reach = inference.reach(self._fixed(inference.std_errors(), "a standard error"), level)
            return self._space.xp.stack([estimates - reach, estimates + reach], axis=-1)

    @explained
    def wald_test(
        self, constraints: Any, values: Any = 0.0, kind: str = "model", clusters: Any = None
    ) -> Test:
        """Test ``constraints @ parameters = values``, or that named terms or coefficients are zero.

        Returns ``(statistic, df, p_value)``, from the chi-squared distribution.

        Parameters
        ----------
        constraints : (q, k), str or list of str
            A row for each constraint, with a column for each of `parameter_names`; or names of
            terms or coefficients. A multinomial's ``"age"`` is for all classes, and ``"b: age"``
            for one.
        values : float or (q,), default 0.0
            What the constraints come to under the hypothesis.
        {kind, clusters}
        """
        size = self._estimates.shape[-1]
        names = [constraints] if isinstance(constraints, str) else constraints
        if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
            chosen = [at for name in names for at in self._positions(name, "constraints")]
            chosen = chosen if np.iterable(values) else self._tested(chosen)
            constraints = np.array(chosen)[:, None] == np.arange(size)
        rows = numbers_in(self._space, constraints, "constraints")
        rows = rows[None, :] if rows.ndim == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != size:
            raise ValueError(
                f"constraints has shape {tuple(rows.shape)}, but must be (q, {size}), with "
                "the intercept first, or a list of names"
            )
        involved = np.flatnonzero(to_numpy(rows).any(axis=0)).tolist() or [0]
        return self._inference(kind, clusters, involved).wald(rows, values)

    def lr_test(self, reduced: Self) -> Test:
        """The likelihood-ratio test against a nested fit: ``(statistic, df, p_value)``.

        It is R's ``anova(reduced, full, test="LRT")``, and with an estimated shape MASS's.

        Parameters
        ----------
        reduced : fit
            Of the same family to the same rows, with fewer coefficients. Neither may be penalized.
        """
        return likelihood_ratio_test(self, reduced)

    def refit(self) -> Self:
        """The unpenalized fit on the columns whose coefficients are nonzero; the rest stay zero.

        Its standard errors treat those columns as given. They are too hopeful, because the same
        data chose them. An additive model keeps its smoothing and its ``l2``, and a multinomial
        the columns that any class uses. A categorical or an interaction that was kept as a group
        is measured from its reference levels again.
        """
        refuse_gradient(self._parts[0].coef, "the fit to refit")
        with compute_context(self._space):
            self._statistics.optimum.check_unchanged()
            fit = self._solved(self._for_refit())
        caution = ("the same data chose these columns, so the p-values are too small",)
        return replace(fit, notes=fit.notes + caution * self._statistics.has_l1)

    # Reports.

    @explained
    def summary(
        self,
        kind: str = "model",
        clusters: Any = None,
        level: float = 0.95,
        member: Any = (),
        *,
        exponentiate: bool = False,
        method: str = "wald",
        terms: Any = None,
    ) -> Summary:
        """A report to print or convert to a frame: the goodness of fit, and the coefficients.

        An additive model has a table of its smooths too, each with a test of being zero.

        Parameters
        ----------
        {kind, clusters, level, member, exponentiate, method}
        terms : str or list of str, optional
            The terms or coefficients to show. By default all, or a wide fit's small terms.
        """
        profiled, kind = self._profiles(method, kind, clusters), self._kind(kind, clusters)
        plain = overview(self, kind, clusters, level, member, exponentiate, profiled, terms)
        return self._extended(plain, kind)

    @explained
    def anova(
        self, test: str = "lr", kind: str = "model", clusters: Any = None, *, member: Any = ()
    ) -> Summary:
        """Test each term after all others that do not contain it, as ``car::Anova``'s type II.

        The report has the columns ``df``, ``statistic`` and ``p``.

        Parameters
        ----------
        test : str, default "lr"
            ``"lr"``, the likelihood ratio; ``"F"``, the same over Pearson's dispersion and its
            degrees of freedom; or ``"wald"``, which needs no refits and no training rows, and is
            the only one that takes another ``kind``.
        {kind, clusters, member}
        """
        return anova(self, test, kind, clusters, member)

    @explained
    def marginal_effects(
        self,
        X: Any = None,
        *,
        kind: str = "model",
        clusters: Any = None,
        level: float = 0.95,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        member: Any = (),
    ) -> Summary:
        """How the mean response changes with each variable, on average over the rows.

        A number has its slope, through all terms that read it. A categorical or a boolean has the
        difference between each level and the reference. The report has the columns of a summary,
        with ``effect`` for ``coef``. A Cox model has no mean, and refuses.

        Parameters
        ----------
        {averaged X, kind, clusters, level, weights, offset, exposure, member}
        """
        rows = sample(self, {"X": X}, weights, offset, exposure)
        return marginal_effects(self, rows, kind, clusters, level, member)

    @explained
    def contrasts(
        self,
        term: str,
        *,
        exponentiate: bool = False,
        kind: str = "model",
        clusters: Any = None,
        level: float = 0.95,
        member: Any = (),
    ) -> Summary:
        """The difference in the linear predictor between each two levels of a categorical.

        If it is in an interaction, they are averaged over the training rows. The report has the
        columns of a summary, with ``difference`` for ``coef``, or ``ratio`` if exponentiated. A
        multinomial has a table for each class.

        Parameters
        ----------
        term : str
            The categorical's name.
        {exponentiate, kind, clusters, level, member}
        """
        return contrasts(self, term, exponentiate, kind, clusters, level, member)

    @explained
    def plot_coefficients(self, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the coefficients with their intervals (none under L1), and return the axes.

        A term with many levels is sorted into one band. An arrow marks what is off the scale.

        Parameters
        ----------
        {level, ax}
        """
        check_no_batch(self.converged)
        tables = tables_of(self, "model", None, level, self._picker(()))[0]
        return forest.coefficients(self, tables, ax)

    @explained
    def plot_effect(
        self,
        term: str,
        X: Any = None,
        *,
        kind: str = "model",
        clusters: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw the mean response as one variable is set to each value in turn; return the axes.

        A multinomial has the probability of each class. A Cox model has no mean, and refuses.

        Parameters
        ----------
        term : str
            A variable, or a term that reads only one.
        {averaged X, kind, clusters, level, ax}
        """
        return effect_plot(self, term, sample(self, {"X": X}), kind, clusters, level, ax)

    def _inference_of(self, terms: Any, kind: str, clusters: Any) -> Inference:
        at = self._chosen(terms)
        return self._inference(kind, clusters, at).only(at)

    def _profiles(self, method: Any, kind: Any, clusters: Any) -> bool:
        if choice(method, "method", ("wald", "profile")) == "wald":
            return False
        if self._kind(kind, clusters) != "model":
            raise ValueError(
                f"kind is {kind!r}, but a profile trusts the likelihood; pass method='wald'"
            )
        if isinstance(self._statistics, Statistics) and self._statistics.optimum.is_wide:
            raise ValueError("this fit has too many coefficients to profile; pass method='wald'")
        return True
