"""Ill-conditioned designs keep their digits, through every entry point."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import glmcore
from glmcore.backend import to_numpy
from glmcore.fitting import reparametrize

from .exact import agree, estimates, inverse, least_squares, polynomial, solved, sqrt, with_ones

pytestmark = pytest.mark.filterwarnings("error")
X, Y = polynomial()


def check(fit, right, digits=9):
    assert bool(fit.converged)
    agree(estimates(fit)[-len(right.beta) :], right.beta, digits)
    agree(fit.std_errors(), right.errors, digits)


def test_a_polynomial_as_hard_as_filip(backend):
    assert np.linalg.cond(with_ones(X) / np.linalg.norm(with_ones(X), axis=0)) > 3e9
    fit = glmcore.fit(backend(X), backend(Y))
    check(fit, least_squares())
    assert backend.holds(fit.coef) and backend.holds(fit.std_errors())


def test_the_same_with_a_column_of_ones(eager):
    check(glmcore.fit(eager(with_ones(X)), eager(Y), intercept=False), least_squares())


@pytest.mark.parametrize("first", [2012, 2013])
def test_a_cubic_in_the_year(first):
    t = np.arange(first, 2021.0)
    powers = t[:, None] ** [1, 2, 3]
    check(glmcore.fit(powers, np.sin(t)), solved(with_ones(powers), np.sin(t)))


def test_a_quadratic_in_the_year_in_float32(any_eager):
    t = np.arange(2005, 2025.0)
    powers, y = t[:, None] ** [1, 2], np.sin((t - 2005) / 5).astype("float32")
    check(glmcore.fit(any_eager(powers), any_eager(y)), solved(with_ones(powers), y), 4)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_other_families_with_weights_and_an_offset(family, rng):
    y, given = polynomial(family)[1], {"weights": rng.uniform(1, 3, 82), "offset": rng.random(82)}
    fit = glmcore.fit(X, y, family, **given)
    check(fit, solved(with_ones(X), y, family, **given, near=fit.fitted_values("linear")), 7)


def test_many_rows_get_as_many_digits():
    y = polynomial("binomial")[1]
    fit = glmcore.fit(np.tile(X, (500, 1)), np.tile(y, 500), "binomial")
    near = fit.predict(X, kind="linear")
    agree(estimates(fit), solved(with_ones(X), y, "binomial", near=near).beta, 9)


def test_bounds_and_penalties_on_other_columns(rng):
    y, Z = polynomial("poisson")[1], rng.normal(size=(82, 3))
    l1, l2, lower = np.zeros(13), np.zeros(13), np.full(13, -np.inf)
    l2[0], lower[-2], l1[-1] = 30, 0.5, 1e4
    wide = np.column_stack([Z[:, 0], X, Z[:, 1:]])
    for ridge in (l2, np.diag(l2)):
        fit = glmcore.fit(wide, y, "poisson", l1=l1, l2=ridge, lower=lower)
        given = {"offset": Z[:, 1] / 2, "l2": np.append(0, l2[:11])}
        near = fit.fitted_values("linear")
        right = solved(with_ones(wide[:, :11]), y, "poisson", **given, near=near)
        agree(estimates(fit), [*right.beta, 0.5, 0], 7)


def test_batches():
    right, easy = least_squares(), np.random.default_rng(0).normal(size=X.shape)
    easy[:, 4] = easy[:, 1]
    with pytest.warns(glmcore.RankWarning, match="x4 in 1 of 2"):
        fit = glmcore.fit(np.stack([X, easy]), Y)
    agree(fit.coef[0], right.beta[1:], 9)
    agree(fit.std_errors()[0], right.errors, 9)
    agree(np.delete(fit.coef[1], 4), solved(with_ones(np.delete(easy, 4, 1)), Y).beta[1:], 8)
    for fit in (glmcore.fit(X, [Y, Y]), glmcore.fit(X, Y, weights=[1 + 0 * Y, 2 + 0 * Y])):
        agree(fit.coef, [right.beta[1:]] * 2, 9)
        agree(fit.std_errors(), [right.errors] * 2, 9)
        assert fit.wald_test(["x0", "x1"]).statistic.shape == (2,)
        assert fit.predict_interval(X)[0].shape == (2, 82)


def test_sparse_matrices_formulas_and_dask():
    import dask.array as da

    check(glmcore.fit(sparse.csr_array(X), Y), least_squares())
    frame = pd.DataFrame(X).add_prefix("p").assign(y=Y)
    check(glmcore.fit("y ~ " + " + ".join(frame.columns[:-1]), frame), least_squares())
    check(glmcore.fit(da.from_array(X, chunks=(8, 10)), Y), least_squares())


def test_refit_and_the_end_of_a_path():
    check(glmcore.fit(X, Y).refit(), least_squares())
    check(glmcore.fit_path(X, Y, l1=[1e12, 0.0])[-1], least_squares())
    path = glmcore.fit_path(X, Y, l1=[1e12, 0.0], penalty_factor=np.arange(10) == 9)
    agree(estimates(path[0].refit())[:-1], solved(with_ones(X[:, :9]), Y).beta, 9)
    check(path[1], least_squares())


def test_a_start_and_a_callback_speak_of_the_callers_coefficients():
    y, seen = polynomial("poisson")[1], []
    fit = glmcore.fit(X, y, "poisson", callback=seen.append)
    agree(seen[-1].coef, fit.coef, 12)
    assert glmcore.fit(X, y, "poisson", start=fit).n_iter <= 2 < fit.n_iter


def test_all_that_follows_from_the_covariance(backend, tmp_path):
    right, fit = least_squares(), glmcore.fit(backend(X), backend(Y))
    leverage = (right.X @ right.bread * right.X).sum(axis=1)
    agree(fit.leverage(), leverage, 8)
    moves, groups = right.X @ right.bread * right.score[:, None], np.arange(82) // 2
    agree(fit.std_errors("hc0"), sqrt((moves**2).sum(axis=0)), 8)
    agree(fit.std_errors("hc3"), sqrt(((moves / (1 - leverage[:, None])) ** 2).sum(axis=0)), 8)
    summed = moves[::2] + moves[1::2]
    agree(fit.std_errors("cluster", groups), sqrt((summed**2).sum(axis=0) * 41 / 40), 8)

    fit.save(tmp_path / "fit.json")
    kept = [glmcore.load(tmp_path / "fit.json")]
    kept += [pickle.loads(pickle.dumps(fit))] if backend.name == "numpy" else []
    wald = right.beta[1:] @ inverse(right.covariance[1:, 1:]) @ right.beta[1:]
    reach = stats.t.ppf(0.975, 71) * sqrt((right.X @ right.covariance * right.X).sum(axis=1))
    for result in (fit, *kept):
        agree(result.std_errors(), right.errors, 9)
        agree(result.wald_test(list(fit.names)).statistic, wald, 6)
        low, high = result.predict_interval(backend(X))
        agree(to_numpy(high - low) / 2, reach, 8)
        agree(result.predict(backend(X)), right.X @ right.beta, 7)


def test_a_change_of_x_is_still_noticed():
    own = X.copy()
    fit = glmcore.fit(own, Y)
    own[:, -1] = 0
    with pytest.raises(RuntimeError, match="X has changed"):
        fit.residuals()


def test_the_linear_terms_of_an_additive_model(rng):
    t, z = rng.integers(2013, 2021, 200).astype(float), rng.random(200)
    y = np.sin(t) + np.sin(6 * z) + 0.1 * rng.normal(size=200)
    far, near = (
        glmcore.fit_gam(np.column_stack([u, u**2, u**3, z]), y, smooth=[3]) for u in (t, t - 2016)
    )
    agree(far.coef[2:], near.coef[2:], 6)  # the cubic term does not depend on the origin
    agree(far.std_errors()[3:], near.std_errors()[3:], 6)
    agree(far.edf, near.edf, 6)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_both_parts_of_a_zero_inflated_model(family, rng):
    t = rng.integers(2013, 2021, 400).astype(float)
    y = rng.poisson(np.exp(2 + np.sin(t)) * rng.gamma(5, 0.2, 400)) * (rng.random(400) < 0.7)
    far, near = (
        glmcore.fit_zero_inflated(P, y, P, family)
        for P in (u[:, None] ** [1, 2, 3] for u in (t, t - 2016))
    )
    agree(far.coef[[2, 5]], near.coef[[2, 5]], 6)
    agree(far.std_errors()[[3, 7]], near.std_errors()[[3, 7]], 6)
    agree(far.refit().coef, far.coef, 6)


def test_the_compatible_layers():
    from glmcore.compat import statsmodels as sm
    from glmcore.compat.sklearn import GLMRegressor

    agree(GLMRegressor("gaussian", alpha=0).fit(X, Y).coef_, least_squares().beta[1:], 9)
    y = polynomial("poisson")[1]
    found = sm.Poisson(y, with_ones(X)).fit(disp=0)
    right = solved(with_ones(X), y, "poisson", near=with_ones(X) @ found.params)
    agree(found.params, right.beta, 7)
    agree(found.bse, right.errors, 7)
    assert found.df_model == 10
    wald = right.beta[1:] @ inverse(right.covariance[1:, 1:]) @ right.beta[1:]
    agree(found.wald_test(np.eye(11)[1:], scalar=True).statistic, wald, 6)


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_gradients(library):
    right = least_squares()
    in_y = right.X @ right.bread[-1]
    if library == "torch":
        import torch

        y, w = (torch.tensor(v, requires_grad=True) for v in (Y, 1 + 0 * Y))
        glmcore.fit(torch.tensor(X), y, weights=w).coef[-1].backward()
        found = y.grad, w.grad
    else:
        import jax

        with jax.enable_x64(True):
            last = jax.grad(lambda y, w: glmcore.fit(X, y, weights=w).coef[-1], (0, 1))
            found = jax.jit(last)(Y, 1 + 0 * Y)
    for gradient, expected in zip(found, (in_y, in_y * right.score)):
        expected = expected.astype(float)
        assert abs(to_numpy(gradient) - expected).max() < 1e-6 * abs(expected).max()


def test_only_doubtful_designs_are_decomposed(monkeypatch, rng):
    monkeypatch.delattr(reparametrize, "_decompose")
    glmcore.fit(rng.normal(size=(82, 5)), Y)
    with pytest.warns(glmcore.RankWarning, match="x5"):
        glmcore.fit(sparse.csr_array(np.eye(6)[np.arange(82) % 6]), Y)


def test_unpenalized_powers_in_a_wide_lasso(rng):
    wide, factors = np.column_stack([X, rng.normal(size=(82, 300))]), np.arange(310) >= 10
    path = glmcore.fit_path(wide, Y, penalty_factor=factors, n_penalties=3, min_ratio=0.5)
    agree(estimates(path[0])[:11], least_squares().beta, 7)
    chosen = path[-1].coef != 0
    assert path.converged.all() and chosen.sum() > 10
    agree(path[-1].refit().coef[chosen], solved(with_ones(wide[:, chosen]), Y).beta[1:], 7)
