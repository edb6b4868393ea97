"""Whether an optimum exists, decided from the data and not from the solver's steps.

None does if some direction d that costs no penalty takes some rows towards a perfect fit, and no
row away from one. The gradient then fades without vanishing, and so does any sign of it in a step.
One Gram matrix usually proves that there is no such d. Where it cannot, a linear program decides.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array, anywhere, namespace, to_numpy
from ..families.base import Loss
from ..operators.rows import Chunk, Rows
from ..solvers.influence import MOST_ENTRIES, only_for
from ..solvers.objective import Objective, Point
from ..solvers.penalty import Penalty
from ..solvers.rank import outside_matrix
from ..solvers.separation import PART
from ..solvers.stopping import Solution
from .culprits import constant_response
from .cutting import best_direction
from .setup import Setup

WIDEST = 1000  # more columns than this are not worth a Gram matrix
ROWS_PER_COLUMN = 4  # in each instalment of the linear program's constraints
SPARE_ROWS = 200  # and this many more, so that a narrow problem needs few instalments
LARGEST = 2**19  # entries in an instalment, which then takes seconds
ROUNDS = 30  # the most instalments
# With rows and d of size 1: less harm to a row is rounding, and less gain in all is not separation.
HARM, GAIN = 1e-8, 1e-6
STORED = 4  # such a row's product with d is off by about this many eps, as its entries were rounded
CLEAR = 0.1  # where that much harm is allowed, some row must gain this much
ORDINARY = 0.1  # a column's size is this quantile of its entries', which far rows cannot raise
ROUNDING = 16  # an eigenvalue is off by less than this many eps of the largest entry, a column
SAFETY = 2  # the least singular value must be this many times the violation, for a proof


def unless_separated(setup: Setup, penalty: Penalty, found: Solution, members: Array) -> Solution:
    """``found``, with no claim of convergence for those ``members`` that have no optimum."""
    space, (lower, upper) = setup.objective.space, penalty.bounds
    down, up = members & (lower == -math.inf), members & (upper == math.inf)
    _, diverging, hopeless = _ways_out(setup, penalty, found, members, down, up, down | up)
    converged = to_numpy(found.converged) & ~hopeless & ~diverging.any(axis=-1, keepdims=True)
    converged, diverging = (space.asarray(1.0 * mask) != 0 for mask in (converged, diverging))
    return found._replace(converged=converged, diverging=found.diverging | diverging)


def towards_bounds(
    setup: Setup, penalty: Penalty, members: Array, found: Solution, down: Array, up: Array
) -> np.ndarray | None:
    """The `Directions` of a loss that is a sum over rows."""
    lower, upper = penalty.bounds
    ended = (down & (lower > -math.inf)) | (up & (upper < math.inf))
    way, _, _ = _ways_out(setup, penalty, found, members, down, up, ended)
    return way if way.any() else None


def _ways_out(
    setup: Setup,
    penalty: Penalty,
    found: Solution,
    members: Array,
    down: Array,
    up: Array,
    wanted: Array,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A d for each member, the parameters that take part, and the members too wide to have none.

    Parameters may go ``down`` and ``up`` as marked. A predictor with no ``wanted`` one is skipped.
    """
    objective = setup.objective
    free = outside_matrix(penalty, members & penalty.weightless & (down | up))
    loose, wanted = to_numpy(free), to_numpy(free & wanted)
    way, hopeless = np.zeros(loose.shape), np.zeros((*loose.shape[:-1], 1), bool)
    diverging, anyone = np.zeros_like(loose), np.sum(loose.reshape(-1, objective.size), 0)
    for k, layout in enumerate(setup.layouts):
        index = layout.start + np.flatnonzero(anyone[layout.start : layout.first + layout.p])
        # The steps always show an intercept that runs away alone.
        if not wanted[..., index[index >= layout.first]].any() or not objective.by_rows:
            continue
        violation = penalty.violation(found.point.theta, found.point.gradient)
        test = partial(_may_escape, k, index, layout.start)
        (mask,) = only_for(members, test, objective, found.point, free, violation)
        unproven = to_numpy(mask)[..., 0] & loose[..., index].any(axis=-1)
        if not unproven.any():
            continue
        if not _is_affordable(setup, len(index)):
            # As many free parameters as rows can nearly always separate them.
            hopeless |= (unproven & (loose[..., index].sum(axis=-1) >= objective.n))[..., None]
            continue
        rows = setup.data.rows.map(_on_host, objective.loss, k, index - layout.first)
        limits = np.stack([loose & to_numpy(allowed) for allowed in (down, up)], axis=-1)
        for at in map(tuple, np.argwhere(unproven)):
            box = limits[at][index] * np.array([-1.0, 1.0])
            centred = index[0] < layout.first and box[0].all()
            part = rows.map(_member, loose.shape[:-1], at)
            way[at][index], diverging[at][index] = _way_out(part, box, centred, objective.space.eps)
        if layout.center is not None:  # theta's intercept goes with the centred columns
            coef = way[..., layout.first : layout.first + layout.p]
            way[..., layout.start] += np.sum(coef * to_numpy(layout.center), axis=-1)
    return way, diverging, hopeless


