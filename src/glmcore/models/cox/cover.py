"""Sums over the rows that are at risk at each moment, with no subtraction and no overflow.

A row is at risk in an interval of moments. To add it where that starts and subtract it where it
stops would let a heavy row wipe out the light ones that follow. So each interval is cut in two at
an *anchor*, and the pieces on one side of one anchor make a *chain*. A running sum along a chain,
towards its anchor, counts each piece in every *cell* that it reaches. A moment adds up its cells.

The anchor is the interval's roundest binary number, so a moment is in at most one chain for each
binary digit. Without late entry there is a single chain for each stratum.
"""

import math
from typing import NamedTuple

import numpy as np

from ...backend import Array, Space, anywhere, bincount, concat_last, jitted, namespace, to_numpy


class Cover(NamedTuple):
    """Which rows cover which moments. An index that is one past the end stands for none."""

    sides: tuple[Array, ...]  # for each side of the anchors, the cell where each row's piece ends
    moments: Array  # of each cell
    shapes: tuple[tuple[int, int], ...]  # chains of like length are padded, and make a matrix
    size: int  # the number of moments
    cells: Array | None  # of each moment, if none has more than one

    @classmethod
    def of(cls, first: np.ndarray, last: np.ndarray, origin: np.ndarray, size: int) -> "Cover":
        """For rows that cover ``first`` to ``last``. No row reaches back past its ``origin``."""
        covers, digit = first <= last, np.maximum(np.frexp(first ^ last)[1] - 1, 0)
        anchor = np.where(first == origin, first, last >> digit << digit)
        # Chain a runs down to the anchor a, and chain size + a runs up to just before it.
        pieces = [(anchor, np.where(covers, last + 1 - anchor, 0))]
        if (late := covers & (first < anchor)).any():
            pieces.append((size + anchor, np.where(late, anchor - first, 0)))
        lengths = np.zeros(2 * size + 1, np.intp)
        for chain, reach in pieces:
            np.maximum.at(lengths, np.where(reach > 0, chain, 0), reach)

        kinds, ends, moments, shapes, cells = np.frexp(lengths)[1], 0 * lengths, [], [], 0
        for kind in np.unique(kinds[lengths > 0]):
            chains = np.flatnonzero(kinds == kind)[:, None]
            away = np.arange(lengths[chains].max())[::-1]
            at = np.where(chains < size, chains + away, chains - size - 1 - away)
            ends[chains[:, 0]] = cells + len(away) * (1 + np.arange(len(chains)))
            moments.append(np.where(away < lengths[chains], at, size).ravel())
            shapes.append((len(chains), len(away)))
            cells += at.size
        sides = (np.where(r > 0, ends.take(chain, mode="clip") - r, cells) for chain, r in pieces)
        flat, inverse = np.concatenate(moments), np.full(size + 1, cells)
        inverse[flat] = np.arange(cells)
        only = inverse[:-1] if np.count_nonzero(inverse[:-1] < cells) == lengths.sum() else None
        return cls(tuple(sides), flat, tuple(shapes), size, only)

    def moved(self, space: Space) -> "Cover":
        sides = tuple(map(space.indices, self.sides))
        cells = None if self.cells is None else space.indices(self.cells)
        return self._replace(sides=sides, moments=space.indices(self.moments), cells=cells)

    def chains(self, cells: Array) -> list[Array]:
        """One value a cell, as matrices that have a chain in each row."""
        xp, start, found = namespace(cells), 0, []
        for count, length in self.shapes:
            part = cells[..., start : (start := start + count * length)]
            found.append(xp.reshape(part, (*cells.shape[:-1], count, length)))
        return found

    def maxima(self, values: np.ndarray, none: float) -> tuple[np.ndarray, np.ndarray]:
        """On the host: the largest of ``values (..., n)`` that reaches each cell, and each moment.

        Both have one more entry, for the index that stands for none.
        """
        rows = values.reshape(-1, values.shape[-1])
        cells = np.full((len(rows), len(self.moments) + 1), none)
        moments = np.full((len(rows), self.size + 1), none)
        for row, own, tops in zip(rows, cells, moments):
            for side in self.sides:
                np.maximum.at(own, side, row)
            for matrix in self.chains(own):
                np.maximum.accumulate(matrix, axis=-1, out=matrix)
            np.maximum.at(tops, self.moments, own[:-1])
        return cells.reshape(*values.shape[:-1], -1), moments.reshape(*values.shape[:-1], -1)


