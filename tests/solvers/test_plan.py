"""The plan picks the expected shortcuts, and they give the optimum."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import glmcore
from glmcore.backend import Space
from glmcore.models.multinomial.preconditioner import KroneckerOperator
from glmcore.operators.categorical import Categorical
from glmcore.operators.dense import Dense
from glmcore.operators.stack import Stack
from glmcore.solvers import driver, solver
from glmcore.solvers.hessians import lagged
from glmcore.solvers.hessians.free_columns import _Model
from glmcore.solvers.objective import Objective
from glmcore.solvers.paths import screening
from glmcore.solvers.subproblems.cholesky import factorize
from glmcore.solvers.subproblems.conjugate_gradients import HessianOperator
from glmcore.solvers.subproblems.schur import updated_inverse

from ..oracle import kkt, parameters, slopes


def draw(rng, family, n, p, density=1.0):
    X = (rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))) * (rng.random((n, p)) < density)
    eta = X[:, :5] @ rng.normal(0, 0.4, 5)
    means = {"gaussian": eta, "binomial": special.expit(2 * eta), "poisson": np.exp(eta)}
    kinds = {
        "gaussian": rng.normal,
        "binomial": lambda m: rng.binomial(1, m),
        "poisson": rng.poisson,
    }
    return X, 1.0 * kinds[family](means[family])


@pytest.fixture
def log(caplog):
    caplog.set_level("DEBUG", "glmcore.solvers.plan")
    return caplog


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.mark.parametrize(
    ("route", "family", "n", "p", "density"),
    [
        (r"covariance=True, batch=\(", "gaussian", 200, 8, 1),
        (r"Exact.*batch=\(", "binomial", 200, 8, 1),
        (r"Exact.*batch=\(", "poisson", 300, 30, 0.2),
        ("covariance=True, batch=None", "gaussian", 700, 300, 1),
        ("FreeColumns", "gaussian", 60, 900, 1),
        ("FreeColumns", "gaussian", 400, 70, 1),
        ("FreeColumns", "binomial", 100, 60, 1),
        ("FreeColumns", "binomial", 100, 600, 0.02),
        (r"MatrixFree.*batch=\(", "poisson", 900, 500, 0.02),
        (r"MatrixFree.*batch=\(", "gaussian", 900, 400, 0.03),
        ("Lagged.*batch=None", "poisson", 12_000, 40, 1),
        (r"screening=0\.[1-9]", "binomial", 150, 1500, 1),
        (r"screening=0\.[1-9]", "poisson", 1500, 2500, 0.02),
    ],
)
def test_each_route_meets_the_kkt_conditions_to_a_share_of_l1(
    log, rng, route, family, n, p, density
):
    X, y = draw(rng, family, n, p, density)
    weights, offset = rng.integers(0, 3, n), rng.normal(0, 0.2, n)
    matrix = X if density == 1 else sp.csr_array(X)
    fits = glmcore.fit_path(matrix, y, family, weights=weights, offset=offset, n_penalties=25)
    assert re.search(route, log.text) and fits.converged.all()
    for t, fit in zip(fits.l1, fits):
        r = weights * slopes(y, X @ fit.coef + fit.intercept + offset, family)
        violation = np.abs(r @ X + t * np.sign(fit.coef)) - t * (fit.coef == 0)
        assert max(violation.max(), abs(r.sum())) <= 1e-5 * t


@pytest.mark.parametrize(("family", "n", "p"), [("binomial", 300, 90), ("poisson", 9000, 30)])
def test_the_conditions_hold_for_columns_that_are_far_from_zero(rng, family, n, p):
    X, y = draw(rng, family, n, p)
    X += rng.uniform(0, 80, p)
    fits = glmcore.fit_path(X, y, family, n_penalties=30, min_ratio=0.01)
    for t, fit in zip(fits.l1, fits):
        gradient = slopes(y, X @ fit.coef + fit.intercept, family) @ X
        assert max(abs(gradient + t * np.sign(fit.coef)) - t * (fit.coef == 0)) <= 1e-5 * t


@pytest.mark.parametrize("l1_ratio", [0, 0.02])
def test_a_wide_ridge_path_forms_no_matrix_of_all_columns(monkeypatch, rng, l1_ratio):
    (X, y), grams = draw(rng, "binomial", 60, 1500), counted(monkeypatch, Objective, "gram")
    fits = glmcore.fit_path(X, y, "binomial", l1_ratio=l1_ratio, n_penalties=10, min_ratio=0.001)
    assert all(problem.size < 1000 for problem, *_ in grams)
    for t, fit in zip(fits.l1, fits):
        l1, l2 = (t, t * (1 - l1_ratio) / (2 * l1_ratio)) if l1_ratio else (0, t)
        assert kkt(fit, X, y, "binomial", l1=l1, l2=l2) < 1e-6


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("kind", ["even", "rare", "far", "sorted"])
def test_tall_sparse_rows_are_cut_and_sampled(monkeypatch, rng, form, kind):
    X, y = draw(rng, "poisson", 80_000, 12, 0.15)
    X[5:, 3] *= kind != "rare"
    X[:, 7] += 2000 * (kind == "far")
    order = np.argsort(X[:, 0] != 0) if kind == "sorted" else slice(None)
    X, y, samples = X[order], y[order], counted(monkeypatch, lagged, "sample")
    fit = glmcore.fit(form(X), y, "poisson", l2=0.5)
    assert fit.converged and kkt(fit, X, y, "poisson", l2=0.5) < 1e-6
    assert (max(stride for _, stride in samples) > 1) == (kind in ("even", "far"))


def test_a_ridge_that_rounding_cancels_does_not_stop_a_batch():
    off = 1 + 32 * np.finfo(float).eps  # all of the ridge that is added to the diagonal
    matrices = np.array([[[1, off], [off, 1]], [[1, 0.5], [0.5, 1]]])
    x = factorize(matrices, np.ones((2, 2)), True, 100)(np.ones((2, 2)))
    assert_allclose(matrices @ x[..., None], 1)


def test_a_screened_sparse_run_solves_nothing_twice(monkeypatch, rng):
    X = sp.random_array((20_000, 33_000), density=4e-4, rng=rng, format="csr")
    y, solves = rng.poisson(1, 20_000), counted(monkeypatch, solver.Solver, "minimize")
    monkeypatch.setattr(screening, "OVERRUN", 0.0)  # so that every run is too long
    glmcore.fit_path(X, y, "poisson", n_penalties=17, min_ratio=0.1)
    assert 17 <= len(solves) < 2 * 17


@pytest.mark.parametrize("p", [6, 120])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("options", [{}, {"standardize": True, "l1_ratio": 0.5, "lower": -0.1}])
def test_folds_score_as_separate_fits_do(rng, family, p, options):
    X, y = draw(rng, family, 400, p)
    X[:, 1] += 1e6
    X[:, 2] *= np.arange(400) % 4 == 1  # one fold lacks this column
    X[3, 3] = 1e4 if family == "gaussian" else 1  # and nearly all of this one's sum of squares
    folds, grid, total = np.arange(400) % 4, np.geomspace(40, 4, 6), 0
    cv = glmcore.cross_validate(X, y, family, folds=folds, l1=grid, **options)
    ratio, options = options.get("l1_ratio", 1), {k: options[k] for k in options if k != "l1_ratio"}
    for k in range(4):
        rows, held = (X[folds != k], y[folds != k], family), (X[folds == k], y[folds == k])
        penalties = ({"l1": t, "l2": t * (1 - ratio) / (2 * ratio)} for t in 0.75 * grid)
        total += np.array(
            [glmcore.fit(*rows, **p, **options).deviance_of(*held) for p in penalties]
        )
    assert_allclose(cv.mean_deviance, total / 400, rtol=1e-6)


@pytest.mark.parametrize("name", ["numpy", "torch"])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_a_batch_gives_each_penalty_its_own_fit(log, rng, name, l1_ratio):
    xp, (X, y) = pytest.importorskip(name), draw(rng, "poisson", 120, 60)
    X[:, 7] = X[:, 0]
    grid = np.r_[np.geomspace(40, 2, 30), 2, 2, 1.9, 0.3]  # with repeats, and a leap
    fits = glmcore.fit_path(xp.asarray(X), y, "poisson", l1=grid, l1_ratio=l1_ratio)
    assert "FreeColumns" in log.text and fits.converged.all()
    for t, fit in [*zip(grid, fits)][::3]:
        l1, l2 = (t, t * (1 - l1_ratio) / (2 * l1_ratio)) if l1_ratio else (0, t)
        assert kkt(fit, X, y, "poisson", l1=l1, l2=l2) < 1e-7
        assert_allclose(fit.coef, glmcore.fit(X, y, "poisson", l1=l1, l2=l2).coef, atol=1e-6)


def test_members_of_a_batch_factorize_only_when_their_free_set_changes(monkeypatch, rng):
    X, y = draw(rng, "binomial", 100, 60)
    solves, factors = (counted(monkeypatch, _Model, name) for name in ("solve", "_factorize"))
    assert glmcore.fit_path(X, y, "binomial", min_ratio=0.05).converged.all()
    assert 0 < len(factors) < sum(len(b) for _, _, b, *_ in solves) / 2


def ridge_problem(rng, decay):
    X = rng.normal(size=(1500, 700)) * np.geomspace(1, decay, 700) @ rng.normal(size=(700, 700))
    X = rng.normal(size=(1500, 700)) if decay == 1 else X
    return X / 26, 1.0 * (rng.random(1500) < 0.5)


@pytest.mark.parametrize(("decay", "l2", "forms_matrix"), [(1, 5.0, False), (1e-4, 1e-7, True)])
def test_a_matrix_is_formed_only_once_products_have_cost_as_much(
    monkeypatch, log, rng, decay, l2, forms_matrix
):
    (X, y), grams = ridge_problem(rng, decay), counted(monkeypatch, Objective, "gram")
    products = counted(monkeypatch, HessianOperator, "times")
    fit = glmcore.fit(X, y, "binomial", l2=l2)
    assert fit.converged and kkt(fit, X, y, "binomial", l2=l2) < 1e-6
    budget = float(re.search(r"Switching.*budget=([\d.]+)", log.text)[1])
    assert bool(grams) == forms_matrix == (len(products) > budget)
    assert len(products) < budget + 200  # the step in which the budget ran out


def test_many_classes_take_few_products_and_no_matrix(monkeypatch, rng):
    mixing = rng.normal(size=(60, 60)) / np.arange(1, 61)[:, None]
    y, grams = rng.integers(0, 30, 3000), counted(monkeypatch, Objective, "gram")
    X = (rng.normal(size=(3000, 60)) + 0.3 * rng.normal(size=(30, 60))[y]) @ mixing
    products = counted(monkeypatch, HessianOperator, "times")
    fit = glmcore.fit(X, y, "multinomial", l2=0.01)
    residuals = special.softmax(X @ fit.coef.T + fit.intercept, axis=1) - np.eye(30)[y]
    assert abs(residuals.T @ X + 0.02 * fit.coef).max() < 1e-6
    assert not grams and len(products) < 150  # with a diagonal preconditioner there are over 1,000


def test_the_preconditioner_is_exact_while_all_rows_are_alike(monkeypatch, rng):
    """They are at the start, where only the intercepts are not zero."""
    X, y = rng.normal(size=(3000, 60)) + rng.normal(size=(3000, 1)), rng.integers(0, 30, 3000)
    errors, preconditioner = [], KroneckerOperator.preconditioner

    def checked(self, model, free, extra):
        inverse, b = preconditioner(self, model, free, extra), rng.normal(size=30 * 61)
        errors.append(abs(model.times(inverse(b)) - b).max())
        return inverse

    monkeypatch.setattr(KroneckerOperator, "preconditioner", checked)
    assert glmcore.fit(X, y, "multinomial", l2=2.0).converged
    assert errors[0] < 1e-5


@pytest.mark.parametrize("p", [5, 150])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_nearly_exact_fit_is_not_certified_by_its_gram_matrix_alone(rng, p, dtype):
    X = rng.normal(size=(600, p)).astype(dtype)
    noise = 1e-7 if dtype is np.float64 else 1e-2
    y = (X @ rng.normal(size=p) + noise * rng.normal(size=600)).astype(dtype)
    fits = glmcore.fit_path(X, y, l1=np.geomspace(100, noise, 12))
    A, signs = np.c_[np.ones(600), X], np.r_[0, np.sign(fits[-1].coef)]
    exact = np.linalg.lstsq(A, y.astype(float))[0] - np.linalg.solve(A.T @ A, noise * signs)
    assert fits.converged.all()
    assert_allclose(parameters(fits[-1]), exact, atol=1e-3 * noise)
    assert_allclose(fits[-1].deviance, np.sum((y - A @ exact) ** 2), rtol=1e-3)


def test_a_gaussian_path_reads_its_rows_once(monkeypatch, rng):
    (X, y), passes = draw(rng, "gaussian", 3000, 100), counted(monkeypatch, Objective, "evaluate")
    assert kkt((fits := glmcore.fit_path(X, y))[-1], X, y, "gaussian", l1=fits.l1[-1]) < 1e-9
    assert len(passes) == 1


def test_a_fold_that_is_separated_says_so(rng):
    X, y = draw(rng, "binomial", 90, 5)
    X[:, 0], y[:6] = np.arange(90) < 6, [0, 1, 1, 1, 1, 1]  # only row 0 stands in the way
    options = {"penalty_factor": [0, 1, 1, 1, 1], "l1": [5, 3, 2, 1], "folds": np.arange(90) % 3}
    with pytest.warns(glmcore.SeparationWarning, match=r"folds \[0, 1, 2\].*1 of 3 .*\(0\)"):
        assert glmcore.cross_validate(X, y, "binomial", **options).path.converged.all()


@pytest.mark.parametrize("shape", [(900,), (30, 30)])
@pytest.mark.parametrize("name", ["numpy", "torch"])
def test_a_batch_that_is_compacted_gives_each_its_own_fit(monkeypatch, rng, shape, name):
    xp, X = pytest.importorskip(name), np.c_[np.arange(100) < 8, rng.normal(size=(100, 2))]
    y = 1.0 * rng.poisson(np.exp(rng.normal(0, 1.5, (*shape, 1)) + 0.3 * X[:, 1]))
    weights, l1 = rng.uniform(1, 2, (shape[-1], 100)), np.array([0, 1.0, 2.0])
    shed = counted(monkeypatch, driver, "run_compacting")  # by its own recursion
    with pytest.warns(glmcore.SeparationWarning):
        batch = glmcore.fit(xp.asarray(X), y, "poisson", weights=weights, l1=l1)
    assert shed
    assert_array_equal(batch.converged, y[..., :8].any(axis=-1) & y[..., 8:].any(axis=-1))
    for at in map(tuple, np.argwhere(np.asarray(batch.converged))[::60]):
        alone = glmcore.fit(X, y[at], "poisson", weights=weights[at[-1]], l1=l1)
        assert_allclose(parameters(batch)[at], parameters(alone), atol=1e-8)


def test_an_updated_factor_solves_as_a_new_one_does(rng):
    root = rng.normal(size=(900, 600))
    H, b, free = root.T @ root, rng.normal(size=600), np.arange(600) < 500
    solve = np.pad(np.linalg.inv(H[:500, :500]), (0, 100)).__matmul__
    for flips in ([3, 520], [520, 3, 7], [599]):
        old, free = free, free ^ np.isin(np.arange(600), flips)
        solve = updated_inverse(solve, old, free, H, H.diagonal())
        x = solve(b * free)
        assert not x[~free].any()
        assert_allclose(x[free], np.linalg.solve(H[free][:, free], b[free]), atol=1e-12)
    H[:, 598] = H[598] = np.where(np.arange(600) == 598, H[0, 0], H[0])  # a copy of column 0
    assert updated_inverse(solve, free, free | (np.arange(600) == 598), H, H.diagonal()) is None


def test_categoricals_that_are_read_as_one_give_the_same_products(rng):
    n, space = 4000, Space()
    blocks = [Categorical(rng.integers(0, k + 1, n), k, space) for k in (9, 3, 40, 4, 2)]
    blocks.insert(2, Dense(rng.normal(size=(n, 3)), space))
    X, A = Stack(blocks), np.hstack([b.values(np.arange(b.shape[1])) for b in blocks])
    v, u = rng.normal(size=(2, A.shape[1])), rng.random((2, n))
    assert len(X._packed.stack.blocks) == 3
    assert_allclose(X.matvec(v), v @ A.T, atol=1e-12)
    assert_allclose(X.rmatvec(u), u @ A, atol=1e-10)
    assert_allclose(X.gram(u), A.T @ (u[..., None] * A), atol=1e-10)


def test_a_lasso_does_not_wander_along_its_ties(rng):
    frame = pd.DataFrame(
        {k: pd.Categorical(rng.integers(0, m, 9000)) for k, m in zip("ab", (60, 4))}
    )
    y = rng.poisson(np.exp(0.4 * frame.b.cat.codes + rng.normal(0, 0.2, 60)[frame.a.cat.codes]))
    fits, X = (
        glmcore.fit_path(frame, y, "poisson", n_penalties=30),
        pd.get_dummies(frame).to_numpy(),
    )
    assert max(kkt(fit, X, y, "poisson", l1=t) for t, fit in zip(fits.l1, fits)) < 1e-6
    assert fits.n_iter.max() <= 7


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_ties_in_tall_data_go_to_the_earlier_column(rng, form):
    X, y = draw(rng, "gaussian", 30_000, 8, 0.3)
    X[:, 7] = X[:, 0]
    twins, alone = (glmcore.fit(form(X[:, :p]), y, l1=30.0).coef for p in (8, 7))
    assert alone[0] != 0
    assert_allclose(twins, [*alone, 0], atol=1e-7)
