"""Covariances of the parameters, for a loss of any number of predictors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...backend import Array, Space, batch_shape, concat_last, scatter, take_block
from ...backend.linalg import diagonal, solve
from ...fitting.layout import Layout, through_bases
from ...operators.base import GRAM_LIMIT, Operator
from ...operators.basis import Basis
from ...operators.design import WithIntercept
from ...operators.forms import quadratic_forms, square_root
from ...operators.rows import Chunk
from ..storage.records import stored


@stored("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance in the solver's own parameters, kept only for those that were estimated."""

    index: tuple[int, ...]  # the positions in theta that the matrix covers
    matrix: Array  # (..., k, k), zero where a parameter is not `estimated`
    estimated: Array  # (..., k)
    layouts: tuple[Layout, ...]

    @property
    def size(self) -> int:
        return self.layouts[-1].first + self.layouts[-1].p

    def positions(self, space: Space) -> Array:
        return space.indices(self.index)

    def moved(self, space: Space) -> "Covariance":
        layouts = tuple(layout.moved(space) for layout in self.layouts)
        estimated = space.asarray(self.estimated) != 0
        return Covariance(self.index, space.asarray(self.matrix), estimated, layouts)

    def uncentred(self) -> Array:
        """The matrix for the caller's intercepts and coefficients; NaN where not estimated."""
        xp, change = Space.of(self.matrix).xp, self._uncentring()
        both = self.estimated[..., None] & self.estimated[..., None, :]
        return xp.where(both, change @ self.matrix @ change.mT, math.nan)

    def only(self, at: Sequence[int]) -> "Covariance":
        """That of the caller's parameters at these positions, as if there were no others."""
        space, place = Space.of(self.matrix), {j: k for k, j in enumerate(self.index)}
        xp, index = space.xp, space.indices([place.get(j, 0) for j in at])
        covered = space.asarray([float(j in place) for j in at]) > 0
        known = xp.take(self.estimated, index, axis=-1) & covered
        both = known[..., None] & known[..., None, :]
        matrix = xp.where(both, take_block(self.uncentred(), index), 0.0)
        return Covariance(tuple(range(len(at))), matrix, known, (Layout(0, len(at), None),))

    def of_combinations(self, rows: Array) -> Array:
        """The covariance of ``rows @ parameters``. Going through `uncentred` could cancel."""
        rows = self._in_theta(rows)
        return rows @ self.matrix @ rows.mT

    def restated(self, rows: Array, gaps: Array) -> tuple[Array, Array]:
        """``gaps (..., q)`` in ``rows @ parameters`` and their covariance, for a joint test.

        The coefficients of ill-conditioned columns are correlated to the last digit. So for those
        the same hypothesis is put in combinations that are orthogonal in the solver's basis.
        """
        if all(layout.basis is None for layout in self.layouts):
            return gaps, self.of_combinations(rows)
        space = Space.of(self.matrix)
        xp, errors = space.xp, space.xp.sqrt(abs(diagonal(self.matrix)) + space.tiny)[..., None]
        Q, R = xp.linalg.qr(errors * self._in_theta(rows).mT)
        sizes = xp.max(abs(R), axis=-2)
        gaps = solve(R.mT / sizes[..., None], gaps / sizes)
        return gaps, Q.mT @ (self.matrix / errors / errors.mT) @ Q

    def _in_theta(self, rows: Array) -> Array:
        """Linear functions of the caller's parameters, as functions of those in `index`."""
        space = Space.of(self.matrix)
        rows = concat_last([rows, space.zeros(self.size - rows.shape[-1])])
        return space.xp.take(rows, self.positions(space), axis=-1) @ self._uncentring()

    def root(self) -> Array:
        """L with ``L L'`` the caller's covariance. It is factored before any digits cancel."""
        rows = (self._uncentring() @ square_root(self.matrix)).mT
        return scatter(rows, self.positions(Space.of(rows)), self.size).mT

    def of_predictions(self, designs: Sequence[Operator], slopes: Sequence[Array | float]) -> Array:
        """For each row, the variance of a function with these slopes in the first predictors."""
        space, parts = designs[0].space, []
        for X, layout in zip(designs, self.layouts):
            layout = layout.moved(space)
            design = X if layout.center is None else WithIntercept(X, layout.center)
            if layout.basis is not None:
                design = layout.basis.design(X, layout.center, design)
            own = [
                i - layout.start for i in self.index if layout.start <= i < layout.first + layout.p
            ]
            parts.append(
                design.columns(space.indices(own)) if len(own) < design.shape[-1] else design
            )
        k = sum(part.shape[-1] for part in parts)
        return quadratic_forms(_Slopes(parts, slopes), space.asarray(self.matrix[..., :k, :k]))

    def _uncentring(self) -> Array:
        """The map from theta: coef = T theta, and intercept = centred one - center . coef."""
        space = Space.of(self.matrix)
        xp, index, change = space.xp, self.positions(space), space.eye(len(self.index))
        for layout in self.layouts:
            if layout.center is not None:
                columns = space.arange(layout.first, layout.first + layout.p)
                center = xp.take(scatter(layout.center, columns, self.size), index, axis=-1)
                row = xp.astype(index == layout.start, space.dtype)[:, None]
                change = change - row * center[..., None, :]
        if all(layout.basis is None for layout in self.layouts):
            return change
        batch = batch_shape(change.shape[:-2], self.matrix.shape[:-2])
        rows = xp.moveaxis(xp.broadcast_to(change, (*batch, *change.shape[-2:])), -2, 0)
        rows = through_bases(self.layouts, Basis.pull_back, scatter(rows, index, self.size))
        return xp.moveaxis(xp.take(rows, index, axis=-1), 0, -2)

    def full(self) -> Array:
        """`uncentred`, with a row and a column for every parameter."""
        if self.size > 4 * GRAM_LIMIT:
            raise MemoryError(f"the covariance would be {self.size} x {self.size}; use std_errors")
        return self._widened(self._widened(self.uncentred()).mT)

    def std_errors(self) -> Array:
        return Space.of(self.matrix).xp.sqrt(self._widened(diagonal(self.uncentred())))

    def _widened(self, values: Array) -> Array:
        space = Space.of(values)
        index = self.positions(space)
        covered = scatter(space.full(1.0, len(self.index)), index, self.size) > 0
        return space.xp.where(covered, scatter(values, index, self.size), math.nan)


class _Slopes:
    """The designs side by side, each row of each multiplied by its slope; for products only."""

    def __init__(self, designs: list[Operator], slopes: Sequence[Array | float]) -> None:
        self.designs, self.slopes, self.space = designs, slopes, designs[0].space
        batch = batch_shape(*(X.shape[:-2] for X in designs))
        self.shape = (*batch, designs[0].shape[-2], sum(X.shape[-1] for X in designs))

    def matvec(self, v: Array) -> Array:
        etas = Chunk(tuple(self.designs), None).predictors(v)
        return sum(slope * eta for slope, eta in zip(self.slopes, etas))