class Risks(NamedTuple):
    """The matrix ``R[k, i] = exp(u[i] - shift[k])`` where row i covers moment k, and else zero."""

    cover: Cover
    pieces: tuple[Array, ...]  # each row's risk on each side, in the units of its cell
    shift: Array  # (..., moments), or (..., 1) if one serves for all
    levels: Array | None = None  # the logarithm of each cell's unit, if that is not the shift
    reads: Array | None = None  # and then what turns it into its moment's unit

    @classmethod
    def plain(cls, cover: Cover, u: Array) -> "Risks":
        """With one shift. Nothing overflows, but a moment with only small risks may underflow."""
        risks, shift = _exponentials(u)
        return cls(cover, (risks,) * len(cover.sides), shift)

    @classmethod
    def scaled(cls, cover: Cover, host: Cover, u: Array, shared: np.ndarray) -> "Risks":
        """With each moment's largest risk as the unit of the moments that name it in ``shared``."""
        space = Space.of(u)
        xp, lowest = space.xp, -1 / space.tiny
        levels, shift = host.maxima(to_numpy(u).astype(float), lowest)
        shift = np.concatenate([shift[..., shared], np.full_like(shift[..., :1], math.inf)], -1)
        reads = np.exp(levels[..., :-1] - shift[..., host.moments])
        levels[..., -1] = math.inf
        levels, shift, reads = map(space.asarray, (levels, shift[..., :-1], reads))
        pieces = tuple(xp.exp(u - xp.take(levels, side, axis=-1)) for side in cover.sides)
        return cls(cover, pieces, shift, levels, reads)

    @jitted
    def sums(self, values: Array | None = None) -> Array:
        """``R @ values``, from ``(..., n)`` to ``(..., moments)``. None stands for ones."""
        cover, size = self.cover, self.cover.moments.shape[0] + 1
        first, *rest = (
            bincount(side, risk if values is None else risk * values, size)
            for side, risk in zip(cover.sides, self.pieces)
        )
        cells = self._along(sum(rest, first), backwards=False)
        cells = cells if self.reads is None else cells * self.reads
        if cover.cells is not None:
            return namespace(cells).take(padded(cells), cover.cells, axis=-1)
        return bincount(cover.moments, cells, cover.size + 1)[..., :-1]

    @jitted
    def spread(self, values: Array) -> Array:
        """``R.T @ values``, from ``(..., moments)`` to ``(..., n)``."""
        cover, xp = self.cover, namespace(values)
        cells = xp.take(padded(values), cover.moments, axis=-1)
        cells = cells if self.reads is None else cells * self.reads
        cells = padded(self._along(cells, backwards=True))
        pairs = zip(cover.sides, self.pieces)
        first, *rest = (risk * xp.take(cells, side, axis=-1) for side, risk in pairs)
        return sum(rest, first)

    def _along(self, cells: Array, backwards: bool) -> Array:
        """Running sums along the chains, or their transpose."""
        xp, found = namespace(cells), []
        levels = None if self.levels is None else self.cover.chains(self.levels)
        for k, matrix in enumerate(self.cover.chains(cells)):
            matrix = xp.flip(matrix, axis=-1) if backwards else matrix
            if levels is None:
                matrix = xp.cumulative_sum(matrix, axis=-1)
            else:
                matrix = _rescaling_sum(
                    matrix, -xp.flip(levels[k], axis=-1) if backwards else levels[k]
                )
            matrix = xp.flip(matrix, axis=-1) if backwards else matrix
            found.append(xp.reshape(matrix, (*matrix.shape[:-2], -1)))
        return concat_last(found)


def underflows(sums: Array, needed: Array) -> bool:
    """Whether any ``needed`` sum is too small for derivatives, which divide by its powers."""
    return anywhere(needed & (sums < Space.of(sums).tiny ** (1 / 3)))


def padded(values: Array) -> Array:
    """With a zero for the index that stands for none."""
    xp = namespace(values)
    return xp.concat([values, xp.zeros_like(values[..., :1])], axis=-1)


@jitted
def _exponentials(u: Array) -> tuple[Array, Array]:
    shift = namespace(u).max(u, axis=-1, keepdims=True)
    return namespace(u).exp(u - shift), shift


def _rescaling_sum(values: Array, levels: Array) -> Array:
    """The sums of ``values[j] * exp(levels[j] - levels[k])`` over j <= k, for rising levels."""
    xp, step = namespace(values), 1
    while step < values.shape[-1]:  # each round doubles the number of terms
        carried = values[..., :-step] * xp.exp(levels[..., :-step] - levels[..., step:])
        values, step = concat_last([values[..., :step], values[..., step:] + carried]), 2 * step
    return values
