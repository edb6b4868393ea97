"""Whether an optimum exists, decided from the data and not from the solver's steps (Konis, 2007).

None does if there is a *ray*: a direction d that costs no penalty, takes some rows towards a
perfect fit, and takes no row away from one. The gradient then fades, and so does any sign of the
ray in a step. One Gram matrix usually proves that there is no ray. Else a linear program decides.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, anywhere, namespace, to_numpy
from ...families.base import Loss
from ...operators.rows import Chunk, Rows
from ...solvers.objective import Objective, Point
from ...solvers.penalty import Penalty
from ...solvers.plan import MAX_BATCH_ENTRIES, MAX_CHECKED_COLUMNS, MAX_COPIED_ENTRIES
from ...solvers.separation import NEGLIGIBLE
from ...solvers.solution import Solution
from ..rank import outside_matrix
from ..separated_levels import constant_response
from ..setup import Setup
from .candidate import Candidate, only_for
from .cutting_planes import best_direction

CUTS_PER_COLUMN = 4  # the constraints that each round of the linear program adds
MAX_ROUNDS = 30
# With rows and d of size 1, less harm to a row is rounding, and less gain in all is no separation.
MAX_HARM, MIN_GAIN = 1e-8, 1e-6


def find_separation(fit: Candidate) -> Candidate:
    """Take back the claim of convergence from the unusual members that have no optimum."""
    space, rays = fit.setup.objective.space, _unbounded_rays(fit, has_faded_gradient(fit))
    diverging, undecided = (space.asarray(1.0 * mask) != 0 for mask in rays[1:])
    found = fit.solution.with_diverging(diverging)
    return fit._replace(solution=found._replace(converged=found.converged & ~undecided))


def refute_separation(fit: Candidate) -> Candidate:
    """With uneven weights, take back a finding of separation that the linear program denies."""
    setup, objective, space = fit.setup, fit.setup.objective, fit.setup.objective.space
    members = fit.solution.is_separated() & setup.uneven
    plain = len(setup.layouts) == 1 and fit.penalty.matrix is None and not setup.has_basis
    if not (plain and anywhere(members) and _is_affordable(objective, objective.size)):
        return fit
    members = members & (objective.rows.sum(_count_escapes, objective.loss, 0)[0] > 0)
    confirmed = _unbounded_rays(fit, members).diverging.any(axis=-1) | constant_response(setup)
    refuted = members & (space.asarray(1.0 * np.expand_dims(confirmed, -1)) == 0)
    return fit._replace(solution=fit.solution._replace(diverging=fit.solution.diverging & ~refuted))


def has_faded_gradient(fit: Candidate) -> Array:
    """The unusual members that are at least near the tolerance, and not known to be separated."""
    found = fit.solution
    return fit.unusual & (found.optimality <= fit.control.tol**0.5) & ~found.is_separated()


class Rays(NamedTuple):
    direction: np.ndarray  # for each member, a ray or zeros
    diverging: np.ndarray  # a mask of the parameters that take part in it
    undecided: np.ndarray  # the members too large to examine, and so wide that they likely have one


def _unbounded_rays(fit: Candidate, members: Array) -> Rays:
    lower, upper = fit.penalty.bounds
    down, up = members & (lower == -math.inf), members & (upper == math.inf)
    return descent_rays(fit.setup, fit.penalty, fit.solution, members, down, up, down | up)


def descent_rays(
    setup: Setup,
    penalty: Penalty,
    found: Solution,
    members: Array,
    down: Array,
    up: Array,
    wanted: Array,
) -> Rays:
    """Parameters may go ``down`` and ``up`` as marked. Only predictors ``wanted`` count."""
    objective = setup.objective
    free = outside_matrix(penalty, members & penalty.unpenalized & (down | up))
    mask, wanted = to_numpy(free), to_numpy(free & wanted)
    rays = Rays(np.zeros(mask.shape), np.zeros_like(mask), np.zeros((*mask.shape[:-1], 1), bool))
    in_any = np.atleast_1d(mask.reshape(-1, objective.size).any(axis=0))
    for k, layout in enumerate(setup.layouts):
        index = layout.start + np.flatnonzero(in_any[layout.start : layout.first + layout.p])
        # The steps always show an intercept that runs away alone.
        if not wanted[..., index[index >= layout.first]].any() or not objective.is_row_sum:
            continue
        violation = penalty.violation(found.point.theta, found.point.gradient)
        test = partial(_may_have_ray, k, index)
        (may,) = only_for(members, test, objective, found.point, free, violation)
        unproven = to_numpy(may)[..., 0] & mask[..., index].any(axis=-1)
        if not unproven.any():
            continue
        if not _is_affordable(objective, len(index)):
            rays.undecided[..., 0] |= unproven & (mask[..., index].sum(axis=-1) >= objective.n)
            continue
        rows = setup.data.rows.map(_on_host, objective.loss, k, index - layout.first)
        allowed = np.stack([mask & to_numpy(way) for way in (down, up)], axis=-1)
        for at in map(tuple, np.argwhere(unproven)):
            box = allowed[at][index] * np.array([-1.0, 1.0])
            own = rows.map(_member, mask.shape[:-1], at)
            has_intercept = index[0] < layout.first and box[0].all()
            best = _best_ray(own, box, has_intercept, objective.space.eps)
            rays.direction[at][index], rays.diverging[at][index] = best
        if layout.center is not None:  # theta's intercept goes with the centred columns
            coef = rays.direction[..., layout.first : layout.first + layout.p]
            rays.direction[..., layout.start] += np.sum(coef * to_numpy(layout.center), axis=-1)
    return rays


def _is_affordable(objective: Objective, width: int) -> bool:
    """The program needs a dense copy of the columns, and a round should take only seconds."""
    copied = 0 if objective.rows.remote else objective.n * width
    in_a_round = width * min(objective.n, CUTS_PER_COLUMN * width)
    return copied <= MAX_COPIED_ENTRIES and 2 * in_a_round <= MAX_BATCH_ENTRIES


def _may_have_ray(
    k: int, index: np.ndarray, objective: Objective, point: Point, free: Array, violation: Array
) -> tuple[Array]:
    """Whether some rows have an escape, and the residuals u fail to prove that there is no ray.

    Along a ray no term u_i x_i . d of the gradient is positive, so their norm is at most their sum:
    |U X d| <= |violation| |d|. That cannot be if U X has no singular value so small.
    """
    space, scaling, n = objective.space, objective.scaling, objective.n
    escapes = objective.rows.sum(_count_escapes, objective.loss, k)[0] + 0 * point.loss > 0
    if len(index) > MAX_CHECKED_COLUMNS or not anywhere(escapes):
        return (escapes,)
    unit = (point.residual_norm * scaling.sqrt_weight / n)[..., k : k + 1]
    own = space.indices(index - sum(scaling.widths[:k]))
    (gram,) = objective.rows.sum(_residual_gram, objective.loss, point.theta, unit, k, own)
    scale = to_numpy(free)[..., index] / to_numpy(scaling.rms)[..., index].astype(float)
    gram = to_numpy(gram) * scale[..., None] * scale[..., None, :]
    violation = to_numpy(violation / unit / scaling.rms)[..., index]
    violation = np.where(scale > 0, violation, 0.0).astype(float).clip(min=0)
    largest = np.maximum(np.max(gram, axis=(-1, -2)), n)[..., None]
    gram = gram + np.eye(len(index)) * (largest * (scale == 0))[..., None]
    least = np.linalg.eigvalsh(np.where(np.isfinite(gram), gram, 0.0))[..., :1]
    rounding = 16 * len(index) * space.eps * largest  # of an eigenvalue
    proved = least > np.sum((2 * violation) ** 2, axis=-1, keepdims=True) + rounding
    return (escapes & (space.asarray(1.0 * proved) == 0),)


def _count_escapes(chunk: Chunk, loss: Loss, k: int) -> tuple[Array]:
    return (chunk.total(abs(loss.escape(chunk.y)[k])),)


def _residual_gram(
    chunk: Chunk, loss: Loss, theta: Array, unit: Array, k: int, index: Array
) -> tuple[Array]:
    """``X' U U X``. A row with no escape does not move along a ray, so any u will do for it."""
    xp, residual = namespace(theta), loss.evaluate(chunk.y, chunk.predictors(theta)).gradient[k]
    u = xp.where(loss.escape(chunk.y)[k] == 0, xp.sign(chunk.prior()), chunk.weigh(residual) / unit)
    return (chunk.designs[k].columns(index).gram(xp.minimum(u * u, 1.0)),)


