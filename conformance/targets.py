"""Where the suite computes: an array namespace, a device and a dtype."""

import importlib
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

DTYPES = ("float64", "float32")
ALIASES = {"strict": "array_api_strict", "jax.numpy": "jax"}
MODULES = {"jax": "jax.numpy", "torch": "array_api_compat.torch", "cupy": "array_api_compat.cupy"}
STRICT_DEVICES = ("CPU_DEVICE", "device1", "device2", "no_float64", "no_x64")
DEFAULT = ("numpy", "torch", "jax", "array_api_strict", "conformance.boxed", "cupy")
STAND_INS = {
    "torch:stand-in": ("torch_device", {}),
    "torch:mps-stand-in": ("torch_device", {"mps": True}),
    "cupy:stand-in": ("cupy_modules", {}),
}
WITHOUT_FLOAT64 = ("no_float64", "no_x64", "mps-stand-in")


class Unavailable(Exception):
    """This machine cannot run a target. The message says why."""


@dataclass(frozen=True)
class Target:
    library: str
    dtype: str
    device: str | None = None
    x64: bool = True  # JAX's switch; float32 with it on is where a float64 constant would leak

    @property
    def backend(self):
        name = self.library if self.device is None else f"{self.library}:{self.device}"
        return name if self.library != "jax" else f"{name} ({'x64' if self.x64 else 'no x64'})"

    @property
    def is_stand_in(self):
        return self.backend in STAND_INS

    def __str__(self):
        return f"{self.backend}-{self.dtype}".replace(" (", "_").replace(")", "").replace(" ", "_")

    @contextmanager
    def open(self):
        """The `Place` in which arrays of this target are made."""
        with self._open_stand_in() if self.is_stand_in else self._open_library() as place:
            yield place

    @contextmanager
    def _open_stand_in(self):
        module, options = STAND_INS[self.backend]
        if self.dtype == "float64" and self.device in WITHOUT_FLOAT64:
            raise Unavailable("MPS has no float64")
        try:
            stand_in = importlib.import_module(f"{__package__}.stand_ins.{module}")
        except ImportError as error:
            raise Unavailable(str(error)) from None
        with stand_in.opened(**options) as device:
            xp = importlib.import_module(MODULES[self.library])
            yield Place(self, xp, getattr(xp, self.dtype), device)

    @contextmanager
    def _open_library(self):
        try:
            importlib.import_module(self.library)
            xp = importlib.import_module(MODULES.get(self.library, self.library))
        except ImportError as error:
            raise Unavailable(f"{error}{self._advice}") from None
        jax = importlib.import_module("jax") if self.library == "jax" else None
        with jax.enable_x64(self.x64) if jax else nullcontext():
            try:
                place = Place(self, xp, getattr(xp, self.dtype), self._find_device(xp))
                made = place([0.0]).dtype
            except Exception as error:  # each library has its own way to refuse a device
                reason = str(error).strip().partition("\n")[0]
                raise Unavailable(f"cannot make an array: {reason}{self._advice}") from None
            if made != place.dtype:
                raise Unavailable(f"asked for {self.dtype}, it makes {made}")
            yield place

    @property
    def _advice(self):
        command = "python -m conformance --backend cupy --full"
        return f"; with CuPy and a GPU, run `{command}`" if self.library == "cupy" else ""

    def _find_device(self, xp):
        if self.device is None:
            return None
        if self.library == "jax":
            platform, _, number = self.device.partition(":")
            return importlib.import_module("jax").devices(platform)[int(number or 0)]
        if self.library == "cupy":
            return importlib.import_module("cupy").cuda.Device(int(self.device))
        return xp.Device(self.device) if hasattr(xp, "Device") else self.device


@dataclass(frozen=True)
class Place:
    """An open target. Calling it copies numbers into one of its arrays."""

    target: Target
    xp: Any
    dtype: Any
    device: Any

    def __call__(self, values):
        host = np.array(values, dtype=self.target.dtype, order="C")
        return self.xp.asarray(host, dtype=self.dtype, device=self.device)

    def current(self):
        """CuPy's own functions need their arrays' device to be the current one."""
        return self.device if self.target.library == "cupy" and self.device else nullcontext()

    @contextmanager
    def hurried(self):
        """As in a program that trains networks: PyTorch may multiply in TF32."""
        if self.target.library != "torch":
            yield
            return
        switch = importlib.import_module("torch").backends.cuda.matmul
        before, switch.fp32_precision = switch.fp32_precision, "tf32"
        try:
            yield
        finally:
            switch.fp32_precision = before

    def require_indices(self):
        """array-api-strict 2.6 returns 64-bit indices even on its device that refuses them."""
        if self.target.library == "array_api_strict":
            try:
                self.xp.nonzero(self([1.0]))
            except ValueError:
                raise Unavailable("the library's own nonzero fails on this device") from None

    def assert_holds(self, array, name):
        """``array`` has this library and device, and this dtype if it is floating."""
        like, xp = self([0.0]), compat.array_namespace(array)
        assert xp is compat.array_namespace(like), f"{name} is a {type(array)}"
        assert compat.device(array) == compat.device(like), f"{name} is on {compat.device(array)}"
        if xp.isdtype(array.dtype, "real floating"):
            assert array.dtype == like.dtype, f"{name} has dtype {array.dtype}"


def targets(backends=(), dtypes=()):
    """The targets for names such as ``torch``, ``torch:cuda`` or ``some.namespace``."""
    found = []
    for name in backends or (*DEFAULT, *STAND_INS):
        library, _, device = name.partition(":")
        library = ALIASES.get(library, library)
        every = STRICT_DEVICES if library == "array_api_strict" else [None]
        for each in [device] if device else every:
            for dtype in dtypes or DTYPES:
                if (
                    (backends and device and dtypes)
                    or dtype == "float32"
                    or each not in WITHOUT_FLOAT64
                ):
                    found.append(Target(library, dtype, each))
                if library == "jax" and dtype == "float32":
                    found.append(Target(library, dtype, each, x64=False))
    if not backends and not dtypes:  # MPS stands for the stand-ins in float32
        found = [t for t in found if not t.is_stand_in or t.dtype == _widest(t)]
    return list(dict.fromkeys(found))


def _widest(target):
    return "float32" if target.device in WITHOUT_FLOAT64 else "float64"
