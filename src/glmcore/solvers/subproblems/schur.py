"""When few coordinates join or leave the free set, a Schur complement updates the factorization.

Write A for the inverse of H on the free set, with zeros elsewhere. If the set S joins, A gains
``W' C^-1 W``, where ``W = H[S] A - I[S]`` and ``C = -W H[:, S]`` is the Schur complement. If S
leaves, A loses the same with ``W = A[S]`` and ``C = A[S, S]``.
"""

from dataclasses import dataclass

from ...backend import Array, Space, namespace
from ...backend.linalg import cholesky, diagonal, max_condition
from ...operators.batched import for_each
from .quadratic import LinearMap

MIN_SIZE = 170  # a smaller block is factorized in the time of an update's calls


@dataclass(frozen=True)
class UpdatedInverse:
    """A, as the inverse that ``base`` applies plus ``rows' diag(signs) rows``."""

    base: LinearMap
    rows: Array
    signs: Array
    free: Array

    def __call__(self, b: Array) -> Array:
        x = for_each(self.base, b) + ((b @ self.rows.mT) * self.signs) @ self.rows
        return namespace(b).where(self.free, x, 0.0)


def updated_inverse(
    inverse: LinearMap, old: Array, new: Array, matrix: Array, scales: Array
) -> UpdatedInverse | None:
    """Go from the free set ``old`` to ``new``. Return None if factorizing is cheaper or safer."""
    space, xp, whole = Space.of(matrix), namespace(matrix), matrix.shape[0]
    size, changes = int(xp.count_nonzero(new)), int(xp.count_nonzero(old != new))
    if not isinstance(inverse, UpdatedInverse):
        inverse = UpdatedInverse(inverse, space.zeros(0, whole), space.zeros(0), old)
    # Each change costs a solve, and a factorization costs about size / 12 solves.
    rank = changes + inverse.rows.shape[0]
    if size < MIN_SIZE or changes > size / 25 or 3 * rank > size:
        return None
    if rank == changes:  # a base that is nearly singular would leave only rounding when corrected
        probe = xp.where(old, xp.sqrt(scales) * xp.cos(xp.cumulative_sum(1 + 0 * scales) ** 2), 0.0)
        if not float(xp.max(probe * inverse.base(probe))) < max_condition(space):
            return None
    for sign, changed in ((-1.0, old & ~new), (1.0, new & ~old)):
        (index,) = xp.nonzero(changed)
        if index.shape[0] == 0:
            continue
        units = xp.astype(index[:, None] == space.arange(0, whole), space.dtype)
        if sign < 0:
            W = inverse(units)
            factor = cholesky(W[:, index])
        else:
            W = inverse(matrix[index, :] * xp.astype(inverse.free, space.dtype)) - units
            factor = cholesky(-W @ matrix[index, :].mT)
        if factor is None:
            return None
        if sign > 0 and bool(xp.any(diagonal(factor) ** 2 * max_condition(space) < scales[index])):
            return None  # a column that joins is collinear with the free ones
        rows = xp.concat([inverse.rows, xp.linalg.inv(factor) @ W])
        signs = xp.concat([inverse.signs, space.full(sign, index.shape[0])])
        inverse = UpdatedInverse(inverse.base, rows, signs, inverse.free ^ changed)
    return inverse
