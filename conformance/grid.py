"""Which cases run where. ``--full`` runs them all everywhere; this is the quick selection."""

from .cases import CASES
from .matrices import DENSE

# On JAX each of these compiles the whole solver again.
SLOW_TO_COMPILE = ("batch-rows", "wide-lasso", "digits-elastic_net", "shape-nb2")


def is_main(target):
    """One target for each library and dtype. The others differ only in device or JAX's switch."""
    if target.is_stand_in:
        return False
    if target.library == "jax":
        return target.x64 == (target.dtype == "float64")
    if target.library == "array_api_strict":
        return (target.device, target.dtype) in (("device1", "float64"), ("no_float64", "float32"))
    return True


def is_toured(target, asked_for):
    """Whether every public name runs here. As MPS, PyTorch's stand-in is at its strictest."""
    if asked_for:
        return target.library in ("torch", "cupy")
    return target.backend in ("torch:mps-stand-in", "cupy:stand-in")


def depth(target, kind):
    """The greatest `Case.depth` to run. JAX compiles for seconds a model, and strict is slow."""
    if not is_main(target):
        return 0
    if target.library == "jax":
        return 1 if kind is DENSE and target.dtype == "float64" else 0
    if target.library in ("numpy", "torch", "cupy"):
        return 2 if kind is DENSE else 1
    return 1 if kind is DENSE else 0


def cases_for(target, kind, full):
    possible = [case for case in CASES.values() if kind.batches or case.batch != "rows"]
    if full:
        return possible
    left_out = SLOW_TO_COMPILE if target.library == "jax" else ()
    return [c for c in possible if c.depth <= depth(target, kind) and c.name not in left_out]
