"""Derivatives by PyTorch and by JAX, of functions written as in `densities`. All in float64."""

from functools import cache

import numpy as np
import pytest

from .densities import functions


class Torch:
    def __init__(self):
        self.torch = torch = pytest.importorskip("torch", reason="PyTorch is not installed")
        self.m = functions(torch, self._lgamma, torch.special.ndtr)

    def _lgamma(self, x):
        """PyTorch's trigamma has only nine digits near 1, so its argument is first raised by 30."""
        rising = self.torch.log(x[..., None] + self.torch.arange(30)).sum(-1)
        return self.torch.lgamma(x + 30) - rising

    def elementwise(self, function, x, *others):
        """The value of ``function(m, x, *others)`` and its two derivatives in each entry of x."""
        torch = self.torch
        x = torch.tensor(x, requires_grad=True)
        found = [function(self.m, x, *map(torch.tensor, others))]
        for _ in range(2):  # 0 * x**3 keeps the graph alive when a derivative is constant
            found += torch.autograd.grad((found[-1] + 0 * x**3).sum(), x, create_graph=True)
        return [part.detach().numpy() for part in found]

    def gradient_and_hessian(self, function, x, *others):
        """Of the number ``function(m, x, *others)``, in the vector x."""
        torch = self.torch
        x, others, calculus = torch.tensor(x), list(map(torch.tensor, others)), torch.autograd
        both = calculus.functional.jacobian, calculus.functional.hessian
        return [d(lambda x: function(self.m, x, *others), x).numpy() for d in both]


class Jax:
    def __init__(self):
        self.jax = jax = pytest.importorskip("jax", reason="JAX is not installed")
        self.m = functions(jax.numpy, jax.scipy.special.gammaln, jax.scipy.special.ndtr)
        self._compiled = cache(self._compile)

    def _compile(self, function):
        def jet(x, *others):
            def with_slope(x):
                return self.jax.jvp(lambda x: function(self.m, x, *others), (x,), (1 + 0 * x,))

            (value, first), (_, second) = self.jax.jvp(with_slope, (x,), (1 + 0 * x,))
            return value, first, second

        return self.jax.jit(jet)

    def elementwise(self, function, x, *others):
        with self.jax.enable_x64(True):
            return [np.asarray(part) for part in self._compiled(function)(x, *others)]
