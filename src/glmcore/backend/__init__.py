"""Namespace, device and dtype, and the few functions that the array API standard lacks."""

from .indexing import bincount, padded_size, scatter, split_index, take_block, top_indices
from .space import (
    Array,
    Space,
    anywhere,
    arithmetic,
    detach,
    is_traced,
    library,
    namespace,
    require,
    to_numpy,
)

__all__ = [
    "Array",
    "Space",
    "anywhere",
    "arithmetic",
    "bincount",
    "detach",
    "is_traced",
    "library",
    "namespace",
    "padded_size",
    "require",
    "scatter",
    "split_index",
    "take_block",
    "to_numpy",
    "top_indices",
]
