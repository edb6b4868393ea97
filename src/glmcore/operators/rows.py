"""Chunks of rows, and the interface through which every sum over rows goes.

The solver never holds a vector with one entry a row. It hands a function to `Rows.sum` and gets
back the total over chunks, so it cannot tell rows in memory from rows on a cluster.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ..backend import Array, anywhere, batch_shape, concat_last, namespace, pytree, take_block
from ..backend.batch import BatchIndex
from ..backend.linalg import blas_total, dot, total
from .base import BLOCK, CACHE, Operator
from .shared import Shared, Stacked, stacked

MIN_CHUNK_ROWS = 4096  # fewer rows are not worth the overhead of a chunk's calls


class Chunk(NamedTuple):
    """Some rows of a data set."""

    designs: Sequence[Operator]  # one for each linear predictor
    y: Array
    weights: Array | None = None  # None stands for ones
    offset: Array | None = None  # belongs to the first predictor
    live: Array | None = None  # where the weight is positive; None if everywhere
    whole: Sequence[Operator] = ()  # the designs that these are some columns of, if any
    copies: Array | None = None  # how many equal rows each stands for; the weights include it
    trials: Array | None = None  # a binomial's numbers of trials, if the weights include more
    groups: Array = None  # the fold or cluster of each Dask row, counted from 0, on the host
    counts: Array | None = None  # each row's count in each class, (K, n), if the response is those
    spells: Any = None  # for survival data: when each row is at risk, on the host

    @property
    def leading(self) -> Operator:
        """The first design, or the one that all predictors share."""
        return self.designs.X if isinstance(self.designs, Shared) else self.designs[0]

    @property
    def sliceable(self) -> bool:
        return self.spells is None and all(X.sliceable for X in self.distinct)

    @property
    def can_take_rows(self) -> bool:
        """See `Operator`. Rows of survival data mean nothing without the others."""
        return self.spells is None and all(X.can_take_rows for X in self.distinct)

    @property
    def batch(self) -> tuple[int, ...]:
        vectors = [v.shape[:-1] for v in (self.y, self.weights, self.offset) if v is not None]
        return batch_shape(*vectors, *(X.shape[:-2] for X in self.distinct))

    @property
    def can_take_members(self) -> bool:
        return self.spells is None and all(X.can_take_members for X in self.distinct)

    @property
    def distinct(self) -> Sequence[Operator]:
        return [self.leading] if isinstance(self.designs, Shared) else self.designs

    def _each_design(self, function: Callable[[Operator], Operator]) -> Sequence[Operator]:
        if isinstance(self.designs, Shared):
            return self.designs.map(function)
        return tuple(map(function, self.designs))

    def members(self, some: BatchIndex) -> "Chunk":
        """Keep some members of the batch."""
        names = "y", "weights", "offset", "live", "copies", "trials"
        vectors = {name: some(getattr(self, name)) for name in names}
        designs = self._each_design(lambda X: X.members(some))
        return self._replace(designs=designs, whole=(), **vectors)

    def rows(self, part: slice) -> "Chunk":
        vectors: tuple[Any, ...] = (self.y, self.weights, self.offset, self.live)
        vectors += (self.copies, self.trials, self.groups, self.counts)
        y, weights, offset, live, *more = (None if v is None else v[..., part] for v in vectors)
        designs = self._each_design(lambda X: X.rows(part))
        return Chunk(designs, y, weights, offset, live, (), *more)

    def columns(self, pieces: Sequence[Array]) -> "Chunk":
        """Keep each design's columns at its own sorted positions, and remember the whole."""
        if isinstance(self.designs, Shared):
            return self._replace(designs=self.designs.columns(pieces), whole=self.designs)
        designs = tuple(X.columns(piece) for X, piece in zip(self.designs, pieces))
        return self._replace(designs=designs, whole=self.designs)

    def unweighted(self) -> "Chunk":
        """The same rows, with every positive weight set to one."""
        if self.weights is None:
            return self
        return self._replace(weights=namespace(self.weights).sign(self.weights))

    def weighted(self, weights: Array | None) -> "Chunk":
        """The same rows with other weights."""
        some_zero = weights is not None and anywhere(weights == 0)
        return self._replace(weights=weights, live=weights != 0 if some_zero else None)

    def prior(self) -> Array:
        """The weights, as an array even if they are all one."""
        if self.weights is None:
            return self.leading.space.full(1.0, self.y.shape[-1])
        return self.weights

    def repeats(self) -> Array:
        """The number of observations that each row stands for, or zero if it has no weight."""
        counted = namespace(self.y).sign(self.prior())
        return counted if self.copies is None else counted * self.copies

    def each(self) -> "Chunk":
        """The same rows, each with the weight of a single one of its copies."""
        if self.copies is None:
            return self
        xp = namespace(self.y)
        single = self.prior() / xp.where(self.copies > 0, self.copies, 1.0)
        return self._replace(weights=single, copies=None)

    def weigh(self, values: Array) -> Array:
        """Multiply by the weights. A row of weight zero gives zero, even from NaN."""
        if self.weights is None:
            return values
        if self.live is not None:
            values = namespace(values).where(self.live, values, 0.0)
        return self.weights * values

    def total(self, values: Array) -> Array:
        """The weighted sum over rows, of shape ``(..., 1)``."""
        sums = None if self.weights is None else blas_total(values, self.weights)
        return total(self.weigh(values)) if sums is None else sums

    def count(self, mask: Array) -> Array:
        """The number of rows in ``mask``, as a float of shape ``(..., 1)``."""
        return total(namespace(mask).astype(mask, self.leading.space.dtype))

    def sum_of_squares(self, values: Array) -> Array:
        return dot(values, values) if self.weights is None else self.total(values * values)

    def predictors(self, theta: Array, with_offset: bool = True) -> list[Array]:
        """Each design times its share of the parameters ``theta``."""
        if type(self.designs) is Shared:  # such rows have no offset
            return self.designs.predictors(theta)  # type: ignore[return-value]
        is_one = len(self.designs) == 1 and theta.shape[-1] == self.designs[0].shape[-1]
        if is_one and self.offset is None:
            return [self.designs[0].matvec(theta)]
        etas, start = [], 0
        for X in self.designs:
            etas.append(X.matvec(theta[..., start : start + X.shape[-1]]))
            start += X.shape[-1]
        if with_offset and self.offset is not None:
            etas[0] = etas[0] + self.offset
        return etas

    def pull_back(self, values: Sequence[Array]) -> Array:
        """The transpose of `predictors`: from one array a predictor to one number a parameter."""
        if isinstance(self.designs, Shared):
            return self.designs.picked(self.designs.X.rmatvec(stacked(values)))
        return concat_last([X.rmatvec(u) for X, u in zip(self.designs, values)])

    def weigh_each(self, values: Sequence[Array]) -> Sequence[Array]:
        """Apply `weigh` to each predictor's array."""
        if isinstance(values, Stacked):
            return Stacked(self.weigh(values.array))
        return [self.weigh(own) for own in values]

    def approx_squares(self, values: Sequence[Array]) -> Array:
        """Like `pull_back`, but with the squares of the designs' entries."""
        if isinstance(self.designs, Shared):
            return self.designs.picked(self.designs.X.approx_squares(stacked(values)))
        return concat_last([X.approx_squares(u) for X, u in zip(self.designs, values)])

    def gram(self, curvature: Sequence[Sequence[Array]]) -> Array:
        """X' W X, assembled from a block for each pair of predictors."""
        if len(self.designs) == 1:
            return self.designs[0].gram(self.weigh(curvature[0][0]))
        blocks: dict[tuple[int, int], Array] = {}
        for k, X in enumerate(self.designs):
            blocks[k, k] = X.gram(self.weigh(curvature[k][k]))
            for m, Z in enumerate(self.designs[:k]):
                blocks[m, k] = Z.cross(X, self.weigh(curvature[m][k]))
                blocks[k, m] = blocks[m, k].mT
        order = range(len(self.designs))
        return concat_last([concat_last([blocks[k, m] for m in order]).mT for k in order])

    def block_gram(self, values: Sequence[Array] | None = None) -> Array:
        """X' diag(weights) X for each predictor, along the diagonal of one matrix.

        The weights are multiplied by ``values``, one array a predictor, if there are any.
        """
        space, designs, rows, before, used = self.leading.space, self.designs, [], 0, None
        if values is not None:
            grams = [X.gram(self.weigh(own)) for X, own in zip(designs, values)]
        elif isinstance(designs, Shared):
            grams, used = [designs.X.gram(self.prior())] * len(designs), designs.used
        else:
            grams = [X.gram(self.prior()) for X in designs]
        size = sum(gram.shape[-1] for gram in grams)
        for gram in grams:
            p = gram.shape[-1]
            margins = space.zeros(p, before), space.zeros(p, size - (before := before + p))
            rows.append(concat_last([margins[0], gram, margins[1]]).mT)
        return concat_last(rows) if used is None else take_block(concat_last(rows), used)


