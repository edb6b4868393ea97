import pytest

from ..backends import open_backend


@pytest.fixture(params=["numpy", "torch", "strict"])
def eager(request):
    """The float64 libraries that compile nothing for each new shape."""
    with open_backend(request.param) as opened:
        yield opened


@pytest.fixture(params=["numpy", "numpy32", "torch32", "strict32"])
def any_eager(request):
    """The same in float32, and NumPy in both."""
    with open_backend(request.param) as opened:
        yield opened
