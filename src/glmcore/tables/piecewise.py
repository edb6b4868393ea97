"""Splines as tables of polynomials, which any array library can evaluate."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Space, jitted, namespace


def b_splines(knots: np.ndarray, degree: int) -> Any:
    """A host function of ``(points, derivative)`` with a column for each B-spline."""
    from scipy.interpolate import BSpline  # slow to import, and most fits have no spline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def periodic_knots(breaks: np.ndarray, degree: int) -> np.ndarray:
    """The breaks of one period, continued by ``degree`` more on each side."""
    turns, at = np.divmod(np.arange(-degree, len(breaks) + degree), len(breaks) - 1)
    return breaks[at] + turns * (breaks[-1] - breaks[0])


def wrapping(pieces: int, degree: int) -> np.ndarray:
    """The matrix that adds up the B-splines on `periodic_knots` that lie a period apart."""
    return np.eye(pieces)[np.arange(pieces + degree) % pieces]


def penalty_root(knots: np.ndarray, degree: int) -> np.ndarray:
    """R with ``|R b|^2`` the integral of f''^2, by Gauss's rule, which is exact on each piece."""
    breaks = np.unique(knots[degree:-degree])
    nodes, weights = np.polynomial.legendre.leggauss(degree - 1)
    halves = np.diff(breaks)[:, None] / 2
    points = (breaks[:-1, None] + halves * (1 + nodes)).ravel()
    return np.sqrt(halves * weights).reshape(-1, 1) * b_splines(knots, degree)(points, 2)


class Piecewise(NamedTuple):
    """Several splines on the same knots, continued as straight lines beyond the outer two.

    Each half of an interval is expanded about its own end. So values near a knot keep their
    digits, even if an outlier makes the interval a million times longer than the data's spread.
    """

    breaks: np.ndarray  # the knots, and the points midway
    origins: np.ndarray  # of each piece's own variable, t = (x - origin) / length
    lengths: np.ndarray
    table: np.ndarray  # the coefficients of the powers of t: (degree + 1, pieces, splines)

    @classmethod
    def of(cls, knots: np.ndarray, degree: int, combinations: np.ndarray) -> "Piecewise":
        """The splines whose B-spline coefficients are the columns of ``combinations``."""
        ends, splines = np.unique(knots).astype(float), b_splines(knots, degree)
        breaks = np.sort(np.r_[ends, ends[:-1] + np.diff(ends) / 2])
        span, origins = ends[-1] - ends[0], np.repeat(ends, 2)
        lengths = np.r_[span, np.repeat(np.diff(ends), 2), span]
        origins[2::2] = np.nextafter(ends[1:], -math.inf)  # a derivative may jump at a knot
        table = np.stack(  # Taylor's formula
            [
                splines(origins, power)
                @ combinations
                * lengths[:, None] ** power
                / math.factorial(power)
                for power in range(degree + 1)
            ]
        )
        table[2:, [0, -1]] = 0
        return cls(breaks, origins, lengths, table)

    def stretched(self, low: float, high: float) -> "Piecewise":
        """The same curves, with 0 moved to ``low`` and 1 to ``high``."""
        breaks, origins = (low * (1 - u) + high * u for u in (self.breaks, self.origins))
        return Piecewise(breaks, origins, self.lengths * (high - low), self.table)

    def __call__(self, x: Array) -> Array:
        """The values ``(..., splines)`` at ``x (...)``, in its library, device and dtype."""
        space = Space.of(x)
        rounded = self.origins.astype(f"float{space.xp.finfo(space.dtype).bits}")
        return _horner(x, *map(space.asarray, (*self, self.origins - rounded)))


@jitted
def _horner(
    x: Array, breaks: Array, origins: Array, lengths: Array, table: Array, lost: Array
) -> Array:
    """``lost`` is what the origins lost in being rounded to x's dtype."""
    xp = namespace(x)
    flat = 1.0 * xp.reshape(x, (-1,))  # contiguous, as PyTorch's search wants it
    piece = xp.searchsorted(breaks, flat, side="right")
    distance = flat - xp.take(origins, piece) - xp.take(lost, piece)
    t = (distance / xp.take(lengths, piece))[:, None]
    values = xp.take(table[-1, ...], piece, axis=0)
    for power in reversed(range(table.shape[0] - 1)):
        values = values * t + xp.take(table[power, ...], piece, axis=0)
    return xp.reshape(values, (*x.shape, table.shape[-1]))
