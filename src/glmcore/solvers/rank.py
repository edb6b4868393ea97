"""Collinearity: unpenalized columns that add nothing to the ones before them."""

import math

from ..backend import Array, Space, scatter, side_by_side, true_indices
from ..backend.linalg import cholesky, diagonal
from ..operators.base import GRAM_LIMIT
from ..operators.rows import Chunk
from .curvature import Curvature, well_conditioned
from .penalty import Penalty
from .problem import Point, gram_of


def dependent_columns(curvature: Curvature, penalty: Penalty, point: Point, empty: Array) -> Array:
    """A mask of the parameters that the data and the penalty leave undetermined.

    As in R, of several collinear columns the later ones are marked. ``empty`` marks the columns
    that are zero (after centring). Bounded parameters are never marked, since dropping one could
    move the optimum.
    """
    problem, (lower, upper) = curvature.problem, penalty.bounds
    space, xp = problem.space, problem.space.xp
    loose = penalty.weightless & (lower == -math.inf) & (upper == math.inf)
    if penalty.matrix is not None:
        empty = empty & (diagonal(penalty.matrix) == 0)
    dependent, suspects = loose & empty, loose & ~empty
    anywhere = xp.any(xp.reshape(suspects, (-1, problem.size)), axis=0)
    count = int(xp.count_nonzero(anywhere))
    if count < 2:
        return dependent
    # The solver's first Gram matrix is needed anyway, and nearly always settles the question.
    at_hand = count == problem.size and not curvature.by_products
    if at_hand and well_conditioned(curvature.matrix(point), problem):
        return dependent
    if problem.n >= count > GRAM_LIMIT:
        return dependent  # too many to examine; the solver still finds an optimum
    if count > problem.n > GRAM_LIMIT:
        raise _too_wide(count, problem.n)

    # Beyond n independent columns all others are dependent, so the first few thousand may suffice.
    index = true_indices(anywhere)
    index = index[: min(index.shape[0], GRAM_LIMIT)]
    (gram,) = problem.restrict(index).rows.sum(plain_gram)
    if penalty.matrix is not None:
        gram = gram + _comparable(penalty.restrict(index).matrix, gram, space)
    examined = xp.take(suspects, index, axis=-1)
    found = _eliminate(gram, examined, space)
    dependent = dependent | (scatter(xp.astype(found, space.dtype), index, problem.size) != 0)
    if count > GRAM_LIMIT:
        rank = xp.min(xp.count_nonzero(examined & ~found, axis=-1))
        if int(rank) < problem.n or len(problem.widths) > 1:
            raise _too_wide(count, problem.n)
        dependent = dependent | (suspects & (space.arange(0, problem.size) > index[-1]))
    return dependent


def _too_wide(count: int, n: int) -> MemoryError:
    return MemoryError(
        f"X has {count} unpenalized columns but only {n} rows, and finding the redundant ones "
        f"needs a {count} x {count} Gram matrix; add an l1 or l2 penalty"
    )


def plain_gram(chunk: Chunk) -> tuple[Array]:
    """X' diag(weights) X for each predictor; columns of different predictors are independent."""
    ones = chunk.designs[0].space.xp.ones_like(chunk.y)
    order = range(len(chunk.designs))
    return (gram_of(chunk, [[ones * float(k == m) for m in order] for k in order]),)


def _comparable(matrix: Array, gram: Array, space: Space) -> Array:
    """``matrix`` rescaled to the size of ``gram``, so that neither is lost in their sum."""
    xp = space.xp
    ratios = diagonal(matrix) / (diagonal(gram) + space.tiny)
    ratios = xp.where(diagonal(gram) > 0, ratios, 0.0)
    largest = xp.max(ratios, axis=-1)[..., None, None]
    return matrix / xp.where(largest > 0, largest, 1.0)


def _eliminate(gram: Array, examined: Array, space: Space) -> Array:
    """Mark the columns that are combinations of earlier ones.

    A squared Cholesky pivot is the part of a column that the earlier ones cannot explain. With a
    small ridge added, the pivot of a dependent column consists of the ridge alone. So it grows in
    step with the ridge, while that of an independent column hardly moves.
    """
    xp, size = space.xp, gram.shape[-1]
    scale = 1 / xp.sqrt(xp.abs(diagonal(gram)) + space.tiny)
    scaled, identity = gram * scale[..., None] * scale[..., None, :], space.eye(size)
    ridge = least = (64 if space.eps < 1e-10 else 8) * space.eps
    early = examined[..., :0]
    while ridge < 1:
        kept = examined & ~side_by_side([early, examined[..., early.shape[-1] :] & False])
        matrix = xp.where(kept[..., None] & kept[..., None, :], scaled, identity)
        low, high = (cholesky(matrix + factor * ridge * identity) for factor in (1, 9))
        if low is not None and high is not None:
            late = examined & (diagonal(high) > 2 * diagonal(low))
            return side_by_side([early, late[..., early.shape[-1] :]])
        if ridge == least and size > 8:
            # Rounding outweighs the ridge. It is less in fewer columns, so judge those first.
            half = slice(0, size // 2)
            early = _eliminate(gram[..., half, half], examined[..., half], space)
        ridge *= 2
    return examined & False
