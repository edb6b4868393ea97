"""Where each predictor's parameters sit in the solver's vector."""

from typing import NamedTuple

from ..backend import Array, Space, fused, scalar, side_by_side
from ..backend.linalg import dot


class Layout(NamedTuple):
    """Where a predictor's parameters sit in theta: its centred intercept, if any, and then coef."""

    start: int
    p: int
    center: Array | None  # what was subtracted from each column; None without an intercept

    @property
    def first(self) -> int:
        """The position of the first coefficient."""
        return self.start + (self.center is not None)

    @fused
    def split(self, theta: Array) -> tuple[Array, Array]:
        """The caller's coef ``(..., p)`` and intercept ``(...)``."""
        coef = theta[..., self.first : self.first + self.p]
        if self.center is None:
            return coef, scalar(Space.of(theta).zeros(*theta.shape[:-1]))
        return coef, scalar((theta[..., self.start : self.first] - dot(coef, self.center))[..., 0])

    def join(self, coef: Array, intercept: Array) -> Array:
        """The inverse of `split`: this predictor's part of theta."""
        if self.center is None:
            return coef
        return side_by_side([intercept[..., None] + dot(coef, self.center), coef])
