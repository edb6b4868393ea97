"""An a posteriori KKT check, from the coefficients as the caller gets them.

The solver certifies centred parameters, with norms that were taken some steps before. This starts
again from ``X @ coef + intercept + offset``, and compares each entry of the gradient with the sum
of its own terms. It leaves out no row, however light or faded.

Near an edge a row's residual is ``1 / distance``, so the last digit of its predictor can decide the
first digit of the gradient. So whatever rounding could do counts as if it had.
"""

import math
from typing import NamedTuple

from ...backend import Array, Space, anywhere, concat_last, namespace
from ...backend.batch import BatchIndex
from ...backend.linalg import LONG_SUM_ROUNDING, diagonal, times, total
from ...families.base import Loss
from ...operators.dense import densify
from ...operators.rows import Chunk, Rows
from ...solvers.constrained.edges import Domain, domain_of, rows_on_edge
from ...solvers.objective import Objective
from ...solvers.optimality import ROUNDING, default_tol
from ...solvers.penalty import Penalty
from ...solvers.plan import can_copy_densely, can_take_members, is_large_and_sparse
from .candidate import Candidate

# The limits, as multiples of the tolerance. They are the most that the certificate allows: under L1
# ten times the product of norms, which is in turn about ten times the sum of an entry's terms.
OF_NORMS, OF_TERMS = 10, 100


def verify(fit: Candidate) -> Candidate:
    """Take back the claim of convergence from the ``unverified`` members that fail."""
    objective, penalty, found = fit.given.objective, fit.penalty, fit.solution
    xp, members = objective.space.xp, fit.unverified & found.converged
    fit = fit._replace(unverified=members & False)
    if len(fit.given.layouts) > 1 or not objective.is_row_sum or not anywhere(members):
        return fit
    coef, intercept = fit.setup.layouts[0].split(found.point.theta)
    on_edge, rows = rows_on_edge(fit.setup.objective, found) > 0, fit.given.data.rows
    returned = coef, xp.asarray(intercept)[..., None], fit.given.layouts[0].center, on_edge
    some = BatchIndex.where(members) if members.ndim > 1 and can_take_members(objective) else None
    if some is not None:
        objective, penalty = objective.take(some), penalty.take(some)
        rows, returned = rows.map(Chunk.members, some), tuple(map(some, returned))
    answer = _Answer(objective.loss, domain_of(objective), objective.space.eps, *returned)
    if not can_copy_densely(objective, answer.coef) or is_large_and_sparse(objective):
        return fit

    optimality = _optimality(objective, penalty, rows, answer)
    optimality = optimality if some is None else some.put(optimality, found.optimality)
    failed = members & ~(optimality <= max(fit.control.tol, default_tol(objective.space)))
    optimality = xp.where(failed, optimality, found.optimality)
    found = found._replace(optimality=optimality, converged=found.converged & ~failed)
    return fit._replace(solution=found, unusual=fit.unusual | failed)


class _Row(NamedTuple):
    """Each field has an entry a row, for a unit of weight."""

    X: Array
    size: Array  # the sum of the sizes of the predictor's terms
    held: Array  # whether it may have a multiplier, being on an edge to half of its digits
    gradient: Array
    hessian: Array
    information: Array  # zero if it is held
    term: Array  # its share of a scale: its residual, plus that of an error of 1% in eta


class _Answer(NamedTuple):
    """A fit as the caller gets it."""

    loss: Loss
    domain: Domain | None
    eps: float
    coef: Array
    intercept: Array
    mean: Array | None  # of the columns; None if the model has no intercept
    on_edge: Array

    def of(self, chunk: Chunk) -> _Row:
        (design,), offset = chunk.designs, 0.0 if chunk.offset is None else chunk.offset
        xp, X = design.space.xp, densify(design).array
        eta = design.matvec(self.coef) + self.intercept + offset
        size = times(abs(X), abs(self.coef)) + abs(self.intercept) + abs(offset)
        _, (gradient,), ((hessian,),), ((curvature,),) = self.loss.evaluate(chunk.y, [eta])
        held, term = xp.zeros_like(eta) != 0, abs(gradient) + abs(eta) * curvature / 100
        if (domain := self.domain) is not None:
            near = self.eps**0.5 * (size + abs(domain.eta))
            held = self.on_edge & (domain.distances(chunk, chunk.y, eta) < near)
            term = xp.where(held, domain.information * domain.room(), term)
        return _Row(X, size, held, gradient, hessian, xp.where(held, 0.0, curvature), term)