def if_confirmed(setup: Setup, penalty: Penalty, found: Solution) -> Solution:
    """``found``, less any separation that light rows would have stopped, later on."""
    objective, space = setup.objective, setup.objective.space
    members = space.xp.any(found.diverging, axis=-1, keepdims=True) & objective.uneven
    plain = len(objective.widths) == 1 and penalty.matrix is None and not setup.has_basis
    if not (plain and anywhere(members) and _is_affordable(setup, objective.size)):
        return found
    members = members & (objective.rows.sum(_escapes, objective.loss, 0)[0] > 0)
    members = members & (space.asarray(1.0 * np.expand_dims(constant_response(setup), -1)) == 0)
    again = unless_separated(
        setup, penalty, found._replace(diverging=found.diverging & False), members
    )
    refuted = members & ~space.xp.any(again.diverging, axis=-1, keepdims=True)
    return found._replace(diverging=found.diverging & ~refuted)


def _may_escape(
    k: int, index: np.ndarray, start: int, objective: Objective, point: Point, *more: Array
) -> tuple[Array]:
    """Whether some rows have an escape, and nothing proves that they cannot take it."""
    some = objective.rows.sum(_escapes, objective.loss, k)[0] + 0 * point.loss > 0
    if len(index) > WIDEST or not anywhere(some):
        return (some,)
    held = _is_held(k, index, start, objective, point, *more)
    return (some & (objective.space.asarray(1.0 * np.expand_dims(held, -1)) == 0),)


def _escapes(chunk: Chunk, loss: Loss, k: int) -> tuple[Array]:
    return (chunk.total(abs(loss.escape(chunk.y)[k])),)


def _is_affordable(setup: Setup, width: int) -> bool:
    objective = setup.objective
    copies = 0 if objective.rows.remote else objective.n * width
    return copies <= MOST_ENTRIES and width * min(objective.n, ROWS_PER_COLUMN * width) <= LARGEST


def _is_held(
    k: int,
    index: np.ndarray,
    start: int,
    objective: Objective,
    point: Point,
    free: Array,
    violation: Array,
) -> np.ndarray:
    """Whether the rows' pulls u prove that no d exists among the parameters ``index``.

    Along d no term u_i x_i . d of the gradient is positive, so their norm is at most their sum:
    |U X d| <= |violation| |d|. That cannot be if U X has no singular value so small.
    """
    space, unit = (
        objective.space,
        (point.score * objective.sqrt_weight / objective.n)[..., k : k + 1],
    )
    own = space.indices(index - start)
    (gram,) = objective.rows.sum(_pulls, objective.loss, point.theta, unit, k, own)
    violation = violation / unit / objective.spreads
    scale = to_numpy(free)[..., index] / to_numpy(objective.spreads)[..., index].astype(float)
    gram = to_numpy(gram) * scale[..., None] * scale[..., None, :]
    violation = np.where(scale > 0, to_numpy(violation)[..., index], 0.0).astype(float).clip(min=0)
    largest = np.maximum(np.max(gram, axis=(-1, -2)), objective.n)[..., None]
    gram = gram + np.eye(len(index)) * (largest * (scale == 0))[..., None]
    least = np.linalg.eigvalsh(np.where(np.isfinite(gram), gram, 0.0))[..., 0]
    rounding = ROUNDING * len(index) * space.eps * largest[..., 0]
    return least > SAFETY**2 * np.sum(violation**2, axis=-1) + rounding


