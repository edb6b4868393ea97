"""Penalized spline bases. Small matrices are worked out on the host, and rows where they live."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..backend import Array, Space, to_numpy
from .limits import check_room
from .piecewise import Piecewise, penalty_root, periodic_knots, wrapping

DEFAULT_DF = 10
WORKSPACE = 10  # matrices of df x df that building a basis holds at once


@dataclass(frozen=True)
class Spline:
    """A smooth term of `fit_gam`: B-splines, with a penalty on the squared second derivative.

    Parameters
    ----------
    column
        The position of a column of ``X``, or its name in a data frame.
    df
        The number of B-splines: 10 by default, and at most the number of distinct values. Centring
        takes one away. It only limits how much the curve can bend; the penalty decides the rest.
    degree
        From 2 to 5.
    cyclic
        Whether the curve repeats, joining itself smoothly at the ends of ``bounds``.
    bounds : (low, high)
        The outer knots; by default the column's range. Beyond them the curve goes on as a
        straight line, or repeats if it is cyclic.
    knots
        The inner knots, in place of ``df``. By default they are quantiles of the distinct values.

    Examples
    --------
    >>> Spline("hour", df=8, cyclic=True, bounds=(0, 24))
    Spline(column='hour', df=8, degree=3, cyclic=True, bounds=(0.0, 24.0), knots=None)
    """

    column: int | str
    df: int | None = None
    _: KW_ONLY
    degree: int = 3
    cyclic: bool = False
    bounds: Sequence[float] | None = None
    knots: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.column, str) or _is_integer(self.column)):
            raise ValueError(
                f"a smooth's column is {self.column!r}, but must be one position or one name"
            )
        if not (_is_integer(self.degree) and 2 <= self.degree <= 5):
            raise ValueError(f"degree is {self.degree!r}, but must be 2, 3, 4 or 5")
        if self.cyclic not in (True, False):
            raise ValueError(f"cyclic is {self.cyclic!r}, but must be True or False")
        least = 3 if self.cyclic else self.degree + 1
        if self.df is not None and not (_is_integer(self.df) and self.df >= least):
            raise ValueError(f"df is {self.df!r}, but must be an integer >= {least}")
        if self.df is not None and self.knots is not None:
            raise ValueError("df and knots are both given, but the knots decide df; pass only one")
        for name in ("bounds", "knots"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _increasing(getattr(self, name), name))
        if self.bounds is not None and len(self.bounds) != 2:
            raise ValueError(f"bounds is {self.bounds}, but must be a pair (low, high)")
        if self.cyclic and self.knots is not None and len(self.knots) < 2:
            raise ValueError(f"knots is {self.knots}, but a cyclic spline needs at least two")


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _increasing(values: Any, name: str) -> tuple[float, ...]:
    try:
        array = to_numpy(values).astype(float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if array.ndim != 1 or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError(f"{name} is {values!r}, but must be finite numbers in increasing order")
    return tuple(array.tolist())


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions whose weighted sum is one smooth, as combinations of B-splines.

    The B-splines are functions of ``u = (x - low) / (high - low)``. For coefficients b, the
    integral of the squared second derivative in u is ``sum(roughness * b**2)``.
    """

    column: int
    low: float
    high: float
    knots: tuple[float, ...]  # all of them, in u
    degree: int
    cyclic: bool
    combinations: Array  # (B-splines, width)
    roughness: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        return self.combinations.shape[1]

    @cached_property
    def _curves(self) -> Piecewise:
        # Released pickles hold other polynomials under the name _pieces, so this must not have it.
        pieces = Piecewise.of(np.array(self.knots), self.degree, to_numpy(self.combinations))
        # In x itself, since in u an outlier would squeeze the other values' digits out.
        return pieces if self.cyclic else pieces.stretched(self.low, self.high)

    def __call__(self, x: Array) -> Array:
        """Every function at ``x (..., n)``, as ``(..., n, width)`` in the same space."""
        return self._curves(_phase(x, self.low, self.high) if self.cyclic else x)


def _phase(x: Array, low: float, high: float) -> Array:
    u = (x - low) / (high - low)
    return u - Space.of(u).xp.floor(u)


