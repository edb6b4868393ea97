"""Solving where rows differ hugely in influence, so that norms over all of them mislead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..backend import Array, anywhere, namespace, side_by_side
from ..backend.linalg import cholesky, diagonal, times
from ..backend.members import Members
from ..families.base import Loss
from ..operators.dense import Dense, filled
from ..operators.rows import Chunk
from .curvature import Curvature
from .optimality import certify, default_tol
from .passes import MISFIT
from .penalty import Penalty
from .problem import Point, Problem, Walls, Yardsticks, lopsided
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
    walls: Walls | None
    touching: Array | None  # a row this near a wall acts through its force, and does not count
    resolution: float  # the most rounding, over eps, that a pull beside a wall is excused

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Influence":
        faint = FADED * point.score / problem.root_weight
        mixture = point.theta * 4 * (problem.probe - 1.5)  # factors between -2 and 2
        touching = problem.walls and TOUCHING * safe_margin(problem, point.theta)
        resolution = default_tol(problem.space) / problem.space.eps
        light = math.inf + 0 * point.loss
        # With walls, columns that only such rows have would get yardsticks far below the forces.
        if problem.walls is None and anywhere(problem.uneven):
            harmonic = problem.n / problem.rows.sum(_total_inverse_weight)[0]
            light = problem.space.xp.where(problem.uneven, harmonic, light)
        ends = problem.walls, touching, resolution
        return cls(problem.loss, point.theta, mixture, faint, light, *ends)

    def of(self, chunk: Chunk) -> list[RowInfluence]:
        xp, etas, rows = namespace(self.theta), chunk.predictors(self.theta), []
        terms, ways = self.loss.evaluate(chunk.y, etas), self.loss.escape(chunk.y)
        held = xp.zeros_like(etas[0]) != 0
        heft = xp.maximum(chunk.prior() / self.light, xp.ones_like(self.light))
        if self.walls is not None:
            held = distances(chunk, self.walls, chunk.y, etas[0]) <= self.touching
        for k, mixed in enumerate(chunk.predictors(self.mixture)):
            pull, size = abs(terms.gradient[k]), self.loss.unit + abs(etas[k]) + abs(mixed)
            counts = ~held & ((ways[k] == 0) | (pull * heft >= self.faint[..., k : k + 1]))
            counts = counts if chunk.live is None else counts & chunk.live
            # Beside a wall the information is infinite, even where the loss is a straight line.
            bend = xp.minimum(terms.information[k][k], MISFIT * abs(terms.hessian[k][k]))
            noise = abs(terms.hessian[k][k]) * size
            if self.walls is not None:  # a row may be so near one that its pull is mostly rounding
                noise = xp.minimum(noise, self.resolution * pull)
            noise = pull + xp.maximum(bend * size, noise)
            each = [xp.where(counts, v, 0.0) for v in (pull, bend, noise)]
            each.append(xp.where(held & (k == 0), size, 0.0))
            rows.append(RowInfluence(counts, *map(chunk.weigh, each)))
        return rows

    def average_noise(self, problem: Problem) -> Array:
        """For each predictor, ``(..., K)``."""
        return problem.rows.sum(_total_noise, self)[0] / problem.n + problem.space.tiny

    def census(self, problem: Problem, ratio: float) -> tuple[Array, Array]:
        """Whether some row is ``ratio`` times quieter than the average, and whether some faded."""
        quiet, faded = problem.rows.sum(_census, self, self.average_noise(problem) / ratio)
        return quiet > 0, faded > 0


def _total_inverse_weight(chunk: Chunk) -> tuple[Array]:
    return (chunk.total(chunk.prior() ** -2),)


def _total_noise(chunk: Chunk, influence: Influence) -> tuple[Array]:
    xp, rows = namespace(chunk.y), influence.of(chunk)
    return (side_by_side([xp.sum(row.noise, axis=-1, keepdims=True) for row in rows]),)


def _census(chunk: Chunk, influence: Influence, limit: Array) -> tuple[Array, Array]:
    rows, live = influence.of(chunk), chunk.prior() > 0
    quiet = rows[0].counts & (rows[0].noise < limit[..., :1])
    return count(quiet, limit), sum(count(live & ~row.counts, limit) for row in rows)


def only_for(
    members: Array, test: Callable[..., Sequence[Array]], problem: Problem, point: Point, *more: Any
) -> Sequence[Array]:
    """The masks ``test(problem, point, *more)``, which need be right only for these ``members``."""
    if members.ndim == 1 or not problem.divisible:
        return test(problem, point, *more)
    some = Members.where(members)
    masks = test(problem.members(some), point.members(some), *map(some, more))
    return [some.put(mask, members & False) for mask in masks]


def solve_closely(problem: Problem, penalty: Penalty, point: Point, control: Control) -> Solution:
    """Solve from ``point``, in a basis and with yardsticks that give quiet rows their say."""
    xp, theta, free = problem.space.xp, point.theta, outside_matrix(penalty, unrestrained(penalty))
    basis = _basis(problem, point, free)
    if basis is None:
        return _solve_by_own_terms(problem, penalty, point, control)

    # The free parameters' values move into the offset, so only their corrections are rounded.
    own = xp.where(free, 0.0, theta)
    settled = xp.where(free, theta - times(basis, own), 0.0)
    rows = problem.rows.map(_in_basis, basis, settled)
    size = problem.predictor_sizes(settled)
    turned = replace(problem, rows=rows, base_size=size)
    start = turned.evaluate(own)
    (squares,) = rows.sum(_counted_squares, Influence.at(turned, start))
    norms = xp.where(squares > 0, xp.sqrt(squares / problem.n) * problem.root_weight, problem.norms)
    if (report := control.callback) is not None:
        control = replace(
            control, callback=lambda phi, *rest: report(settled + times(basis, phi), *rest)
        )
    found = _solve_by_own_terms(replace(turned, norms=norms), penalty, start, control)
    theta = xp.where(free, settled + times(basis, found.point.theta), found.point.theta)
    point = problem.evaluate(theta)
    # The loud rows cancel in X T only up to rounding, which is squared in the curvature.
    unheard, _ = Influence.at(problem, point).census(problem, problem.space.eps**-UNHEARD)
    unheard = unheard & (found.softness * problem.space.eps > 1)
    optimality = xp.where(unheard, math.inf, found.optimality)
    return found._replace(point=point, optimality=optimality, converged=found.converged & ~unheard)


def _solve_by_own_terms(
    problem: Problem, penalty: Penalty, point: Point, control: Control
) -> Solution:
    curvature = Curvature(_by_own_terms(problem, penalty, point))
    curvature.stride = 1  # a sample of such rows does not speak for the rest
    found = solve(curvature, penalty, point, control)
    if problem.walls is None:
        return found
    # Beside a wall, a step that hardly moves the coefficients can change a row's terms manyfold.
    again = certify(_by_own_terms(problem, penalty, found.point), penalty, found.point).optimality
    stale = found.converged & (again > STALE * control.tol)
    optimality = problem.space.xp.where(stale, again, found.optimality)
    return found._replace(optimality=optimality, converged=found.converged & ~stale)


def _by_own_terms(problem: Problem, penalty: Penalty, point: Point) -> Problem:
    """Measure each entry of the gradient against the terms that add up to it."""
    xp, influence = problem.space.xp, Influence.at(problem, point)
    # A spring's rounding is one term and not n, so it is spared the root of n below.
    spring = (
        0.0 if problem.walls is None else STIFF * math.sqrt(problem.n) * problem.walls.information
    )
    (held,) = problem.rows.sum(_total_held, influence) if problem.walls else (0.0,)
    unit = influence.average_noise(problem) + spring * held / problem.n  # so no square overflows
    squares = problem.rows.sum(_squared_terms, influence, unit, spring)
    unit = math.sqrt(problem.n) * problem.per_parameter(unit)
    scale, noise = (unit * xp.sqrt(xp.maximum(total, 0.0)) for total in squares)
    if problem.walls is None and problem.n * math.prod(point.theta.shape) <= SMALL:
        # That bound is up to root n too high for a column that a few loud rows dominate.
        exact = SAFETY * problem.rows.sum(_summed_noise, influence)[0]
        noise = xp.where(exact > 0, xp.minimum(noise, exact), noise)
    # A column that only faded rows have is one that separates, and is measured as usual.
    usual = problem.norms * problem.per_parameter(point.score)
    if problem.walls is not None:  # the pull of a row at a wall may be as good as infinite
        typical = problem.walls.information * room(problem.walls) * problem.root_weight
        usual = xp.minimum(usual, problem.norms * typical)
    # If it is penalized instead, those rows and the penalty are its only terms.
    lone = abs(point.gradient) + abs(penalty.add_ridge(0 * point.theta, point.theta))
    lone = lone + penalty.strength
    usual = xp.where(penalty.weightless, usual, xp.minimum(usual, lone))
    rounding = xp.where(penalty.weightless, usual, -math.log(problem.space.eps) * usual)
    own = Yardsticks(xp.where(noise > 0, scale, usual), xp.where(noise > 0, noise, rounding))
    return replace(problem, yardsticks=own)


def _total_held(chunk: Chunk, influence: Influence) -> tuple[Array]:
    return (namespace(chunk.y).sum(influence.of(chunk)[0].held, axis=-1, keepdims=True),)


def _summed_noise(chunk: Chunk, influence: Influence) -> tuple[Array]:
    sizes = (abs(filled(X).array) for X in chunk.designs)
    return (side_by_side([times(X.mT, row.noise) for X, row in zip(sizes, influence.of(chunk))]),)


def _squared_terms(
    chunk: Chunk, influence: Influence, unit: Array, spring: Array | float
) -> tuple[Array, Array]:
    terms, errors = [], []
    for k, (X, row) in enumerate(zip(chunk.designs, influence.of(chunk))):
        terms.append(X.rough_squares((row.pull / unit[..., k : k + 1]) ** 2))
        errors.append(
            X.rough_squares(((row.noise + spring * row.held) / unit[..., k : k + 1]) ** 2)
        )
    return side_by_side(terms), side_by_side(errors)


def can_be_dense(problem: Problem, theta: Array) -> bool:
    """Whether there is one design, of which each member can afford a dense copy and a square."""
    height = max(problem.size, 1 if problem.rows.remote else problem.n)
    return len(problem.widths) == 1 and height * math.prod(theta.shape) <= MOST_ENTRIES


def _basis(problem: Problem, point: Point, free: Array) -> Array | None:
    """T such that the ``free`` columns of X T are orthogonal, with rows weighed by their noise.

    A small reference level has no column: it is the intercept less all the others, a difference in
    which the large levels cancel. In X T it has one. The other columns lose what the free ones can
    explain, which leaves their coefficients as they are. None if no column is such a difference.
    """
    space, xp = problem.space, problem.space.xp
    if problem.walls is not None or not can_be_dense(problem, point.theta):
        return None
    (gram,) = problem.rows.sum(_noise_gram, Influence.at(problem, point))
    scale, identity = 1 / xp.sqrt(diagonal(gram)), space.eye(problem.size)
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
    turned = Dense(filled(X).array @ basis, X.space)
    return chunk._replace(designs=(turned,), offset=chunk.predictors(settled)[0])


def _counted_squares(chunk: Chunk, influence: Influence) -> tuple[Array]:
    (X,), (row,) = chunk.designs, influence.of(chunk)
    return (X.squares(X.space.xp.astype(row.counts, X.space.dtype)),)
