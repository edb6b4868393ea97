"""Gram downdating: a fold's Gram matrix is that of all rows, less that of the rows left out."""

import numpy as np

from ..backend import Array
from ..backend.linalg import diagonal
from ..solvers.plan import MAX_BATCH_ENTRIES
from .rank import plain_gram
from .setup import Setup


def downdated(whole: Setup, gram: Array, left_out: np.ndarray, fold: Setup) -> Array | None:
    """Return the ``fold``'s matrix, or None if the subtraction would lose a digit."""
    space, xp, size = fold.objective.space, fold.objective.space.xp, fold.objective.size
    chunk, own = whole.centred_rows("cross_validate"), gram
    if fold.has_basis or not chunk.can_take_rows:
        return None
    for rows in np.array_split(left_out, 1 + len(left_out) * size // MAX_BATCH_ENTRIES):
        own = own - plain_gram(chunk.rows(space.indices(rows)))[0]
    if fold.layouts[0].center is not None:  # centre again, which sweeps out the first column
        sums = xp.where(space.arange(0, size) > 0, own[0, :], 0.0)
        change = (own[0, :] - sums / 2)[:, None] * (sums / own[0, 0])
        own = own - change - change.mT
    if not bool(xp.all((10 * diagonal(own) > diagonal(gram)) | fold.empty)):
        return None
    return xp.where(fold.empty[:, None] | fold.empty, 0.0, own)
