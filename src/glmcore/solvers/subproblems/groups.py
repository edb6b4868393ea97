"""The group lasso's subproblem: block pivoting, with Newton's method on faces that are curved.

A group that is not zero has a smooth norm, which joins the quadratic. A group that is zero is held
there, as the L1 term holds a coordinate, until the KKT conditions free it.
"""

import math
from typing import Any, NamedTuple

from ...backend import Array, Space, jitted, maybe, namespace, repeat
from ...backend.linalg import dot
from ..group_norm import GroupHessian, Groups, ratio
from ..penalty import Penalty
from .active_set import Face, clipped_step, face_at, shortened
from .quadratic import Quadratic

MAX_TRIALS = 30  # of one step's length
PATIENCE = 20  # after this many rounds, a violation that does not fall is put down to rounding


class _Round(NamedTuple):
    z: Array
    gradient: Array  # of the model at z
    free: Array


class _Move(NamedTuple):
    z: Array
    gradient: Array
    held: Array
    length: Array
    first_edge: Array
    uphill: Array


def group_pivoting(
    model: Quadratic, penalty: Penalty, theta: Array, gradient: Array, slack: Array
) -> Array:
    """Like `block_pivoting`, for a penalty with groups. Every move lowers the objective."""
    groups = penalty.groups
    assert groups is not None

    def pivot(k: Any, now: _Round) -> tuple[_Round, Array]:
        z, gradient, free = now
        extra = groups.hessian(z)
        if maybe(entering := free & groups.members & (extra.radius == 0)):
            # A norm has no Hessian at zero. Along a ray from there it is linear, so move out first.
            ray, gain = _ray_from_zero(gradient, entering, model.diagonal, penalty, groups)
            z, gradient = _best_on_ray(z, gradient, ray, model.times(ray), gain)
            extra = groups.hessian(z)
        face = _curved_face(z, gradient, free, penalty, extra)
        newton = model.solve(face.free, face.gradient, slack, extra)
        move = _descend(model, z, gradient, newton, face, extra, penalty)
        free, changed = _next_free(z, move, face, penalty, extra, slack, k < PATIENCE)
        return _Round(move.z, move.gradient, free), changed

    first = _Round(theta, gradient, _first_free(theta, gradient, penalty, groups, slack))
    # A curved face takes about three solves, where a flat one takes one.
    return repeat(pivot, lambda _, last: last, first, 3 * model.max_rounds - 1).z


@jitted
def _first_free(z: Array, gradient: Array, penalty: Penalty, groups: Groups, slack: Array) -> Array:
    free = penalty.interior(z)
    return free | _freed(~free, penalty.violation(z, gradient), groups, slack)


def _freed(held: Array, violation: Array, groups: Groups, slack: Array) -> Array:
    """A group leaves zero with all of its violating members, since fewer might not overcome it."""
    beyond = held & (violation > slack)
    return beyond | (held & groups.any(beyond) & (violation > 0))


@jitted
def _next_free(
    old: Array,
    move: _Move,
    face: Face,
    penalty: Penalty,
    extra: GroupHessian,
    slack: Array,
    early: Any,
) -> tuple[Array, Array]:
    """Return the next free set, and a mask of the coordinates that need another round."""
    xp, groups, violation = namespace(old), extra.groups, penalty.violation(move.z, move.gradient)
    free, unblocked = face.free & ~move.held, ~xp.any(move.held, axis=-1, keepdims=True)
    freed = _freed(unblocked & ~free, violation, groups, slack)
    # A Newton step leaves an error of the order of its square, in the groups' own units.
    inexact = ratio(groups.radius(move.z - old), extra.radius) ** 2 > Space.of(old).eps
    before, after = (
        xp.max(xp.where(free, v / slack, 0.0), axis=-1, keepdims=True)
        for v in (abs(face.gradient), violation)
    )
    unfinished = xp.any(inexact, axis=-1, keepdims=True) & (after > 1) & ((after < before) | early)
    return free | freed, (move.held | freed | unfinished) & ~move.uphill


