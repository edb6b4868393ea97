"""The two forms of the quadratic model's matrix H = X' W X + 2 L2: stored, or known by products."""

from functools import cached_property, partial
from typing import NamedTuple, Protocol

from ..backend import (
    Array,
    Space,
    anywhere,
    fused,
    is_blind,
    maybe,
    namespace,
    scatter,
    true_indices,
)
from ..backend.linalg import (
    add_diagonal,
    diagonal,
    dot,
    times,
)
from ..families.base import Coupled, Loss
from ..operators.rows import Chunk
from .bordering import bordered
from .factorizing import Solver, among_ties, factorize, free_block
from .groups import Bend
from .penalty import Penalty
from .problem import Point, Problem, model_curvature

FEW_FREE = 120  # fewer parameters than this are factorized in the time of ten products
MOST_GAIN = 1e-3  # on a curved face, a solve's further digits would be lost to the curve
LEAST_GAIN = 0.1  # but even a step that is not needed must have about the right length


class Quadratic(Protocol):
    penalty: Penalty
    forcing: float  # the share of the KKT violation that a step may leave unsolved
    rounds: int  # the most solves that one step is worth
    scales: Array  # H's diagonal, made positive
    struggled: bool  # whether a solve ran out of iterations
    image: Array | None  # H times the last solve's x, if that came with it

    def times(self, v: Array) -> Array:
        """``H @ v``."""

    def solve(self, free: Array | None, b: Array, slack: Array, bend: Bend | None = None) -> Array:
        """x with ``((H + bend) x)[free] = b[free]`` to within ``slack``, and zero elsewhere."""

    def softness(self, point: Point) -> Array:
        """Roughly how much less H bends, in its softest direction, than the columns' norms suggest.

        It is near 1 if the columns are distinct and all rows bend alike. Call it after `solve`.
        """


@fused
def _even_roots(problem: Problem, point: Point) -> Array:
    """The root of H's diagonal, if all rows shared their curvature equally."""
    bend = problem.per_parameter(point.stiffness / problem.root_weight)
    return problem.norms * problem.space.xp.sqrt(bend)


@fused
def _scales(entries: Array, problem: Problem, point: Point) -> Array:
    """The diagonal, made positive even for a parameter whose rows have lost all curvature."""
    floor = problem.rounding * problem.per_parameter(point.stiffness + point.score)
    return abs(entries) + (floor + problem.space.tiny**0.5)


class _Iterative:
    """What both forms can say of their softness if they have no factorization."""

    problem: Problem
    penalty: Penalty
    space: Space
    scales: Array

    def times(self, v: Array) -> Array:
        raise NotImplementedError

    def softness(self, point: Point) -> Array:
        xp, each = self.space.xp, _even_roots(self.problem, point) ** 2 / self._own_scales
        inside = self.penalty.interior(point.theta)
        return xp.max(xp.where(inside, each, 0.0), axis=-1, keepdims=True)

    @cached_property
    def _own_scales(self) -> Array:
        """A solve is dear, so each column is only compared with the first, the intercept's."""
        xp, first = self.space.xp, self.space.arange(0, self.problem.size) == 0
        shared = self.times(xp.where(first, 1.0, xp.zeros_like(self.scales))) ** 2
        own = self.scales - xp.where(first, 0.0, shared / self.scales[..., :1])
        return xp.maximum(own, self.space.eps * self.scales)


