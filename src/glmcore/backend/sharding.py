"""JAX arrays that are spread over several devices.

On a mesh whose axes are Auto, the compiler turns a sum over rows into a sum on each device and a
small exchange. Explicit axes want each product to say where its result goes, which the array API
cannot. So such arrays get Auto axes on the way in, and their own back on the way out. Both only
change a label: no data moves.
"""

import copy
import sys
from collections.abc import Callable
from typing import Any


def is_mesh(device: Any) -> bool:
    """Whether this "device" is a sharding over a mesh of them."""
    return hasattr(device, "mesh")


def mesh_of(x: Any) -> Any:
    """The mesh of a JAX array that has values and a mesh, and else None."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return None
    return getattr(x.sharding, "mesh", None)


def is_explicit(mesh: Any) -> bool:
    return mesh is not None and sys.modules["jax"].sharding.AxisType.Explicit in mesh.axis_types


def automatic(mesh: Any) -> Any:
    """The same devices and axis names, with every axis Auto."""
    sharding = sys.modules["jax"].sharding
    kinds = (sharding.AxisType.Auto,) * len(mesh.axis_names)
    return sharding.Mesh(mesh.devices, mesh.axis_names, axis_types=kinds)


def replicated(mesh: Any) -> Any:
    """A whole copy on each device: the place for coefficients, and for all that has no rows."""
    sharding = sys.modules["jax"].sharding
    return sharding.NamedSharding(automatic(mesh), sharding.PartitionSpec())


def reduce_shards(A: Any) -> Any:
    """A matrix with the same ``A' A`` as ``A (..., n, k)``, which every device may hold whole.

    Each shard of rows gives way to the triangle of its own QR decomposition.
    """
    if (mesh := mesh_of(A)) is None:
        return A
    jax, (*batch, _, k) = sys.modules["jax"], A.shape
    shards = A.reshape(*batch, -1, A.sharding.shard_shape(A.shape)[-2], k)
    triangles = jax.numpy.linalg.qr(shards, mode="r")
    return jax.device_put(triangles, replicated(mesh)).reshape(*batch, -1, k)


def with_mesh(value: Any, old: Any, new: Any) -> Any:
    """``value`` with the mesh ``new`` for ``old`` in its arrays, also inside tuples and results."""
    jax = sys.modules["jax"]
    if (mesh := mesh_of(value)) is not None:
        if mesh != old:
            return value
        return jax.device_put(value, jax.sharding.NamedSharding(new, value.sharding.spec))
    if isinstance(value, tuple):
        items = [with_mesh(item, old, new) for item in value]
        return getattr(value, "_make", tuple)(items) if _any_new(items, value) else value
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        fields = getattr(value, "__dict__", {})
        items = [with_mesh(item, old, new) for item in fields.values()]
        if _any_new(items, fields.values()):
            value = copy.copy(value)
            vars(value).update(zip(fields, items))
    return value


def _any_new(items: Any, originals: Any) -> bool:
    return any(item is not original for item, original in zip(items, originals))


def with_auto_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Under a trace, ``function(*arguments)`` with Auto axes. Its results are on every device."""
    jax = sys.modules["jax"]
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    mesh = next(filter(is_explicit, (jax.typeof(x).sharding.mesh for x in arrays)), None)
    if mesh is None:
        return function(*arguments)
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return jax.sharding.auto_axes(function, out_sharding=whole)(*arguments)