@jitted
def _ray_from_zero(
    gradient: Array, entering: Array, scales: Array, penalty: Penalty, groups: Groups
) -> tuple[Array, Array]:
    """The step that would be best if H were diagonal, and how fast the objective falls along it."""
    xp, (lower, upper) = namespace(gradient), penalty.bounds
    pull = xp.where(entering, penalty.l1 * xp.sign(gradient) - gradient, 0.0)
    ray = groups.prox(pull / scales, 1 / scales)
    if penalty.lower is not None:  # the whole group is shortened, so that it keeps its direction
        overshoot = groups.total(ratio(ray, xp.where(ray > 0, upper, lower)) ** 2)
        ray = ray / xp.maximum(xp.sqrt(overshoot), 1.0)
        ray = xp.where(entering, penalty.project(ray), 0.0)  # rounding must not cross a bound
    return ray, dot(ray, pull - groups.gradient(ray))


@jitted
def _best_on_ray(
    z: Array, gradient: Array, ray: Array, image: Array, gain: Array
) -> tuple[Array, Array]:
    xp = namespace(z)
    length = xp.where(gain > 0, gain / xp.maximum(dot(ray, image), gain), 0.0)  # at most 1
    return z + length * ray, gradient + length * image


@jitted
def _curved_face(
    z: Array, gradient: Array, free: Array, penalty: Penalty, extra: GroupHessian
) -> Face:
    free = free & ((extra.radius > 0) | ~extra.groups.members)
    return face_at(z, gradient + extra.groups.weights * extra.ray, free, penalty)


def _descend(
    model: Quadratic,
    z: Array,
    gradient: Array,
    newton: Array,
    face: Face,
    extra: GroupHessian,
    penalty: Penalty,
) -> _Move:
    """Backtrack from ``z - newton``. The first edge is always among the lengths that are tried."""
    xp, room = namespace(z), _length_to_zero(z, newton, extra, penalty)

    def attempt(_: Any, length: Array) -> tuple[_Move, Array]:
        moved, held, first_edge = _clipped_step(z, newton, length, face, room)
        change = model.times(moved - z)
        uphill = _is_uphill(z, moved, gradient + change / 2, face, penalty)
        return _Move(moved, gradient + change, held, length, first_edge, uphill), uphill

    def shorten(k: Any, last: _Move) -> Array:
        to_edge = shortened(k, last.length, last.first_edge)
        shorter = xp.where(last.first_edge < last.length, to_edge, last.length / 3)
        return xp.where(last.uphill, shorter, last.length)

    last = repeat(attempt, shorten, xp.ones_like(z[..., :1]), MAX_TRIALS)
    z, gradient = xp.where(last.uphill, z, last.z), xp.where(last.uphill, gradient, last.gradient)
    return last._replace(z=z, gradient=gradient)


@jitted
def _length_to_zero(z: Array, newton: Array, extra: GroupHessian, penalty: Penalty) -> Array:
    """A line hardly ever meets a group's zero. It is taken to, if it aims within 45 degrees."""
    xp, groups = namespace(z), extra.groups
    inward = groups.total(extra.ray * groups.shares * newton)
    aimed = groups.members & (2**0.5 * inward > groups.radius(newton))
    if penalty.lower is not None:
        aimed = aimed & ~groups.any(penalty.project(0 * z) != 0)
    return xp.where(aimed, ratio(extra.radius, inward), math.inf)


@jitted
def _clipped_step(
    z: Array, newton: Array, length: Array, face: Face, room: Array
) -> tuple[Array, ...]:
    xp, (moved, held, first_edge) = namespace(z), clipped_step(z, newton, length, face)
    first_edge = xp.minimum(first_edge, xp.min(room, axis=-1, keepdims=True))
    return xp.where(room <= length, 0.0, moved), held | (room <= length), first_edge


@jitted
def _is_uphill(z: Array, moved: Array, mean_gradient: Array, face: Face, penalty: Penalty) -> Array:
    """Whether the move delivers less than a tenth of the decrease that its slope predicts."""
    change = dot(moved - z, mean_gradient) + penalty.change_of_norms(z, moved)
    return ~(10 * change <= namespace(z).minimum(dot(moved - z, face.gradient), 0.0))