def build_basis(spline: Spline, column: int, label: str, x: Array, weights: Array) -> Basis:
    """The basis for the training values ``x (n,)``. Rows of weight zero have no say in it."""
    space, xp = Space.of(x), Space.of(x).xp
    seen = xp.where(weights > 0, x, x[int(xp.argmax(weights))])
    low, high = spline.bounds or (float(xp.min(seen)), float(xp.max(seen)))
    degree, cyclic = int(spline.degree), bool(spline.cyclic)
    seen = _phase(seen, low, high) if cyclic and high > low else xp.clip(seen, low, high)
    distinct = xp.sort(xp.unique_values(seen))
    count = distinct.shape[0]
    if count < 3:
        raise ValueError(
            f"smooth has column {label}, which takes only {count} distinct "
            f"value{'s' * (count > 1)} from {low:g} to {high:g}; a curve needs 3, so leave it out "
            "of smooth and it will be a linear term"
        )
    if spline.knots is None:
        df = min(spline.df or DEFAULT_DF, count)
        check_room(max(x.shape[0], WORKSPACE * df), df)
        degree = degree if cyclic else min(degree, df - 1)
        inner = inner_quantiles(distinct, df if cyclic else df - degree, cyclic)
        inner = inner if cyclic else (inner - low) / (high - low)
    else:
        inner = (np.array(spline.knots) - low) / (high - low)
        if ((inner <= 0) | (inner >= 1)).any():
            raise ValueError(
                f"knots is {spline.knots}, but the inner knots of column {label} must lie "
                f"strictly between {low:g} and {high:g}; move them, or widen bounds"
            )
    if cyclic:
        knots, plain = periodic_knots(np.r_[0, inner, 1], degree), wrapping(len(inner) + 1, degree)
    else:
        knots = np.r_[np.zeros(degree + 1), inner, np.ones(degree + 1)]
        plain = np.eye(len(inner) + degree + 1)
    basis = Basis(column, low, high, tuple(knots.tolist()), degree, cyclic, plain)
    values, shares = basis(x), weights / xp.sum(weights)
    gram = to_numpy(values.mT @ (values * shares[:, None])).astype(float)
    return _diagonalized(basis, gram, max(1e-8, 100 * space.eps))


def inner_quantiles(ordered: Array, pieces: int, cyclic: bool = False) -> np.ndarray:
    """The points that cut sorted values into equal parts. A cycle returns to its first value."""
    space, count = Space.of(ordered), ordered.shape[0]
    at = np.arange(1, pieces) * (count - 1 + cyclic) / pieces
    below = np.floor(at).astype(int)
    index = space.indices(np.minimum(np.r_[below, below + 1], count - 1))
    left, right = np.split(to_numpy(space.xp.take(ordered, index)).astype(float), 2)
    return left + (at - below) * (right - left)


def _diagonalized(basis: Basis, gram: np.ndarray, ridge: float) -> Basis:
    """Demmler and Reinsch's basis: centred, orthonormal on the data, with a diagonal penalty.

    The straight line comes first, and then ever rougher waves. However large the smoothing, the
    solver then meets a well-scaled problem, and the line is exactly unpenalized.
    """
    knots, degree, size = np.array(basis.knots), basis.degree, basis.width
    means = gram.sum(axis=0)  # because B-splines sum to one
    root = penalty_root(knots, degree) @ basis.combinations
    # The data may leave gaps, so add a ridge. Beside an outlier some B-splines are needed although
    # they are tiny on the data. Those are wide, so a ridge in step with roughness spares them.
    bends = np.sum(root**2, axis=0)
    factor = linalg.cholesky(gram + ridge * np.diag(np.diag(gram) + bends / bends.sum()))
    lines = np.zeros((size, 0))
    if not basis.cyclic:  # the coefficients of u itself are running means of the knots
        line = np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")
        line = line - means @ line
        lines = line[:, None] / np.linalg.norm(factor @ line)
    whiten = linalg.solve_triangular(factor, np.eye(size))
    taken = np.column_stack([means @ whiten, factor @ lines])
    rest = whiten @ linalg.qr(taken)[0][:, taken.shape[1] :]
    # Decomposing the penalty's square root keeps twice the digits, which uneven knots need.
    _, roots, rotation = linalg.svd(root @ rest)
    waves = rest @ rotation[::-1].T
    waves = waves * np.where(np.exp(-np.arange(size)) @ waves < 0, -1, 1)  # one sign everywhere
    return replace(
        basis,
        combinations=basis.combinations @ np.column_stack([lines, waves]),
        roughness=(0.0,) * lines.shape[1] + tuple((roots[::-1] ** 2).tolist()),
    )
