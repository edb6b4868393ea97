"""Neither a far row nor a huge group can hide the other rows from the certificate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import optimize, special

import glmcore
from conformance import stress
from conformance.stress_cases import draw
from glmcore.backend import to_numpy

from ..backends import open_backend
from ..oracle import parameters

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(3)
X = RNG.normal(size=(200, 2))
LABELS = 1.0 * (RNG.random(200) < special.expit(X @ [1, -0.5]))
COUNTS = 1.0 * RNG.poisson(RNG.gamma(3, np.exp(0.5 + X @ [0.7, -0.3]) / 3))
CLOSE = {"float32": 1e-3, "float64": 1e-6}
FAR = [("float32", 99999), ("float32", 1e9), ("float64", 1e9), ("float64", 1e15)]


def with_rows(codes, y, far_y=0.0):
    """The data with more rows, in which the first column is a code."""
    return np.r_[X, np.c_[codes, np.zeros(len(codes))]], np.r_[y, np.full(len(codes), far_y)]


def logistic(X, y):
    """Plain Newton steps: the coefficients and their standard errors."""
    A, b = np.c_[np.ones(len(X)), X], np.zeros(X.shape[1] + 1)
    for _ in range(20):
        mean = special.expit(A @ b)
        inverse = np.linalg.inv(A.T * (mean * (1 - mean)) @ A)
        b = b + inverse @ ((y - mean) @ A)
    return b, np.sqrt(np.diag(inverse))


@pytest.mark.parametrize("matrix", [np.asarray, sp.csr_array, pd.DataFrame])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("dtype", "code"), FAR)
def test_a_far_row_that_is_fitted_perfectly_changes_nothing(dtype, code, sign, matrix):
    Z, y = with_rows([sign * code], LABELS, sign > 0)
    fit, (coef, errors) = glmcore.fit(matrix(Z.astype(dtype)), y, "binomial"), logistic(X, LABELS)
    assert fit.converged and fit.optimality <= (1e-5 if dtype == "float32" else 1e-8)
    assert_allclose(parameters(fit), coef, atol=CLOSE[dtype])
    assert_allclose(fit.std_errors(), errors, rtol=CLOSE[dtype])


@pytest.mark.parametrize("penalty", [{}, {"l1": 2.0}, {"l2": 1.0, "lower": -0.2}])
@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", link) for link in ("probit", "cloglog")]
    + [(family, "log") for family in ("poisson", "tweedie", "negative_binomial")],
)
@pytest.mark.parametrize(("dtype", "code"), FAR)
def test_several_far_rows_in_any_model(dtype, code, family, link, penalty):
    y = LABELS if family == "binomial" else COUNTS
    Z, longer = with_rows([-code, -code, -1000 * code], y)
    fit = glmcore.fit(Z.astype(dtype), longer, family, link=link, **penalty)
    expected = glmcore.fit(X, y, family, link=link, **penalty)
    assert_allclose(parameters(fit), parameters(expected), atol=CLOSE[dtype])


@pytest.mark.parametrize(("dtype", "code"), FAR)
def test_a_far_row_on_the_wrong_side_holds_the_slope_near_zero(dtype, code):
    # The other rows see no slope, and the far row's pull balances theirs: code * mean = pull.
    Z, y = with_rows([code], LABELS)
    fit = glmcore.fit(Z[:, :1].astype(dtype), y, "binomial")

    def balance(eta):
        level = special.logit(LABELS.mean())
        pull = X[:, 0] @ (LABELS - special.expit(level + X[:, 0] * (eta - level) / code))
        return np.log(code * special.expit(eta) / pull)

    eta = float(fit.intercept) + code * float(fit.coef[0])
    assert_allclose(eta, optimize.brentq(balance, -50, 0), rtol=CLOSE[dtype])
    assert_allclose(fit.intercept, special.logit(LABELS.mean()), atol=CLOSE[dtype])


@pytest.mark.parametrize(("dtype", "code"), [("float32", 99999), ("float64", 1e9)])
def test_a_row_that_is_far_in_two_columns(dtype, code):
    Z = np.r_[X, [[code, -code]]].astype(dtype)
    fit = glmcore.fit(Z, np.r_[LABELS, 1], "binomial")
    assert_allclose(parameters(fit), logistic(X, LABELS)[0], atol=CLOSE[dtype])


def test_separation_is_still_found_beside_a_far_row():
    Z, y = with_rows([1e12], LABELS, 1.0)
    rare = (np.arange(201) < 20) & (y == 1)
    with pytest.warns(glmcore.SeparationWarning, match="separated by x2:"):
        assert not glmcore.fit(np.c_[Z, rare], y, "binomial").converged


@pytest.mark.parametrize("library", ["torch32", "strict32", "cupy", "jax32"])
def test_a_far_row_on_other_libraries(library):
    Z, y = with_rows([1e9], LABELS, 1.0)
    with open_backend(library) as backend:
        coef = to_numpy(glmcore.fit(backend(Z), y, "binomial").coef)
    assert_allclose(coef, logistic(X, LABELS)[0][1:], atol=1e-3)


def test_a_far_row_in_a_batch_and_in_chunks():
    da = pytest.importorskip("dask.array")
    (Z, y), expected = with_rows([1e12], LABELS, 1.0), logistic(X, LABELS)[0][1:]
    weights = np.stack([np.ones(201), np.arange(201) < 200])
    assert_allclose(glmcore.fit(Z, y, "binomial", weights=weights).coef, [expected] * 2, 1e-6)
    assert_allclose(glmcore.fit(da.from_array(Z, (70, 2)), y, "binomial").coef, expected, 1e-6)


def test_a_far_row_along_a_path_and_across_folds():
    (Z, y), grid = with_rows([1e12], LABELS, 1.0), [10, 3, 1, 0]
    expected = glmcore.fit_path(X, LABELS, "binomial", l1=grid)
    assert_allclose(glmcore.fit_path(Z, y, "binomial", l1=grid).coef, expected.coef, atol=1e-6)
    found = glmcore.cross_validate(Z, y, "binomial", l1=grid, folds=3)
    assert_allclose(found.path.coef, expected.coef, atol=1e-6)


def test_a_far_row_in_an_additive_model():
    Z, y = with_rows([-1e12], COUNTS)
    fits = [glmcore.fit_gam(Z[:n], y[:n], "poisson", smooth=[1]) for n in (200, 201)]
    assert_allclose(fits[1].predict(X), fits[0].predict(X), rtol=1e-2)


@pytest.mark.parametrize("inflated_too", [False, True])
def test_a_far_row_in_a_zero_inflated_model(inflated_too):
    Z, y = with_rows([-1e12], COUNTS * (LABELS + (X[:, 1] > 0) > 0))
    near, far = (
        glmcore.fit_zero_inflated(Z[:n], y[:n], Z[:n, :1] if inflated_too else None)
        for n in (200, 201)
    )
    assert_allclose(parameters(far.count), parameters(near.count), atol=1e-6)


GROUP = np.repeat([0, 1, 2], 40)
DUMMIES = np.eye(3)[GROUP][:, 1:]
RATIOS = [("float32", 1e6), ("float64", 1e12)]


def level_means(y):
    return np.bincount(GROUP, y) / 40


@pytest.mark.parametrize("matrix", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("large", [[0], [1], [0, 1], [1, 2]])
@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize(("dtype", "ratio"), RATIOS)
def test_a_small_level_beside_huge_means(rng, dtype, ratio, family, large, matrix):
    y = (1 + rng.poisson(3 * ratio ** np.isin(GROUP, large))).astype(dtype)
    fit, logs = glmcore.fit(matrix(DUMMIES.astype(dtype)), y, family), np.log(level_means(y))
    assert_allclose(parameters(fit), np.r_[logs[0], logs[1:] - logs[0]], atol=CLOSE[dtype] / 10)


@pytest.mark.parametrize("large", [[0], [1], [0, 1]])
@pytest.mark.parametrize("family", ["poisson", "gamma", "gaussian"])
@pytest.mark.parametrize(("dtype", "ratio"), RATIOS)
def test_a_small_level_beside_huge_weights(rng, dtype, ratio, family, large):
    y, weights = 1.0 + rng.poisson(2 + GROUP), ratio ** np.isin(GROUP, large)
    fit = glmcore.fit(DUMMIES.astype(dtype), y, family, weights=weights)
    assert_allclose(fit.predict(DUMMIES[::40]), level_means(y), rtol=CLOSE[dtype] / 10)


@pytest.mark.parametrize(("link", "large"), [("identity", [1]), ("identity", [1, 2]), ("log", [1])])
@pytest.mark.parametrize(("dtype", "ratio"), RATIOS)
def test_a_small_gaussian_reference_level(rng, dtype, ratio, link, large):
    y = (rng.gamma(30, 0.1, 120) * ratio ** np.isin(GROUP, large)).astype(dtype)
    fit = glmcore.fit(DUMMIES.astype(dtype), y, link=link)
    assert_allclose(fit.predict(DUMMIES[::40]), level_means(y), rtol=CLOSE[dtype] / 10)


@pytest.mark.parametrize("library", ["torch32", "strict32", "jax32"])
def test_a_small_reference_level_on_other_libraries(rng, library):
    y = rng.poisson(3 * 1e6 ** (GROUP > 0))
    with open_backend(library) as backend:
        intercept = to_numpy(glmcore.fit(backend(DUMMIES), y, "poisson").intercept)
    assert_allclose(intercept, np.log(level_means(y)[0]), atol=1e-4)


def test_a_level_too_small_to_resolve_is_not_certified(rng):
    y = rng.gamma(30, 0.1, 120) * 1e8 ** (GROUP > 0)  # curvatures 1e16 apart, in float32
    with pytest.warns(glmcore.ConvergenceWarning, match="float64"):
        assert not glmcore.fit(DUMMIES.astype("float32"), y, link="log").converged


def test_a_step_does_not_strand_a_level_where_the_loss_is_flat(rng):
    y = rng.gamma(30, 0.1, 120) * 1e9 ** (GROUP == 2)
    weights = np.where(GROUP == 2, 1e-12, 1.0)
    fit = glmcore.fit(DUMMIES, y, "inverse_gaussian", weights=weights)
    assert_allclose(fit.predict(DUMMIES[::40]), level_means(y), rtol=1e-6)


def test_huge_weights_do_not_make_a_small_reference_level_collinear(rng):
    y = 1.0 + rng.poisson(2 + GROUP)
    fit = glmcore.fit(DUMMIES.astype("float32"), y, "poisson", weights=1e6 ** (GROUP > 0))
    assert_allclose(fit.predict(DUMMIES[::40]), level_means(y), rtol=1e-4)


def test_a_callback_sees_the_callers_intercept_throughout():
    seen = []
    fit = glmcore.fit(*with_rows([1e9], LABELS, 1.0), "binomial", callback=seen.append)
    assert_allclose(seen[-1].intercept, fit.intercept, atol=1e-6)


@pytest.mark.parametrize("seed", [31045, 50099], ids=["an exact fit", "a light row"])
def test_separation_that_no_step_shows(seed):
    case = draw(seed)
    assert stress.verdict(case)[0] == "no optimum exists, and the fit says so"


def test_a_penalized_column_that_only_a_far_row_has():
    # Its coefficient balances that row's pull, 1e12 exp(-1e12 coef), against the ridge's.
    Z = np.c_[np.r_[X[:, 0], 0], np.r_[np.zeros(200), -1e12]]
    fit = glmcore.fit(Z, np.r_[COUNTS, 0], "poisson", l2=1.0)
    root = optimize.brentq(lambda u: fit.intercept - u - np.log(2e-24 * u), 1, 100)
    assert_allclose(1e12 * fit.coef[1], root, rtol=1e-6)


def test_a_ridged_column_that_only_far_rows_have_is_exactly_zero():
    assert stress.verdict(draw(75044))[0] == "converged"


def test_a_row_that_faded_long_ago_in_an_exact_fit_is_separation():
    assert stress.verdict(stress.draw(102638))[0] == "no optimum exists, and the fit says so"


def test_a_far_rows_huge_term_excuses_no_other_gradient():
    assert stress.verdict(stress.draw(109960))[0] == "converged"


def test_a_start_is_found_although_heavy_rows_put_the_average_on_the_edge():
    assert stress.verdict(stress.draw(208262))[0] not in stress.FAULTS


def test_a_second_look_does_not_certify_a_wide_sparse_way_out():
    assert stress.verdict(stress.draw(215359))[0] == "no optimum exists, and the fit says so"


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(403606, id="heavy rows far in the probit's tail"),
        pytest.param(408106, id="and in the cloglog's"),
        pytest.param(626020, id="a column whose rows have faded, in float32"),
    ],
)
def test_lopsided_groups_give_the_optimum_or_a_warning(seed):
    """Which of the two can depend on the last bit of a matrix product."""
    outcome, _ = stress.verdict(replace(draw(seed), backend="numpy"))
    assert outcome in ("converged", "did not converge")


@pytest.mark.parametrize("seed", [304860, 573620])
def test_a_column_that_only_light_rows_set_apart_is_not_collinear(seed):
    case = draw(seed)
    rank = np.linalg.matrix_rank(np.c_[np.ones(len(case.X)), case.X])
    assert np.count_nonzero(stress.fit(case)[0]) == rank - 1
    assert stress.verdict(case)[0] == "converged"


def test_a_start_is_found_where_the_offset_reaches_below_the_domain():
    assert stress.verdict(draw(425372))[0] not in stress.FAULTS


def test_a_ridged_column_that_free_ones_explain_is_zero_beside_huge_means():
    case = replace(draw(638567), backend="numpy")  # its free columns alone fit every row exactly
    assert_allclose(stress.fit(case)[0][-1], 0, atol=1e-5)


def test_the_last_digits_of_a_column_with_a_far_row_that_pulls_in_float32():
    assert stress.verdict(replace(draw(635603), backend="numpy"))[0] == "converged"


def test_columns_are_recentred_off_a_far_row_although_no_row_bends():
    assert stress.verdict(replace(draw(804849), backend="numpy"))[0] == stress.ON_EDGE
