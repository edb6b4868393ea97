"""The array libraries' settings that glmcore needs, and how every public call applies them."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache, cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from .sharding import auto_mesh, is_explicit, mesh_of, with_mesh
from .space import Array, Space, is_compiling, is_traced, library
from .torch_precision import without_autocast, without_tf32

Function = TypeVar("Function", bound=Callable[..., Any])

_ARRAY_CLASSES = {"torch": "Tensor", "jax": "Array", "jax.core": "Tracer", "cupy": "ndarray"}
_WRAPPED_DUNDERS = ("__init__", "__call__", "__repr__")


def compute_context(space: Space) -> AbstractContextManager[Any]:
    """Return a context that applies the settings for this space, and restores the caller's.

    A trial step may overflow or leave the domain; the line search sees the result and rejects
    it, so NumPy need not warn. JAX and PyTorch may multiply matrices in reduced precision, JAX
    rejects arrays that are not on its current mesh, and CuPy computes on the current device, not
    on that of its operands.
    """
    return np.errstate(all="ignore") if library(space.xp) == "numpy" else _library_context(space)


@contextmanager
def _library_context(space: Space) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        name = library(space.xp)
        if name == "jax":
            jax = sys.modules["jax"]
            stack.enter_context(jax.default_matmul_precision("highest"))
            if not jax.sharding.get_abstract_mesh().empty:
                with suppress(ValueError):  # under a transformation, the mesh cannot change
                    stack.enter_context(jax.set_mesh(None))
        elif name == "torch":
            stack.enter_context(without_autocast(space.device))
            if space.dtype == space.xp.float32:
                stack.enter_context(without_tf32())
        elif name == "cupy":
            stack.enter_context(space.device)
        yield


def with_settings(function: Function) -> Function:
    """Run a function in the `compute_context` of its first PyTorch, JAX or CuPy argument."""

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        arrays = [a for a in map(_find_array, (*args, *options.values())) if a is not None]
        if not arrays:
            return function(*args, **options)
        mesh = next(filter(is_explicit, map(mesh_of, arrays)), None)
        if mesh is None or any(map(is_traced, arrays)) or is_compiling():
            with compute_context(Space.of(arrays[0])):
                return function(*args, **options)
        auto = auto_mesh(mesh)
        options = {name: with_mesh(value, mesh, auto) for name, value in options.items()}
        with compute_context(Space.of(arrays[0])):
            return with_mesh(function(*with_mesh(args, mesh, auto), **options), auto, mesh)

    return cast(Function, call)


class WithSettings:
    """A base class that wraps every public method and property in `with_settings`."""

    @property
    def _anchor(self) -> Any:
        """An array in the space where this object computes. If None, a call's arguments decide."""
        return None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name not in _WRAPPED_DUNDERS:
                continue
            if inspect.isfunction(member):
                setattr(cls, name, with_settings(member))
            elif isinstance(member, cached_property):
                member.func = with_settings(member.func)
            elif type(member) is property and member.fget is not None:
                getter = with_settings(member.fget)
                setattr(cls, name, property(getter, member.fset, member.fdel, member.__doc__))


def _find_array(value: Any) -> Array | None:
    """Return the PyTorch, JAX or CuPy array that locates ``value``, or None if there is none."""
    attribute = _array_attribute(type(value))  # type: ignore[arg-type]
    if attribute is None:
        return None
    return _find_array(getattr(value, attribute, None)) if attribute else value


@cache
def _array_attribute(kind: type) -> str | None:
    """Return the attribute that holds this type's array: "" for an array, None if it has none."""
    if issubclass(kind, WithSettings):
        return "_anchor"
    modules = [base.__module__ for base in kind.__mro__]
    if any(m.startswith(("cupyx.scipy.sparse", "jax.experimental.sparse")) for m in modules):
        return "data"
    arrays = (getattr(sys.modules.get(m), name, ()) for m, name in _ARRAY_CLASSES.items())
    return "" if issubclass(kind, tuple(arrays)) else None
