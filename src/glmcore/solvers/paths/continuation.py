"""Continuation: where a path has got to, and a guess at its next solution.

The guess is on the secant through the last two solutions. It has nearly the right signs, which
halves the number of factorizations.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ...backend import Array, jitted, namespace
from ..objective import Point
from ..penalty import Penalty
from ..solution import Solution, better_of
from ..solver import Solver
from ..stopping import Control

PenaltyAt = Callable[[Any], Penalty]  # of a value of the grid, or of several along a first axis


@dataclass
class Continuation:
    grid: Sequence[float]  # the values that are left, in decreasing order
    penalty_at: PenaltyAt
    point: Point  # the last solution
    control: Control
    past: Sequence[tuple[float, Array]] = ()  # the last two distinct values, with their theta

    def advance(self, solution: Solution) -> Solution:
        """Move past the next value of the grid, whose solution this is."""
        t, self.grid, self.point = self.grid[0], self.grid[1:], solution.point
        self.past = [*[old for old in self.past if old[0] != t][-1:], (t, self.point.theta)]
        return solution

    def restrict(self, index: Array, grid: Sequence[float]) -> "Continuation":
        """A path of its own, for the parameters ``index`` and a first part of the grid."""
        past = [(t, namespace(theta).take(theta, index, axis=-1)) for t, theta in self.past]
        point, whole = self.point.restrict(index), self.penalty_at
        return Continuation(grid, lambda t: whole(t).restrict(index), point, self.control, past)

    def guess(self, t: Array | float, penalty: Penalty) -> Array:
        """The secant's value at t, or the last solution if there is no secant yet."""
        if len(self.past) < 2:
            return self.point.theta + 0 * t
        (before, earlier), (last, theta) = self.past
        return _extrapolate(theta, earlier, (last - t) / (before - last), penalty)

    def is_near(self, t: float) -> bool:
        """Whether there is a secant, and t is less than twice its length beyond its end."""
        past = self.past
        return len(past) == 2 and 0 < past[1][0] - t < 2 * (past[0][0] - past[1][0])


def solve_in_sequence(solver: Solver, path: Continuation) -> Iterator[Solution]:
    for t in path.grid:
        penalty, start = path.penalty_at(t), path.point
        if solver.plan.extrapolation and path.is_near(t):
            start = better_of(solver.evaluate(path.guess(t, penalty)), start, penalty)
        yield path.advance(solver.solve(penalty, start, path.control))


@jitted
def _extrapolate(theta: Array, earlier: Array, pace: Array | float, penalty: Penalty) -> Array:
    """A coordinate that would cross zero stops there, and so does a group that would turn back."""
    guess, groups = theta + pace * (theta - earlier), penalty.groups
    stops = (penalty.l1 > 0) & (theta * guess <= 0)
    if groups is not None:
        stops = stops | (groups.members & (groups.total(groups.shares**2 * theta * guess) <= 0))
    return penalty.project(namespace(theta).where(stops, 0.0, guess))
