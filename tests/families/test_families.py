"""Losses and their derivatives against high-precision arithmetic, far into the tails."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmcore
from glmcore.backend import special as ours
from glmcore.backend import to_numpy
from glmcore.families import NegativeBinomial, Tweedie, as_family

from ..backends import open_backend

MEANS = {
    "identity": lambda eta: eta,
    "log": mp.exp,
    "inverse": lambda eta: 1 / eta,
    "sqrt": lambda eta: eta**2,
    "softplus": lambda eta: mp.log1p(mp.exp(eta)),
}
# The logarithms of the mean and of one less the mean.
TAILS = {
    "logit": lambda eta: (-mp.log1p(mp.exp(-eta)), -mp.log1p(mp.exp(eta))),
    "probit": lambda eta: [
        mp.log(mp.ncdf(e)) if e < 0 else mp.log1p(-mp.ncdf(-e)) for e in (eta, -eta)
    ],
    "cloglog": lambda eta: (mp.log1p(-mp.exp(-mp.exp(eta))), -mp.exp(eta)),
    "cauchit": lambda eta: [mp.log(0.5 + mp.atan(e) / mp.pi) for e in (eta, -eta)],
}
LOSSES = {
    "gaussian": lambda y, m: (y - m) ** 2 / 2,
    "poisson": lambda y, m: m - y * mp.log(m),
    "gamma": lambda y, m: y / m + mp.log(m),
    "inverse_gaussian": lambda y, m: y / (2 * m**2) - 1 / m,
    Tweedie(1.25): lambda y, m: m**0.75 / 0.75 + 4 * y * m**-0.25,
    NegativeBinomial(2.0): lambda y, m: (y + 2) * mp.log1p(m / 2) - y * mp.log(m),
}
PRECISIONS = [("numpy", 1e-10), ("strict", 1e-10), ("numpy32", 2e-4), ("strict32", 2e-4)]


def compare(family, y, etas, loss):
    with mp.workdps(70):
        expected = np.array([[float(d) for d in mp.diffs(loss, mp.mpf(eta), 2)] for eta in etas])
    for library, tol in PRECISIONS:
        with open_backend(library) as backend, np.errstate(under="ignore"):
            terms = family.terms(backend([y] * len(etas)), backend(etas))
            actual = np.column_stack([to_numpy(term) for term in terms[:3]])
        floor = 1e-36 if library.endswith("32") else 1e-300
        assert_allclose(actual, expected, rtol=tol, atol=floor, err_msg=library)


@pytest.mark.parametrize("y", [0.0, 0.25, 1.0])
@pytest.mark.parametrize("link", TAILS)
def test_binomial_tails(link, y):
    def loss(eta):
        success, failure = TAILS[link](eta)
        return -y * success - (1 - y) * failure

    etas = [-60, -45, -13, -8, -4.5, -3, -0.5, 0.125, 1.5, 3.5] + [8, 13, 45] * (
        link != "cloglog" or y < 1
    )
    compare(as_family("binomial", link), y, etas, loss)


@pytest.mark.parametrize("link", MEANS)
@pytest.mark.parametrize("distribution", LOSSES, ids=str)
def test_other_losses(distribution, link):
    etas = (
        [-20, -9, -0.75, 0.25, 2.5, 18] if link in ("log", "softplus") else [2**-7, 0.75, 2.5, 96]
    )
    compare(
        as_family(distribution, link),
        3.0,
        etas,
        lambda eta: LOSSES[distribution](3, MEANS[link](eta)),
    )


def test_counts_stay_finite_where_the_mean_underflows_or_overflows():
    for distribution, link, eta in [
        ("poisson", "softplus", -120),
        (NegativeBinomial(2.0), "log", 120),
    ]:
        family = as_family(distribution, link)
        terms = family.terms(np.float32([3]), np.float32([eta]))
        with mp.workdps(90):
            expected = mp.diffs(lambda e: LOSSES[distribution](3, MEANS[link](e)), eta, 1)  # noqa: B023
            assert_allclose(
                [terms.loss[0], terms.gradient[0]], [float(d) for d in expected], rtol=1e-5
            )


def test_densities_match_scipy():
    mean, y, phi = np.array([0.5, 4.0, 300.0]), np.array([2.0, 3.0, 280.0]), 0.7
    for distribution, dispersion, expected in [
        ("gaussian", phi, stats.norm.logpdf(y, mean, phi**0.5)),
        ("poisson", 1, stats.poisson.logpmf(y, mean)),
        ("gamma", phi, stats.gamma.logpdf(y, 1 / phi, scale=mean * phi)),
        ("inverse_gaussian", phi, stats.invgauss.logpdf(y, mean * phi, scale=1 / phi)),
        (NegativeBinomial(2.0), 1, stats.nbinom.logpmf(y, 2, 2 / (2 + mean))),
        (NegativeBinomial(2.0, "nb1"), 1, stats.nbinom.logpmf(y, 2 * mean, 2 / 3)),
        (NegativeBinomial(np.inf), 1, stats.poisson.logpmf(y, mean)),
    ]:
        actual = as_family(distribution, "log").log_prob(y, np.log(mean), dispersion)
        assert_allclose(actual, expected, rtol=1e-11)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.9])
@pytest.mark.parametrize("phi", [0.01, 1.0, 8.0])
def test_the_tweedie_density_is_a_poisson_sum_of_gammas(power, phi):
    mean, y = 3.0, np.array([0.0, 0.05, 2.5, 9.0])
    rate, shape = mean ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
    j = np.arange(1, 5000)[:, None]
    logs = stats.poisson.logpmf(j, rate) + stats.gamma.logpdf(
        y[1:], j * shape, scale=mean / (rate * shape)
    )
    actual = as_family(Tweedie(power)).log_prob(y, np.full(4, np.log(mean)), phi)
    assert_allclose(actual, np.r_[-rate, special.logsumexp(logs, axis=0)], rtol=1e-8)


def test_portable_special_functions_match_scipy():
    grids = {
        "erfc": np.r_[np.linspace(-6, 26, 300), 1e-9, 0.25, 2 * np.pi],
        "ndtri": np.r_[10.0 ** -np.arange(1, 200, 9), 0.3, 0.7, 0.999],
        "gammaln": np.r_[np.geomspace(1e-6, 1e9, 60), 9.999, 10],
    }
    with open_backend("strict") as backend:
        for name, x in grids.items():
            actual = to_numpy(getattr(ours, name)(backend(x)))
            assert_allclose(
                actual, getattr(special, name)(x), rtol=1e-12, atol=1e-14 * (name == "gammaln")
            )


class Cube(glmcore.Link):
    def __call__(self, mean):
        return mean ** (1 / 3)

    def inverse(self, eta):
        return eta**3

    def derivative(self, eta):
        return 3 * eta**2


class Quartic(glmcore.Distribution):
    def variance(self, mean):
        return mean**4

    def deviance(self, y, mean):
        return 1 / (3 * y**2) + 2 * y / (3 * mean**3) - 1 / mean**2


def test_a_link_and_a_distribution_take_a_few_lines(backend, rng):
    X, y = rng.uniform(size=(60, 3)), rng.gamma(20, 0.1, 60)
    fit = glmcore.fit(backend(X), y, Quartic(), link=Cube())
    eta = X @ to_numpy(fit.coef) + float(fit.intercept)
    score = (y - eta**3) * 3 * eta**2 / eta**12
    assert fit.converged
    assert np.abs(np.r_[score.sum(), score @ X]).max() < 1e-7 * np.abs(score).sum()


def test_senseless_families_are_refused():
    for call, message in [
        (lambda: as_family("poisson", "logit"), "keeps the mean below 1"),
        (lambda: Tweedie(0.5), "power >= 1"),
        (lambda: NegativeBinomial(-1), "must be positive"),
        (lambda: NegativeBinomial(kind="nb3"), "'nb1' or 'nb2'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
