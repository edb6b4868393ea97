"""Additive models: their answers, against mgcv, SciPy and invariants."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, optimize, sparse, stats

import glmcore
from glmcore import Spline, fit_gam
from glmcore.backend import to_numpy
from glmcore.models.additive import reml as smoothing

from ..backends import NAMES, NAMES_32, open_backend
from ..gam_cases import EXACT, NEAR, case, every, simulated

MGCV = json.loads((Path(__file__).parents[1] / "references" / "gam.json").read_text())
THREE = {"smooth": [0, 1, 2]}


def fitted(name):
    X, y, options = case(name)
    first = Spline(0, cyclic=True, bounds=(0, 1)) if name == "cyclic" else 0
    return X, options.get("offset"), fit_gam(X, y, smooth=[first, 1, 2], **options)


@pytest.mark.parametrize("name", EXACT)
def test_reml_matches_mgcv_on_the_same_basis(name):
    (X, offset, gam), r = fitted(name), MGCV[name]
    at, table = every(len(X)), np.array(r["smooths"])
    assert gam.converged
    assert_allclose(gam.predict(X, offset, "linear")[at], r["linear"], atol=1e-5)
    assert_allclose(gam.edf, table[:, 0], atol=1e-3)
    assert_allclose([gam.coef[0], gam.std_errors()[1]], r["slope"], rtol=1e-5)
    for figure in ("deviance", "dispersion", "log_likelihood"):
        assert_allclose(getattr(gam, figure), r[figure], rtol=1e-5)
    count = 2 + table[:, 0].sum() + gam.family.distribution.has_dispersion
    assert_allclose(gam.aic, 2 * count - 2 * r["log_likelihood"], rtol=1e-5)
    assert_allclose(gam.bic, np.log(len(X)) * count - 2 * r["log_likelihood"], rtol=1e-5)
    # mgcv integrates the mixture of chi-squareds, where two of its moments are matched here.
    report = gam.summary().to_frame().loc[list(gam.smooth_names)]
    assert_allclose(report["p"], table[:, 3], rtol=0.04, atol=1e-5)
    assert_allclose(report["test df"][1:], table[1:, 1], atol=1e-3)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "cyclic", "affairs"])
def test_effects_and_bands_match_mgcv(name):
    (X, _, gam), r = fitted(name), MGCV[name]
    _, effect, lower, upper = gam.partial_effect(1, X[every(len(X)), 1], level=0.9)
    law = stats.t(gam.df_residual) if name == "gaussian" else stats.norm
    assert_allclose(effect, r["effect"], atol=1e-5)
    for reach in (upper - effect, effect - lower):
        assert_allclose(reach, law.ppf(0.95) * np.array(r["effect_error"]), rtol=1e-4)


@pytest.mark.parametrize("name", ["binomial", "probit", "votes", "affairs"])
def test_probabilities_are_near_those_of_mgcv_with_its_default_basis(name):
    X, _, gam = fitted(name)
    assert abs(gam.predict(X)[every(len(X))] - MGCV[name]["default_mean"]).mean() < 0.02


@pytest.mark.parametrize("name", NEAR)
def test_families_with_a_second_parameter_are_near_mgcv(name):
    X, _, gam = fitted(name)
    assert_allclose(gam.predict(X, kind="linear")[every(len(X))], MGCV[name]["linear"], atol=0.01)
    assert_allclose(gam.edf, np.array(MGCV[name]["smooths"])[:, 0], atol=0.1)


def test_an_estimated_shape_is_the_optimum_at_the_chosen_smoothing():
    X, y = simulated("negative_binomial")
    gam = fit_gam(X, y, "negative_binomial", **THREE)
    mean = gam.predict(X)
    best = optimize.minimize_scalar(
        lambda k: -stats.nbinom.logpmf(y, k, k / (k + mean)).sum(), bounds=(1, 20)
    )
    assert_allclose([gam.shape, gam.log_likelihood], [best.x, -best.fun], rtol=1e-5)


@pytest.mark.parametrize(
    "family, link",
    [("binomial", "cauchit"), ("gamma", "inverse"), ("negative_binomial", "log")],
)
@np.errstate(all="ignore")  # the criterion is called here without the settings of a fit
def test_the_reml_gradient_is_the_slope_of_the_criterion(family, link, monkeypatch):
    X, y = simulated(family)
    seen, backtrack = [], smoothing._backtrack
    monkeypatch.setattr(smoothing, "_backtrack", lambda *a: seen.append(a) or backtrack(*a))
    fit_gam(X, y, family, link=link, tol=1e-12, **THREE)
    criterion, now, _ = seen[0]
    for k, step in enumerate(1e-3 * np.eye(3)):
        up, down = (criterion.at(now.rho + move, now.point) for move in (step, -step))
        rise = (up.objective - down.objective) / now.dispersion
        rise += up.determinants - down.determinants
        # An estimated shape moves too, but at the optimum that costs nothing to first order.
        assert_allclose(now.gradient[k], rise / 2e-3, atol=1e-5)


def test_knots_at_the_data_give_the_smoothing_spline(rng):
    x = np.r_[0, np.sort(rng.uniform(size=28)), 1]
    y, weights = np.sin(7 * x) + 0.3 * rng.normal(size=30), rng.uniform(1, 2, 30)
    spline = Spline(0, knots=x[1:-1])
    gam = fit_gam(x[:, None], y, smooth=spline, smoothing=1e-4, weights=weights)
    # SciPy's sum of squares is not halved.
    expected = interpolate.make_smoothing_spline(x, y, weights, lam=2e-4)
    grid = np.linspace(0, 1, 101)
    assert_allclose(gam.predict(grid[:, None]), expected(grid), atol=1e-7)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_the_basis_is_centred_and_orthonormal_with_a_diagonal_penalty(degree, cyclic, rng):
    x, weights = 5 + 3 * rng.beta(2, 3, 300), rng.uniform(size=300)
    spline = Spline(0, 8, degree=degree, cyclic=cyclic)
    gam = fit_gam(x[:, None], x, smooth=spline, smoothing=1.0, weights=weights)
    (basis,) = gam._columns.bases
    values = np.column_stack([np.ones(300), basis(x)])
    assert_allclose(values.T * weights @ values / weights.sum(), np.eye(8), atol=1e-5)
    u, step = np.linspace(0, 1, 20001, retstep=True)
    bends = np.diff(basis(x.min() + u * np.ptp(x)), 2, axis=0) / step**2
    scale = np.sqrt(np.maximum(basis.roughness, 1.0))
    integrals = bends.T @ bends * step / np.outer(scale, scale)
    assert_allclose(integrals, np.diag(np.sign(basis.roughness)), atol=0.01)


def test_the_ends_of_smoothing_are_the_line_and_the_regression_spline():
    X, y = simulated("poisson")
    stiff = fit_gam(X, y, "poisson", smoothing=1e12, **THREE)
    assert_allclose(stiff.predict(X), glmcore.fit(X, y, "poisson").predict(X), rtol=1e-8)
    assert_allclose(stiff.edf, 1, rtol=1e-8)
    x = X[:, 0]
    powers = np.column_stack([x, x**2, x**3, *(np.maximum(x - k, 0) ** 3 for k in (0.3, 0.6))])
    loose = fit_gam(X[:, :1], y, "poisson", smooth=Spline(0, knots=[0.3, 0.6]), smoothing=0)
    assert_allclose(loose.predict(X[:, :1]), glmcore.fit(powers, y, "poisson").predict(powers))
    assert_allclose(loose.edf, 5)


def test_degrees_of_freedom_are_the_trace_of_the_hat_matrix():
    X, y = simulated("gaussian", 30)
    options = {"smooth": [0, 1], "smoothing": [1e-3, 1e-2]}
    hat = [fit_gam(X, unit, **options).predict(X) @ unit for unit in np.eye(30)]
    gam = fit_gam(X, y, **options)
    assert_allclose(gam.leverage(), hat, atol=1e-8)
    assert_allclose([3 + gam.edf.sum(), 30 - gam.df_residual], sum(hat))


def test_given_smoothing_reproduces_a_reml_fit_in_whole_or_in_part():
    X, y = simulated("binomial")
    gam = fit_gam(X, y, "binomial", **THREE)
    for given in (gam.smoothing, [None, gam.smoothing[1], None]):
        again = fit_gam(X, y, "binomial", smoothing=given, **THREE)
        assert again.smoothing[1] == gam.smoothing[1]
        assert_allclose(again.predict(X), gam.predict(X), atol=1e-5)


def test_prediction_needs_no_training_state_and_is_linear_beyond_the_knots():
    X, y = simulated("gaussian", 40)
    gam = fit_gam(X, y, smooth=[0, Spline(1, df=6)])
    assert_allclose(gam.predict(X[:7]), gam.predict(X)[:7])
    assert_allclose(gam.predict(X.reshape(4, 10, 4)), gam.predict(X).reshape(4, 10))
    assert gam.predict(X[:0]).shape == (0,)
    parts = [gam.partial_effect(j, X[:, j]).effect for j in range(4)]
    assert_allclose(gam.intercept + sum(parts), gam.predict(X))
    for end, way in ((X[:, 0].min(), -1), (X[:, 0].max(), 1)):
        inside, at, *beyond = gam.partial_effect(0, end + way * np.array([-1e-7, 0, 1, 50])).effect
        assert_allclose(beyond, at + (at - inside) / 1e-7 * np.array([1, 50]), rtol=1e-5)


def test_a_cyclic_curve_repeats_smoothly(rng):
    hour = rng.integers(0, 24, 500)
    y = np.cos(hour * np.pi / 12 - 1) + 0.2 * rng.normal(size=500)
    gam = fit_gam(hour[:, None], y, smooth=Spline(0, cyclic=True, bounds=(0, 24)))
    grid = np.linspace(-30, 50, 801)
    curve = gam.predict(grid[:, None])
    assert_allclose(curve, np.cos(grid * np.pi / 12 - 1), atol=0.07)
    assert_allclose(curve[240:], curve[:-240], atol=1e-12)
    assert abs(np.diff(curve, 3)).max() < 1e-4  # a kink at midnight would show here


@pytest.mark.parametrize("family, given", [("poisson", None), ("gaussian", 0.01)])
def test_weights_act_as_repeated_rows(family, given):
    X, y = simulated(family)
    weights = np.arange(len(y)) % 5
    X[0] = 100.0  # with weight zero, it must not move a knot
    options = {"smoothing": given, "l1": 0.5, **THREE}
    weighted = fit_gam(X, y, family, weights=weights, **options)
    repeated = fit_gam(X.repeat(weights, axis=0), y.repeat(weights), family, **options)
    assert_allclose(weighted.coef, repeated.coef, atol=1e-6)


def test_units_change_nothing():
    X, y = simulated("gaussian")
    expected = fit_gam(X, y, **THREE).predict(X)
    other = X * [1e6, -1e-6, 1, 1e5] + [1.7e9, 0, -1e4, 1.7e9]
    gam = fit_gam(other, 1e-9 * y + 1e-5, weights=1e4, **THREE)
    assert_allclose((gam.predict(other) - 1e-5) / 1e-9, expected, atol=1e-5)


def test_l1_meets_its_optimality_conditions_and_can_remove_a_smooth():
    X, y = simulated("binomial")
    gam = fit_gam(X, y, "binomial", l1=[2, 2, 30, 2], **THREE)
    design = gam._columns.read(X, gam._space)[0].array
    ridge = [0, *(s * r for s, b in zip(gam.smoothing, gam._columns.bases) for r in b.roughness)]
    gradient = design.T @ (gam.predict(X) - y) + 2 * np.array(ridge) * gam.coef
    l1, active = np.repeat([2, 2, 2, 30], [1, 9, 9, 9]), gam.coef != 0
    assert_allclose(gradient[active], -(l1 * np.sign(gam.coef))[active], atol=1e-6)
    assert (abs(gradient) <= l1 + 1e-6).all()
    assert gam.edf[2] == 0 and not gam.partial_effect(2).effect.any() and gam.edf[0] > 2
    assert np.isnan(gam.partial_effect(0).lower).all() and "p" not in gam.summary().to_frame()
    refit = gam.refit()
    assert ((refit.coef != 0) == active).all() and refit.deviance < gam.deviance
    assert (refit.smoothing == gam.smoothing).all() and "too small" in str(refit.summary())
    assert np.isfinite(refit.partial_effect(0).lower).all()


def test_a_wide_sparse_lasso_finds_the_curve_and_the_columns(rng):
    x, words = rng.uniform(size=600), sparse.random(600, 5000, 0.03, "csr", random_state=0).ceil()
    y = np.sin(6 * x) + words[:, :3] @ [2, -2, 2] + 0.2 * rng.normal(size=600)
    X = sparse.hstack([x[:, None], words], "csr")
    gam = fit_gam(X, y, smooth=0, l1=np.r_[0, np.full(5000, 5.0)])
    assert np.flatnonzero(gam.coef[:5000]).tolist() == [0, 1, 2]
    assert np.ptp(gam.partial_effect(0, x).effect - np.sin(6 * x)) < 0.2
    assert sparse.issparse(gam._statistics.setup.data.chunk.designs[0].blocks[0].matrix)
    with pytest.raises(MemoryError, match="pass smoothing"):
        fit_gam(X, y, smooth=0, l2=1.0)
    ridge = fit_gam(X, y, smooth=0, l2=10.0, smoothing=1e-3)
    assert ridge.converged and "s(x0)" in str(ridge.summary())


@pytest.mark.parametrize("name", [n for n in NAMES + NAMES_32 if n != "jax32"])
def test_every_backend_matches_mgcv(name):
    X, y = simulated("binomial")
    r, at = MGCV["binomial"], every(len(y))
    with open_backend(name) as backend:
        gam = fit_gam(backend(X), y, "binomial", **THREE)
        assert gam.converged and backend.holds(gam.coef) and backend.holds(gam.smoothing)
        backend.check(gam.predict(backend(X), kind="linear")[at], r["linear"])
        backend.check(gam.edf, np.array(r["smooths"])[:, 0], 20)
        effect = gam.partial_effect(1, backend(X[:, 1]))
        backend.check(effect.effect[at], r["effect"], 5)
        assert backend.holds(effect.upper) and "s(x2)" in str(gam.summary())
        assert_allclose(gam.predict(X, kind="linear")[at], r["linear"], atol=10 * backend.tol)


@pytest.mark.parametrize("name", ["torch", "strict", "strict32", "cupy"])
def test_a_shape_l1_and_a_cycle_on_other_backends(name):
    X, y = simulated("negative_binomial", 200)
    options = {"smooth": [Spline(0, cyclic=True), 1], "l1": [0, 1, 50, 1]}
    expected = fit_gam(X, y, "negative_binomial", **options).predict(X)
    with open_backend(name) as backend:
        gam = fit_gam(backend(X), backend(y), "negative_binomial", **options)
        backend.check(gam.predict(backend(X)), expected, 5)


@pytest.mark.parametrize("kind", ["csr", "coo", "pydata", "torch", "products"])
def test_sparse_matrices_and_operators_match_mgcv(kind):
    import sparse as pydata
    import torch

    X, y = simulated("poisson")
    convert = {
        "csr": sparse.csr_array,
        "coo": sparse.coo_matrix,
        "pydata": pydata.COO.from_numpy,
        "torch": lambda X: torch.asarray(X).to_sparse(),
        "products": sparse.linalg.aslinearoperator,
    }[kind]
    linear = fit_gam(convert(X), y, "poisson", **THREE).predict(convert(X), kind="linear")
    assert_allclose(to_numpy(linear)[every(len(y))], MGCV["poisson"]["linear"], atol=1e-5)


def test_tall_data_in_float32_agrees_with_float64():
    X, y = simulated("binomial", 100_000)
    single, double = (fit_gam(X.astype(t), y, "binomial", smooth=[0, 1]) for t in "fd")
    assert single.converged and double.converged
    assert_allclose(single.predict(X), double.predict(X), atol=1e-4)


@pytest.mark.parametrize(
    "family",
    ["inverse_gaussian", "tweedie", glmcore.NegativeBinomial(kind="nb1")],
    ids=lambda family: getattr(family, "kind", family),
)
def test_other_families_recover_the_curve(family, rng):
    X, y = simulated("gamma", 1500)
    if not isinstance(family, str):
        y = rng.negative_binomial(6 * np.exp(np.sin(2 * np.pi * X[:, 0])), 0.5)
    gam = fit_gam(X, y, family, **THREE)
    x, effect, *_ = gam.partial_effect(0)
    assert gam.converged and abs(effect - np.sin(2 * np.pi * x)).mean() < 0.08


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_an_exact_line_is_a_line(slope):
    X, _ = simulated("gaussian")
    gam = fit_gam(X, 3 + slope * X[:, 0], **THREE)
    assert gam.converged
    assert_allclose(gam.edf, 1, atol=1e-3)
    assert_allclose(gam.predict(5 * X), 3 + slope * 5 * X[:, 0], atol=1e-9)


def test_data_with_next_to_no_noise_is_followed():
    X, _ = simulated("gaussian")
    cubic = X[:, 0] ** 3
    assert_allclose(fit_gam(X, cubic, **THREE).predict(X), cubic, atol=1e-8)
    counts = np.round(1e10 * np.exp(cubic))
    assert_allclose(fit_gam(X, counts, "poisson", **THREE).predict(X), counts, rtol=1e-6)


def test_a_column_that_spans_ten_orders_of_magnitude():
    X, y = simulated("gaussian")
    gam = fit_gam(np.exp(X * [23, 1, 1, 1]), y, **THREE)
    assert gam.converged and gam.deviance < 0.6 * gam.null_deviance


def test_few_distinct_values_lower_df():
    X, y = simulated("gaussian")
    X = np.round(X * [2, 4, 1, 1])
    gam = fit_gam(X, y, smooth=[0, Spline(1, df=12)], smoothing=0)
    assert gam.notes == ("x1 has 5 distinct values, so its df is that and not 12",)
    dummies = np.column_stack([X[:, :1] == [1, 2], X[:, 1:2] == [1, 2, 3, 4], X[:, 2:]])
    assert_allclose(gam.predict(X), glmcore.fit(dummies, y).predict(dummies))
    assert fit_gam(X, y, smooth=[0, 1]).converged


def test_a_separating_linear_column_is_named_and_leaves_the_curves_sound():
    X, y = simulated("binomial")
    rare = np.arange(len(y)) < 12
    with pytest.warns(glmcore.SeparationWarning, match="separated by x4:"):
        gam = fit_gam(np.column_stack([X, rare]), y * ~rare, "binomial", **THREE)
    assert not gam.converged
    assert_allclose(gam.edf, fit_gam(X[12:], y[12:], "binomial", **THREE).edf, atol=0.1)


def test_a_separating_curve_is_named_and_either_remedy_is_quiet():
    X, _ = simulated("binomial")
    y = abs(X[:, 0] - 0.5) < 0.25
    with pytest.warns(glmcore.SeparationWarning, match=r"separated by s\(x0\):"):
        assert not fit_gam(X, y, "binomial", **THREE).converged
    for remedy in ({"smoothing": 0.01}, {"l2": 0.1}):
        assert fit_gam(X, y, "binomial", **remedy, **THREE).converged


def test_a_copy_of_a_smoothed_column_takes_over_its_line():
    X, y = simulated("gaussian")
    wider = np.column_stack([X, X[:, 0]])
    with pytest.warns(glmcore.RankWarning, match=r"s\(x0\)\.1"):
        gam = fit_gam(wider, y, **THREE)
    assert_allclose(gam.predict(wider)[every(len(y))], MGCV["gaussian"]["linear"], atol=1e-5)
    assert np.isfinite(gam.partial_effect(0).upper).all()


def test_counts_that_are_not_overdispersed_give_the_poisson_fit():
    X, y = simulated("poisson")[0], 3 + np.arange(400) % 3
    with pytest.warns(glmcore.BoundaryWarning, match="Poisson"):
        gam = fit_gam(X, y, "negative_binomial", **THREE)
    assert_allclose(gam.predict(X), fit_gam(X, y, "poisson", **THREE).predict(X), rtol=1e-6)


def test_limits_are_reported(monkeypatch):
    X, y = simulated("binomial")
    for given in (None, 0.01):
        with pytest.warns(glmcore.ConvergenceWarning, match="raise max_iter"):
            assert not fit_gam(X, y, "binomial", max_iter=2, smoothing=given, **THREE).converged
    monkeypatch.setattr(smoothing, "ROUNDS", 1)
    with pytest.warns(glmcore.ConvergenceWarning, match=r"did not settle on .* s\(x0\)"):
        gam = fit_gam(X, y, "binomial", **THREE)
    assert "NOT converged" in repr(gam) and "did not settle" in str(gam.summary())


def test_gaussian_reml_maximizes_the_exact_restricted_likelihood():
    X, y = simulated("gaussian", 60)
    gam = fit_gam(X[:, :1], y, smooth=0)
    (basis,) = gam._columns.bases
    waves = basis(X[:, 0])[:, 1:] / np.sqrt(basis.roughness[1:])
    contrasts = linalg.null_space(np.vander(X[:, 0], 2).T).T  # what no straight line can explain

    def surprise(logs):
        weight, dispersion = np.exp(logs)
        covariance = dispersion * contrasts @ (np.eye(60) + waves @ waves.T / (2 * weight))
        return -stats.multivariate_normal.logpdf(contrasts @ y, cov=covariance @ contrasts.T)

    best = optimize.minimize(surprise, [-5.0, 0.0], jac="3-point", tol=1e-8)
    assert_allclose([gam.smoothing[0], gam.dispersion], np.exp(best.x), rtol=1e-4)
