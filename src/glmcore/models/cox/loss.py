"""The partial likelihood, as a `Loss` whose rows are coupled.

Each event time has a *moment* at which its risk set is summed, to S. Under Efron's rule a time
with m tied events has a second moment, once they have left, and m *slots*: the l-th has the
denominator ``(1 - l / m) S + (l / m) S'``. Otherwise a time is one slot. With c for a slot's share
of its events' weight, the loss is ``sum_slots c log(denominator) - sum_events w eta``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...backend import Array, anywhere, bincount, concat_last, jitted, namespace, to_numpy
from ...backend.linalg import diagonal, max_condition, total
from ...data.checks import first_where
from ...data.survival import Spells
from ...families import Cox
from ...families.base import Coupled, RelativeLoss, Terms
from ...fitting.diagnosis import members
from ...operators.dense import Dense, densify
from ...operators.rows import Chunk
from .centring import Blocks, column_blocks
from .cover import Cover, Risks, padded, underflows
from .timeline import Timeline

MOST_SLOTS = 10**8  # of events that frequency weights stand for: each takes some tens of bytes


class Slots(NamedTuple):
    """How the terms of the loss draw on the moments."""

    weights: Array  # c, (..., slots)
    at: Array | None = None  # each slot's first moment; None if each moment is one slot
    later: Array = None  # l / m, which is the second moment's share

    def mix(self, sums: Array) -> Array:
        """From a value for each moment to one for each slot."""
        if self.at is None:
            return sums
        xp = namespace(sums)
        first, second = (xp.take(v, self.at, axis=-1) for v in (sums, padded(sums)[..., 1:]))
        return (1 - self.later) * first + self.later * second

    def gather(self, values: Array, size: int) -> Array:
        """The sum over each time's slots, at its first moment."""
        return values if self.at is None else bincount(self.at, values, size)

    def unmix(self, values: Array, size: int) -> Array:
        """The transpose of `mix`."""
        if self.at is None:
            return values
        first, second = (self.gather(v * values, size) for v in (1 - self.later, self.later))
        return first + _delayed(second)


class PartialLikelihood(RelativeLoss):
    """The loss of one chunk with its weights. It computes in float64 wherever there is that."""

    unit = 1.0
    convex = True

    def __init__(self, chunk: Chunk, family: Cox) -> None:
        self.given, self.narrow = chunk, chunk.designs[0].space
        self.space = space = self.narrow.widest
        weights = to_numpy(chunk.prior()).astype(float)
        live = weights.reshape(-1, weights.shape[-1]).max(axis=0) > 0
        _check_events(chunk.spells, weights)
        self.timeline = line = Timeline.of(chunk.spells, live)
        counts = _tied_events(chunk, line) if family.ties == "efron" else None

        sizes = np.ones(len(line.times), int)  # the slots of each time
        sizes = sizes if counts is None else counts.reshape(-1, len(sizes)).max(axis=0)
        bounds = np.r_[0, np.cumsum(1 + (sizes > 1))]
        self.firsts, self.size = bounds[:-1], int(bounds[-1])  # each time's first moment
        last = np.where(line.event, bounds[line.leave - 1], bounds[line.leave] - 1)
        blocks = line.blocks()
        codes = np.where(line.at_risk, blocks.take(line.enter, mode="clip"), 0)
        origins = bounds[np.searchsorted(blocks, np.arange(blocks[-1] + 1))][codes]
        self.host = Cover.of(bounds[line.enter], last, origins, self.size)
        self.cover, self.own = self.host.moved(space), np.where(line.event, last, self.size)

        self.weights = space.asarray(weights := weights * line.at_risk)
        self.partition = Blocks.of(
            space.indices(codes), int(blocks[-1]) + 1, self.narrow.asarray(self.weights)
        )
        self.logs = None if (weights == 1).all() else space.asarray(np.log(weights))
        self.inverses = space.asarray(np.where(weights > 0, 1 / weights, 0.0))
        self.events, self.own_moments = space.asarray(line.event), space.indices(self.own)
        self.slots, self.least = self._slots(_by_time(line, weights), counts, sizes)
        self.needed = self.slots.weights > 0
        self.runaways: dict[tuple, np.ndarray] = {}  # what `with_runaways` has found out

    def _slots(
        self, mass: np.ndarray, counts: np.ndarray | None, sizes: np.ndarray
    ) -> tuple[Slots, Array]:
        """With the loss of a model that puts all risk on the rows that have the events."""
        space, later, at, weights = self.space, None, None, mass
        if counts is not None and sizes.max() > 1:
            time = np.repeat(np.arange(len(sizes)), sizes)
            place, m = np.arange(len(time)) - (np.cumsum(sizes) - sizes)[time], counts[..., time]
            share, mass = np.where(place < m, place / m, 0.0), mass[..., time]
            weights, mass = np.where(place < m, mass / m, 0.0), mass * (1 - share)
            later, at = space.asarray(share), space.indices(self.firsts[time])
        least = np.sum(weights * np.log(np.where(weights > 0, mass, 1.0)), axis=-1, keepdims=True)
        return Slots(space.asarray(weights), at, later), space.asarray(least)

    def at(self, eta: Array) -> "Hazards":
        """The risk sets' sums at these predictors, and all that follows from them."""
        xp, eta = self.space.xp, self.space.asarray(eta)
        u = eta if self.logs is None else eta + self.logs
        risks = Risks.plain(self.cover, u)
        denominators = _denominators(risks, self.slots)
        if underflows(denominators, self.needed):
            shared = np.repeat(self.firsts, np.diff(self.firsts, append=self.size))
            risks = Risks.scaled(self.cover, self.host, u, shared)
            denominators = _denominators(risks, self.slots)
        return Hazards(
            self, eta, risks, xp.where(self.needed, denominators, 1.0), self.slots, self.events
        )

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        """No row has a loss of its own, so each gets the average."""
        hazards, narrow = self.at(etas[0]), self.narrow.asarray
        each = narrow(hazards.loss / total(self.weights))
        hazards = hazards.without_certainties()
        gradient = narrow(hazards.expected - hazards.events)
        return Terms(self.space.xp.broadcast_to(each, gradient.shape), [gradient], hazards, hazards)

    def escape(self, y: Array) -> Sequence[Array]:
        return [self._escapes]

    @cached_property
    def is_untied(self) -> np.ndarray:
        """The rows that have the only event of their time."""
        return self.timeline.event & (np.bincount(self.own)[self.own] == 1)

    @cached_property
    def _escapes(self) -> Array:
        """Down for a row that need only outlast others; up for one that need only fail first."""
        line = self.timeline
        company = Risks.plain(self.host, np.where(line.at_risk, 0.0, -math.inf)).sums()
        is_alone = np.r_[company, 0][self.own] == 1
        is_first = self.is_untied & (line.leave - line.enter == 1)
        return self.narrow.asarray(np.where(~line.event | is_alone, -1.0, is_first))

    def margins(self, y: Array, changes: Sequence[Array]) -> list[Array]:
        """How far each event rises above the lowest of its risk set, if none is below the top.

        The least harm counts, since beside a far row any harm is small. What this misses for that
        reason, `with_runaways` finds.
        """
        change, live = to_numpy(changes[0]).astype(float), to_numpy(self.weights) > 0
        ends = (
            self.host.maxima(np.where(live, v, -math.inf), -math.inf) for v in (change, -change)
        )
        top, bottom = (moments[..., self.own] for _, moments in ends)
        events = live & self.timeline.event
        harms = (events & (change < top)).any(axis=-1, keepdims=True)
        return [self.narrow.asarray(np.where(events & ~harms, change + bottom, 0.0))]


