"""Conjugate gradients for many predictors on one design, scaled by a block for each.

With K predictors a Gram matrix has K (K + 1) / 2 blocks, and the K on its diagonal hold nearly all
of the columns' collinearity. What they miss is the change of all predictors alike, which the loss
hardly feels. So the residual is solved for by each block, and once more by that of the common
change, and the answers are added. Two or three products then gain a factor of thirty.
"""

from functools import cache, partial
from typing import Any

from ..backend import Array, anywhere, maybe, namespace, scatter
from ..backend.linalg import add_diagonal, diagonal, dot, total
from ..operators.costs import MULTIPLY
from ..operators.rows import LocalRows
from ..operators.shared import Shared, Stacked, split_predictors
from .conjugate import conjugate_gradients
from .costs import ROW, factor_cost, gram_cost, pass_cost
from .factorizing import Solver, factorize, masked
from .groups import GroupHessian
from .objective import Objective, Point
from .penalty import Penalty
from .products import Curved, Products

WIDEST = 1024  # beyond this, a block costs more than the hundred products that it saves
FEWEST = 5  # with fewer predictors, the blocks are most of the Gram matrix
PRODUCTS = 2  # a Gram matrix pays while it costs no more than this many
PIVOTING, GROUPING = 40, 8  # and so many times as long under an L1 term, or groups
ROWS_PER_COLUMN = 30  # that a block's sample has, counting each by its share of the curvature
COLUMNS_PER_READ = 50  # of a block, whose multiplications take as long as reading X
PREDICTORS_PER_READ = 4  # the same, in a product
USUAL = 2  # products in a solve with blocks that are up to date


def shared_design(objective: Objective) -> Shared | None:
    """That of the first rows, if the blocks can be had."""
    if not isinstance(objective.rows, LocalRows) or len(objective.widths) < 2:
        return None
    designs = getattr(objective.rows.chunks[0], "designs", None)
    if not isinstance(designs, Shared):
        return None
    return (
        designs if designs.X.shape[-1] <= min(WIDEST, designs.X.gram_width, objective.n) else None
    )


def product_cost(objective: Objective) -> float:
    """All predictors read X together, and so pay only for their multiplications."""
    count = len(objective.widths)
    return pass_cost(objective) / count + objective.n * (
        ROW * count / 2 + 4 * MULTIPLY * objective.size
    )


def blocks_pay(objective: Objective, penalty: Penalty, stride: int) -> bool:
    """Whether they beat a Gram matrix of every ``stride``-th row."""
    if len(objective.widths) < FEWEST or shared_design(objective) is None:
        return False
    faces = PIVOTING if maybe(penalty.l1 > 0) else 1 if penalty.groups is None else GROUPING
    matrix = gram_cost(objective) / stride + factor_cost(objective.size)
    return matrix > faces * PRODUCTS * product_cost(objective)


def by_products(
    objective: Objective,
    penalty: Penalty,
    point: Point,
    observed: Array | None,
    last: Products | None,
) -> Products:
    """The model that is known by its products. It may keep the blocks of the ``last`` one."""
    if (shared := shared_design(objective)) is None:
        return Products(objective, penalty, point, observed)
    return Blocked(objective, penalty, point, shared, last if isinstance(last, Blocked) else None)


