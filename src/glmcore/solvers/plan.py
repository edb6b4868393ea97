"""Which shortcuts a problem takes. This is the only part of the solver that knows about costs.

No shortcut changes the answer. Times are in the nanoseconds of `operators.costs`. They need only be
right to a factor of two or three, since where two methods are that close, either will do.

To see each choice, set the logger ``glmcore.solvers.plan`` to ``DEBUG``.
"""

import logging
import math
from dataclasses import dataclass, field, replace

from ..backend import Array, is_lazy, library
from ..backend.jit import is_constant
from ..families import Family
from ..families.base import RelativeLoss
from ..operators import costs
from ..operators.base import CACHE, GRAM_LIMIT
from ..operators.rows import Chunk, LocalRows
from ..operators.shared import Shared
from .constrained.edges import ConstrainedObjective
from .hessians.base import Hessian
from .hessians.blocked import ExactInBlocks
from .hessians.constant import Constant
from .hessians.exact import Exact
from .hessians.free_columns import FreeColumns
from .hessians.lagged import Lagged
from .hessians.matrix_free import MatrixFree
from .hessians.sampled import Sampled
from .hessians.switching import Switching
from .objective import Objective
from .penalty import Penalty
from .structure import StructuredObjective, minimize_and_normalize
from .subproblems.minimize import Subproblem, minimize_model
from .working_set import MAX_SHARE

logger = logging.getLogger(__name__)

STEP_NS = 300_000  # the calls from Python in one Newton step
ITERATION_NS = 60_000  # those in one iteration of conjugate gradients
ROW_NS = 20  # a loss and its derivatives in one row
PARAMETER_NS = 60  # the work on one parameter in an iteration of conjugate gradients
# A Gram matrix of so many multiplications takes no longer than a step's calls, or a GPU's waits.
FREE_WORK = {"cpu": 4e6, "jax": 7e7, "gpu": 4e9}
# A matrix that costs fewer products than this is plainly cheap. Pivoting takes more products.
CHEAP_MATRIX = {"smooth": 15, "pivoting": 100}
MATRICES_PER_FIT = 3
MIN_SAMPLE = 5000  # rows; fewer take no less time
ROWS_PER_PARAMETER = (16, 150)  # the range for a sample; its Hessian is right to 50% or to 15%
REMOTE_ROWS_PER_PARAMETER = 4000  # right to 3%, since each further pass is slow
MIN_WIDE = 256  # with fewer columns, a step costs less than choosing a working set
MAX_COMPILED = 1024  # parameters, beyond which Python's calls are nothing beside a factorization
BATCH_MEMBERS = 64  # in a larger batch of penalties, the calls are a small part of the time
MAX_BATCH_ENTRIES = 2**20  # of the matrices or rows of a batch that the solver itself makes up
MAX_COPIED_ENTRIES = 2**25  # of a dense copy of X that a check may make
MAX_CHECKED_COLUMNS = 1000  # no check forms a Gram matrix of more columns

Batch = tuple[int, int]  # the least and the most members that are solved together


@dataclass(frozen=True)
class Plan:
    """The default is the plain core: an exact Hessian, and no shortcut."""

    hessian: Hessian = Exact()
    subproblem: Subproblem = field(default=minimize_model, repr=False)
    step_tol: float = 0.0  # loosens `Control.step_tol`, where the last digits are expensive
    working_set: int = 0  # the size of the first working set, or zero for none
    compiled: bool = False  # whether the loop runs as one JAX program
    compaction: float = math.inf  # how many finished members of a batch are worth removing
    # The rest is for paths.
    extrapolation: bool = False  # whether to start from the secant through the last two solutions
    screening: float = 0.0  # the largest share of the columns that is worth solving alone
    covariance: bool = False  # whether to work on the Gram matrix, and not on the rows
    batch: Batch | None = None


