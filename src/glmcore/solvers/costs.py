"""The one model of cost by which the solver picks a route. No route changes the answer.

Times are in the nanoseconds of `operators.prices`. They need only be right to a factor of two or
three, since where two routes are that close, either will do.
"""

from ..backend import is_lazy
from ..operators.base import GRAM_LIMIT
from ..operators.costs import MULTIPLY, READ, in_densified_gram, in_gram, in_product
from .objective import Objective
from .penalty import Penalty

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


def pass_cost(objective: Objective) -> float:
    """Two products with X, and the loss."""
    return objective.n * (ROW * len(objective.widths) + 2 * in_product(*objective.reads))


def gram_cost(objective: Objective) -> float:
    overhead = STEP + 10 * READ * objective.size**2 if objective.reads[1] else 0.0
    return (
        objective.n * min(in_gram(*objective.reads), in_densified_gram(objective.size)) + overhead
    )


def factor_cost(size: int) -> float:
    """Copying a block and factorizing it, which runs at a third of a product's speed."""
    return size**2 * (10 * READ + MULTIPLY * size / 2)


def products_per_factor(size: int) -> int:
    """The products with a Gram matrix, calls included, that take as long as factorizing it."""
    return 20 + size // 10


def face_cost(objective: Objective, size: int) -> float:
    """One member's Gram matrix of so many free columns, and its factor."""
    gram = objective.n * size * (3 * READ + MULTIPLY * size / 2) if objective.reads_rows else 0.0
    return MEMBER + gram + factor_cost(size)


def member_cost(objective: Objective) -> float:
    """One member's Newton step in a batch, with its own Gram matrix and two or three solves."""
    rows = pass_cost(objective) + gram_cost(objective) if objective.reads_rows else 0.0
    return rows + SOLVES * factor_cost(objective.size)


def has_cheap_gram(objective: Objective) -> bool:
    """Whether a Gram matrix costs about as much as the pass itself, or its calls."""
    work = DEVICE_WORK if is_lazy(objective.norms) else CPU_WORK
    is_narrow = objective.size <= NARROW and objective.sliceable and not objective.reads[1]
    return objective.n * objective.size**2 <= work or is_narrow or not objective.reads_rows


