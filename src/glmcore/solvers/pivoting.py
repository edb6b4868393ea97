"""The subproblem: minimize a quadratic plus the L1 term within the bounds, by block pivoting."""

from typing import Any, NamedTuple

from ..backend import Array, anywhere, jitted, namespace, repeat
from ..backend.linalg import dot
from .faces import Face, clipped_step, face_at, shortened
from .gliding import BATCH_PATIENCE, GLIDES, PATIENCE, SHORT, WORTH_GLIDING, glide, unstuck
from .gram import Gram
from .group_pivoting import minimize_with_groups
from .optimality import Certificate
from .penalty import Penalty
from .quadratic import Quadratic

FAR_OFF = 1e3  # an optimality beyond this, which may be infinite, earns no more leeway


class _Round(NamedTuple):
    z: Array
    slope: Array  # of the model at z
    face: Face
    steps: float  # of the next glide
    going: Array | None  # the members that still need solves, if the others can be spared them


def leeway(model: Quadratic, certificate: Certificate, penalty: Penalty, finest: Array) -> Array:
    """The part of each KKT violation that a step may leave unsolved."""
    if penalty.smooth and isinstance(model, Gram):  # one exact solve leaves nothing
        return certificate.scale
    xp = namespace(certificate.scale)
    left = xp.minimum(certificate.optimality, FAR_OFF) * certificate.scale
    if not penalty.smooth:  # a strict yardstick, such as the intercept's, must not excuse the rest
        roots = xp.sqrt(model.scales)
        worst = xp.max(certificate.violation / roots, axis=-1, keepdims=True)
        left = xp.minimum(left, xp.maximum(worst, 0.0) * roots)
    return model.forcing * left + finest


def minimize_model(
    model: Quadratic,
    gradient: Array,
    theta: Array,
    penalty: Penalty,
    slack: Array,
    running: Array | None = None,
) -> Array:
    """The z that minimizes ``gradient . (z - theta) + (z - theta)' H (z - theta) / 2 + l1 . |z|``.

    One linear solve finds the minimum on a face. Coordinates that would leave the face are held
    at its edge, all at once. At the minimum of a face, all that violate the KKT conditions by more
    than ``slack`` are freed. The objective falls from each such minimum to the next, so no face
    recurs. Members that are not ``running`` may be left where they are.
    """
    if penalty.smooth:
        return theta - model.solve(None, gradient, slack)
    if penalty.groups is not None:
        return minimize_with_groups(model, gradient, theta, penalty, slack)
    xp, glides = namespace(theta), theta.shape[-1] > WORTH_GLIDING
    running = running if theta.ndim > 1 and model.space.is_eager_cpu else None
    patience = PATIENCE if running is None or model.rounds <= BATCH_PATIENCE else BATCH_PATIENCE

    def pivot(k: Any, now: _Round) -> tuple[_Round, Array]:
        z, slope, face, steps, going = now
        b = face.tilted if going is None else xp.where(going, face.tilted, 0.0)
        z, change, held, length = _advance(model, z, model.solve(face.free, b, slack), face)
        slope = slope + change
        face, changed = _next_face(z, slope, face.free, held, penalty, slack)
        going = None if going is None else xp.any(changed, axis=-1, keepdims=True)
        found = _Round(z, slope, face, steps, going), changed
        return unstuck(k, found, length < SHORT, glided, patience) if glides else found

    def glided(now: _Round) -> _Round:
        z, slope = glide(model, now.z, now.slope, penalty, now.steps)
        free = penalty.interior(z)
        if now.going is not None:  # the others keep their faces, and so their factors
            pairs = zip((z, slope, free), (now.z, now.slope, now.face.free))
            z, slope, free = (xp.where(now.going, new, old) for new, old in pairs)
        return _Round(z, slope, face_at(z, slope, free, penalty), 2 * now.steps, now.going)

    first = _Round(
        theta, gradient, _first_face(theta, gradient, penalty, slack), 1.0 * GLIDES[0], running
    )
    return repeat(pivot, lambda _, found: found, first, model.rounds - 1).z


@jitted
def _first_face(z: Array, slope: Array, penalty: Penalty, slack: Array) -> Face:
    return face_at(z, slope, penalty.interior(z) | (penalty.violation(z, slope) > slack), penalty)


@jitted
def _next_face(
    z: Array, slope: Array, free: Array, held: Array, penalty: Penalty, slack: Array
) -> tuple[Face, Array]:
    xp = namespace(z)
    at_minimum = ~xp.any(held, axis=-1, keepdims=True)
    freed = at_minimum & ~free & (penalty.violation(z, slope) > slack)
    return face_at(z, slope, (free & ~held) | freed, penalty), held | freed


def _advance(model: Quadratic, z: Array, excess: Array, face: Face) -> tuple[Array, ...]:
    """Move towards ``z - excess`` within a face.

    Returns the point, the slope's change, who is held, and the step's length. The whole step,
    clipped to the face, usually descends. If it does not, shorter ones are tried, and last of all
    the step to the first edge, which descends because it needs no clipping.
    """
    xp = namespace(z)

    def attempt(k: Any, length: Array) -> tuple[tuple[Array, ...], Array]:
        moved, held, first_edge = clipped_step(z, excess, length, face)
        is_whole = model.image is not None and k == 0 and not anywhere(held)
        change = -model.image if is_whole else model.times(moved - z)  # type: ignore[operator]
        uphill = _is_uphill(moved - z, change, face, length, first_edge)
        return (moved, change, held, length, first_edge, uphill), uphill

    def shorten(k: Any, last: tuple[Array, ...]) -> Array:
        length, first_edge, uphill = last[3:]
        return xp.where(uphill, shortened(k, length, first_edge), length)

    return repeat(attempt, shorten, xp.ones_like(z[..., :1]), 3, light=isinstance(model, Gram))[:4]


@jitted
def _is_uphill(move: Array, change: Array, face: Face, length: Array, first_edge: Array) -> Array:
    return (first_edge < length) & (dot(move, face.tilted + change / 2) >= 0)
