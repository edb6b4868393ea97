"""The one model of cost by which the solver picks a route. No route changes the answer.

Times are in the nanoseconds of `operators.prices`. They need only be right to a factor of two or
three, since where two routes are that close, either will do.
"""

from ..backend import is_blind
from ..operators.base import GRAM_LIMIT
from ..operators.prices import MULTIPLY, READ, in_filled_gram, in_gram, in_product
from .penalty import Penalty
from .problem import Problem

STEP = 300_000  # the calls from Python in one Newton step
MEMBER = 25_000  # those for one member of a batch that factorizes by itself
ROW = 20  # a loss and its derivatives in one row
PARAMETER = 60  # the work on one parameter that goes with each product in conjugate gradients
PASSES = 4  # for each penalty of a path
FIT_PASSES = 6  # for a fit whose matrix comes from a sample
SOLVES = 6  # factorizations that a member's step is worth: it has a few rounds, by LU
CAP = 2**20  # entries of all the Gram matrices of a batch that the solver itself has made up
WAVE = 64  # members of a wave, beyond which its calls are a small part of its time
CPU_WORK, DEVICE_WORK = 4e6, 4e9  # multiplications in the time of a step's calls, or a GPU's waits
NARROW = 8  # columns whose Gram matrix costs no more than the loss, however many rows there are
REMOTE_NARROW = 20  # or no more than fetching the rows
WIDE = 256  # columns from which a working set pays for choosing it
FEWEST_WIDE = 32  # or from this many, if there are fewer rows than that
SMALL_MATRIX = 1024  # parameters, whose matrix is affordable however few the rows are
SHARE = 0.4  # a set larger than this share of the columns is not worth a copy of them
SMALL_SHARE = 0.75  # the same, where the copy is too small for its memory to matter
SPARSE_SHARE = 0.3  # the columns in use hold most of the entries, and the rest cost little
ROWS_PER_PARAMETER = 150  # in a sample; its Gram matrix is then right to about 20%
REMOTE_ROWS_PER_PARAMETER = 4000  # right to about 3%, since each further pass is dear
LEAST_SAMPLE = 5000  # rows; fewer take no less time
LEAST_ENTRIES = 100  # of each sparse column in a sample, so that its square is right to about 10%
MOST_REMOTE_STRIDE = 16  # beyond it the matrix is a negligible part of a remote pass


def pass_cost(problem: Problem) -> float:
    """Two products with X, and the loss."""
    return problem.n * (ROW * len(problem.widths) + 2 * in_product(*problem.reads))


def gram_cost(problem: Problem) -> float:
    overhead = STEP + 10 * READ * problem.size**2 if problem.reads[1] else 0.0
    return problem.n * min(in_gram(*problem.reads), in_filled_gram(problem.size)) + overhead


def factor_cost(size: int) -> float:
    """Copying a block and factorizing it, which runs at a third of a product's speed."""
    return size**2 * (10 * READ + MULTIPLY * size / 2)


def products_per_factor(size: int) -> int:
    """The products with a Gram matrix, calls included, that take as long as factorizing it."""
    return 20 + size // 10


def face_cost(problem: Problem, size: int) -> float:
    """One member's Gram matrix of so many free columns, and its factor."""
    gram = problem.n * size * (3 * READ + MULTIPLY * size / 2) if problem.reads_rows else 0.0
    return MEMBER + gram + factor_cost(size)


def member_cost(problem: Problem) -> float:
    """One member's Newton step in a batch, with its own Gram matrix and two or three solves."""
    rows = pass_cost(problem) + gram_cost(problem) if problem.reads_rows else 0.0
    return rows + SOLVES * factor_cost(problem.size)


def has_cheap_gram(problem: Problem) -> bool:
    """Whether a Gram matrix costs about as much as the pass itself, or its calls."""
    work = DEVICE_WORK if is_blind(problem.norms) else CPU_WORK
    is_narrow = problem.size <= NARROW and problem.sliceable and not problem.reads[1]
    return problem.n * problem.size**2 <= work or is_narrow or not problem.reads_rows