class Rows(Protocol):
    """A data set, as chunks of rows."""

    remote: bool  # whether the rows are held elsewhere, so that every pass is slow

    def sum(self, function: Callable[..., tuple[Array, ...]], *args: Any) -> tuple[Array, ...]:
        """Add up the tuples ``function(chunk, *args)``, in one pass over the data.

        The first entry is an array. Later ones may be anything with a ``+``, such as a `RFactor`.
        """

    def map(self, function: Callable[..., Any], *args: Any) -> "Rows":
        """The data set whose chunks are ``function(chunk, *args)``."""


@pytree("chunks")
class LocalRows:
    """Chunks in memory."""

    remote = False

    def __init__(self, chunks: Sequence[Any]) -> None:
        self.chunks = chunks

    @classmethod
    def split(cls, chunk: Chunk) -> "LocalRows":
        """Cut tall data into views so small that they stay in the cache between products."""
        X = chunk.designs[0]
        n, p = X.shape[-2:]
        step = min(max(4 * BLOCK // max(p, 1), MIN_CHUNK_ROWS), CACHE)
        if X.reads[1]:  # sparse rows are short, and must outweigh the Gram matrix of each chunk
            step = max(CACHE, p * p // 2)
        if n <= step or not (X.space.is_eager_cpu and chunk.sliceable):
            return cls([chunk])
        step = math.ceil(n / math.ceil(n / step))
        return cls([chunk.rows(slice(start, start + step)) for start in range(0, n, step)])

    def sum(self, function: Callable[..., tuple[Array, ...]], *args: Any) -> tuple[Array, ...]:
        sums = function(self.chunks[0], *args)
        for chunk in self.chunks[1:]:
            sums = tuple(a + b for a, b in zip(sums, function(chunk, *args)))
        return sums

    def map(self, function: Callable[..., Any], *args: Any) -> "LocalRows":
        return LocalRows([function(chunk, *args) for chunk in self.chunks])
