"""Some members of a batch, taken out of arrays whose leading axes broadcast, and put back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .space import Array, Space, namespace, to_numpy


class BatchIndex:
    """The members at some row-major positions. What is taken has one leading axis, or none.

    It assigns by index, and so is for the libraries that have `Space.is_eager_cpu`.
    """

    def __init__(self, batch: tuple[int, ...], positions: Any, space: Space) -> None:
        self.batch, self.positions, self.space = tuple(batch), positions, space
        self._indices: dict[tuple[int, ...], Array] = {}

    @classmethod
    def where(cls, mask: Array) -> "BatchIndex":
        """Those that are true in ``mask (..., 1)``."""
        return cls(mask.shape[:-1], np.flatnonzero(to_numpy(mask)), Space.of(mask))

    @classmethod
    def in_blocks(cls, batch: tuple[int, ...], size: int, space: Space) -> list["BatchIndex"]:
        """All members, at most ``size`` at a time."""
        total = math.prod(batch)
        blocks = np.array_split(np.arange(total), math.ceil(total / size))
        return [cls(batch, block, space) for block in blocks]

    def __call__(self, x: Any, axes: int = 1) -> Any:
        """Their part of ``x``, whose last ``axes`` are its own. What all share stays as it is."""
        if getattr(x, "ndim", 0) <= axes:
            return x
        leading, own = tuple(x.shape[:-axes]), x.shape[-axes:]
        flat = namespace(x).reshape(x, (math.prod(leading), *own))
        return flat[self._index(leading), ...]

    def put(self, values: Array, into: Array, axes: int = 1) -> Array:
        """A copy of ``into``, with these members' ``values``."""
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
        if leading not in self._indices:
            self._indices[leading] = self.space.indices(self.among(leading))
        return self._indices[leading]


def gathered(blocks: Sequence[Array | None], batch: tuple[int, ...]) -> Array | None:
    """One array from those of `BatchIndex.in_blocks`."""
    if (first := blocks[0]) is None:
        return None
    xp = namespace(first)
    return xp.reshape(xp.concat(blocks), (*batch, *first.shape[1:]))