def _pulls(
    chunk: Chunk, loss: Loss, theta: Array, unit: Array, k: int, index: Array
) -> tuple[Array]:
    """X' U U X. A row with no escape does not move along d, so any u will do for it."""
    xp, pull = namespace(theta), loss.evaluate(chunk.y, chunk.predictors(theta)).gradient[k]
    u = xp.where(loss.escape(chunk.y)[k] == 0, xp.sign(chunk.prior()), chunk.weigh(pull) / unit)
    return (chunk.designs[k].columns(index).gram(xp.minimum(u * u, xp.ones_like(u))),)


class _Part(NamedTuple):
    """Some rows, on the host."""

    X: np.ndarray
    way: np.ndarray  # see Loss.escape
    live: np.ndarray


def _on_host(chunk: Chunk, loss: Loss, k: int, columns: np.ndarray) -> _Part:
    """Column -1 is the intercept's."""
    design = chunk.designs[k]
    X = to_numpy(design.values(design.space.indices(columns[columns >= 0])))
    X = np.concatenate([np.ones_like(X[..., : int(columns[0] < 0)]), X], axis=-1)
    return _Part(X, to_numpy(loss.escape(chunk.y)[k]), to_numpy(chunk.prior()) > 0)


def _member(part: _Part, batch: tuple[int, ...], at: tuple[int, ...]) -> _Part:
    X = np.broadcast_to(part.X, (*batch, *part.X.shape[-2:]))[at]
    way, live = (np.broadcast_to(v, (*batch, len(X)))[at] for v in part[1:])
    return _Part(X[live].astype(float), way[live], live[live])


def _way_out(
    rows: Rows, box: np.ndarray, centred: bool, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """The d with the signs of ``box`` that gains most, or zeros; and the columns that take part."""
    most = ROWS_PER_COLUMN * len(box) + SPARE_ROWS
    sample = np.concatenate(rows.sum(_sample, most)[1])
    centre = np.median(sample, axis=0) * centred * (np.arange(len(box)) > 0)
    columns = abs(sample - centre).T
    sizes = [np.quantile(v[v > 0], ORDINARY, method="lower") if v.any() else 0 for v in columns]
    largest = np.max(rows.sum(_largest, centre)[1], axis=0)
    units = np.where(sizes, sizes, largest + (largest == 0))
    rows = rows.map(_balanced, centre, units)

    def objections(slack: float, d: np.ndarray) -> np.ndarray:
        harms = np.concatenate(rows.sum(_harms, d, most)[1])
        return harms[np.argsort(-harms @ d)[: most if (harms @ d > slack + HARM).any() else 0]]

    (wish,), slack = rows.sum(_wish), STORED * eps
    d = best_direction(wish, box, partial(objections, 0.0), GAIN, ROUNDS)
    if not d.any() and slack > HARM:
        # In float32, columns that differ in one row alone differ by their rounding in all others.
        d = best_direction(wish, box, partial(objections, slack), slack**0.5, ROUNDS, slack)
        d = d * (max(rows.sum(_best_gain, d)[1]) > CLEAR)
    way = d / units
    way[0] -= way @ centre
    return way, abs(d) > PART * abs(d).max()


def _sample(part: _Part, most: int) -> tuple[np.ndarray, list[np.ndarray]]:
    return np.zeros(1), [part.X[:: len(part.X) // most + 1]]


def _largest(part: _Part, centre: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    return np.zeros(1), [abs(part.X - centre).max(axis=0, initial=0)]


def _balanced(part: _Part, centre: np.ndarray, sizes: np.ndarray) -> _Part:
    """Neither a column's scale nor a row's changes which directions separate."""
    X = (part.X - centre) / sizes
    return part._replace(X=X / np.maximum(abs(X).max(axis=1, keepdims=True), 1))


def _wish(part: _Part) -> tuple[np.ndarray]:
    return (part.way @ part.X,)


def _best_gain(part: _Part, d: np.ndarray) -> tuple[np.ndarray, list[float]]:
    return np.zeros(1), [(part.way * (part.X @ d)).max(initial=0)]


def _harms(part: _Part, d: np.ndarray, most: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The constraints ``a . d <= 0`` that ``d`` comes nearest to breaking, or breaks the worst."""
    A = np.r_[-part.X[part.way >= 0], part.X[part.way <= 0]]
    return np.zeros(1), [A[np.argsort(-A @ d)[:most]]]
