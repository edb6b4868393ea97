"""Collinearity: unpenalized columns that add nothing to the ones before them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..backend import (
    Array,
    Space,
    batch_shape,
    concat_last,
    jitted,
    namespace,
    repeat,
    scatter,
    true_indices,
    when,
)
from ..backend.linalg import (
    add_diagonal,
    cholesky,
    cholesky_or_nan,
    cholesky_solver,
    diagonal,
    dot,
    has_eigenvalues_above,
    solve,
    times,
)
from ..operators.base import GRAM_LIMIT
from ..operators.rows import Chunk
from .objective import Objective
from .penalty import Penalty

ARITHMETIC = 128  # long sums and factorizations are off by less than this many eps of their terms
# For `_eliminate`. A pivot is the root of the ridge, so one that is all ridge triples with it.
RIDGES, GROWN = (1, 9), 2
DOUBLE_RIDGE, SINGLE_RIDGE = 64, 8  # the first to try, in eps; float32 has no digits to spare
FEW_COLUMNS = 8  # no more than this are not worth judging by halves


def least_eigenvalue(eps: float) -> float:
    """With none below this, a Gram matrix of unit diagonal leaves its inverse half the digits."""
    return math.sqrt(eps)


def outside_matrix(penalty: Penalty, mask: Array) -> Array:
    """The parameters in ``mask`` that the penalty's matrix, if there is one, does not act on."""
    return mask if penalty.matrix is None else mask & (diagonal(penalty.matrix) == 0)


def unrestrained(penalty: Penalty) -> Array:
    """The parameters with no ``l1``, no ``l2`` and no bound."""
    if penalty.lower is None:
        return penalty.weightless
    return penalty.weightless & (penalty.lower == -math.inf) & (penalty.upper == math.inf)


def judge_by_gram(
    objective: Objective, penalty: Penalty, empty: Array, at_hand: Callable[[], Array] | None = None
) -> tuple[Array, bool]:
    """A mask of the parameters that seem undetermined, and whether that settles the matter.

    It does if they are combinations of the others to within rounding, and the others are well
    conditioned. As in R, of several collinear columns the later ones are marked. ``empty`` marks
    the columns that are zero (after centring). Bounded parameters are never marked, since dropping
    one could move the optimum.
    """
    space, xp = objective.space, objective.space.xp
    dependent, suspects, anywhere, total = _suspects(empty, penalty)
    if (count := int(total)) < 2:
        return dependent, True
    # The solver's first Gram matrix is needed anyway, and nearly always settles the question.
    if count == objective.size and at_hand is not None and _is_clear(at_hand(), space):
        return dependent, True
    if objective.n >= count > GRAM_LIMIT:
        return dependent, True  # too many to examine; the solver still finds an optimum
    if count > objective.n > GRAM_LIMIT:
        raise _too_wide(count, objective.n)

    # Beyond n independent columns all others are dependent, so the first few thousand may suffice.
    index = true_indices(anywhere)
    index = index[: min(index.shape[0], GRAM_LIMIT)]
    part = objective.restrict(index)
    gram = _penalized_gram(part, penalty.restrict(index))
    examined = xp.take(suspects, index, axis=-1)
    if count <= GRAM_LIMIT and _is_clear(_only(gram, examined, space), space):
        return dependent, True
    found = _eliminate(_unit_diagonal(gram, space)[0], examined, space)
    dependent = dependent | (scatter(xp.astype(found, space.dtype), index, objective.size) != 0)
    if count > GRAM_LIMIT:
        rank = xp.min(xp.count_nonzero(examined & ~found, axis=-1))
        if int(rank) < objective.n or len(objective.widths) > 1:
            raise _too_wide(count, objective.n)
        return dependent | (suspects & (space.arange(0, objective.size) > index[-1])), True
    kept = examined & ~found
    clear = _is_clear(_only(gram, kept, space), space)
    return dependent, clear and bool(xp.all(_is_confirmed(part, gram, kept, found)))


@jitted
def _suspects(empty: Array, penalty: Penalty) -> tuple[Array, ...]:
    """The unrestrained parameters that are empty; the others; those in any member; their number."""
    xp, loose, empty = namespace(empty), unrestrained(penalty), outside_matrix(penalty, empty)
    suspects = loose & ~empty
    anywhere = xp.any(xp.reshape(suspects, (-1, suspects.shape[-1])), axis=0)
    return loose & empty, suspects, anywhere, xp.count_nonzero(anywhere)


def judge_blindly(
    objective: Objective, penalty: Penalty, empty: Array, eliminates: bool
) -> tuple[Array, Array]:
    """`judge_by_gram` under a trace: on all columns, with a verdict for each member.

    Unless it ``eliminates``, it marks only empty columns, and leaves every doubt to the caller.
    """
    space, xp = objective.space, objective.space.xp
    dependent, examined, *_ = _suspects(empty, penalty)
    gram = _penalized_gram(objective, penalty)
    scaled, _ = _unit_diagonal(gram, space)

    def is_clear(kept: Array) -> Array:
        pivots = _pivots(scaled, kept, -least_eigenvalue(space.eps), space)
        return xp.all(pivots > 0, axis=-1, keepdims=True)

    if not eliminates:
        return dependent, is_clear(examined)
    found = _eliminate(scaled, examined, space)
    clear = is_clear(kept := examined & ~found)
    confirmed = when(
        found, lambda: _is_confirmed(objective, gram, kept, found), xp.ones_like(clear)
    )
    return dependent | found, clear & confirmed