class Costs:
    """The shape of a problem, and what the parts of a step cost for one member of its batch."""

    def __init__(self, objective: Objective) -> None:
        space, rows, loss = objective.space, objective.rows, objective.loss
        n, size, count = objective.n, objective.size, len(objective.scaling.widths)
        self.objective, self.n, self.size, self.n_predictors = objective, n, size, count
        on_cpu = "jax" if library(space.xp) == "jax" else "cpu"
        self.device = "gpu" if is_lazy(objective.scaling.norms) else on_cpu
        self.is_quadratic = isinstance(loss, Family) and loss.quadratic
        self.has_edges = isinstance(objective, ConstrainedObjective)

        self.chunk: Chunk | None = rows.chunks[0] if isinstance(rows, LocalRows) else None
        self.is_local = self.chunk is not None and space.is_eager_cpu
        dense, indexed, self.gram_width, self.can_sample = 1.0 * size, 0.0, GRAM_LIMIT, False
        if self.chunk is not None and objective.is_row_sum:  # other rows count as dense
            copies = size / max(self.chunk.leading.shape[-1], 1)
            dense, indexed = (copies * entries for entries in self.chunk.leading.reads)
            self.gram_width = min(X.gram_width for X in self.chunk.distinct)
            self.can_sample = self.chunk.sliceable
        self.row_entries, self.is_sparse = max(dense + indexed, 1.0), indexed > 0

        product = n * costs.row_product_cost(dense, indexed)
        if self.chunk is not None and isinstance(self.chunk.designs, Shared):  # X is read once
            product = product / count + costs.MULTIPLY_NS * n * size
        self.one_pass = 2 * product + ROW_NS * n * count
        self.iteration = 2 * product + ITERATION_NS + PARAMETER_NS * size
        per_row = min(costs.row_gram_cost(dense, indexed), costs.row_densified_gram_cost(size))
        assembly = STEP_NS + 10 * costs.READ_NS * size**2 if self.is_sparse else costs.CALL_NS
        self.gram = n * per_row + assembly
        self.factor = factor_cost(size)
        self.gram_product = costs.READ_NS * size**2
        self.member = self.one_pass + self.gram + 6 * self.factor  # a step with a few solves by LU


def factor_cost(size: int) -> float:
    """Copying a block and factorizing it, which runs at a third of a product's speed."""
    return size**2 * (10 * costs.READ_NS + costs.MULTIPLY_NS * size / 2)


def make_plan(objective: Objective, penalty: Penalty, n_penalties: int = 1) -> Plan:
    """Choose the shortcuts for one fit, or for a path of several penalties like this one."""
    if objective.space.is_traced:
        plan = Plan()
    elif n_penalties == 1 or isinstance(objective, ConstrainedObjective):
        plan = _for_a_fit(Costs(objective), penalty, n_penalties)
    else:
        plan = _for_a_path(Costs(objective), penalty, n_penalties)
    if isinstance(objective, StructuredObjective):
        plan = replace(plan, subproblem=minimize_and_normalize)
    logger.debug("%d rows, %d parameters: %s", objective.n, objective.size, plan)
    return plan


