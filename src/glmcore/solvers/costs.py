"""The one model of cost by which the solver picks a route. No route changes the answer.

Times are nanoseconds on two ordinary cores. They need only be right to a factor of two or three,
since where two routes are that close, either will do.
"""

from ..operators.base import GRAM_LIMIT
from .problem import Problem

STEP = 300_000  # the calls from Python in one Newton step
ROW = 20  # a loss and its derivatives in one row
READ = 0.5  # one entry of an array, in an operation that does little with it
MULTIPLY = 0.04  # one multiplication in a product of matrices
PASSES = 4  # for each penalty of a path
CAP = 2**20  # entries of all the Gram matrices of a batch that the solver itself has made up


def pass_cost(problem: Problem) -> float:
    """Two products with X, and the loss."""
    return ROW * problem.n * len(problem.widths) + 2 * READ * problem.n * problem.size


def gram_cost(problem: Problem) -> float:
    return problem.n * problem.size * (2 * READ + MULTIPLY * problem.size / 2)


def factor_cost(size: int) -> float:
    """Copying a block and factorizing it, which runs at a third of a product's speed."""
    return size**2 * (10 * READ + MULTIPLY * size / 2)


def member_cost(problem: Problem) -> float:
    """One member's Newton step in a batch, with its own Gram matrix and two or three solves."""
    rows = pass_cost(problem) + gram_cost(problem) if problem.reads_rows else 0.0
    return rows + 6 * factor_cost(problem.size)


def goes_abreast(problem: Problem) -> bool:
    """Whether a step's calls from Python outweigh what a member of a batch must do for itself."""
    return not problem.rows.remote and problem.by_rows and member_cost(problem) < 2 * STEP


def is_worth_condensing(problem: Problem, penalties: int) -> bool:
    """Whether the whole Gram matrix of a quadratic loss costs less than a path's passes."""
    passes = PASSES * penalties * (pass_cost(problem) + STEP)
    fits = problem.size <= min(GRAM_LIMIT, max(problem.n, 256))
    return fits and (problem.rows.remote or gram_cost(problem) < passes)
