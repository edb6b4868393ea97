"""The factor R of a QR decomposition, found a block of rows at a time."""

from dataclasses import dataclass
from functools import reduce
from operator import add

from ..backend import Array, namespace
from ..backend.sharding import reduce_shards

ROWS = 2048  # in a block: it stays in the cache, and its sums are too short to drift in float32


@dataclass(frozen=True)
class RFactor:
    """``R (..., r, k)`` with ``R' R = A' A``, which has the digits that forming ``A' A`` loses.

    Two of them add up to that of both sets of rows, so `Rows.sum` can total them.
    """

    factor: Array

    @classmethod
    def of(cls, A: Array) -> "RFactor":
        A = reduce_shards(A)
        n, step = A.shape[-2], max(ROWS, 4 * A.shape[-1])
        blocks = (A[..., start : min(start + step, n), :] for start in range(0, max(n, 1), step))
        return reduce(add, map(cls._of_block, blocks))

    @classmethod
    def _of_block(cls, block: Array) -> "RFactor":
        return cls(namespace(block).linalg.qr(block)[1])

    def __add__(self, other: "RFactor") -> "RFactor":
        return self._of_block(namespace(self.factor).concat([self.factor, other.factor], axis=-2))
