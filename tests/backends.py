"""The array libraries that tests run on."""

from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np
import pytest

from glmcore.backend import to_numpy

NAMES = ["numpy", "torch", "jax", "strict", "cupy"]
NAMES_32 = ["numpy32", "torch32", "jax32", "strict32", "cupy32"]


@dataclass(frozen=True)
class Backend:
    name: str
    xp: Any
    dtype: Any
    device: Any = None

    @property
    def tol(self):
        """How closely two fits of one well-conditioned problem must agree."""
        return 1e-3 if self.name.endswith("32") else 1e-6

    def __call__(self, values):
        host = np.array(values, dtype="float32" if self.name.endswith("32") else "float64")
        placement = {} if self.device is None else {"device": self.device}
        return self.xp.asarray(host, dtype=self.dtype, **placement)

    def holds(self, array):
        """Whether ``array`` has this library, device and dtype."""
        like = self([0.0])
        same_library = compat.array_namespace(array) is compat.array_namespace(like)
        return same_library and (array.dtype, compat.device(array)) == (
            like.dtype,
            compat.device(like),
        )

    def check(self, actual, expected, factor=1):
        assert self.holds(actual)
        scale = np.nanmax(np.abs(expected), initial=0)
        np.testing.assert_allclose(
            to_numpy(actual), expected, rtol=0, atol=factor * self.tol * scale
        )


@contextmanager
def open_backend(name):
    library, single, device, context = (
        name.removesuffix("32"),
        name.endswith("32"),
        None,
        nullcontext(),
    )
    if library == "numpy":
        xp = np
    elif library == "torch":
        import array_api_compat.torch as xp
    elif library == "jax":
        import jax
        import jax.numpy as xp

        context = jax.enable_x64(not single)
    elif library == "strict":
        import array_api_strict as xp

        device = xp.Device("no_float64" if single else "device1")
    else:
        xp = pytest.importorskip("cupy", reason="CuPy is not installed; it needs a GPU")
        if not xp.is_available():
            pytest.skip("CuPy finds no GPU")
    with context:
        yield Backend(name, xp, xp.float32 if single else xp.float64, device)
