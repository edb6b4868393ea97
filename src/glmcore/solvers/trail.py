"""Where a path has got to, and a guess at its next solution.

The guess is on the straight line through the last two. It has nearly the right signs, which halves
the number of factorizations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..backend import Array, jitted, namespace
from .objective import Point
from .penalty import Penalty, PenaltyAt
from .stopping import Control, Solution


@dataclass
class Trail:
    """Each route goes on along it from where the last one stopped."""

    grid: Sequence[float]  # the values that are left, in decreasing order
    penalty_at: PenaltyAt
    point: Point
    control: Control
    past: Sequence[tuple[float, Array]] = ()  # the last two distinct values, with their theta

    def reached(self, solution: Solution) -> Solution:
        """Move on past the next value of the grid, whose solution this is."""
        t, self.grid, self.point = self.grid[0], self.grid[1:], solution.point
        self.past = [*[old for old in self.past if old[0] != t][-1:], (t, self.point.theta)]
        return solution

    def restrict(self, index: Array, grid: Sequence[float]) -> "Trail":
        """A trail of its own, for the parameters at ``index`` and a first part of the grid."""
        past = [(t, namespace(theta).take(theta, index, axis=-1)) for t, theta in self.past]
        point = self.point.restrict(index)
        return Trail(grid, lambda t: self.penalty_at(t).restrict(index), point, self.control, past)

    @property
    def has_line(self) -> bool:
        return len(self.past) == 2

    def is_near(self, t: float) -> bool:
        """Whether there is a line, and t is less than twice its length beyond its end."""
        past = self.past
        return self.has_line and 0 < past[1][0] - t < 2 * (past[0][0] - past[1][0])

    def guess(self, t: Array | float, penalty: Penalty) -> Array:
        """The line at t. A coordinate that would cross a corner stays on it."""
        (before, earlier), (last, theta) = self.past
        return _extrapolate(theta, earlier, (last - t) / (before - last), penalty)


@jitted
def _extrapolate(theta: Array, earlier: Array, pace: Array | float, penalty: Penalty) -> Array:
    guess = theta + pace * (theta - earlier)
    return penalty.project(namespace(theta).where(penalty.crossed(theta, guess), 0.0, guess))
