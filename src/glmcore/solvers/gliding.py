"""Accelerated proximal gradient on the subproblem: slow, but undisturbed by singular faces."""

from ..backend import Array, namespace
from ..backend.linalg import dot
from .penalty import Penalty
from .quadratic import Quadratic

SHORT = 0.125  # the least length that is tried before the step to the first edge
GLIDES = (25, 50, 100, 200, 400)  # there are few, so the pivoting still ends
WORTH_GLIDING = 100  # with no more parameters than this, a solve costs as little as a few products


def glide(
    model: Quadratic, z: Array, slope: Array, penalty: Penalty, steps: int
) -> tuple[Array, Array]:
    """A point no worse than ``z``, and the model's slope there, for one product a step.

    This is FISTA in the metric of H's diagonal. A step that would go uphill is not taken: the
    momentum is dropped, and the step is shortened if it was too long for the curvature it met.
    """
    xp = namespace(z)
    ahead, ahead_slope = z, slope
    age = xp.zeros_like(z[..., :1])
    bound = age + 2  # on the scaled H's largest eigenvalue, as far as has been seen
    for _ in range(steps):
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
        z, slope = new, new_slope
    return z, slope
