"""Where an array lives: its library, its device and its floating dtype."""

import importlib
import math
import sys
from dataclasses import dataclass, field
from functools import cache, cached_property
from types import ModuleType
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

from . import lean_numpy, torch_namespace
from .sharding import is_mesh, mesh_of, replicated, with_mesh

Array: TypeAlias = Any

# Eager JAX copies up to this many entries to or from the host faster than it compiles a call.
MAX_HOST_COPY_SIZE = 2**15

_NAMESPACES: dict[type, Any] = {float: lean_numpy, int: lean_numpy}


def namespace(x: Array) -> Any:
    """The array API namespace of ``x``."""
    kind = type(x)
    if kind not in _NAMESPACES:
        is_numpy = isinstance(x, np.ndarray | np.generic)
        xp = lean_numpy if is_numpy else compat.array_namespace(x)
        _NAMESPACES[kind] = torch_namespace if library(xp) == "torch" else xp
    return _NAMESPACES[kind]


@cache
def library(xp: Any) -> str:
    """The name of the library behind a namespace, such as ``"torch"``."""
    if xp is lean_numpy:
        return "numpy"
    if xp is torch_namespace:
        return "torch"
    return str(xp.__name__.removeprefix("array_api_compat.").partition(".")[0])


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this feature needs {module.partition('.')[0]}: install glmcore's "
            f"'{extra}' extra, as in pip install 'glmcore[{extra}]'"
        ) from error


def is_traced(x: Any) -> bool:
    """Whether ``x`` is a JAX tracer, whose values cannot be read."""
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].core.Tracer)


def is_compiling() -> bool:
    """Whether JAX is tracing for compilation, when even operations on constants give tracers."""
    return "jax" in sys.modules and is_traced(_empty_program()())


@cache
def _empty_program() -> Any:
    return sys.modules["jax"].jit(lambda: 0)


def is_dask(x: Any) -> bool:
    """Whether ``x`` is a Dask array, frame or series."""
    return type(x).__module__.startswith("dask")


def anywhere(mask: Array) -> bool:
    """Whether ``mask`` has a true entry or is traced. Use it to skip work that is rarely needed."""
    if type(mask) is np.ndarray:
        return bool(np.count_nonzero(mask))
    if is_traced(mask):
        return True
    xp = namespace(mask)
    is_read = library(xp) == "jax" and mask.size <= MAX_HOST_COPY_SIZE
    return bool(np.asarray(mask).any() if is_read else xp.any(mask))


def detach(x: Array) -> Array:
    """Return ``x`` detached from PyTorch's autograd graph."""
    return x.detach() if getattr(x, "requires_grad", False) else x


def to_numpy(x: Any) -> np.ndarray:
    """Copy to the host, for messages, plots, files and arguments that arrive in another library."""
    if isinstance(x, np.ndarray) or not compat.is_array_api_obj(x):
        return np.asarray(x)
    if compat.is_torch_array(x):
        return _from_torch(x)
    if compat.is_cupy_array(x):
        return np.asarray(x.get())
    if library(namespace(x)) == "array_api_strict":
        return np.from_dlpack(x.to_device(namespace(x).Device("CPU_DEVICE")))
    return np.asarray(x) if hasattr(x, "__array__") else np.from_dlpack(x, device="cpu")


def _from_torch(x: Array) -> np.ndarray:
    """Convert a tensor, first removing any ``torch.func`` wrapper, which has no memory to read."""
    torch = sys.modules["torch"]
    plain = torch.func.debug_unwrap(x)
    if plain.shape != x.shape:
        raise NotImplementedError(
            "torch.vmap hides the values of an argument; give it a leading axis, to make a batch"
        )
    with torch._C._DisableFuncTorch():
        half = plain.is_floating_point() and plain.element_size() < 4
        return np.asarray((plain.float() if half else plain).detach().cpu())


