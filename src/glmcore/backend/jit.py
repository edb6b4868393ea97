"""Compiling pure functions on JAX, where each separate operation is expensive.

Eager JAX compiles every operation for every new shape, and then spends tens of microseconds on each
call. Marking the solver's pure steps `jitted` reduces both costs several times over. On other
libraries, and for arguments that cannot be flattened into arrays, the function runs as written.
"""

import dataclasses
import sys
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

from .space import Space, is_compiling, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# For arrays with at most this many entries, optimizing the code takes more time than it saves.
MAX_UNOPTIMIZED_SIZE = 2**18

_PYTREES: dict[type, tuple[str, ...]] = {}
_LEAF_TYPES: set[type] = {float}
_LEAF = object()


class _NotAPytree(Exception):
    """An argument is neither made of arrays nor a constant."""


def pytree(*attributes: str) -> Callable[[Class], Class]:
    """Let `jitted` functions take instances of exactly this class, and read these attributes."""

    def mark(kind: Class) -> Class:
        _PYTREES[kind] = attributes
        return kind

    return mark


def jitted(function: Function) -> Function:
    """Compile a function on JAX. It must take positional arguments and not branch on arrays."""

    @wraps(function)
    def call(*args: Any) -> Any:
        jax = sys.modules.get("jax")
        found = None if jax is None else _bind_compiled(function, *args)
        return function(*args) if found is None else found()

    return cast(Function, call)


def _bind_compiled(function: Callable[..., Any], *args: Any) -> Callable[[], Any] | None:
    """Bind the compiled function to ``args``. Return None unless they are untraced JAX arrays."""
    first = first_array(args)
    if not isinstance(first, getattr(sys.modules.get("jax"), "Array", ())) or is_traced(first):
        return None
    try:
        arrays, form = tree_flatten(args)
    except _NotAPytree:
        return None
    if is_compiling() or any(map(is_traced, arrays)):
        return None
    is_small = all(getattr(x, "size", 1) <= MAX_UNOPTIMIZED_SIZE for x in arrays)
    return partial(_compiled(function, form, is_small), *arrays)


def is_pytree(value: Any) -> bool:
    """Whether a `jitted` function would be compiled with this argument."""
    try:
        tree_flatten(value)
    except _NotAPytree:
        return False
    return True


def tree_flatten(value: Any) -> tuple[list[Any], Any]:
    """Return the arrays in nested tuples and `pytree` objects, and the structure around them."""
    arrays: list[Any] = []
    return arrays, _flatten(value, arrays)


def tree_unflatten(form: Any, arrays: Any) -> Any:
    """The inverse of `tree_flatten`."""
    return _unflatten(form, iter(arrays))


@cache
def _compiled(function: Callable[..., Any], form: Any, is_small: bool) -> Callable[..., Any]:
    def flat(*arrays: Any) -> Any:
        return function(*tree_unflatten(form, arrays))

    flat.__name__ = function.__name__  # which JAX shows in its logs and profiles
    return sys.modules["jax"].jit(flat, compiler_options=_fast_compile_options(is_small))


@cache
def _fast_compile_options(is_small: bool) -> dict[str, Any] | None:
    """Select XLA's older CPU code generator, which takes half the time, if this version has it."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if is_small:  # by default the code is generated in 32 pieces, each with its own overhead
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
    try:
        sys.modules["jax"].jit(lambda: 0, compiler_options=options)()
    except (RuntimeError, TypeError, ValueError):
        return None
    return options


def first_array(value: Any) -> Any:
    """Return the first array in nested tuples, or None."""
    for item in value:
        found = first_array(item) if isinstance(item, tuple) else item
        if hasattr(found, "dtype") and hasattr(found, "shape"):
            return found
    return None


def _flatten(value: Any, arrays: list[Any]) -> Any:
    """Return the hashable structure of ``value``. Append its arrays and floats to ``arrays``."""
    kind = type(value)
    if kind in _LEAF_TYPES:
        arrays.append(value)
        return _LEAF
    if value is None:
        return None, None
    if kind in _PYTREES:
        return kind, tuple([_flatten(getattr(value, name), arrays) for name in _PYTREES[kind]])
    if isinstance(value, tuple | list):
        return kind, tuple([_flatten(item, arrays) for item in value])
    if isinstance(value, sys.modules["jax"].Array):
        _LEAF_TYPES.add(kind)  # remember the type, because isinstance is slow here
        return _flatten(value, arrays)
    if is_constant(value):
        return None, value
    raise _NotAPytree


def is_constant(value: Any) -> bool:
    """Whether ``value`` is a scalar, a `Space`, or a hashable glmcore dataclass of constants.

    A user's dataclass does not count, because its methods may not be traceable.
    """
    if value is None or isinstance(value, int | float | str | Space):
        return True
    ours = type(value).__module__.startswith("glmcore.") and dataclasses.is_dataclass(value)
    return ours and type(value).__hash__ is not None and all(map(is_constant, vars(value).values()))


def _unflatten(structure: Any, arrays: Any) -> Any:
    if structure is _LEAF:
        return next(arrays)
    kind, content = structure
    if kind is None:
        return content
    items = [_unflatten(item, arrays) for item in content]
    if kind in _PYTREES:
        value = object.__new__(kind)
        vars(value).update(zip(_PYTREES[kind], items))
        return value
    return kind(*items) if hasattr(kind, "_fields") else kind(items)
