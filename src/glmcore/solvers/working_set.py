"""Working sets: solve for the few parameters that matter, and certify over all of them.

Each round adds the parameters that violate the KKT conditions most, and at most doubles the set
(Massias, Gramfort and Salmon, 2018).
"""

import math
from dataclasses import replace
from functools import partial
from typing import Protocol

from ..backend import Array, anywhere, jitted, namespace, scatter, top_indices, true_indices
from ..families.base import Loss
from ..operators.rows import Chunk
from .objective import Objective, Point, chunk_sums
from .optimality import Certificate, certify
from .penalty import Penalty
from .scaling import Scaling
from .solution import Solution
from .stopping import Control

MAX_SHARE = 0.4  # a set with more than this share of the columns is not worth a copy of them
ROUGH = 0.01  # the share of the violation that is left on a set that will change again


class Restrictable(Protocol):
    """A solver that can give another for some of its parameters."""

    objective: Objective

    def restrict(self, index: Array) -> "Restrictable": ...

    def minimize(self, penalty: Penalty, start: Point, control: Control) -> Solution: ...


def solve_on_working_sets(
    solver: Restrictable,
    penalty: Penalty,
    point: Point,
    control: Control,
    first_size: int,
    last: Array | None,
) -> Solution:
    """``last`` is the set of an earlier solve, which serves again if nothing is missing."""
    objective, xp, size = solver.objective, solver.objective.space.xp, solver.objective.size
    n_iter, diverging = xp.zeros_like(point.loss), xp.zeros_like(point.theta) != 0
    certificate, going = certify(objective.scaling, penalty, point), n_iter == 0
    while True:
        priority, kept, violators = prioritize(objective.scaling, penalty, point, certificate)
        spare = 5 + kept // 25  # places for parameters that nearly violate
        count = kept + min(violators + spare, max(kept, first_size))
        if last is None or int(_count_needed(priority, last)) < kept + violators:
            last = highest(priority, count, penalty)
        inner = replace(control, max_iter=xp.where(going, control.max_iter - n_iter, 0.0))
        if count > MAX_SHARE * size or last.shape[0] == size:
            found = solver.minimize(penalty, point, inner)
            diverging, n_iter = diverging | found.diverging, n_iter + found.n_iter
            converged = found.converged & going
            return found._replace(n_iter=n_iter, converged=converged, diverging=diverging)

        rough = violators > max(20, kept // 4) and anywhere(certificate.optimality > control.tol)
        if rough:
            tol = xp.maximum(ROUGH * xp.minimum(certificate.optimality, 1.0), control.tol)
            inner = replace(inner, tol=tol, step_tol=math.inf)
        part, inner = solver.restrict(last), inner.through(partial(_expand, last, size))
        found = part.minimize(penalty.restrict(last), point.restrict(last), inner)

        if moved := anywhere(found.n_iter > 0):
            point = evaluate_all_columns(part.objective, found.point.theta, last, size)
            certificate = certify(objective.scaling, penalty, point)
        n_iter, going = n_iter + found.n_iter, going & found.converged
        diverging = diverging | expand_mask(found.diverging, last, objective.scaling)
        converged = going & (certificate.optimality <= control.tol)
        if not moved or not anywhere(going & (~converged | rough)):
            optimality = certificate.optimality
            return Solution(point, optimality, n_iter, converged, diverging, found.condition)


def prioritize(
    scaling: Scaling, penalty: Penalty, point: Point, certificate: Certificate
) -> tuple[Array, int, int]:
    """Return each parameter's priority, how many must stay, and how many others violate."""
    priority, kept, violators = _priority(point, certificate.violation, scaling, penalty)
    return priority, int(kept), int(violators)


def highest(priority: Array, count: int, penalty: Penalty) -> Array:
    """The first ``count`` parameters and the rest of their groups, since a part might stay zero."""
    xp, index, size = namespace(priority), top_indices(priority, count), priority.shape[0]
    if penalty.groups is None:
        return index
    chosen = scatter(xp.ones_like(xp.take(priority, index)), index, size) > 0
    return true_indices(xp.any(xp.reshape(chosen | penalty.groups.any(chosen), (-1, size)), axis=0))


def evaluate_all_columns(part: Objective, theta: Array, index: Array, size: int) -> Point:
    """Return the point of the whole problem, with eta computed from the columns of ``part``."""
    return part.point(scatter(theta, index, size), part.rows.sum(_all_columns, part.loss, theta))


@jitted
def expand_mask(mask: Array, index: Array, scaling: Scaling) -> Array:
    """Turn a mask of the parameters ``index`` into one of them all."""
    space = scaling.space
    return scatter(space.xp.astype(mask, space.dtype), index, sum(scaling.widths)) != 0


def _expand(index: Array, size: int, theta: Array) -> Array:
    return scatter(theta, index, size)


@jitted
def _all_columns(chunk: Chunk, loss: Loss, theta: Array) -> tuple[Array, ...]:
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    return chunk_sums(chunk._replace(designs=chunk.whole), terms)


@jitted
def _priority(
    point: Point, violation: Array, scaling: Scaling, penalty: Penalty
) -> tuple[Array, ...]:
    xp, kept = scaling.space.xp, (point.theta != 0) | penalty.interior(point.theta)
    residual_norm = scaling.per_parameter(point.residual_norm) + scaling.space.tiny**0.5
    priority = violation / (scaling.norms * residual_norm)
    if (groups := penalty.groups) is not None:  # a group's members share their mean priority
        inside = groups.members & xp.isfinite(priority)
        mean = groups.total(xp.where(inside, priority, 0.0))
        mean = mean / groups.total(xp.astype(inside, priority.dtype))
        priority = xp.where(inside, mean, priority)
        priority, kept = xp.where(violation > 0, abs(priority), priority), kept | groups.any(kept)
    priority = xp.where(kept, math.inf, xp.where(xp.isnan(priority), -math.inf, priority))
    priority = xp.max(xp.reshape(priority, (-1, priority.shape[-1])), axis=0)  # over the batch
    n_kept = xp.count_nonzero(priority == math.inf)
    return priority, n_kept, xp.count_nonzero(priority > 0) - n_kept


@jitted
def _count_needed(priority: Array, index: Array) -> Array:
    xp = namespace(priority)
    return xp.count_nonzero(xp.take(priority, index) > 0)
