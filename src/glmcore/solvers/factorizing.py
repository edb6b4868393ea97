"""Solvers for a block of the model's matrix, which may be singular, indefinite or one of many."""

from collections.abc import Callable
from typing import Any

from ..backend import Array, Space, anywhere, is_lazy, is_traced, jitted, namespace, take_block
from ..backend.batch import BatchIndex
from ..backend.crowds import crowd_solver, is_crowd
from ..backend.factor import Factor
from ..backend.linalg import (
    add_diagonal,
    cholesky,
    cholesky_solver,
    diagonal,
    is_breakdown,
    map_batch,
    solve,
)
from .groups import GroupHessian

Solver = Callable[[Array], Array]

# Ridges and pivots are in units of eps times the diagonal.
RIDGE = 4  # the rounding of one entry
FULL_RIDGE = 32  # enough for a method that gives no sign of failure: LU, or conjugate gradients
FLAT_PIVOT = 100  # times a ridge that had to be raised: a pivot that it alone could explain


def collinear(space: Space) -> float:
    """The share of a sum of squares below which a combination of columns counts as zero."""
    return float(space.eps**0.75)


@jitted
def free_block(
    matrix: Array, scales: Array, free: Array | None, index: Array | None, bend: GroupHessian | None
) -> tuple[Array, Array]:
    """The matrix to factorize and its scales: at ``index``, or everywhere."""
    xp = namespace(matrix)
    scales = scales if bend is None else scales + bend.across()
    if index is not None:
        scales, free = xp.take(scales, index, axis=-1), xp.take(free, index, axis=-1)
        matrix = take_block(matrix, index)
    matrix = matrix if bend is None else matrix + bend.matrix(index)
    if free is None or (index is not None and not anywhere(~free)):
        return matrix, scales
    return masked(matrix, scales, free), scales


def masked(matrix: Array, scales: Array, free: Array) -> Array:
    """Only a diagonal entry is left of what is not free, so that the shape stays the same."""
    xp = namespace(matrix)
    matrix = xp.where(free[..., None] & free[..., None, :], matrix, 0.0)
    return add_diagonal(matrix, xp.where(free, 0.0, scales))


def factorize(matrix: Array, scales: Array, definite: bool, n: int) -> Solver:
    """A solver for a positive definite matrix near ``matrix``, so that every step goes downhill.

    A ridge at the level of rounding deals with singular matrices. One that is indefinite has its
    spectrum raised by twice the most negative eigenvalue. Neither moves the optimum, because the
    gradient stays exact. ``n`` is the number of rows that it was made of.
    """
    space, size = Space.of(matrix), matrix.shape[-1]
    # With more columns than rows it is singular for certain, and rounding must not grow unchecked.
    ridge = RIDGE * space.eps * (size if size > n else 1)
    if scales.ndim >= matrix.ndim:  # a quadratic loss's matrix is shared by all penalties
        matrix = space.xp.broadcast_to(matrix, (*scales.shape, size))
    if tried := matrix.ndim == 2 and not is_lazy(matrix):
        factor = cholesky(add_diagonal(matrix, ridge * scales))
        if factor is not None:
            return cholesky_solver(factor)
    elif is_crowd(matrix):
        solver, failed = crowd_solver(add_diagonal(matrix, ridge * scales))
        if not anywhere(failed):
            return solver
        some = BatchIndex.where(failed)
        rest = _raised(some(matrix, 2), some(scales), False, ridge)
        return lambda b: some.put(rest(some(b)), solver(b))
    return _raised(matrix, scales, definite and not tried, ridge)


def among_ties(matrix: Array, scales: Array) -> tuple[Solver, Solver | None] | None:
    """`factorize` for a lasso's face, on which collinear columns are common.

    The objective may be level along such a line, and rounding would then send each step far along
    it. So a pivot that is next to nothing is raised, by too little to stop a step downhill. If
    there is one, a second solver comes too, for which those lines are as firm as any direction.
    """
    space = Space.of(matrix)
    least = RIDGE * space.eps
    for ridge in (least, 4 * least * matrix.shape[-1]):
        if (factor := cholesky(add_diagonal(matrix, ridge * scales))) is None:
            continue
        flat = diagonal(factor) ** 2 < (collinear(space) + FLAT_PIVOT * (ridge - least)) * scales
        if not anywhere(flat):
            return cholesky_solver(factor), None
        roots = space.xp.where(flat, space.xp.sqrt(scales), 0.0)
        barely = cholesky_solver(add_diagonal(factor, space.eps**0.25 * roots))
        return barely, cholesky_solver(add_diagonal(factor, roots))
    return None


def _raised(matrix: Array, scales: Array, definite: bool, ridge: Any) -> Solver:
    space = Space.of(matrix)
    xp = space.xp
    scale, identity = 1 / xp.sqrt(scales), space.eye(matrix.shape[-1])
    scaled = matrix * scale[..., None] * scale[..., None, :]
    scaled = xp.where(xp.isfinite(scaled), scaled, identity)
    lift = 0.0
    if not definite:
        lowest = xp.min(map_batch(xp.linalg.eigvalsh, scaled), axis=-1)[..., None, None]
        lift = 2 * xp.maximum(-lowest, 0.0)
    scaled = scaled + (ridge + lift + (FULL_RIDGE - RIDGE) * space.eps) * identity
    if is_traced(scaled):  # JAX's LU brings a loop to compile
        return Factor.of(scaled, scale)  # type: ignore[return-value]

    def solver(b: Array) -> Array:
        try:
            return scale * solve(scaled, scale * b)
        except Exception as error:  # on collinear columns, rounding may cancel the ridge exactly
            if not is_breakdown(error):
                raise
            return _raised(matrix, scales, False, 2 * ridge + FULL_RIDGE * space.eps)(b)

    return solver
