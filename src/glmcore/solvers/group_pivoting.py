"""The subproblem with groups: block pivoting, with Newton's method on faces that are curved.

A group that is not zero has a smooth norm, which joins the quadratic. One that is zero is held
there, as a coordinate is by the L1 term, until the KKT conditions free it.
"""

import math
from typing import Any, NamedTuple

from ..backend import Array, Space, anywhere, jitted, maybe, namespace, repeat
from ..backend.linalg import dot
from .faces import Face, clipped_step, face_at, shortened
from .gliding import GLIDES, SHORT, WORTH_GLIDING, glide, unstuck
from .groups import GroupHessian, Groups, ratio
from .penalty import Penalty
from .quadratic import Quadratic

SUFFICIENT = 0.1  # the share of the predicted decrease that a step must deliver
TRIALS = 30
PATIENCE = 20  # after this many rounds, a violation that does not fall is taken for rounding
CURVED_ROUNDS = 3  # a curved face takes about this many solves, where a flat one takes one


class _Round(NamedTuple):
    z: Array
    slope: Array  # of the model at z
    free: Array
    steps: float  # of the next glide


class _Step(NamedTuple):
    z: Array
    slope: Array
    held: Array
    length: Array
    first_edge: Array
    uphill: Array


def minimize_with_groups(
    model: Quadratic, gradient: Array, theta: Array, penalty: Penalty, slack: Array
) -> Array:
    """See `minimize_model`. Every move lowers the objective."""
    groups = penalty.groups
    assert groups is not None
    glides = theta.shape[-1] > WORTH_GLIDING

    def pivot(k: Any, now: _Round) -> tuple[_Round, Array]:
        z, slope, free, steps = now
        bend = groups.bend(z)
        if maybe(entering := free & groups.members & (bend.radius == 0)):
            z, slope = _enter(model, z, slope, entering, penalty, groups)
            bend = groups.bend(z)
        face = _curved_face(z, slope, free, penalty, bend)
        excess = model.solve(face.free, face.tilted, slack, bend)
        step = _advance(model, z, slope, excess, face, bend, penalty)
        free, changed = _next_free(z, step, face, penalty, bend, slack, k < PATIENCE)
        found = _Round(step.z, step.slope, free, steps), changed
        return unstuck(k, found, step.length < SHORT, glided) if glides else found

    def glided(now: _Round) -> _Round:
        z, slope = glide(model, now.z, now.slope, penalty, now.steps)
        return _Round(z, slope, penalty.interior(z), 2 * now.steps)

    free = _first_free(theta, gradient, penalty, groups, slack)
    first = _Round(theta, gradient, free, 1.0 * GLIDES[0])
    return repeat(pivot, lambda _, found: found, first, CURVED_ROUNDS * model.rounds - 1).z


@jitted
def _first_free(z: Array, slope: Array, penalty: Penalty, groups: Groups, slack: Array) -> Array:
    free = penalty.interior(z)
    return free | _freed(~free, penalty.violation(z, slope), groups, slack)


def _freed(held: Array, violation: Array, groups: Groups, slack: Array) -> Array:
    """A group leaves zero with all members that are pulled, since fewer might not outweigh it."""
    beyond = held & (violation > slack)
    return beyond | (held & groups.any(beyond) & (violation > 0))


@jitted
def _next_free(
    old: Array,
    step: _Step,
    face: Face,
    penalty: Penalty,
    bend: GroupHessian,
    slack: Array,
    early: Any,
) -> tuple[Array, Array]:
    """Who is free in the next round, and who asks for one."""
    xp, z, groups = namespace(old), step.z, bend.groups
    violation = penalty.violation(z, step.slope)
    free = face.free & ~step.held
    unblocked = ~xp.any(step.held, axis=-1, keepdims=True)
    freed = _freed(unblocked & ~free, violation, groups, slack)
    # A Newton step leaves an error of the order of its square, in the groups' own units.
    curving = ratio(groups.radius(z - old), bend.radius) ** 2 > Space.of(z).eps
    before, after = (
        xp.max(xp.where(free, v / slack, 0.0), axis=-1, keepdims=True)
        for v in (abs(face.tilted), violation)
    )
    unfinished = xp.any(curving, axis=-1, keepdims=True) & (after > 1) & ((after < before) | early)
    return free | freed, (step.held | freed | unfinished) & ~step.uphill


