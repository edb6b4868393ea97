"""Operators side by side."""

from collections.abc import Sequence
from itertools import accumulate

from ..backend import Array, batch_shape, side_by_side, split_index
from .base import Operator


class Stack(Operator):
    """``[X_1, X_2, ...]``, each block keeping its own representation."""

    def __init__(self, blocks: Sequence[Operator]) -> None:
        self.blocks, self.space = tuple(blocks), blocks[0].space
        self.widths = [block.shape[-1] for block in blocks]
        batch = batch_shape(*(block.shape[:-2] for block in blocks))
        self.shape = (*batch, blocks[0].shape[-2], sum(self.widths))
        self.gram_width = min(block.gram_width for block in blocks)
        self.sliceable = all(block.sliceable for block in blocks)

    def matvec(self, v: Array) -> Array:
        ends = zip(self.blocks, self.widths, accumulate(self.widths))
        first, *rest = (block.matvec(v[..., end - width : end]) for block, width, end in ends)
        return sum(rest, first)

    def rmatvec(self, u: Array) -> Array:
        return side_by_side([block.rmatvec(u) for block in self.blocks])

    can_pick = property(lambda self: all(block.can_pick for block in self.blocks))
    reads = property(lambda self: tuple(map(sum, zip(*(block.reads for block in self.blocks)))))

    def rows(self, part: slice) -> Operator:
        return Stack([block.rows(part) for block in self.blocks])

    def columns(self, index: Array) -> Operator:
        pieces = self._pieces(index)
        return Stack([block.columns(piece) for block, piece in pieces])

    def values(self, index: Array) -> Array:
        return side_by_side([block.values(piece) for block, piece in self._pieces(index)])

    def cross(self, other: Operator, weights: Array) -> Array:
        if isinstance(other, Stack):
            return side_by_side([self.cross(block, weights) for block in other.blocks])
        return side_by_side([block.cross(other, weights).mT for block in self.blocks]).mT

    def gram(self, weights: Array) -> Array:
        parts: dict[tuple[int, int], Array] = {}
        for k, block in enumerate(self.blocks):
            parts[k, k] = block.gram(weights)
            for m in range(k):
                parts[m, k] = self.blocks[m].cross(block, weights)
                parts[k, m] = parts[m, k].mT
        order = range(len(self.blocks))
        return side_by_side([side_by_side([parts[k, m] for m in order]).mT for k in order])

    def squares(self, weights: Array) -> Array:
        return side_by_side([block.squares(weights) for block in self.blocks])

    def rough_squares(self, weights: Array) -> Array:
        return side_by_side([block.rough_squares(weights) for block in self.blocks])

    def _pieces(self, index: Array) -> list[tuple[Operator, Array]]:
        pieces = list(zip(self.blocks, split_index(index, self.widths)))
        return [pair for pair in pieces if pair[1].shape[0]] or pieces[:1]
