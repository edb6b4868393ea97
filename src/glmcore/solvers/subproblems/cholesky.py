"""The quadratic model as a stored matrix, solved by Cholesky's method."""

from functools import cached_property, partial

from ...backend import Array, Space, anywhere, is_lazy, is_traced, jitted, linalg, namespace
from ...backend.factor import Factor
from ...backend.indexing import scatter, take_block, true_indices
from ...backend.linalg import add_diagonal, cholesky, cholesky_solver, diagonal, solve, times
from ..group_norm import GroupHessian
from ..objective import Objective, Point
from ..penalty import Penalty
from .quadratic import LinearMap, Quadratic

# A singular matrix is made definite by adding a multiple of eps times its diagonal.
JITTER = 4  # the rounding of one entry
SAFE_JITTER = 32  # for a method that gives no sign of failure: LU, or conjugate gradients


class GramModel(Quadratic):
    """H is the Gram matrix ``X' W X`` plus the ridge."""

    forcing, is_direct, max_rounds = 1e-3, True, 100

    def __init__(self, objective: Objective, penalty: Penalty, point: Point, gram: Array) -> None:
        super().__init__(objective, penalty, point, diagonal(gram))
        self.gram = gram

    @cached_property
    def matrix(self) -> Array:
        l2, matrix = self.penalty.l2, self.penalty.matrix
        whole = self.gram if l2 is None else add_diagonal(self.gram, 2 * l2)
        return whole if matrix is None else whole + 2 * matrix

    def times(self, v: Array) -> Array:
        return self.penalty.add_ridge(times(self.gram, v), v)

    def solve(
        self, free: Array | None, b: Array, slack: Array, extra: GroupHessian | None = None
    ) -> Array:
        """It is exact, and so has no use for the slack."""
        b = b if free is None else namespace(b).where(free, b, 0.0)
        return self.inverse(free, extra)(b)

    def inverse(self, free: Array | None, extra: GroupHessian | None) -> LinearMap:
        """Factorize the block of the free parameters, and return what solves with it."""
        xp, objective = self.objective.space.xp, self.objective
        if free is None or is_lazy(free):  # its values cannot be read, so the shape stays the same
            matrix, scales = _free_block(self.matrix, self.diagonal, free, None, extra)
            return factorize(matrix, scales, objective.convex, objective.n)
        index = true_indices(xp.any(xp.reshape(free, (-1, objective.size)), axis=0))
        matrix, scales = _free_block(self.matrix, self.diagonal, free, index, extra)
        is_one_lasso = scales.ndim == free.ndim == 1 and extra is None and objective.convex
        may_tie = is_one_lasso and anywhere(self.l1_decides())
        inverse = factorize_with_ties(matrix, scales) if may_tie else None
        inverse = inverse or factorize(matrix, scales, objective.convex, objective.n)
        return partial(_on_subset, inverse, index)


def _on_subset(inverse: LinearMap, index: Array, b: Array) -> Array:
    return scatter(inverse(namespace(b).take(b, index, axis=-1)), index, b.shape[-1])


@jitted
def _free_block(
    matrix: Array,
    scales: Array,
    free: Array | None,
    index: Array | None,
    extra: GroupHessian | None,
) -> tuple[Array, Array]:
    """The rows and columns ``index`` of ``matrix + extra``, and of its diagonal ``scales``.

    Of a parameter that is not free only the diagonal entry is left, so its solution is zero.
    """
    xp = namespace(matrix)
    scales = scales if extra is None else scales + extra.diagonal_bound()
    if index is not None:
        scales, free = xp.take(scales, index, axis=-1), xp.take(free, index, axis=-1)
        matrix = take_block(matrix, index)
    matrix = matrix if extra is None else matrix + extra.matrix(index)
    if free is None or (index is not None and not anywhere(~free)):
        return matrix, scales
    matrix = xp.where(free[..., None] & free[..., None, :], matrix, 0.0)
    return add_diagonal(matrix, xp.where(free, 0.0, scales)), scales


def factorize(matrix: Array, scales: Array, semidefinite: bool, n: int) -> LinearMap:
    """Return a solver for a positive definite matrix near ``matrix``, so that steps go downhill.

    The change does not move the optimum, because the gradient stays exact. ``scales`` is the
    diagonal, made positive, and ``n`` is the number of rows that the matrix was made from.
    """
    space, size = Space.of(matrix), matrix.shape[-1]
    # With more columns than rows it is singular for certain, and rounding grows with the size.
    jitter = JITTER * space.eps * (size if size > n else 1)
    if scales.ndim >= matrix.ndim:  # a batch shares the matrix
        matrix = space.xp.broadcast_to(matrix, (*scales.shape, size))
    if matrix.ndim > 2 or is_lazy(matrix):
        return _factorize_safely(matrix, scales, semidefinite, jitter)
    factor = cholesky(add_diagonal(matrix, jitter * scales))
    if factor is None:
        return _factorize_safely(matrix, scales, False, jitter)
    return cholesky_solver(factor)


def _factorize_safely(matrix: Array, scales: Array, semidefinite: bool, jitter: float) -> LinearMap:
    """A method that cannot fail. It raises the spectrum by twice its most negative eigenvalue."""
    space, xp = Space.of(matrix), namespace(matrix)
    scale, identity = 1 / xp.sqrt(scales), space.eye(matrix.shape[-1])
    scaled = matrix * scale[..., None] * scale[..., None, :]
    scaled = xp.where(xp.isfinite(scaled), scaled, identity)
    shift = jitter + (SAFE_JITTER - JITTER) * space.eps
    if not semidefinite:
        lowest = xp.min(linalg.map_batch(xp.linalg.eigvalsh, scaled), axis=-1)[..., None, None]
        shift = shift + 2 * xp.maximum(-lowest, 0.0)
    scaled = scaled + shift * identity
    if is_traced(scaled):  # JAX's LU would bring a loop to compile
        return Factor.of(scaled, scale)  # type: ignore[return-value]

    def by_lu(b: Array) -> Array:
        try:
            return scale * solve(scaled, scale * b)
        except Exception as error:  # on collinear columns, rounding may cancel the jitter exactly
            if not linalg.is_breakdown(error):
                raise
            return _factorize_safely(matrix, scales, False, 2 * jitter + SAFE_JITTER * space.eps)(b)

    return by_lu


def factorize_with_ties(matrix: Array, scales: Array) -> LinearMap | None:
    """Factorize a lasso's face, on which collinear columns are common.

    The objective may be level along such a direction, and rounding would then send each step far
    along it. So a pivot that is all but zero is raised, by too little to stop a step downhill.
    """
    space, xp = Space.of(matrix), namespace(matrix)
    least = JITTER * space.eps
    for jitter in (least, 4 * least * matrix.shape[-1]):
        if (factor := cholesky(add_diagonal(matrix, jitter * scales))) is not None:
            limit = (collinearity_limit(space) + 100 * (jitter - least)) * scales
            if anywhere(flat := diagonal(factor) ** 2 < limit):
                factor = add_diagonal(factor, xp.where(flat, space.eps**0.25 * scales**0.5, 0.0))
            return cholesky_solver(factor)
    return None


def collinearity_limit(space: Space) -> float:
    """The share of a sum of squares below which a combination of columns counts as zero."""
    return float(space.eps**0.75)
