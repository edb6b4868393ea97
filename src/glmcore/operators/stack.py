"""Operators side by side."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from ..backend import Array, batch_shape, concat_last, split_index, take_block
from .base import Operator
from .categorical import Categorical
from .costs import CALL, in_densified_gram, in_gram, in_product
from .dense import Dense, densified_gram, densify

MOST_CELLS = 2**15  # of a joint table, which is read at random and so must stay in the cache
MOST_FILLED = 2**21  # entries of a dense copy, which a result keeps
ROWS_PER_CELL = 16  # so that the work on that table is little beside the work on the rows


class Stack(Operator):
    """``[X_1, X_2, ...]``, each block keeping its own representation.

    Where the calls for many blocks would cost more than their zeros, a dense copy does the work.
    """

    def __init__(self, blocks: Sequence[Operator], packs: bool = True) -> None:
        self.packs = packs
        self.blocks, self.space = tuple(blocks), blocks[0].space
        self.widths = [block.shape[-1] for block in blocks]
        batch = batch_shape(*(block.shape[:-2] for block in blocks))
        self.shape = (*batch, blocks[0].shape[-2], sum(self.widths))
        self.gram_width = min(block.gram_width for block in blocks)
        self.sliceable = all(block.sliceable for block in blocks)

    def matvec(self, v: Array) -> Array:
        if self._is_filled:
            return self._dense.matvec(v)
        if packed := self._packed:
            return packed.stack.matvec(self.space.xp.take(v, packed.order, axis=-1))
        ends = zip(self.blocks, self.widths, accumulate(self.widths))
        first, *rest = (block.matvec(v[..., end - width : end]) for block, width, end in ends)
        return sum(rest, first)

    def rmatvec(self, u: Array) -> Array:
        if self._is_filled:
            return self._dense.rmatvec(u)
        if packed := self._packed:
            return self.space.xp.take(packed.stack.rmatvec(u), packed.back, axis=-1)
        return concat_last([block.rmatvec(u) for block in self.blocks])

    can_take_rows = property(lambda self: all(block.can_take_rows for block in self.blocks))
    min_density = property(lambda self: min(block.min_density for block in self.blocks))
    reads = property(lambda self: (self.shape[-1], 0.0) if self._is_filled else self._reads)
    _reads = property(lambda self: tuple(map(sum, zip(*(block.reads for block in self.blocks)))))

    def rows(self, part: slice) -> Operator:
        return Stack([block.rows(part) for block in self.blocks])

    def columns(self, index: Array) -> Operator:
        if self._is_filled:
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
        if self._is_filled:
            return self._dense.gram(weights)
        if self._has_filled_gram:
            return densified_gram(self, weights)
        if packed := self._packed:
            return take_block(packed.stack.gram(weights), packed.back)
        parts: dict[tuple[int, int], Array] = {}
        for k, block in enumerate(self.blocks):
            parts[k, k] = block.gram(weights)
            for m in range(k):
                parts[m, k] = self.blocks[m].cross(block, weights)
                parts[k, m] = parts[m, k].mT
        order = range(len(self.blocks))
        return concat_last([concat_last([parts[k, m] for m in order]).mT for k in order])

    def squares(self, weights: Array) -> Array:
        if self._is_filled:
            return self._dense.squares(weights)
        return concat_last([block.squares(weights) for block in self.blocks])

    def approx_squares(self, weights: Array) -> Array:
        if self._is_filled:
            return self.squares(weights)
        return concat_last([block.approx_squares(weights) for block in self.blocks])

    _dense = cached_property(densify)

    @cached_property
    def _is_filled(self) -> bool:
        n, p = self.shape[-2:]
        if not (
            self.packs and self.can_take_rows and len(self.shape) == 2 and 0 < n * p <= MOST_FILLED
        ):
            return False
        return n * in_product(p, 0) < CALL * len(self.blocks) + n * in_product(*self._reads)

    @cached_property
    def _has_filled_gram(self) -> bool:
        """Whether that costs less than a product for each pair of blocks."""
        (n, p), (dense, indexed) = self.shape[-2:], self._reads
        if not (self.packs and self.can_take_rows and n * p):
            return False
        count = len(self._packed.stack.blocks if self._packed else self.blocks)
        apart = CALL * count**2 + n * in_gram(dense, indexed - (len(self.blocks) - count))
        return n * in_densified_gram(p) < apart

    @cached_property
    def _packed(self) -> "_Packed | None":
        """The same columns with several categoricals read as one, if the rows are many."""
        space, most = self.space, min(self.shape[-2] // ROWS_PER_CELL, MOST_CELLS)
        if not (self.packs and space.is_eager_cpu and most > 16):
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
        joints = [_Joint([self.blocks[k] for k in own]) for own in bins]
        ends = list(accumulate(self.widths))
        order = space.xp.concat(
            [space.arange(ends[k] - self.widths[k], ends[k]) for k in inside + rest]
        )
        stack = Stack([*joints, *(self.blocks[k] for k in rest)], packs=False)
        return _Packed(stack, order, space.xp.argsort(order))

    def _pieces(self, index: Array) -> list[tuple[Operator, Array]]:
        pieces = list(zip(self.blocks, split_index(index, self.widths)))
        return [pair for pair in pieces if pair[1].shape[0]] or pieces[:1]


class _Packed(NamedTuple):
    stack: Stack
    order: Array  # of its columns in the plain stack
    back: Array


class _Joint(Operator):
    """Categoricals side by side, as one code a row for the cell of their table that it is in."""

    def __init__(self, members: Sequence[Any]) -> None:
        self.apart, self.space = Stack(members, packs=False), members[0].space
        self.shape, cells = self.apart.shape, math.prod(X.width + 1 for X in members)
        each, stride, codes, sides = self.space.arange(0, cells), 1, 0, []
        for X in members:
            codes = codes + stride * self.space.xp.astype(X.codes, each.dtype, copy=False)
            sides.append(Categorical(each // stride % (X.width + 1), X.width, self.space))
            stride *= X.width + 1
        self.cell, self.table = Categorical(codes, cells, self.space), Stack(sides, packs=False)

    def matvec(self, v: Array) -> Array:
        return self.cell.matvec(self.table.matvec(v))

    def rmatvec(self, u: Array) -> Array:
        return self.table.rmatvec(self.cell.rmatvec(u))

    def gram(self, weights: Array) -> Array:
        return self.table.gram(self.cell.rmatvec(weights))

    def cross(self, other: Operator, weights: Array) -> Array:
        if type(other) is Dense and 0 < other.shape[-1] * self.cell.width <= self.shape[0]:
            return self.table.rmatvec(self.cell.cross(other, weights).mT).mT
        return self.apart.cross(other.apart if isinstance(other, _Joint) else other, weights)
