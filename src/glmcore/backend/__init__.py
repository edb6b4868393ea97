"""Namespace, device and dtype, and the few functions that the array API standard lacks."""

from .fusion import fused, transparent
from .heap import raise_trim_threshold
from .indexing import (
    bincount,
    padded_size,
    scatter,
    split_index,
    take_block,
    take_each,
    top_indices,
    true_indices,
)
from .loops import is_blind, maybe, remembered, repeat, when
from .settings import Settled, arithmetic, settled
from .shapes import batch_shape, scalar, side_by_side
from .space import (
    Array,
    Space,
    anywhere,
    detach,
    is_dask,
    is_traced,
    library,
    namespace,
    require,
    to_numpy,
)

raise_trim_threshold()

__all__ = [
    "Array",
    "Settled",
    "Space",
    "anywhere",
    "arithmetic",
    "batch_shape",
    "bincount",
    "detach",
    "fused",
    "is_blind",
    "is_dask",
    "is_traced",
    "library",
    "maybe",
    "namespace",
    "padded_size",
    "remembered",
    "repeat",
    "require",
    "scalar",
    "scatter",
    "settled",
    "side_by_side",
    "split_index",
    "take_block",
    "take_each",
    "to_numpy",
    "top_indices",
    "transparent",
    "true_indices",
    "when",
]