def _penalized_gram(objective: Objective, penalty: Penalty) -> Array:
    (gram,) = objective.rows.sum(plain_gram)
    if penalty.matrix is None:
        return gram
    return gram + _comparable(penalty.matrix, gram, objective.space)


def _unit_diagonal(gram: Array, space: Space) -> tuple[Array, Array]:
    """The matrix so scaled, and the scale."""
    scale = 1 / space.xp.sqrt(abs(diagonal(gram)) + space.tiny)
    return gram * scale[..., None] * scale[..., None, :], scale


def _is_clear(gram: Array, space: Space) -> bool:
    """Whether no eigenvalue, at unit diagonal, is too small. The pivots alone would not show it."""
    return has_eigenvalues_above(gram, least_eigenvalue(space.eps))


def _only(gram: Array, kept: Array, space: Space) -> Array:
    """``gram`` with the identity's rows and columns for all that are not ``kept``."""
    return space.xp.where(kept[..., None] & kept[..., None, :], gram, space.eye(gram.shape[-1]))


def _is_confirmed(objective: Objective, gram: Array, kept: Array, found: Array) -> Array:
    """Whether the rows bear out that the ``kept`` columns span those ``found``.

    One blend of those is regressed on them, and its residual is formed row by row. This spares a
    large sparse matrix with redundant dummies its QR decomposition.
    """
    space, xp = objective.space, objective.space.xp
    gram, scale = _unit_diagonal(gram, space)
    inner = _only(gram, kept, space)
    unrelated = 2 + xp.sin(xp.astype(space.arange(0, objective.size), space.dtype))
    blend = xp.where(found, unrelated, 0.0)
    solver = cholesky_solver(cholesky_or_nan(inner)) if space.is_traced else partial(solve, inner)
    blend = blend - solver(xp.where(kept, times(gram, blend), 0.0))
    square, products = objective.rows.sum(_residual, scale * blend)
    products = xp.where(kept, scale * products, 0.0)
    square = square - dot(products, solver(products))  # less the regression's own error
    return abs(square) <= (ARITHMETIC * space.eps) ** 2 * dot(blend, blend)


def _residual(chunk: Chunk, theta: Array) -> tuple[Array, Array]:
    """The predictors' sum of squares, and their inner products with the columns."""
    etas = chunk.predictors(theta, with_offset=False)
    products = [X.rmatvec(chunk.weigh(eta)) for X, eta in zip(chunk.designs, etas)]
    return sum(chunk.total(eta * eta) for eta in etas), concat_last(products)


def _too_wide(count: int, n: int) -> MemoryError:
    return MemoryError(
        f"X has {count} unpenalized columns but only {n} rows, and finding the redundant ones "
        f"needs a {count} x {count} Gram matrix; add an l1 or l2 penalty"
    )


@jitted
def plain_gram(chunk: Chunk) -> tuple[Array]:
    """X' diag(weights) X for each predictor; columns of different predictors are independent."""
    return (chunk.block_gram(),)


def _comparable(matrix: Array, gram: Array, space: Space) -> Array:
    """``matrix`` rescaled to the size of ``gram``, so that neither is lost in their sum."""
    xp = space.xp
    ratios = diagonal(matrix) / (diagonal(gram) + space.tiny)
    ratios = xp.where(diagonal(gram) > 0, ratios, 0.0)
    largest = xp.max(ratios, axis=-1)[..., None, None]
    return matrix / xp.where(largest > 0, largest, 1.0)


def _eliminate(scaled: Array, examined: Array, space: Space) -> Array:
    """Mark the columns that are combinations of earlier ones, given a Gram matrix of unit diagonal.

    A squared Cholesky pivot is the part of a column that the earlier ones cannot explain. With a
    small ridge added, the pivot of a dependent column consists of the ridge alone. So it grows in
    step with the ridge, while that of an independent column hardly moves.
    """
    xp, half = space.xp, scaled.shape[-1] // 2

    def attempt(_: Any, now: tuple[Array, Array | None]) -> tuple[tuple[Any, ...], Array]:
        ridge, early = now
        kept = examined if early is None else examined & ~with_first(early, examined & False)
        low, high = (_pivots(scaled, kept, factor * ridge, space) for factor in RIDGES)
        failed = xp.any(xp.isnan(low + high), axis=-1, keepdims=True) & (ridge < 1)
        return (examined & (high > GROWN * low), xp.where(failed, 2 * ridge, ridge), early), failed

    def retry(k: Any, last: tuple[Any, ...]) -> tuple[Array, Array | None]:
        _, ridge, early = last
        if not space.is_traced and k == 0 and scaled.shape[-1] > FEW_COLUMNS:
            # Rounding outweighs the ridge. It is less in fewer columns, so judge those first.
            early = _eliminate(scaled[..., :half, :half], examined[..., :half], space)
        return ridge, early

    def with_first(early: Array, marks: Array) -> Array:
        return concat_last([early, marks[..., half:]])

    least = (DOUBLE_RIDGE if space.is_double else SINGLE_RIDGE) * space.eps
    batch = batch_shape(scaled.shape[:-2], examined.shape[:-1])
    found, _, early = repeat(attempt, retry, (space.full(least, *batch, 1), None))
    return found if early is None else with_first(early, found)


def _pivots(scaled: Array, kept: Array, ridge: Array | float, space: Space) -> Array:
    """Those of the ``kept`` columns with a ridge added, or NaN if that is not positive definite."""
    matrix = add_diagonal(_only(scaled, kept, space), ridge + space.zeros(scaled.shape[-1]))
    factor = cholesky_or_nan(matrix) if space.is_traced else cholesky(matrix)
    return math.nan * diagonal(matrix) if factor is None else diagonal(factor)