def _for_a_fit(
    cost: Costs, penalty: Penalty, n_penalties: int, hessian: Hessian | None = None
) -> Plan:
    objective, hessian = cost.objective, hessian or _hessian(cost, penalty, n_penalties)
    if not objective.space.is_double:  # it has few digits to spare
        step_tol = 0.1 if n_penalties == 1 else 1.0
    elif n_penalties == 1 and isinstance(hessian, MatrixFree | Switching):
        step_tol = 3.0  # an inexact solve makes a step look shorter than it is
    else:  # where steps are cheap, take one more and double the digits
        step_tol = 0.0 if n_penalties == 1 and _has_free_gram(cost) else 10.0

    working_set, compaction = 0, math.inf
    if objective.is_row_sum and not penalty.smooth and cost.size > min(MIN_WIDE, max(cost.n, 32)):
        # The first set is larger where more columns cost little, or more rounds cost much.
        first = 2048 if cost.gram_width < GRAM_LIMIT else 384 if objective.rows.remote else 64
        working_set = max(min(first, cost.n), 10)
    compiled = cost.device == "jax" and not objective.rows.remote and _can_compile(cost, hessian)
    if type(hessian) is Exact and can_take_members(objective):
        hessian = ExactInBlocks(max(CACHE // (cost.n * cost.n_predictors), cost.size + 1))
        compaction = 2 * STEP_NS / cost.member
    return Plan(hessian, minimize_model, step_tol, working_set, compiled, compaction)


def _for_a_path(cost: Costs, penalty: Penalty, n_penalties: int) -> Plan:
    hessian, batch = _batched(cost, penalty, min(cost.size, cost.n // 2)) or (None, None)
    batches_its_matrix = 6 * cost.factor < STEP_NS / 2
    if _prefers_covariance(cost, n_penalties) and (batches_its_matrix or not batch):
        batch = _batch_size(6 * cost.factor, cost.size**2) if batches_its_matrix else None
        return Plan(Constant(), step_tol=10.0, extrapolation=True, covariance=True, batch=batch)

    plan = _for_a_fit(cost, penalty, n_penalties, hessian)
    # Where passes take most of the time, Newton's step from the last solution is a better guess.
    is_tall = cost.is_local and cost.one_pass > 4 * (STEP_NS + cost.factor)
    extrapolation = not (is_tall and isinstance(plan.hessian, Lagged))
    plan = replace(plan, extrapolation=extrapolation, batch=batch)
    if not plan.working_set:
        return plan
    if cost.device == "gpu":  # a working set would make it wait
        share = min(2048, cost.size - 1) / cost.size
    else:  # a small copy of the columns costs next to no memory
        share = min(4 * MAX_BATCH_ENTRIES / (cost.n * cost.row_entries), 0.75) * cost.is_local
    # In a sparse matrix the columns in use hold most of the entries, and the rest cost little.
    share = 0.3 if cost.is_sparse and cost.is_local else max(share, MAX_SHARE)
    # JAX screens in a few padded sizes, which are so large that working sets still pay.
    return replace(plan, screening=share, working_set=plan.working_set * (cost.device == "jax"))


def _hessian(cost: Costs, penalty: Penalty, n_penalties: int) -> Hessian:
    objective, n, size = cost.objective, cost.n, cost.size
    iterative = MatrixFree()
    if isinstance(objective, StructuredObjective):
        iterative = objective.matrix_free()
    if size > GRAM_LIMIT:
        return iterative
    if objective.rows.remote:
        stride = min(n // (REMOTE_ROWS_PER_PARAMETER * size), 16)
        return Sampled(stride) if stride > 1 and size > 20 and objective.is_row_sum else Exact()

    stride, is_free = _stride(cost, n_penalties), _has_free_gram(cost)
    step = STEP_NS + cost.one_pass + 2 * cost.gram_product
    renewal = cost.one_pass + cost.gram + cost.factor / 3
    direct: Hessian = Lagged(renewal / step, stride, bfgs=n > 20 * size)
    if cost.is_quadratic and cost.is_local and (stride == 1 or cost.gram < 15 * cost.one_pass):
        direct, stride = Constant(), 1
    elif is_free and (n_penalties == 1 or not cost.is_local or cost.gram < 2 * STEP_NS):
        return Exact()

    # One matrix serves a whole path, but each penalty factorizes it anew, as does each pivot.
    factors = 1 if penalty.smooth or n_penalties > 1 else 5
    products = (cost.gram / stride / n_penalties + factors * cost.factor) / cost.iteration
    is_cheap = products < CHEAP_MATRIX["smooth" if penalty.smooth else "pivoting"]
    needs_matrix = cost.has_edges or not objective.convex  # conjugate gradients struggle on those
    if is_free or (size <= cost.gram_width and (is_cheap or needs_matrix)):
        return direct
    if size > max(cost.gram_width, n // 2, 1024):  # it would be larger than a dense copy of X
        return iterative
    return Switching(iterative, direct, MATRICES_PER_FIT * products)


def _has_free_gram(cost: Costs) -> bool:
    """Whether a Gram matrix adds little to the pass, or to its calls."""
    device = "cpu" if cost.device == "jax" and cost.n <= 20 * cost.size else cost.device
    is_narrow = cost.size <= 8 and cost.can_sample and not cost.is_sparse
    return is_narrow or cost.n * cost.size**2 <= FREE_WORK[device]


def _stride(cost: Costs, n_penalties: int) -> int:
    """Take one row in so many: a sample whose Gram matrix costs about a pass for each penalty."""
    if cost.chunk is None or not cost.can_sample or cost.n < 2 * MIN_SAMPLE:
        return 1
    least, most = (rows * cost.size for rows in ROWS_PER_PARAMETER)
    affordable = cost.n * cost.one_pass / cost.gram
    rows = max(min(affordable, most), least, MIN_SAMPLE, (n_penalties - 1) * affordable)
    entries = cost.n * min(X.min_density for X in cost.chunk.distinct)
    return max(int(min(cost.n / rows, entries / 100)), 1)  # the sparsest column keeps 100 entries


def _can_compile(cost: Costs, hessian: Hessian) -> bool:
    if isinstance(hessian, Lagged):
        return not hessian.bfgs and hessian.stride == 1 and cost.size <= MAX_COMPILED
    return isinstance(hessian, Exact)


def _prefers_covariance(cost: Costs, n_penalties: int) -> bool:
    """Whether the loss is quadratic, and its Gram matrix costs less than a path's passes."""
    if not cost.is_quadratic or cost.size > min(GRAM_LIMIT, max(1.5 * cost.n, MIN_WIDE)):
        return False
    on_rows = 4 * n_penalties * (cost.one_pass + STEP_NS)
    return cost.objective.rows.remote or cost.gram + 3 * n_penalties * cost.gram_product < on_rows


def _batched(cost: Costs, penalty: Penalty, n_free: int) -> tuple[Hessian, Batch] | None:
    """The method for a batch of penalties, if a member's own work costs less than the calls."""
    objective, n, size = cost.objective, cost.n, cost.size
    if objective.rows.remote or not objective.is_row_sum:
        return None
    if cost.gram + 24 * cost.factor < STEP_NS:
        return Exact(), _batch_size(cost.member - cost.one_pass, max(size**2, n // 8))
    is_net = penalty.groups is None and penalty.matrix is None and cost.n_predictors == 1
    if not (is_net and objective.convex and can_take_members(objective)):
        return None
    own = n * costs.row_gram_cost(n_free, 0.0) + factor_cost(n_free)
    if 2 * cost.one_pass < STEP_NS and own < STEP_NS and n * size <= MAX_BATCH_ENTRIES:
        return FreeColumns(), (1, BATCH_MEMBERS)
    if cost.is_sparse and 2 * (cost.one_pass + PARAMETER_NS * n_free) < STEP_NS:
        return MatrixFree(), (1, BATCH_MEMBERS)
    return None


def _batch_size(member: float, entries: int) -> Batch:
    """A batch goes beyond the secant's reach for as long as its members cost next to nothing."""
    least, most = int(4 * STEP_NS / member), max(MAX_BATCH_ENTRIES // entries, 1)
    return min(least, most), min(max(2 * least, BATCH_MEMBERS), most)


def batches_folds(objective: Objective, penalty: Penalty, n_free: int) -> bool:
    """Whether to fit the folds as one batch, if a path on all rows used so many parameters."""
    cost = Costs(objective)
    if _batched(cost, penalty, n_free) is not None:
        return True
    return can_take_members(objective) and cost.one_pass + cost.factor < 2 * STEP_NS


def solutions_per_product(objective: Objective) -> int:
    """How many solutions to certify together. A sparse product gains little from many at once."""
    cost = Costs(objective)
    return max(CACHE // max(cost.n, cost.size), 1) if cost.is_local and cost.is_sparse else CACHE


def can_take_members(objective: Objective) -> bool:
    """Whether `Objective.take` works, and is cheap."""
    rows, loss = objective.rows, objective.loss
    if not (objective.is_row_sum and objective.space.is_eager_cpu and isinstance(rows, LocalRows)):
        return False
    is_plain = is_constant(loss) and not isinstance(loss, RelativeLoss)  # it holds no arrays
    return is_plain and rows.chunks[0].can_take_members


def can_copy_densely(objective: Objective, theta: Array) -> bool:
    """Whether there is one design, and each member can afford a dense copy and a Gram matrix."""
    rows = 1 if objective.rows.remote else objective.n
    entries = math.prod(theta.shape) * max(objective.size, rows)
    return len(objective.scaling.widths) == 1 and entries <= MAX_COPIED_ENTRIES


def is_large_and_sparse(objective: Objective) -> bool:
    """Whether a dense copy of X would cost many times the fit's own time and memory."""
    cost = Costs(objective)
    return cost.n * cost.size > MAX_BATCH_ENTRIES and cost.size > 4 * cost.row_entries
