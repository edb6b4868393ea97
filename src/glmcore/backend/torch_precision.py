"""Full precision in PyTorch's matrix products, for the duration of a call.

Autocast multiplies in 16 bits, and TF32 keeps 10 mantissa bits of each factor. The optimality check
needs all 23 bits of float32.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple


def without_autocast(device: Any) -> AbstractContextManager[Any]:
    """Turn autocast off. The setting is thread-local, so other threads are not affected."""
    torch = sys.modules["torch"]
    on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if on else nullcontext()


class _PrecisionFlags(NamedTuple):
    """PyTorch's precision settings: an older global flag, and a newer flag for each backend."""

    overall: str | None  # None if reading it raises, as it does when the newer flags disagree
    backends: tuple[str, ...]

    @classmethod
    def read(cls) -> "_PrecisionFlags":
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


def _is_precision_reduced() -> bool:
    return any(backend.fp32_precision not in ("none", "ieee") for backend in _backends())


class _FullPrecision:
    """A context that disables TF32. The flags are global, so the last call out restores them."""

    def __init__(self) -> None:
        self.lock, self.calls = threading.Lock(), 0
        self.saved: _PrecisionFlags | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if _is_precision_reduced():
                self.saved = _PrecisionFlags.read()
                _PrecisionFlags(self.saved.overall and "highest", ("ieee", "ieee")).write()
            self.calls += 1
        try:
            yield
        finally:
            with self.lock:
                self.calls -= 1
                if self.calls == 0 and self.saved is not None:
                    if not _is_precision_reduced():  # else another thread has changed them
                        self.saved.write()
                    self.saved = None


without_tf32 = _FullPrecision()