class Blocked(Products):
    """Blocks are kept until the products that they have wasted cost as much as new ones."""

    wasted: float
    price: float

    def __init__(
        self,
        objective: Objective,
        penalty: Penalty,
        point: Point,
        shared: Shared,
        last: "Blocked | None",
    ) -> None:
        self.shared, self.last, self.stiffness = shared, last, point.stiffness
        super().__init__(objective, penalty, point, None)
        self.last = None

    def diagonal(self) -> Array:
        last, count = self.last, len(self.shared)
        if last is None or last.wasted > last.price:
            self.blocks, self.price = _blocks(self.rows, self.objective.n, count)
            self.wasted, self.measured = 0.0, self.stiffness
        else:
            self.blocks, self.price, self.wasted = last.blocks, last.price, last.wasted
            self.measured = last.measured
        xp = self.space.xp
        growth = xp.sum(self.stiffness, axis=-1) / xp.sum(self.measured, axis=-1)
        self.growth = xp.where(xp.isfinite(growth), growth, 1.0)[..., None]
        self.solvers: dict[int, tuple[Array | None, Solver]] = {}
        return self.growth * self.shared.picked(diagonal(self.blocks[:count, ...]))

    def times(self, v: Array) -> Array:
        self.wasted += 1
        return super().times(v)

    def solve(
        self, free: Array | None, b: Array, slack: Array, bend: GroupHessian | None = None
    ) -> Array:
        self.wasted -= USUAL
        parts = cache(partial(self._parts, free, bend))

        def rough_inverse(residual: Array) -> Array:
            (*own, common), everywhere = parts()
            xp, each = self.space.xp, self._spread(residual)
            shift = common(xp.where(everywhere, xp.sum(each, axis=0), 0.0))
            return self.shared.picked(
                xp.stack([f(each[k, ...]) for k, f in enumerate(own)]) + shift
            )

        x, self.image, solved = conjugate_gradients(
            self, free, b, slack, bend, self.limit, rough_inverse
        )
        self.struggled = self.struggled or not solved
        return x

    def _parts(self, free: Array | None, bend: GroupHessian | None) -> tuple[list[Solver], Array]:
        """A solver for each block and for the common change, and the columns that have one."""
        xp, count, zeros = self.space.xp, len(self.shared), 0 * self.scales
        ridge = zeros if self.penalty.l2 is None else zeros + 2 * self.penalty.l2
        if bend is not None:
            ridge, self.solvers = ridge + bend.across(), {}
        marks = zeros + (1.0 if free is None else xp.astype(free, zeros.dtype))
        ridge, free = self._spread(ridge), self._spread(marks) > 0
        own = [self._solver(k, ridge[k, ...], free[k, ...], 1) for k in range(count)]
        everywhere = xp.all(free, axis=0)
        return [*own, self._solver(count, xp.sum(ridge, axis=0), everywhere, count)], everywhere

    def _spread(self, values: Array) -> Array:
        """One number for each predictor and column of the design, from one for each parameter."""
        shared = self.shared
        if shared.used is not None:
            values = scatter(values, shared.used, len(shared) * shared.X.shape[-1])
        return split_predictors(values, len(shared))

    def _solver(self, k: int, ridge: Array, free: Array, copies: int) -> Solver:
        if k not in self.solvers or anywhere(self.solvers[k][0] != free):
            matrix = add_diagonal(self.growth[..., None] * self.blocks[k, ...], ridge)
            if self.penalty.matrix is not None and self.shared.used is None:
                width = matrix.shape[-1]
                matrix = matrix + 2 * copies * self.penalty.matrix[..., :width, :width]
            scales = abs(diagonal(matrix)) + self.space.tiny**0.5
            self.solvers[k] = (
                free,
                factorize(masked(matrix, scales, free), scales, True, self.objective.n),
            )
        return self.solvers[k][1]


def _blocks(rows: Any, n: int, count: int) -> tuple[Array, float]:
    """Each predictor's block and that of their common change; and their cost in products."""
    first, width = rows.chunks[0].chunk, rows.chunks[0].chunk.leading.shape[-1]
    rows, strides = rows.map(_with_weights), [1] * (count + 1)
    if first.sliceable and n > 2 * ROWS_PER_COLUMN * width:
        sums, squares = rows.sum(_moments)
        xp = namespace(sums)
        heard = xp.min(xp.reshape(sums**2 / squares, (count + 1, -1)), axis=-1)
        heard = xp.where(xp.isfinite(heard), heard, 0.0)
        strides = [max(int(heard[k]) // (ROWS_PER_COLUMN * width), 1) for k in range(count + 1)]
    (blocks,) = rows.sum(_sampled, strides)
    if max(strides) > 1:  # a rare column may have vanished from a sample
        (exact,), xp = rows.sum(_squares), namespace(blocks)
        blocks = add_diagonal(blocks, xp.where(2 * diagonal(blocks) < exact, exact, 0.0))
    reads = sum(1 / stride for stride in strides) * (1 + width / COLUMNS_PER_READ)
    return blocks, 1 + reads / (1 + count / PREDICTORS_PER_READ)


def _with_weights(curved: Curved) -> tuple[Any, Array]:
    chunk, coupled = curved.chunk, curved.weights
    own = coupled.diagonal().array  # type: ignore[union-attr]
    xp = namespace(own)
    common = xp.sum(coupled.times(Stacked(xp.ones_like(own))).array, axis=0, keepdims=True)  # type: ignore[union-attr]
    return chunk.leading, chunk.weigh(xp.concat([own, abs(common)]))


def _moments(part: tuple[Any, Array]) -> tuple[Array, Array]:
    return total(part[1]), dot(part[1], part[1])


def _squares(part: tuple[Any, Array]) -> tuple[Array]:
    return (part[0].approx_squares(part[1]),)


def _sampled(part: tuple[Any, Array], strides: list[int]) -> tuple[Array]:
    (X, weights), xp = part, namespace(part[1])
    if max(strides) == 1:
        return (X.gram(weights),)
    samples = {s: X.rows(slice(0, X.shape[-2], s)) for s in set(strides)}
    return (xp.stack([samples[s].gram(s * weights[k, ..., ::s]) for k, s in enumerate(strides)]),)
