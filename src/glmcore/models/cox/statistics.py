"""A Cox fit's figures and robust errors, computed when first asked for, as R's coxph has them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...backend import Array, compute_context, scalar, to_numpy
from ...backend.linalg import diagonal
from ...results.errors import sandwich
from ...results.errors.kinds import Errors, ways_of
from ...results.optimum import Overwritten
from ...results.spans import negligible
from ...results.statistics import Figures, Statistics
from ...results.storage.records import reduce, stored
from ...tables.frames import listed
from ...tables.limits import check_room
from .baseline import Baseline
from .centring import column_blocks
from .concordance import concordance
from .loss import Hazards, PartialLikelihood

MOST_LOST = 1e-3  # the share of a variance that may be rounding


@stored("cox_figures")
@dataclass(frozen=True, eq=False, kw_only=True)
class CoxFigures(Figures):
    """What a saved or pickled Cox fit keeps in place of its training rows."""

    n_events: Array
    concordance: Array
    baseline: Baseline
    has_start: bool
    doubts: tuple[str, ...]


class CoxStatistics(Statistics):
    """`CoxFigures`, each computed on demand from the training rows."""

    overdispersion = math.nan

    def frozen(self) -> CoxFigures:
        own = ("n_events", "concordance", "baseline", "has_start", "doubts")
        return CoxFigures(**vars(super().frozen()), **{name: getattr(self, name) for name in own})

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce("cox_figures", self.frozen())

    @property
    def loss(self) -> PartialLikelihood:
        return self.setup.objective.loss  # type: ignore[return-value]

    @property
    def has_start(self) -> bool:
        return self.loss.given.spells.start is not None

    def _each(self, value: Array) -> Array:
        """One number for each member of the batch, from ``(..., 1)``."""
        return scalar(self.space.asarray(value)[..., 0] + 0 * self.optimum.theta[..., 0])

    def hazards(self) -> Hazards:
        """At the solver's own predictors."""
        self.optimum.check_unchanged()
        return self.loss.at(self.setup.centred_rows("a Cox fit").predictors(self.optimum.theta)[0])

    def predictor(self) -> Array:
        """Of the training rows as they were given. The solver may have worked on a copy of them."""
        xp, given = self.space.xp, self.loss.given
        (eta,) = given.predictors(self.setup.layouts[0].split(self.optimum.theta)[0])
        (own,) = self.setup.centred_rows("a Cox fit").predictors(self.optimum.theta)
        live, blocks = self.loss.partition.weights > 0, self.loss.partition
        gap, size = (xp.where(live, abs(v), 0.0) for v in (blocks.centred(eta - own), eta))
        allowed = negligible(self.space.eps) * (1 + xp.max(size, axis=-1, keepdims=True))
        if bool(xp.any(gap > allowed)):
            raise Overwritten(
                "X has changed since this model was fitted, so its baseline hazard would be wrong; "
                "fit again, or fit on a copy"
            )
        self.optimum.check_unchanged()
        return eta

    @cached_property
    def _sums(self) -> list[Array]:
        given, xp, least = self.loss.given, self.space.xp, self.loss.least
        with compute_context(self.space):
            counts = (xp.sum(given.repeats() * v, axis=-1, keepdims=True) for v in (1.0, given.y))
            rows, events = map(self._each, counts)
            deviance = 2 * (self.loss.space.asarray(self.optimum.loss) - least)
            return [rows, self._each(deviance), events]

    n_events = property(lambda self: self._sums[2])

    @cached_property
    def log_likelihood(self) -> Array:
        with compute_context(self.space):
            return self._each(-self.optimum.loss)

    @cached_property
    def null_deviance(self) -> Array:
        """Of the model with the same offset and no columns."""
        chunk = self.setup.data.in_memory("a Cox fit")
        with compute_context(self.space):
            eta = 0 * chunk.y if chunk.offset is None else chunk.offset
            return self._each(self.loss.at(eta).deviance)

    @cached_property
    def concordance(self) -> Array:
        given = self.loss.given
        with compute_context(self.space):
            eta, weights = to_numpy(self.predictor()), to_numpy(given.prior())
            return scalar(
                self.space.asarray(concordance(given.spells, eta, weights, self.space.eps))
            )

    @cached_property
    def baseline(self) -> Baseline:
        line, strata = self.loss.timeline, self.model.strata
        with compute_context(self.space):
            jumps = to_numpy(self.loss.at(self.predictor()).log_jumps())
            return Baseline.of(line.times, line.strata, len(strata.levels) if strata else 1, jumps)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """Whether the information, which is a difference, has lost the digits that errors need."""
        optimum, space = self.optimum, self.space
        if self.has_l1 or self.too_wide or optimum.is_wide:
            return ()
        with compute_context(space):
            chunk, _ = optimum.rows("standard errors")
            expected = space.asarray(self.hazards().without_certainties().expected)
            squares = chunk.designs[0].squares(chunk.weigh(expected))
            lost = self.loss.space.eps * squares * abs(diagonal(optimum.bread)) > MOST_LOST
            lost = to_numpy(lost).reshape(-1, lost.shape[-1]).any(axis=0)
        if not lost.any():
            return ()
        names = listed([self.setup.labels()[j] for j in to_numpy(optimum.index)[lost]])
        return (
            f"rounding may have spoilt the standard errors of {names}: the values differ far less "
            "within a risk set than from one to the next. Check for far rows, or subtract the "
            "trend in time" + ", or use float64" * (self.loss.space.dtype == space.xp.float32),
        )

    def robust(self, kind: str, clusters: Any) -> Errors:
        """Lin and Wei's sandwich. As in coxph, it has no factor for a small sample."""
        optimum, space, xp = self.optimum, self.space, self.space.xp
        if optimum.is_wide:
            raise ValueError(f"kind is {kind!r}, but this fit is too wide for it; pass 'model'")
        chunk, theta = optimum.rows("robust errors")
        hazards = self.hazards().without_certainties()
        check_room(self.setup.data.n, theta.shape[-1])
        blocks = column_blocks(chunk.designs[0], theta.shape[:-1], hazards.height)
        scores = xp.moveaxis(xp.concat([hazards.scores(block) for block in blocks]), 0, -2)
        moves, given = optimum.bread @ scores, self.loss.given
        weighted = moves * given.prior()[..., None, :]
        if kind == "hc0":  # each copy of a row counts as a row
            matrix = weighted @ (moves * given.each().prior()[..., None, :]).mT
            notes = (sandwich.robust_note(kind), *[_SUBJECTS] * self.has_start)
            return Errors(optimum.covariance(matrix), None, notes)
        ways = ways_of(self, kind, clusters)
        groups = sandwich.groupings(given, ways)
        sums = ((group.sign, group.sums(weighted)) for group in groups)
        matrix = sum((sign * own @ own.mT for sign, own in sums), space.zeros(1))
        notes = sandwich.cluster_notes(groups[: len(ways)], has_jackknife=False)
        doubts = sandwich.indefinite(matrix) if len(ways) > 1 else ()
        return Errors(optimum.covariance(matrix), None, notes, doubts)


_SUBJECTS = "they take each row for a subject; if subjects have several, pass kind='cluster'"
