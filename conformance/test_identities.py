"""The identities of docs/derivations/, chapters 1 to 3, against independently written densities."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glmcore.families.negative_binomial import EstimatedShape

from . import tolerances
from .autodiff import Jax, Torch
from .cases import PAIRS, POSITIVE_LINKS, SHARE_LINKS
from .densities import DENSITIES, HOST, INVERSE_LINKS, log_prob, negative_binomial
from .models import family_of
from .problems import problem_of
from .tolerances import relative_error

WITH_NB1 = PAIRS + [("nb1", link) for link in POSITIVE_LINKS]
CANONICAL = {
    ("gaussian", "identity"),
    ("binomial", "logit"),
    ("poisson", "log"),
    ("gamma", "inverse"),
}
FORMULA = tolerances.rounding(condition=1 / 0.05**2)  # 1 - mean is as small as 0.05, and squared

every_pair = pytest.mark.parametrize(("name", "link"), PAIRS)
few = settings(max_examples=8)
levels = st.floats(0.05, 0.95)
several_levels = st.lists(levels, min_size=8, max_size=8).map(np.array)
dispersions, seeds = st.floats(0.5, 1.5), st.integers(0, 2**32 - 1)


def predictor(name, link, level):
    """The eta of a mean from 0.05 to 0.95 if it is a share, and else from 0.25 to 4.75."""
    share = name == "binomial" or link in SHARE_LINKS
    return family_of(name, link).link(np.asarray(level if share else 5 * level))


def law(name, link, level, phi):
    """The responses that an expectation runs over, their probabilities, and glmcore's terms."""
    eta, density = predictor(name, link, level), DENSITIES[name]
    phi = phi if density.has_dispersion else 1.0
    y, weights = density.rule(INVERSE_LINKS[link](HOST, eta), phi)
    eta = np.full_like(y, eta)
    with np.errstate(divide="ignore"):  # far in a tail the density underflows
        chance = weights * np.exp(log_prob(HOST, name, link, y, eta, phi))
    assert abs(chance.sum() - 1) < tolerances.quadrature(), "the rule misses some probability"
    return y, chance, family_of(name, link).terms(y, eta), phi


def responses(name, link, eta, seed):
    mean = INVERSE_LINKS[link](HOST, eta)
    return DENSITIES[name].draw(np.random.default_rng(seed), mean, 1.0, eta.shape).astype(float)


@pytest.mark.parametrize("name", [name for name in DENSITIES if name != "nb1"])
@given(level=levels, phi=dispersions)
def test_log_partition_gives_mean_and_variance(name, within, level, phi):
    density, family = DENSITIES[name], family_of(name, "identity")
    y, chance, _, phi = law(name, "identity", level, phi)
    mean = predictor(name, "identity", level)
    _, first, second = Torch().elementwise(density.log_partition, density.natural(HOST, mean))
    within("mean", relative_error(chance @ y, first), tolerances.quadrature())
    spread = chance @ (y - mean) ** 2
    within("variance", relative_error(spread, phi * second), tolerances.quadrature())
    within("V", relative_error(family.distribution.variance(mean), second), FORMULA)


@pytest.mark.parametrize("name", DENSITIES)
@given(level=levels, phi=dispersions)
def test_log_prob_is_the_density(name, within, level, phi):
    y, chance, _, phi = law(name, "identity", level, phi)
    y = y[chance > tolerances.eps("float64")]
    eta = np.full_like(y, predictor(name, "identity", level))
    ours, theirs = family_of(name, "identity").log_prob(y, eta, phi), DENSITIES[name].log_prob
    within("log p", relative_error(ours, theirs(HOST, y, eta, phi)), FORMULA)


@pytest.mark.parametrize(("name", "link"), WITH_NB1)
@few
@given(level=levels, phi=dispersions)
def test_score_has_mean_zero(name, link, within, level, phi):
    _, chance, terms, _ = law(name, link, level, phi)
    error = abs(chance @ terms.gradient) / (chance @ abs(terms.gradient))
    within("the score's mean", error, tolerances.quadrature())


@pytest.mark.parametrize(("name", "link"), WITH_NB1)
@few
@given(level=levels, phi=dispersions)
def test_information_is_score_variance_and_expected_hessian(name, link, within, level, phi):
    _, chance, terms, phi = law(name, link, level, phi)
    variance, curvature = chance @ (terms.gradient / phi) ** 2, chance @ terms.hessian / phi
    within("expected Hessian", relative_error(curvature, variance), tolerances.quadrature())
    if name != "nb1":  # whose information has no closed form, and is only a stand-in
        ours = terms.information[0] / phi
        within("information", relative_error(ours, variance), tolerances.quadrature())


