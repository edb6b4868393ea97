"""Control flow that depends on arrays: Python's where values can be read, and JAX's under a trace.

Some arrays are *lazy*: a tracer has no values yet, and reading a GPU's values means waiting for all
the work that is queued there. Code that is written with these functions skips no work on lazy
arrays, and gives the same answers.
"""

import sys
from collections.abc import Callable
from itertools import count
from typing import Any, TypeVar

import numpy as np

from .jit import first_array, tree_flatten, tree_unflatten
from .space import Array, anywhere, is_traced, library, namespace

State = TypeVar("State")
Found = TypeVar("Found")


def is_lazy(x: Array) -> bool:
    """Whether ``x`` is traced, or is on a GPU or another asynchronous device."""
    if type(x) is np.ndarray:
        return False
    name = library(namespace(x))
    if name == "jax":
        return is_traced(x) or next(iter(x.devices())).platform != "cpu"
    return name == "cupy" or (name == "torch" and x.device.type != "cpu")


def maybe(mask: Array) -> bool:
    """Whether ``mask`` holds a true entry, or is lazy. Use it to skip light work.

    To skip heavy work use `anywhere`, which waits for a GPU.
    """
    if type(mask) is np.ndarray:
        return bool(np.count_nonzero(mask))
    return is_lazy(mask) or anywhere(mask)


def when(
    mask: Array, function: Callable[[], Found], otherwise: Found, heavy: bool = False
) -> Found:
    """Return ``function()`` if ``mask`` holds a true entry, and else ``otherwise``.

    On a GPU the function is called without a look at the mask, unless it is ``heavy``.
    """
    if not is_traced(mask):
        return function() if (anywhere if heavy else maybe)(mask) else otherwise
    jax, (old, form) = sys.modules["jax"], tree_flatten(otherwise)
    return tree_unflatten(
        form, jax.lax.cond(mask.any(), lambda: _like(function(), old), lambda: old)
    )


def repeat(
    examine: Callable[[Any, State], tuple[Found, Array]],
    advance: Callable[[Any, Found], State],
    state: State,
    limit: int | None = None,
    light: bool = False,
    traced: bool | None = None,
) -> Found:
    """Call ``examine`` and ``advance`` in turn, and return what ``examine`` found last.

    Both take the round's number first. ``examine`` also returns a mask of the members that go on.
    The loop ends when there is none, or after ``limit`` advances. Every state must have the shapes
    of the first. ``light`` rounds cost less than a wait, so a GPU runs all of them.

    The loop is JAX's if the state holds a tracer, unless ``traced`` says otherwise: under ``vmap``
    a first state may hold none, and under ``grad`` alone a tracer has values.
    """
    if traced or (traced is None and "jax" in sys.modules and is_traced(first_array((state,)))):
        return _traced(examine, advance, state, limit)
    for k in count():
        found, going = examine(k, state)
        if k == limit or not (maybe(going) if light else namespace(going).any(going)):
            break
        state = advance(k, found)
    return found


def _traced(examine: Any, advance: Any, state: Any, limit: int | None) -> Any:
    """Each function is traced and compiled once, although the loop's test is in its middle."""
    jax, (first, form), forms = sys.modules["jax"], tree_flatten(state), []
    first = [jax.numpy.asarray(x, jax.numpy.result_type(x)) for x in first]

    @jax.jit
    def look(k: Array, arrays: list[Array]) -> tuple[list[Array], Array]:
        found, going = examine(k, tree_unflatten(form, arrays))
        forms.append(tree_flatten(found)[1])
        return tree_flatten(found)[0], going.any() & (limit is None or k < limit)

    def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, arrays = carry[:2]
        found, going = look(k, arrays)

        def onward() -> list[Array]:
            return _like(advance(k, tree_unflatten(forms[-1], found)), arrays)

        return k + 1, jax.lax.cond(going, onward, lambda: arrays), found, going

    zero = jax.numpy.int32(0)
    blank = [jax.numpy.zeros(x.shape, x.dtype) for x in look.eval_shape(zero, first)[0]]
    last = jax.lax.while_loop(lambda carry: carry[3], body, (zero, first, blank, True))
    return tree_unflatten(forms[-1], last[2])


def _like(value: Any, models: list[Array]) -> list[Array]:
    """The arrays of ``value``, with the shapes and dtypes of ``models``."""
    xp, pairs = sys.modules["jax"].numpy, zip(tree_flatten(value)[0], models, strict=True)
    return [xp.broadcast_to(x, xp.shape(old)).astype(xp.result_type(old)) for x, old in pairs]


class Ref:
    """A mutable array, or tuple of arrays, that the body of a traced loop or branch may set."""

    def __init__(self, first: Any) -> None:
        arrays, self.form = self._arrays(first)
        self.refs = [sys.modules["jax"].new_ref(x) for x in arrays]

    @property
    def value(self) -> Any:
        return tree_unflatten(self.form, [ref[...] for ref in self.refs])

    @value.setter
    def value(self, new: Any) -> None:
        for ref, x in zip(self.refs, self._arrays(new)[0], strict=True):
            ref[...] = namespace(x).broadcast_to(x, ref.shape)

    @staticmethod
    def _arrays(value: Any) -> tuple[list[Array], Any]:
        jax = sys.modules["jax"]
        return tree_flatten(jax.tree.map(jax.numpy.asarray, value))


class cached:
    """A cached property. It never keeps a tracer, which may belong to a loop that has ended."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        value = self if instance is None else self.function(instance)
        if instance is not None and not is_traced(value[0] if type(value) is tuple else value):
            vars(instance)[self.function.__name__] = value
        return value
