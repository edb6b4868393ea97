"""A loss continued through its walls, with a spring on each row that can touch one.

A spring's state belongs to its row, so it travels with the rows: `attach` gives y a leading axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..backend import Array, namespace
from ..backend.linalg import dot, total
from ..families.base import Loss, Terms
from ..operators.rows import Chunk
from .objective import Walls

TOUCHING = 10  # a row within this many margins of a wall is on it
RATE = 0.05  # a spring is stiffened until a round leaves only this share of its row's miss
FLOOR = 1e-3  # the least curvature that a row's model has, as a share of a typical row's
MOST_GROWTH = 100.0  # of a spring's stiffness in one round, as the estimate may be rounding
RELAXED = 0.1  # the share of its stiffness that a spring keeps once the forces are known
LEEWAY = 2  # a row within this factor of the margin is in its place


class _State(NamedTuple):
    """The entries of y's leading axis."""

    response: Array
    force: Array  # the multiplier, per unit of weight
    factor: Array  # of this spring's stiffness
    miss: Array  # how far from its place the row was when the force was last set

    @classmethod
    def of(cls, y: Array) -> "_State":
        return cls(*namespace(y).unstack(y))


@dataclass(frozen=True)
class Sprung:
    """The augmented Lagrangian of ``inner``, as a `Loss`."""

    inner: Loss
    edges: Walls
    margin: Array  # how far inside a wall its rows are held
    knee: Array  # the distance at which a loss that ends infinitely steep turns straight
    stiffness: Array
    convex = False

    @property
    def unit(self) -> float:
        return self.inner.unit

    def straight(self) -> Array:
        """The distance below which the loss goes on as a straight line."""
        steep = any(wall.steep for wall in self.edges.at)
        return namespace(self.knee).maximum(self.margin, self.knee) if steep else self.margin

    def push(self, state: _State, distance: Array) -> Array:
        """The force of each row's spring, which never pulls."""
        force = state.force + self.stiffness * state.factor * (self.margin - distance)
        return namespace(force).maximum(force, 0.0)

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        xp, state, straight = namespace(y), _State.of(y), self.straight()
        wall, inward, distance = _bearings(self.edges, state.response, etas[0])
        beyond, push = distance < straight, self.push(state, distance)
        eta, stiffness = (
            xp.where(beyond, wall + inward * straight, etas[0]),
            self.stiffness * state.factor,
        )
        loss, gradient, hessian, information = self.inner.evaluate(state.response, [eta, *etas[1:]])
        loss = loss + gradient[0] * (etas[0] - eta) + push**2 / (2 * stiffness)
        gradient[0] = gradient[0] - inward * push
        for k in range(1, len(gradient)):
            gradient[k] = gradient[k] + hessian[0][k] * (etas[0] - eta)
            information[0][k] = information[k][0] = 0 * eta
        bend = xp.where(beyond, 0.0, hessian[0][0])
        spring = xp.where((push > 0) | (abs(distance) < LEEWAY * self.margin), stiffness, 0.0)
        hessian[0][0] = bend + spring
        # The information is infinite at a wall, and would keep a row there whatever its force.
        least = FLOOR * xp.minimum(information[0][0], self.edges.information)
        information[0][0] = xp.maximum(bend, least) + spring
        return Terms(loss, gradient, hessian, information)

    def escape(self, y: Array) -> Sequence[Array]:
        return self.inner.escape(y[0, ...])


def attach(chunk: Chunk, walls: Walls, theta: Array, near: Array, heavy: Array) -> Chunk:
    """The rows with springs that exert no force yet.

    A light row that is ``near`` its wall may be holding back rows of weight ``heavy``.
    """
    xp = namespace(theta)
    y = xp.broadcast_to(chunk.y, (*theta.shape[:-1], chunk.y.shape[-1]))
    is_near = distances(chunk, walls, y, chunk.predictors(theta)[0]) < near
    factor = xp.where(is_near, _lightness(chunk, heavy), 1.0)
    return chunk._replace(y=xp.stack([y, xp.zeros_like(y), factor, xp.zeros_like(y)]))


def match(
    chunk: Chunk, walls: Walls, members: Array, heavy: Array, floor: Array, fall: Array
) -> Chunk:
    """Make the springs of light rows as stiff as their forces call for.

    A force that comes from ``heavy`` rows will grow, per unit of weight, by the floor's ``fall``.
    """
    xp, state = namespace(heavy), _State.of(chunk.y)
    load = fall * state.force / (walls.information * room(walls))
    factor = xp.minimum(xp.maximum(load, 1.0), _lightness(lift(chunk, floor), heavy))
    new = xp.stack([state.response, state.force, factor, 0 * factor])
    return chunk._replace(y=xp.where(members, new, chunk.y))


