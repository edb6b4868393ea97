"""Derivatives that users' own families leave to a finite difference, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from glmcore.backend import compute_context, namespace, to_numpy
from glmcore.backend.space import Space
from glmcore.compat import tfp
from glmcore.families import Distribution, Identity, Link

SIZES = 10.0 ** np.arange(-12, 13)
BOTH = np.r_[SIZES, -SIZES]
MEANS = {
    "reciprocal": (lambda r: 1 / r, lambda r: -(r**-2), BOTH),
    "even pole": (lambda r: r**-2, lambda r: -2 * r**-3, BOTH),
    "root": (np.sqrt, lambda r: 0.5 * r**-0.5, SIZES),
    "pole at 1": (lambda r: 1 / (1 - r), lambda r: (1 - r) ** -2, 1 - SIZES[6:]),
    "exp": (np.exp, np.exp, np.r_[-80, -1e-20, 0, 1e-9, 80]),
    "fast": (lambda r: np.exp(1e6 * r), lambda r: 1e6 * np.exp(1e6 * r), np.r_[0, SIZES[:8]]),
    "slow": (lambda r: np.exp(r / 1e6), lambda r: np.exp(r / 1e6) / 1e6, np.r_[0, SIZES[:20]]),
    "tails": (special.expit, stats.logistic.pdf, np.r_[-60, -20, 0, 15]),
    "cancelling": (lambda r: np.exp(r) - 1, np.exp, np.r_[-SIZES[:13], 0, SIZES[:13]]),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", MEANS)
def test_the_slope_of_a_custom_mean_at_any_scale(name, dtype):
    mean, slope, r = MEANS[name]
    r = r.astype(dtype)
    found = tfp.CustomExponentialFamily(stats.norm, mean)(r)[2]
    assert found.dtype == dtype
    assert_allclose(found, slope(r.astype(float)), rtol=2e-7)


def test_a_custom_reciprocal_on_every_library(any_backend):
    model = tfp.CustomExponentialFamily(
        lambda mean: SimpleNamespace(mean=mean, variance=mean**2), lambda r: 1 / r
    )
    r = np.array([1e-9, -1e-3, 1.0, 1e9])
    slope = model(any_backend(r))[2]
    assert any_backend.holds(slope)
    assert_allclose(to_numpy(slope), -(r**-2), rtol=any_backend.tol)


class InverseSquare(Link):
    def __call__(self, mean):
        return mean**-2

    def inverse(self, eta):
        return eta**-0.5

    def derivative(self, eta):
        return -0.5 * eta**-1.5


def test_a_links_second_derivative_near_its_pole(any_backend):
    eta = any_backend(SIZES)
    with compute_context(Space.of(eta)):
        found = InverseSquare().second_derivative(eta)
    assert_allclose(to_numpy(found), 0.75 * SIZES**-2.5, rtol=any_backend.tol)


class Shares(Distribution):
    def variance(self, mean):
        return namespace(mean).sqrt(mean * (1 - mean))

    def deviance(self, y, mean):
        return 0 * mean  # no part of the Hessian


def test_a_distributions_hessian_near_the_end_of_its_domain(any_backend):
    mean = 1 - 2.0 ** -np.arange(1, 14 if any_backend.name.endswith("32") else 34, 4)
    y, eta = any_backend(0 * mean), any_backend(mean)
    with compute_context(Space.of(eta)):
        hessian = Shares().terms(y, eta, Identity()).hessian
    # The gradient is sqrt(mean / (1 - mean)).
    assert_allclose(to_numpy(hessian), 0.5 * mean**-0.5 * (1 - mean) ** -1.5, rtol=any_backend.tol)