class _HostRows(NamedTuple):
    X: np.ndarray
    escape: np.ndarray  # see `Loss.escape`
    live: np.ndarray


def _on_host(chunk: Chunk, loss: Loss, k: int, columns: np.ndarray) -> _HostRows:
    """Column -1 is the intercept's."""
    design = chunk.designs[k]
    X = to_numpy(design.values(design.space.indices(columns[columns >= 0])))
    X = np.concatenate([np.ones_like(X[..., : int(columns[0] < 0)]), X], axis=-1)
    return _HostRows(X, to_numpy(loss.escape(chunk.y)[k]), to_numpy(chunk.prior()) > 0)


def _member(part: _HostRows, batch: tuple[int, ...], at: tuple[int, ...]) -> _HostRows:
    X = np.broadcast_to(part.X, (*batch, *part.X.shape[-2:]))[at]
    escape, live = (np.broadcast_to(v, (*batch, len(X)))[at] for v in part[1:])
    return _HostRows(X[live].astype(float), escape[live], live[live])


def _best_ray(
    rows: Rows, box: np.ndarray, has_intercept: bool, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ray with the signs of ``box`` that gains most, or zeros; and the columns in it."""
    most = CUTS_PER_COLUMN * len(box) + 200  # so that a narrow problem needs few rounds
    sample = np.concatenate(_collect(rows, lambda part: part.X[:: len(part.X) // most + 1]))
    centre = np.median(sample, axis=0) * has_intercept * (np.arange(len(box)) > 0)
    # A column's unit is a low quantile of its entries, which far rows cannot raise.
    columns = abs(sample - centre).T
    sizes = [np.quantile(v[v > 0], 0.1, method="lower") if v.any() else 0 for v in columns]
    each = _collect(rows, lambda part: abs(part.X - centre).max(axis=0, initial=0))
    largest = np.max(each, axis=0)
    units = np.where(sizes, sizes, largest + (largest == 0))
    rows = rows.map(_equilibrated, centre, units)

    def cuts(slack: float, d: np.ndarray) -> np.ndarray:
        A = np.concatenate(_collect(rows, partial(_tightest_constraints, d, most)))
        return A[np.argsort(-A @ d)[: most if (A @ d > slack + MAX_HARM).any() else 0]]

    gains, slack = np.sum(_collect(rows, lambda part: part.escape @ part.X), axis=0), 4 * eps
    d = best_direction(gains, box, partial(cuts, 0.0), MIN_GAIN, MAX_ROUNDS)
    if not d.any() and slack > MAX_HARM:
        # In float32, columns that differ in one row alone differ by their rounding in all others.
        # So allow that much harm, if some row then gains clearly.
        d = best_direction(gains, box, partial(cuts, slack), slack**0.5, MAX_ROUNDS, slack)
        gain = max(_collect(rows, lambda part: (part.escape * (part.X @ d)).max(initial=0)))
        d = d * (gain > 0.1)
    ray = d / units
    ray[0] -= ray @ centre
    return ray, abs(d) > NEGLIGIBLE * abs(d).max()


def _collect(rows: Rows, function: Callable[[_HostRows], Any]) -> list[Any]:
    """Each chunk's value of a function, in one pass."""
    return rows.sum(_in_a_list, function)[1]


def _in_a_list(part: _HostRows, function: Callable[[_HostRows], Any]) -> tuple[Any, ...]:
    return np.zeros(1), [function(part)]


def _equilibrated(part: _HostRows, centre: np.ndarray, units: np.ndarray) -> _HostRows:
    """Neither a column's scale nor a row's changes which directions are rays."""
    X = (part.X - centre) / units
    return part._replace(X=X / np.maximum(abs(X).max(axis=1, keepdims=True), 1))


def _tightest_constraints(d: np.ndarray, most: int, part: _HostRows) -> np.ndarray:
    """The constraints ``a . d <= 0`` that ``d`` breaks the worst, or comes nearest to breaking."""
    A = np.r_[-part.X[part.escape >= 0], part.X[part.escape <= 0]]
    return A[np.argsort(-A @ d)[:most]]
