"""Separation: a direction along which no row's loss ever rises, so that no optimum exists."""

import math
from typing import NamedTuple

from ..backend import Array, namespace, when
from ..backend.linalg import dot, times
from ..families.base import Loss
from ..operators.rows import Chunk
from .objective import Objective, Point
from .optimality import default_tol
from .penalty import Penalty

LARGE = 0.3  # a move by this share of a predictor's unit is no mere rounding of the last steps
ROUNDING = 30  # a sum of products is off by less than this many eps of its terms
BENT = 0.25  # the harm, over the gain, that rounding may have put into the sum of the last steps
FAINT = 1e-3  # a row whose pull is this share of the typical one is fitted all but perfectly
PART = 1e-3  # a parameter takes part in a direction if it has this share of the largest effect


class Escape(NamedTuple):
    """What the steps have shown of such a direction, for each parameter."""

    drift: Array  # the long steps since the gradient faded
    diverging: Array

    @classmethod
    def none(cls, theta: Array) -> "Escape":
        zeros = namespace(theta).zeros_like(theta)
        return cls(zeros, zeros != 0)

    def separated(self) -> Array:
        return namespace(self.drift).any(self.diverging, axis=-1, keepdims=True)


class SeparationWatch:
    """Looks for such a direction among the solver's steps. Each look costs a pass."""

    def __init__(self, objective: Objective, penalty: Penalty) -> None:
        self.objective, self.penalty, self.xp = objective, penalty, objective.space.xp
        self.eps, self.tol = objective.space.eps, default_tol(objective.space)

    def follow(
        self, known: Escape, point: Point, move: Array, long: Array, optimality: Array, due: Array
    ) -> Escape:
        """Once the gradient has faded, a step that is still long should lead straight out.

        When every row is separated the cosines never fade, but the evidence is exact. So members
        that are ``due`` have their step examined in any case, and theta itself too.
        """
        xp, faded = self.xp, long & (optimality <= self.tol)
        drift = known.drift + xp.where(long & (optimality <= self.tol**0.5), move, 0.0)
        members = xp.stack([faded | due, due]) & ~known.separated()

        def look() -> Array:
            exactly = xp.full_like(optimality, self.eps**2)
            allowed = xp.stack([xp.where(faded, ROUNDING * self.eps, exactly), exactly])
            ways = xp.stack([move, point.theta])
            found = separating(self.objective, self.penalty, ways, allowed, None) & members
            return known.diverging | xp.where(
                xp.any(found[0, ...], axis=-1, keepdims=True), *xp.unstack(found)
            )

        return Escape(drift, when(members, look, known.diverging))

    def conclude(self, known: Escape, point: Point, long: Array, optimality: Array) -> Escape:
        """On nearly collinear columns, rounding bends the way out and ends the steps early."""
        members = long & (optimality <= self.tol) & ~known.separated()

        def look() -> Array:
            found = separating(self.objective, self.penalty, known.drift, BENT, point)
            return known.diverging | (found & members)

        return Escape(known.drift, when(members, look, known.diverging))


def separating(
    objective: Objective,
    penalty: Penalty,
    direction: Array,
    allowed: Array | float,
    at: Point | None,
) -> Array:
    """The parameters that take part in ``direction``, if it is such a direction.

    When only some rows are separated, the other parameters converge and the Newton step is left
    pointing the way out, up to their remaining error: ``allowed`` is the share of the squared
    effect that may go the wrong way. When all rows are, theta itself comes to point the way out.

    Given the point ``at`` where the steps ended, only a large move counts as a gain, and rows that
    are fitted all but perfectly there may go either way: Newton's step no longer feels them.
    """
    xp, eps, (lower, upper) = objective.space.xp, objective.space.eps, penalty.bounds
    endless = xp.where(direction > 0, upper == math.inf, lower == -math.inf)
    direction = xp.where(penalty.weightless & endless, direction, 0.0)
    effect = xp.abs(direction) * objective.spreads
    largest = xp.max(effect, axis=-1, keepdims=True)
    theta, faint = (
        (None, 0.0) if at is None else (at.theta, FAINT * at.score / objective.sqrt_weight)
    )
    objective = (
        objective if objective.space.is_traced else objective.evened()
    )  # light rows count too
    most = objective.n * dot(effect, effect)  # no row gains more, unless the norms leave it out
    gain, harm = objective.rows.sum(_gain_and_harm, objective.loss, direction, theta, faint, most)
    # Collinear columns give directions that move no row at all. Those are not separation.
    rounding = ROUNDING * eps * objective.sqrt_weight * largest
    separated = (harm <= allowed * gain) & (gain > rounding**2)
    if penalty.matrix is not None:
        cost = dot(direction, times(penalty.matrix, direction))
        terms = dot(abs(direction), times(abs(penalty.matrix), abs(direction)))
        separated = separated & (cost <= ROUNDING * eps * terms)
    return separated & (effect > PART * largest) & objective.by_rows


def _gain_and_harm(
    chunk: Chunk, loss: Loss, direction: Array, theta: Array | None, faint: Array, most: Array
) -> tuple[Array, Array]:
    """The squared change of the predictors, split by whether it takes a row towards its escape."""
    xp, gain, harm = namespace(direction), 0.0, 0.0
    changes = chunk.predictors(direction, with_offset=False)
    if hasattr(loss, "margins"):
        least = 0.0 if theta is None else LARGE * loss.unit
        for margin in loss.margins(chunk.y, changes):
            gain = gain + chunk.total(xp.where(margin > least, xp.minimum(margin**2, most), 0.0))
            harm = harm + chunk.total(xp.where(margin > 0, 0.0, margin**2))
        return gain, harm
    etas = [] if theta is None else chunk.predictors(theta)
    gradients = loss.evaluate(chunk.y, etas).gradient if etas else []
    for k, (change, way) in enumerate(zip(changes, loss.escape(chunk.y))):
        helps = excused = change * way > 0
        if etas:
            excused = helps | ((way != 0) & (abs(gradients[k]) < faint[..., k : k + 1]))
            helps = change * way > LARGE * (loss.unit or abs(etas[k]))
        gain = gain + chunk.total(xp.where(helps, xp.minimum(change**2, most), 0.0))
        harm = harm + chunk.total(xp.where(excused, 0.0, change**2))
    return gain, harm
