"""REML's criterion for the smoothing parameters, and its derivatives.

Read the roughness penalty as a normal prior with precision D / dispersion, and integrate the
coefficients out by Laplace's method. Up to a constant, minus the log of what is left is

    R = objective / dispersion + log|X'WX + D| / 2 - log|D| / 2

at the penalized optimum. R is a function of rho = log(smoothing). W is the loss's second
derivative where the loss is convex. Elsewhere it is the Fisher information, since a determinant
that can vanish would draw R down to minus infinity.

Sums over rows stay on the data's backend; the algebra on them is done on the host, in float64.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...backend import Array, Space, concat_last, jitted, to_numpy, true_indices
from ...families import Family
from ...families.base import Loss
from ...fitting.setup import Setup
from ...operators.base import GRAM_LIMIT
from ...operators.forms import quadratic_forms
from ...operators.rows import Chunk
from ...solvers.objective import Point
from ...solvers.penalty import Penalty
from ...solvers.separation import separating
from ...solvers.solution import Solution
from ...solvers.solver import Solver
from ...solvers.stopping import Control

LARGEST_RIDGE = 1e30  # which leaves float32 room for its products
EXACT_FIT = 30  # roundings of y are all that the residuals of an exact fit hold
LEAST_FREEDOM = 1e-8  # keeps the dispersion finite when the curves pass through every row
NO_MISFIT = 0.1  # a row of weight one on the wrong side would add 2 log 2 to the deviance
TETHER = 100  # a ridge of a column's variance over this stops a runaway, and barely moves the rest


def with_ridge(penalty: Penalty, ridge: np.ndarray) -> Penalty:
    """``penalty`` plus ``ridge . theta^2``, kept small enough for float32."""
    return replace(
        penalty, l2=penalty.l2 + Space.of(penalty.l1).asarray(np.minimum(ridge, LARGEST_RIDGE))
    )


class State(NamedTuple):
    """R and its derivatives at one rho."""

    rho: np.ndarray
    point: Point
    solved: bool
    objective: float
    determinants: float  # R is objective / dispersion + determinants
    dispersion: float
    deviance: float
    gradient: np.ndarray
    hessian: np.ndarray
    bending: np.ndarray  # each smooth's degrees of freedom beyond a straight line
    gram: np.ndarray  # X'WX
    prior: np.ndarray  # the diagonal of D
    ridge: np.ndarray  # the part of it that no smoothing parameter moves
    integrated: np.ndarray  # which parameters are integrated out
    freedom: float  # the rows, less the parameters with no prior; infinite for a known dispersion


class Criterion:
    """R, for the parameters that the pilot fit leaves in the model."""

    def __init__(
        self, setup: Setup, family: Family, pilot: Solution, roughness: np.ndarray, control: Control
    ) -> None:
        self.space, self.family, self.control = setup.objective.space, family, control
        self.objective, self.n_iter = setup.objective, int(pilot.n_iter[0])
        self.model = setup.data.description
        penalty = _smooth_stand_in(setup, pilot, self.space.asarray(roughness.any(axis=0)) > 0)
        lower, upper = penalty.bounds
        self.index = true_indices(lower < upper)
        if self.index.shape[0] > GRAM_LIMIT:
            raise MemoryError(
                f"choosing the smoothing needs a Gram matrix of {self.index.shape[0]} columns, and "
                f"the limit is {GRAM_LIMIT}; pass smoothing, or an l1 penalty that keeps fewer"
            )
        if self.index.shape[0] < setup.objective.size:
            self.objective = setup.objective.restrict(self.index)
        self.penalty = penalty.restrict(self.index)
        self.solver = Solver(self.objective, self.penalty)
        self.roughness = roughness[:, to_numpy(self.index)]

    def restricted(self, point: Point) -> Point:
        return self.solver.evaluate(self.space.xp.take(point.theta, self.index))

    def at(self, rho: np.ndarray, start: Point) -> State:
        objective, ridges = self.objective, np.exp(rho)[:, None] * self.roughness
        penalty = with_ridge(self.penalty, ridges.sum(axis=0))
        solution = self.solver.solve(penalty, start, self.control)
        self.n_iter += int(solution.n_iter[0])
        point, free = solution.point, to_numpy(penalty.interior(solution.point.theta))
        theta, parts = _host(point.theta), 2 * ridges  # parts[k] is the derivative of D in rho[k]
        ridge = 2 * _host(self.penalty.l2)
        prior = parts.sum(axis=0) + ridge
        gram = _host(objective.rows.sum(_gram, objective.loss, point.theta)[0])
        exact = (
            gram if objective.loss.convex else _host(objective.gram(point.theta, point.is_finite()))
        )

        # A negative binomial's shape follows the coefficients, but is not integrated out.
        size = objective.scaling.widths[0]
        integrated = free & (np.arange(len(free)) < size)
        inverse, log_determinant = invert(gram, prior, integrated)
        whole = inverse if exact is gram else invert(exact, prior, free)[0]
        moves = -(parts * theta) @ whole  # the derivative of theta in each rho
        bread = self.space.asarray(np.nan_to_num(inverse[:size, :size]))  # NaN shows in `solved`
        (drift,) = objective.rows.sum(_drift, objective.loss, point.theta, bread)
        drift = np.where(free, _host(drift), 0.0)

        shares = np.divide(parts, prior, out=np.zeros_like(parts), where=parts > 0)
        bending = shares.sum(axis=1) - parts @ np.diag(inverse)
        deviance, dispersion, n = self._misfit(point.theta, np.sum(inverse * gram))
        gradient = (parts @ theta**2 / dispersion - bending) / 2
        # The Hessian takes W as fixed, which moves no root; a secant makes up for it.
        hessian = np.diag(gradient) + moves @ (parts * theta).T / dispersion
        hessian += (shares @ shares.T - parts @ inverse**2 @ parts.T) / 2
        gradient = gradient + moves @ drift / 2
        return State(
            rho,
            point,
            bool(solution.converged[0]) and bool(np.isfinite(hessian + gradient).all()),
            float(point.loss[0]) + prior @ theta**2 / 2,
            (log_determinant - np.log(prior[parts.any(axis=0)]).sum()) / 2,
            dispersion,
            deviance,
            gradient,
            hessian,
            bending,
            gram,
            prior,
            ridge,
            integrated,
            max(n - np.sum(integrated & (prior == 0)), 1),
        )

    def _misfit(self, theta: Array, edf: float) -> tuple[float, float, float]:
        """The loss above a perfect fit's, doubled; Pearson's dispersion; and the rows it rests on.

        For the Gaussian that estimate is REML's own wherever R is stationary. For other families
        it needs no likelihood in the dispersion, which most lack in closed form.
        """
        if len(self.objective.scaling.widths) > 1:
            return math.inf, self.model.dispersion or 1.0, math.inf
        sums = self.objective.rows.sum(_residual_sums, self.family, theta)
        n, deviance, pearson, size = (float(total[0]) for total in sums)
        if not self.model.estimates_dispersion:
            return deviance, self.model.dispersion or 1.0, math.inf
        rounding = (EXACT_FIT * self.space.eps) ** 2 * size + self.space.tiny
        return deviance, max(pearson, rounding) / max(n - edf, LEAST_FREEDOM), n

    def separates(self, state: State) -> bool:
        """Whether the curves classify every row, so that R falls for ever as they steepen."""
        if state.deviance > NO_MISFIT or not (state.gradient > 0).any():
            return False
        theta = state.point.theta
        found = separating(self.objective, self.penalty, theta, self.space.eps**2)
        return bool(self.space.xp.any(found))


def _smooth_stand_in(setup: Setup, pilot: Solution, waves: Array) -> Penalty:
    """The setup's penalty without corners or endless directions, which Laplace's method needs.

    On the waves, whose roughness is being priced, L1 is left out. Elsewhere it gives way to the
    ridge with the same slope at the pilot fit, and what it set to zero stays there.
    """
    penalty, theta, space = setup.penalty, pilot.point.theta, setup.objective.space
    xp, lasso, layout = space.xp, penalty.kinked & ~waves, setup.layouts[0]
    l2 = penalty.l2 + xp.where(lasso & (theta != 0), penalty.l1 / (2 * abs(theta)), 0.0)
    if bool(xp.any(pilot.diverging)):
        at = space.arange(0, setup.objective.size)
        linear = (at < layout.first + layout.p) & ~waves
        l2 = l2 + xp.where(linear, setup.objective.scaling.rms**2, 0.0) / TETHER
    smooth = replace(penalty, l1=0 * penalty.l1, l2=l2)
    return smooth.pin(lasso & (theta == 0)) if bool(xp.any(lasso)) else smooth


def _host(array: Array) -> np.ndarray:
    return to_numpy(array).astype(float)


def invert(gram: np.ndarray, prior: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float]:
    """Of the free block of X'WX + D: the inverse, padded with zeros, and the log determinant."""
    matrix = gram + np.diag(prior)
    block, inverse = np.ix_(free, free), np.zeros_like(matrix)
    scale = 1 / np.sqrt(np.diag(matrix)[free])
    outer = np.outer(scale, scale)
    try:
        factor = np.linalg.cholesky(matrix[block] * outer)
        inverse[block] = np.linalg.inv(matrix[block] * outer) * outer
    except np.linalg.LinAlgError:
        return inverse + math.nan, math.nan
    return inverse, 2 * np.log(np.diag(factor) / scale).sum()


