"""The smooth part of the objective: a loss summed over rows, as a function of the parameters.

All parameters sit in one vector ``theta (..., P)``, one design's after another. A number that
belongs to a whole member of the batch has shape ``(..., 1)``, so that it broadcasts against theta.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

from ..backend import (
    Array,
    Space,
    anywhere,
    batch_shape,
    cached,
    concat_last,
    jitted,
    namespace,
    pytree,
    split_index,
    take_each,
)
from ..backend.batch import BatchIndex, gathered
from ..backend.jit import is_constant
from ..backend.linalg import dot
from ..families.base import Edge, Loss
from ..operators.base import CACHE, GRAM_LIMIT, Operator
from ..operators.rows import Chunk, LocalRows, Rows
from ..operators.shared import join_predictors, split_predictors
from .passes import (
    evaluate_chunk,
    evenly_weighted,
    gram_of_chunk,
    inverse_weights,
    restrict_chunk,
    sample_chunk,
)
from .shifts import alike_among

GOLDEN = 0.6180339887  # its multiples are spread more evenly modulo 1 than any other number's
UNEVEN = 1e4  # rows this much lighter than the rest loosen a cosine's tolerance a hundredfold
FEW = 2  # more predictors than this are handled as one array, and not in a loop


def lopsided(space: Space) -> float:
    """A ratio of influences that costs the smaller nearly half of its digits."""
    return float(space.eps**-0.4)


class Point(NamedTuple):
    """What one pass over the rows tells about ``theta``. The penalty has no part in it."""

    theta: Array
    loss: Array
    score: Array  # the weighted norm of the loss's derivative in each predictor, (..., K)
    stiffness: Array  # the norm that its curvature would have if all rows shared it equally
    gradient: Array
    gram: Array | None = None
    # At an optimum on a wall: how many rows are held there. The gradient includes their forces.
    edge_rows: Array | None = None

    @jitted
    def usable(self) -> Array:
        """Whether the point is inside the loss's domain, with nothing overflowed."""
        xp = namespace(self.loss)
        return xp.isfinite(self.loss) & xp.all(xp.isfinite(self.gradient), axis=-1, keepdims=True)

    def restrict(self, index: Array) -> "Point":
        theta, gradient = take_each(index, self.theta, self.gradient)
        return self._replace(theta=theta, gradient=gradient, gram=None)

    def members(self, some: BatchIndex) -> "Point":
        return Point._make([*map(some, self[:5]), some(self.gram, 2), some(self.edge_rows)])


class Walls(NamedTuple):
    """Where the first predictor's domain ends, and a typical row well inside it."""

    at: tuple[Edge, ...]
    inside: Array  # that row's predictor, (..., 1)
    information: Array  # and its curvature
    sizes: Array  # the root mean square of each column before centring, (..., P)


class Yardsticks(NamedTuple):
    """For each entry of the gradient, from its own terms: their size and their rounding / eps."""

    scale: Array
    noise: Array


VISIBLE = ("space", "widths", "norms", "sqrt_weight", "base_size", "edges", "yardsticks")


