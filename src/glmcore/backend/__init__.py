"""Namespace, device and dtype, and the few functions that the array API standard lacks."""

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
from .jit import jitted, pytree
from .loops import cached, is_lazy, maybe, repeat, when
from .settings import WithSettings, compute_context, with_settings
from .shapes import batch_shape, concat_last, scalar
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

__all__ = [
    "Array",
    "Space",
    "WithSettings",
    "anywhere",
    "batch_shape",
    "bincount",
    "cached",
    "compute_context",
    "concat_last",
    "detach",
    "is_dask",
    "is_lazy",
    "is_traced",
    "jitted",
    "library",
    "maybe",
    "namespace",
    "padded_size",
    "pytree",
    "repeat",
    "require",
    "scalar",
    "scatter",
    "split_index",
    "take_block",
    "take_each",
    "to_numpy",
    "top_indices",
    "true_indices",
    "when",
    "with_settings",
]