def _drift(chunk: Chunk, loss: Loss, theta: Array, bread: Array) -> tuple[Array]:
    """The gradient of log|X'WX + D| in theta: each row's x' bread x times the slope of its W."""
    return _weight_slopes(chunk, loss, theta, quadratic_forms(chunk.designs[0], bread))


def _weights(chunk: Chunk, loss: Loss, etas: list[Array]) -> list[list[Array]]:
    """The criterion's W: the observed curvature where that is never negative."""
    terms = loss.evaluate(chunk.y, etas)
    return terms.hessian if loss.convex else terms.information


@jitted
def _gram(chunk: Chunk, loss: Loss, theta: Array) -> tuple[Array]:
    return (chunk.gram(_weights(chunk, loss, chunk.predictors(theta))),)


@jitted
def _weight_slopes(chunk: Chunk, loss: Loss, theta: Array, forms: Array) -> tuple[Array]:
    etas, space, sums = chunk.predictors(theta), chunk.designs[0].space, []
    for k, X in enumerate(chunk.designs):
        # A loss has no third derivative, so difference the second. A shape must stay positive.
        step = space.eps ** (1 / 3) * (abs(etas[k]) + (0.0 if k else loss.unit))
        moved = ([*etas[:k], etas[k] + move, *etas[k + 1 :]] for move in (step, -step))
        up, down = (_weights(chunk, loss, at)[0][0] for at in moved)
        slope = (up - down) / (2 * step)
        slope = space.xp.where(space.xp.isfinite(slope), slope, 0.0)
        sums.append(X.rmatvec(chunk.weigh(forms * slope)))
    return (concat_last(sums),)


@jitted
def _residual_sums(chunk: Chunk, family: Family, theta: Array) -> tuple[Array, ...]:
    xp, eta = chunk.designs[0].space.xp, chunk.predictors(theta)[0]
    mean = family.link.inverse(eta)
    variance = family.distribution.variance(mean)
    return (
        xp.sum(chunk.repeats(), keepdims=True),
        chunk.total(family.deviance(chunk.y, eta)),
        chunk.total((chunk.y - mean) ** 2 / variance),
        chunk.total(chunk.y**2 / variance),
    )
