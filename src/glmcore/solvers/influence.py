"""Solving where rows differ hugely in influence, so that norms over all of them mislead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..backend import Array, anywhere, concat_last, namespace
from ..backend.batch import BatchIndex
from ..backend.linalg import cholesky, diagonal, times
from ..families.base import Loss
from ..operators.dense import Dense, densify
from ..operators.rows import Chunk
from .curvature import Curvature
from .objective import Objective, Point, Walls, Yardsticks, lopsided
from .optimality import certify, default_tol
from .passes import MISFIT
from .penalty import Penalty
from .rank import outside_matrix, unrestrained
from .springs import TOUCHING, count, distances, room
from .stopping import Control, Solution
from .walls import STIFF, safe_margin
from .working_set import solve

FADED = 1e-2  # a row on its way to a perfect fit has faded below this share of the typical pull
STALE = 3  # yardsticks that prove this much too lenient at the solution certify nothing
SMALL = 2**20  # entries of X that are cheap to look at one by one
MOST_ENTRIES = 2**25  # of the dense copy of X that a change of basis makes
RIDGES = (8, 128, 2048)  # in eps: the first of these that outweighs a Gram matrix's rounding
UNHEARD = 1.4  # a basis cannot give a say to rows that are quieter than this power of eps
SAFETY = 2  # a sum of the rows' rounding errors is itself an estimate


class RowInfluence(NamedTuple):
    """For one predictor, with an entry a row: weighted, and zero unless the row counts."""

    counts: Array  # it has a weight, and has not faded
    pull: Array  # the size of the loss's derivative
    bend: Array  # its curvature
    noise: Array  # the pull's rounding error, over eps
    held: Array  # for a row on a wall, which does not count: its predictor's rounding, over eps


class Influence(NamedTuple):
    """How the rows act on the loss at one point."""

    loss: Loss
    theta: Array
    mixture: Array  # theta with other signs, so that terms which cancel in eta show their size
    faint: Array  # the derivative below which a row has faded, for each predictor
    light: Array  # where weights are uneven, a light row's. A heavy one must fade so much more.
    edges: Walls | None
    touching: Array | None  # a row this near a wall acts through its force, and does not count
    resolution: float  # the most rounding, over eps, that a pull beside a wall is excused

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Influence":
        faint = FADED * point.score / objective.sqrt_weight
        mixture = point.theta * 4 * (objective.probe - 1.5)  # factors between -2 and 2
        touching = objective.edges and TOUCHING * safe_margin(objective, point.theta)
        resolution = default_tol(objective.space) / objective.space.eps
        light = math.inf + 0 * point.loss
        # With walls, columns that only such rows have would get yardsticks far below the forces.
        if objective.edges is None and anywhere(objective.uneven):
            harmonic = objective.n / objective.rows.sum(_total_inverse_weight)[0]
            light = objective.space.xp.where(objective.uneven, harmonic, light)
        ends = objective.edges, touching, resolution
        return cls(objective.loss, point.theta, mixture, faint, light, *ends)

    def of(self, chunk: Chunk) -> list[RowInfluence]:
        xp, etas, rows = namespace(self.theta), chunk.predictors(self.theta), []
        terms, ways = self.loss.evaluate(chunk.y, etas), self.loss.escape(chunk.y)
        held = xp.zeros_like(etas[0]) != 0
        heft = xp.maximum(chunk.prior() / self.light, xp.ones_like(self.light))
        if self.edges is not None:
            held = distances(chunk, self.edges, chunk.y, etas[0]) <= self.touching
        for k, mixed in enumerate(chunk.predictors(self.mixture)):
            pull, size = abs(terms.gradient[k]), self.loss.unit + abs(etas[k]) + abs(mixed)
            counts = ~held & ((ways[k] == 0) | (pull * heft >= self.faint[..., k : k + 1]))
            counts = counts if chunk.live is None else counts & chunk.live
            # Beside a wall the information is infinite, even where the loss is a straight line.
            bend = xp.minimum(terms.information[k][k], MISFIT * abs(terms.hessian[k][k]))
            noise = abs(terms.hessian[k][k]) * size
            if self.edges is not None:  # a row may be so near one that its pull is mostly rounding
                noise = xp.minimum(noise, self.resolution * pull)
            noise = pull + xp.maximum(bend * size, noise)
            each = [xp.where(counts, v, 0.0) for v in (pull, bend, noise)]
            each.append(xp.where(held & (k == 0), size, 0.0))
            rows.append(RowInfluence(counts, *map(chunk.weigh, each)))
        return rows

    def average_noise(self, objective: Objective) -> Array:
        """For each predictor, ``(..., K)``."""
        return objective.rows.sum(_total_noise, self)[0] / objective.n + objective.space.tiny

    def census(self, objective: Objective, ratio: float) -> tuple[Array, Array]:
        """Whether some row is ``ratio`` times quieter than the average, and whether some faded."""
        quiet, faded = objective.rows.sum(_census, self, self.average_noise(objective) / ratio)
        return quiet > 0, faded > 0


def _total_inverse_weight(chunk: Chunk) -> tuple[Array]:
    return (chunk.total(chunk.prior() ** -2),)


def _total_noise(chunk: Chunk, influence: Influence) -> tuple[Array]:
    xp, rows = namespace(chunk.y), influence.of(chunk)
    return (concat_last([xp.sum(row.noise, axis=-1, keepdims=True) for row in rows]),)


def _census(chunk: Chunk, influence: Influence, limit: Array) -> tuple[Array, Array]:
    rows, live = influence.of(chunk), chunk.prior() > 0
    quiet = rows[0].counts & (rows[0].noise < limit[..., :1])
    return count(quiet, limit), sum(count(live & ~row.counts, limit) for row in rows)


def only_for(
    members: Array,
    test: Callable[..., Sequence[Array]],
    objective: Objective,
    point: Point,
    *more: Any,
) -> Sequence[Array]:
    """The masks ``test(problem, point, *more)``, which need be right only for these ``members``."""
    if members.ndim == 1 or not objective.can_take_members:
        return test(objective, point, *more)
    some = BatchIndex.where(members)
    masks = test(objective.members(some), point.members(some), *map(some, more))
    return [some.put(mask, members & False) for mask in masks]


def solve_closely(
    objective: Objective, penalty: Penalty, point: Point, control: Control
) -> Solution:
    """Solve from ``point``, in a basis and with yardsticks that give quiet rows their say."""
    xp, theta, free = (
        objective.space.xp,
        point.theta,
        outside_matrix(penalty, unrestrained(penalty)),
    )
    basis = _basis(objective, point, free)
    if basis is None:
        return _solve_by_own_terms(objective, penalty, point, control)

    # The free parameters' values move into the offset, so only their corrections are rounded.
    own = xp.where(free, 0.0, theta)
    settled = xp.where(free, theta - times(basis, own), 0.0)
    rows = objective.rows.map(_in_basis, basis, settled)
    size = objective.predictor_sizes(settled)
    turned = replace(objective, rows=rows, base_size=size)
    start = turned.evaluate(own)
    (squares,) = rows.sum(_counted_squares, Influence.at(turned, start))
    norms = xp.where(
        squares > 0, xp.sqrt(squares / objective.n) * objective.sqrt_weight, objective.norms
    )
    if (report := control.callback) is not None:
        control = replace(
            control, callback=lambda phi, *rest: report(settled + times(basis, phi), *rest)
        )
    found = _solve_by_own_terms(replace(turned, norms=norms), penalty, start, control)
    theta = xp.where(free, settled + times(basis, found.point.theta), found.point.theta)
    point = objective.evaluate(theta)
    # The loud rows cancel in X T only up to rounding, which is squared in the curvature.
    unheard, _ = Influence.at(objective, point).census(objective, objective.space.eps**-UNHEARD)
    unheard = unheard & (found.softness * objective.space.eps > 1)
    optimality = xp.where(unheard, math.inf, found.optimality)
    return found._replace(point=point, optimality=optimality, converged=found.converged & ~unheard)


def _solve_by_own_terms(
    objective: Objective, penalty: Penalty, point: Point, control: Control
) -> Solution:
    curvature = Curvature(_by_own_terms(objective, penalty, point))
    curvature.stride = 1  # a sample of such rows does not speak for the rest
    found = solve(curvature, penalty, point, control)
    if objective.edges is None:
        return found
    # Beside a wall, a step that hardly moves the coefficients can change a row's terms manyfold.
    again = certify(_by_own_terms(objective, penalty, found.point), penalty, found.point).optimality
    stale = found.converged & (again > STALE * control.tol)
    optimality = objective.space.xp.where(stale, again, found.optimality)
    return found._replace(optimality=optimality, converged=found.converged & ~stale)


def _by_own_terms(objective: Objective, penalty: Penalty, point: Point) -> Objective:
    """Measure each entry of the gradient against the terms that add up to it."""
    xp, influence = objective.space.xp, Influence.at(objective, point)
    # A spring's rounding is one term and not n, so it is spared the root of n below.
    spring = (
        0.0
        if objective.edges is None
        else STIFF * math.sqrt(objective.n) * objective.edges.information
    )
    (held,) = objective.rows.sum(_total_held, influence) if objective.edges else (0.0,)
    unit = (
        influence.average_noise(objective) + spring * held / objective.n
    )  # so no square overflows
    squares = objective.rows.sum(_squared_terms, influence, unit, spring)
    unit = math.sqrt(objective.n) * objective.per_parameter(unit)
    scale, noise = (unit * xp.sqrt(xp.maximum(total, 0.0)) for total in squares)
    if objective.edges is None and objective.n * math.prod(point.theta.shape) <= SMALL:
        # That bound is up to root n too high for a column that a few loud rows dominate.
        exact = SAFETY * objective.rows.sum(_summed_noise, influence)[0]
        noise = xp.where(exact > 0, xp.minimum(noise, exact), noise)
    # A column that only faded rows have is one that separates, and is measured as usual.
    usual = objective.norms * objective.per_parameter(point.score)
    if objective.edges is not None:  # the pull of a row at a wall may be as good as infinite
        typical = objective.edges.information * room(objective.edges) * objective.sqrt_weight
        usual = xp.minimum(usual, objective.norms * typical)
    # If it is penalized instead, those rows and the penalty are its only terms.
    lone = abs(point.gradient) + abs(penalty.add_ridge(0 * point.theta, point.theta))
    lone = lone + penalty.strength
    usual = xp.where(penalty.weightless, usual, xp.minimum(usual, lone))
    rounding = xp.where(penalty.weightless, usual, -math.log(objective.space.eps) * usual)
    own = Yardsticks(xp.where(noise > 0, scale, usual), xp.where(noise > 0, noise, rounding))
    return replace(objective, yardsticks=own)


def _total_held(chunk: Chunk, influence: Influence) -> tuple[Array]:
    return (namespace(chunk.y).sum(influence.of(chunk)[0].held, axis=-1, keepdims=True),)


def _summed_noise(chunk: Chunk, influence: Influence) -> tuple[Array]:
    sizes = (abs(densify(X).array) for X in chunk.designs)
    return (concat_last([times(X.mT, row.noise) for X, row in zip(sizes, influence.of(chunk))]),)


def _squared_terms(
    chunk: Chunk, influence: Influence, unit: Array, spring: Array | float
) -> tuple[Array, Array]:
    terms, errors = [], []
    for k, (X, row) in enumerate(zip(chunk.designs, influence.of(chunk))):
        terms.append(X.approx_squares((row.pull / unit[..., k : k + 1]) ** 2))
        errors.append(
            X.approx_squares(((row.noise + spring * row.held) / unit[..., k : k + 1]) ** 2)
        )
    return concat_last(terms), concat_last(errors)


def can_be_dense(objective: Objective, theta: Array) -> bool:
    """Whether there is one design, of which each member can afford a dense copy and a square."""
    height = max(objective.size, 1 if objective.rows.remote else objective.n)
    return len(objective.widths) == 1 and height * math.prod(theta.shape) <= MOST_ENTRIES


def _basis(objective: Objective, point: Point, free: Array) -> Array | None:
    """T such that the ``free`` columns of X T are orthogonal, with rows weighed by their noise.

    A small reference level has no column: it is the intercept less all the others, a difference in
    which the large levels cancel. In X T it has one. The other columns lose what the free ones can
    explain, which leaves their coefficients as they are. None if no column is such a difference.
    """
    space, xp = objective.space, objective.space.xp
    if objective.edges is not None or not can_be_dense(objective, point.theta):
        return None
    (gram,) = objective.rows.sum(_noise_gram, Influence.at(objective, point))
    scale, identity = 1 / xp.sqrt(diagonal(gram)), space.eye(objective.size)
    gram = gram * scale[..., None] * scale[..., None, :]
    cross = xp.where(free[..., None] & ~free[..., None, :] & xp.isfinite(gram), gram, 0.0)
    gram = xp.where(free[..., None] & free[..., None, :] & xp.isfinite(gram), gram, identity)
    for ridge in RIDGES:
        factor = cholesky(gram + ridge * space.eps * identity)
        if factor is not None:
            break
    if factor is None or bool(xp.all(diagonal(factor) ** 2 * lopsided(space) > 1)):
        return None
    scale = xp.where(xp.isfinite(scale), scale, 1.0)
    inverse = xp.linalg.inv((factor / diagonal(factor)[..., None, :]).mT)
    inverse = inverse - inverse @ (inverse.mT @ cross / diagonal(factor)[..., None] ** 2)
    return xp.where(identity == 1, 1.0, inverse * scale[..., None] / scale[..., None, :])


def _noise_gram(chunk: Chunk, influence: Influence) -> tuple[Array]:
    return (chunk.designs[0].gram(influence.of(chunk)[0].noise),)


def _in_basis(chunk: Chunk, basis: Array, settled: Array) -> Chunk:
    """The product is formed row by row, so that large rows cancel before anything is summed."""
    (X,) = chunk.designs
    turned = Dense(densify(X).array @ basis, X.space)
    return chunk._replace(designs=(turned,), offset=chunk.predictors(settled)[0])


def _counted_squares(chunk: Chunk, influence: Influence) -> tuple[Array]:
    (X,), (row,) = chunk.designs, influence.of(chunk)
    return (X.squares(X.space.xp.astype(row.counts, X.space.dtype)),)
