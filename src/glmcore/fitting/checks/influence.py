"""Each row's influence on the fit, and a certificate whose scales come from that.

A row has *faded* if it is on its way to a perfect fit, so that its residual is all but zero. A row
is *quiet* if the rounding error of its residual is far below the average row's. The usual scales
are norms over all rows, which a far row that has faded, or a few loud rows, can set alone.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ...backend import Array, concat_last, pytree, take_each
from ...backend.batch import BatchIndex
from ...backend.linalg import times, total
from ...families.base import Loss
from ...operators.dense import densify
from ...operators.rows import Chunk
from ...solvers.condition import generic_vector
from ...solvers.constrained.edges import ON_EDGE, ConstrainedObjective, Domain, domain_of
from ...solvers.constrained.multipliers import FINAL_RHO
from ...solvers.objective import MAX_HESSIAN_RATIO, Objective, Point
from ...solvers.optimality import default_tol
from ...solvers.penalty import Penalty
from ...solvers.plan import MAX_BATCH_ENTRIES
from ...solvers.scaling import FIELDS, Scaling

FADED = 1e-2  # a row has faded once its residual is below this share of the typical one


class RowInfluence(NamedTuple):
    """For one predictor, with an entry a row. Each is weighted, and zero unless the row counts."""

    counts: Array  # whether it has a weight, has not faded, and is not on an edge
    residual: Array  # its absolute value
    curvature: Array
    noise: Array  # the residual's rounding error, over eps
    edge_noise: Array  # only for a row on an edge: the rounding error of its eta, over eps


class Influence(NamedTuple):
    """What a chunk needs in order to find its rows' influence at one point."""

    loss: Loss
    theta: Array
    scrambled: Array  # theta with other signs, so that terms which cancel in eta show their size
    faded: Array  # the residual below which a row has faded, for each predictor
    domain: Domain | None
    on_edge: Array | None  # the distance within which a row is on an edge

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Influence":
        theta, faded = point.theta, FADED * point.residual_norm / objective.scaling.sqrt_weight
        scrambled = theta * 4 * (generic_vector(objective.space, objective.size) - 1.5)
        near = None
        if isinstance(objective, ConstrainedObjective):
            near = ON_EDGE * objective.margin(theta)
        return cls(objective.loss, theta, scrambled, faded, domain_of(objective), near)

    def of(self, chunk: Chunk) -> list[RowInfluence]:
        space, etas, rows = chunk.leading.space, chunk.predictors(self.theta), []
        xp, terms, escapes = space.xp, self.loss.evaluate(chunk.y, etas), self.loss.escape(chunk.y)
        held = xp.zeros_like(etas[0]) != 0
        if self.domain is not None:
            held = self.domain.distances(chunk, chunk.y, etas[0]) <= self.on_edge
        for k, scrambled in enumerate(chunk.predictors(self.scrambled)):
            residual, hessian = abs(terms.gradient[k]), abs(terms.hessian[k][k])
            counts = ~held & ((escapes[k] == 0) | (residual >= self.faded[..., k : k + 1]))
            counts = counts if chunk.live is None else counts & chunk.live
            # Near an edge the information is infinite, even where the loss is a straight line.
            curvature = xp.minimum(terms.information[k][k], MAX_HESSIAN_RATIO * hessian)
            eta_size = self.loss.unit + abs(etas[k]) + abs(scrambled)
            noise = hessian * eta_size
            if self.domain is not None:  # a residual that is mostly rounding must not excuse much
                noise = xp.minimum(noise, default_tol(space) / space.eps * residual)
            noise = residual + xp.maximum(curvature * eta_size, noise)
            each = [xp.where(counts, v, 0.0) for v in (residual, curvature, noise)]
            each.append(xp.where(held & (k == 0), eta_size, 0.0))
            rows.append(RowInfluence(counts, *map(chunk.weigh, each)))
        return rows

    def mean_noise(self, objective: Objective) -> tuple[Array, Array]:
        """The mean ``noise`` of each predictor ``(..., K)``, and the mean ``edge_noise``."""
        noise, on_edge = objective.rows.sum(_total_noise, self)
        return noise / objective.n + objective.space.tiny, on_edge / objective.n

    def find_hidden(self, objective: Objective, ratio: float) -> tuple[Array, Array]:
        """Whether some row is ``ratio`` times quieter than the average, and whether some faded."""
        limit = self.mean_noise(objective)[0] / ratio
        quiet, faded = objective.rows.sum(_count_hidden, self, limit)
        return quiet > 0, faded > 0


