"""The stand-ins refuse what they claim to, and count what they see."""

import sys

import numpy as np
import pytest

from benchmarks.waits import count
from glmcore.backend import Space, concat_last
from glmcore.data.checks import numbers_in

from .stand_ins import traffic
from .targets import STAND_INS, Target

MPS, CUPY = Target("torch", "float32", "mps-stand-in"), Target("cupy", "float64", "stand-in")
EACH = [Target(*name.replace(":", " float32 ").split()) for name in STAND_INS]


@pytest.mark.parametrize("device", EACH, ids=str)
def test_the_host_and_the_device_do_not_mix(device):
    with device.open() as place, place.current():
        x = place([1.0, 2.0])
        host = place.xp.ones(2) if device.library == "torch" else np.ones(2)
        with pytest.raises((RuntimeError, TypeError), match="same device|Unsupported type"):
            x + host
        with pytest.raises((RuntimeError, TypeError), match="(?i)numpy"):
            np.asarray(x)


def test_mps_lacks_float64_and_some_kernels():
    torch = pytest.importorskip("torch")
    with MPS.open() as place:
        x = place(np.eye(2))
        with pytest.raises(TypeError, match="float64"):
            x.double()
        for function in (torch.special.ndtri, torch.linalg.eigh, torch.linalg.svd):
            with pytest.raises(NotImplementedError, match="MPS"):
                function(x)
        assert torch.linalg.cholesky(x).device == x.device


def test_cupy_computes_on_the_current_device_and_leaves_no_trace():
    before = sys.modules.get("cupy")
    with CUPY.open() as place:
        x = place([1.0, 2.0])
        assert x[:1].device == x.device
        with pytest.raises(ValueError, match="different from the current device"):
            x + 1
    assert sys.modules.get("cupy") is before


@pytest.mark.parametrize("device", EACH, ids=str)
def test_traffic_is_counted_by_line(device):
    with device.open() as place, place.current():
        x = place([1.0, 2.0])
        with traffic.counted() as seen:
            bool(x[0] > 0)  # not glmcore's
            concat_last([x, x])
        assert not seen.waits and not seen.uploads
        with traffic.counted() as seen:
            numbers_in(Space.of(x), 3.0, "l1")  # it uploads the number, and asks if it is finite
        assert (seen.waits.total(), seen.uploads.total()) == (1, 1)
        assert all(line.startswith("data/checks.py:") for line in seen.waits + seen.uploads)


def test_the_benchmark_counts_a_path():
    with CUPY.open() as place:
        seen, steps = count(place, 100, 12, n_penalties=3)
    assert 0 < steps < seen.waits.total()


@pytest.mark.parametrize("shape", [(1000, 50), (100, 1000)])
def test_a_lasso_path_waits_at_most_six_times_a_step(shape):
    with Target("torch", "float64", "stand-in").open() as place:
        seen, steps = count(place, *shape, n_penalties=60)
    assert seen.waits.total() <= 6 * steps and seen.uploads.total() == 0
