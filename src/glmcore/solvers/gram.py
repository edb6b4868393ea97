"""The quadratic model as a stored matrix, solved by Cholesky's method."""

from functools import cached_property, partial

from ..backend import Array, is_lazy, maybe, namespace, scatter, take_block, true_indices
from ..backend.linalg import add_diagonal, diagonal, times
from .apiece import Apiece, views
from .bordering import bordered
from .conjugate import conjugate_gradients
from .costs import MEMBER, factor_cost, products_per_factor
from .factorizing import Solver, among_ties, factorize, free_block
from .groups import GroupHessian
from .objective import Objective, Point
from .penalty import Penalty
from .quadratic import Quadratic, exact_rounds

FEW_FREE = 120  # fewer parameters than this are factorized in the time of ten products
ITERATIVE_FORCING = 0.01  # see Quadratic; with groups, each digit costs products
MOST_GAIN = 1e-3  # on a curved face, a solve's further digits would be lost to the curve
LEAST_GAIN = 0.1  # but even a step that is not needed must have about the right length


class Gram(Quadratic):
    """H as a matrix. A factorization lasts for as long as the free set stays the same."""

    forcing = 1e-3
    firm: Solver | None = None  # see `among_ties`

    def __init__(
        self, gram: Array, objective: Objective, penalty: Penalty, point: Point, definite: bool
    ) -> None:
        if penalty.l2 is not None:
            gram = add_diagonal(gram, 2 * penalty.l2)
        if penalty.matrix is not None:
            gram = gram + 2 * penalty.matrix
        super().__init__(objective, penalty, point, diagonal(gram))
        self.matrix, self.definite, self.rounds = gram, definite, exact_rounds(objective)
        self.free: Array | None = None
        self.bend: GroupHessian | None = None
        self.iterates = definite  # whether conjugate gradients may be tried
        self.solver: Solver | None = None
        if penalty.groups is not None and objective.size >= FEW_FREE:
            self.forcing = ITERATIVE_FORCING

    def times(self, v: Array) -> Array:
        return times(self.matrix, v)

    def solve(
        self, free: Array | None, b: Array, slack: Array, bend: GroupHessian | None = None
    ) -> Array:
        xp = self.space.xp
        if is_lazy(b):  # it cannot be asked whether the free set is the same, or how large
            return self._factorize_masked(free, bend)(b if free is None else xp.where(free, b, 0.0))
        self.image = None
        if bend is not None and (x := self._iterate(free, b, slack, bend)) is not None:
            return x
        if free is not None and bend is None and self._goes_apiece:
            return self._apiece(free, b)
        stale = self.solver is None or bend is not self.bend
        stale = stale or (free is None) != (self.free is None)
        if stale or (free is not None and bool(xp.any(free != self.free))):
            near = None
            if not stale and bend is None and self.can_border:
                near = bordered(self.solver, self.free, free, self.matrix, self.scales)  # type: ignore[arg-type]
            self.free, self.bend, self.solver = free, bend, near or self._factorize(free, bend)
        assert self.solver is not None
        return self.solver(b if free is None else xp.where(free, b, 0.0))

    def _iterate(self, free: Array, b: Array, slack: Array, bend: GroupHessian) -> Array | None:
        """Groups bend anew at each step, so no factorization stays exact. But they also stiffen H,
        and then a few products do. None if those would cost more than factorizing.
        """
        xp = self.space.xp
        size = int(xp.max(xp.count_nonzero(free, axis=-1)))
        if size < FEW_FREE or not self.iterates:
            return None
        excess = xp.max(xp.where(free, abs(b) / slack, 0.0), axis=-1, keepdims=True)
        slack = slack * xp.minimum(xp.maximum(MOST_GAIN * excess, 1.0), LEAST_GAIN * excess)
        scaling, limit = bend.inverse_beside(self.scales, free), products_per_factor(size)
        if self.solver is not None and self.free is not None and self.can_border:
            scaling, limit = partial(_patched, self.solver, self.free, free, scaling), limit // 3
        x, image, solved = conjugate_gradients(self, free, b, slack, bend, limit, scaling)
        self.image, self.iterates = image if solved else None, solved or self.can_border
        return x if solved else None

    @property
    def can_border(self) -> bool:
        return self.scales.ndim == 1 and self.definite and self.space.is_eager_cpu

    def softness(self, point: Point) -> Array:
        if self.image is not None:
            return super().softness(point)
        inside, bend = self.penalty.interior(point.theta), self.penalty.bend(point.theta)
        if self._goes_apiece and bend is None and not self.penalty.smooth:
            return self._softness_by(point, *self._apiece.latest(inside))

        def solver(b: Array) -> Array:
            if self.solver is None:
                return self.solve(inside, b, b, bend)
            return self.solver(b if self.free is None else self.space.xp.where(self.free, b, 0.0))

        return self._softness_by(point, solver, self.firm)

    @cached_property
    def _goes_apiece(self) -> bool:
        is_batch = self.score.ndim > 1 and self.space.is_eager_cpu
        return is_batch and self.definite and factor_cost(self.objective.size) > MEMBER / 3

    @cached_property
    def _apiece(self) -> Apiece:
        matrices = views(self.matrix, self.score.shape[:-1], 2)

        def block(member: int, index: Array) -> Array:
            return take_block(matrices[member], index)

        return Apiece(block, self.scales, self._selects(), self.objective.n)

    def _factorize_masked(self, free: Array | None, bend: GroupHessian | None) -> Solver:
        matrix, scales = free_block(self.matrix, self.scales, free, None, bend)
        return factorize(matrix, scales, self.definite, self.objective.n)

    def _factorize(self, free: Array | None, bend: GroupHessian | None) -> Solver:
        xp, size, self.firm = self.space.xp, self.matrix.shape[-1], None
        if free is None:
            return factorize(self.matrix, self.scales, self.definite, self.objective.n)
        # Keep the coordinates that any member frees. The rest of those are masked.
        index = true_indices(
            free if free.ndim == 1 else xp.any(xp.reshape(free, (-1, size)), axis=0)
        )
        if index.shape[0] == size and free.ndim > 1:
            matrix, scales = free_block(self.matrix, self.scales, free, None, bend)
            return factorize(matrix, scales, self.definite, self.objective.n)
        matrix, scales = free_block(self.matrix, self.scales, free, index, bend)
        ties = self.can_border and bend is None and maybe(self._selects())
        solver, firm = (ties and among_ties(matrix, scales)) or (None, None)
        self.firm = firm and partial(_on, index, size, firm)
        solver = solver or factorize(matrix, scales, self.definite, self.objective.n)
        return partial(_on, index, size, solver)


def _patched(old: Solver, known: Array, free: Array, rest: Solver, b: Array) -> Array:
    """An old factor for the free parameters that it knows, and a rougher inverse for the rest."""
    xp = namespace(b)
    return xp.where(known, old(b) * free, rest(xp.where(known, 0.0, b)))


def _on(index: Array, size: int, solver: Solver, b: Array) -> Array:
    return scatter(solver(namespace(b).take(b, index, axis=-1)), index, size)
