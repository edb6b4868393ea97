"""A verdict from the coefficients as the caller gets them, for fits whose certificate may mislead.

The solver certifies centred parameters, by norms that were taken some steps before. This starts
again from ``X @ coef + intercept + offset``, and holds each entry of the gradient against the sum
of its own terms. It leaves out no row, however light or faded.

Beside a wall a row's pull is ``1 / distance``, so the last digit of its predictor can be its first.
The gradient then depends on the order of a sum. So what rounding could do counts as if it had.
"""

import math
from typing import NamedTuple

from ..backend import Array, Space, anywhere, concat_last, namespace
from ..backend.batch import BatchIndex
from ..backend.linalg import diagonal, times, total
from ..families.base import Loss
from ..operators.dense import densify
from ..operators.rows import Chunk, Rows
from ..solvers.costs import CAP
from ..solvers.influence import can_be_dense
from ..solvers.objective import Objective, Walls
from ..solvers.optimality import default_tol
from ..solvers.penalty import Penalty
from ..solvers.rank import ARITHMETIC
from ..solvers.springs import distances, room
from ..solvers.stopping import Solution
from ..solvers.walls import ROUNDING
from .setup import Setup

# The limits, in tolerances. They are the most that the certificate's own scales allow: under L1,
# ten times the cosine's, which is in turn about ten times the sum of an entry's terms.
OF_NORMS, OF_TERMS = 10, 100
SLIP = 0.5  # a predictor is seldom off by more than this many eps of the sum of its terms' sizes
FILL = 4  # a dense copy of a large X may have this many entries for each that is stored
IDLE = 0.01  # a row that is fitted exactly gives a scale: its pull if eta were off by this share


def audited(
    given: Setup, setup: Setup, penalty: Penalty, found: Solution, members: Array, tol: float
) -> Solution:
    """``found``, with no claim of convergence for those ``members`` that fail.

    It is in the terms of ``setup``, which is ``given`` or has other centres.
    """
    objective, xp, members = given.objective, given.objective.space.xp, members & found.converged
    if len(objective.widths) > 1 or not objective.by_rows or not anywhere(members):
        return found
    coef, intercept = setup.layouts[0].split(found.point.theta)
    edge_rows, centre = found.point.edge_rows, given.layouts[0].center
    on_edge = members & (edge_rows is not None and edge_rows > 0)
    rows, returned = given.data.rows, (coef, xp.asarray(intercept)[..., None], centre, on_edge)
    some = BatchIndex.where(members) if members.ndim > 1 and objective.can_take_members else None
    if some is not None:
        objective, penalty = objective.members(some), penalty.members(some)
        rows, returned = rows.map(Chunk.members, some), tuple(map(some, returned))
    answer = _Answer(objective.loss, objective.edges, objective.space.eps, *returned)
    if not can_be_dense(objective, answer.coef) or _is_large_and_sparse(objective):
        return found
    optimality = _optimality(objective, penalty, rows, answer)
    optimality = optimality if some is None else some.put(optimality, found.optimality)
    failed = members & ~(optimality <= max(tol, default_tol(objective.space)))
    point = found.point._replace(
        edge_rows=None if edge_rows is None else xp.where(failed, 0.0, edge_rows)
    )
    optimality = xp.where(failed, optimality, found.optimality)
    return found._replace(point=point, optimality=optimality, converged=found.converged & ~failed)


def _is_large_and_sparse(objective: Objective) -> bool:
    """Whether a dense copy of X would cost many times the fit's own time and memory."""
    return objective.n * objective.size > CAP and objective.size > FILL * sum(objective.reads)


class _Row(NamedTuple):
    """With an entry a row, for a unit of weight."""

    X: Array
    size: Array  # the sum of the sizes of the predictor's terms
    held: Array  # whether it may have a force, being on a wall to half the digits
    gradient: Array
    hessian: Array
    bend: Array  # the information, unless it is held
    term: Array  # its part of a scale: its pull, and what it would have if it were typical


class _Answer(NamedTuple):
    """A fit as the caller gets it."""

    loss: Loss
    edges: Walls | None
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
        _, (gradient,), ((hessian,),), ((bend,),) = self.loss.evaluate(chunk.y, [eta])
        held, term = xp.zeros_like(eta) != 0, abs(gradient) + IDLE * abs(eta) * bend
        if (walls := self.edges) is not None:
            near = self.eps**0.5 * (size + abs(walls.inside))
            held = self.on_edge & (distances(chunk, walls, chunk.y, eta) < near)
            term = xp.where(held, walls.information * room(walls), term)
        return _Row(X, size, held, gradient, hessian, xp.where(held, 0.0, bend), term)