@dataclass(frozen=True)
class Hazards(Coupled):
    """The loss at one point. Its Hessian is a diagonal, less a square for each slot."""

    model: PartialLikelihood
    eta: Array
    risks: Risks
    denominators: Array  # (..., slots), in the units of `Risks`
    slots: Slots
    events: Array

    @property
    def loss(self) -> Array:
        model, shift = self.model, self.risks.shift
        if self.risks.levels is not None:
            shift = model.space.xp.take(padded(shift), model.own_moments, axis=-1)
        dead = model.weights * self.events
        return _loss(self.slots.weights, self.denominators, dead, shift, self.eta)

    @property
    def deviance(self) -> Array:
        return 2 * (self.loss - self.model.least)

    @property
    def height(self) -> int:
        """The entries that a column takes on its way through the sums."""
        return max(self.eta.shape[-1], self.model.cover.moments.shape[0])

    @cached_property
    def expected(self) -> Array:
        """The events that each row should have had, for a unit of weight."""
        return _expected(self.risks, self.slots, self.denominators, self.model.inverses)

    def without_certainties(self) -> "Hazards":
        """For derivatives: without the events whose row has all the risk, to the last digit.

        They add nothing but rounding, which a far row would magnify by its square.
        """
        model, xp, own = self.model, self.model.space.xp, self.model.own_moments
        if self.risks.levels is None:  # no row is that far
            return self
        u = self.eta if model.logs is None else self.eta + model.logs
        sums, top = (
            xp.take(padded(v), own, axis=-1) for v in (self.risks.sums(), self.risks.shift)
        )
        certain = xp.where((sums == 1) & (u == top), model.space.asarray(model.is_untied), 0.0)
        gone = bincount(own, certain, model.size + 1)[..., :-1]
        gone = gone if self.slots.at is None else xp.take(gone, self.slots.at, axis=-1)
        slots = self.slots._replace(weights=self.slots.weights * (1 - gone))
        return replace(self, slots=slots, events=self.events - certain)

    def log_jumps(self) -> Array:
        """At each event time, the logarithm of the hazard of a row whose predictor is zero."""
        model, xp = self.model, self.model.space.xp
        jumps = self.slots.gather(self.slots.weights / self.denominators, model.size)
        return xp.take(xp.log(jumps) - self.risks.shift, model.space.indices(model.firsts), axis=-1)

    def __getitem__(self, k: int) -> Sequence[Array]:
        # With the certain events, or a loss that is flat everywhere would not seem soft.
        certain = 0.0 if self.events is self.model.events else self.model.events - self.events
        return [[self.model.narrow.asarray(self.expected + certain)]][k]

    def times(self, changes: Sequence[Array]) -> Sequence[Array]:
        model, change = self.model, self.model.space.asarray(changes[0])
        shared = _shared(self.risks, self.slots, self.denominators, change)
        return [model.narrow.asarray(self.expected * change - model.inverses * shared)]

    def gram(self, chunk: Chunk) -> Array:
        (X,), model = chunk.designs, self.model
        blocks = column_blocks(X, self.denominators.shape[:-1], self.height)
        sums = [self.risks.sums(model.space.asarray(block)) for block in blocks]
        sums = sums[0] if len(sums) == 1 else model.space.xp.concat(sums)
        means, weights = (
            _squared_means(sums, self.slots, self.denominators),
            model.weights * self.expected,
        )
        gram = model.space.asarray(X.gram(X.space.asarray(weights))) - means
        if X.space != model.space and anywhere(
            diagonal(means) > max_condition(X.space) * diagonal(gram)
        ):
            # The columns differ too little within a risk set, beside their size, for float32.
            columns = model.space.asarray(densify(X).array)
            gram = Dense(columns, model.space).gram(weights) - means
        return X.space.asarray(gram)

    def scores(self, values: Array) -> Array:
        """Each row's part in the log-likelihood's slope along ``values``, for a unit of weight."""
        model, slots, xp = self.model, self.slots, self.model.space.xp
        values = model.space.asarray(values)
        means = slots.weights * slots.mix(self.risks.sums(values)) / self.denominators
        mass = slots.gather(slots.weights, model.size)
        means = slots.gather(means, model.size) / xp.where(mass > 0, mass, 1.0)
        observed = self.events * (values - xp.take(padded(means), model.own_moments, axis=-1))
        return model.narrow.asarray(observed) - self.times([values])[0]


