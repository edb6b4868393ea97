"""A PyTorch accelerator. Its tensors say that they are on "meta", and hold values on the CPU.

Like CUDA it refuses a CPU tensor beside its own, unless that has no axes or is an index, and NumPy
cannot read it. As MPS it also refuses float64, and the operators that MPS has no kernel for.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from . import mps_kernels, traffic

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
MIXING = {"copy_", "index", "index_put", "index_put_", "_index_put_impl_"}
# The host must see a value, a shape that depends on values, or a solver's status.
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "addmv"}


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, **layout, dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        raise RuntimeError("a stand-in's tensor was used after its device was closed")

    def __repr__(self):
        return f"DeviceTensor({self.held!r})"

    def tolist(self):
        return self.cpu().tolist()


def _allows_tf32():
    return torch.backends.cuda.matmul.fp32_precision == "tf32"


def _mapped(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, tuple | list):
        return type(value)([_mapped(function, item) for item in value])
    return value


class _Kernels(TorchDispatchMode):
    """Every operator, as the dispatcher hands it to a device."""

    def __init__(self, mps):
        super().__init__()
        self.mps = mps

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        own, others = [], []

        def unwrap(tensor):
            (own if isinstance(tensor, DeviceTensor) else others).append(tensor)
            return getattr(tensor, "held", tensor)

        plain = _mapped(unwrap, args)
        options = {key: _mapped(unwrap, value) for key, value in (kwargs or {}).items()}
        target = options.get("device") or (DEVICE if own else CPU)
        if not own and target != DEVICE:
            return operator(*plain, **options)
        overload = operator.name().removeprefix("aten::")
        name = overload.partition(".")[0]
        if own and name not in MIXING and any(tensor.ndim for tensor in others):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {overload}")
        if self.mps and overload in mps_kernels.missing():
            raise NotImplementedError(f"'aten::{overload}' is not implemented for the MPS device")
        masks = name == "index" and any(t.dtype == torch.bool for t in own[1:])
        if name in WAITING or masks or target != DEVICE:
            traffic.wait()
        if name == "_to_copy" and not own:
            traffic.upload(others[0].numel())
        if name in PRODUCTS and own[0].dtype == torch.float32 and _allows_tf32():
            traffic.rounded()
        found = operator(*plain, **options | ({"device": CPU} if "device" in options else {}))
        if name.endswith("_"):  # in place
            return args[0]
        return _mapped(self._wrap, found) if target == DEVICE else found

    def _wrap(self, tensor):
        if self.mps and tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64: MPS does not support it")
        return DeviceTensor(tensor)


class _Shortcuts(TorchFunctionMode):
    """The few functions that go around the dispatcher, and so would not reach `_Kernels`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        making = name in ("asarray", "as_tensor", "tensor") and kwargs.get("device") == DEVICE
        if making and not isinstance(args[0], torch.Tensor):
            return function(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if args and isinstance(args[0], DeviceTensor):
            if name == "__setitem__" and isinstance(args[2], int | float):
                args = *args[:2], torch.full((), args[2], dtype=args[0].dtype, device=DEVICE)
            if name == "linalg_pinv" and isinstance(kwargs.get("rtol"), float):
                rtol = args[0].new_full((), kwargs["rtol"])  # off MPS, it would make a float64
                kwargs = kwargs | {"rtol": rtol}
            if name in ("matmul", "__matmul__") and args[0].ndim == 1 < args[1].ndim:
                return function(args[0][None], args[1]).squeeze(-2)  # it would squeeze in place
        return function(*args, **kwargs)


@contextmanager
def opened(mps=False):
    """The device, for this thread."""
    with _Shortcuts(), _Kernels(mps):
        yield DEVICE
