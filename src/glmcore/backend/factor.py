"""A Cholesky factorization under a trace: made of arrays alone, so that a loop can keep it."""

from typing import NamedTuple

from .linalg import cholesky_or_nan, cholesky_solver
from .loops import when
from .space import Array, Space


class Factor(NamedTuple):
    """A function that solves with the matrix ``upper' upper / (scale scale')``."""

    upper: Array  # its rows are the lower factor's columns, by which LAPACK reads
    scale: Array

    @classmethod
    def of(cls, scaled: Array, scale: Array) -> "Factor":
        """From a matrix of unit diagonal. If rounding left it indefinite, it gets a small ridge."""
        space, size = Space.of(scaled), scaled.shape[-1]
        upper = cholesky_or_nan(scaled).mT
        failed = space.xp.isnan(upper[..., -1:, -1:])

        def again() -> Array:
            return cholesky_or_nan(scaled + failed * 8 * size * space.eps * space.eye(size)).mT

        return cls(when(failed, again, upper), scale)

    def __call__(self, b: Array) -> Array:
        return self.scale * cholesky_solver(self.upper.mT)(self.scale * b)