@every_pair
def test_monte_carlo(name, link, within):
    """Each average is within 6.1 standard errors, which a correct one misses once in 1e9."""
    draws, eta = 100_000, predictor(name, link, 0.4)
    eta = np.full(draws, eta)
    terms = family_of(name, link).terms(responses(name, link, eta, seed=0), eta)
    for what, values in (
        ("score", terms.gradient),
        ("squared score", terms.gradient**2 - terms.information),
        ("Hessian", terms.hessian - terms.information),
    ):
        spread = values.std() + FORMULA * terms.information[0] * draws  # some do not vary at all
        within(what, abs(values.mean()) / spread, tolerances.monte_carlo(draws))


@every_pair
@few
@given(level=several_levels)
def test_slope_of_the_natural_parameter(name, link, within, level):
    def h(m, eta):
        return DENSITIES[name].natural(m, INVERSE_LINKS[link](m, eta))

    family, eta = family_of(name, link), predictor(name, link, level)
    ours = family.link.derivative(eta) / family.distribution.variance(family.link.inverse(eta))
    within("h'", relative_error(ours, Torch().elementwise(h, eta)[1]), FORMULA)


def _loss(name, link, m, eta, y):
    return -log_prob(m, name, link, y, eta)


@pytest.mark.parametrize("library", [Torch, Jax])
@pytest.mark.parametrize(("name", "link"), WITH_NB1)
def test_terms_match_autodiff(name, link, library, within):
    library, loss = library(), partial(_loss, name, link)

    @few
    @given(level=several_levels, seed=seeds)
    def check(level, seed):
        eta = predictor(name, link, level)
        y = responses(name, link, eta, seed)
        terms, (_, first, second) = (
            family_of(name, link).terms(y, eta),
            library.elementwise(loss, eta, y),
        )
        within("gradient", relative_error(terms.gradient, first, terms.information), FORMULA)
        within("Hessian", relative_error(terms.hessian, second, terms.information), FORMULA)

    check()


@every_pair
@settings(max_examples=3)
@given(seed=seeds)
def test_glm_gradient_hessian_and_information(name, link, within, seed):
    rng, family = np.random.default_rng(seed), family_of(name, link)
    X, beta, weights = rng.normal(size=(12, 3)), rng.normal(size=3), rng.uniform(0.5, 2, 12)
    eta = predictor(name, link, rng.uniform(0.05, 0.95, 12))
    offset, y = eta - X @ beta, responses(name, link, eta, seed)

    def loss(m, beta, X, y, weights, offset):
        return -(weights * log_prob(m, name, link, y, X @ beta + offset)).sum()

    gradient, hessian = Torch().gradient_and_hessian(loss, beta, X, y, weights, offset)
    mean, slope, _ = Torch().elementwise(INVERSE_LINKS[link], eta)
    ratio = weights * slope / family.distribution.variance(mean)
    information = X.T @ ((ratio * slope)[:, None] * X)
    within("gradient formula", relative_error(-X.T @ (ratio * (y - mean)), gradient), FORMULA)

    problem = problem_of(X, y, family, weights, offset)
    within("gradient", relative_error(problem.evaluate(beta).gradient, gradient), FORMULA)
    observed = problem.gram(beta, observed=np.array([True]))
    within("Hessian", relative_error(observed, hessian), FORMULA)
    terms = family.terms(y, eta)
    raised = weights * np.maximum(terms.information, terms.hessian / 10)
    steady = hessian if family.convex else X.T @ (raised[:, None] * X)
    within("the solver's first matrix", relative_error(problem.gram(beta), steady), FORMULA)
    ours = X.T @ ((weights * terms.information)[:, None] * X)
    within("information", relative_error(ours, information), FORMULA)


@every_pair
@few
@given(level=levels)
def test_hessian_is_information_for_canonical_links_only(name, link, within, level):
    if (name, link) in CANONICAL:
        terms = law(name, link, level, 1.0)[2]
        # The Hessian is a difference of terms that grow with y.
        size = abs(terms.gradient) * np.sqrt(terms.information)
        within("Hessian", relative_error(terms.hessian, terms.information, size), FORMULA)
    else:  # h'' may vanish at one point, but not at both
        both = (law(name, link, at, 1.0)[2] for at in (level, level / 2))
        assert max(relative_error(t.hessian, t.information) for t in both) > 1e3 * FORMULA


@pytest.mark.parametrize("kind", ["nb1", "nb2"])
@pytest.mark.parametrize("link", POSITIVE_LINKS)
@few
@given(level=levels, alpha=st.floats(0.05, 5), y=st.integers(0, 40))
def test_estimated_shape_matches_autodiff(kind, link, within, level, alpha, y):
    def loss(m, at, y):
        mean = INVERSE_LINKS[link](m, at[0])
        return -negative_binomial(m, y, mean, (mean if kind == "nb1" else 1) / at[1])

    at, y = np.array([predictor(kind, link, level), alpha]), np.array(float(y))
    terms = EstimatedShape(family_of(kind, link).link, kind).evaluate(y, list(at))
    gradient, hessian = Torch().gradient_and_hessian(loss, at, y)
    within("gradient", relative_error(terms.gradient, gradient, 1.0), FORMULA)
    within("Hessian", relative_error(terms.hessian, hessian, 1.0), FORMULA)