def lift(chunk: Chunk, floor: Array) -> Chunk:
    """The rows with no positive weight below ``floor``."""
    xp, weights = namespace(floor), chunk.prior()
    return chunk._replace(weights=xp.where(weights > 0, xp.maximum(weights, floor), 0.0))


def _lightness(chunk: Chunk, heavy: Array) -> Array:
    xp, weights = namespace(heavy), chunk.prior()
    return xp.where(weights > 0, xp.maximum(heavy / weights, 1.0), 1.0)


def tighten(
    chunk: Chunk, loss: Sprung, theta: Array, members: Array, stiffen: Array, relax: Array
) -> Chunk:
    """Make each force what its spring exerts at ``theta``, and adjust the spring.

    A round leaves the share R / (R + K) of a miss, where K is the stiffness and R is how the other
    rows resist. That tells what K should be. Once the forces are known, K only magnifies rounding.
    """
    xp, state = namespace(theta), _State.of(chunk.y)
    distance = distances(chunk, loss.edges, state.response, chunk.predictors(theta)[0])
    push = loss.push(state, distance)
    miss = xp.where(push > 0, abs(distance - loss.margin), 0.0)
    growth = xp.minimum(miss / xp.maximum(state.miss - miss, 0.0) / RATE, MOST_GROWTH)
    slow = stiffen & (miss > loss.margin / LEEWAY) & (state.miss > 0) & (growth > 1)
    factor = state.factor * xp.where(slow, growth, xp.where(relax, RELAXED + 0 * miss, 1.0))
    new = xp.stack([state.response, push, factor, miss])
    return chunk._replace(y=xp.where(members, new, chunk.y))


def faults(chunk: Chunk, loss: Sprung, theta: Array, blur: Array) -> tuple[Array, ...]:
    """The held rows' squared distance from their place, and the numbers of three kinds of fault.

    A row may have a force without being at the wall, or be on the straight line without a force,
    or be beside a wall that it cannot touch: at the margin, or within the rounding's ``blur``.
    """
    xp, state, margin = namespace(theta), _State.of(chunk.y), loss.margin
    eta = chunk.predictors(theta)[0]
    distance = distances(chunk, loss.edges, state.response, eta)
    held, touching = loss.push(state, distance) > 0, distance < TOUCHING * margin
    misplaced = held & (~touching | (distance < margin / LEEWAY))
    unheld = ~held & ~touching & (distance < loss.straight())
    nearest = room(loss.edges._replace(inside=eta))
    crowded = (distance == math.inf) & (nearest > margin / LEEWAY) & (nearest < TOUCHING * margin)
    crowded = (crowded | (nearest < xp.minimum(distance, blur))) & (chunk.prior() > 0)
    miss = xp.where(held, distance - margin, 0.0)
    return dot(miss, miss), *(count(fault, theta) for fault in (misplaced, unheld, crowded))


def count(mask: Array, like: Array) -> Array:
    return total(namespace(like).astype(mask, like.dtype))


def distances(chunk: Chunk, walls: Walls, y: Array, eta: Array) -> Array:
    """Of each row from the wall that it can touch; infinite if it has none, or no weight."""
    distance = _bearings(walls, y, eta)[2]
    return distance if chunk.live is None else namespace(y).where(chunk.live, distance, math.inf)


def _bearings(walls: Walls, y: Array, eta: Array) -> tuple[Array, Array, Array]:
    """Each row's wall, the sign of the way in, and its distance: infinite if it can touch none."""
    xp = namespace(eta)
    at = inward = xp.zeros_like(eta)
    for wall in walls.at:
        touches = (y == wall.mean) | (wall.mean == math.inf)
        at = xp.where(touches, wall.eta, at)
        inward = xp.where(touches, xp.sign(walls.inside - wall.eta), inward)
    return at, inward, xp.where(inward == 0, math.inf, inward * (eta - at))


def room(walls: Walls) -> Array:
    """The distance from a typical row to the nearest wall."""
    first, last = (abs(walls.inside - walls.at[k].eta) for k in (0, -1))
    return namespace(first).minimum(first, last)
