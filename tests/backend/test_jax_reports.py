"""Jobs that refit, on JAX. They share one shape of data, since each shape is compiled anew."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmcore
from glmcore.compat import statsmodels as ours

pytestmark = pytest.mark.parametrize("backend", ["jax"], indirect=True)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 4))
COUNTS = 1.0 * RNG.poisson(np.exp(0.3 + 0.5 * X[:, 1]))
AMOUNTS = RNG.gamma(2 * COUNTS + 1e-300) * (COUNTS > 0)
COPIES = RNG.integers(0, 4, len(X))


def test_frequency_weights_are_repeated_rows(backend):
    fit = glmcore.fit(backend(X), backend(COUNTS), "poisson", freq_weights=backend(COPIES))
    repeated = glmcore.fit(X.repeat(COPIES, axis=0), COUNTS.repeat(COPIES), "poisson")
    backend.check(fit.coef, repeated.coef)
    backend.check(fit.std_errors("hc1"), repeated.std_errors("hc1"))
    backend.check(fit.bic, repeated.bic)


def test_the_tweedie_power(backend):
    fit, plain = (glmcore.fit(f(X), f(AMOUNTS), glmcore.Tweedie(None)) for f in (backend, np.array))
    assert_allclose(fit.family.distribution.power, plain.family.distribution.power, 1e-5)
    backend.check(fit.coef, plain.coef, 10)


def test_debias(backend):
    fit, plain = (glmcore.fit(f(X), f(COUNTS), "poisson", l1=9.0) for f in (backend, np.array))
    assert_allclose(fit.debias("x1").to_frame(), plain.debias("x1").to_frame(), 1e-5, 1e-12)


def test_the_glm_of_statsmodels(backend):
    peer = pytest.importorskip("statsmodels.api")
    exog = np.c_[np.ones(len(X)), X]
    result = ours.GLM(backend(COUNTS), backend(exog), ours.families.Poisson()).fit()
    expected = peer.GLM(COUNTS, exog, peer.families.Poisson()).fit(tol=1e-12)
    for name in ("params", "bse", "llf", "deviance", "resid_pearson"):
        backend.check(getattr(result, name), getattr(expected, name))
