"""An optimum on the edge of a link's domain is certified, with multipliers on its edge rows."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import optimize

import glmcore
from conformance import stress
from conformance.stress_cases import draw
from glmcore.backend import to_numpy

from ..backends import open_backend
from ..oracle import parameters

# The mean at x = 0 wants to be zero. The slope is then the total of y over the total of x.
LINE, COUNTS = np.arange(6.0)[:, None], np.array([0, 0, 1, 4, 7, 12.0])
RNG = np.random.default_rng(1)
X = RNG.random((80, 3))
RISKS = 1.0 * (RNG.random(80) < np.minimum(np.exp(X @ [2, 1, 0] - 2), 1))


def on_edge():
    return pytest.warns(glmcore.BoundaryWarning, match="edge of this link's domain.*standard err")


def log_binomial(l1=0.0, l2=0.0, upper=np.inf):
    """By SLSQP, with the coefficients split into their positive and negative parts."""
    A = np.c_[np.ones(80), X, -X]

    def objective(v):
        eta, coef = A @ v, v[1:4] - v[4:]
        failures = np.log(-np.expm1(np.minimum(eta[RISKS == 0], -1e-12)))
        return (l1 * v[1:].sum() + l2 * coef @ coef - eta @ RISKS - failures.sum()) / 80

    v = optimize.minimize(
        objective,
        np.r_[-1, np.zeros(6)],
        method="SLSQP",
        jac="3-point",
        bounds=[(None, None)] + [(0, upper)] * 3 + [(0, None)] * 3,
        constraints=optimize.LinearConstraint(A, ub=0),
        tol=1e-15,
    ).x
    return np.r_[v[0], v[1:4] - v[4:]]


@pytest.mark.parametrize("library", ["numpy", "torch", "torch32", "strict", "cupy", "jax32"])
def test_a_mean_of_zero(library):
    with open_backend(library) as backend, on_edge():
        fit = glmcore.fit(backend(LINE), COUNTS, "poisson", link="identity")
        single = library.endswith("32")
        assert fit.converged and float(fit.optimality) <= (1e-5 if single else 1e-8)
        assert 0 < float(fit.intercept) < (1e-4 if single else 1e-7)
        assert_allclose(to_numpy(fit.coef), 24 / 15, rtol=1e-4 if single else 1e-7)


@pytest.mark.parametrize("matrix", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("options", [{}, {"l1": 1.0}, {"l2": 0.3}, {"l1": 0.5, "upper": 1.2}])
def test_log_binomial_is_the_constrained_optimum(options, matrix):
    with on_edge():
        fit = glmcore.fit(matrix(X), RISKS, "binomial", link="log", **options)
    assert fit.converged and fit.predict(X).max() < 1
    assert_allclose(parameters(fit), log_binomial(**options), atol=2e-6)


@pytest.mark.parametrize("link", ["identity", "sqrt"])
@pytest.mark.parametrize("family", ["poisson", "tweedie", "negative_binomial"])
def test_a_level_of_zeros_has_the_mean_zero(family, link):
    dummies, y = np.eye(3)[np.repeat([0, 1, 2], 4), 1:], [0, 0, 0, 0, 1, 9, 0, 2, 30, 2, 7, 1]
    with on_edge():
        fit = glmcore.fit(dummies, y, family, link=link)
    assert_allclose(fit.predict(dummies[::4]), [0, 3, 10], atol=1e-6)


def test_both_edges_of_a_probability():
    with on_edge():
        fit = glmcore.fit(LINE[:3], [0, 0.4, 1], "binomial", link="identity", weights=5)
    assert_allclose(parameters(fit), [0, 0.5], atol=1e-7)


def test_a_path_of_edge_optima_starts_each_from_the_last():
    grid = np.geomspace(2, 0.1, 12)
    with on_edge():
        path = glmcore.fit_path(X, RISKS, "binomial", link="log", l1=grid)
        cold = glmcore.fit(X, RISKS, "binomial", link="log", l1=grid[-1])
    assert path.converged.all() and path.n_iter[-6:].mean() < cold.n_iter / 2
    for k in (0, 5, 11):
        assert_allclose(parameters(path[k]), log_binomial(grid[k]), atol=2e-6)


def test_the_largest_penalty_counts_the_forces():
    offset = np.where(np.arange(80) == RISKS.argmax(), 1.5, 0)  # the null fit is on the edge
    with on_edge():
        path = glmcore.fit_path(
            X, RISKS, "binomial", link="log", offset=offset, n_penalties=2, min_ratio=0.99
        )
        first = glmcore.fit(X, RISKS, "binomial", link="log", offset=offset, l1=path.l1[0])
    assert abs(first.coef).max() < 1e-6 and path.coef[1].any()


def test_only_the_members_on_the_edge_are_named():
    with pytest.warns(glmcore.BoundaryWarning, match=r"1 of 2 batch members \(0\)"):
        fit = glmcore.fit(LINE, [COUNTS, 2 + 3 * LINE[:, 0]], "poisson", link="identity")
    assert_allclose(np.c_[fit.intercept, fit.coef], [[0, 1.6], [2, 3]], atol=1e-7)


def test_rows_in_chunks():
    da = pytest.importorskip("dask.array")
    with on_edge():
        fit = glmcore.fit(da.from_array(X, (30, 3)), RISKS, "binomial", link="log")
    assert_allclose(parameters(fit), log_binomial(), atol=2e-6)


@pytest.mark.parametrize(("dtype", "shift"), [("float64", 1e8), ("float32", 100)])
def test_every_mean_is_valid_although_the_intercept_cancels(dtype, shift):
    x = (LINE + shift).astype(dtype)
    with on_edge():
        fit = glmcore.fit(x, COUNTS, "poisson", link="identity")
    assert (x @ fit.coef + fit.intercept > 0).all()
    assert_allclose(fit.coef, 1.6, rtol=1e-3)


def test_a_random_problem_with_columns_far_from_zero():
    assert stress.verdict(draw(3087))[0] == stress.ON_EDGE


def test_an_unfinished_fit_is_inside_the_domain():
    for max_iter in range(18, 32):
        with pytest.warns((glmcore.ConvergenceWarning, glmcore.BoundaryWarning)):
            fit = glmcore.fit(X, RISKS, "binomial", link="log", max_iter=max_iter)
        assert fit.predict(X).max() <= 1 and fit.converged == (fit.optimality <= 1e-8)


def test_an_edge_optimum_gives_no_gradient_that_ignores_the_edge():
    torch = pytest.importorskip("torch")
    l2 = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    with on_edge():
        fit = glmcore.fit(torch.asarray(LINE), COUNTS, "poisson", link="identity", l2=l2)
    with pytest.raises(RuntimeError, match="edge"):
        fit.coef.sum().backward()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(71772, id="every row is held or has faded"),
        pytest.param(72406, id="every heavy row is held"),
        pytest.param(20608, id="light rows hold back heavy ones"),
        pytest.param(37052, id="steps jam against light rows"),
    ],
)
def test_a_random_problem_with_rows_of_very_different_influence(seed):
    """With lopsided groups, a fit may end in a warning."""
    case = replace(draw(seed), backend="numpy")
    allowed = [stress.ON_EDGE] + ["did not converge"] * (case.kind == "lopsided")
    assert stress.verdict(case)[0] in allowed


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(38743, id="a light row's pull is mostly rounding"),
        pytest.param(20992, id="a row is beside the wall that it cannot touch"),
        pytest.param(29166, id="terms cancel outside the solver's basis"),
        pytest.param(34549, id="separated rows have faded beside held ones"),
        pytest.param(94161, id="ill-conditioned columns separate beside a far row"),
    ],
)
def test_no_false_claim_where_rounding_hides_a_fault(seed):
    outcome, detail = stress.verdict(replace(draw(seed), backend="numpy"))
    assert outcome not in stress.FAULTS
    assert ("separated" in detail) == outcome.startswith("no optimum")
