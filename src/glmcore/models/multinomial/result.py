"""The result of a multinomial fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
from array_api_compat import is_array_api_obj

from ...backend import Array, Space, arithmetic, is_dask, namespace, scalar
from ...backend.autodiff import refuse_gradient
from ...backend.tracing import is_staged, register_pytrees
from ...data.checks import choice
from ...data.description import Description
from ...data.findings import announce
from ...data.new_rows import read_gaps
from ...data.options import SELECTING
from ...families.multinomial import Multinomial, Softmax, log_softmax
from ...fitting.setup import Setup
from ...fitting.steps import MAX_ITER, read_control, solve_model
from ...operators.base import GRAM_LIMIT
from ...operators.shared import by_predictor, with_axes
from ...results.base import Result
from ...results.fitted import Mean, Pick, figure
from ...results.inference import Inference, Test, level_doubts
from ...results.optimum import Optimum
from ...results.part import Part
from ...results.plots.effect_plot import effect_plot
from ...results.references import left_out
from ...results.reports.contrasts import contrasts
from ...results.reports.effects import marginal_effects
from ...results.reports.samples import sample
from ...results.spans import Direction, aliased_directions
from ...results.statistics import Statistics
from ...results.storage.records import stored
from ...results.summary import Summary
from ...solvers.penalty import Penalty
from ...solvers.stopping import Solution
from .diagnosis import diagnose_classes
from .held_out import deviance_of
from .parameters import estimates_of, join
from .posing import for_classes
from .prediction import Classifier, probability, read_kind, value_of
from .statistics import ClassStatistics, Symmetric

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

    def __post_init__(self) -> None:
        register_pytrees()  # JAX may have been imported after glmcore

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        if not is_array_api_obj(self.coef) or is_staged(self.coef, self.converged):
            return f"<MultinomialFit: {self.family}, coef {self.coef!r}>"
        xp, (*batch, count, p) = self._space.xp, self.coef.shape
        good = int(xp.count_nonzero(self.converged))
        if batch:
            return f"<MultinomialFit: {self.family}, batch {tuple(batch)}, {good} converged>"
        used = f"{int(xp.count_nonzero(self.coef))} of {(count - self._reference) * p} nonzero"
        return f"<MultinomialFit: {self.family}, {used}, {'NOT ' * (not good)}converged>"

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

    def predict(
        self, X: Any, kind: str = "mean", *, unseen: str = "raise", missing: str | None = None
    ) -> Array:
        """Predictions for new rows, in the library, device and dtype of this ``X``.

        Parameters
        ----------
        X, unseen, missing
            As in `Fit.predict`.
        kind
            ``"mean"`` (or ``"probability"``) for each class's probability, or ``"linear"`` for its
            predictor, both ``(..., n, K)``; or ``"class"`` for the likeliest label, ``(..., n)``.
        """
        kind, model = read_kind(kind, "class"), self._classifier(unseen, missing)
        if not is_dask(X):
            return model.predict(kind, X)
        refuse_gradient(self.coef, "this fit")
        return model.predict_chunked(kind, X)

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

        That of a probability is symmetric in its log odds. ``errors`` is the ``kind`` of
        `std_errors`, and ``clusters`` labels the training rows.
        """
        kind, order = read_kind(kind), range(len(self.classes))
        inference = self._inference(self._kind(errors, clusters, "errors"), clusters)
        design, etas, _ = self._classifier(unseen, missing).evaluate(X)
        announce([], level_doubts(level))
        xp, middles, spreads = design.space.xp, [], []
        with arithmetic(design.space):
            for k in order:
                middle, slopes = etas[k, ...], [float(m == k) for m in order]
                if kind == "mean":  # the log odds are against all other classes together
                    rest = xp.stack([etas[m, ...] for m in order if m != k])
                    logs = log_softmax(rest)
                    middle = middle - (rest - logs)[0, ...]
                    slopes = [1.0 if m == k else -xp.exp(logs[m - (m > k), ...]) for m in order]
                own = slopes[self._reference :]
                middles.append(middle)
                spreads.append(inference.errors_of_rows([design] * len(own), own))
            reach = xp.stack([inference.reach(spread, level) for spread in spreads], axis=-1)
            middle, reach = xp.stack(middles, axis=-1), self._fixed(reach, "an interval")
            if kind == "mean":
                return self.family.mean_interval(middle, reach)
            return middle - reach, middle + reach

    def deviance_of(
        self, X: Any, y: Any = None, *, weights: Any = None, unseen: str = "raise"
    ) -> Array:
        """The total deviance of new rows, ``(...)``, as in `Fit.deviance_of`."""
        return deviance_of(self._classifier(unseen, None), self._description, X, y, weights)

    def fitted_values(self, kind: str = "mean") -> Array:
        """`predict` for the training rows."""
        kind, (_, etas) = read_kind(kind, "class"), self._training("fitted values")
        with arithmetic(self._space):
            return value_of(kind, self._loss.whole(etas), self.classes)

    def residuals(self, kind: str = "response") -> Array:
        """The training rows' ``"response"`` or ``"pearson"`` residuals, ``(..., n, K)``.

        Or ``"deviance"``, the root of each row's part of the deviance, ``(..., n)``.
        """
        kind, xp = choice(kind, "kind", ("response", "pearson", "deviance")), self._space.xp
        chunk, etas = self._training("residuals")
        with arithmetic(self._space):
            if kind == "deviance":
                return xp.sqrt(chunk.each().weigh(self._loss.deviance(chunk.y, etas)))
            p = xp.exp(log_softmax(self._loss.whole(etas)))
            gap = with_axes(chunk.y, p.ndim) - p
            if kind == "pearson":
                gap = xp.where(gap == 0, 0.0, gap * xp.sqrt(chunk.each().weigh(1 / p)))
            return xp.moveaxis(gap, 0, -1)

    def wald_test(
        self, constraints: Any, values: Any = 0.0, kind: str = "model", clusters: Any = None
    ) -> Test:
        """As `Fit.wald_test`. The name ``"age"`` is for all classes, and ``"b: age"`` for one."""
        names = [constraints] if isinstance(constraints, str) else constraints
        if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
            at = [j for name in names for j in self._positions(name, "constraints")]
            at = at if np.ndim(values) else self._tested(at)
            constraints = np.array(at)[:, None] == np.arange(len(self.parameter_names))
        return super().wald_test(constraints, values, kind, clusters)

    def refit(self) -> Self:
        """The unpenalized fit on the columns that any class uses; the rest stay zero.

        Its standard errors treat those columns as given. They are too hopeful, because the same
        data chose them.
        """
        refuse_gradient(self.coef, "the fit to refit")
        optimum, xp, count = self._statistics.optimum, self._space.xp, len(self._parts)
        with arithmetic(self._space):
            optimum.check_unchanged()
            unused = by_predictor(left_out(optimum), count)
            model = self._description.without_penalties((*SELECTING, "l2"))
            fit = self._solved(unpenalized(optimum.setup, model, xp.all(unused, axis=0)))
        caution = ("the same data chose these columns, so the p-values are too small",)
        return replace(fit, notes=fit.notes + caution * self._statistics.has_l1)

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
        """As `Fit.marginal_effects`, with a table for the probability of each class."""
        rows = sample(self, {"X": X}, weights)
        views = self._views.items()
        return _merged(
            {k: marginal_effects(v, rows, kind, clusters, level, member) for k, v in views}
        )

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
        """As `Fit.contrasts`, with a table for the predictor of each class."""
        ask = partial(contrasts, self, term, exponentiate, kind, clusters, level, member)
        return _merged({label: ask(k) for k, label in enumerate(self._labels)})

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
        """As `Fit.plot_effect`, with the probability of each class."""
        rows = sample(self, {"X": X})
        return effect_plot(self, term, rows, kind, clusters, level, ax, self._views)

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
    def _views(self) -> dict[str, "_OfClass"]:
        own = {item.name: getattr(self, item.name) for item in fields(MultinomialFit)}
        return {str(label): _OfClass(**own, _class=k) for k, label in enumerate(self.classes)}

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

    def _solved(self, setup: Setup) -> Self:
        control = read_control(setup, None, MAX_ITER)
        setup, solution = solve_model(setup, self.family, control)
        notes = announce(diagnose_classes(setup, solution, control))
        return result_of(setup, solution, notes)  # type: ignore[return-value]