class Gram(_Iterative):
    """H as a matrix. A factorization lasts for as long as the free set stays the same."""

    forcing = 1e-3
    struggled = False
    image: Array | None = None
    firm: Solver | None = None  # see `among_ties`

    def __init__(
        self, gram: Array, problem: Problem, penalty: Penalty, point: Point, definite: bool
    ) -> None:
        if penalty.l2 is not None:
            gram = add_diagonal(gram, 2 * penalty.l2)
        if penalty.matrix is not None:
            gram = gram + 2 * penalty.matrix
        self.matrix, self.definite, self.rounds = gram, definite, 20 + 2 * problem.size
        self.space, self.scales = problem.space, _scales(diagonal(gram), problem, point)
        self.problem, self.penalty, self.score = problem, penalty, point.score
        self.free: Array | None = None
        self.bend: Bend | None = None
        self.iterates = definite  # whether conjugate gradients may be tried
        self.solver: Solver | None = None
        if penalty.groups is not None and problem.size >= FEW_FREE:  # each digit costs products
            self.forcing = 0.01

    def times(self, v: Array) -> Array:
        return times(self.matrix, v)

    def solve(self, free: Array | None, b: Array, slack: Array, bend: Bend | None = None) -> Array:
        xp = self.space.xp
        if is_blind(b):  # it cannot be asked whether the free set is the same, or how large
            return self._factorize_masked(free, bend)(b if free is None else xp.where(free, b, 0.0))
        self.image = None
        if bend is not None and (x := self._iterate(free, b, slack, bend)) is not None:
            return x
        stale = self.solver is None or bend is not self.bend
        stale = stale or (free is None) != (self.free is None)
        if stale or (free is not None and bool(xp.any(free != self.free))):
            near = None
            if not stale and bend is None and self.can_border:
                near = bordered(self.solver, self.free, free, self.matrix, self.scales)  # type: ignore[arg-type]
            self.free, self.bend, self.solver = free, bend, near or self._factorize(free, bend)
        assert self.solver is not None
        return self.solver(b if free is None else xp.where(free, b, 0.0))

    def _iterate(self, free: Array, b: Array, slack: Array, bend: Bend) -> Array | None:
        """Groups bend anew at each step, so no factorization stays exact. But they also stiffen H,
        and then a few products do. None if those would cost more than factorizing.
        """
        xp = self.space.xp
        size = int(xp.max(xp.count_nonzero(free, axis=-1)))
        if size < FEW_FREE or not self.iterates:
            return None
        excess = xp.max(xp.where(free, abs(b) / slack, 0.0), axis=-1, keepdims=True)
        slack = slack * xp.minimum(xp.maximum(MOST_GAIN * excess, 1.0), LEAST_GAIN * excess)
        scaling, limit = bend.inverse_beside(self.scales, free), 20 + size // 10
        if self.solver is not None and self.free is not None and self.can_border:
            scaling, limit = partial(_patched, self.solver, self.free, free, scaling), limit // 3
        x, image, solved = conjugate_gradients(self, free, b, slack, bend, limit, scaling)
        self.image, self.iterates = image if solved else None, solved or self.can_border
        return x if solved else None

    @property
    def can_border(self) -> bool:
        return self.scales.ndim == 1 and self.definite and self.space.has_cheap_views

    def softness(self, point: Point) -> Array:
        if self.image is not None:
            return super().softness(point)
        xp, b = self.space.xp, _even_roots(self.problem, point) * self.problem.probe
        if self.solver is None:
            x = self.solve(self.penalty.interior(point.theta), b, b, self.penalty.bend(point.theta))
        else:
            x = self.solver(b if self.free is None else xp.where(self.free, b, 0.0))
        if self.firm and not self.problem.rows.remote and self._moves_no_row(x):
            x = self.firm(b)
        return xp.max(b * x, axis=-1, keepdims=True)

    def _factorize_masked(self, free: Array | None, bend: Bend | None) -> Solver:
        matrix, scales = free_block(self.matrix, self.scales, free, None, bend)
        return factorize(matrix, scales, self.definite, self.problem.n)

    def _factorize(self, free: Array | None, bend: Bend | None) -> Solver:
        xp, size, self.firm = self.space.xp, self.matrix.shape[-1], None
        if free is None:
            return factorize(self.matrix, self.scales, self.definite, self.problem.n)
        # Keep the coordinates that any member frees. The rest of those are masked.
        index = true_indices(
            free if free.ndim == 1 else xp.any(xp.reshape(free, (-1, size)), axis=0)
        )
        if index.shape[0] == size and free.ndim > 1:
            matrix, scales = free_block(self.matrix, self.scales, free, None, bend)
            return factorize(matrix, scales, self.definite, self.problem.n)
        matrix, scales = free_block(self.matrix, self.scales, free, index, bend)
        ties = self.can_border and bend is None and self._selects()
        solver, firm = (ties and among_ties(matrix, scales)) or (None, None)
        self.firm = firm and partial(_on, index, size, firm)
        solver = solver or factorize(matrix, scales, self.definite, self.problem.n)
        return partial(_on, index, size, solver)

    def _selects(self) -> bool:
        """Whether the L1 term is strong enough to rule where the loss is all but flat."""
        pull = self.problem.norms * self.problem.per_parameter(self.score)
        return maybe(self.penalty.l1 > 100 * self.space.eps**0.5 * pull)

    def _moves_no_row(self, direction: Array) -> bool:
        """Whether the columns themselves are collinear along it, and not just under H's weights."""
        (square,), terms = (
            self.problem.rows.sum(_squared, direction),
            direction * self.problem.norms,
        )
        return not anywhere(square > self.space.eps**0.75 * dot(terms, terms))


def _patched(old: Solver, known: Array, free: Array, rest: Solver, b: Array) -> Array:
    """An old factor for the free parameters that it knows, and a rougher inverse for the rest."""
    xp = namespace(b)
    return xp.where(known, old(b) * free, rest(xp.where(known, 0.0, b)))


def _on(index: Array, size: int, solver: Solver, b: Array) -> Array:
    return scatter(solver(namespace(b).take(b, index, axis=-1)), index, size)


