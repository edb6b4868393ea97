"""The augmented Lagrangian: the loss, continued past its edges, with a penalty on each row there.

A row's multiplier must travel with the row, even to a remote worker. So `with_multipliers` gives
``y`` a leading axis that holds the fields of `_Row`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...backend import Array, namespace
from ...backend.linalg import dot
from ...families.base import Loss, Terms
from ...operators.rows import Chunk
from .edges import ON_EDGE, Domain

LEEWAY = 2  # a row whose distance is within this factor of the margin is in its place


class _Row(NamedTuple):
    y: Array
    multiplier: Array  # for a unit of weight
    factor: Array  # this row's penalty parameter is rho times this
    miss: Array  # how far from its place the row was when its multiplier was last set

    @classmethod
    def of(cls, y: Array) -> "_Row":
        return cls(*namespace(y).unstack(y))


@dataclass(frozen=True)
class AugmentedLagrangian:
    """A `Loss`, for the constraint that each row is at least ``margin`` inside its edge."""

    inner: Loss
    domain: Domain
    margin: Array
    rho: Array  # the penalty parameter
    knee: Array  # a loss that ends with an infinite slope turns linear at this distance
    convex = False

    @property
    def unit(self) -> float:
        return self.inner.unit

    def linear_below(self) -> Array:
        """The distance below which the loss goes on as a straight line."""
        steep = any(edge.steep for edge in self.domain.edges)
        return namespace(self.knee).maximum(self.margin, self.knee) if steep else self.margin

    def force(self, row: _Row, distance: Array) -> Array:
        """The next multiplier, which is the slope of the constraint's term. It never pulls."""
        force = row.multiplier + self.rho * row.factor * (self.margin - distance)
        return namespace(force).maximum(force, 0.0)

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        xp, row, linear_below = namespace(y), _Row.of(y), self.linear_below()
        edge, inward, distance = self.domain.locate(row.y, etas[0])
        beyond, force = distance < linear_below, self.force(row, distance)
        rho = self.rho * row.factor
        eta = xp.where(beyond, edge + inward * linear_below, etas[0])
        loss, gradient, hessian, information = self.inner.evaluate(row.y, [eta, *etas[1:]])
        loss = loss + gradient[0] * (etas[0] - eta) + force**2 / (2 * rho)
        gradient[0] = gradient[0] - inward * force
        for k in range(1, len(gradient)):
            gradient[k] = gradient[k] + hessian[0][k] * (etas[0] - eta)
            information[0][k] = information[k][0] = 0 * eta

        own = xp.where(beyond, 0.0, hessian[0][0])
        added = xp.where((force > 0) | (abs(distance) < LEEWAY * self.margin), rho, 0.0)
        # The information is infinite at an edge, and would hold a row with no multiplier.
        floor = xp.minimum(information[0][0], self.domain.information) / 1000
        hessian[0][0], information[0][0] = own + added, xp.maximum(own, floor) + added
        return Terms(loss, gradient, hessian, information)

    def escape(self, y: Array) -> Sequence[Array]:
        return self.inner.escape(y[0, ...])


def with_multipliers(chunk: Chunk, batch: tuple[int, ...]) -> Chunk:
    """Give every row of every member a multiplier of zero."""
    xp = namespace(chunk.y)
    y = xp.broadcast_to(chunk.y, (*batch, chunk.y.shape[-1]))
    return chunk._replace(y=xp.stack([y, xp.zeros_like(y), xp.ones_like(y), xp.zeros_like(y)]))


def update_multipliers(
    chunk: Chunk, loss: AugmentedLagrangian, theta: Array, *masks: Array
) -> Chunk:
    """Set each multiplier to the force at ``theta``, and adjust the row's penalty parameter.

    A round leaves the share R / (R + K) of a miss, where K is that parameter and R is how the other
    rows resist. So a round tells what K would leave a twentieth, and members that ``adapt`` take
    that. Once the multipliers are known K only magnifies rounding, and members ``relax`` it.
    """
    xp, row, (members, adapt, relax) = namespace(theta), _Row.of(chunk.y), masks
    distance = loss.domain.distances(chunk, row.y, chunk.predictors(theta)[0])
    force = loss.force(row, distance)
    miss = xp.where(force > 0, abs(distance - loss.margin), 0.0)
    growth = xp.minimum(20 * miss / xp.maximum(row.miss - miss, 0.0), 100.0)  # it may be rounding
    slow = adapt & (miss > loss.margin / LEEWAY) & (row.miss > 0) & (growth > 1)
    factor = row.factor * xp.where(slow, growth, xp.where(relax, 0.1 + 0 * miss, 1.0))
    return chunk._replace(y=xp.where(members, xp.stack([row.y, force, factor, miss]), chunk.y))


def infeasibility(
    chunk: Chunk, loss: AugmentedLagrangian, theta: Array, blur: Array
) -> tuple[Array, ...]:
    """Return the held rows' squared distance from their place, and three counts of rows.

    A *misplaced* row has a force but is not at the margin. An *unheld* one is where the loss is
    linear, with no force. A *crowded* one is at an edge where its loss is infinite: near the
    margin, or within the rounding's ``blur``.
    """
    xp, row, margin = namespace(theta), _Row.of(chunk.y), loss.margin
    eta = chunk.predictors(theta)[0]
    distance = loss.domain.distances(chunk, row.y, eta)
    held, on_edge = loss.force(row, distance) > 0, distance < ON_EDGE * margin
    misplaced = held & (~on_edge | (distance < margin / LEEWAY))
    unheld = ~held & ~on_edge & (distance < loss.linear_below())
    nearest = loss.domain._replace(eta=eta).room()
    crowded = (distance == math.inf) & (nearest > margin / LEEWAY) & (nearest < ON_EDGE * margin)
    crowded = (crowded | (nearest < xp.minimum(distance, blur))) & (chunk.prior() > 0)
    miss = xp.where(held, distance - margin, 0.0)
    return dot(miss, miss), *map(chunk.count, (misplaced, unheld, crowded))