def affords_a_matrix(problem: Problem) -> bool:
    """Whether a Gram matrix is small, or smaller than X would be if it were dense."""
    return problem.size <= min(GRAM_LIMIT, max(problem.n // 2, SMALL_MATRIX))


def sample_stride(problem: Problem) -> int:
    """One row in how many is enough for a step's Gram matrix."""
    n, size = problem.n, problem.size
    if not problem.rows.remote:
        stride = n // max(ROWS_PER_PARAMETER * size, LEAST_SAMPLE) if problem.sliceable else 1
        return max(min(stride, int(n * problem.thinnest) // LEAST_ENTRIES), 1) if stride > 1 else 1
    if size <= REMOTE_NARROW:
        return 1
    return min(max(n // (REMOTE_ROWS_PER_PARAMETER * size), 1), MOST_REMOTE_STRIDE)


def is_wide(problem: Problem) -> bool:
    """Whether to look for a working set: in fewer columns, a step costs less than choosing one."""
    return (
        problem.by_rows
        and problem.reads_rows
        and problem.size > min(WIDE, max(problem.n, FEWEST_WIDE))
    )


def is_exact_for_good(problem: Problem) -> bool:
    """Whether the loss is quadratic, and its true matrix costs less than the steps it saves."""
    if not getattr(problem.loss, "quadratic", False) or problem.rows.remote:
        return False
    is_short = problem.n < 2 * ROWS_PER_PARAMETER * problem.size  # a sample would be most rows
    pays = is_short or gram_cost(problem) < FIT_PASSES * pass_cost(problem)
    return pays and problem.space.has_cheap_views


def goes_abreast(problem: Problem) -> bool:
    """Whether a step's calls from Python outweigh what a member of a batch must do for itself.

    It keeps no matrix or factor, and goes through as many pivoting rounds as the slowest member.
    """
    if problem.rows.remote or not problem.by_rows:
        return False
    own = PASSES * SOLVES * factor_cost(problem.size)
    if getattr(problem.loss, "quadratic", False):  # in turn, a penalty would take only one step
        return 3 * own < STEP and (not problem.reads_rows or gram_cost(problem) < STEP)
    return own + gram_cost(problem) < STEP


def factorizes_faces(problem: Problem, free: int) -> bool:
    """Whether a member's own factorization costs less than the calls that a wave saves it."""
    has_room = not problem.reads_rows or problem.n * problem.size <= CAP  # for a dense copy of X
    return has_room and face_cost(problem, free) < STEP


def _is_plain(problem: Problem, penalty: Penalty) -> bool:
    """Whether it is a convex elastic net of one predictor, on a CPU."""
    is_net = penalty.groups is None and penalty.matrix is None and problem.walls is None
    return is_net and len(problem.widths) == 1 and problem.loss.convex and problem.divisible


def goes_in_waves(problem: Problem, penalty: Penalty, free: int) -> bool:
    """Whether a member with so many ``free`` parameters is cheap, by either kind of solve."""
    if not _is_plain(problem, penalty):
        return False
    own = pass_cost(problem) if problem.reads_rows else 0.0
    if factorizes_faces(problem, free):
        return own < STEP / 2
    is_sparse = problem.reads_rows and problem.reads[1] > 0  # so that products are cheap
    return is_sparse and own + PARAMETER * free < STEP / 2


def batches_folds(problem: Problem, penalty: Penalty, most_free: int) -> bool:
    """Whether a fold's own work in a typical step of its path is little beside the calls."""
    if goes_abreast(problem) or goes_in_waves(problem, penalty, most_free):
        return True
    return _is_plain(problem, penalty) and pass_cost(problem) + factor_cost(problem.size) < 2 * STEP


def is_worth_condensing(problem: Problem, penalties: int) -> bool:
    """Whether the loss is quadratic, and its whole Gram matrix costs less than a path's passes."""
    if not getattr(problem.loss, "quadratic", False):
        return False
    if problem.size > min(GRAM_LIMIT, max(1.5 * problem.n, WIDE)):  # it would be larger than X
        return False
    on_rows = PASSES * penalties * (pass_cost(problem) + STEP)
    condensed = gram_cost(problem) + 3 * penalties * READ * problem.size**2
    return problem.rows.remote or condensed < on_rows


def is_worth_screening(problem: Problem, count: int) -> bool:
    """Whether ``count`` columns are few enough to pay for their copy, and for its memory."""
    dense, indexed = problem.reads
    share = count / problem.size
    if indexed:
        return share < SPARSE_SHARE
    return share < (SMALL_SHARE if problem.n * dense * share < 4 * CAP else SHARE)


def outgrows_x(problem: Problem) -> bool:
    """Whether a product with the Gram matrix, and a share of forming it, cost more than a pass."""
    is_local = problem.space.has_cheap_views and not problem.rows.remote
    return is_local and 2 * READ * problem.size**2 > pass_cost(problem) + STEP / 3


def passes_rule(problem: Problem) -> bool:
    """Whether a pass costs several times all else in a step."""
    is_plain = problem.reads_rows and problem.space.has_cheap_views
    return is_plain and pass_cost(problem) > 4 * (STEP + factor_cost(problem.size))


def price_of_a_matrix(problem: Problem) -> float:
    """A new Gram matrix and its factor, counted in steps that keep the old ones."""
    step = STEP + pass_cost(problem) + 2 * READ * problem.size**2
    return (gram_cost(problem) + factor_cost(2 * problem.size // 3)) / step
