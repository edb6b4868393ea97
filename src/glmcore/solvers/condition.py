"""Cheap estimates of how ill conditioned a Hessian is. The checks after a fit start from them."""

from ..backend import Array, Space, anywhere, is_lazy, jitted, namespace
from ..backend.linalg import cholesky, diagonal, dot, max_condition
from ..operators.rows import Chunk
from .objective import Point
from .scaling import Scaling
from .subproblems.cholesky import collinearity_limit
from .subproblems.quadratic import Quadratic


def estimate_condition(model: Quadratic) -> Array:
    """How much less H curves, in its flattest free direction, than the columns' norms suggest.

    It is near 1 if the columns are distinct, and all rows have about the same curvature.
    """
    objective, penalty, point = model.objective, model.penalty, model.point
    xp, free = objective.space.xp, None if penalty.smooth else penalty.interior(point.theta)
    expected = _expected_diagonal(objective.scaling, point)
    if not model.is_direct:
        return _by_diagonal(model, expected, free)

    b = xp.sqrt(expected) * generic_vector(objective.space, objective.size)
    x = model.solve(free, b, b / 10, penalty.hessian_of_norms(point.theta))
    estimate = xp.max(b * x, axis=-1, keepdims=True)
    if free is None or is_lazy(x) or objective.rows.remote:
        return estimate
    if not anywhere(large := estimate > max_condition(objective.space)):
        return estimate
    # A lasso often uses collinear columns, such as all levels of a factor. They do no harm.
    (square,), terms = objective.rows.sum(_sum_of_squares, x), x * objective.scaling.norms
    collinear = large & ~(square > collinearity_limit(objective.space) * dot(terms, terms))
    return xp.where(collinear, _by_diagonal(model, expected, free), estimate)


def generic_vector(space: Space, size: int) -> Array:
    """Numbers between 1 and 2, with no pattern that a design could share."""
    return 1 + space.xp.astype(space.arange(0, size), space.dtype) * 0.6180339887 % 1.0


def _by_diagonal(model: Quadratic, expected: Array, free: Array | None) -> Array:
    """Without a factorization, compare each column only with the first, the intercept's."""
    space, xp, own = model.objective.space, model.objective.space.xp, model.diagonal
    first = space.arange(0, model.objective.size) == 0
    shared = model.times(xp.where(first, 1.0, xp.zeros_like(own))) ** 2 / own[..., :1]
    each = expected / xp.maximum(own - xp.where(first, 0.0, shared), space.eps * own)
    return xp.max(each if free is None else xp.where(free, each, 0.0), axis=-1, keepdims=True)


@jitted
def _expected_diagonal(scaling: Scaling, point: Point) -> Array:
    """The diagonal that H would have if every row had the mean curvature."""
    return scaling.norms**2 * scaling.per_parameter(point.curvature_norm / scaling.sqrt_weight)


def _sum_of_squares(chunk: Chunk, theta: Array) -> tuple[Array]:
    return (sum(map(chunk.sum_of_squares, chunk.predictors(theta, with_offset=False))),)


def is_well_conditioned(gram: Array) -> bool:
    """Whether each column clearly adds a direction to those before it."""
    factor = cholesky(gram)
    return factor is not None and bool(_has_clear_pivots(factor, gram))


@jitted
def _has_clear_pivots(factor: Array, gram: Array) -> Array:
    return namespace(gram).all(diagonal(factor) ** 2 / diagonal(gram) > Space.of(gram).eps ** 0.5)