def _optimality(objective: Objective, penalty: Penalty, rows: Rows, answer: _Answer) -> Array:
    """The largest violation as a share of its scale, such that the limit is the tolerance."""
    xp, theta, centre = objective.space.xp, answer.coef, answer.mean
    if answer.mean is not None:
        theta = concat_last([answer.intercept, answer.coef])
        curvature, moment = rows.sum(_curvature_sums, answer)
        centre = xp.where(curvature > 0, moment / curvature, answer.mean)
    gradient, terms, rounding, square, unheld = rows.sum(_sums, answer, centre)
    ridge = penalty.add_ridge(0 * theta, theta)
    if penalty.matrix is not None:
        rounding = rounding + ROUNDING * answer.eps * times(abs(penalty.matrix), abs(theta))
    terms = OF_TERMS * (terms + abs(ridge) + penalty.strength) + objective.space.tiny
    # On the edge only the solver knows the multipliers, and its certificate includes them.
    violation = xp.where(answer.on_edge, 0.0, penalty.violation(theta, gradient + ridge))
    shares = (xp.maximum(violation, 0.0) - rounding) / terms
    if answer.domain is not None:
        norms = OF_NORMS * objective.scaling.norms * xp.sqrt(square) + objective.space.tiny
        shares = shares + _gradient_error(rows, answer, centre, terms)
        uncentred = _gradient_error(rows, answer, answer.mean, norms) - rounding / norms
        shares = xp.maximum(shares, uncentred)
        if answer.domain.edges[0].mean == math.inf:  # with no finite mean, there is no fit at all
            shares = xp.where(unheld == 0, math.inf, shares)
    return xp.max(xp.where(xp.isnan(shares), math.inf, shares), axis=-1, keepdims=True)


def _curvature_sums(chunk: Chunk, answer: _Answer) -> tuple[Array, Array]:
    curvature = chunk.weigh(answer.of(chunk).information)
    return total(curvature), chunk.designs[0].rmatvec(curvature)


def _sums(chunk: Chunk, answer: _Answer, centre: Array | None) -> tuple[Array, ...]:
    """The gradient, its terms and its rounding; the squared residuals, and the weight not held."""
    xp, row = namespace(chunk.y), answer.of(chunk)
    residual, columns = xp.minimum(abs(row.gradient), row.term), _centred(row.X, centre).mT
    size = row.size if centre is None else row.size + total(abs(centre * answer.coef))
    rounding = ROUNDING * answer.eps * (residual + row.information * (size + answer.loss.unit))
    return (
        times(columns, chunk.weigh(row.gradient)),
        times(abs(columns), chunk.weigh(row.term)),
        times(abs(columns), chunk.weigh(rounding)),
        chunk.total(residual**2),
        chunk.total(xp.astype(~row.held, residual.dtype)),
    )


def _gradient_error(rows: Rows, answer: _Answer, centre: Array | None, scale: Array) -> Array:
    """How far the predictors' rounding may move each entry of the gradient, over its ``scale``.

    The multipliers make up for the part that lies in the span of the held rows. That does not go
    for those rows' own errors, since a multiplier cannot be negative.
    """
    space, xp = Space.of(scale), namespace(scale)
    own, errors, span = rows.sum(_error_sums, answer, centre, scale)
    trace = total(diagonal(span))[..., None]
    span = span / xp.where(trace > 0, trace, 1.0) / (LONG_SUM_ROUNDING * space.eps)
    beyond = xp.linalg.inv(space.eye(scale.shape[-1]) + span)  # the projection off that span
    return xp.sqrt(own + abs(diagonal(beyond @ errors @ beyond)))


def _error_sums(
    chunk: Chunk, answer: _Answer, centre: Array | None, scale: Array
) -> tuple[Array, Array, Array]:
    """The held rows' squared errors; Gram matrices of the others' errors, and of those rows."""
    xp, row = namespace(scale), answer.of(chunk)
    # Only curvature far beyond the information counts. The rest is the rounding of any fit.
    error = answer.eps * row.size * xp.maximum(row.hessian / 2 - ROUNDING * row.information, 0.0)
    columns, held, scale = _centred(row.X, centre), row.held[..., None], scale[..., None, :]
    moves = columns * chunk.weigh(error)[..., None] / scale
    others, span = xp.where(held, 0.0, moves), xp.where(held, columns, 0.0) / scale
    return xp.sum(xp.where(held, moves, 0.0) ** 2, axis=-2), others.mT @ others, span.mT @ span


def _centred(X: Array, centre: Array | None) -> Array:
    """X less the centre, with a column of ones in front; or X itself if there is none."""
    if centre is None:
        return X
    X = X - centre[..., None, :]
    return namespace(X).concat([namespace(X).ones_like(X[..., :1]), X], axis=-1)
