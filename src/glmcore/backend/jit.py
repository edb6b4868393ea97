"""Running a pure function as one compiled call, on the library where each operation is dear.

Eager JAX compiles every operation for every new shape, and then spends tens of microseconds on
each call. Marking the solver's pure steps `jitted` cuts both several times over. On all other
libraries, and for arguments that JAX cannot see into, the function runs as written.
"""

import dataclasses
import sys
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

from .space import Space, is_compiling, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

SMALL = 2**18  # entries: for smaller arrays, optimizing the code takes longer than it ever saves

_ATTRIBUTES: dict[type, tuple[str, ...]] = {}
_ARRAY_TYPES: set[type] = {float}
_DYNAMIC = object()


class _Opaque(Exception):
    """An argument is neither made of arrays nor a constant."""


def pytree(*attributes: str) -> Callable[[Class], Class]:
    """Let fused functions take instances of exactly this class, and read these attributes."""

    def mark(kind: Class) -> Class:
        _ATTRIBUTES[kind] = attributes
        return kind

    return mark


def jitted(function: Function) -> Function:
    """Mark a function that takes positional arguments and never looks at an array's values."""

    @wraps(function)
    def call(*args: Any) -> Any:
        jax = sys.modules.get("jax")
        found = None if jax is None else _program(function, *args)
        return function(*args) if found is None else found()

    return cast(Function, call)


def _program(function: Callable[..., Any], *args: Any) -> Callable[[], Any] | None:
    """``function(*args)`` as one program. None unless they are JAX's, and it is not tracing."""
    first = first_array(args)
    if not isinstance(first, getattr(sys.modules.get("jax"), "Array", ())) or is_traced(first):
        return None
    try:
        arrays, form = tree_flatten(args)
    except _Opaque:
        return None
    if is_compiling() or any(map(is_traced, arrays)):
        return None
    is_small = all(getattr(x, "size", 1) <= SMALL for x in arrays)
    return partial(_compiled(function, form, is_small), *arrays)


def is_pytree(value: Any) -> bool:
    """Whether a `jitted` function would be compiled with this argument."""
    try:
        tree_flatten(value)
    except _Opaque:
        return False
    return True


def tree_flatten(value: Any) -> tuple[list[Any], Any]:
    """The arrays in some tuples and `pytree` objects, and the form that holds them."""
    arrays: list[Any] = []
    return arrays, _flatten(value, arrays)


def tree_unflatten(form: Any, arrays: Any) -> Any:
    """The inverse of `tree_flatten`."""
    return _rebuild(form, iter(arrays))


@cache
def _compiled(function: Callable[..., Any], form: Any, is_small: bool) -> Callable[..., Any]:
    def flat(*arrays: Any) -> Any:
        return function(*tree_unflatten(form, arrays))

    flat.__name__ = function.__name__  # which JAX shows in its logs and profiles
    return sys.modules["jax"].jit(flat, compiler_options=_quick_options(is_small))


@cache
def _quick_options(is_small: bool) -> dict[str, Any] | None:
    """XLA's older generator of CPU code takes half the time. Not every version has the switch."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if is_small:  # by default the code is made in 32 pieces, each with its own overhead
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
    try:
        sys.modules["jax"].jit(lambda: 0, compiler_options=options)()
    except (RuntimeError, TypeError, ValueError):
        return None
    return options


def first_array(value: Any) -> Any:
    """In a tuple, or in those within it."""
    for item in value:
        found = first_array(item) if isinstance(item, tuple) else item
        if hasattr(found, "dtype") and hasattr(found, "shape"):
            return found
    return None


def _flatten(value: Any, arrays: list[Any]) -> Any:
    """A hashable description of ``value``, whose arrays and floats are moved to ``arrays``."""
    kind = type(value)
    if kind in _ARRAY_TYPES:
        arrays.append(value)
        return _DYNAMIC
    if value is None:
        return None, None
    if kind in _ATTRIBUTES:
        return kind, tuple([_flatten(getattr(value, name), arrays) for name in _ATTRIBUTES[kind]])
    if isinstance(value, tuple | list):
        return kind, tuple([_flatten(item, arrays) for item in value])
    if isinstance(value, sys.modules["jax"].Array):
        _ARRAY_TYPES.add(kind)  # that test is slow
        return _flatten(value, arrays)
    if is_constant(value):
        return None, value
    raise _Opaque


def is_constant(value: Any) -> bool:
    """Plain values, and this package's own frozen dataclasses of them: a user's may not trace."""
    if value is None or isinstance(value, int | float | str | Space):
        return True
    ours = type(value).__module__.startswith("glmcore.") and dataclasses.is_dataclass(value)
    return ours and type(value).__hash__ is not None and all(map(is_constant, vars(value).values()))


def _rebuild(structure: Any, arrays: Any) -> Any:
    if structure is _DYNAMIC:
        return next(arrays)
    kind, content = structure
    if kind is None:
        return content
    items = [_rebuild(item, arrays) for item in content]
    if kind in _ATTRIBUTES:
        value = object.__new__(kind)
        vars(value).update(zip(_ATTRIBUTES[kind], items))
        return value
    return kind(*items) if hasattr(kind, "_fields") else kind(items)
