"""The valleys of REML's criterion R, as seen from the floor of one.

A smooth whose waves differ greatly in roughness, as an outlying or skewed column's do, gives R
several valleys. With W held still and the other smoothing parameters fixed, R is a closed form in
one smoothing parameter, so its whole range can be looked over without a pass over the rows.
"""

import math

import numpy as np

from ...backend import to_numpy
from .criterion import State

SPACING = 0.25  # of the grid in rho. A wave takes about 4 to go from kept to suppressed.
LEVEL = 0.01  # R is minus a log-likelihood, so a smaller difference means nothing
PROMISING = 5.0  # a valley that looks this much higher may be lower once W and the rest move too


def valleys(
    now: State, roughness: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    """Values of rho that differ from ``now`` in one smooth, the most promising first."""
    found = []
    for k, ends in enumerate(zip(low, high)):
        profile = _Profile(now, roughness[k], now.rho[k])
        for end in ends:
            grid = np.linspace(now.rho[k], end, math.ceil(abs(end - now.rho[k]) / SPACING) + 1)
            rise = profile(grid)
            beyond_a_ridge = rise < np.maximum.accumulate(rise) - LEVEL
            rise = np.where(beyond_a_ridge, rise, math.inf)
            if rise.min() < PROMISING:
                rho = np.where(np.arange(len(low)) == k, grid[rise.argmin()], now.rho)
                found.append((rise.min(), rho))
    return [rho for _, rho in sorted(found, key=lambda pair: pair[0])]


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
        misfit, half = objective / self.now.dispersion, self.now.freedom / 2
        if math.isfinite(half):  # the dispersion follows the objective
            misfit = half * np.log(np.maximum(1 + misfit / half, np.finfo(float).eps))
        return misfit + determinants


def _left_for(waves: np.ndarray, now: State) -> np.ndarray:
    """The Schur complement: the information on some waves once all else has adapted to them."""
    others = now.integrated & ~waves
    matrix = now.gram[np.ix_(others, others)] + np.diag(now.prior[others])
    scale = 1 / np.sqrt(np.diag(matrix))[:, None]
    cross = scale * now.gram[np.ix_(others, waves)]
    explained = cross.T @ np.linalg.solve(scale * matrix * scale.T, cross)
    return now.gram[np.ix_(waves, waves)] - explained
