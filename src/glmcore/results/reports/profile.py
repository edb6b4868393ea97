"""Profile-likelihood intervals.

Hold one parameter at b, and minimize the objective over the rest. Its rise above the minimum is
half of a chi-squared statistic, so ``root = sqrt(2 rise / dispersion)`` is a z statistic, and the
interval ends where that is the critical value. The root is nearly linear in b, and the rise's
slope is that parameter's gradient, so Newton's method needs only a few refits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...backend import Array, compute_context, to_numpy
from ...backend.autodiff import refuse_gradient
from ...backend.linalg import dot
from ...data.findings import ConvergenceWarning, emit_warnings
from ...fitting.layout import Layout, combination
from ...fitting.rank import unrestrained
from ...operators.design import Substituted
from ...operators.rows import Chunk
from ...solvers.objective import Objective
from ...solvers.penalty import Penalty
from ...solvers.solution import better_of
from ...tables.frames import listed
from ..fitted import Fitted
from ..inference import critical_value
from .refits import held_at, least

MOST_REFITS = 60  # for one end: enough to go far out, and then to bisect
FIRST_STEP = 0.25  # at most, in the predictor's units: under separation Wald's step is huge
GROWTH = 3  # of the distance from one refit to the next, so that each starts near its optimum
FAR = 4  # times the estimate and a unit of eta: a profile that is flat out there stays flat
FLAT = 1e-4  # a change of the root that moves no p-value
BETTER = 0.01  # a chi-squared this far below zero is no rounding: the fit was a local optimum


def profile_intervals(fit: Fitted, level: float) -> Array:
    """``(..., k, 2)``; NaN for a parameter that was not estimated."""
    critical, space = critical_value(level, None), fit._space
    errors = to_numpy(fit._inference().std_errors()).astype(float)
    refuse_gradient(fit._parts[0].coef, "the fit to profile")
    optimum, ends = fit._statistics.optimum, np.full((*errors.shape, 2), math.nan)
    wanted = to_numpy(optimum.estimated)[..., : errors.shape[-1]]
    with compute_context(space), np.errstate(all="ignore"):
        optimum.check_unchanged()
        objective, penalty = optimum.setup.objective, fit._held(optimum.penalty)
        best = least(objective, penalty, objective.evaluate(optimum.theta))
        dispersion = _host(fit._statistics.dispersion)[..., None]
        whole = Profile(objective, penalty, best.point.theta, _host(best.value), dispersion)
        for j in range(errors.shape[-1]):
            profile, at = whole.along(j, optimum.setup.layouts)
            running = wanted[..., j, None] & to_numpy(best.reached)
            for side, sign in enumerate((-1, 1)):
                end = profile.end(at, sign, critical, critical * errors[..., j, None], running)
                ends[..., j, side] = end[..., 0]
    lost = (np.isnan(ends).any(axis=-1) & wanted).reshape(-1, errors.shape[-1]).any(axis=0)
    if lost.any():
        names = listed([name for name, bad in zip(fit.parameter_names, lost) if bad])
        message = (
            f"the profile of {names} could not be followed to an end, which is NaN: the refits do "
            "not converge, or find a better optimum than the fit's; use method='wald' there"
        )
        emit_warnings([ConvergenceWarning(message)])
    return space.asarray(ends)


@dataclass(frozen=True)
class Profile:
    """An objective and its minimum. Numbers for each member of a batch are on the host."""

    objective: Objective
    penalty: Penalty
    theta: Array
    lowest: np.ndarray
    dispersion: np.ndarray

    def along(self, j: int, layouts: Sequence[Layout]) -> tuple["Profile", int]:
        """The same with the caller's parameter j among the solver's, and its position there.

        Centring and a basis make it a combination of them. It takes the place of the one that
        counts most in that combination, so that the rest stay well conditioned.
        """
        objective, space, xp = self.objective, self.objective.space, self.objective.space.xp
        k, layout = next((k, at) for k, at in enumerate(layouts) if j < at.first + at.p)
        own, places = slice(layout.start, layout.first + layout.p), space.arange(0, objective.size)
        is_mixed = layout.basis is not None and j - layout.first in layout.basis.sources
        if j >= layout.first and not is_mixed:
            return self, j
        row = combination(layouts, j, space)
        shares = _host(
            xp.where(unrestrained(self.penalty), abs(row) / objective.scaling.norms, 0.0)
        )
        shares = shares.reshape(-1, objective.size).min(axis=0)
        at = int(shares.argmax()) if shares.any() else j
        pivot, lead = places == at, row[..., at : at + 1]
        back = xp.where(pivot, 1.0, -row) / lead
        kept, added = (
            xp.where(pivot, 0.0, objective.scaling.norms),
            back * objective.scaling.norms[..., at : at + 1],
        )
        rows = objective.rows.map(_exchange, k, pivot[own], back[..., own])
        objective = replace(
            objective, rows=rows, scaling=replace(objective.scaling, norms=xp.hypot(kept, added))
        )
        theta = xp.where(pivot, dot(row, self.theta), self.theta)
        return replace(self, objective=objective, theta=theta), at

    def end(
        self, j: int, sign: int, critical: float, wald: np.ndarray, running: np.ndarray
    ) -> np.ndarray:
        """Where parameter j's root reaches ``critical`` on one side, for members ``running``."""
        space, estimate = self.objective.space, _host(self.theta)[..., j, None]
        unit = self.objective.loss.unit / _host(self.objective.scaling.rms)[..., j, None]
        room = abs(_host(self.penalty.bounds[sign > 0])[..., j, None] - estimate)
        distance = np.fmin(wald, np.where(unit > 0, FIRST_STEP * unit, math.inf))
        found = np.where(running & (distance == 0), 0.0, math.nan)  # an exact fit
        running = running & np.isfinite(distance) & (distance > 0)
        inside, outside, inner_root = 0 * estimate, math.inf + 0 * estimate, 0 * estimate
        last, theta, tangent = 0 * estimate, self.theta, 0 * self.theta
        for _ in range(MOST_REFITS):
            if not running.any():
                break
            distance = np.where(running, np.minimum(distance, room), last)
            guess = theta + space.asarray(distance - last) * tangent
            moved, root, slope = self._refit(j, estimate + sign * distance, theta, guess)
            good = running & ~np.isnan(root)
            mask = space.asarray(good & (distance != last)) != 0
            tangent = space.xp.where(
                mask, (moved - theta) / space.asarray(distance - last), tangent
            )
            theta, last = space.xp.where(mask, moved, theta), np.where(good, distance, last)

            newton, below = distance + (critical - root) / (sign * slope), good & (root < critical)
            # Newton's step squares the error, so one that is this small is the last.
            close = good & (abs(root - critical) < space.eps ** (1 / 3)) & np.isfinite(newton)
            endless = (root - inner_root < FLAT) & (distance > FAR * (abs(estimate) + unit))
            endless = below & np.isinf(outside) & (endless | (distance >= room))
            found = np.where(close, np.minimum(newton, room), np.where(endless, room, found))
            running = running & ~close & ~endless

            inside, inner_root = (
                np.where(below, distance, inside),
                np.where(below, root, inner_root),
            )
            outside = np.where(good & ~below, distance, outside)
            limit = np.minimum(outside, GROWTH * distance)
            otherwise = np.where(np.isinf(outside), limit, (inside + outside) / 2)
            onward = np.where((inside < newton) & (newton < limit), newton, otherwise)
            distance = np.where(good, onward, (last + distance) / 2)  # from a failure, go back
        return estimate + sign * found

    def _refit(
        self, j: int, value: np.ndarray, *starts: Array
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """With parameter j at ``value``: theta, the root (NaN for a failure), and its slope."""
        objective, xp = self.objective, self.objective.space.xp
        penalty = held_at(self.penalty, j, objective.space.asarray(value))
        first, second = (objective.evaluate(penalty.project(theta)) for theta in starts)
        start = better_of(second, first, penalty)
        if not bool(xp.any(start.is_finite())):
            return start.theta, math.nan * value, math.nan * value
        point, value, reached = least(objective, penalty, start)
        square = 2 * (_host(value) - self.lowest) / self.dispersion
        good = to_numpy(reached) & (square > -BETTER)
        root = np.where(good, np.sqrt(np.maximum(square, 0)), math.nan)
        gradient = _host(penalty.add_ridge(point.gradient, point.theta))[..., j, None]
        return point.theta, root, gradient / (self.dispersion * root)


def _host(values: Array) -> np.ndarray:
    return to_numpy(values).astype(float)


def _exchange(chunk: Chunk, k: int, pivot: Array, back: Array) -> Chunk:
    changed = Substituted(chunk.designs[k], pivot, back)
    return chunk._replace(designs=(*chunk.designs[:k], changed, *chunk.designs[k + 1 :]))
