"""Choosing smoothing parameters by REML: an outer search around the one solver.

Newton's method finds the floor of one valley of the criterion R. Then each other valley that
`valleys` sees from there is descended too, until none is deeper.
"""

import math
from typing import NamedTuple

import numpy as np

from ...backend import Array, scatter
from ...families import Family
from ...fitting.setup import Setup
from ...solvers.objective import Point
from ...solvers.solver import Solver
from ...solvers.stopping import Control
from .criterion import Criterion, State, with_ridge
from .valleys import BENT, LEVEL, valleys

ROUNDS = 100  # the most outer steps
STRIDE = 3.0  # the longest step in a log smoothing parameter
RANGE = 1e9  # a penalty this much above or below the data's weight is as good as infinite or zero
POLISH = 15  # the most steps on level ground. Newton's method needs fewer, unless R is noisy.
CLEAR = 1.0  # a difference in R that neither noise nor an unfinished descent explains
FLOOR = 1e-5  # a slope of R that ends a descent, if the dtype can resolve it
CREEPING = 0.8  # a step in rho this near to 1 is one down an exponential tail
ALIGNED = 0.01  # the least cosine of a step and what it missed; a secant divides by their product
HALVINGS = 12  # of a step, which leave a few thousandths of it
ROUNDINGS, UNSOLVED = 1e3, 1e-6  # the error of R: from its sums, and from the solver's tolerance


class Choice(NamedTuple):
    """The smoothing that was chosen, and a start for the final fit."""

    smoothing: np.ndarray
    theta: Array
    n_iter: int  # the solver's steps, over all fits
    unsettled: np.ndarray  # the smooths for which R was still falling
    separated: bool  # whether it fell because the curves separate the data
    solved: bool  # whether the solver converged, without which R is unknown


def choose_smoothing(
    setup: Setup, family: Family, point: Point, roughness: np.ndarray, control: Control
) -> Choice:
    """Minimize R. Smooth k adds ``smoothing[k] * roughness[k] . theta^2`` to the penalty."""
    # The basis is orthonormal, so a ridge of this size halves a coefficient at the null model.
    middle = float(point.curvature_norm[0] * setup.objective.scaling.sqrt_weight[0]) / 2
    guess = middle / np.array([np.median(row[row > 0]) for row in roughness])
    penalty = with_ridge(setup.penalty, guess @ roughness)
    pilot = Solver(setup.objective, penalty).solve(penalty, point, control)
    criterion = Criterion(setup, family, pilot, roughness, control)
    low = np.log(middle / RANGE / roughness.max(axis=1))
    high = np.log(middle * RANGE / np.where(roughness > 0, roughness, math.inf).min(axis=1))
    if not criterion.model.estimates_dispersion:  # large counts outweigh a penalty that matters
        low -= math.log(max(middle, 1.0))

    start = point if bool(setup.objective.space.xp.any(pilot.diverging)) else pilot.point
    end = _descend(criterion, criterion.at(np.log(guess), criterion.restricted(start)), low, high)
    for _ in range(ROUNDS):
        deeper = _deeper(criterion, end.state, low, high) if end.is_floor else None
        if deeper is None:
            break
        end = deeper
    now, unsettled, separated = end
    theta = scatter(now.point.theta, criterion.index, setup.objective.size)
    return Choice(np.exp(now.rho), theta, criterion.n_iter, unsettled, separated, now.solved)


class _End(NamedTuple):
    """Where a descent ended. See `Choice`."""

    state: State
    unsettled: np.ndarray
    separated: bool

    @property
    def is_floor(self) -> bool:
        """Whether R is known here, and does not fall for ever."""
        return self.state.solved and not self.separated


def _descend(criterion: Criterion, now: State, low: np.ndarray, high: np.ndarray) -> _End:
    """Newton's method, with rho kept between ``low`` and ``high``."""
    tol, hessian = max(FLOOR, 10 * math.sqrt(criterion.space.eps)), now.hessian
    polish = POLISH
    for remaining in reversed(range(ROUNDS + 1)):
        pressed = np.where(now.gradient > 0, now.rho <= low, now.rho >= high)
        slopes = np.where(pressed, 0.0, abs(now.gradient))
        unsettled = (slopes > max(tol, LEVEL / STRIDE)) | (not now.solved)
        separated = now.solved and criterion.separates(now)
        polish -= not unsettled.any()
        if separated or not (remaining and polish and now.solved and slopes.max() > tol):
            break
        step = _newton_step(now, hessian, slopes > tol / 10)
        better = _backtrack(criterion, now, np.clip(now.rho + step, low, high))
        if better is None:
            break
        now, hessian = better, better.hessian + _secant(now, better)
    if separated:
        unsettled = now.bending >= now.bending.max() / 2
    return _End(now, unsettled, separated)


def _deeper(criterion: Criterion, now: State, low: np.ndarray, high: np.ndarray) -> _End | None:
    """The floor of a valley that is deeper than the one at ``now``, if one is found."""
    for rho in valleys(now, criterion.roughness, low, high):
        end = _descend(criterion, criterion.at(rho, now.point), low, high)
        if end.is_floor and _rise(now, end.state) < -(CLEAR if end.unsettled.any() else LEVEL):
            return end
    return None


def _rise(old: State, new: State) -> float:
    """The change in R between two states, each with its own dispersion.

    Dividing by the logarithmic mean of the dispersions is exact for the Gaussian, at floors.
    """
    growth = math.log(new.dispersion / old.dispersion)
    dispersion = old.dispersion * (math.expm1(growth) / growth if growth else 1.0)
    return (new.objective - old.objective) / dispersion + new.determinants - old.determinants


def _newton_step(state: State, hessian: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Downhill even where R is not convex, because the Hessian's eigenvalues lose their signs."""
    values, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)])
    slopes, step = state.gradient[moving] @ vectors, np.zeros_like(state.rho)
    step[moving] = -vectors @ (slopes / np.maximum(abs(values), abs(slopes) / STRIDE + 1e-300))
    # Towards a straight line R flattens as exp(-rho), where Newton's steps stay at 1 for ever.
    return np.where(
        (state.bending < BENT) & (step > CREEPING) & (state.gradient < 0), 2 * STRIDE, step
    )


def _secant(old: State, new: State) -> np.ndarray | float:
    """The curvature that a short step met and the Hessian lacks, as a matrix of rank one."""
    step = new.rho - old.rho
    missed = new.gradient - old.gradient - (old.hessian + new.hessian) @ step / 2
    aligned = abs(missed @ step) > ALIGNED * np.linalg.norm(missed) * np.linalg.norm(step)
    return np.outer(missed, missed) / (missed @ step) if aligned and abs(step).max() < 1 else 0.0


def _backtrack(criterion: Criterion, now: State, rho: np.ndarray) -> State | None:
    """The first point on the way back from ``rho`` with a lower R, at the present dispersion."""
    size = abs(now.objective) / now.dispersion + criterion.objective.size
    noise = ROUNDINGS * criterion.space.eps * size + UNSOLVED
    for _ in range(HALVINGS):
        new = criterion.at(rho, now.point)
        change = (new.objective - now.objective) / now.dispersion
        change += new.determinants - now.determinants
        if abs(change) <= noise:  # lost in the error of the two fits; the slopes still tell
            change = (now.gradient + new.gradient) @ (rho - now.rho) / 2
        if new.solved and change < 0:
            return new
        rho = (now.rho + rho) / 2
    return None
