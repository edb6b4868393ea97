"""The derivative of a transform of one variable, which is known only by its values."""

from collections.abc import Callable

import numpy as np

# As shares of the variable's spread. The later ones are for rows near a pole, as of log(x) at 0.
STEPS = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
FAR, LONG = 30, 0.03  # for a variable so many spreads from zero, this longer step is tried too
AGREE = 1e-6  # two differences this close leave a far smaller error once extrapolated
ROUNDING = 1e-9  # of a difference at the first step, for a function of size one


def spread_of(x: np.ndarray) -> float:
    """A change of x that is neither negligible nor wild."""
    return float(np.std(x) if np.ptp(x) else np.max(np.abs(x)) or 1.0)


def slopes(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> tuple[np.ndarray, bool]:
    """The slope at each x of a function with values ``(n,)`` or ``(n, k)``, and whether it jumps.

    Central differences at a step and at half of it agree where the function is smooth. They never
    do at a jump, which has the slope of its continuous side.
    """

    def difference(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (function(high) - function(low)).T / (high - low)

    def sharpened(found: np.ndarray) -> np.ndarray:
        """Far from zero, as a year is, a short step loses digits that powers of x then need.

        A long step keeps them. It is trusted where only rounding sets it apart from the short one.
        """
        if np.max(np.abs(x)) < FAR * spread:
            return found
        wide, narrow = (difference(x - h, x + h) for h in (LONG * spread, LONG * spread / 2))
        long = (4 * narrow - wide) / 3
        return np.where(abs(long - found) <= ROUNDING * size.T / spread, long, found)

    spread, size = spread_of(x), np.abs(function(x))
    noise = ROUNDING * (size + size.mean(axis=0)).T / spread
    found = np.full(noise.shape, np.nan)
    with np.errstate(all="ignore"):
        for step in spread * np.array(STEPS):
            wide, narrow = (difference(x - h, x + h) for h in (step, step / 2))
            smooth = np.isnan(found) & (abs(wide - narrow) <= AGREE * abs(narrow) + noise)
            found = np.where(smooth, (4 * narrow - wide) / 3, found)
            if not np.isnan(found).any():
                return sharpened(found).T, _only_steps(function, x, found)
        step = spread * STEPS[1]
        left, right = difference(x - step, x), difference(x, x + step)
        gentler = np.where(abs(left) < abs(right), left, right) + 0 * (left + right)
    return np.where(np.isnan(found), gentler, found).T, True


def _only_steps(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, found: np.ndarray
) -> bool:
    """Whether it is flat at every x and yet depends on x, as floor(x) is between its jumps."""
    return not found.any() and not np.array_equal(function(x), function(np.roll(x, 1)))
