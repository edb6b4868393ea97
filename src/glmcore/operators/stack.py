"""Operators stacked horizontally."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from ..backend import Array, batch_shape, concat_last, split_index, take_block
from .base import Operator
from .categorical import Categorical
from .costs import CALL_NS, row_densified_gram_cost, row_gram_cost, row_product_cost
from .dense import Dense, densified_gram, densify

MAX_JOINT_CELLS = 2**15  # a joint table is accessed at random, so it must fit in the cache
MAX_DENSE_SIZE = 2**21  # the most entries in a dense copy, since a result keeps that copy
MIN_ROWS_PER_CELL = 16  # keeps the work on a joint table small relative to that on the rows


class Stack(Operator):
    """``[X_1, X_2, ...]``, each block keeping its own representation.

    A dense copy is used instead if the calls for many blocks cost more than multiplying the zeros.
    """

    def __init__(self, blocks: Sequence[Operator], optimize: bool = True) -> None:
        self.optimize = optimize
        self.blocks, self.space = tuple(blocks), blocks[0].space
        self.widths = [block.shape[-1] for block in blocks]
        batch = batch_shape(*(block.shape[:-2] for block in blocks))
        self.shape = (*batch, blocks[0].shape[-2], sum(self.widths))
        self.gram_width = min(block.gram_width for block in blocks)
        self.sliceable = all(block.sliceable for block in blocks)

    def matvec(self, v: Array) -> Array:
        if self._uses_dense:
            return self._dense.matvec(v)
        if packed := self._packed:
            return packed.stack.matvec(self.space.xp.take(v, packed.order, axis=-1))
        ends = zip(self.blocks, self.widths, accumulate(self.widths))
        first, *rest = (block.matvec(v[..., end - width : end]) for block, width, end in ends)
        return sum(rest, first)

    def rmatvec(self, u: Array) -> Array:
        if self._uses_dense:
            return self._dense.rmatvec(u)
        if packed := self._packed:
            return self.space.xp.take(packed.stack.rmatvec(u), packed.inverse_order, axis=-1)
        return concat_last([block.rmatvec(u) for block in self.blocks])

    can_take_rows = property(lambda self: all(block.can_take_rows for block in self.blocks))
    min_density = property(lambda self: min(block.min_density for block in self.blocks))
    reads = property(lambda self: (self.shape[-1], 0.0) if self._uses_dense else self._reads)
    _reads = property(lambda self: tuple(map(sum, zip(*(block.reads for block in self.blocks)))))

    def rows(self, part: slice) -> Operator:
        return Stack([block.rows(part) for block in self.blocks])

    def columns(self, index: Array) -> Operator:
        if self._uses_dense:
            return self._dense.columns(index)
        pieces = self._pieces(index)
        return Stack([block.columns(piece) for block, piece in pieces])

    def values(self, index: Array) -> Array:
        return concat_last([block.values(piece) for block, piece in self._pieces(index)])

    def cross(self, other: Operator, weights: Array) -> Array:
        if isinstance(other, Stack):
            return concat_last([self.cross(block, weights) for block in other.blocks])
        return concat_last([block.cross(other, weights).mT for block in self.blocks]).mT

    def gram(self, weights: Array) -> Array:
        if self._uses_dense:
            return self._dense.gram(weights)
        if self._uses_dense_gram:
            return densified_gram(self, weights)
        if packed := self._packed:
            return take_block(packed.stack.gram(weights), packed.inverse_order)
        parts: dict[tuple[int, int], Array] = {}
        for k, block in enumerate(self.blocks):
            parts[k, k] = block.gram(weights)
            for m in range(k):
                parts[m, k] = self.blocks[m].cross(block, weights)
                parts[k, m] = parts[m, k].mT
        order = range(len(self.blocks))
        return concat_last([concat_last([parts[k, m] for m in order]).mT for k in order])

    def squares(self, weights: Array) -> Array:
        if self._uses_dense:
            return self._dense.squares(weights)
        return concat_last([block.squares(weights) for block in self.blocks])

    def approx_squares(self, weights: Array) -> Array:
        if self._uses_dense:
            return self.squares(weights)
        return concat_last([block.approx_squares(weights) for block in self.blocks])

    _dense = cached_property(densify)

    @cached_property
    def _uses_dense(self) -> bool:
        n, p = self.shape[-2:]
        if not (
            self.optimize
            and self.can_take_rows
            and len(self.shape) == 2
            and 0 < n * p <= MAX_DENSE_SIZE
        ):
            return False
        return n * row_product_cost(p, 0) < CALL_NS * len(self.blocks) + n * row_product_cost(
            *self._reads
        )

    @cached_property
    def _uses_dense_gram(self) -> bool:
        """Whether a Gram matrix of densified rows costs less than a product per pair of blocks."""
        (n, p), (dense, indexed) = self.shape[-2:], self._reads
        if not (self.optimize and self.can_take_rows and n * p):
            return False
        count = len(self._packed.stack.blocks if self._packed else self.blocks)
        apart = CALL_NS * count**2 + n * row_gram_cost(dense, indexed - (len(self.blocks) - count))
        return n * row_densified_gram_cost(p) < apart

    @cached_property
    def _packed(self) -> "_Packed | None":
        """The same columns with several categoricals merged into one, if there are enough rows."""
        space, most = self.space, min(self.shape[-2] // MIN_ROWS_PER_CELL, MAX_JOINT_CELLS)
        if not (self.optimize and space.is_eager_cpu and most > 16):
            return None
        plain = (
            k for k, X in enumerate(self.blocks) if type(X) is Categorical and X.entries is None
        )
        bins: list[list[int]] = []
        for k in sorted(plain, key=lambda k: -self.widths[k]):
            roomy = (
                own for own in bins if math.prod(self.widths[m] + 1 for m in (*own, k)) <= most
            )
            if (own := next(roomy, None)) is None:
                bins.append([k])
            else:
                own.append(k)
        if not (bins := [own for own in bins if len(own) > 1]):
            return None
        inside = [k for own in bins for k in own]
        rest = [k for k in range(len(self.blocks)) if k not in inside]
        joints = [_JointCategorical([self.blocks[k] for k in own]) for own in bins]
        ends = list(accumulate(self.widths))
        order = space.xp.concat(
            [space.arange(ends[k] - self.widths[k], ends[k]) for k in inside + rest]
        )
        stack = Stack([*joints, *(self.blocks[k] for k in rest)], optimize=False)
        return _Packed(stack, order, space.xp.argsort(order))

    def _pieces(self, index: Array) -> list[tuple[Operator, Array]]:
        pieces = list(zip(self.blocks, split_index(index, self.widths)))
        return [pair for pair in pieces if pair[1].shape[0]] or pieces[:1]


class _Packed(NamedTuple):
    stack: Stack
    order: Array  # the position of each of its columns in the original stack
    inverse_order: Array


class _JointCategorical(Operator):
    """Several categoricals, stored as one code per row for its cell in their joint table."""

    def __init__(self, members: Sequence[Any]) -> None:
        self.apart, self.space = Stack(members, optimize=False), members[0].space
        self.shape, cells = self.apart.shape, math.prod(X.width + 1 for X in members)
        each, stride, codes, sides = self.space.arange(0, cells), 1, 0, []
        for X in members:
            codes = codes + stride * self.space.xp.astype(X.codes, each.dtype, copy=False)
            sides.append(Categorical(each // stride % (X.width + 1), X.width, self.space))
            stride *= X.width + 1
        self.cell, self.table = Categorical(codes, cells, self.space), Stack(sides, optimize=False)

    def matvec(self, v: Array) -> Array:
        return self.cell.matvec(self.table.matvec(v))

    def rmatvec(self, u: Array) -> Array:
        return self.table.rmatvec(self.cell.rmatvec(u))

    def gram(self, weights: Array) -> Array:
        return self.table.gram(self.cell.rmatvec(weights))

    def cross(self, other: Operator, weights: Array) -> Array:
        if type(other) is Dense and 0 < other.shape[-1] * self.cell.width <= self.shape[0]:
            return self.table.rmatvec(self.cell.cross(other, weights).mT).mT
        return self.apart.cross(
            other.apart if isinstance(other, _JointCategorical) else other, weights
        )
