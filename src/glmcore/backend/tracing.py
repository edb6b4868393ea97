"""Working under ``jax.jit`` and ``jax.vmap``, where arrays have shapes but no values yet."""

import importlib
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .shapes import batch_shape
from .sharding import with_auto_axes
from .space import Array, Space, is_compiling, is_traced, namespace

Arrays = dict[str, Any]


def is_jax_sparse(x: Any) -> bool:
    return type(x).__module__.startswith("jax.experimental.sparse")


def is_jax(x: Any) -> bool:
    """Whether ``x`` is a JAX array: dense or sparse, traced or not."""
    return isinstance(x, getattr(sys.modules.get("jax"), "Array", ())) or is_jax_sparse(x)


def holds_tracer(x: Any) -> bool:
    return any(map(is_traced, sys.modules["jax"].tree.leaves(x) if is_jax_sparse(x) else [x]))


def is_abstract(x: Any) -> bool:
    """Whether ``x`` has no concrete values. Under ``jax.grad`` alone it does have them."""
    return holds_tracer(x) and holds_tracer(sys.modules["jax"].lax.stop_gradient(x))


def is_staged(*values: Any) -> bool:
    """Whether Python cannot branch on anything that is computed from these values."""
    return any(map(is_abstract, values)) or (any(map(is_jax, values)) and is_compiling())


def placeholder(x: Any, fill: float = 0.0) -> Any:
    """Return a host copy of a JAX array for input checks, or a dummy if it has only a shape."""
    if not is_jax(x):
        return x
    if is_abstract(x):
        dtype = x.dtype if x.dtype.kind in "fc" else np.float32
        if is_jax_sparse(x):
            return importlib.import_module("scipy.sparse").coo_array(x.shape, dtype=dtype)
        return np.broadcast_to(np.array(fill, dtype), x.shape)
    x = sys.modules["jax"].lax.stop_gradient(x) if holds_tracer(x) else x
    if not is_jax_sparse(x):
        return np.asarray(x)
    with sys.modules["jax"].ensure_compile_time_eval():
        return _from_coordinates(x.shape, *coordinates_of(x))


def coordinates_of(matrix: Any) -> tuple[Array, Array]:
    """The entries ``(k,)`` and positions ``(k, ndim)`` of a BCOO or BCSR array, for a fixed k."""
    xp, coo = namespace(matrix.data), matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if coo.n_batch or coo.n_dense:
        coo = coo.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
    coo = coo.sum_duplicates(nse=coo.nse)
    stored = xp.all(coo.indices < xp.asarray(coo.shape), axis=-1)  # the rest is padding
    return xp.where(stored, coo.data, 0), xp.where(stored[:, None], coo.indices, 0)


def _from_coordinates(shape: tuple[int, ...], entries: Array, positions: Array) -> Any:
    entries, positions = np.asarray(entries), np.asarray(positions)
    return importlib.import_module("scipy.sparse").coo_array((entries, tuple(positions.T)), shape)