def _total_noise(chunk: Chunk, influence: Influence) -> tuple[Array, Array]:
    rows = influence.of(chunk)
    return concat_last([total(row.noise) for row in rows]), total(rows[0].edge_noise)


def _count_hidden(chunk: Chunk, influence: Influence, limit: Array) -> tuple[Array, Array]:
    rows, live = influence.of(chunk), chunk.prior() > 0
    quiet = rows[0].counts & (rows[0].noise < limit[..., :1])
    return chunk.count(quiet), sum(chunk.count(live & ~row.counts) for row in rows)


@pytree(*FIELDS, "terms", "noise")
@dataclass(frozen=True, kw_only=True)
class TermwiseScaling(Scaling):
    """Each entry of the gradient is measured against the terms that add up to it at one point."""

    terms: Array
    noise: Array  # their rounding error, over eps

    def gradient_sizes(self, residual_norm: Array, eta_error: Array) -> tuple[Array, Array]:
        bound = self.space.xp.minimum(self.norms * self.per_parameter(residual_norm), self.terms)
        return bound, bound + self.noise

    def restrict(self, index: Array, widths: tuple[int, ...]) -> Self:
        terms, noise = take_each(index, self.terms, self.noise)
        return replace(super().restrict(index, widths), terms=terms, noise=noise)

    def take(self, members: BatchIndex) -> Self:
        return replace(super().take(members), terms=members(self.terms), noise=members(self.noise))


def with_termwise_scaling(objective: Objective, penalty: Penalty, point: Point) -> Objective:
    xp, scaling, root_n = objective.space.xp, objective.scaling, math.sqrt(objective.n)
    influence, domain = Influence.at(objective, point), domain_of(objective)
    # A multiplier's rounding is one term and not n of them, so it is spared the root of n below.
    rho = 0.0 if domain is None else FINAL_RHO * root_n * domain.information
    noise, on_edge = influence.mean_noise(objective)
    unit = noise + rho * on_edge  # in which no square overflows
    squares = objective.rows.sum(_squared_terms, influence, unit, rho)
    size = root_n * scaling.per_parameter(unit)
    terms, noise = (size * xp.sqrt(xp.maximum(s, 0.0)) for s in squares)
    if domain is None and objective.n * math.prod(point.theta.shape) <= MAX_BATCH_ENTRIES:
        # That bound is up to root n too high for a column that a few loud rows dominate.
        summed = 2 * objective.rows.sum(_summed_noise, influence)[0]
        noise = xp.where(summed > 0, xp.minimum(noise, summed), noise)

    # A column that only faded rows have is one that separates, and keeps the usual scale. If it is
    # penalized instead, those rows and the penalty are its only terms.
    usual = scaling.norms * scaling.per_parameter(point.residual_norm)
    if domain is not None:  # the residual of a row at an edge may be as good as infinite
        typical = domain.information * domain.room() * scaling.sqrt_weight
        usual = xp.minimum(usual, scaling.norms * typical)
    own = abs(point.gradient) + abs(penalty.add_ridge(0 * point.theta, point.theta))
    usual = xp.where(penalty.unpenalized, usual, xp.minimum(usual, own + penalty.strength))
    rounding = xp.where(penalty.unpenalized, usual, -math.log(objective.space.eps) * usual)
    terms, noise = xp.where(noise > 0, terms, usual), xp.where(noise > 0, noise, rounding)
    if len(scaling.widths) > 1:  # predictors that move together pass on each other's rounding
        noise = noise + penalty.add_ridge_diagonal(0 * noise) / scaling.rms
    plain = {name: getattr(scaling, name) for name in FIELDS}
    return replace(objective, scaling=TermwiseScaling(**plain, terms=terms, noise=noise))


def _squared_terms(
    chunk: Chunk, influence: Influence, unit: Array, rho: Array | float
) -> tuple[Array, Array]:
    terms, noise = [], []
    for k, (X, row) in enumerate(zip(chunk.designs, influence.of(chunk))):
        own = unit[..., k : k + 1]
        terms.append(X.approx_squares((row.residual / own) ** 2))
        noise.append(X.approx_squares(((row.noise + rho * row.edge_noise) / own) ** 2))
    return concat_last(terms), concat_last(noise)


def _summed_noise(chunk: Chunk, influence: Influence) -> tuple[Array]:
    sizes = (abs(densify(X).array) for X in chunk.designs)
    return (concat_last([times(X.mT, row.noise) for X, row in zip(sizes, influence.of(chunk))]),)
