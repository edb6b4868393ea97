"""Batch shapes."""

from collections.abc import Sequence

import numpy as np

from .space import Array, namespace


def batch_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape that ``shapes`` broadcast to. Raise ValueError if they do not."""
    if not any(shapes):
        return ()
    result: list[int] = []
    for axis in range(1, max(map(len, shapes)) + 1):
        sizes = {int(shape[-axis]) for shape in shapes if len(shape) >= axis} - {1}
        if len(sizes) > 1:
            raise ValueError(f"the shapes {[tuple(s) for s in shapes]} do not broadcast")
        result.insert(0, sizes.pop() if sizes else 1)
    return tuple(result)


def concat_last(arrays: Sequence[Array]) -> Array:
    """Concatenate along the last axis, broadcasting the others."""
    if len(arrays) == 1:
        return arrays[0]
    if type(arrays[0]) is np.ndarray and arrays[0].ndim == 1 == arrays[1].ndim == len(arrays) - 1:
        return np.concatenate(arrays)
    xp, leading = namespace(arrays[0]), [array.shape[:-1] for array in arrays]
    if leading.count(leading[0]) < len(leading):
        batch = batch_shape(*leading)
        arrays = [xp.broadcast_to(array, (*batch, array.shape[-1])) for array in arrays]
    return xp.concat(arrays, axis=-1)


def scalar(array: Array) -> Array:
    """Convert a 0-d NumPy array to a scalar, which prints and hashes. Leave others unchanged."""
    return array[()] if type(array) is np.ndarray else array
