"""Batching for operators that hold only one matrix, or take only one vector at a time."""

import itertools
import math
from collections.abc import Callable, Sequence

from ..backend import Array, batch_shape, namespace
from .base import Operator


def for_each(function: Callable[[Array], Array], vectors: Array) -> Array:
    """Apply a function of one vector along the leading axes of ``vectors``."""
    if vectors.ndim == 1:
        return function(vectors)
    xp, batch = namespace(vectors), vectors.shape[:-1]
    results = [function(vectors[(*at, ...)]) for at in itertools.product(*map(range, batch))]
    return xp.reshape(xp.stack(results), (*batch, *results[0].shape))


def flat_index(coordinates: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Return the row-major position of these coordinates, which may omit the last axes."""
    number = 0
    for coordinate, size in zip(coordinates, shape):
        number = number * size + coordinate
    return number


class Batched(Operator):
    """A batch of separate matrices of one shape, in row-major order."""

    def __init__(self, members: Sequence[Operator], batch: tuple[int, ...]) -> None:
        self.matrices, self.batch = members, batch
        self.shape, self.space = (*batch, *members[0].shape), members[0].space
        self.gram_width = min(member.gram_width for member in members)

    def matvec(self, v: Array) -> Array:
        return self._call_members("matvec", v)

    def rmatvec(self, u: Array) -> Array:
        return self._call_members("rmatvec", u)

    def gram(self, weights: Array) -> Array:
        return self._call_members("gram", weights)

    def squares(self, weights: Array) -> Array:
        return self._call_members("squares", weights)

    def columns(self, index: Array) -> Operator:
        return Batched([member.columns(index) for member in self.matrices], self.batch)

    def values(self, index: Array) -> Array:
        xp, blocks = self.space.xp, [member.values(index) for member in self.matrices]
        return xp.reshape(xp.stack(blocks), (*self.batch, *blocks[0].shape))

    def _call_members(self, method: str, vectors: Array) -> Array:
        xp, batch = self.space.xp, batch_shape(self.batch, vectors.shape[:-1])
        vectors = xp.broadcast_to(vectors, (*batch, vectors.shape[-1]))
        results = []
        for at in itertools.product(*map(range, batch)):
            own = [i % size for i, size in zip(at[-len(self.batch) :], self.batch)]
            number = flat_index(own, self.batch)
            results.append(getattr(self.matrices[number], method)(vectors[(*at, ...)]))
        return xp.reshape(xp.stack(results), (*batch, *results[0].shape))


def unbatch(
    build: Callable[..., Operator], coordinates: list[Array], entries: Array, shape: tuple[int, ...]
) -> Operator:
    """Adapt a sparse array, calling ``build(rows, columns, entries, shape)`` for each matrix."""
    *leading, rows, columns = coordinates
    if not leading:
        return build(rows, columns, entries, shape)
    if 0 in shape[:-2]:
        raise ValueError(f"the batch has shape {tuple(shape[:-2])}, so there is nothing to fit")
    number = flat_index(leading, shape)
    masks = (number == member for member in range(math.prod(shape[:-2])))
    members = [build(rows[mask], columns[mask], entries[mask], shape[-2:]) for mask in masks]
    return Batched(members, shape[:-2])
