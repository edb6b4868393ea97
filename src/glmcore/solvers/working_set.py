"""Working sets: solve for the few parameters that matter, and certify over all of them."""

import math
from dataclasses import replace

from ..backend import Array, jitted, namespace, scatter, top_indices, true_indices
from ..operators.base import GRAM_LIMIT
from .costs import SHARE, is_wide
from .curvature import Curvature
from .misfit import despite_misfit
from .newton import minimize
from .objective import Objective, Point
from .optimality import Certificate, certify
from .penalty import Penalty
from .stopping import Control, Solution
from .walls import around_walls

# The first set is larger where columns are cheap (products) or rounds are dear (remote rows).
FIRST, FIRST_REMOTE, FIRST_BY_PRODUCTS = 64, 384, 2048
LEAST_ROOM = 10  # new parameters that a set has room for, however few the rows are
SPARE = 5  # places for those that nearly violate, and one more for every
KEPT_PER_SPARE = 25  # so many that are kept
CROWD = 20  # violators: with more, and over a quarter of those kept, the set will change again
ROUGH = 0.01  # the share of the violation that is left on such a set


def solve(curvature: Curvature, penalty: Penalty, point: Point, control: Control) -> Solution:
    """`minimize`, on a growing set of parameters if there are many and most will stay zero."""
    retrying = despite_misfit if curvature.objective.edges is None else around_walls
    return retrying(_solve, curvature, penalty, point, control)


def _solve(curvature: Curvature, penalty: Penalty, point: Point, control: Control) -> Solution:
    objective, xp = curvature.objective, curvature.objective.space.xp
    if penalty.smooth or not curvature.sifts or not is_wide(objective):
        return minimize(curvature, penalty, point, control)
    n_iter, diverging = xp.zeros_like(point.loss), xp.zeros_like(point.theta) != 0
    certificate, hopeful = certify(objective, penalty, point), n_iter == 0
    first = FIRST_REMOTE if objective.rows.remote else FIRST
    first = FIRST_BY_PRODUCTS if objective.gram_width < GRAM_LIMIT else first
    known = curvature.sifted if curvature.on_path and curvature.compiles else None  # it is padded
    while True:
        rank, kept, violators = rank_parameters(objective, penalty, point, certificate)
        room = max(kept, min(first, objective.n), LEAST_ROOM)
        count = kept + min(violators + SPARE + kept // KEPT_PER_SPARE, room)
        if known and int(_claims_met(rank, known[0])) < kept + violators:
            known = None  # or else the last set serves again, with its matrix
        index = known[0] if known else best_ranked(rank, count, penalty)
        inner = replace(control, max_iter=xp.where(hopeful, control.max_iter - n_iter, 0.0))
        if count > SHARE * objective.size or index.shape[0] == objective.size:
            last = minimize(curvature, penalty, point, inner)
            diverging, n_iter = diverging | last.diverging, n_iter + last.n_iter
            converged = last.converged & hopeful
            return last._replace(n_iter=n_iter, converged=converged, diverging=diverging)
        rough = violators > max(CROWD, kept // 4)
        # A certificate that holds must still be polished: beside a wall it excuses much.
        if rough := rough and bool(xp.any(certificate.optimality > control.tol)):
            tol = xp.maximum(ROUGH * xp.minimum(certificate.optimality, 1.0), control.tol)
            inner = replace(inner, tol=tol, polish=False)

        own = known[1] if known else Curvature(objective.restrict(index))
        curvature.sifted = known = (index, own) if penalty.groups is None else None
        part, inner = own.objective, _on_part(inner, index, objective.size)
        found = minimize(own, penalty.restrict(index), point.restrict(index), inner)
        moved = bool(xp.any(found.n_iter > 0))
        if moved:
            theta = found.point.theta
            point = part.evaluate_whole(theta, scatter(theta, index, objective.size))
            certificate = certify(objective, penalty, point)
        n_iter, hopeful = n_iter + found.n_iter, hopeful & found.converged
        diverging = diverging | spread_mask(found.diverging, index, objective)
        converged = hopeful & (certificate.optimality <= control.tol)
        if not moved or not bool(xp.any(hopeful & (~converged | rough))):
            optimality = certificate.optimality
            return Solution(point, optimality, n_iter, converged, diverging, found.softness)


def rank_parameters(
    objective: Objective, penalty: Penalty, point: Point, certificate: Certificate
) -> tuple[Array, int, int]:
    """Each parameter's claim to a place, how many must have one, and how many others violate."""
    rank, kept, violators = _rank(point, certificate.violation, objective, penalty)
    return rank, int(kept), int(violators)


def best_ranked(rank: Array, count: int, penalty: Penalty) -> Array:
    """The first ``count`` parameters, and the rest of their groups: a part might stay at zero."""
    xp, index = namespace(rank), top_indices(rank, count)
    if penalty.groups is None:
        return index
    chosen = scatter(xp.ones_like(xp.take(rank, index)), index, rank.shape[0]) > 0
    whole = xp.reshape(chosen | penalty.groups.any(chosen), (-1, rank.shape[0]))
    return true_indices(xp.any(whole, axis=0))


@jitted
def _rank(
    point: Point, violation: Array, objective: Objective, penalty: Penalty
) -> tuple[Array, ...]:
    xp, (lower, upper) = objective.space.xp, penalty.bounds
    needed = (point.theta != 0) | (~penalty.kinked & (lower < upper))
    claim = violation / (
        objective.norms * (objective.per_parameter(point.score) + objective.space.tiny**0.5)
    )
    if (groups := penalty.groups) is not None:  # a group's members share their mean claim
        inside = groups.members & xp.isfinite(claim)
        counts = groups.total(xp.astype(inside, claim.dtype))
        claim = xp.where(inside, groups.total(xp.where(inside, claim, 0.0)) / counts, claim)
        claim = xp.where(violation > 0, abs(claim), claim)
        needed = needed | groups.any(needed)
    claim = xp.where(needed, math.inf, xp.where(xp.isnan(claim), -math.inf, claim))
    rank = xp.max(xp.reshape(claim, (-1, objective.size)), axis=0)
    kept = xp.count_nonzero(rank == math.inf)
    return rank, kept, xp.count_nonzero(rank > 0) - kept


@jitted
def _claims_met(rank: Array, index: Array) -> Array:
    xp = namespace(rank)
    return xp.count_nonzero(xp.take(rank, index) > 0)


def _on_part(control: Control, index: Array, size: int) -> Control:
    callback = control.callback
    if callback is None:
        return control
    return replace(
        control, callback=lambda theta, *rest: callback(scatter(theta, index, size), *rest)
    )


@jitted
def spread_mask(mask: Array, index: Array, objective: Objective) -> Array:
    space = objective.space
    return scatter(space.xp.astype(mask, space.dtype), index, objective.size) != 0
