"""When few coordinates join or leave the free set, a correction replaces a new factorization.

Write A for the inverse of H on the free set, with zeros elsewhere. If the set S joins, A gains
``W' C^-1 W``, where ``W = H[S] A - I[S]`` and ``C = -W H[:, S]`` is the Schur complement. If S
leaves, A loses the same with ``W = A[S]`` and ``C = A[S, S]``.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..backend import Array, Space, namespace
from ..backend.linalg import cholesky, diagonal
from ..operators.batched import for_each
from .costs import READ, STEP, factor_cost
from .objective import lopsided


@dataclass(frozen=True)
class Bordered:
    """A, as the inverse that ``base`` applies plus ``rows' diag(signs) rows``."""

    base: Callable[[Array], Array]
    rows: Array
    signs: Array
    free: Array

    def __call__(self, b: Array) -> Array:
        x = for_each(self.base, b) + ((b @ self.rows.mT) * self.signs) @ self.rows
        return namespace(b).where(self.free, x, 0.0)


def bordered(
    solver: Callable[[Array], Array], old: Array, new: Array, matrix: Array, scales: Array
) -> Bordered | None:
    """The solver for the free set ``new``, unless factorizing is cheaper or rounding forbids."""
    space, xp = Space.of(matrix), namespace(matrix)
    size, changes = int(xp.count_nonzero(new)), int(xp.count_nonzero(old != new))
    rank = changes + (solver.rows.shape[0] if isinstance(solver, Bordered) else 0)
    one_solve = READ * (size**2 + rank * matrix.shape[0]) / 2
    if STEP / 2 + (changes + 4) * one_solve > factor_cost(size) / 2 or 3 * rank > size:
        return None
    if isinstance(solver, Bordered):
        found = solver
    else:  # a base that is nearly singular would leave only rounding when it is corrected
        probe = xp.where(old, xp.sqrt(scales) * xp.cos(xp.cumulative_sum(1 + 0 * scales) ** 2), 0.0)
        if not float(xp.max(probe * solver(probe))) < lopsided(space):
            return None
        found = Bordered(solver, space.zeros(0, matrix.shape[0]), space.zeros(0), old)
    for sign, changed in ((-1.0, old & ~new), (1.0, new & ~old)):
        (index,) = xp.nonzero(changed)
        if index.shape[0] == 0:
            continue
        units = xp.astype(index[:, None] == space.arange(0, matrix.shape[0]), space.dtype)
        if sign < 0:
            W = found(units)
            factor = cholesky(W[:, index])
        else:
            W = found(matrix[index, :] * xp.astype(found.free, space.dtype)) - units
            factor = cholesky(-W @ matrix[index, :].mT)
        if factor is None or (
            sign > 0 and bool(xp.any(diagonal(factor) ** 2 * lopsided(space) < scales[index]))
        ):
            return None
        rows = xp.concat([found.rows, xp.linalg.inv(factor) @ W])
        signs = xp.concat([found.signs, space.full(sign, index.shape[0])])
        found = Bordered(found.base, rows, signs, found.free ^ changed)
    return found
