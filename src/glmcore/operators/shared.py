"""One design that many predictors share, so that a single matrix product serves them all."""

from collections.abc import Callable, Sequence
from typing import Any

from ..backend import Array, concat_last, namespace, pytree, scatter, split_index, true_indices
from .base import Operator

MIN_SHARED = 0.5  # predictors that use a smaller share of their joint columns each get a copy


@pytree("array")
class Stacked(Sequence[Array]):
    """One array for each predictor, stored along the first axis of a single array."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __len__(self) -> int:
        return int(self.array.shape[0])

    def __getitem__(self, k: Any) -> Array:
        found = range(len(self))[k]
        return [self[m] for m in found] if isinstance(found, range) else self.array[found, ...]


def stacked(arrays: Sequence[Array]) -> Array:
    """Stack K arrays that broadcast into one of shape ``(K, ..., n)``."""
    if isinstance(arrays, Stacked):
        return arrays.array
    xp = namespace(arrays[0])
    return xp.stack(xp.broadcast_arrays(*arrays))


def map_predictors(function: Callable[[Array], Array], arrays: Sequence[Array]) -> Array:
    """Reduce each predictor's array to ``(..., 1)``, and return the results as ``(..., K)``."""
    if isinstance(arrays, Stacked):
        return join_predictors(function(arrays.array))
    return concat_last([function(array) for array in arrays])


def with_axes(array: Array, ndim: int) -> Array:
    """Insert axes after the first of ``array (K, ...)``, until it has ``ndim`` of them."""
    if array.ndim >= ndim:
        return array
    shape = array.shape[0], *[1] * (ndim - array.ndim), *array.shape[1:]
    return namespace(array).reshape(array, shape)


def join_predictors(stack: Array) -> Array:
    """From ``(K, ..., p)`` to ``(..., K p)``."""
    xp = namespace(stack)
    stack = stack if stack.ndim == 2 else xp.moveaxis(stack, 0, -2)
    return xp.reshape(stack, (*stack.shape[:-2], stack.shape[-2] * stack.shape[-1]))


def split_predictors(values: Array, count: int) -> Array:
    """The inverse of `join_predictors`."""
    xp = namespace(values)
    values = xp.reshape(values, (*values.shape[:-1], count, values.shape[-1] // count))
    return values if values.ndim == 2 else xp.moveaxis(values, -2, 0)


@pytree("X", "size", "used")
class Shared(Sequence[Operator]):
    """``size`` copies of X. If ``used`` is given, only those of all their columns count."""

    def __init__(self, X: Operator, size: int, used: Array | None = None) -> None:
        self.X, self.size, self.used = X, size, used

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, k: Any) -> Any:
        if self.used is None:
            return ((self.X,) * self.size)[k]
        if "own" not in vars(self):
            self.own = tuple(map(self.X.columns, self._pieces()))
        return self.own[k]

    def map(self, function: Callable[[Operator], Operator]) -> "Shared":
        """Replace X by ``function(X)``, which has as many columns."""
        return Shared(function(self.X), self.size, self.used)

    def predictors(self, theta: Array) -> Stacked:
        if self.used is not None:
            theta = scatter(theta, self.used, self.size * self.X.shape[-1])
        coefs = with_axes(split_predictors(theta, self.size), len(self.X.shape))
        return Stacked(self.X.matvec(coefs))

    def picked(self, stack: Array) -> Array:
        """Turn a value for each predictor and column of X into one for each parameter."""
        values = join_predictors(stack)
        return values if self.used is None else self.X.space.xp.take(values, self.used, axis=-1)

    def columns(self, pieces: Sequence[Array]) -> Sequence[Operator]:
        """Keep each design's columns at its own sorted positions."""
        space, width = self.X.space, self.X.shape[-1]
        xp, total = space.xp, self.size * width
        if self.used is not None:
            pieces = [xp.take(own, piece) for own, piece in zip(self._pieces(), pieces)]
        index = xp.concat([piece + k * width for k, piece in enumerate(pieces)])
        wanted = split_predictors(scatter(space.full(1.0, index.shape[0]), index, total), self.size)
        joint = true_indices(xp.any(wanted > 0, axis=0))
        X = self.X if joint.shape[0] == width else self.X.columns(joint)
        index = index // width * joint.shape[0] + xp.searchsorted(joint, index % width)
        if index.shape[0] == self.size * joint.shape[0]:
            return Shared(X, self.size)
        shared = Shared(X, self.size, index)
        return shared if index.shape[0] >= MIN_SHARED * self.size * joint.shape[0] else shared[:]

    def _pieces(self) -> list[Array]:
        return split_index(self.used, [self.X.shape[-1]] * self.size)
