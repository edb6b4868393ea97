"""statsmodels' spline smoothers: its knots, its columns and its penalty matrices."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ...backend import Array, Space, WithSettings, concat_last, to_numpy
from ...data.checks import numbers_in, one_of, whole_number
from ...operators.host import as_real
from ...results.storage.records import pickled
from ...tables.piecewise import Piecewise, b_splines, penalty_root, periodic_knots, wrapping
from ...tables.splines import inner_quantiles
from . import arrays


@pickled("statsmodels:Smoother")
class _Smoother:
    """The columns and the penalty of one variable: ``combinations`` of B-splines, constrained."""

    def __init__(
        self,
        x: Array,
        name: Any,
        knots: np.ndarray,
        degree: int,
        combinations: np.ndarray,
        constraints: Any,
        cyclic: bool = False,
    ) -> None:
        self.x, self.variable_name, self.nobs = x, name, x.shape[0]
        self.knots, self.degree, self._cyclic = knots, degree, cyclic
        self.ctransf = None
        if constraints is not None:
            if isinstance(constraints, str):
                one_of(constraints, "constraints", ("center",))
                values = Piecewise.of(knots, degree, combinations)(x)
                constraints = Space.of(x).xp.mean(values, axis=0)
            rows = np.atleast_2d(numbers_in(Space(), constraints, "constraints"))
            if rows.ndim > 2 or not len(rows) < rows.shape[1] == combinations.shape[1]:
                raise ValueError(
                    f"constraints has shape {rows.shape}, but must have a column for each of the "
                    f"{combinations.shape[1]} basis functions of {name}, and fewer rows"
                )
            self.ctransf = linalg.qr(rows.T)[0][:, len(rows) :]
            combinations = combinations @ self.ctransf
        self._combinations, self._pieces = combinations, Piecewise.of(knots, degree, combinations)
        self.basis, self.dim_basis = self.transform(x), combinations.shape[1]
        self.col_names = [f"{name}_s{k}" for k in range(self.dim_basis)]
        root = (penalty_root if cyclic else _simpson_root)(knots, degree) @ combinations
        self.cov_der2 = root.T @ root

    def transform(self, x_new: Any) -> Array:
        """The basis at ``x_new (n,)``."""
        x = _real(x_new, "x_new")
        x = x[:, 0] if tuple(x.shape[1:]) == (1,) else x
        low, high = map(float, self.knots[[self.degree, -self.degree - 1]])
        return self._pieces(low + (x - low) % (high - low) if self._cyclic else x)

    der_basis = property(lambda self: self._derivative(1))
    der2_basis = property(lambda self: self._derivative(2))

    def _derivative(self, order: int) -> Array:
        values = b_splines(self.knots, self.degree)(to_numpy(self.x), order)
        return Space.of(self.x).asarray(values @ self._combinations)


def _simpson_root(knots: np.ndarray, degree: int) -> np.ndarray:
    """`penalty_root` as statsmodels has it: by Simpson's rule, out to the outermost knots."""
    breaks = np.unique(knots)
    lengths = np.diff(breaks)[:, None]
    points = breaks[:-1, None] * np.linspace(1, 0, 5) + breaks[1:, None] * np.linspace(0, 1, 5)
    weights = lengths * [1, 4, 2, 4, 1] / 12
    return np.sqrt(weights).reshape(-1, 1) * b_splines(knots, degree)(points.ravel(), 2)


def _real(value: Any, name: str) -> Array:
    array = as_real(arrays.unlabelled(value, name), name)
    return numbers_in(Space.of(array), array, name)


class _Additive(WithSettings):
    """One smoother for each column of ``x``."""

    smoothers: list[_Smoother]

    def __init__(self, x: Any, variable_names: Sequence[Any] | None) -> None:
        self._frame_names, values = arrays.column_names(x), _real(x, "x")
        self.x = values[:, None] if values.ndim == 1 else values
        if self.x.ndim != 2 or 0 in self.x.shape:
            raise ValueError(f"x has shape {tuple(values.shape)}, but must be (n,) or (n, k)")
        self.nobs, self.k_variables = self.x.shape
        names = self._frame_names or [f"x{k}" for k in range(self.k_variables)]
        given = names if variable_names is None else variable_names
        self.variable_names = self._each(given, "variable_names")

    def _each(self, value: Any, name: str) -> list[Any]:
        values = list(value) if np.ndim(value) else [value] * self.k_variables
        if len(values) != self.k_variables:
            raise ValueError(
                f"{name} has {len(values)} entries, but x has {self.k_variables} columns; "
                "pass one for each"
            )
        return values

    def _columns(self) -> list[tuple[Array, Any]]:
        columns = [(self.x[:, k], name) for k, name in enumerate(self.variable_names)]
        for x, name in columns:
            if bool(Space.of(x).xp.all(x == x[0])):
                raise ValueError(f"column {name!r} of x is constant; leave it out")
        return columns

    @cached_property
    def basis(self) -> Array:
        """All columns, ``(n, dim_basis)``."""
        return concat_last([smoother.basis for smoother in self.smoothers])

    @property
    def dim_basis(self) -> int:
        return sum(smoother.dim_basis for smoother in self.smoothers)

    @property
    def penalty_matrices(self) -> list[np.ndarray]:
        """For each variable, the integrals of the products of its columns' second derivatives."""
        return [smoother.cov_der2 for smoother in self.smoothers]

    @property
    def col_names(self) -> list[str]:
        return [name for smoother in self.smoothers for name in smoother.col_names]

    @property
    def mask(self) -> list[np.ndarray]:
        """For each variable, which columns are its own."""
        widths = [smoother.dim_basis for smoother in self.smoothers]
        return list(np.repeat(np.eye(self.k_variables, dtype=bool), widths, axis=1))

    def transform(self, x_new: Any) -> Array:
        """The columns for new rows ``(m, k)``. A frame's variables are matched by name."""
        rows, _ = arrays.new_rows(x_new, self._frame_names, self.k_variables, "x_new")
        x = _real(rows, "x_new")
        if tuple(x.shape[1:]) != (self.k_variables,):
            raise ValueError(
                f"x_new has shape {tuple(x.shape)}, but must be (m, {self.k_variables}), like x"
            )
        return concat_last([s.transform(x[:, k]) for k, s in enumerate(self.smoothers)])


