import numpy as np
import pytest

from .backends import NAMES, NAMES_32, open_backend


@pytest.fixture(params=NAMES)
def backend(request):
    """Each library in float64. Call it to make an array."""
    with open_backend(request.param) as opened:
        yield opened


@pytest.fixture(params=NAMES + NAMES_32)
def any_backend(request):
    """Each library in float64 and in float32."""
    with open_backend(request.param) as opened:
        yield opened


@pytest.fixture
def rng():
    return np.random.default_rng(0)
