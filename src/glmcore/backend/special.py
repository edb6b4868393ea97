"""Special functions: each library's own where it has one, and otherwise a portable formula."""

import importlib
import math
from collections.abc import Callable, Sequence
from functools import wraps

import numpy as np

from .space import Array, Space, library, namespace

_SPECIAL_MODULES = {
    "numpy": "scipy.special",
    "torch": "torch.special",
    "jax": "jax.scipy.special",
    "cupy": "cupyx.scipy.special",
}
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# log Gamma(x) = (x - 1/2) log x - x + log(2 pi) / 2 + sum_k STIRLING[k] / x^(2k + 1).
# These terms reach float64 precision for x >= 10.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """``sum_k coefficients[k] * x**k``, by Horner's rule."""
    total = coefficients[-1]
    for k, coefficient in enumerate(coefficients[-2::-1]):
        if k and type(total) is np.ndarray:  # in place, which halves the time
            total *= x
            total += coefficient
        else:
            total = total * x + coefficient
    return total


def _prefer_native(fallback: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Use the function of the same name in the argument's library, if there is one."""

    @wraps(fallback)
    def function(x: Array) -> Array:
        module = _SPECIAL_MODULES.get(library(namespace(x)))
        if module is None:
            return fallback(x)
        try:
            return getattr(importlib.import_module(module), fallback.__name__)(x)
        except NotImplementedError:  # not implemented on this device, as with ndtri on MPS
            return fallback(x)

    return function


@_prefer_native
def erfc(x: Array) -> Array:
    """The complementary error function.

    Near zero this is the Taylor series. Elsewhere it is the trapezoid rule, with step 1/2, on
    (2 x / pi) exp(-x^2) int_0^inf exp(-t^2) / (t^2 + x^2) dt, less the term from the poles at
    t = +-ix. What remains is of order exp(-4 pi^2), below float64 precision.
    """
    xp = namespace(x)
    taylor = [(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(10)]
    near = xp.clip(x, -0.25, 0.25)
    near = 1 - 2 / math.sqrt(math.pi) * near * polynomial(taylor, near * near)
    z = xp.clip(xp.abs(x), 0.25, 30.0)
    nodes = Space.of(x).asarray([k * k / 4 for k in range(1, 14)])
    terms = 0.5 / z**2 + xp.sum(xp.exp(-nodes) / (nodes + z[..., None] ** 2), axis=-1)
    poles = xp.where(z < 2 * math.pi, 2 / xp.expm1(4 * math.pi * xp.clip(z, None, 7.0)), 0.0)
    far = z / math.pi * xp.exp(-z * z) * terms - poles
    return xp.where(xp.abs(x) < 0.25, near, xp.where(x > 0, far, 2 - far))


@_prefer_native
def ndtri(p: Array) -> Array:
    """The standard normal quantile, by Newton's method on the logarithm of the nearer tail."""
    xp = namespace(p)
    tail = xp.minimum(p, 1 - p)
    log_tail = xp.log(xp.clip(tail, Space.of(p).tiny ** 0.9, None))
    z = xp.sqrt(-2 * log_tail)
    for _ in range(7):
        area = erfc(z / math.sqrt(2)) / 2
        z = z + (xp.log(area) - log_tail) * area / xp.exp(-z * z / 2 - HALF_LOG_2PI)
    z = xp.where(tail > 0, z, math.inf)
    return xp.where(p < 0.5, -z, z)


@_prefer_native
def gammaln(x: Array) -> Array:
    """log Gamma(x) for x > 0, by Stirling's series after shifting small arguments up by ten."""
    xp = namespace(x)
    small = x < 10
    z = xp.where(small, x + 10, x)
    value = (z - 0.5) * xp.log(z) - z + HALF_LOG_2PI + polynomial(STIRLING, 1 / z**2) / z
    rising = xp.prod(xp.clip(x, None, 10.0)[..., None] + Space.of(x).asarray(range(10)), axis=-1)
    return value - xp.where(small, xp.log(rising), 0.0)