@jitted
def _denominators(risks: Risks, slots: Slots) -> Array:
    return slots.mix(risks.sums())


@jitted
def _loss(weights: Array, denominators: Array, dead: Array, shift: Array, eta: Array) -> Array:
    return total(weights * namespace(eta).log(denominators)) + total(dead * (shift - eta))


@jitted
def _expected(risks: Risks, slots: Slots, denominators: Array, inverses: Array) -> Array:
    return inverses * risks.spread(slots.unmix(slots.weights / denominators, risks.cover.size))


@jitted
def _shared(risks: Risks, slots: Slots, denominators: Array, change: Array) -> Array:
    """The Hessian's squares, times a vector."""
    means = slots.mix(risks.sums(change)) / denominators
    return risks.spread(slots.unmix(slots.weights / denominators * means, risks.cover.size))


@jitted
def _squared_means(sums: Array, slots: Slots, denominators: Array) -> Array:
    """``sum_slots c mean mean'`` from the columns' ``sums (p, ..., moments)``.

    A time's slots all mix the same two moments, so they are added up before any column is touched.
    """
    xp, size, factors = namespace(sums), sums.shape[-1], slots.weights / denominators**2
    sums = xp.moveaxis(sums, 0, -2)
    if slots.at is None:
        sums = sums * xp.sqrt(factors)[..., None, :]
        return sums @ sums.mT
    now, later = 1 - slots.later, slots.later
    first, both, second = (
        slots.gather(factors * shares, size) for shares in (now * now, now * later, later * later)
    )
    half = (first + _delayed(second))[..., None, :] / 2 * sums
    half = (half + both[..., None, :] * padded(sums)[..., 1:]) @ sums.mT
    return half + half.mT


def _delayed(values: Array) -> Array:
    """Each value at the next moment."""
    return concat_last([0 * values[..., :1], values[..., :-1]])


def _by_time(line: Timeline, values: np.ndarray) -> np.ndarray:
    """The sum over the events at each time."""
    return bincount(line.leave[line.event] - 1, values[..., line.event], len(line.times))


def _tied_events(chunk: Chunk, line: Timeline) -> np.ndarray:
    """How many events each time has. As in R, a weight does not repeat a row; a frequency does."""
    counts = to_numpy(chunk.repeats()).astype(float) * line.event
    if (bad := counts != np.round(counts)).any():
        raise ValueError(
            f"{first_where(bad, counts, 'freq_weights')}, but Efron's rule counts tied events, so "
            "it must be a whole number; pass it as weights, or use Cox(ties='breslow')"
        )
    if counts.sum() > max(MOST_SLOTS, counts.size):
        raise MemoryError(
            f"freq_weights stand for {counts.sum():,.0f} events, and Efron's rule has a term for "
            f"each, up to {MOST_SLOTS:,}; use Cox(ties='breslow')"
        )
    return _by_time(line, counts).astype(int)


def _check_events(spells: Spells, weights: np.ndarray) -> None:
    if (none := ~(spells.event & (weights > 0)).any(axis=-1)).any():
        what = "every row is censored"
        if spells.event.any():
            what = f"every row with an event has weight zero or is held out{members(none)}"
        raise ValueError(
            f"there are no events: {what}, so there is nothing to fit. In event, 1 or True marks "
            "an event and 0 or False a censored row; check its coding"
        )
