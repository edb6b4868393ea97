"""The checks after a solve, in their order. Each takes a `Candidate` and returns one.

The solver's certificate is sound if the rows have like influence and an optimum exists. Ordinary
fits show no sign of anything else, and skip these checks without a pass over the rows.
"""

from ...backend import Array
from ...solvers.constrained.edges import rows_on_edge
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from ..setup import Setup
from .bounds import follow_to_bounds
from .candidate import MANY_STEPS, Candidate, is_unusual
from .kkt import verify
from .recentring import recentre
from .separation import find_separation, refute_separation

CHECKS = (
    verify,  # judge the coefficients again, as the caller gets them
    refute_separation,  # light rows may stop what the steps took for separation
    recentre,  # solve on, with centres and scales from the rows that matter
    refute_separation,  # since that solve may be misled in the same way
    find_separation,  # decide by a linear program whether an optimum exists
    follow_to_bounds,  # a loss that falls all the way to a bound has its optimum there
    verify,  # whatever the other checks have changed
)


def needs_checks(setup: Setup, solution: Solution) -> Array:
    """The members that `run_checks` would examine."""
    return _flags(setup, solution)[2]


def run_checks(
    setup: Setup, penalty: Penalty, solution: Solution, control: Control
) -> tuple[Setup, Solution]:
    """Return the same model, perhaps with other centres, and its checked solution."""
    unusual, unverified, either = _flags(setup, solution)
    if not bool(setup.objective.space.xp.any(either)):
        return setup, solution
    candidate = Candidate(setup, penalty, solution, control, setup, unusual, unverified)
    for check in CHECKS:
        candidate = check(candidate)
    return candidate.setup, candidate.solution


def _flags(setup: Setup, solution: Solution) -> tuple[Array, Array, Array]:
    on_edge = rows_on_edge(setup.objective, solution) > 0
    unusual = is_unusual(setup, solution) | on_edge
    unverified = (solution.n_iter >= MANY_STEPS) | setup.uneven | on_edge
    return unusual, unverified, unusual | unverified