def affords_a_matrix(objective: Objective) -> bool:
    """Whether a Gram matrix is small, or smaller than X would be if it were dense."""
    return objective.size <= min(GRAM_LIMIT, max(objective.n // 2, SMALL_MATRIX))


def sample_stride(objective: Objective) -> int:
    """One row in how many is enough for a step's Gram matrix."""
    n, size = objective.n, objective.size
    if not objective.rows.remote:
        stride = n // max(ROWS_PER_PARAMETER * size, LEAST_SAMPLE) if objective.sliceable else 1
        return (
            max(min(stride, int(n * objective.min_density) // LEAST_ENTRIES), 1)
            if stride > 1
            else 1
        )
    if size <= REMOTE_NARROW:
        return 1
    return min(max(n // (REMOTE_ROWS_PER_PARAMETER * size), 1), MOST_REMOTE_STRIDE)


def is_wide(objective: Objective) -> bool:
    """Whether to look for a working set: in fewer columns, a step costs less than choosing one."""
    return (
        objective.by_rows
        and objective.reads_rows
        and objective.size > min(WIDE, max(objective.n, FEWEST_WIDE))
    )


def is_exact_for_good(objective: Objective) -> bool:
    """Whether the loss is quadratic, and its true matrix costs less than the steps it saves."""
    if not getattr(objective.loss, "quadratic", False) or objective.rows.remote:
        return False
    is_short = objective.n < 2 * ROWS_PER_PARAMETER * objective.size  # a sample would be most rows
    pays = is_short or gram_cost(objective) < FIT_PASSES * pass_cost(objective)
    return pays and objective.space.is_eager_cpu


def goes_abreast(objective: Objective) -> bool:
    """Whether a step's calls from Python outweigh what a member of a batch must do for itself.

    It keeps no matrix or factor, and goes through as many pivoting rounds as the slowest member.
    """
    if objective.rows.remote or not objective.by_rows:
        return False
    own = PASSES * SOLVES * factor_cost(objective.size)
    if getattr(objective.loss, "quadratic", False):  # in turn, a penalty would take only one step
        return 3 * own < STEP and (not objective.reads_rows or gram_cost(objective) < STEP)
    return own + gram_cost(objective) < STEP


def factorizes_faces(objective: Objective, free: int) -> bool:
    """Whether a member's own factorization costs less than the calls that a wave saves it."""
    has_room = (
        not objective.reads_rows or objective.n * objective.size <= CAP
    )  # for a dense copy of X
    return has_room and face_cost(objective, free) < STEP


def _is_plain(objective: Objective, penalty: Penalty) -> bool:
    """Whether it is a convex elastic net of one predictor, on a CPU."""
    is_net = penalty.groups is None and penalty.matrix is None and objective.edges is None
    return (
        is_net
        and len(objective.widths) == 1
        and objective.loss.convex
        and objective.can_take_members
    )


def goes_in_waves(objective: Objective, penalty: Penalty, free: int) -> bool:
    """Whether a member with so many ``free`` parameters is cheap, by either kind of solve."""
    if not _is_plain(objective, penalty):
        return False
    own = pass_cost(objective) if objective.reads_rows else 0.0
    if factorizes_faces(objective, free):
        return own < STEP / 2
    is_sparse = objective.reads_rows and objective.reads[1] > 0  # so that products are cheap
    return is_sparse and own + PARAMETER * free < STEP / 2


def batches_folds(objective: Objective, penalty: Penalty, most_free: int) -> bool:
    """Whether a fold's own work in a typical step of its path is little beside the calls."""
    if goes_abreast(objective) or goes_in_waves(objective, penalty, most_free):
        return True
    return (
        _is_plain(objective, penalty)
        and pass_cost(objective) + factor_cost(objective.size) < 2 * STEP
    )


def is_worth_condensing(objective: Objective, penalties: int) -> bool:
    """Whether the loss is quadratic, and its whole Gram matrix costs less than a path's passes."""
    if not getattr(objective.loss, "quadratic", False):
        return False
    if objective.size > min(GRAM_LIMIT, max(1.5 * objective.n, WIDE)):  # it would be larger than X
        return False
    on_rows = PASSES * penalties * (pass_cost(objective) + STEP)
    condensed = gram_cost(objective) + 3 * penalties * READ * objective.size**2
    return objective.rows.remote or condensed < on_rows


def is_worth_screening(objective: Objective, count: int) -> bool:
    """Whether ``count`` columns are few enough to pay for their copy, and for its memory."""
    dense, indexed = objective.reads
    share = count / objective.size
    if indexed:
        return share < SPARSE_SHARE
    return share < (SMALL_SHARE if objective.n * dense * share < 4 * CAP else SHARE)


def outgrows_x(objective: Objective) -> bool:
    """Whether a product with the Gram matrix, and a share of forming it, cost more than a pass."""
    is_local = objective.space.is_eager_cpu and not objective.rows.remote
    return is_local and 2 * READ * objective.size**2 > pass_cost(objective) + STEP / 3


def passes_rule(objective: Objective) -> bool:
    """Whether a pass costs several times all else in a step."""
    is_plain = objective.reads_rows and objective.space.is_eager_cpu
    return is_plain and pass_cost(objective) > 4 * (STEP + factor_cost(objective.size))


def price_of_a_matrix(objective: Objective) -> float:
    """A new Gram matrix and its factor, counted in steps that keep the old ones."""
    step = STEP + pass_cost(objective) + 2 * READ * objective.size**2
    return (gram_cost(objective) + factor_cost(2 * objective.size // 3)) / step