def _squared(chunk: Chunk, theta: Array) -> tuple[Array]:
    return (sum(chunk.total(eta * eta) for eta in chunk.predictors(theta, with_offset=False)),)


class Products(_Iterative):
    """H by its products with vectors, solved by conjugate gradients with a diagonal scaling."""

    forcing = 0.03
    rounds = 6
    limit = 200  # products in one solve

    def __init__(
        self, problem: Problem, penalty: Penalty, point: Point, observed: Array | None
    ) -> None:
        self.problem, self.space, self.penalty = problem, problem.space, penalty
        self.rows = problem.rows.map(
            _curved, problem.loss, point.theta, observed, not problem.rows.remote
        )
        entries = self.diagonal()
        if penalty.l2 is not None:
            entries = entries + 2 * penalty.l2
        if penalty.matrix is not None:
            entries = entries + 2 * diagonal(penalty.matrix)
        self.scales = _scales(entries, problem, point)
        self.struggled = False
        self.image: Array | None = None

    def diagonal(self) -> Array:
        """That of X' W X."""
        return self.rows.sum(_diagonal)[0]

    def times(self, v: Array) -> Array:
        return self.penalty.add_ridge(self.rows.sum(_product, v)[0], v)

    def solve(self, free: Array | None, b: Array, slack: Array, bend: Bend | None = None) -> Array:
        x, self.image, solved = conjugate_gradients(self, free, b, slack, bend, self.limit)
        self.struggled = self.struggled or not solved
        return x


def conjugate_gradients(
    model: Quadratic,
    free: Array | None,
    b: Array,
    slack: Array,
    bend: Bend | None,
    limit: int,
    rough_inverse: Solver | None = None,
) -> tuple[Array, Array, bool]:
    """`Quadratic.solve` by at most ``limit`` products: x, H x, and whether those were enough."""
    space, scales = Space.of(b), model.scales
    xp, ridge = space.xp, 32 * space.eps * scales
    mask = 1.0 if free is None else xp.astype(free, b.dtype)
    if rough_inverse is None and bend is not None:
        rough_inverse = bend.inverse_beside(scales, free)
    x = whole = direction = xp.zeros_like(b)
    residual, old = b * mask, 1.0
    for _ in range(limit):
        if not anywhere(active := abs(residual) > slack):
            return x, whole, True
        scaled = residual / scales if rough_inverse is None else rough_inverse(residual)
        new = dot(residual, scaled)
        direction = scaled + new / old * direction
        if b.ndim > 1:
            direction = xp.where(xp.any(active, axis=-1, keepdims=True), direction, 0.0)
        product = model.times(direction)
        image = product if bend is None else product + bend.times(direction)
        image = image * mask + ridge * direction
        curve = dot(direction, image)
        length = xp.where(curve > 0, new / curve, 0.0)
        x, whole, old = x + length * direction, whole + length * product, new
        residual = residual - length * image
        if maybe(flat := ~(curve > 0)):
            residual = xp.where(flat, 0.0, residual)
    return x, whole, False


class Curved(NamedTuple):
    chunk: Chunk
    weights: list[list[Array]] | Coupled  # a table has the rows' weights in it
    shortcut: Solver | None = None  # see Operator.gram_times


def _curved(chunk: Chunk, loss: Loss, theta: Array, observed: Array | None, local: bool) -> Curved:
    curvature = model_curvature(loss, loss.evaluate(chunk.y, chunk.predictors(theta)), observed)
    if isinstance(curvature, Coupled):
        return Curved(chunk, curvature)
    table = [[chunk.weigh(entry) for entry in row] for row in curvature]
    return Curved(
        chunk,
        table,
        chunk.designs[0].gram_times(table[0][0]) if len(table) == 1 and local else None,
    )


def _diagonal(curved: Curved) -> tuple[Array]:
    chunk, weights, _ = curved
    if hasattr(weights, "diagonal"):  # of all predictors at once
        return (chunk.rough_squares(chunk.weigh_each(weights.diagonal())),)
    bends = [abs(weights[k][k]) for k in range(len(chunk.designs))]
    bends = list(map(chunk.weigh, bends)) if isinstance(weights, Coupled) else bends
    return (chunk.rough_squares(bends),)


def _product(curved: Curved, v: Array) -> tuple[Array]:
    chunk, weights, shortcut = curved
    if shortcut is not None:
        return (shortcut(v),)
    changes = chunk.predictors(v, with_offset=False)
    if isinstance(weights, Coupled):
        return (chunk.pull_back(chunk.weigh_each(weights.times(changes))),)
    return (chunk.pull_back([sum(w * c for w, c in zip(row, changes)) for row in weights]),)