@pytree(*VISIBLE)
@dataclass(frozen=True)
class Objective:
    """A loss, the rows that it is summed over, and the sizes that make tolerances unit-free."""

    loss: Loss
    rows: Rows
    space: Space
    n: int
    widths: tuple[int, ...]  # the number of parameters of each predictor
    norms: Array  # the weighted norm of each column, (..., P)
    sqrt_weight: Array  # the square root of the sum of the weights
    base_size: Array  # the size of each predictor when theta is zero, (..., K)
    gram_width: int  # see Operator
    sliceable: bool
    edges: Walls | None = None
    yardsticks: Yardsticks | None = None  # where rows differ too much for norms to speak for them
    alike: Array | None = None  # (K, F): the positions of columns whose common shift moves no row
    by_rows: ClassVar[bool] = True  # whether the objective is that sum and no more
    reads_rows: ClassVar[bool] = True  # whether `evaluate` makes a pass

    @classmethod
    def of(
        cls,
        loss: Loss,
        rows: Rows,
        n: int,
        designs: Sequence[Operator],
        squares: Sequence[Array],
        weight: Array,
        base_size: Array,
    ) -> "Objective":
        """From each predictor's mean ``squares``. Remote rows have no ``designs`` at hand."""
        norms, sqrt_weight = _roots(weight, *squares)
        return cls(
            loss=loss,
            rows=rows,
            space=designs[0].space if designs else Space.of(weight),
            n=n,
            widths=tuple(part.shape[-1] for part in squares),
            norms=norms,
            sqrt_weight=sqrt_weight,
            base_size=base_size,
            gram_width=min((X.gram_width for X in designs), default=GRAM_LIMIT),
            sliceable=bool(designs) and all(X.sliceable for X in designs),
        )

    def parts(self) -> dict[str, Any]:
        """The fields, from which a subclass makes the same problem."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached
    def size(self) -> int:
        return sum(self.widths)

    @cached
    def owners(self) -> Array:
        """The predictor of each parameter."""
        places, ends = self.space.arange(0, self.size), list(accumulate(self.widths))
        return self.space.xp.searchsorted(self.space.indices(ends), places, side="right")

    @cached
    def reads(self) -> tuple[float, float]:
        """See `Operator`. Remote rows count as dense."""
        chunk = self.rows.chunks[0] if isinstance(self.rows, LocalRows) else None
        if not isinstance(chunk, Chunk):
            return self.size, 0.0
        copies = self.size / max(chunk.leading.shape[-1], 1)
        return copies * chunk.leading.reads[0], copies * chunk.leading.reads[1]

    @cached
    def min_density(self) -> float:
        """See `Operator`. Only for rows in memory."""
        return min(X.min_density for X in self.rows.chunks[0].distinct)  # type: ignore[attr-defined]

    @cached
    def spreads(self) -> Array:
        """The root mean square of each column: what turns a parameter into a change in eta."""
        return self.norms / self.sqrt_weight

    @cached
    def rounding(self) -> Array:
        """Times the norm of the rows' curvature: a Gram diagonal that is as good as zero."""
        return self.space.eps**2 * self.norms * self.spreads

    @cached
    def probe(self) -> Array:
        """Numbers between 1 and 2 with no pattern that a design could share, ``(P,)``."""
        space = self.space
        return 1 + space.xp.astype(space.arange(0, self.size), space.dtype) * GOLDEN % 1.0

    @cached
    def uneven(self) -> Array:
        """Whether the mean of the positive weights is far above their harmonic mean."""
        weighted = _differs(self.sqrt_weight, float(self.n), self.space.eps)
        if not anywhere(weighted):
            return weighted  # there are no weights, so save the pass
        total, (count, inverses) = self.sqrt_weight**2, self.rows.sum(inverse_weights)
        return total / count * (inverses / count) > min(UNEVEN, lopsided(self.space))

    @cached
    def _has_uneven_member(self) -> bool:
        """Asked once, since a GPU is waited for each time."""
        return anywhere(self.uneven)

    def evened(self) -> "Objective":
        """With equal weights if they are `uneven`, for questions that do not depend on them."""
        if not self._has_uneven_member:
            return self
        root = self.n**0.5 + 0 * self.sqrt_weight
        rows = self.rows.map(evenly_weighted)
        return replace(self, rows=rows, norms=self.spreads * root, sqrt_weight=root)

    def evaluate(self, theta: Array, gram: int = 0, observed: Array | None = None) -> Point:
        """One pass, with the Gram matrix of every ``gram``-th row. See `model_curvature`."""
        if theta.ndim > 1 and (blocks := self._blocks(tuple(theta.shape[:-1]))):
            each = (own.evaluate(some(theta), gram, some(observed)) for some, own in blocks)
            return Point(theta, *(gathered(f, theta.shape[:-1]) for f in [*zip(*each)][1:]))
        return self._point(
            theta, self.rows.sum(evaluate_chunk, self.loss, theta, False, gram, observed)
        )

    def _blocks(self, batch: tuple[int, ...]) -> list[tuple[BatchIndex, "Objective"]]:
        """A large batch of small problems, in parts whose temporaries stay in the cache."""
        size = max(CACHE // (self.n * len(self.widths)), self.size + 1)  # who share a read of X
        if math.prod(batch) <= 2 * size or not self.can_take_members:
            return []
        if batch not in self._cuts:
            own = batch_shape(batch, self.norms.shape[:-1], self.rows.chunks[0].batch)  # type: ignore[attr-defined]
            parts = BatchIndex.in_blocks(batch, size, self.space) if own == batch else []
            self._cuts.clear()  # the parts hold copies of the members' rows
            self._cuts[batch] = [(some, self.members(some)) for some in parts]
        return self._cuts[batch]

    @cached
    def _cuts(self) -> dict[tuple[int, ...], list[tuple[BatchIndex, "Objective"]]]:
        return {}

    def evaluate_whole(self, theta: Array, whole_theta: Array) -> Point:
        """For a restricted problem: the point of the problem that it was cut from."""
        return self._point(
            whole_theta, self.rows.sum(evaluate_chunk, self.loss, theta, True, 0, None)
        )

    def gram(self, theta: Array, observed: Array | None = None, model: bool = False) -> Array:
        """X' W X at ``theta``, by `curvature_of` or, for a step's ``model``, `model_curvature`."""
        return self.rows.sum(gram_of_chunk, self.loss, theta, observed, model)[0]

    def sample(self, stride: int) -> "Objective":
        """The problem on every ``stride``-th row, weighted up to stand for them all."""
        if stride == 1:
            return self
        return replace(self, rows=self.rows.map(sample_chunk, stride), n=self.n // stride)

    def restrict(self, index: Array) -> "Objective":
        """The problem in the parameters at the sorted positions ``index``; the rest are zero."""
        pieces, own, alike = self.split(index), self.yardsticks, self.alike
        return replace(
            self,
            rows=self.rows.map(restrict_chunk, pieces),
            widths=tuple(piece.shape[0] for piece in pieces),
            norms=self.space.xp.take(self.norms, index, axis=-1),
            yardsticks=own and Yardsticks(*take_each(index, *own)),
            alike=None if alike is None else alike_among(alike, index, self.size, self.space),
        )

    @cached
    def can_take_members(self) -> bool:
        """Whether it has `members`. They are taken by index, on the host's word."""
        if not (self.by_rows and self.space.is_eager_cpu and isinstance(self.rows, LocalRows)):
            return False
        chunk = self.rows.chunks[0]
        is_plain = is_constant(self.loss) and not hasattr(self.loss, "margins")
        return is_plain and type(chunk) is Chunk and chunk.can_take_members

    def members(self, some: BatchIndex) -> "Objective":
        """The problem of some members of the batch."""
        walls, own = self.edges, self.yardsticks
        return replace(
            self,
            rows=self.rows.map(Chunk.members, some),
            norms=some(self.norms),
            sqrt_weight=some(self.sqrt_weight),
            base_size=some(self.base_size),
            edges=walls and Walls(walls.at, *map(some, walls[1:])),
            yardsticks=own and Yardsticks(*map(some, own)),
        )

    def split(self, index: Array) -> list[Array]:
        """Positions in theta, as positions in each design."""
        return split_index(index, self.widths)

    def predictor_sizes(self, theta: Array) -> Array:
        """The root sum of squares of the terms in each predictor, ``(..., K)``."""
        effect, ends = theta * self.spreads, accumulate(self.widths)
        if len(self.widths) == 1:
            return self.space.xp.sqrt(dot(effect, effect)) + self.base_size
        if len(self.widths) > FEW and len(set(self.widths)) == 1:
            parts = split_predictors(effect, len(self.widths))
            return join_predictors(self.space.xp.sqrt(dot(parts, parts))) + self.base_size
        parts = [effect[..., end - width : end] for width, end in zip(self.widths, ends)]
        return self.space.xp.sqrt(concat_last([dot(part, part) for part in parts])) + self.base_size

    def per_parameter(self, values: Array) -> Array:
        """Repeat one value a predictor ``(..., K)`` for each of its parameters."""
        if len(self.widths) == 1:
            return values
        xp, batch = self.space.xp, values.shape[:-1]
        if len(self.widths) > FEW:
            return xp.take(values, self.owners, axis=-1)
        widths = enumerate(self.widths)
        return concat_last(
            [xp.broadcast_to(values[..., k : k + 1], (*batch, w)) for k, w in widths]
        )

    def _point(self, theta: Array, sums: tuple[Array, ...]) -> Point:
        loss, score, stiffness, *rest = sums
        return Point(theta, loss, self.space.xp.sqrt(score), stiffness / self.sqrt_weight, *rest)


@jitted
def _roots(weight: Array, *squares: Array) -> tuple[Array, Array]:
    xp, square = namespace(weight), concat_last(squares)
    return xp.sqrt(weight * xp.where(square > 0, square, 1.0)), xp.sqrt(weight)


@jitted
def _differs(sqrt_weight: Array, n: float, eps: float) -> Array:
    return abs(sqrt_weight**2 - n) > 4 * eps * n
