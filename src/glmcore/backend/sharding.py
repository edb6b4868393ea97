"""JAX arrays that are sharded over several devices.

On a mesh whose axes are Auto, the compiler turns a sum over rows into a sum on each device and a
small exchange. Explicit axes require each product to state the sharding of its result, which the
array API cannot do. So such arrays are given Auto axes on entry, and their original axes on return.
Both steps change only metadata, and move no data.
"""

import copy
import sys
from collections.abc import Callable
from typing import Any


def is_mesh(device: Any) -> bool:
    """Whether this "device" is really a sharding over a mesh of devices."""
    return hasattr(device, "mesh")


def mesh_of(x: Any) -> Any:
    """Return the mesh of a concrete JAX array, or None if it has none."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return None
    return getattr(x.sharding, "mesh", None)


def is_explicit(mesh: Any) -> bool:
    return mesh is not None and sys.modules["jax"].sharding.AxisType.Explicit in mesh.axis_types


def auto_mesh(mesh: Any) -> Any:
    """Return a mesh with the same devices and axis names, and with every axis Auto."""
    sharding = sys.modules["jax"].sharding
    kinds = (sharding.AxisType.Auto,) * len(mesh.axis_names)
    return sharding.Mesh(mesh.devices, mesh.axis_names, axis_types=kinds)


def replicated(mesh: Any) -> Any:
    """Return the sharding with a full copy on each device, for arrays with no axis of rows."""
    sharding = sys.modules["jax"].sharding
    return sharding.NamedSharding(auto_mesh(mesh), sharding.PartitionSpec())


def reduce_shards(A: Any) -> Any:
    """Reduce ``A (..., n, k)`` to a small replicated matrix with the same ``A' A``.

    Each shard of rows is replaced by the R factor of its QR decomposition.
    """
    if (mesh := mesh_of(A)) is None:
        return A
    jax, (*batch, _, k) = sys.modules["jax"], A.shape
    shards = A.reshape(*batch, -1, A.sharding.shard_shape(A.shape)[-2], k)
    triangles = jax.numpy.linalg.qr(shards, mode="r")
    return jax.device_put(triangles, replicated(mesh)).reshape(*batch, -1, k)


def with_mesh(value: Any, old: Any, new: Any) -> Any:
    """Replace the mesh ``old`` by ``new`` in arrays, also inside tuples and frozen dataclasses."""
    jax = sys.modules["jax"]
    if (mesh := mesh_of(value)) is not None:
        if mesh != old:
            return value
        return jax.device_put(value, jax.sharding.NamedSharding(new, value.sharding.spec))
    if isinstance(value, tuple):
        items = [with_mesh(item, old, new) for item in value]
        return getattr(value, "_make", tuple)(items) if _any_replaced(items, value) else value
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        fields = getattr(value, "__dict__", {})
        items = [with_mesh(item, old, new) for item in fields.values()]
        if _any_replaced(items, fields.values()):
            value = copy.copy(value)
            vars(value).update(zip(fields, items))
    return value


def _any_replaced(items: Any, originals: Any) -> bool:
    return any(item is not original for item, original in zip(items, originals))


def with_auto_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Under a trace, call ``function(*arguments)`` with Auto axes, and replicate its results."""
    jax = sys.modules["jax"]
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    mesh = next(filter(is_explicit, (jax.typeof(x).sharding.mesh for x in arrays)), None)
    if mesh is None:
        return function(*arguments)
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return jax.sharding.auto_axes(function, out_sharding=whole)(*arguments)
