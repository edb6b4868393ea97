"""Accelerated proximal gradient on the subproblem: slow, but undisturbed by singular faces."""

from collections.abc import Callable
from typing import Any

from ..backend import Array, anywhere, is_traced, namespace, repeat, when
from ..backend.linalg import dot
from .penalty import Penalty
from .quadratic import Quadratic

SHORT = 0.125  # the least length that is tried before the step to the first edge
GLIDES = (25, 50, 100, 200, 400)  # each twice the last; there are few, so the pivoting still ends
PATIENCE = 3  # rounds, which are enough for the few flat lines that a frame's categoricals make
BATCH_PATIENCE = 30  # for exact solves of a batch: only stuck members pivot, but all would glide
WORTH_GLIDING = 100  # with no more parameters than this, a solve costs as little as a few products


def unstuck(
    k: Any,
    found: tuple[Any, Array],
    short: Array,
    glided: Callable[[Any], Any],
    patience: int = PATIENCE,
) -> tuple[Any, Array]:
    """The state and the running members after round k; or a glide's, if a step was ``short``.

    A nearly singular face lets go of one coordinate a solve. Gradient steps shed many.
    """
    state = found[0]
    if is_traced(state.z) or k >= patience:
        short = short & (state.steps <= GLIDES[-1])
        if anywhere(short):
            return when(short, lambda: (glided(state), short), found)
    return found


def glide(
    model: Quadratic, z: Array, slope: Array, penalty: Penalty, steps: Any
) -> tuple[Array, Array]:
    """A point no worse than ``z``, and the model's slope there, for one product a step.

    This is FISTA in the metric of H's diagonal. A step that would go uphill is not taken: the
    momentum is dropped, and the step is shortened if it was too long for the curvature it met.
    """
    xp = namespace(z)

    def step(_: Any, now: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        z, slope, ahead, ahead_slope, age, bound = now
        rate = 1 / (bound * model.scales)
        new = penalty.shrink(ahead - rate * ahead_slope, rate)
        move = new - ahead
        image = model.times(move)
        new_slope = ahead_slope + image
        too_long = dot(move, image) > dot(move, move / rate)
        change = dot(new - z, (slope + new_slope) / 2) + penalty.change_of_norms(z, new)
        taken = (change <= 0) & ~too_long
        age, bound = xp.where(taken, age + 1, 0.0), xp.where(too_long, 2 * bound, bound)
        new, new_slope = xp.where(taken, new, z), xp.where(taken, new_slope, slope)
        momentum = age / (age + 3)
        ahead, ahead_slope = new + momentum * (new - z), new_slope + momentum * (new_slope - slope)
        return (new, new_slope, ahead, ahead_slope, age, bound), always

    age = xp.zeros_like(z[..., :1])
    bound, always = age + 2, age == 0  # on the scaled H's largest eigenvalue, as far as was seen
    first: tuple[Array, ...] = z, slope, z, slope, age, bound
    return repeat(step, lambda _, found: found, first, steps - 1, light=True)[:2]
