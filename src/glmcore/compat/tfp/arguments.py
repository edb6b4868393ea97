"""Checking the arguments that the fitting functions share."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import Array, Space, anywhere, compute_context, to_numpy
from ...backend.autodiff import carries_gradient, gradient_space, stop_gradient
from ...backend.tracing import is_abstract, is_jax, is_staged
from ...data.checks import (
    broadcast,
    check_matrix,
    first_where,
    not_negative,
    numbers_in,
    per_coefficient,
    per_row,
    whole_number,
)
from ...data.new_rows import live
from ...operators import as_operator
from ...operators.differentiable import checkable, differentiable_operator
from ...operators.host import as_real
from ...solvers.textbook.fisher import Scores, scores_of
from .families import Pairing


class Arguments:
    """The model matrix, and a way to bring each other argument to its library.

    Attributes
    ----------
    carrying
        Whether anything carries a gradient or is traced.
    traced
        Whether JAX hides the values, so that only shapes can be checked.
    """

    def __init__(self, model_matrix: Any, partner: Any, *others: Any) -> None:
        like = partner if hasattr(model_matrix, "matvec") else model_matrix
        values = model_matrix, partner, *others
        space = gradient_space(like, *values)
        self.carrying, self.traced = space is not None, is_staged(*values)
        fallback = space or (Space.of(partner) if hasattr(partner, "device") else None)
        self.constant = checkable(model_matrix) if space else model_matrix
        self.X = constant = as_operator(self.constant, fallback, "model_matrix")
        self.n, self.p = constant.shape[-2:]
        if space is not None:
            alive = carries_gradient(model_matrix) or is_jax(model_matrix)
            self.X = differentiable_operator(model_matrix if alive else constant, space)
        self.space, self.batches = space or self.X.space, {"model_matrix": constant.shape[:-2]}
        self.demands: list[Array] = []  # the checks of values that a trace could not make
        with compute_context(constant.space):
            sums = constant.rmatvec(constant.space.full(1.0, self.n))
            check_matrix(constant, sums, "model_matrix")

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape to which the leading axes of the arguments read so far broadcast."""
        return broadcast(self.batches)

    def flag(self, value: Any) -> Array:
        """Whether all of ``value`` is true, as a boolean array with no axes."""
        return self.space.xp.all(self.space.asarray(value) != 0)

    def verdict(self, converged: Any) -> Array:
        """`flag`, but false if a trace let bad values through."""
        return self.flag(self.space.xp.stack([*map(self.flag, (converged, *self.demands))]))

    def _demand(self, array: Array, test: Callable[[Array], Array]) -> Array:
        if self.traced:
            self.demands.append(test(array))
        return array

    def count(self, value: Any) -> Array:
        return self.space.xp.astype(self.space.asarray(value), self.space.xp.int32)[()]

    def _read(self, check: Callable[[Space, Any], Array], value: Any, name: str) -> Array:
        array = live(check, self.space, value, 1.0)
        self.batches[name] = tuple(array.shape[:-1])
        return array

    def rows(self, value: Any, name: str, positive: bool = False) -> Array:
        """Anything that broadcasts against the rows, as ``(..., n)``."""

        def check(space: Space, value: Any) -> Array:
            array = numbers_in(space, value, name)
            if array.ndim and array.shape[-1] == 1 and array.shape[-2:] != (self.n, 1):
                array = space.xp.broadcast_to(array, (*array.shape[:-1], self.n))
            return per_row(space, _positive(array, name) if positive else array, name, self.n)

        array = self._read(check, value, name)
        return self._demand(array, lambda v: v > 0) if positive else array

    def coefficients(self, value: Any, name: str) -> Array:
        def check(space: Space, value: Any) -> Array:
            array = numbers_in(space, value, name)
            if array.shape[-1:] != (self.p,):
                raise ValueError(
                    f"{name} has shape {tuple(array.shape)}, but model_matrix has {self.p} "
                    f"columns, so it must be (..., {self.p})"
                )
            return array

        return self._read(check, value, name)

    def penalty(self, value: Any, name: str, absent: float = 0.0) -> Array:
        """A number or one a coefficient, as ``(..., p)``."""

        def check(space: Space, value: Any) -> Array:
            return not_negative(per_coefficient(space, value, name, self.p), name)

        array = self._read(check, absent if value is None else value, name)
        return self._demand(array, lambda v: v >= 0)

    def number(self, value: Any, name: str, zero: bool = False) -> Array:
        """A positive number for each member of the batch, as ``(..., 1)``. None stands for 1."""

        def check(space: Space, value: Any) -> Array:
            array = numbers_in(space, value, name)
            return (not_negative(array, name) if zero else _positive(array, name))[..., None]

        array = self._read(check, 1.0 if value is None else value, name)
        return self._demand(array, lambda v: v >= 0 if zero else v > 0)

    def response(self, value: Any, model: Any) -> Array:
        if not callable(model) or isinstance(model, type):
            raise TypeError(
                f"model is {model!r}, but must be a family such as Bernoulli(), or a function "
                "that returns the mean, the variance and the mean's derivative"
            )
        if self.n == 0 or self.p == 0:
            raise ValueError(f"model_matrix has shape {self.X.shape}, so there is nothing to fit")

        def check(space: Space, value: Any) -> Array:
            return per_row(space, value, "response", self.n)

        y = self._read(check, value, "response")
        if is_ready(model):
            self._demand(y, model._contains)
            self.batches["model"] = np.shape(checkable(model._parameter))[:-1]
            if not is_abstract(value) and not is_abstract(model._parameter):
                constant = copy.copy(model)
                constant._parameter = checkable(model._parameter)
                constant._check(check(Space(), checkable(value)) if self.carrying else y)
        return y

    def scores(self, model: Any, y: Array, eta: Array, dispersion: Array | None = None) -> Scores:
        xp, moments = self.space.xp, self._moments(model, eta)
        if carries_gradient(eta) and anywhere(lost := ~xp.isfinite(sum(moments))):
            # Such a row sits out, but its zero gradient times an infinite slope would be NaN.
            moments = self._moments(model, xp.where(lost, stop_gradient(eta), eta))
        mean, variance, grad_mean = moments
        variance = variance if dispersion is None else variance * dispersion
        return scores_of(y, mean, variance, grad_mean)

    def _moments(self, model: Any, eta: Array) -> list[Array]:
        triple = model(eta)
        if not isinstance(triple, tuple | list) or len(triple) != 3:
            raise TypeError("model must return three arrays: mean, variance and grad_mean")
        return [self.space.asarray(moment) for moment in triple]

    def spread(self, array: Array) -> Array:
        """``array (..., k)`` for every member of the batch."""
        return array + self.space.zeros(*self.batch, 1)


def is_ready(model: Any) -> bool:
    """Whether ``model`` is a ready family, and not a subclass that has changed its formulas."""
    kind = type(model)
    return issubclass(kind, Pairing) and (kind._call, kind.__call__) == (
        Pairing._call,
        Pairing.__call__,
    )


def parameters(model: Any) -> list[Any]:
    """The values that a family holds, which may carry gradients."""
    return list(getattr(model, "__dict__", {}).values())


def limit(value: Any, name: str, absent: int) -> Any:
    """A most number of steps: an integer, unless JAX hides it."""
    if value is None or is_abstract(value):
        return absent if value is None else value
    if hasattr(value, "dtype"):
        value = to_numpy(stop_gradient(as_real(value, name))).item()
    return whole_number(value, name, 0)


def _positive(array: Array, name: str) -> Array:
    if bool(Space.of(array).xp.any(array <= 0)):
        raise ValueError(f"{first_where(array <= 0, array, name)}, but {name} must be > 0")
    return array
