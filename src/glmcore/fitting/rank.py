"""Collinearity: unpenalized columns that add nothing to the ones before them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..backend import Array, Space, batch_shape, concat_last, jitted, linalg, namespace
from ..backend.indexing import scatter, true_indices
from ..backend.linalg import add_diagonal, cholesky, cholesky_or_nan, diagonal, dot, solve, times
from ..backend.loops import repeat, when
from ..operators.base import GRAM_LIMIT
from ..operators.rows import Chunk
from ..solvers.objective import Objective
from ..solvers.penalty import Penalty


def least_eigenvalue(eps: float) -> float:
    """With none below this, a Gram matrix of unit diagonal leaves its inverse half the digits."""
    return math.sqrt(eps)


def outside_matrix(penalty: Penalty, mask: Array) -> Array:
    """The parameters in ``mask`` that the penalty's matrix, if there is one, does not act on."""
    return mask if penalty.matrix is None else mask & (diagonal(penalty.matrix) == 0)


def unrestrained(penalty: Penalty) -> Array:
    """The parameters with no ``l1``, no ``l2`` and no bound."""
    if penalty.lower is None:
        return penalty.unpenalized
    return penalty.unpenalized & (penalty.lower == -math.inf) & (penalty.upper == math.inf)


def freely_mixed(penalty: Penalty) -> Array:
    """The parameters that no part of the penalty touches, so that a new basis may mix them."""
    return outside_matrix(penalty, unrestrained(penalty))


def find_collinear(
    objective: Objective,
    penalty: Penalty,
    empty: Array,
    first_gram: Callable[[], Array | None] | None = None,
) -> tuple[Array, bool]:
    """Return a mask of the parameters that seem undetermined, and whether that settles the matter.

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
    known = first_gram() if first_gram and count == objective.size else None
    if known is not None and _is_well_posed(known, space):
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
    if count <= GRAM_LIMIT and _is_well_posed(_only(gram, examined, space), space):
        return dependent, True
    found = _eliminate(_unit_diagonal(gram, space)[0], examined, space)
    dependent = dependent | (scatter(xp.astype(found, space.dtype), index, objective.size) != 0)
    if count > GRAM_LIMIT:
        rank = xp.min(xp.count_nonzero(examined & ~found, axis=-1))
        if int(rank) < objective.n or len(objective.scaling.widths) > 1:
            raise _too_wide(count, objective.n)
        return dependent | (suspects & (space.arange(0, objective.size) > index[-1])), True
    kept = examined & ~found
    clear = _is_well_posed(_only(gram, kept, space), space)
    return dependent, clear and bool(xp.all(_is_confirmed(part, gram, kept, found)))


@jitted
def _suspects(empty: Array, penalty: Penalty) -> tuple[Array, ...]:
    """The unrestrained parameters that are empty; the others; those in any member; their number."""
    xp, loose, empty = namespace(empty), unrestrained(penalty), outside_matrix(penalty, empty)
    suspects = loose & ~empty
    anywhere = xp.any(xp.reshape(suspects, (-1, suspects.shape[-1])), axis=0)
    return loose & empty, suspects, anywhere, xp.count_nonzero(anywhere)


def find_collinear_traced(
    objective: Objective, penalty: Penalty, empty: Array, eliminates: bool
) -> tuple[Array, Array]:
    """`find_collinear` under a trace: on all columns, with a verdict for each member.

    Unless it ``eliminates``, it marks only empty columns, and leaves every doubt to the caller.
    """
    space, xp = objective.space, objective.space.xp
    dependent, examined, *_ = _suspects(empty, penalty)
    gram = _penalized_gram(objective, penalty)
    scaled, _ = _unit_diagonal(gram, space)

    def is_well_posed(kept: Array) -> Array:
        pivots = _pivots(scaled, kept, -least_eigenvalue(space.eps), space)
        return xp.all(pivots > 0, axis=-1, keepdims=True)

    if not eliminates:
        return dependent, is_well_posed(examined)
    found = _eliminate(scaled, examined, space)
    clear = is_well_posed(kept := examined & ~found)
    confirm = partial(_is_confirmed, objective, gram, kept, found)
    return dependent | found, clear & when(found, confirm, xp.ones_like(clear))


def _penalized_gram(objective: Objective, penalty: Penalty) -> Array:
    (gram,) = objective.rows.sum(plain_gram)
    if penalty.matrix is None:
        return gram
    return gram + _comparable(penalty.matrix, gram, objective.space)


def _unit_diagonal(gram: Array, space: Space) -> tuple[Array, Array]:
    """The matrix so scaled, and the scale."""
    scale = 1 / space.xp.sqrt(abs(diagonal(gram)) + space.tiny)
    return gram * scale[..., None] * scale[..., None, :], scale


def _is_well_posed(gram: Array, space: Space) -> bool:
    """Whether no eigenvalue, at unit diagonal, is too small. The pivots alone would not show it."""
    return linalg.has_eigenvalues_above(gram, least_eigenvalue(space.eps))


def _only(gram: Array, kept: Array, space: Space) -> Array:
    """``gram`` with the identity's rows and columns for all that are not ``kept``."""
    return space.xp.where(kept[..., None] & kept[..., None, :], gram, space.eye(gram.shape[-1]))


