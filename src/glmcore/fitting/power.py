"""The Tweedie power, by profile likelihood.

The power p and the dispersion are orthogonal to the coefficients. So a few rounds suffice of
fitting the coefficients at one p, and then maximizing the likelihood over p and the dispersion
with the means held still. A row of weight w has the dispersion over w, as an average of w rows has.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backend import Array, Space, to_numpy
from ..data.dataset import Data
from ..data.findings import BoundaryWarning, ConvergenceWarning
from ..families import Family, Link, Tweedie
from ..operators.rows import Chunk
from ..solvers.objective import Point
from .pipeline import read_control, set_up_glm, solve_glm
from .setup import Setup

LIMITS = (1.01, 1.99)  # nearer to 1 the density is a comb, and the likelihood has many peaks
MAX_ROUNDS = 50  # of either kind of step
SPACING = 1e-4  # of the finite differences, which then have about eight digits
MAX_STEP = np.array([0.2, 1.0])  # the longest step in the power and in the log dispersion


def with_power(data: Data, max_iter: int) -> tuple[Data, list[Warning]]:
    """The data with the estimated power in its family, and any warning about that estimate."""
    at, theta, link = np.array([1.5, math.nan]), None, data.description.family.link
    settled, tol = False, 10 * math.sqrt(data.space.eps)
    for _ in range(MAX_ROUNDS):
        model = replace(data.description, family=Family(Tweedie(at[0]), link), fitted_power=True)
        data = replace(data, description=model)
        if settled:
            break
        setup, theta = _fitted(data, theta, max_iter)
        if math.isnan(at[1]):
            deviance, count = setup.objective.rows.sum(_deviance, model.family, theta)
            at[1] = math.log(model.dispersion or float(deviance[0] / count[0]) + data.space.tiny)
        before, at = at[0], _maximize(_likelihood(setup, link, theta), at, model.dispersion is None)
        settled = abs(at[0] - before) < tol
    if not settled:
        return data, [ConvergenceWarning("the Tweedie power did not settle; pass Tweedie(power)")]
    if at[0] not in LIMITS:
        return data, []
    other = "quasipoisson" if at[0] == LIMITS[0] else "gamma"
    limit = f"the Tweedie power is {at[0]}, the end of the range that is searched"
    return data, [BoundaryWarning(f"{limit}; use family={other!r}")]


def _fitted(data: Data, theta: Array | None, max_iter: int) -> tuple[Setup, Array]:
    setup = set_up_glm(data)
    if setup.batch:
        raise ValueError("the members of a batch share one Tweedie power; pass it, or fit each")

    def start(_: Point) -> Array:
        return theta

    family, control = data.description.family, read_control(setup, None, max_iter)
    setup, solution, _ = solve_glm(setup, family, control, None if theta is None else start)
    return setup, solution.point.theta


def _deviance(chunk: Chunk, family: Family, theta: Array) -> tuple[Array, Array]:
    deviance = chunk.total(family.deviance(chunk.y, chunk.predictors(theta)[0]))
    return deviance, chunk.designs[0].space.xp.sum(chunk.repeats(), keepdims=True)


def _likelihood(setup: Setup, link: Link, theta: Array) -> Callable[[np.ndarray], np.ndarray]:
    """The log-likelihood at each of several pairs of power and log dispersion, in one pass."""
    return lambda pairs: setup.objective.rows.sum(_log_likelihoods, link, theta, pairs)[0]


def _log_likelihoods(chunk: Chunk, link: Link, theta: Array, pairs: np.ndarray) -> tuple[Array]:
    """On the host, in float64. The slow series is summed only for the rows that are not zero."""
    vectors = chunk.y, chunk.predictors(theta)[0], chunk.each().prior(), chunk.repeats()
    live = to_numpy(chunk.prior()) > 0
    y, eta, weights, copies = (Space().asarray(vector)[live] for vector in vectors)
    totals, some = [], y > 0
    for power, log_dispersion in pairs:
        family, dispersion = Family(Tweedie(power), link), math.exp(log_dispersion) / weights
        saturated = family.distribution.saturated(y[some], dispersion[some])
        deviance = copies @ (family.deviance(y, eta) / dispersion)
        totals.append(copies[some] @ saturated - deviance / 2)
    return (np.array(totals),)


def _maximize(values: Callable[[np.ndarray], np.ndarray], at: np.ndarray, both: bool) -> np.ndarray:
    """Newton's method on finite differences: in the power and, if ``both``, the log dispersion."""
    stencil = SPACING * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
    for _ in range(MAX_ROUNDS):
        middle, *around = values(at + stencil)
        up, down = np.reshape(around, (3, 2)).T - middle
        slope, (a, b, mixed) = (up - down)[:2] / (2 * SPACING), (up + down) / SPACING**2
        hessian = np.array([[a, (mixed - a - b) / 2], [(mixed - a - b) / 2, b]])
        pressed = at[0] == LIMITS[int(slope[0] > 0)]
        free, step = np.array([not pressed, both]), np.zeros(2)
        bends, turn = np.linalg.eigh(hessian[np.ix_(free, free)])
        step[free] = turn @ (slope[free] @ turn / abs(bends))  # uphill even where it is not concave
        step /= max(1, *abs(step) / MAX_STEP)
        while abs(step).max() > SPACING and not values(_within(at + step)[None])[0] > middle:
            step /= 2
        at = _within(at + step)
        if not abs(step).max() > SPACING:
            break
    return at


def _within(at: np.ndarray) -> np.ndarray:
    return np.array([np.clip(at[0], *LIMITS), at[1]])
