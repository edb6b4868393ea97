"""The result of a Cox fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...backend import Array, Space, compute_context, is_dask, scalar, to_numpy
from ...backend.autodiff import stop_gradient
from ...data.checks import choice
from ...data.description import Description
from ...data.findings import emit_warnings
from ...data.new_rows import choose_shifts, read_gaps
from ...fitting.pipeline import MAX_ITER, read_control
from ...fitting.setup import Setup
from ...results.base import Result
from ...results.comparison import NOT_ALIKE
from ...results.errors.kinds import WHY_NO_ERRORS
from ...results.fitted import Mean, Pick, figure, outcome
from ...results.glossary import explained
from ...results.inference import Inference
from ...results.optimum import Optimum
from ...results.part import Evaluated, Part
from ...results.plots import drawing
from ...results.spans import Direction, aliased_directions, negligible
from ...results.storage.records import stored
from ...results.vectors import refuse_without_rows, weights_of
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from ...tables.frames import is_frame, pandas_index
from .baseline import BaselineHazard
from .concordance import concordance
from .new_rows import spells_of, strata_of, times_of
from .solving import solve_cox
from .statistics import CoxStatistics

MOST_VALUES = 2**28  # of curves at the default times, which take 2 GB
MOST_NAMED = 10  # curves in a legend: matplotlib has no more colours


@stored("cox_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxFit(Result):
    """A fitted Cox model. Leading axes ``...`` are those of the batch.

    Row i has the hazard ``baseline(t) * exp(X[i] @ coef + offset[i])``. Standard errors have the
    kinds ``"model"``, ``"hc0"`` and ``"cluster"``, which are those of R's ``coxph``.

    Attributes
    ----------
    coef : (..., p)
    converged, n_iter, optimality, notes
        As in `Fit`.
    family : Cox

    Examples
    --------
    >>> from glmcore import Survival, fit
    >>> model = fit([[1.0], [0.0], [1.0], [0.0]], Survival([1, 2, 3, 4], [1, 1, 1, 0]), "cox")
    >>> model.predict_survival([[0.0], [1.0]], times=[0.5, 2.5]).round(3)
    array([[1.   , 0.698],
           [1.   , 0.398]])
    """

    coef: Array

    _kinds = ("model", "hc0", "cluster")

    n_events = figure("n_events", "The events with positive weight, each as often as it occurs.")
    deviance = figure("deviance", "Twice the log partial likelihood lost, as in glmnet.")
    null_deviance = figure("null_deviance", "The deviance with only the offset.")

    def __repr__(self) -> str:
        return self._repr(self.family, [(self.coef, self.coef.shape[-1])])

    @property
    def intercept(self) -> Array:
        """Zero, since the baseline hazard takes its place."""
        return scalar(Space.of(self.coef).zeros(*self.coef.shape[:-1]))

    @property
    def hazard_ratios(self) -> Array:
        """``exp(coef)``. ``summary(exponentiate=True)`` has their intervals."""
        with compute_context(self._space):
            return self._space.xp.exp(self.coef)

    @property
    def strata(self) -> tuple[Any, ...] | None:
        """The strata's labels, if there are any; tuples where several variables are crossed."""
        return None if self._description.strata is None else self._description.strata.levels

    @property
    def event_times(self) -> np.ndarray:
        """The distinct times of the training events, in order, as a NumPy array."""
        return np.unique(self._statistics.baseline.times)

    @property
    def bic(self) -> Array:
        """With the number of events as the sample's size, as in R."""
        return self._space.xp.log(self.n_events) * self._n_parameters - 2 * self.log_likelihood

    @explained
    def predict(
        self,
        X: Any,
        offset: Any = None,
        kind: str = "linear",
        *,
        unseen: str = "raise",
        missing: str | None = None,
    ) -> Array:
        """Predictions for new rows, ``(..., n)``.

        They are not centred, so they compare a row with one of zeros in its own stratum.

        Parameters
        ----------
        {X, offset}
        kind : str, default "linear"
            ``"linear"`` (or ``"lp"``) for the predictor, or ``"risk"`` for its exponential.
        {unseen, missing}
        """
        kind, (design, eta, _) = _read_kind(kind), self._evaluated(X, offset, unseen, missing)
        with compute_context(design.space):
            return eta if kind == "linear" else design.space.xp.exp(eta)

    @explained
    def predict_survival(
        self,
        X: Any,
        times: Any = None,
        *,
        strata: Any = None,
        offset: Any = None,
        kind: str = "survival",
        unseen: str = "raise",
        missing: str | None = None,
    ) -> Array:
        """Each new row's probability of having no event up to each time, ``(..., n, m)``.

        It is R's ``survfit``, and stays level after a stratum's last event. An unseen stratum is an
        error, unless ``unseen`` is ``"nan"``.

        Parameters
        ----------
        {X}
        times : (m,), optional
            By default, `event_times`.
        {strata, offset}
        kind : str, default "survival"
            ``"survival"``, or ``"cumulative_hazard"`` for minus its logarithm.
        {unseen, missing}
        """
        kind = choice(kind, "kind", ("survival", "cumulative_hazard"), cumhaz="cumulative_hazard")
        design, eta, _ = self._evaluated(X, offset, unseen, missing)
        space, xp, n = design.space, design.space.xp, design.shape[-2]
        at = self.event_times if times is None else times_of(times)
        if times is None and math.prod(eta.shape) * len(at) > MOST_VALUES:
            raise MemoryError(
                f"{n:,} curves at all {len(at):,} event times are too many values; pass times"
            )
        codes = strata_of(self._description, X, strata, n, unseen == "nan")
        present, place = np.unique(codes, return_inverse=True)
        logs = self._statistics.baseline.logs_at(present, at)
        logs = space.asarray(np.where(present[:, None] < 0, math.nan, logs))
        with compute_context(space):
            hazard = xp.exp(eta[..., None] + xp.take(logs, space.indices(place), axis=-2))
            return xp.exp(-hazard) if kind == "survival" else hazard

    def baseline_hazard(self) -> BaselineHazard:
        """The cumulative hazard of a row of zeros: R's ``basehaz(centered=FALSE)``.

        Returns ``(time, cumulative, strata)``, with an entry for each event time of each stratum.
        It has ``to_frame()``.
        """
        baseline, space, labels = self._statistics.baseline, self._space, None
        if self.strata is not None:
            labels = np.fromiter(self.strata, object, len(self.strata))[baseline.strata]
        logs = to_numpy(baseline.logs)
        if (abs(logs[np.isfinite(logs)]) > -math.log(space.tiny)).any():
            emit_warnings([], [_FAR_FROM_ZERO])
        with compute_context(space):
            return BaselineHazard(np.array(baseline.times), space.asarray(np.exp(logs)), labels)

    @explained
    def concordance(
        self, X: Any = None, y: Any = None, *, weights: Any = None, offset: Any = None
    ) -> Array:
        """Harrell's C, ``(...)``: how often the row with the earlier event has the higher risk.

        Rows are compared within strata, and equal risks count as half. It is NaN if no two rows
        can be compared.

        Parameters
        ----------
        X : (..., n, p), optional
            New rows, as an array or a frame; by default the training rows.
        y : Survival, optional
            Their times and events. After a formula these are by default read from ``X``.
        {weights, offset}
        """
        if X is None:
            refuse_without_rows(y=y, weights=weights, offset=offset)
            return self._statistics.concordance
        design, eta, _ = self._evaluated(X, offset, "raise", None)
        model, space, n = self._description, design.space, design.shape[-2]
        spells = spells_of(model, X, y, n)
        with compute_context(space):
            found = weights_of(model, X, weights, space, n, is_frame(X))
        if found is None and (model.weights or model.freq_weights):
            emit_warnings([], [_NO_WEIGHTS])
        found = np.ones(n) if found is None else to_numpy(found)
        eta = to_numpy(stop_gradient(eta))
        return scalar(space.asarray(concordance(spells, eta, found, space.eps)))

    def fitted_values(self, kind: str = "linear") -> Array:
        """`predict` for the training rows, with their offset.

        Parameters
        ----------
        kind : str, default "linear"
            ``"linear"`` (or ``"lp"``) for the predictor, or ``"risk"`` for its exponential.
        """
        kind = _read_kind(kind)
        with compute_context(self._space):
            eta = self._live.predictor()
            return eta if kind == "linear" else self._space.xp.exp(eta)

    def residuals(self, kind: str = "martingale") -> Array:
        """The training rows' residuals, without their weights. A row of weight zero has NaN.

        Parameters
        ----------
        kind : str, default "martingale"
            ``"martingale"``, a row's events less those expected; or ``"deviance"``, the same
            made more nearly symmetric.
        """
        kind, xp = choice(kind, "kind", ("martingale", "deviance")), self._space.xp
        with compute_context(self._space):
            given, expected = self._live.loss.given, self._live.hazards()[0][0]
            gap = xp.where(given.prior() > 0, given.y - expected, math.nan)
            if kind == "martingale":
                return gap
            square = -2 * (gap + xp.where(given.y > 0, xp.log(expected), 0.0))
            return xp.sign(gap) * xp.sqrt(xp.maximum(square, 0.0))

    @explained
    def plot_survival(
        self, X: Any, *, strata: Any = None, offset: Any = None, ax: Any = None
    ) -> Any:
        """Draw the survival curve of each row of ``X`` to its last event time; return the axes.

        Parameters
        ----------
        {X, strata, offset, ax}
        """
        drawing.check_no_batch(self.converged)
        baseline, times = self._statistics.baseline, self.event_times
        curves = to_numpy(self.predict_survival(X, strata=strata, offset=offset))
        if curves.ndim > 2:
            raise ValueError("X or offset is a batch, which cannot be plotted; pass one member")
        codes = strata_of(self._description, X, strata, len(curves), False)
        axes, index = drawing.axes_or_new(ax), pandas_index(X)
        for row, (curve, code) in enumerate(zip(curves, codes)):
            own = np.isin(times, np.array(baseline.times)[baseline.strata == code])
            label = f"row {row if index is None else index[row]}"
            label += "" if self.strata is None else f", stratum {self.strata[code]}"
            steps = np.r_[min(times[0], 0), times[own]], np.r_[1, curve[own]]
            axes.step(*steps, where="post", label=drawing.literal(label))
        axes.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
        if 0 < len(curves) <= MOST_NAMED:
            axes.legend(frameon=False)
        return axes

    @property
    def _parts(self) -> tuple[Part, ...]:
        return (Part(self.coef, self.intercept, self._description.predictors[0]),)

    @property
    def _title(self) -> str:
        return f"Cox proportional hazards model: {self.family.ties.capitalize()}'s ties"  # type: ignore[attr-defined]

    @property
    def _ratios(self) -> tuple[str | None, ...]:
        return ("hazard",)

    @property
    def _mean(self) -> Mean:
        raise NotImplementedError(
            "a Cox model has no mean response to have effects on; see hazard_ratios, contrasts() "
            "and plot_survival()"
        )

    @property
    def _live(self) -> CoxStatistics:
        """The statistics with their training rows. Asking for the optimum refuses a loaded fit."""
        return self._statistics.optimum and self._statistics

    def _check_same_rows(self, reduced: Self) -> None:
        times = [sorted(fit._statistics.baseline.times) for fit in (self, reduced)]
        same = times[0] == times[1] and self.strata == reduced.strata
        if same and not (self._description.offset or reduced._description.offset):
            # The null deviance then depends on nothing but the risk sets.
            a, b = to_numpy(self.null_deviance), to_numpy(reduced.null_deviance)
            same = np.allclose(a, b, rtol=math.sqrt(self._space.eps), atol=0)
        if not same:
            raise ValueError(f"{NOT_ALIKE}, with the same times, weights and strata")

    def _facts(self, pick: Pick) -> dict[str, str]:
        facts = {"Events": f"{pick(self.n_events):.0f}"}
        facts |= {} if self.strata is None else {"Strata": f"{len(self.strata)}"}
        facts["Chi-squared vs null"] = f"{pick(self.null_deviance - self.deviance):.5g}"
        return facts | {"Concordance": f"{pick(self._statistics.concordance):.4f}"}

    def _hints(self, pick: Pick) -> list[str]:
        hint = "these errors read the weights as counts; for sampling weights pass kind='hc0'"
        return [hint] if self._description.weights and not self._statistics.has_l1 else []

    def _inference(
        self, kind: str = "model", clusters: Any = None, at: Sequence[int] | None = None
    ) -> Inference:
        if (kind := self._kind(kind, clusters)) == "model":
            found, doubts = super()._inference(kind, clusters, at), tuple[str, ...]()
        elif self._statistics.has_l1:
            raise ValueError(WHY_NO_ERRORS)
        else:
            with compute_context(self._space):
                covariance, _, notes, doubts = self._live.robust(kind, clusters)
            found = Inference(self._estimates, covariance, None, False, notes)
        if to_numpy(self.converged).all():  # if not, the fit has said so
            doubts += self._statistics.doubts
        emit_warnings([], doubts)
        return replace(found, notes=found.notes + doubts)

    def _solved(self, setup: Setup) -> "CoxFit":
        setup, solution, findings = solve_cox(setup, read_control(setup, None, MAX_ITER))
        return result_of(setup, solution, emit_warnings(findings))

    def _evaluated(self, X: Any, offset: Any, unseen: str, missing: str | None) -> Evaluated:
        if is_dask(X):
            raise NotImplementedError(
                "X is chunked, but a Cox fit needs it in memory; use .compute()"
            )
        shifts, doubts = choose_shifts(self._description, offset=offset)
        gaps = read_gaps(unseen, missing)
        found = self._parts[0]._evaluate(X, "X", gaps, self._aliased(0), **shifts)
        emit_warnings([], [*doubts, *found.doubts])
        return found


