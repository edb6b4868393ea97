"""The result of a multinomial fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from array_api_compat import is_array_api_obj

from ...backend import Array, Space, compute_context, is_dask, namespace, scalar
from ...backend.autodiff import refuse_gradient
from ...backend.tracing import is_staged
from ...data.checks import choice
from ...data.description import Description
from ...data.findings import emit_warnings
from ...data.new_rows import read_gaps
from ...data.options import SPARSITY_SETTINGS
from ...families.multinomial import Multinomial, Softmax, log_softmax
from ...fitting.pipeline import MAX_ITER, read_control, solve_model
from ...fitting.setup import Setup
from ...operators.base import GRAM_LIMIT
from ...operators.shared import split_predictors, with_axes
from ...results.base import Result
from ...results.fitted import Mean, Pick, figure, outcome
from ...results.glossary import explained
from ...results.inference import Inference, level_doubts
from ...results.part import Part
from ...results.references import left_out
from ...results.reports.effects import marginal_effects
from ...results.reports.samples import sample
from ...results.spans import Direction, aliased_directions
from ...results.statistics import Statistics
from ...results.storage.records import stored
from ...results.summary import Summary
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from .diagnosis import diagnose_classes
from .held_out import deviance_of
from .optimum import Symmetric, estimated
from .posing import unpenalized
from .prediction import Classifier, log_odds, predictor, probability, read_kind, value_of
from .statistics import ClassStatistics

stored("multinomial")(Multinomial)


@stored("multinomial_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultinomialFit(Result):
    """A fitted multinomial model. Leading axes ``...`` are those of the batch.

    The probability of class k is proportional to ``exp(X @ coef[k] + intercept[k])``. Without a
    penalty the first class is the reference: its estimates are zero, and are not among the
    `parameter_names`. With one, all classes are treated alike, and the intercepts sum to zero.

    Attributes
    ----------
    coef : (..., K, p)
    intercept : (..., K)
    converged, n_iter, optimality, notes
        As in `Fit`.

    Examples
    --------
    >>> from glmcore import fit
    >>> model = fit([[0.0]] * 4 + [[1.0]] * 4, list("aabcabcc"), "multinomial")
    >>> model.classes, model.predict([[1.0]]).round(6)
    (('a', 'b', 'c'), array([[0.25, 0.25, 0.5 ]]))
    """

    coef: Array
    intercept: Array
    _reference: bool

    _kinds = ("model", "hc0", "hc1", "cluster", "jackknife")  # a row's leverage is no number

    deviance = figure("deviance", "Twice the log-likelihood lost.")
    null_deviance = figure("null_deviance", "The deviance with only the intercepts.")

    def __repr__(self) -> str:
        if not is_array_api_obj(self.coef) or is_staged(self.coef, self.converged):
            return f"<MultinomialFit: {self.family}, coef {self.coef!r}>"
        return self._repr(self.family, [(self.coef, len(self._labels) * self.coef.shape[-1])])

    @property
    def classes(self) -> tuple[Any, ...]:
        """The labels, in the order of ``coef`` and of the predictions."""
        return self.family.classes  # type: ignore[attr-defined]

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each column of ``coef``."""
        return self._whole.names

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """For each term, the positions of its columns in ``coef``."""
        return self._whole.terms

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Such as ``"b: age"``: class by class, with the intercept first, as in `std_errors`."""
        return tuple(name for part in self._parts for name in part._predictor.parameter_names)

    @explained
    def predict(
        self, X: Any, kind: str = "mean", *, unseen: str = "raise", missing: str | None = None
    ) -> Array:
        """Predictions for new rows, in the library, device and dtype of this ``X``.

        Parameters
        ----------
        {X}
        kind : str, default "mean"
            ``"mean"`` (or ``"probability"``) for each class's probability, or ``"linear"`` for its
            predictor, both ``(..., n, K)``; or ``"class"`` for the likeliest label, ``(..., n)``.
        {unseen, missing}
        """
        kind, model = read_kind(kind, "class"), self._classifier(unseen, missing)
        if not is_dask(X):
            return model.predict(kind, X)
        refuse_gradient(self.coef, "this fit")
        return model.predict_chunked(kind, X)

    @explained
    def predict_interval(
        self,
        X: Any,
        kind: str = "mean",
        level: float = 0.95,
        *,
        unseen: str = "raise",
        missing: str | None = None,
        errors: str = "model",
        clusters: Any = None,
    ) -> tuple[Array, Array]:
        """The lower and upper ends of a confidence interval for each entry of `predict`.

        Parameters
        ----------
        {X}
        kind : str, default "mean"
            ``"mean"`` (or ``"probability"``), whose interval is symmetric in the log odds; or
            ``"linear"`` for the predictors.
        {level, unseen, missing, errors, clusters}
        """
        kind = read_kind(kind)
        inference = self._inference(self._kind(errors, clusters, "errors"), clusters)
        design, etas, _ = self._classifier(unseen, missing).evaluate(X)
        emit_warnings([], level_doubts(level))
        xp, middles, reaches = design.space.xp, [], []
        with compute_context(design.space):
            for k in range(len(self.classes)):
                middle, slopes = (log_odds if kind == "mean" else predictor)(etas, k)
                own = slopes[self._reference :]
                spread = inference.errors_of_rows([design] * len(own), own)
                middles.append(middle)
                reaches.append(inference.reach(spread, level))
            middle = xp.stack(middles, axis=-1)
            reach = self._fixed(xp.stack(reaches, axis=-1), "an interval")
            if kind == "mean":
                return self.family.mean_interval(middle, reach)
            return middle - reach, middle + reach

    @explained
    def deviance_of(
        self, X: Any, y: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> Array:
        """The total deviance of new rows, ``(...)``. For the training rows it is `deviance`.

        Parameters
        ----------
        {X}
        y : (..., n), (n, K) or str, optional
            The labels of the rows of ``X``, or their counts of each class. After a formula they are
            by default read from ``X``.
        {weights, unseen}
        """
        return deviance_of(self._classifier(unseen, None), self._description, X, y, weights)

    def fitted_values(self, kind: str = "mean") -> Array:
        """`predict` for the training rows.

        Parameters
        ----------
        kind : str, default "mean"
            ``"mean"`` (or ``"probability"``) for each class's probability, or ``"linear"`` for its
            predictor, both ``(..., n, K)``; or ``"class"`` for the likeliest label, ``(..., n)``.
        """
        kind, (_, etas) = read_kind(kind, "class"), self._training("fitted values")
        with compute_context(self._space):
            return value_of(kind, self._loss.whole(etas), self.classes)

    def residuals(self, kind: str = "response") -> Array:
        """The training rows' residuals, each for one copy of its row.

        Parameters
        ----------
        kind : str, default "response"
            ``"response"``, each class's share less its probability, or ``"pearson"``, that over the
            probability's root, both ``(..., n, K)``; or ``"deviance"``, the root of each row's part
            of the deviance, ``(..., n)``.
        """
        kind, xp = choice(kind, "kind", ("response", "pearson", "deviance")), self._space.xp
        chunk, etas = self._training("residuals")
        with compute_context(self._space):
            if kind == "deviance":
                return xp.sqrt(chunk.each().weigh(self._loss.deviance(chunk.y, etas)))
            p = xp.exp(log_softmax(self._loss.whole(etas)))
            gap = with_axes(chunk.y, p.ndim) - p
            if kind == "pearson":
                gap = xp.where(gap == 0, 0.0, gap * xp.sqrt(chunk.each().weigh(1 / p)))
            return xp.moveaxis(gap, 0, -1)

    @explained
    def marginal_effects(  # type: ignore[override]
        self,
        X: Any = None,
        *,
        kind: str = "model",
        clusters: Any = None,
        level: float = 0.95,
        weights: Any = None,
        member: Any = (),
    ) -> Summary:
        """As `Fit.marginal_effects`, with a table for the probability of each class.

        Parameters
        ----------
        {averaged X, kind, clusters, level, weights, member}
        """
        rows = sample(self, {"X": X}, weights)
        return marginal_effects(self, rows, kind, clusters, level, member)

    # What the base and its reports ask for.

    @property
    def _labels(self) -> list[str]:
        """Of the classes that have a predictor."""
        return [str(label) for label in self.classes[self._reference :]]

    @property
    def _whole(self) -> Part:
        """All classes, along a first axis."""
        xp = namespace(self.coef)
        coef, intercept = xp.moveaxis(self.coef, -2, 0), xp.moveaxis(self.intercept, -1, 0)
        return Part(coef, intercept, self._description.predictors[0])

    @property
    def _parts(self) -> tuple[Part, ...]:
        own = self._description.predictors[0]
        return tuple(
            Part(
                self.coef[..., k, :],
                scalar(self.intercept[..., k]),
                replace(own, columns=replace(own.columns, prefix=f"{label}: ")),
            )
            for k, label in enumerate(self._labels, self._reference)
        )

    @property
    def _space(self) -> Space:
        return Space.of(self.coef)

    @property
    def _headings(self) -> tuple[str, ...]:  # type: ignore[override]
        against = f" against {self.classes[0]}" * self._reference
        return tuple(label + against for label in self._labels)

    @property
    def _title(self) -> str:
        return f"Multinomial logit model: {len(self.classes)} classes"

    @property
    def _law(self) -> tuple[Any, ...]:
        return "multinomial", frozenset(self.classes)

    @property
    def _loss(self) -> Softmax:
        return Softmax(self._reference)

    @property
    def _ratios(self) -> tuple[str | None, ...]:
        base = repr(self.classes[0]) if self._reference else "the geometric mean of all"
        return (f"odds of the class against {base}",) * len(self._labels)

    @property
    def _means(self) -> dict[str | None, Mean]:
        of_class = partial(probability, self._loss, False)
        return {str(label): partial(of_class, k) for k, label in enumerate(self.classes)}

    def _classifier(self, unseen: Any, missing: Any) -> Classifier:
        return Classifier(self._whole, self._aliased(0), self.classes, read_gaps(unseen, missing))

    def _aliased(self, k: int) -> Direction | None:
        return super()._aliased(0)

    def _facts(self, pick: Pick) -> dict[str, str]:
        return {
            "Deviance": f"{pick(self.deviance):.6g}",
            "Null deviance": f"{pick(self.null_deviance):.6g}",
        }

    def _positions(self, name: str, argument: str) -> list[int]:
        """A name without a class stands for every class."""
        width = len(self._description.predictors[0].parameter_names)
        own = [k for k, label in enumerate(self._labels) if name.startswith(f"{label}: ")]
        if own and name not in self._description.predictors[0].columns.known:
            k = max(own, key=lambda k: len(self._labels[k]))
            at = super()._positions(name.removeprefix(f"{self._labels[k]}: "), argument)
            return [k * width + j for j in at]
        at = super()._positions(name, argument)
        return [k * width + j for k in range(len(self._labels)) for j in at]

    def _tested(self, at: Sequence[int]) -> list[int]:
        """A column's coefficients sum to zero under a ridge, so the first follows from the rest."""
        width, count = len(self._description.predictors[0].parameter_names), len(self.classes)
        known = set(at)
        return [j for j in at if not known.issuperset(range(j, j + count * width, width))]

    @property
    def _lacks_errors(self) -> bool:
        live = isinstance(self._statistics, Statistics) and not self._statistics.has_l1
        return live and not self._reference and self._statistics.optimum.is_wide

    def _why_no_errors(self, kind: str) -> str | None:
        return _TOO_WIDE if self._lacks_errors else super()._why_no_errors(kind)

    def _inference(
        self, kind: str = "model", clusters: Any = None, at: Sequence[int] | None = None
    ) -> Inference:
        if self._lacks_errors:
            raise ValueError(_TOO_WIDE)
        return super()._inference(kind, clusters, at)

    def _profiles(self, method: Any, kind: Any, clusters: Any) -> bool:
        if (profiled := super()._profiles(method, kind, clusters)) and not self._reference:
            raise ValueError("a profile needs a reference class, and so no penalty; see refit()")
        return profiled

    def _for_refit(self) -> Setup:
        """A column stays if any class uses it."""
        optimum = self._statistics.optimum
        unused = split_predictors(left_out(optimum), len(self._parts))
        model = self._description.without_penalties((*SPARSITY_SETTINGS, "l2"))
        return unpenalized(optimum.setup, model, self._space.xp.all(unused, axis=0))

    def _solved(self, setup: Setup) -> Self:
        control = read_control(setup, None, MAX_ITER)
        setup, solution = solve_model(setup, self.family, control)
        notes = emit_warnings(diagnose_classes(setup, solution, control))
        return result_of(setup, solution, notes)  # type: ignore[return-value]


_TOO_WIDE = (
    f"a penalized multinomial fit has standard errors for at most {GRAM_LIMIT:,} coefficients; "
    "fit fewer columns, or use a bootstrap"
)


def result_of(
    setup: Setup,
    solution: Solution,
    notes: tuple[str, ...],
    penalty: Callable[[], Penalty] | None = None,
    description: Description | None = None,
) -> MultinomialFit:
    """The fit for a solution. A path gives each one's penalty, on demand, and description."""
    family, given = setup.data.description.family, setup.penalty
    coef, intercept, optimum = estimated(setup, solution.point, penalty or (lambda: given))
    return MultinomialFit(
        coef=coef,
        intercept=intercept,
        family=family,
        _reference=not isinstance(optimum, Symmetric),
        _statistics=ClassStatistics(optimum, family, aliased_directions(optimum.setup)),
        **outcome(setup, solution, notes, description),
    )