def _enter(
    model: Quadratic, z: Array, slope: Array, entering: Array, penalty: Penalty, groups: Groups
) -> tuple[Array, Array]:
    """Move freed groups off their corner, where Newton's method has no Hessian.

    Along a ray from the corner the norm is linear, so the best length has a formula.
    """
    ray, gain = _way_out(slope, entering, model.scales, penalty, groups)
    return _along(z, slope, ray, model.times(ray), gain)


@jitted
def _along(z: Array, slope: Array, ray: Array, image: Array, gain: Array) -> tuple[Array, Array]:
    xp = namespace(z)
    length = xp.where(gain > 0, gain / xp.maximum(dot(ray, image), gain), 0.0)  # at most 1
    return z + length * ray, slope + length * image


@jitted
def _way_out(
    slope: Array, entering: Array, scales: Array, penalty: Penalty, groups: Groups
) -> tuple[Array, Array]:
    """The step that would be best if H were diagonal, and how fast the objective falls along it."""
    xp, (lower, upper) = namespace(slope), penalty.bounds
    pull = xp.where(entering, penalty.l1 * xp.sign(slope) - slope, 0.0)
    ray = groups.shrink(pull / scales, 1 / scales)
    if penalty.lower is not None:  # a whole group is shortened, so that it keeps its direction
        overshoot = groups.total(ratio(ray, xp.where(ray > 0, upper, lower)) ** 2)
        ray = ray / xp.maximum(xp.sqrt(overshoot), 1.0)
        ray = xp.where(entering, penalty.project(ray), 0.0)  # rounding must not cross a bound
    return ray, dot(ray, pull - groups.gradient(ray))


@jitted
def _curved_face(z: Array, slope: Array, free: Array, penalty: Penalty, bend: GroupHessian) -> Face:
    free = free & ((bend.radius > 0) | ~bend.groups.members)
    return face_at(z, slope + bend.groups.weights * bend.ray, free, penalty)


def _advance(
    model: Quadratic,
    z: Array,
    slope: Array,
    excess: Array,
    face: Face,
    bend: GroupHessian,
    penalty: Penalty,
) -> _Step:
    """Backtrack from ``z - excess``. The first edge is always among the lengths that are tried."""
    xp, room = namespace(z), _room_to_zero(z, excess, bend, penalty)

    def attempt(k: Any, length: Array) -> tuple[_Step, Array]:
        moved, held, first_edge = _trial(z, excess, length, face, room)
        is_whole = model.image is not None and k == 0 and not anywhere(held)
        change = -model.image if is_whole else model.times(moved - z)  # type: ignore[operator]
        uphill = _is_uphill(z, moved, slope + change / 2, face, penalty)
        return _Step(moved, slope + change, held, length, first_edge, uphill), uphill

    def shorten(k: Any, last: _Step) -> Array:
        before_edge = last.first_edge < last.length
        eager = shortened(k, last.length, last.first_edge)
        return xp.where(last.uphill, xp.where(before_edge, eager, last.length / 3), last.length)

    last = repeat(attempt, shorten, xp.ones_like(z[..., :1]), TRIALS)
    if not maybe(last.uphill):
        return last
    z, slope = xp.where(last.uphill, z, last.z), xp.where(last.uphill, slope, last.slope)
    return last._replace(z=z, slope=slope)


@jitted
def _room_to_zero(z: Array, excess: Array, bend: GroupHessian, penalty: Penalty) -> Array:
    """The length at which each group counts as reaching its corner.

    A line hardly ever meets that point. It is taken to, if it heads there within 45 degrees.
    """
    xp, groups = namespace(z), bend.groups
    inward = groups.total(bend.ray * groups.shares * excess)
    aimed = groups.members & (2**0.5 * inward > groups.radius(excess))
    if penalty.lower is not None:
        aimed = aimed & ~groups.any(penalty.project(0 * z) != 0)
    return xp.where(aimed, ratio(bend.radius, inward), math.inf)


@jitted
def _trial(z: Array, excess: Array, length: Array, face: Face, room: Array) -> tuple[Array, ...]:
    xp, (moved, held, first_edge) = namespace(z), clipped_step(z, excess, length, face)
    first_edge = xp.minimum(first_edge, xp.min(room, axis=-1, keepdims=True))
    return xp.where(room <= length, 0.0, moved), held | (room <= length), first_edge


@jitted
def _is_uphill(z: Array, moved: Array, mean_slope: Array, face: Face, penalty: Penalty) -> Array:
    change = dot(moved - z, mean_slope) + penalty.change_of_norms(z, moved)
    return ~(change <= SUFFICIENT * namespace(z).minimum(dot(moved - z, face.tilted), 0.0))