_FAR_FROM_ZERO = (
    "a row of zeros is so far from the data that its hazard overflows or underflows; centre the "
    "columns, or use predict_survival, which keeps its digits"
)
_NO_WEIGHTS = (
    "the model was fitted with weights, but this concordance has none; pass the new rows' weights, "
    "or weights=1 if that is meant"
)


def _read_kind(kind: Any) -> str:
    return choice(kind, "kind", ("linear", "risk"), link="linear", lp="linear", response="risk")


def result_of(
    setup: Setup,
    solution: Solution,
    notes: tuple[str, ...],
    penalty: Callable[[], Penalty] | None = None,
    description: Description | None = None,
) -> CoxFit:
    """The `CoxFit` for a solution. A path gives each one's penalty, on demand, and description."""
    point, family = solution.point, setup.data.description.family
    return CoxFit(
        coef=setup.layouts[0].split(point.theta)[0] + 0.0,
        family=family,
        _statistics=CoxStatistics(Optimum.at(setup, point, penalty), family, _aliased(setup)),
        **outcome(setup, solution, notes, description),
    )


def _aliased(setup: Setup) -> tuple[Direction | None, ...]:
    """`aliased_directions`, which here move all rows of a block by the same amount.

    If that differs between blocks it is NaN, so that no new row is doubted for it.
    """
    found, xp, loss = [], setup.objective.space.xp, setup.objective.loss
    for direction, _ in filter(None, aliased_directions(setup)):
        live = loss.partition.weights > 0  # type: ignore[attr-defined]
        moves = loss.given.designs[0].matvec(direction)  # type: ignore[attr-defined]
        high, low = (xp.max(xp.where(live, v, -math.inf), axis=-1) for v in (moves, -moves))
        is_level = high + low < negligible(setup.objective.space.eps)
        found.append((direction, xp.where(is_level, (low - high) / 2, math.nan)))
    return tuple(found)
