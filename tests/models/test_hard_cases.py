"""Inputs that have broken other GLM libraries, through each entry point and on each backend."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import special

import glmcore
from glmcore.backend import to_numpy

from ..backends import open_backend
from ..oracle import ENTRIES, kkt, parameters

ROUTES = [(entry, "numpy") for entry in ENTRIES] + [
    (glmcore.fit, name) for name in ("sparse", "torch", "strict", "cupy")
]


@pytest.fixture(params=ROUTES, ids=lambda route: f"{route[0].__name__}-{route[1]}")
def fit(request):
    entry, name = request.param
    with open_backend("numpy" if name == "sparse" else name) as backend:
        convert = (lambda X: sp.csr_array(backend(X))) if name == "sparse" else backend
        yield lambda X, *rest, **options: entry(convert(X), *rest, **options)


@pytest.mark.parametrize("l1", [0.0, 300.0])
def test_a_step_that_overshoots(fit, rng, l1):
    X = np.c_[np.ones(60), rng.normal(size=(60, 2))]
    y = rng.poisson(500 * np.exp(0.1 * X[:, 1]))
    result = fit(X, y, "poisson", l1=l1, intercept=False)  # so the start is zero
    assert result.converged and kkt(result, X, y, "poisson", l1=l1, intercept=False) < 1e-7


def test_exp_overflows(fit, rng):
    X = np.c_[np.linspace(0, 3000, 60), rng.normal(size=60)]
    y = rng.poisson(np.exp(X[:, 0] / 400))
    for intercept in (True, False):
        result = fit(X, y, "poisson", intercept=intercept)
        assert result.converged and kkt(result, X, y, "poisson", intercept=intercept) < 1e-8


@pytest.mark.parametrize("intercept", [True, False])
def test_a_step_that_leaves_the_domain(fit, rng, intercept):
    X = np.c_[np.linspace(0.1, 1, 60), rng.uniform(size=60)]
    y = np.geomspace(0.01, 1000, 60)
    result = fit(X, y, "gamma", link="inverse", intercept=intercept)
    assert result.converged and kkt(result, X, y, "gamma", "inverse", intercept=intercept) < 1e-7
    y = rng.poisson(1 + 30 * X[:, 0] ** 3) + (X[:, 0] < 0.15)
    result = fit(X, y, "poisson", link="identity", intercept=intercept)
    assert result.converged and kkt(result, X, y, "poisson", "identity", intercept=intercept) < 1e-7


def test_an_optimum_on_the_edge_of_the_domain_is_reached_and_reported():
    # The mean at x = 0 wants to be zero. The slope is then the total of y over the total of x.
    x, y = np.arange(6.0), np.array([0, 0, 1, 4, 7, 12.0])
    with pytest.warns(glmcore.BoundaryWarning, match="edge of this link's domain"):
        result = glmcore.fit(x[:, None], y, "poisson", link="identity")
    assert result.converged and result.intercept > 0
    assert_allclose(parameters(result), [0, 24 / 15], atol=1e-6)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
@pytest.mark.parametrize("library", ["numpy", "torch32", "strict32", "jax32"])
def test_tails_are_not_clipped(rng, link, library):
    X, offset = rng.normal(size=(201, 1)), np.r_[np.zeros(200), -45]
    y = np.r_[rng.random(200) < special.ndtr(X[:200, 0]), 1]
    with open_backend(library) as backend:
        result = glmcore.fit(backend(X), y, "binomial", link=link, offset=offset)
        assert (
            result.converged
            and kkt(result, X, y, "binomial", link, offset=offset) < backend.tol / 10
        )


@pytest.mark.parametrize(
    ("x", "y", "family", "link"),
    [
        *(
            ([1, 2, 3, 3, 4, 5], [0, 0, 0, 1, 1, 1], "binomial", link)
            for link in ("logit", "probit", "cloglog", "cauchit")
        ),
        ([1, 2, 3, 4, 5, 6], [0, 0, 0, 1, 1, 1], "binomial", "logit"),
        ([0, 0, 0, 0, 1, 1], [2, 0, 5, 3, 0, 0], "poisson", "log"),
    ],
)
def test_separation_is_seen(fit, x, y, family, link):
    X = np.array(x, dtype=float)[:, None]
    with pytest.warns(glmcore.SeparationWarning, match="x0"):
        assert not fit(X, y, family, link=link).converged
    assert fit(X, y, family, link=link, l1=0.01).converged
    assert fit(X, y, family, link=link, l2=1e-6).converged


@pytest.mark.parametrize("library", ["numpy", "numpy32", "torch32"])
@pytest.mark.parametrize("n", [201, 40_000])
def test_separation_names_only_the_guilty_column(rng, library, n):
    X, y = np.c_[rng.normal(size=(n, 10)), np.arange(n) < 3], rng.poisson(2, n)
    y[:3] = 0
    with open_backend(library) as backend, pytest.warns(glmcore.SeparationWarning, match="by x10:"):
        assert not glmcore.fit(backend(X), y, "poisson").converged


def test_a_response_of_one_class_is_separated_by_the_intercept(fit, rng):
    with pytest.warns(glmcore.SeparationWarning):
        assert not fit(rng.normal(size=(20, 2)), np.zeros(20), "binomial", l2=1.0).converged


def test_an_outlying_row_is_not_mistaken_for_separation(rng):
    x = np.r_[rng.normal(size=50), 1e5]
    y = np.r_[rng.random(50) < special.expit(x[:50]), 1]
    assert_allclose(
        glmcore.fit(x[:, None], y, "binomial").coef,
        glmcore.fit(x[:50, None], y[:50], "binomial").coef,
        rtol=1e-6,
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "binomial"])
def test_an_exact_fit_raises_no_alarm(fit, rng, family):
    X = rng.normal(size=(20, 2))
    for truth in ([0.5, 1.0, -0.25], [0.0, 0.0, 0.0]):
        eta = truth[0] + X @ truth[1:]
        result = fit(
            X, {"gaussian": eta, "binomial": special.expit(eta)}.get(family, np.exp(eta)), family
        )
        assert result.converged
        assert_allclose(parameters(result), truth, atol=1e-9)


def test_collinear_columns_drop_out_in_order(fit, rng):
    level = rng.integers(0, 3, 50)
    X = np.c_[level == 0, level == 1, level < 2, rng.normal(size=50), np.full(50, 0.1)]
    y = rng.poisson(3, 50)
    with pytest.warns(glmcore.RankWarning, match="x2, x4"):
        result = fit(X, y, "poisson")
    kept = glmcore.fit(X[:, [0, 1, 3]], y, "poisson")
    assert result.converged and not to_numpy(result.coef)[[2, 4]].any()
    assert_allclose(parameters(result)[[0, 1, 2, 4]], parameters(kept), rtol=1e-7)
    assert_allclose(
        to_numpy(result.std_errors()), np.insert(kept.std_errors(), [3, 4], np.nan), rtol=1e-7
    )


@pytest.mark.parametrize("p", [12, 700])
def test_more_columns_than_rows_with_no_penalty(fit, rng, p):
    X, y = rng.normal(size=(8, p)), rng.normal(size=8)
    with pytest.warns(glmcore.RankWarning, match="0: x7, x8"):
        result = fit(X, y)
    assert result.converged
    assert_allclose(
        parameters(result),
        np.r_[np.linalg.solve(np.c_[np.ones(8), X[:, :7]], y), np.zeros(p - 7)],
        atol=1e-7,
    )


def test_nearly_collinear_columns_are_kept(rng):
    year = np.arange(1990.0, 2021)
    X, y = np.c_[year, year**2, year**3], rng.normal(size=31)
    assert_allclose(
        glmcore.fit(X, y).predict(X), np.polynomial.Polynomial.fit(year, y, 3)(year), atol=1e-6
    )


def test_ties_in_the_lasso(fit, rng):
    a, b = rng.normal(size=(2, 40))
    X, y = np.c_[a, a, -a, b, np.zeros(40), np.ones(40), b], rng.poisson(np.exp(a - b / 2))
    result = fit(X, y, "poisson", l1=2.0)
    assert result.converged and int(result.n_iter) < 15 and not to_numpy(result.coef)[4:6].any()
    assert kkt(result, X, y, "poisson", l1=2.0) < 1e-7


def test_cancellation(fit, rng):
    Z = rng.normal(size=(80, 3))
    X = Z * [3600, 1e-6, 1e6] + [1.7e9, 0, 0]
    Z[:, 0] = (X[:, 0] - 1.7e9) / 3600
    y = rng.poisson(np.exp(Z @ [0.5, -0.3, 0.2]))
    result, clean = fit(X, y, "poisson"), glmcore.fit(Z, y, "poisson")
    assert result.converged
    assert_allclose(result.predict(X), clean.predict(Z), rtol=1e-8)
    assert_allclose(result.predict_interval(X), clean.predict_interval(Z), rtol=1e-7)


@pytest.mark.parametrize("form", ["numpy32", "torch32", "jax32", "sparse"])
def test_a_million_rows_in_float32(rng, form):
    X = (rng.normal(size=(1_000_000, 3)) + 1).astype(np.float32)
    y = np.sort(rng.random(len(X)) < 0.3)  # sorted, so that running sums grow large
    X[y, 0] += 0.5
    with open_backend("numpy32" if form == "sparse" else form) as backend:
        result = glmcore.fit(sp.csr_array(X) if form == "sparse" else backend(X), y, "binomial")
        assert result.converged and backend.holds(result.coef)
        assert kkt(result, X.astype(float), y, "binomial") < 3e-5


def test_a_limit_is_not_hit_in_silence(fit, rng):
    X = rng.normal(size=(50, 2))
    with pytest.warns(glmcore.ConvergenceWarning, match=r"residual is \d.*raise max_iter"):
        result = fit(X, rng.poisson(np.exp(2 * X[:, 0])), "poisson", max_iter=2)
    assert not result.converged and int(result.n_iter) == 2


def test_the_answer_does_not_depend_on_the_start(backend, rng):
    X = rng.normal(size=(60, 3))
    y = rng.random(60) < special.expit(X[:, 0])
    cold = glmcore.fit(backend(X), y, "binomial", l1=4.0)
    for start in (
        glmcore.fit(X, y, "binomial"),
        np.zeros(3),
        np.full(4, 1e3),
        [0.1, 0.5, 0.1, 0.1],
    ):
        warm = glmcore.fit(backend(X), y, "binomial", l1=4.0, start=start)
        assert_allclose(parameters(warm), parameters(cold), atol=1e-8)
        assert ((to_numpy(warm.coef) == 0) == (to_numpy(cold.coef) == 0)).all()
    assert int(glmcore.fit(backend(X), y, "binomial", l1=4.0, start=cold).n_iter) == 0


def test_the_intercept_does_not_shrink(fit, rng):
    X, y = rng.normal(size=(30, 3)) + 2, rng.normal(100, size=30)
    assert_allclose(parameters(fit(X, y, l1=1e12)), [y.mean(), 0, 0, 0], rtol=1e-12)
    assert_allclose(parameters(fit(X, y, l2=1e14)), [y.mean(), 0, 0, 0], atol=1e-9)


def test_weights_are_repeated_rows(fit, rng):
    X, y, weights = rng.normal(size=(40, 3)), rng.poisson(2, 40), np.arange(40) % 5
    X[0] = 1e4  # has weight zero, and would overflow
    options = {"l1": 1.0, "l2": 0.5, "standardize": True}
    repeated = glmcore.fit(X.repeat(weights, axis=0), y.repeat(weights), "poisson", **options)
    assert_allclose(
        parameters(fit(X, y, "poisson", weights=weights, **options)),
        parameters(repeated),
        atol=1e-8,
    )


@pytest.mark.parametrize("kind", ["nb1", "nb2"])
def test_a_shape_at_its_boundary(fit, rng, kind):
    X, y = rng.normal(size=(60, 2)), 3 + np.arange(60) % 3
    with pytest.warns(glmcore.BoundaryWarning, match="this is the Poisson fit"):
        result = fit(X, y, glmcore.NegativeBinomial(kind=kind))
    poisson = glmcore.fit(X, y, "poisson")
    assert result.converged and float(result.shape) == np.inf
    assert_allclose(parameters(result), parameters(poisson), atol=1e-9)
    assert_allclose(float(result.log_likelihood), poisson.log_likelihood)


@pytest.mark.filterwarnings("ignore:the model was fitted with an")
def test_prediction_uses_no_training_state(fit, rng):
    X, new = rng.normal(size=(40, 2)), rng.normal(size=(7, 2))
    result = fit(
        X, rng.poisson(2, 40), "poisson", offset=rng.normal(size=40), standardize=True, l2=1.0
    )
    eta = np.c_[np.ones(7), new] @ parameters(result)
    assert_allclose(result.predict(new, kind="linear"), eta)
    assert_allclose(result.predict(sp.csr_array(new), offset=np.ones(7)), np.exp(eta + 1))


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("binomial", [0, 3, 7], r"y\[1\] is 3, but .* weights = trials"),
        ("poisson", [1, 0, -2], r"y\[2\] is -2, but the Poisson family needs y >= 0"),
        ("negative_binomial", [-1, 0, 2], r"y\[0\] is -1"),
        ("gamma", [1, 0, 2], r"y\[1\] is 0, but the gamma family needs y > 0"),
    ],
)
def test_a_response_out_of_range(fit, family, y, message):
    with pytest.raises(ValueError, match=message):
        fit(np.eye(3, 1), y, family)


@pytest.mark.parametrize("tol", [1e3, 0.1, 1e-2, 1e-3])
def test_a_loose_tolerance_neither_invents_nor_hides_separation(rng, tol):
    X = rng.normal(size=(300, 2))
    y = rng.random(300) < special.expit(6 * X[:, 0])
    assert glmcore.fit(X, y, "binomial", tol=tol).converged
    if tol < 0.1:
        with pytest.warns(glmcore.SeparationWarning):
            glmcore.fit([[1], [2], [3], [3], [4], [5]], [0, 0, 0, 1, 1, 1], "binomial", tol=tol)


def test_a_large_mean_does_not_hide_the_coefficients_in_float32(rng):
    X = rng.normal(size=(20_000, 30)).astype("f")
    y = (X @ rng.normal(0, 0.2, 30) + 1e5 + rng.normal(size=20_000)).astype("f")
    expected = np.linalg.lstsq(np.c_[np.ones(20_000), X], y.astype("d"))[0][1:]
    assert_allclose(glmcore.fit(X, y).coef, expected, atol=1e-3 * np.abs(expected).max())


def test_the_deviance_of_huge_counts_in_float32(rng):
    X = rng.normal(size=(200, 1)).astype("f")
    y = rng.poisson(1e6 * np.exp(X[:, 0] / 4))
    mean = glmcore.fit(X.astype("d"), y, "poisson").predict(X.astype("d"))
    assert_allclose(
        glmcore.fit(X, y, "poisson").deviance, 2 * special.kl_div(y, mean).sum(), rtol=1e-3
    )


@pytest.mark.parametrize("penalty", [{"l1": 1.0}, {"l2": 1.0}])
def test_a_sentinel_in_float32_gives_the_fit_without_it(rng, penalty):
    X = rng.normal(size=(500, 2)).astype("f")
    y = rng.random(500) < special.expit(X.sum(axis=1))
    X[7, 0], y[7] = 9999999, True
    without = glmcore.fit(np.delete(X, 7, 0).astype("d"), np.delete(y, 7), "binomial", **penalty)
    assert_allclose(glmcore.fit(X, y, "binomial", **penalty).coef, without.coef, rtol=1e-4)
    assert 0.6 < glmcore.fit(X.astype("d"), y, "binomial", **penalty).coef[0] < 1.4