_TOO_WIDE = (
    f"a penalized multinomial fit has standard errors for at most {GRAM_LIMIT:,} coefficients; "
    "fit fewer columns, or use a bootstrap"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OfClass(MultinomialFit):
    """A fit whose mean is the probability of one class."""

    _class: int

    @property
    def _mean(self) -> Mean:
        return partial(probability, self._loss, False, self._class)


def _merged(reports: dict[str, Summary]) -> Summary:
    """One report with the table of each class."""
    tables = [
        replace(table, title=label, labels=[f"{label}: {row}" for row in table.labels])
        for label, report in reports.items()
        for table in report.tables
    ]
    notes = dict.fromkeys(note for report in reports.values() for note in report.notes)
    return replace(next(iter(reports.values())), tables=tables, notes=list(notes))


def unpenalized(setup: Setup, description: Description, held: Array | None = None) -> Setup:
    """The same rows and bounds with no penalty, and so with a reference class."""
    single: Any = setup.single
    penalty = replace(single.penalty.without_norms(), l2=None, matrix=None)
    penalty = penalty if held is None else penalty.pin(held)
    data = replace(single.data, description=description)
    return for_classes(replace(single, data=data, penalty=penalty), True)


def result_of(
    setup: Setup,
    solution: Solution,
    notes: tuple[str, ...],
    penalty: Callable[[], Penalty] | None = None,
    description: Description | None = None,
) -> MultinomialFit:
    """The fit for a solution. A path gives each one's penalty, on demand, and description."""
    data, theta, xp = setup.data, solution.point.theta, setup.problem.space.xp
    reference, given = setup.problem.loss.reference, setup.penalty  # type: ignore[attr-defined]
    penalty = penalty or (lambda: given)
    coef, intercept = estimates_of(setup, penalty(), theta)
    if not reference:
        if any(layout.center is not setup.layouts[0].center for layout in setup.layouts):
            setup = setup.centred_as(setup)
        theta = join(setup, xp.moveaxis(coef, -2, 0), xp.moveaxis(intercept, -1, 0))
        if setup.layouts[0].center is not None:
            # A lasso's coefficients do not sum to zero, so a far column gives all predictors a huge
            # common part, which would round away the digits of the fit's statistics.
            each, width = by_predictor(theta, len(setup.layouts)), setup.problem.widths[0]
            is_lasso = xp.any(given.kinked, axis=-1, keepdims=True)
            common = xp.where(is_lasso, xp.mean(each[..., :1], axis=0), 0.0)
            is_intercept = setup.problem.space.arange(0, theta.shape[-1]) % width == 0
            theta = xp.where(is_intercept, theta - common, theta)
    optimum = (Optimum if reference else Symmetric)(setup, penalty, theta, solution.point.loss)
    converged, n_iter, optimality = solution.verdict()
    return MultinomialFit(
        coef=coef,
        intercept=intercept,
        converged=converged,
        n_iter=n_iter,
        optimality=optimality,
        family=data.description.family,
        notes=(*data.notes, *data.doubts, *notes),
        _reference=reference,
        _description=description or data.description,
        _statistics=ClassStatistics(optimum, data.description.family, aliased_directions(setup)),
    )