def on_host(
    function: Callable[[Arrays], Arrays],
    arguments: Arrays,
    shapes: dict[str, tuple[int, ...]],
    space: Space,
    broadcasts: bool = False,
) -> Arrays:
    """Call a NumPy function from JAX. Its results have these ``shapes``, and no gradient.

    The function must not use JAX, which can deadlock in a callback. Under ``jax.vmap`` it is
    called once per member, unless ``broadcasts`` is set: then traced arguments get leading axes.
    """
    jax = sys.modules["jax"]
    known = {name: placeholder(x) for name, x in arguments.items() if not is_abstract(x)}
    if len(known) == len(arguments):
        results = function(known)
        return {k: space.asarray(np.broadcast_to(results[k], shapes[k])) for k in shapes}

    sent = {k: jax.lax.stop_gradient(x) for k, x in arguments.items() if k not in known}
    sparse = {name: x.shape for name, x in sent.items() if is_jax_sparse(x)}
    sent |= {name: coordinates_of(sent[name]) for name in sparse}
    leaves, tree = jax.tree.flatten(sent)
    kinds = [(np.dtype(leaf.dtype), leaf.ndim) for leaf in leaves]
    dtype = np.dtype(space.dtype)

    def callback(*words: Array) -> Arrays:
        arrays = [_from_words(np.asarray(w), kind) for w, (kind, _) in zip(words, kinds)]
        added = batch_shape(*(a.shape[: a.ndim - ndim] for a, (_, ndim) in zip(arrays, kinds)))
        received = jax.tree.unflatten(tree, arrays)
        received |= {name: _from_coordinates(sparse[name], *received[name]) for name in sparse}
        results = function(known | received)
        whole = {k: np.broadcast_to(results[k], (*added, *shapes[k])) for k in shapes}
        return {k: np.array(v[..., None], dtype, order="C").view("u4") for k, v in whole.items()}

    words = dtype.itemsize // 4
    results = jax.pure_callback(
        callback,
        {k: jax.ShapeDtypeStruct((*shape, words), np.uint32) for k, shape in shapes.items()},
        *map(_to_words, leaves),
        vmap_method="expand_dims" if broadcasts and not sparse else "sequential",
    )
    cast = jax.lax.bitcast_convert_type
    return {k: cast(results[k], dtype).reshape(shapes[k]) for k in shapes}


def _to_words(x: Array) -> Array:
    """Split 64-bit values into 32-bit words, since a callback's thread may have x64 disabled."""
    wide = x.dtype.itemsize == 8
    return sys.modules["jax"].lax.bitcast_convert_type(x, np.uint32) if wide else x


def _from_words(words: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype.itemsize == 8 else words


def on_device(function: Callable[[Arrays], Arrays], arguments: Arrays, is_constant: bool) -> Arrays:
    """Call a function of JAX arrays that handles batch axes itself. Its results have no gradient.

    ``jax.vmap`` adds a batch axis, so arguments that the members share are not copied. If
    ``is_constant`` is set, the function is traced and compiled only once for each set of shapes.
    """
    jax = sys.modules["jax"]
    call = (_jit_with_vmap_rule if is_constant else _jit_with_vmap_rule.__wrapped__)(function)
    # The barrier stops XLA from constant-folding a large array at compile time, which is slow.
    return with_auto_axes(call, jax.lax.optimization_barrier(jax.lax.stop_gradient(arguments)))


@lru_cache(256)
def _jit_with_vmap_rule(function: Callable[[Arrays], Arrays]) -> Callable[[Arrays], Arrays]:
    jax = sys.modules["jax"]
    call = importlib.import_module("jax.custom_batching").custom_vmap(lambda a: function(a))

    @call.def_vmap
    def rule(size: int, mapped: list[dict[str, bool]], arrays: Arrays) -> tuple[Arrays, Any]:
        found = compiled({k: x if mapped[0][k] else x[None] for k, x in arrays.items()})
        found = {k: jax.numpy.broadcast_to(x, (size, *x.shape[1:])) for k, x in found.items()}
        return found, dict.fromkeys(found, True)

    compiled = jax.jit(call)
    return compiled


_PENDING_PYTREES: list[tuple[type, Callable[..., Any], Callable[..., Any]]] = []


def declare_pytree(kind: type, flatten: Callable[..., Any], rebuild: Callable[..., Any]) -> None:
    """Declare how to flatten and rebuild ``kind``. It is registered once JAX has been imported."""
    _PENDING_PYTREES.append((kind, flatten, rebuild))
    register_pytrees()


def register_pytrees() -> None:
    """Register the pending pytree types, if JAX has been imported by now."""
    while _PENDING_PYTREES and "jax.tree_util" in sys.modules:
        kind, flatten, rebuild = _PENDING_PYTREES.pop()
        trees = importlib.import_module("jax").tree_util
        trees.register_pytree_with_keys(kind, partial(_with_keys, flatten), rebuild)


def _with_keys(flatten: Callable[..., Any], value: Any) -> tuple[Any, Any]:
    named, rest = flatten(value)
    return [(sys.modules["jax"].tree_util.GetAttrKey(k), leaf) for k, leaf in named.items()], rest
