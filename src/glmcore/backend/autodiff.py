"""Derivatives by the implicit function theorem, for PyTorch's and JAX's autodiff."""

import math
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .sharding import with_auto_axes
from .space import Array, Space, is_compiling, library, namespace
from .tracing import Arrays, holds_tracer, is_jax

_CONSTANT_TYPES = frozenset((np.ndarray, float, int, type(None), np.float64))
_FIRST_ORDER_MESSAGE = (
    "a fit has first derivatives only; for second derivatives take finite differences of its "
    "gradient"
)


def _is_tensor(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("torch"), "Tensor", ()))


def carries_gradient(x: Any) -> bool:
    """Whether PyTorch is differentiating ``x``, or it holds a JAX tracer and so may be later."""
    if type(x) in _CONSTANT_TYPES:
        return False
    if not _is_tensor(x):
        return holds_tracer(x)
    torch = sys.modules["torch"]
    if x.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def gradient_space(X: Any, *others: Any) -> Space | None:
    """Return the space in which results can carry these values' gradients, or be compiled.

    That is X's space if X is in the right library. Return None if nothing carries a gradient.
    """
    values = (X, *others)
    if _CONSTANT_TYPES.issuperset(map(type, values)):
        return None
    found = [x for x in values if carries_gradient(x)]
    if not found and not (any(map(is_jax, values)) and is_compiling()):
        return None
    if len({_is_tensor(x) for x in found}) > 1:
        raise TypeError("some arguments carry PyTorch's gradients and some JAX's; use one library")
    single = any(name in str(getattr(X, "dtype", "")) for name in ("float16", "float32"))
    if found and _is_tensor(found[0]):
        space = Space.of(X if _is_tensor(X) else found[0])
    else:
        xp = sys.modules["jax"].numpy
        space = Space(xp, None, xp.float32)
    space = Space(space.xp, space.device, space.xp.float32)
    return space if single else space.widest


def stop_gradient(x: Any) -> Any:
    """Return the value of ``x`` as a constant."""
    if _is_tensor(x):
        return x.detach()
    return sys.modules["jax"].lax.stop_gradient(x) if holds_tracer(x) else x


def refuse_gradient(x: Any, name: str) -> None:
    """Raise if ``x`` carries a gradient, since the calling function cannot propagate it."""
    if carries_gradient(x):
        remedy = "detach it" if _is_tensor(x) else "call this outside jax.grad, jit and vmap"
        raise NotImplementedError(
            f"{name} carries a gradient or is traced, but this function cannot pass that on; "
            f"{remedy}, or use glmcore.fit on arrays"
        )


def implicit(
    residual: Callable[[Arrays, set[str]], Array],
    solve: Callable[[Arrays, Array], Array],
    values: Arrays,
    shape: tuple[int, ...],
    space: Space,
) -> Array:
    """Return zeros whose derivative is that of the root of an equation.

    If ``residual(root, values) = 0``, then ``d root = -H^-1 d residual``, where H is the
    residual's Jacobian in the root and ``d residual`` is taken with the root held fixed.

    Parameters
    ----------
    residual
        Takes ``values`` and the names of those that are being differentiated.
    solve
        Takes ``values`` and b, and returns ``H^-1 b``. H must be symmetric, so that this works in
        both forward and reverse mode. It need not be differentiable itself.
    values
        Every array that the two functions read, unless it is a constant.
    """
    if library(space.xp) == "jax":
        return _implicit_jax(residual, solve, values, shape, space)
    moving = {name for name, value in values.items() if carries_gradient(value)}
    change = residual(values, moving) + space.zeros(*shape)
    return _torch_solve().apply(-change, change, lambda b: solve(values, b), True)


@cache
def _torch_solve() -> Any:
    torch = sys.modules["torch"]

    class NotDifferentiable(torch.autograd.Function):  # type: ignore[name-defined]
        """The identity function, which raises an error if it is differentiated."""

        generate_vmap_rule = True
        forward = staticmethod(lambda x: x.clone())
        setup_context = staticmethod(lambda ctx, inputs, output: None)
        backward = jvp = staticmethod(partial(_raise_unsupported, _FIRST_ORDER_MESSAGE))

    class Solve(torch.autograd.Function):  # type: ignore[name-defined]
        """A symmetric linear map that depends on ``anchor``. At the root, b is taken as zero."""

        @staticmethod
        def forward(b: Array, anchor: Array, solve: Any, at_root: bool) -> Array:
            return torch.zeros_like(b) if at_root else _solve_stacked(solve, b)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
            ctx.anchor, ctx.solve = inputs[1:3]

        @staticmethod
        def backward(ctx: Any, b: Array) -> tuple[Any, ...]:
            return Solve.jvp(ctx, b), None, None, None

        @staticmethod
        def jvp(ctx: Any, b: Array, *_: Any) -> Array:
            return Solve.apply(b, NotDifferentiable.apply(ctx.anchor), ctx.solve, False)

        @staticmethod
        def vmap(info: Any, axes: tuple[Any, ...], b: Array, *rest: Any) -> tuple[Array, Any]:
            if axes[0] is None:
                return Solve.apply(b, *rest), None
            return Solve.apply(b.movedim(axes[0], 0), *rest), 0

    return Solve


