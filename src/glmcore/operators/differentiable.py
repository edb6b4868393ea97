"""Operators whose products PyTorch or JAX can differentiate, and JAX can trace.

The solver's own operators cannot do this: they hold constants, and may branch on their entries.
"""

from typing import Any

from ..backend import Array, Space, library
from ..backend.autodiff import carries_gradient, stop_gradient
from ..backend.tracing import coordinates_of, is_jax, is_jax_sparse, placeholder
from .base import Operator
from .batched import for_each, unbatch
from .compressed import Compressed
from .dense import Dense, densify
from .registry import as_operator
from .triplets import Triplets
from .user import UserOperator


def checkable(X: Any, fill: float = 0.0) -> Any:
    """Return ``X`` as a constant for the input checks, with dummy values if it is abstract."""
    return placeholder(X, fill) if is_jax(X) else stop_gradient(X)


def differentiable_operator(X: Any, space: Space) -> Operator:
    """Return an operator in the gradients' ``space`` for X, a checked matrix or its operator."""
    if is_jax_sparse(X) and library(space.xp) == "jax":
        if X.ndim > 2:  # under a trace, the number of entries in each member is unknown
            return Dense(space.asarray(X.todense()), space)
        entries, positions = coordinates_of(X)
        return Triplets(positions[:, 0], positions[:, 1], space.asarray(entries), X.shape)
    if carries_gradient(X) and "sparse" in str(getattr(X, "layout", "")):
        coo = X.to_sparse_coo().coalesce()
        return unbatch(Triplets, list(coo.indices()), coo.values(), tuple(coo.shape))
    if carries_gradient(X) or (is_jax(X) and not is_jax_sparse(X)):
        return Dense(space.asarray(X), space)
    constant = as_operator(X, space)
    if isinstance(constant, UserOperator) and library(constant.space.xp) == library(space.xp):
        return _DifferentiableUserOperator(constant.matrix, space, as_operator)
    return moved(constant, space)


class _DifferentiableUserOperator(UserOperator):
    """A user's matrix, whose products are not detached from the autodiff graph."""

    def _call(self, method: str, vectors: Array, shape: tuple[int, ...]) -> Array:
        product = getattr(self.matrix, method)
        return for_each(lambda vector: self.space.asarray(product(1.0 * vector)), vectors)


def moved(X: Operator, space: Space) -> Operator:
    """Convert a constant operator to another space."""
    if X.space == space:
        return X
    if isinstance(X, Compressed):
        coo = X.matrix.tocoo()
        rows, columns = space.indices(coo.row), space.indices(coo.col)
        return Triplets(rows, columns, space.asarray(coo.data), X.shape)
    if isinstance(X, UserOperator):
        raise TypeError(
            f"X computes in {library(X.space.xp)}, so it cannot pass on the gradients of "
            f"{library(space.xp)}; pass an array"
        )
    array = X.array if type(X) is Dense else densify(X).array
    return Dense(space.asarray(array), space)
