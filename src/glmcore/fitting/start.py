"""Where the solver begins: any point at which the loss is finite will do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, Space, anywhere, concat_last, is_traced, jitted, namespace
from ..backend.linalg import dot
from ..backend.loops import maybe, repeat, when
from ..data.checks import numbers_in
from ..families import Family, Terms
from ..operators.host import as_real
from ..solvers.objective import Objective, Point
from ..solvers.penalty import Penalty
from ..solvers.solution import better_of
from ..solvers.solver import Solver, solve
from ..solvers.stopping import Control
from .setup import Setup

MARGINS = (0.5, 1.0, 0.5, 1e-2, 1e-4, 0.5)  # one for each attempt to enter the domain


def null_start(setup: Setup, family: Family, solver: Solver) -> Point:
    """The intercept at the average response and every coefficient at zero, if the domain allows."""
    space, xp = setup.objective.space, setup.objective.space.xp
    eta, theta = null_theta(setup, family)
    point, penalty = solver.evaluate(theta), setup.penalty
    if setup.start is not None:
        return point
    if setup.layouts[0].center is None and not setup.objective.loss.convex:
        # Zero may be far off, and a long step from there can land on a plateau of this loss.
        level = _enter_domain(setup, family, eta, space.full(1.0, 1), theta)
        point = better_of(solver.evaluate(level), point, penalty)
    if not anywhere(~point.is_finite()) or (space.is_traced and _has_no_edge(family)):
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
        new = solver.evaluate(xp.where(old.is_finite(), old.theta, theta))
        return new, ~new.is_finite()

    def enter() -> Point:
        return repeat(attempt, lambda _, found: found, point, len(MARGINS) - 1 - skipped)

    point = when(~point.is_finite(), enter, point)
    if not anywhere(point.is_finite()):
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
    shape = *setup.batch, setup.objective.size
    eta, theta = _null_parameters(setup.average_y, offset, family, *shape)
    return eta, setup.penalty.project(theta)


@jitted
def _null_parameters(
    average: Array, offset: Array | None, family: Family, *shape: int
) -> tuple[Array, ...]:
    """See `null_theta`. ``offset`` is None if there is no intercept."""
    space, eta = Space.of(average), family.link(family.distribution.start(average))
    xp, theta = space.xp, space.zeros(*shape)
    if maybe(~xp.isfinite(eta)):  # such as the log of a Gaussian's negative average
        eta = xp.where(xp.isfinite(eta), eta, family.link(space.full(0.5, 1)))
    return eta, theta if offset is None else concat_last([eta - offset, theta[..., 1:]])


def better_start(setup: Setup, solver: Solver, point: Point, theta: Array) -> Point:
    """Move to ``theta``, unless it is outside the domain or worse than ``point``."""
    given = solver.evaluate(setup.penalty.project(theta + 0 * point.theta))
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
    objective = (setup.unweighted() if anywhere(setup.uneven) else setup).objective
    xp = objective.space.xp
    top = math.inf if family.distribution.contains(np.full((), 2.0)) else 1.0
    edges = family.link(objective.space.asarray([0.0, top]))
    inner = xp.where(xp.isfinite(edges), edges + margin * (eta - edges), edges)
    low = xp.max(xp.where(edges < eta, inner, -math.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(edges > eta, inner, -math.inf), axis=-1, keepdims=True)
    high = xp.where(high == -math.inf, math.inf, high)
    low, high = (xp.where(margin < 1, end, eta) for end in (low, high))
    outside = Objective(_Outside(low, high), objective.rows, objective.n, objective.scaling)
    norms, bounds = objective.scaling.norms, (setup.penalty.lower, setup.penalty.upper)
    penalty = Penalty(0 * norms, (1e-3 * margin * norms) ** 2, None, *bounds)
    return solve(outside, penalty, theta, Control(1e-4 * margin, 50, step_tol=math.inf)).point.theta