def _is_confirmed(objective: Objective, gram: Array, kept: Array, found: Array) -> Array:
    """Whether the rows confirm that the ``kept`` columns span those ``found``.

    One mixture of the latter is regressed on the former, and its residual is formed row by
    row. This spares a large sparse matrix with redundant dummies its QR decomposition.
    """
    space, xp = objective.space, objective.space.xp
    gram, scale = _unit_diagonal(gram, space)
    inner = _only(gram, kept, space)
    unrelated = 2 + xp.sin(xp.astype(space.arange(0, objective.size), space.dtype))
    mixture = xp.where(found, unrelated, 0.0)
    solver: Any = partial(solve, inner)
    if space.is_traced:
        solver = linalg.cholesky_solver(cholesky_or_nan(inner))
    mixture = mixture - solver(xp.where(kept, times(gram, mixture), 0.0))
    square, products = objective.rows.sum(_residual, scale * mixture)
    products = xp.where(kept, scale * products, 0.0)
    square = square - dot(products, solver(products))  # less the regression's own error
    return abs(square) <= (linalg.LONG_SUM_ROUNDING * space.eps) ** 2 * dot(mixture, mixture)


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
    small ridge added, the pivot of a dependent column consists of the ridge alone. So with nine
    times the ridge its pivot triples, while that of an independent column hardly moves.
    """
    xp, half = space.xp, scaled.shape[-1] // 2

    def attempt(_: Any, now: tuple[Array, Array | None]) -> tuple[tuple[Any, ...], Array]:
        ridge, early = now
        kept = examined if early is None else examined & ~with_first(early, examined & False)
        low, high = (_pivots(scaled, kept, factor * ridge, space) for factor in (1, 9))
        failed = xp.any(xp.isnan(low + high), axis=-1, keepdims=True) & (ridge < 1)
        return (examined & (high > 2 * low), xp.where(failed, 2 * ridge, ridge), early), failed

    def retry(k: Any, last: tuple[Any, ...]) -> tuple[Array, Array | None]:
        _, ridge, early = last
        if not space.is_traced and k == 0 and scaled.shape[-1] > 8:
            # Rounding outweighs the ridge. It is less in fewer columns, so judge those first.
            early = _eliminate(scaled[..., :half, :half], examined[..., :half], space)
        return ridge, early

    def with_first(early: Array, marks: Array) -> Array:
        return concat_last([early, marks[..., half:]])

    least = (64 if space.is_double else 8) * space.eps  # float32 has no digits to spare
    batch = batch_shape(scaled.shape[:-2], examined.shape[:-1])
    found, _, early = repeat(attempt, retry, (space.full(least, *batch, 1), None))
    return found if early is None else with_first(early, found)


def _pivots(scaled: Array, kept: Array, ridge: Array | float, space: Space) -> Array:
    """Those of the ``kept`` columns with a ridge added, or NaN if that is not positive definite."""
    matrix = add_diagonal(_only(scaled, kept, space), ridge + space.zeros(scaled.shape[-1]))
    factor = cholesky_or_nan(matrix) if space.is_traced else cholesky(matrix)
    return math.nan * diagonal(matrix) if factor is None else diagonal(factor)
