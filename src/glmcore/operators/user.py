"""Matrices known only by their products: a user's own, and SciPy's ``LinearOperator``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Space, detach
from ..backend.autodiff import refuse_gradient
from .base import GRAM_LIMIT, Operator
from .batched import for_each
from .dense import Dense
from .host import as_real

_N_PROBES = 32  # random vectors used to estimate the diagonal of a Gram matrix


class UserOperator(Operator):
    """An adapter for any `MatrixLike`, whose methods are called with one vector at a time."""

    def __init__(self, matrix: Any, space: Space, adapt: Callable[[Any, Space], Operator]) -> None:
        self.matrix, self.space, self.adapt = matrix, space, adapt
        self.shape = tuple(int(size) for size in matrix.shape)

    def matvec(self, v: Array) -> Array:
        return self._call("matvec", v, self.shape[:1])

    def rmatvec(self, u: Array) -> Array:
        return self._call("rmatvec", u, self.shape[1:])

    def columns(self, index: Array) -> Operator:
        if not self._has_method("columns") or index.shape[0] == 0:
            return super().columns(index)
        part = self.adapt(self.matrix.columns(index + 0), self.space)
        self._check_shape("columns", part.shape, (self.shape[0], index.shape[0]))
        if type(part) is Dense:
            return Dense(self.space.asarray(part.array), self.space)
        return part if part.space == self.space else super().columns(index)

    def gram(self, weights: Array) -> Array:
        if self._has_method("gram"):
            return self._call("gram", weights, self.shape[1:] * 2)
        return super().gram(weights)

    def squares(self, weights: Array) -> Array:
        if self._has_method("gram") and self.shape[1] <= GRAM_LIMIT:
            return self.space.xp.linalg.diagonal(self.gram(weights))
        return super().squares(weights)

    def approx_squares(self, weights: Array) -> Array:
        """Estimate `squares` as the mean of (X.T @ (sqrt(weights) * z))^2 for standard normal z.

        The part due to each column's mean is computed exactly, so that the part due to its spread
        is estimated to the same relative accuracy however small it is.
        """
        if self.shape[1] <= self.gram_width:
            return self.squares(weights)
        xp, rng = self.space.xp, np.random.default_rng(0)
        total = xp.sum(weights, axis=-1, keepdims=True)
        mean, spread = self.rmatvec(weights) / total, 0.0
        for _ in range(_N_PROBES):
            probe = xp.sqrt(weights) * self.space.asarray(rng.standard_normal(self.shape[0]))
            spread += (self.rmatvec(probe) - mean * xp.sum(probe, axis=-1, keepdims=True)) ** 2
        return spread / _N_PROBES + total * mean**2

    def _has_method(self, method: str) -> bool:
        return callable(getattr(self.matrix, method, None))

    def _call(self, method: str, vectors: Array, shape: tuple[int, ...]) -> Array:
        def call(vector: Array) -> Array:
            # Copy both ways, since the method may overwrite its argument or reuse its result.
            result = getattr(self.matrix, method)(1.0 * vector)
            refuse_gradient(result, f"X.{method}'s result")
            result = self.space.asarray(detach(as_real(result, f"X.{method}'s result")))
            self._check_shape(method, result.shape, shape)
            return 1.0 * result

        return for_each(call, vectors)

    def _check_shape(self, method: str, found: tuple[int, ...], shape: tuple[int, ...]) -> None:
        if tuple(found) != shape:
            raise ValueError(
                f"X.{method} returned shape {tuple(found)}, "
                f"but X.shape is {self.shape}, so it must return {shape}"
            )