@dataclass(frozen=True)
class Space:
    """A library, a device and a floating dtype. Every array of one fit shares them.

    For a sharded JAX array, the device is the whole mesh, and new arrays are replicated on it.
    """

    xp: Any = lean_numpy
    device: Any = field(default="cpu", hash=False)  # a CuPy device has no hash
    dtype: Any = np.dtype(np.float64)

    @classmethod
    def of(cls, x: Array) -> "Space":
        """The space of ``x``. Half precision widens to float32, integers to the widest float."""
        xp = namespace(x)
        if xp is lean_numpy and x.dtype == _NUMPY_FLOAT64.dtype:
            return _NUMPY_FLOAT64
        device: Any = "cpu" if xp is lean_numpy else compat.device(x)
        device = replicated(device.mesh) if is_mesh(device) else device
        if x.dtype == xp.float64:
            return cls(xp, device, x.dtype)
        if xp.isdtype(x.dtype, "real floating") and xp.finfo(x.dtype).bits <= 32:
            return cls(xp, device, xp.float32)
        return cls(xp, device, xp.float32).widest

    @cached_property
    def widest(self) -> "Space":
        """The same library and device in float64, or in float32 where it has no float64."""
        info = self.xp.__array_namespace_info__()
        floats = info.dtypes(device=self.device, kind="real floating")
        return Space(self.xp, self.device, floats.get("float64", self.xp.float32))

    @cached_property
    def eps(self) -> float:
        return _float_limits(self.xp, self.dtype)[0]

    @cached_property
    def tiny(self) -> float:
        return _float_limits(self.xp, self.dtype)[1]

    @cached_property
    def is_double(self) -> bool:
        return self.eps <= np.finfo(np.float64).eps.item()

    @cached_property
    def is_eager_cpu(self) -> bool:
        """Whether slices copy nothing and many small operations are cheap, as on a CPU."""
        return library(self.xp) in ("numpy", "torch") and str(self.device) == "cpu"

    @property
    def is_traced(self) -> bool:
        """Whether JAX is tracing, so that arrays have neither a device nor values yet."""
        return self.device is None

    @property
    def is_sharded(self) -> bool:
        """Whether rows may be on several devices, so that slicing them would gather them."""
        return self.is_traced or is_mesh(self.device)

    def asarray(self, value: Any) -> Array:
        """Convert any array-like to this space, without a copy if it is already there."""
        xp = self.xp
        if xp is lean_numpy:
            return to_numpy(value).astype(self.dtype, copy=False)
        if not compat.is_array_api_obj(value) or namespace(value) is not xp:
            host = np.array(to_numpy(value), dtype=f"float{xp.finfo(self.dtype).bits}", order="C")
            return xp.asarray(host, dtype=self.dtype, device=self.device)
        if self.device is None or is_traced(value) or compat.device(value) == self.device:
            return self._cast(value)
        if self.widest.dtype != xp.float64:  # of the two devices, either may lack float64
            return self._move(self._cast(value))
        return self._cast(self._move(value))

    def _cast(self, value: Array) -> Array:
        if library(self.xp) == "cupy":  # CuPy computes on the current device
            with self.device:
                return self.xp.astype(value, self.dtype, copy=False)
        return self.xp.astype(value, self.dtype, copy=False)

    def _move(self, value: Array) -> Array:
        if (mesh := mesh_of(value)) is not None and replicated(mesh) == self.device:
            home = self.device.mesh  # its shards stay where they are
            return value if mesh == home else with_mesh(value, mesh, home)
        return compat.to_device(value, self.device)

    def zeros(self, *shape: int) -> Array:
        return self._create("zeros", shape, dtype=self.dtype)

    def full(self, value: float, *shape: int) -> Array:
        return self._create("full", shape, value, dtype=self.dtype)

    def eye(self, size: int) -> Array:
        return self._create("eye", size, dtype=self.dtype)

    def indices(self, values: Any) -> Array:
        """Convert integers on the host to indices on this device."""
        return self._create("asarray", np.array(values), dtype=self.arange(0, 0).dtype)

    def arange(self, start: int, stop: int) -> Array:
        """Integer indices on this device."""
        return self._create("arange", start, stop)

    def _create(self, name: str, *args: Any, **dtype: Any) -> Array:
        function, owner = getattr(self.xp, name), library(self.xp)
        is_fill = owner == "jax" and name in ("zeros", "full") and not self.is_traced
        if is_fill and math.prod(args[0]) <= MAX_HOST_COPY_SIZE:
            return sys.modules["jax"].device_put(getattr(np, name)(*args, **dtype), self.device)
        if owner == "cupy":  # CuPy allocates on the current device, whatever is passed
            with self.device:
                return function(*args, **dtype)
        return function(*args, **dtype, device=self.device)


_NUMPY_FLOAT64 = Space()


@cache
def _float_limits(xp: Any, dtype: Any) -> tuple[float, float]:
    return float(xp.finfo(dtype).eps), float(xp.finfo(dtype).smallest_normal)
