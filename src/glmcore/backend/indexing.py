"""Gathering and scattering along the last axis."""

import sys
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from .jit import jitted
from .space import Array, Space, is_traced, library, namespace

# Above this size, factorizing matrices that are twice too wide along a path costs more than
# compiling for one more shape.
MAX_COARSE_SIZE = 512
# Shorter rows are counted together in one call, since a call costs more than counting such a row.
MIN_BINCOUNT_LENGTH = 2048


def padded_size(xp: Any, size: int, limit: int, coarse: bool = False) -> int:
    """On JAX, where each new shape must be compiled, round a size up to one of a few values.

    The values are powers of two and, unless ``coarse``, the midpoints between the large powers.
    """
    if library(xp) == "jax":
        power = max(128, 1 << (size - 1).bit_length())
        halfway = 3 * power // 4
        size = halfway if not coarse and MAX_COARSE_SIZE < size <= halfway else power
    return min(size, limit)


def top_indices(score: Array, count: int) -> Array:
    """Return the sorted indices of the ``count`` largest entries, or more if sizes are padded."""
    return _top_indices(score, padded_size(namespace(score), count, score.shape[0]))


@jitted
def _top_indices(score: Array, count: int) -> Array:
    xp = namespace(score)
    if library(xp) == "numpy" and count > 0:
        least = np.sort(score)[-count]  # np.partition is ten times slower if there are many ties
        above, tied = np.flatnonzero(score > least), np.flatnonzero(score == least)
        return np.sort(np.concatenate([above, tied[: count - len(above)]]))
    if library(xp) in ("torch", "jax"):  # both can select without a full sort
        select = (
            sys.modules["torch"].topk if library(xp) == "torch" else sys.modules["jax"].lax.top_k
        )
        return xp.sort(
            select(xp.astype(score, xp.float32) if library(xp) == "jax" else score, count)[1]
        )
    return xp.sort(xp.argsort(-score)[:count])


def true_indices(mask: Array) -> Array:
    """Return sorted indices that include every true entry of a vector. They are never empty."""
    xp = namespace(mask)
    if is_traced(mask):
        return xp.arange(mask.shape[0])
    if library(xp) == "jax":  # the count must be read anyway, and NumPy needs no compilation
        marks = np.asarray(mask)
        size = padded_size(xp, count := int(marks.sum()), len(marks))
        index = np.flatnonzero(marks | (np.cumsum(~marks) <= size - count))
        return sys.modules["jax"].device_put(index, Space.of(mask).device)
    (index,) = xp.nonzero(mask)
    return index if index.shape[0] else Space.of(mask).arange(0, 1)


@jitted
def take_columns(array: Array, index: Array) -> Array:
    """Take the entries at ``index`` along the last axis."""
    xp = namespace(array)
    if library(xp) == "jax":  # the default mode checks the bounds of every index
        return xp.take(array, index, axis=-1, mode="clip")
    return xp.take(array, index, axis=-1)


@jitted
def unstack(array: Array) -> tuple[Array, ...]:
    """Split an array along its first axis."""
    return tuple(namespace(array).unstack(array))


def split_index(index: Array, widths: Sequence[int]) -> list[Array]:
    """Split a sorted index among consecutive blocks, making each part relative to its block."""
    if len(widths) == 1:
        return [index]
    xp = namespace(index)
    starts = [0, *accumulate(widths)]
    cuts = [int(xp.count_nonzero(index < start)) for start in starts]
    return [index[a:b] - start for a, b, start in zip(cuts, cuts[1:], starts)]


@jitted
def take_each(index: Array, *vectors: Array | None) -> tuple[Array | None, ...]:
    """Take the entries at ``index`` from each vector that is not None."""
    xp = namespace(index)
    return tuple(None if v is None else xp.take(v, index, axis=-1) for v in vectors)


@jitted
def take_block(matrix: Array, index: Array) -> Array:
    """Take the rows and columns at ``index`` from square matrices."""
    xp = namespace(matrix)
    if type(matrix) is np.ndarray and matrix.strides[-1] > matrix.strides[-2]:
        return take_block(matrix.mT, index).mT  # otherwise `take` first copies it all to C order
    return xp.take(xp.take(matrix, index, axis=-2), index, axis=-1)


@jitted
def scatter(values: Array, index: Array, size: int) -> Array:
    """Return zeros of length ``size`` with ``values`` at the sorted positions ``index``."""
    xp = namespace(values)
    if library(xp) in ("numpy", "cupy"):
        out = xp.zeros((*values.shape[:-1], size), dtype=values.dtype)
        out[..., index] = values
        return out
    space = Space.of(values)
    if library(xp) == "jax":
        return space.zeros(*values.shape[:-1], size).at[..., index].set(values)
    if library(xp) == "torch":
        return space.zeros(*values.shape[:-1], size).index_copy(-1, index, values)
    if index.shape[0] == 0:
        return space.zeros(*values.shape[:-1], size)
    # The standard has no assignment by index, so each position looks up its own value.
    positions = space.arange(0, size)
    source = xp.clip(xp.searchsorted(index, positions), 0, index.shape[0] - 1)
    return xp.where(xp.take(index, source) == positions, xp.take(values, source, axis=-1), 0.0)


@jitted
def bincount(codes: Array, values: Array, size: int) -> Array:
    """Sum ``values (..., n)`` within the groups ``codes (n,)``, giving ``(..., size)``."""
    xp, space = namespace(values), Space.of(values)
    name, shape = library(xp), (*values.shape[:-1], size)
    if name == "jax":
        return space.zeros(*shape).at[..., codes].add(values)
    if name == "torch":
        return sys.modules["torch"].index_add(space.zeros(*shape), -1, codes, values)
    if values.shape[-1] == 0 or 0 in shape:
        return space.zeros(*shape)
    if name in ("numpy", "cupy"):
        count, rows = sys.modules[name].bincount, xp.reshape(values, (-1, values.shape[-1]))
        if len(rows) == 1:
            sums = count(codes, rows[0], size)
        elif rows.shape[1] < MIN_BINCOUNT_LENGTH:  # offset the codes of each row
            own = codes + size * space.arange(0, len(rows))[:, None]
            sums = count(own.ravel(), rows.ravel(), size * len(rows))
        else:
            sums = xp.stack([count(codes, row, size) for row in rows])
        return xp.astype(xp.reshape(sums, shape), values.dtype, copy=False)
    step = max(1, 2**22 // codes.shape[0])
    groups = (space.arange(start, min(start + step, size)) for start in range(0, size, step))
    return xp.concat(
        [values @ xp.astype(codes[:, None] == group, values.dtype) for group in groups], axis=-1
    )


def apply_where(
    mask: Array, function: Callable[[Array], Sequence[Array]], x: Array, others: Sequence[Array]
) -> list[Array]:
    """Return ``function(x)`` where ``mask`` is true, and ``others`` elsewhere.

    This is for expensive elementwise functions. NumPy evaluates only the selected entries. Other
    libraries evaluate all entries, with 1 in place of the unselected ones.
    """
    xp = namespace(x)
    if type(x) is not np.ndarray or x.size < 1024:
        return [xp.where(mask, *pair) for pair in zip(function(xp.where(mask, x, 1.0)), others)]
    index, results = np.flatnonzero(mask), [np.array(other, order="C") for other in others]
    for result, values in zip(results, function(x.take(index))):
        result.put(index, values)
    return results


def unbroadcast(x: Array) -> Array:
    """Return the first column of ``x`` if NumPy has only broadcast it, and otherwise ``x``."""
    return x[..., :1] if type(x) is np.ndarray and x.ndim and x.strides[-1] == 0 else x
