"""Where each predictor's parameters sit in the solver's vector."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..backend import Array, Space, concat_last, jitted, scalar
from ..backend.linalg import dot
from ..operators.basis import Basis


class Layout(NamedTuple):
    """Where a predictor's parameters sit in theta: its centred intercept, if any, and then coef."""

    start: int
    p: int
    center: Array | None  # what was subtracted from each column; None without an intercept
    basis: Basis | None = None  # of the centred columns, if they are ill conditioned

    @property
    def first(self) -> int:
        """The position of the first coefficient."""
        return self.start + (self.center is not None)

    def centres(self, space: Space) -> Array:
        """`center` for each of the parameters, with zero for one that has none."""
        if self.center is None:
            return space.zeros(self.p)
        return concat_last([space.zeros(1), self.center])

    def moved(self, space: Space) -> "Layout":
        center = None if self.center is None else space.asarray(self.center)
        basis = self.basis and self.basis._replace(matrix=space.asarray(self.basis.matrix))
        return self._replace(center=center, basis=basis)

    @jitted
    def split(self, theta: Array) -> tuple[Array, Array]:
        """The caller's coef ``(..., p)`` and intercept ``(...)``."""
        coef = theta[..., self.first : self.first + self.p]
        if self.basis is not None:
            coef = self.basis.to_coef(coef)
        if self.center is None:
            return coef, scalar(Space.of(theta).zeros(*theta.shape[:-1]))
        return coef, scalar((theta[..., self.start : self.first] - dot(coef, self.center))[..., 0])

    def join(self, coef: Array, intercept: Array) -> Array:
        """The inverse of `split`: this predictor's part of theta."""
        own = coef if self.basis is None else self.basis.from_coef(coef)
        if self.center is None:
            return own
        return concat_last([intercept[..., None] + dot(coef, self.center), own])


def through_bases(
    layouts: Sequence[Layout], method: Callable[[Basis, Array], Array], values: Array
) -> Array:
    """``values (..., P)``, with a method of each predictor's basis applied to its coefficients."""
    for layout in layouts:
        if layout.basis is not None:
            first, end = layout.first, layout.first + layout.p
            own = method(layout.basis, values[..., first:end])
            after = [values[..., end:]] if end < values.shape[-1] else []
            values = concat_last([values[..., :first], own, *after])
    return values


def combination(layouts: Sequence[Layout], j: int, space: Space) -> Array:
    """The b for which the caller's parameter j is ``b . theta``."""
    size = layouts[-1].first + layouts[-1].p
    b = space.xp.astype(space.arange(0, size) == j, space.dtype)
    for own in layouts:
        if own.center is not None and own.start == j:
            after = space.zeros(size - own.first - own.p)
            b = b - concat_last([space.zeros(own.first), own.center, after])
    return through_bases(layouts, Basis.pull_back, b)
