"""Full precision in PyTorch's matrix products, for as long as a call lasts.

Autocast multiplies in 16 bits, and TF32 keeps 10 bits of each factor. A certificate needs all 23.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple


def without_autocast(device: Any) -> AbstractContextManager[Any]:
    """Autocast belongs to a thread, so turning it off disturbs no other."""
    torch = sys.modules["torch"]
    on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if on else nullcontext()


class _Switches(NamedTuple):
    """PyTorch has an older switch for all products, and a newer one for each backend."""

    overall: str | None  # None if it refuses to be read, as it does when the newer ones disagree
    backends: tuple[str, ...]

    @classmethod
    def read(cls) -> "_Switches":
        try:
            overall = sys.modules["torch"].get_float32_matmul_precision()
        except RuntimeError:
            overall = None
        return cls(overall, tuple(backend.fp32_precision for backend in _backends()))

    def write(self) -> None:
        if self.overall is not None:
            sys.modules["torch"].set_float32_matmul_precision(self.overall)
        for backend, precision in zip(_backends(), self.backends):
            backend.fp32_precision = "none"  # so that an inherited value stays inherited
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


def _backends() -> tuple[Any, Any]:
    backends = sys.modules["torch"].backends
    return backends.cuda.matmul, backends.mkldnn.matmul


def _is_reduced() -> bool:
    return any(backend.fp32_precision not in ("none", "ieee") for backend in _backends())


class _FullPrecision:
    """The switches belong to the whole process, so the last call to leave puts them back."""

    def __init__(self) -> None:
        self.lock, self.calls = threading.Lock(), 0
        self.saved: _Switches | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if _is_reduced():
                self.saved = _Switches.read()
                _Switches(self.saved.overall and "highest", ("ieee", "ieee")).write()
            self.calls += 1
        try:
            yield
        finally:
            with self.lock:
                self.calls -= 1
                if self.calls == 0 and self.saved is not None:
                    if not _is_reduced():  # or else another thread has made a newer choice
                        self.saved.write()
                    self.saved = None


without_tf32 = _FullPrecision()
