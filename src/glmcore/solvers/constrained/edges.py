"""Where the edges are, and how near each row is to one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ...backend import Array, concat_last, namespace, pytree
from ...backend.batch import BatchIndex
from ...backend.linalg import dot
from ...families.base import Edge
from ...operators.rows import Chunk
from ..objective import FIELDS, Objective, Point
from ..optimality import ROUNDING, default_tol
from ..solution import Solution

ON_EDGE = 10  # a row that is within this many margins of an edge is on it


class Domain(NamedTuple):
    """The edges of the first predictor's domain, and a typical row well inside it."""

    edges: tuple[Edge, ...]
    eta: Array  # that row's predictor, (..., 1)
    information: Array  # and its curvature
    sizes: Array  # the root mean square of each column before centring, (..., P)

    def room(self) -> Array:
        """The distance from the typical row to the nearest edge."""
        first, last = (abs(self.eta - self.edges[k].eta) for k in (0, -1))
        return namespace(first).minimum(first, last)

    def locate(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's edge, the sign of the way in, and its distance: infinite if it has no edge."""
        xp = namespace(eta)
        at = inward = xp.zeros_like(eta)
        for edge in self.edges:
            reaches = (y == edge.mean) | (edge.mean == math.inf)
            at = xp.where(reaches, edge.eta, at)
            inward = xp.where(reaches, xp.sign(self.eta - edge.eta), inward)
        return at, inward, xp.where(inward == 0, math.inf, inward * (eta - at))

    def distances(self, chunk: Chunk, y: Array, eta: Array) -> Array:
        """Each row's distance from its edge. A row of weight zero has none."""
        xp, distance = namespace(y), self.locate(y, eta)[2]
        return distance if chunk.live is None else xp.where(chunk.live, distance, math.inf)


@pytree(*FIELDS, "domain")
@dataclass(frozen=True)
class ConstrainedObjective(Objective):
    domain: Domain

    def point(self, theta: Array, sums: tuple[Array, ...]) -> Point:
        """Curvature is unbounded near an edge. The certificate would take that for rounding, and
        excuse any gradient. So it counts for at most a hundred times a typical row's.
        """
        point, limit = super().point(theta, sums), 100 * self.domain.information
        norm = point.curvature_norm
        first = self.space.xp.minimum(norm[..., :1], limit * self.scaling.sqrt_weight)
        return point._replace(curvature_norm=concat_last([first, norm[..., 1:]]))

    def take(self, members: BatchIndex) -> Self:
        domain = Domain(self.domain.edges, *map(members, self.domain[1:]))
        return replace(super().take(members), domain=domain)

    def rounding(self, theta: Array) -> Array:
        """A bound on the rounding error of the caller's ``X @ coef + intercept + offset``."""
        terms = (theta * self.domain.sizes)[..., : self.scaling.widths[0]]
        size = self.space.xp.sqrt(dot(terms, terms)) + self.scaling.base_size[..., :1]
        return ROUNDING * self.space.eps * (size + abs(self.domain.eta))

    def margin(self, theta: Array) -> Array:
        """How far inside an edge its rows are held: negligible, but more than rounding."""
        return default_tol(self.space) / 10 * self.domain.room() + self.rounding(theta)

    def rows_within(self, margins: float, theta: Array) -> Array:
        """The number of rows that are within so many margins of their edge."""
        return self.rows.sum(_count_within, self.domain, theta, margins * self.margin(theta))[0]


def domain_of(objective: Objective) -> Domain | None:
    return objective.domain if isinstance(objective, ConstrainedObjective) else None


def rows_on_edge(objective: Objective, solution: Solution) -> Array:
    """The number of rows that a converged solution holds on an edge."""
    xp, none = objective.space.xp, 0 * solution.n_iter
    if not isinstance(objective, ConstrainedObjective):
        return none
    return xp.where(solution.converged, objective.rows_within(ON_EDGE, solution.point.theta), none)


def _count_within(chunk: Chunk, domain: Domain, theta: Array, limit: Array) -> tuple[Array]:
    return (chunk.count(domain.distances(chunk, chunk.y, chunk.predictors(theta)[0]) < limit),)
