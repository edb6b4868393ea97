"""Where the solver begins: any point at which the loss is finite will do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import (
    Array,
    Space,
    anywhere,
    concat_last,
    is_traced,
    jitted,
    maybe,
    namespace,
    repeat,
    when,
)
from ..backend.linalg import dot
from ..data.checks import numbers_in
from ..families import Family, Terms
from ..operators.host import as_real
from ..solvers.costs import is_wide
from ..solvers.curvature import Curvature, well_conditioned
from ..solvers.line_search import better_of
from ..solvers.newton import minimize
from ..solvers.objective import Point
from ..solvers.optimality import certify
from ..solvers.penalty import Penalty
from ..solvers.stopping import Control
from .setup import Setup

MARGINS = (0.5, 1.0, 0.5, 1e-2, 1e-4, 0.5)  # of the attempts of `_enter_domain`


def null_start(setup: Setup, family: Family, curvature: Curvature) -> Point:
    """The intercept at the average response and every coefficient at zero, if the domain allows."""
    space, xp, (eta, theta) = (
        setup.objective.space,
        setup.objective.space.xp,
        null_theta(setup, family),
    )
    point, penalty = curvature.evaluate(theta), setup.penalty
    if setup.start is not None:
        return point
    if setup.layouts[0].center is None and not setup.objective.loss.convex:
        # Zero may be far off, and a long step from there can land on a plateau of this loss.
        level = _enter_domain(setup, family, eta, space.full(1.0, 1), theta)
        point = better_of(curvature.evaluate(level), point, penalty)
    if not anywhere(~point.usable()) or (space.is_traced and _has_no_edge(family)):
        return point
    skipped = 0 if anywhere(penalty.kinked) else 1

    def attempt(k: Any, old: Point) -> tuple[Point, Array]:
        # A path begins with the penalized coefficients at zero, so the first attempt holds them.
        allowed = replace(setup, penalty=penalty.pin(penalty.kinked & (k + skipped == 0)))
        margin, start = space.asarray(MARGINS)[k + skipped], allowed.penalty.project(old.theta)
        # Heavy rows may put the average at the very edge, so the last attempt aims elsewhere.
        is_last = xp.ones_like(eta, dtype=xp.bool) & (k + skipped == len(MARGINS) - 1)
        inside = xp.where(is_last, family.link(space.full(0.5, 1)), eta)
        theta = _enter_domain(allowed, family, inside, margin + space.zeros(1), start)
        new = curvature.evaluate(xp.where(old.usable(), old.theta, theta))
        return new, ~new.usable()

    def enter() -> Point:
        return repeat(attempt, lambda _, found: found, point, len(MARGINS) - 1 - skipped)

    point = when(~point.usable(), enter, point)
    if not anywhere(point.usable()):
        raise ValueError(
            f"no start was found at which every row has a valid, finite mean ({family}); check "
            "that the offset and the bounds are on the link's scale, add an intercept if there is "
            "none, or choose another link" + "".join(f". Also, {d}" for d in setup.data.doubts)
        )
    return point


def _has_no_edge(family: Family) -> bool:
    """Whether only overflow can spoil a start, which is not worth compiling a search for."""
    return not family.edges and (bool(family.unit) or family == Family("gaussian"))


def null_theta(setup: Setup, family: Family) -> tuple[Array, Array]:
    """The predictor of the average response, and the parameters that come nearest to it."""
    if setup.start is not None:
        return setup.start[..., :1], setup.penalty.project(setup.start)
    offset = None if setup.layouts[0].center is None else setup.average_offset
    eta, theta = _level(setup.average_y, offset, family, *setup.batch, setup.objective.size)
    return eta, setup.penalty.project(theta)


@jitted
def _level(average: Array, offset: Array | None, family: Family, *shape: int) -> tuple[Array, ...]:
    """See `null_theta`. ``offset`` is None if there is no intercept."""
    space, eta = Space.of(average), family.link(family.distribution.start(average))
    xp, theta = space.xp, space.zeros(*shape)
    if maybe(~xp.isfinite(eta)):  # such as the log of a Gaussian's negative average
        eta = xp.where(xp.isfinite(eta), eta, family.link(space.full(0.5, 1)))
    return eta, theta if offset is None else concat_last([eta - offset, theta[..., 1:]])


def sample_start(setup: Setup, family: Family, curvature: Curvature) -> Point | None:
    """On tall data, a rough fit to a sample of rows, which saves the first two or three passes.

    The sample's Gram matrix is handed on. None if the sample proves to be a poor guide.
    """
    objective, xp = setup.objective, setup.objective.space.xp
    if curvature.exact and not is_wide(objective):  # one pass for the start and the only matrix
        point = objective.evaluate(null_theta(setup, family)[1], 1)
        return point if bool(xp.all(point.usable())) else None
    if (
        curvature.stride < 4
        or objective.rows.remote
        or is_wide(objective)
        or not objective.loss.convex
    ):
        return None
    rehearsal = Curvature(objective.sample(curvature.stride))
    rehearsal.slow *= 2  # early steps are slow with any matrix, and this one costs many of them
    rehearsal.compiles = False  # which would not leave its matrix behind
    null = rehearsal.evaluate(null_theta(setup, family)[1])
    if not (bool(xp.all(null.usable())) and well_conditioned(rehearsal.matrix(null))):
        return None
    tol = 0.03 * certify(objective, setup.penalty, null).optimality
    found = minimize(rehearsal, setup.penalty, null, Control(tol, 6, polish=False))
    point = curvature.evaluate(found.point.theta)
    if not bool(xp.all(found.converged & point.usable() & (point.score < 2 * null.score))):
        return None
    curvature.gram = rehearsal.gram
    return point


def better_start(setup: Setup, curvature: Curvature, point: Point, theta: Array) -> Point:
    """Move to ``theta``, unless it is outside the domain or worse than ``point``."""
    curvature.forget()
    given = curvature.evaluate(setup.penalty.project(theta + 0 * point.theta))
    return better_of(given, point, setup.penalty)


def given_start(setup: Setup, start: Any, point: Point) -> Array:
    """theta from the ``start`` argument: a fit, its coef, or its intercept followed by its coef."""
    space, layout = setup.objective.space, setup.layouts[0]
    intercept = None
    if hasattr(start, "coef"):
        start, intercept = start.coef, numbers_in(space, start.intercept, "start")[..., None]
    coef = start if is_traced(start) else numbers_in(space, as_real(start, "start"), "start")
    width = coef.shape[-1] if coef.ndim else None
    if layout.center is not None and intercept is None and width == layout.p + 1:
        intercept, coef = coef[..., :1], coef[..., 1:]
    elif width != layout.p:
        raise ValueError(
            f"start has shape {tuple(coef.shape)}, but there are {layout.p} coefficients; pass "
            "those, or the intercept followed by those, or an earlier fit"
        )
    pairs = zip(coef.shape[-2::-1], setup.batch[::-1])
    if coef.ndim - 1 > len(setup.batch) or any(a not in (1, b) for a, b in pairs):
        raise ValueError(f"start has shape {tuple(coef.shape)}, but the batch is {setup.batch}")
    head = point.theta[..., : layout.first]
    if layout.center is not None and intercept is not None:
        head = intercept + dot(coef, layout.center)
    return concat_last([head, coef, point.theta[..., layout.first + layout.p :]])


@dataclass(frozen=True)
class _Outside:
    """The `Loss` that is half the squared distance of the first predictor from an interval."""

    low: Array
    high: Array
    unit = 0.0
    convex = True

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        xp = namespace(y)
        gap = etas[0] - xp.minimum(xp.maximum(etas[0], self.low), self.high)
        order, zero = range(len(etas)), xp.zeros_like(gap)
        bend = xp.astype(gap != 0, gap.dtype) + 1e-4
        hessian = [[bend if k == m else zero for m in order] for k in order]
        return Terms(gap**2 / 2, [zero if k else gap for k in order], hessian, hessian)

    def escape(self, y: Array) -> Sequence[Array]:
        return [0 * y]


def _enter_domain(setup: Setup, family: Family, eta: Array, margin: Array, theta: Array) -> Array:
    """Bring every predictor into the domain, shrunk towards ``eta`` by the share ``margin``."""
    objective, xp = setup.objective.evened(), setup.objective.space.xp
    top = math.inf if family.distribution.contains(np.full((), 2.0)) else 1.0
    edges = family.link(objective.space.asarray([0.0, top]))
    walls = xp.where(xp.isfinite(edges), edges + margin * (eta - edges), edges)
    low = xp.max(xp.where(edges < eta, walls, -math.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(edges > eta, walls, -math.inf), axis=-1, keepdims=True)
    high = xp.where(high == -math.inf, math.inf, high)
    low, high = (xp.where(margin < 1, end, eta) for end in (low, high))
    curvature = Curvature(replace(objective, loss=_Outside(low, high)))
    bounds = setup.penalty.lower, setup.penalty.upper
    penalty = Penalty(0 * objective.norms, (1e-3 * margin * objective.norms) ** 2, None, *bounds)
    control = Control(1e-4 * margin, 50, polish=False)
    return minimize(curvature, penalty, curvature.evaluate(theta), control).point.theta