def _solve_stacked(solve: Callable[[Array], Array], b: Array, level: int = 1) -> Array:
    """Return ``solve(b)``, even if ``b`` is a batched tensor whose values cannot be read.

    ``is_grads_batched`` and ``vectorize=True`` use PyTorch's legacy vmap, which ignores the rules
    of custom functions. So the batch is exposed as a leading axis, and wrapped again afterwards.
    """
    torch = sys.modules["torch"]
    if not torch._C._functorch.is_legacy_batchedtensor(b):
        return solve(b.detach()) if (b != 0).any() else torch.zeros_like(b)
    stack = torch._remove_batch_dim(b, level, 1, 0)  # an axis of length 1 if b lacks this level
    solved = _solve_stacked(solve, stack, level + 1)
    return solved[0] if len(stack) == 1 else torch._add_batch_dim(solved, 0, level)


def _raise_unsupported(message: str, *_: Any) -> Any:
    raise NotImplementedError(message)


def forbid_derivative(x: Any, message: str) -> Any:
    """Return ``x``, wrapped so that differentiating it in JAX raises an error with this message."""
    if not holds_tracer(x):
        return x
    identity = sys.modules["jax"].custom_jvp(lambda x: x)
    identity.defjvp(lambda *_: _raise_unsupported(message))
    return identity(x)


def _implicit_jax(
    residual: Callable[[Arrays, set[str]], Array],
    solve: Callable[[Arrays, Array], Array],
    values: Arrays,
    shape: tuple[int, ...],
    space: Space,
) -> Array:
    # The rule may run after its trace has ended, so it must take tracers as arguments only.
    jax = sys.modules["jax"]
    constants = {name: value for name, value in values.items() if not holds_tracer(value)}
    paths, tree = jax.tree_util.tree_flatten_with_path(
        {name: value for name, value in values.items() if name not in constants}
    )
    names, leaves = [path[0].key for path, _ in paths], [leaf for _, leaf in paths]
    zeros = jax.custom_jvp(lambda *_: space.zeros(*shape))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        primals = [forbid_derivative(x, _FIRST_ORDER_MESSAGE) for x in primals]
        zero = jax.custom_derivatives.SymbolicZero
        moving = [
            i for i, t in enumerate(tangents) if type(t) is not zero and t.dtype != jax.float0
        ]

        still = constants | jax.tree.unflatten(tree, primals)

        def of_all(*arrays: Array) -> Array:
            whole = constants | jax.tree.unflatten(tree, arrays)
            return space.zeros(*shape) - residual(whole, {names[i] for i in moving})

        def negated(*arrays: Array) -> Array:
            moved = dict(enumerate(primals)) | dict(zip(moving, arrays))
            return with_auto_axes(of_all, *moved.values())

        _, change = jax.jvp(negated, *([v[i] for i in moving] for v in (primals, tangents)))
        # This call only declares the map linear and symmetric, so that JAX can transpose it.
        return space.zeros(*shape), jax.lax.custom_linear_solve(
            lambda v: v, change, lambda _, b: solve(still, b), symmetric=True
        )

    zeros.defjvp(rule, symbolic_zeros=True)
    return zeros(*leaves)


def without_derivative(value: Array, anchor: Array, name: str) -> Array:
    """Return ``value``, marked as depending on ``anchor`` through an unknown derivative.

    It can be read freely. Differentiating it raises in PyTorch. In JAX it gives NaN, because JAX
    cannot raise an error at the point where the derivative turns out to be needed.
    """
    if not carries_gradient(anchor):
        return value
    space = Space.of(anchor)
    xp, value = space.xp, space.asarray(value)

    def solve(_: Arrays, b: Array) -> Array:
        if library(xp) == "jax":
            return xp.where(b == 0, b, math.nan)
        raise NotImplementedError(
            f"{name} has no gradient; compute it from coef, intercept or predict, or detach it"
        )

    def size(values: Arrays, _: set[str]) -> Array:
        return xp.sum(values["anchor"] * _unequal_weights(space, values["anchor"].shape[-1]))

    return value + implicit(size, solve, {"anchor": anchor}, tuple(value.shape), space)


def _unequal_weights(space: Space, size: int) -> Array:
    """Return unequal weights, so that changes in a vector's entries do not cancel in a sum."""
    return space.xp.sqrt(space.asarray(space.arange(2, size + 2)))


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array] | None:
    """Return an elementwise function and its derivative, or None if the library has no autodiff."""
    xp = namespace(x)
    if library(xp) == "jax":
        return sys.modules["jax"].jvp(function, (x,), (xp.ones_like(x),))
    if library(xp) == "torch":
        value, pull_back = sys.modules["torch"].func.vjp(function, x)
        return value, pull_back(xp.ones_like(value))[0]
    return None
