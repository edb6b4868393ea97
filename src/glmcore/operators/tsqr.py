"""The R factor of a QR decomposition, computed one block of rows at a time."""

from dataclasses import dataclass
from functools import reduce
from operator import add

from ..backend import Array, namespace
from ..backend.sharding import reduce_shards

BLOCK_ROWS = 2048  # such a block fits in the cache, and its sums do not drift in float32


@dataclass(frozen=True)
class RFactor:
    """``R (..., r, k)`` with ``R' R = A' A``. It keeps the digits that forming ``A' A`` loses.

    Adding two of them gives the factor of both sets of rows, so `Rows.sum` can total them.
    """

    factor: Array

    @classmethod
    def of(cls, A: Array) -> "RFactor":
        A = reduce_shards(A)
        n, step = A.shape[-2], max(BLOCK_ROWS, 4 * A.shape[-1])
        blocks = (A[..., start : min(start + step, n), :] for start in range(0, max(n, 1), step))
        return reduce(add, map(cls._of_block, blocks))

    @classmethod
    def _of_block(cls, block: Array) -> "RFactor":
        return cls(namespace(block).linalg.qr(block)[1])

    def __add__(self, other: "RFactor") -> "RFactor":
        return self._of_block(namespace(self.factor).concat([self.factor, other.factor], axis=-2))
