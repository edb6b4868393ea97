"""The valleys of REML's criterion R, as seen from the floor of one.

A smooth whose waves differ greatly in roughness, as an outlying or skewed column's do, gives R
several valleys. With W held still and the other smoothing parameters fixed, R is a closed form in
one smoothing parameter, so its whole range can be looked over without a pass over the rows.
Other valleys need several smooths to move at once, as when one can stand in for another.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...backend import to_numpy
from .criterion import State, invert

SPACING = 0.25  # of the grid in rho. A wave takes about 4 to go from kept to suppressed.
BENT = 0.1  # a curve with fewer degrees of freedom beyond a line's is straight
LEVEL = 0.01  # R is minus a log-likelihood, so a smaller difference means nothing
PROMISING = 5.0  # a valley that looks this much higher may be lower once W and the rest move too


def valleys(
    now: State, roughness: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    """Values of rho in other valleys than that of ``now``, the most promising first."""
    found = [*_after_straightening(now, roughness, low, high)]
    for k, ends in enumerate(zip(low, high)):
        profile = _Profile(now, roughness[k], now.rho[k])
        for end in ends:
            grid = _grid(now.rho[k], end)
            rise = profile(grid)
            beyond_a_ridge = rise < np.maximum.accumulate(rise) - LEVEL
            rise = np.where(beyond_a_ridge, rise, math.inf)
            if rise.min() < PROMISING:
                rho = np.where(np.arange(len(low)) == k, grid[rise.argmin()], now.rho)
                found.append((rise.min(), rho))
    return [rho for _, rho in sorted(found, key=lambda pair: pair[0])]


def _grid(start: float, end: float) -> np.ndarray:
    return np.linspace(start, end, math.ceil(abs(end - start) / SPACING) + 1)


def _after_straightening(
    now: State, roughness: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Make one curve straight, and let each smooth in turn move to its best: the rise, and rho."""
    order = np.arange(len(low))
    for k in order[(now.bending > BENT) & (len(order) > 1)]:
        state, rise = _moved(now, roughness, np.where(order == k, high, now.rho))
        for j in np.roll(order, -k - 1) if math.isfinite(rise) else ():
            grid = _grid(low[j], high[j])
            best = grid[_Profile(state, roughness[j], state.rho[j])(grid).argmin()]
            other, lower = _moved(now, roughness, np.where(order == j, best, state.rho))
            if lower < rise:  # at the very least smoothing, the profile may be rounding
                state, rise = other, lower
        if rise < PROMISING:
            way = np.linspace(now.rho, state.rho, 6)[1:-1]
            ridge = max(_moved(now, roughness, rho)[1] for rho in way)
            on_floor = abs(now.gradient).max() < LEVEL  # so that what is lower is another valley
            if (on_floor and rise < -LEVEL) or ridge > max(rise, 0) + LEVEL:
                yield rise, state.rho


def _moved(now: State, roughness: np.ndarray, rho: np.ndarray) -> tuple[State, float]:
    """For the quadratic model of the loss: what a `_Profile` needs at ``rho``, and R's rise."""
    prior, old = 2 * np.exp(rho) @ roughness + now.ridge, to_numpy(now.point.theta).astype(float)
    inverse, log_determinant = invert(now.gram, prior, now.integrated)
    theta = np.where(
        now.integrated, inverse @ (now.gram @ (old * now.integrated) + now.prior * old), old
    )
    misfit = (prior - now.prior) @ (theta * old) / 2 / now.dispersion
    determinants = (log_determinant - np.log(prior[roughness.any(axis=0)]).sum()) / 2
    growth = max(1 + 2 * misfit / now.freedom, np.finfo(float).eps)
    point, dispersion = now.point._replace(theta=theta), now.dispersion * growth
    state = now._replace(rho=rho, point=point, prior=prior, dispersion=dispersion)
    return state, _with_dispersion(misfit, now) + determinants - now.determinants


def _with_dispersion(misfit: Any, now: State) -> Any:
    """A rise in objective / dispersion, once an estimated dispersion has followed it."""
    half = now.freedom / 2
    if math.isinf(half):
        return misfit
    return half * np.log(np.maximum(1 + misfit / half, np.finfo(float).eps))


class _Profile:
    """How much R rises when one smooth's rho moves, for the quadratic model of the loss."""

    def __init__(self, now: State, roughness: np.ndarray, rho: float) -> None:
        waves, self.now, self.rho = now.integrated & (roughness > 0), now, rho
        self.unit = 2 * roughness[waves]  # the waves' prior for a smoothing of 1
        self.fixed = now.ridge[waves]
        information = _left_for(waves, now) + np.diag(self.fixed)
        # In the basis that makes both diagonal, each wave is a regression of its own. Decomposing
        # a square root keeps twice the digits.
        values, vectors = np.linalg.eigh(information)
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        _, singular, rotation = np.linalg.svd(root / np.sqrt(self.unit))
        theta = rotation @ (np.sqrt(self.unit) * to_numpy(now.point.theta)[waves])
        self.strengths = singular**2
        self.scores = (self.strengths + math.exp(rho)) * theta

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        old, new = math.exp(self.rho), np.exp(rho)[:, None]
        before, after = self.strengths + old, self.strengths + new
        objective = np.sum(self.scores**2 * (new - old) / (before * after), axis=1) / 2
        priors = (self.fixed + new * self.unit) / (self.fixed + old * self.unit)
        determinants = np.sum(np.log(after / before / priors), axis=1) / 2
        return _with_dispersion(objective / self.now.dispersion, self.now) + determinants


def _left_for(waves: np.ndarray, now: State) -> np.ndarray:
    """The Schur complement: the information on some waves once all else has adapted to them."""
    others = now.integrated & ~waves
    matrix = now.gram[np.ix_(others, others)] + np.diag(now.prior[others])
    scale = 1 / np.sqrt(np.diag(matrix))[:, None]
    cross = scale * now.gram[np.ix_(others, waves)]
    explained = cross.T @ np.linalg.solve(scale * matrix * scale.T, cross)
    return now.gram[np.ix_(waves, waves)] - explained
