"""Taking some members out of a batch of arrays whose leading axes broadcast, and putting back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .space import Array, Space, namespace, to_numpy


class BatchIndex:
    """The members at some row-major positions. What it takes has one leading axis, or none.

    It assigns by index, which needs `Space.is_eager_cpu`.
    """

    def __init__(self, batch: tuple[int, ...], positions: Any, space: Space) -> None:
        self.batch, self.positions, self.space = tuple(batch), positions, space
        self._indices: dict[tuple[int, ...], Array] = {}

    @classmethod
    def where(cls, mask: Array) -> "BatchIndex":
        """The members that are true in ``mask (..., 1)``."""
        return cls(mask.shape[:-1], np.flatnonzero(to_numpy(mask)), Space.of(mask))

    @classmethod
    def in_blocks(cls, batch: tuple[int, ...], size: int, space: Space) -> list["BatchIndex"]:
        """All members, at most ``size`` at a time."""
        total = math.prod(batch)
        size = math.ceil(total / math.ceil(total / size))  # so that all are about equal
        return [cls(batch, range(k, min(k + size, total)), space) for k in range(0, total, size)]

    def __call__(self, x: Any, axes: int = 1) -> Any:
        """Take them from ``x``, whose last ``axes`` are not batch axes. A shared x stays whole."""
        if getattr(x, "ndim", 0) <= axes:
            return x
        leading, own = tuple(x.shape[:-axes]), x.shape[-axes:]
        flat = namespace(x).reshape(x, (math.prod(leading), *own))
        return flat[self._index(leading), ...]

    def put(self, values: Array, into: Array, axes: int = 1) -> Array:
        """Return a copy of ``into`` in which these members have the ``values``."""
        xp, own = namespace(into), into.shape[-axes:]
        whole = xp.empty((math.prod(self.batch), *own), dtype=into.dtype)
        shaped = xp.reshape(whole, (*self.batch, *own))
        shaped[...] = into
        whole[self._index(self.batch), ...] = values
        return shaped

    def among(self, leading: tuple[int, ...]) -> Any:
        """Their row-major positions in an array whose ``leading`` axes broadcast to the batch."""
        if leading == self.batch:
            return self.positions
        if not leading:
            return np.zeros(len(self.positions), int)
        at = np.unravel_index(self.positions, self.batch)[len(self.batch) - len(leading) :]
        return np.ravel_multi_index(at, leading, mode="clip")

    def _index(self, leading: tuple[int, ...]) -> Array:
        if leading == self.batch and isinstance(self.positions, range):  # a view will do
            return slice(self.positions.start, self.positions.stop)
        if leading not in self._indices:
            self._indices[leading] = self.space.indices(self.among(leading))
        return self._indices[leading]


def join_blocks(blocks: Sequence[Array], batch: tuple[int, ...]) -> Array:
    """Join the results for the blocks of `BatchIndex.in_blocks` into one array."""
    xp, first = namespace(blocks[0]), blocks[0]
    return xp.reshape(xp.concat(blocks), (*batch, *first.shape[1:]))


def views(array: Array, batch: tuple[int, ...], axes: int = 1) -> list[Array]:
    """Each member's part of an array whose last ``axes`` are not batch axes. Nothing is copied."""
    leading, own = tuple(array.shape[:-axes]), array.shape[-axes:]
    parts = list(namespace(array).reshape(array, (math.prod(leading), *own)))
    return [
        parts[k] for k in BatchIndex(batch, range(math.prod(batch)), Space.of(array)).among(leading)
    ]


def keep_temporaries() -> None:
    """Keep glibc from handing a batch's temporaries back to the system after every pass.

    Faulting their pages in again can take twice as long as the arithmetic. glibc keeps up to twice
    the largest block that has been freed (``man mallopt``), so this frees one, as any fit on larger
    data does. The block is never written, so it takes neither time nor memory.
    """
    np.empty(2**23, np.uint8)
