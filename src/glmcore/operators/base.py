"""The operator protocol, and generic fallbacks that need only the two products."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Protocol, runtime_checkable

from ..backend import Array, Space, batch_shape, concat_last, scatter
from ..backend.batch import BatchIndex

BLOCK = 2**18  # entries in a temporary block: small enough to stay in the cache
CACHE = 2**15  # entries in each of a loss's many temporaries, if all are to stay there
GRAM_LIMIT = 4096  # no fit forms a Gram matrix wider than this


@runtime_checkable
class MatrixLike(Protocol):
    """What a matrix of your own must offer to stand in for ``X``.

    Both products receive and return one-dimensional arrays of the library that ``y`` is in.
    Two more methods are optional, and only make fits faster: ``columns(index)`` returns the
    matrix of those columns, and ``gram(weights)`` returns ``X.T @ diag(weights) @ X``.

    Examples
    --------
    >>> class Product:
    ...     def __init__(self, A, B):
    ...         self.A, self.B, self.shape = A, B, (A.shape[0], B.shape[1])
    ...     def matvec(self, v):
    ...         return self.A @ (self.B @ v)
    ...     def rmatvec(self, u):
    ...         return (u @ self.A) @ self.B
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """``(n, p)``."""

    def matvec(self, v: Array) -> Array:
        """``X @ v``, from ``(p,)`` to ``(n,)``."""

    def rmatvec(self, u: Array) -> Array:
        """``X.T @ u``, from ``(n,)`` to ``(p,)``."""


class Operator(ABC):
    """A matrix ``(..., n, p)`` as the solver sees it. Leading axes broadcast in every method.

    Subclasses give the two products, and override the rest where they can do better.
    """

    shape: tuple[int, ...]
    space: Space
    gram_width = 512  # with more columns than this, a fit starts with products and no Gram matrix
    sliceable = False  # whether `rows` is cheap, and a sample of the rows is representative
    min_density = 1.0  # about the share of nonzero entries in the sparsest column
    can_take_rows = False  # whether `rows` takes sorted positions too, and copies those rows

    @abstractmethod
    def matvec(self, v: Array) -> Array:
        """``X @ v``, from ``(..., p)`` to ``(..., n)``."""

    @abstractmethod
    def rmatvec(self, u: Array) -> Array:
        """``X.T @ u``, from ``(..., n)`` to ``(..., p)``."""

    def rows(self, part: slice) -> "Operator":
        """The operator of some rows. Only sliceable operators have it."""
        raise NotImplementedError

    @property
    def reads(self) -> tuple[float, float]:
        """The entries that a product reads in an average row: in order, and through an index."""
        return self.shape[-1], 0.0

    @property
    def can_take_members(self) -> bool:
        """Whether `members` works. It always does if the whole batch shares this matrix."""
        return len(self.shape) == 2

    def members(self, some: BatchIndex) -> "Operator":
        """The operator of some members of the batch."""
        return self

    def columns(self, index: Array) -> "Operator":
        """The operator of the columns at the sorted positions ``index``."""
        return Subset(self, index)

    def values(self, index: Array) -> Array:
        """A few columns as a dense array ``(..., n, k)``."""
        xp, p = self.space.xp, self.shape[-1]
        units = xp.astype(index[:, None] == self.space.arange(0, p), self.space.dtype)
        units = xp.reshape(units, (index.shape[0], *[1] * (len(self.shape) - 2), p))
        return xp.moveaxis(self.matvec(units), 0, -1)

    def cross(self, other: "Operator", weights: Array) -> Array:
        """``X.T @ diag(weights) @ other``, of shape ``(..., p, q)``."""
        xp = self.space.xp
        batch = batch_shape(self.shape[:-2], other.shape[:-2], weights.shape[:-1])
        blocks = [self.space.zeros(*batch, self.shape[-1], 0)]
        for block in other.value_blocks(math.prod(batch)):
            weighted = xp.broadcast_to(block * weights[..., None], (*batch, *block.shape[-2:]))
            blocks.append(xp.moveaxis(self.rmatvec(xp.moveaxis(weighted, -1, 0)), 0, -1))
        return xp.concat(blocks, axis=-1)

    def gram(self, weights: Array) -> Array:
        """``X.T @ diag(weights) @ X``, of shape ``(..., p, p)``."""
        return self.cross(self, weights)

    def gram_times(self, weights: Array) -> Callable[[Array], Array] | None:
        """Return a function that multiplies by `gram`, if one is faster than two products."""
        return None

    def squares(self, weights: Array) -> Array:
        """The diagonal of `gram`, of shape ``(..., p)``."""
        blocks = [(weights[..., None, :] @ block**2)[..., 0, :] for block in self.value_blocks(1)]
        return concat_last(blocks) if blocks else self.space.zeros(0)

    def approx_squares(self, weights: Array) -> Array:
        """`squares` to within a small factor, where the exact value is expensive."""
        return self.squares(weights)

    def value_blocks(self, copies: int) -> Iterator[Array]:
        """All columns, a few at a time, so that ``copies`` of a block fit in little memory."""
        n, p = self.shape[-2:]
        step = max(1, min(4 * BLOCK // (copies * max(n, p, 1)), (p + 3) // 4))
        for start in range(0, p, step):
            yield self.values(self.space.arange(start, min(start + step, p)))


class Subset(Operator):
    """Some columns of an operator that cannot give them directly."""

    def __init__(self, whole: Operator, index: Array) -> None:
        self.whole, self.index = whole, index
        self.shape, self.space = (*whole.shape[:-1], index.shape[0]), whole.space

    def matvec(self, v: Array) -> Array:
        return self.whole.matvec(scatter(v, self.index, self.whole.shape[-1]))

    def rmatvec(self, u: Array) -> Array:
        return self.space.xp.take(self.whole.rmatvec(u), self.index, axis=-1)

    def approx_squares(self, weights: Array) -> Array:
        return self.space.xp.take(self.whole.approx_squares(weights), self.index, axis=-1)