@pickled("statsmodels:BSplines")
class BSplines(_Additive):
    """B-spline bases, as ``statsmodels.gam.api.BSplines``. Beyond the knots they are linear.

    Parameters
    ----------
    x : (n,) or (n, k)
    df, degree : int or one for each column
        The number of B-splines, and their degree.
    include_intercept : bool or one for each column
        Whether to keep the first B-spline, without which the columns span no constant.
    constraints
        None; ``"center"``, for columns that sum to zero; or a matrix C, for ``C @ coef = 0``.
    variable_names
    knot_kwds
        For each column, a dictionary with any of ``knots``, ``spacing`` (``"quantile"`` or
        ``"equal"``), ``lower_bound``, ``upper_bound`` and ``all_knots``.

    Examples
    --------
    >>> BSplines(np.arange(20.0), df=6, degree=3).basis.shape
    (20, 5)
    """

    def __init__(
        self,
        x: Any,
        df: Any,
        degree: Any,
        include_intercept: Any = False,
        constraints: Any = None,
        variable_names: Sequence[Any] | None = None,
        knot_kwds: Sequence[dict[str, Any]] | None = None,
    ) -> None:
        super().__init__(x, variable_names)
        self.dfs, self.constraints, self.knot_kwds = self._each(df, "df"), constraints, knot_kwds
        self.degrees = [whole_number(d, "degree", 2) for d in self._each(degree, "degree")]
        whole = isinstance(constraints, str) or include_intercept
        self.include_intercept = self._each(whole, "include_intercept")
        options, self.smoothers = self._each(knot_kwds or {}, "knot_kwds"), []
        for k, (column, name) in enumerate(self._columns()):
            knots = _knots(column, self.dfs[k], self.degrees[k], **options[k])
            kept = np.eye(len(knots) - self.degrees[k] - 1)[:, int(not self.include_intercept[k]) :]
            self.smoothers.append(
                _Smoother(column, name, knots, self.degrees[k], kept, constraints)
            )


def _knots(
    x: Array,
    df: int | None,
    degree: int,
    knots: Any = None,
    spacing: str = "quantile",
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    all_knots: Any = None,
) -> np.ndarray:
    if all_knots is not None:
        return np.sort(numbers_in(Space(), all_knots, "all_knots"))
    ordered = Space.of(x).xp.sort(x)
    least, greatest = float(ordered[0]), float(ordered[-1])
    low = least if lower_bound is None else lower_bound
    high = greatest if upper_bound is None else upper_bound
    equal = one_of(spacing, "spacing", ("quantile", "equal")) == "equal"
    if knots is None:
        pieces = whole_number(df, "df", degree + 1) - degree
        if equal:  # as in statsmodels, these ignore the bounds
            return least + (greatest - least) / pieces * np.arange(-degree, pieces + degree + 1)
        inner = inner_quantiles(ordered, pieces)
    else:
        inner = np.sort(numbers_in(Space(), knots, "knots"))
        if equal or df not in (None, len(inner) + degree + 1):
            raise ValueError(
                f"{len(inner)} knots of degree {degree} need df={len(inner) + degree + 1} or None, "
                f"and no spacing; but df is {df} and spacing is {spacing!r}"
            )
    if not low < high or (inner < low).any() or (inner > high).any():
        raise ValueError(f"the knots {inner} must lie from {low:g} to {high:g}; widen the bounds")
    return np.r_[[low] * (degree + 1), inner, [high] * (degree + 1)]


@pickled("statsmodels:CyclicCubicSplines")
class CyclicCubicSplines(_Additive):
    """Periodic cubic bases, as ``statsmodels.gam.api.CyclicCubicSplines``.

    The period is each column's range. Without constraints, a coefficient is the value at a knot.

    Parameters
    ----------
    x : (n,) or (n, k)
    df : int or one for each column
        The number of knots in a period.
    constraints, variable_names
        As in `BSplines`.

    Examples
    --------
    >>> CyclicCubicSplines(np.arange(25.0), df=[4]).transform([6.0, 30.0]).round(9) + 0
    array([[0., 1., 0., 0.],
           [0., 1., 0., 0.]])
    """

    def __init__(
        self, x: Any, df: Any, constraints: Any = None, variable_names: Sequence[Any] | None = None
    ) -> None:
        super().__init__(x, variable_names)
        self.dfs = [whole_number(count, "df", 3) for count in self._each(df, "df")]
        self.constraints, self.smoothers, xp = constraints, [], Space.of(self.x).xp
        for (column, name), count in zip(self._columns(), self.dfs):
            distinct = xp.sort(xp.unique_values(column))
            breaks = np.r_[
                float(distinct[0]), inner_quantiles(distinct, count), float(distinct[-1])
            ]
            knots, wrapped = periodic_knots(breaks, 3), wrapping(count, 3)
            cardinal = wrapped @ np.linalg.inv(b_splines(knots, 3)(breaks[:-1]) @ wrapped)
            self.smoothers.append(_Smoother(column, name, knots, 3, cardinal, constraints, True))