def _optimality(objective: Objective, penalty: Penalty, rows: Rows, answer: _Answer) -> Array:
    """The largest violation as a share of its scale, such that the limit is the tolerance."""
    xp, theta, centre = objective.space.xp, answer.coef, answer.mean
    if answer.mean is not None:
        theta = concat_last([answer.intercept, answer.coef])
        bend, moment = rows.sum(_bending, answer)
        centre = xp.where(bend > 0, moment / bend, answer.mean)
    gradient, terms, rounding, square, unheld = rows.sum(_sums, answer, centre)
    ridge = penalty.add_ridge(0 * theta, theta)
    if penalty.matrix is not None:
        rounding = rounding + ROUNDING * answer.eps * times(abs(penalty.matrix), abs(theta))
    terms = OF_TERMS * (terms + abs(ridge) + penalty.strength) + objective.space.tiny
    # On the edge only the solver knows the forces, and it has certified the gradient with them.
    violation = xp.where(answer.on_edge, 0.0, penalty.violation(theta, gradient + ridge))
    shares = (xp.maximum(violation, 0.0) - rounding) / terms
    if objective.edges is not None:
        norms = OF_NORMS * objective.norms * xp.sqrt(square) + objective.space.tiny
        shares = shares + _slip(rows, answer, centre, terms)
        shares = xp.maximum(shares, _slip(rows, answer, answer.mean, norms) - rounding / norms)
        if objective.edges.at[0].mean == math.inf:  # with no finite mean, there is no fit at all
            shares = xp.where(unheld == 0, math.inf, shares)
    return xp.max(xp.where(xp.isnan(shares), math.inf, shares), axis=-1, keepdims=True)


def _bending(chunk: Chunk, answer: _Answer) -> tuple[Array, Array]:
    bend = chunk.weigh(answer.of(chunk).bend)
    return total(bend), chunk.designs[0].rmatvec(bend)


def _sums(chunk: Chunk, answer: _Answer, centre: Array | None) -> tuple[Array, ...]:
    """The gradient, its terms and its rounding; the squared pulls, and the weight not held."""
    xp, row = namespace(chunk.y), answer.of(chunk)
    pull, columns = xp.minimum(abs(row.gradient), row.term), _centred(row.X, centre).mT
    size = row.size if centre is None else row.size + total(abs(centre * answer.coef))
    rounding = ROUNDING * answer.eps * (pull + row.bend * (size + answer.loss.unit))
    return (
        times(columns, chunk.weigh(row.gradient)),
        times(abs(columns), chunk.weigh(row.term)),
        times(abs(columns), chunk.weigh(rounding)),
        chunk.total(pull**2),
        chunk.total(xp.astype(~row.held, pull.dtype)),
    )


def _slip(rows: Rows, answer: _Answer, centre: Array | None, scale: Array) -> Array:
    """How far the predictors' rounding may move each entry of the gradient, over its ``scale``.

    The forces make up for the part that lies in the span of the held rows. That does not go for
    those rows' own slips, since a force may be zero, and cannot pull.
    """
    space, xp = Space.of(scale), namespace(scale)
    own, slips, span = rows.sum(_slip_sums, answer, centre, scale)
    trace = total(diagonal(span))[..., None]
    span = span / xp.where(trace > 0, trace, 1.0) / (ARITHMETIC * space.eps)
    beyond = xp.linalg.inv(space.eye(scale.shape[-1]) + span)  # the projection off that span
    return xp.sqrt(own + abs(diagonal(beyond @ slips @ beyond)))


def _slip_sums(
    chunk: Chunk, answer: _Answer, centre: Array | None, scale: Array
) -> tuple[Array, Array, Array]:
    """The held rows' squared slips; the Gram matrix of the others' slips; that of the held rows."""
    xp, row = namespace(scale), answer.of(chunk)
    # Only curvature far beyond the information counts. The rest is the rounding of any fit.
    slip = answer.eps * row.size * xp.maximum(SLIP * row.hessian - ROUNDING * row.bend, 0.0)
    columns, held, scale = _centred(row.X, centre), row.held[..., None], scale[..., None, :]
    moves = columns * chunk.weigh(slip)[..., None] / scale
    others, span = xp.where(held, 0.0, moves), xp.where(held, columns, 0.0) / scale
    return xp.sum(xp.where(held, moves, 0.0) ** 2, axis=-2), others.mT @ others, span.mT @ span


def _centred(X: Array, centre: Array | None) -> Array:
    """With a column of ones in front, if there is a centre."""
    if centre is None:
        return X
    X = X - centre[..., None, :]
    return namespace(X).concat([namespace(X).ones_like(X[..., :1]), X], axis=-1)
