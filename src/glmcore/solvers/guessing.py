"""Guessing a path's next solution from the straight line through its last two.

The guess has nearly the right signs, which halves the number of factorizations.
"""

from collections.abc import Sequence

from ..backend import Array, fused, namespace
from .penalty import Penalty
from .stopping import Solution

Past = Sequence[tuple[float, Array]]  # the last two distinct grid values, with their theta


def followed_by(past: Past, t: float, solution: Solution) -> Past:
    return [*[old for old in past if old[0] != t][-1:], (t, solution.point.theta)]


def is_near(past: Past, t: float) -> bool:
    """Whether there is a line, and t is less than twice its length beyond its end."""
    return len(past) == 2 and 0 < past[1][0] - t < 2 * (past[0][0] - past[1][0])


def guess_from(past: Past, t: Array | float, penalty: Penalty) -> Array:
    """The line at t. A coordinate that would cross a corner stays on it."""
    (before, earlier), (last, theta) = past
    return _extrapolate(theta, earlier, (last - t) / (before - last), penalty)


@fused
def _extrapolate(theta: Array, earlier: Array, pace: Array | float, penalty: Penalty) -> Array:
    guess = theta + pace * (theta - earlier)
    return penalty.project(namespace(theta).where(penalty.crossed(theta, guess), 0.0, guess))
