"""Standard errors, tests, residuals and summaries, against R."""

import json
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import glmcore
from glmcore.backend import to_numpy

from ..backends import open_backend
from ..references import inference

R = json.loads((inference.HERE / "inference.json").read_text())
cases = cache(inference.cases)


def fitted(name, convert=np.asarray, columns=slice(None)):
    X, y, weights, offset, family, link, _ = cases()[name]
    return glmcore.fit(convert(X[:, columns]), y, family, link=link, weights=weights, offset=offset)


def figures(name, convert):
    (X, y, _, offset, *_), fit = cases()[name], fitted(name, convert)
    found = {kind: fit.std_errors(kind) for kind in ("model", "hc0", "hc1", "hc2", "hc3")}
    names = [
        "dispersion",
        "deviance",
        "null_deviance",
        "df_residual",
        "log_likelihood",
        "aic",
        "bic",
    ]
    found |= {name: getattr(fit, name) for name in names}
    low, high = fit.predict_interval(convert(X), offset, "linear")
    t = stats.t(R[name]["df_residual"]) if fit.family.distribution.has_dispersion else stats.norm
    return found | {
        "cluster": fit.std_errors("cluster", [f"g{i % 7}" for i in range(len(y))]),
        "leverage": fit.leverage()[:8],
        "response": fit.residuals("response")[:8],
        "pearson": fit.residuals("pearson")[:8],
        "deviance_residuals": fit.residuals()[:8],
        "eta_error": (high - low)[:8] / float(2 * t.ppf(0.975)),
        "wald": fit.wald_test(["x1", "x2"]).statistic,
        "lr_p": fit.lr_test(fitted(name, convert, slice(1))).p_value,
        "p": fit.p_values(),
    }


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("name", R)
def test_every_figure_matches_r(name, convert):
    for key, value in figures(name, convert).items():
        assert_allclose(value, R[name][key], rtol=1e-6, atol=1e-30, err_msg=key)


@pytest.mark.parametrize("library", ["torch", "strict", "strict32", "cupy"])
def test_inference_stays_on_the_backend(library):
    with open_backend(library) as backend:
        for key, value in figures("poisson", backend).items():
            backend.check(
                value,
                np.float32(R["poisson"][key])
                if key == "lr_p" and "32" in library
                else R["poisson"][key],
            )


def test_standard_errors_in_jax():
    with open_backend("jax") as backend:
        fit = fitted("poisson", backend)
        backend.check(fit.std_errors("hc3"), R["poisson"]["hc3"])
        backend.check(fit.aic, R["poisson"]["aic"])


def test_intervals_are_the_estimates_plus_t_times_the_errors():
    reference = R["gamma"]
    reach = stats.t(reference["df_residual"]).ppf(0.95) * np.array(reference["model"])
    expected = np.c_[reference["coef"] - reach, reference["coef"] + reach]
    assert_allclose(fitted("gamma").conf_int(0.9), expected, rtol=1e-6)


def test_a_mean_interval_is_ordered_under_a_falling_link():
    X, fit = cases()["inverse_gaussian"][0], fitted("inverse_gaussian")
    (low, high), (eta_low, eta_high) = (
        fit.predict_interval(X),
        fit.predict_interval(X, kind="linear"),
    )
    assert_allclose([low, high], [1 / eta_high, 1 / eta_low])


def test_a_batch_has_each_members_figures(rng):
    X, y = rng.normal(size=(40, 3)), rng.gamma(2, size=(2, 40))
    batch = glmcore.fit(X, y, "gamma")
    for k in range(2):
        one = glmcore.fit(X, y[k], "gamma")
        for kind in ("model", "hc3"):
            assert_allclose(batch.std_errors(kind)[k], one.std_errors(kind), rtol=1e-7)
        assert_allclose(batch.predict_interval(X)[0][k], one.predict_interval(X)[0], rtol=1e-7)
        assert_allclose(batch.summary(member=k).to_frame(), one.summary().to_frame(), rtol=1e-6)
    with pytest.raises(ValueError, match="member must be"):
        batch.summary()


def test_ridge_has_the_posterior_covariance_and_effective_df(rng):
    X, y = rng.normal(size=(30, 3)), rng.normal(size=30)
    fit, A = glmcore.fit(X, y, l2=4.0), np.c_[np.ones(30), X]
    inverse = np.linalg.inv(A.T @ A + np.diag([0, 8, 8, 8]))
    df = 30 - np.trace(A @ inverse @ A.T)
    assert_allclose(fit.df_residual, df)
    assert_allclose(fit.covariance(), inverse * np.sum((y - A @ inverse @ A.T @ y) ** 2) / df)


def test_a_lasso_refuses_p_values_and_offers_a_refit(rng):
    X = rng.normal(size=(100, 6))
    y = X[:, 0] - X[:, 3] + rng.normal(size=100)
    fit = glmcore.fit(X, y, l1=40.0)
    for method in (fit.std_errors, fit.p_values, fit.conf_int):
        with pytest.raises(ValueError, match=r"L1 penalty.*refit\(\)"):
            method()
    assert list(fit.summary().to_frame()) == ["coef"]
    assert "refit()" in str(fit.summary())
    refit, direct = fit.refit(), glmcore.fit(X[:, [0, 3]], y)
    assert_allclose(refit.coef[[0, 3]], direct.coef)
    assert_allclose(refit.std_errors()[[0, 1, 4]], direct.std_errors())
    assert np.isnan(refit.std_errors()[[2, 3, 5, 6]]).all()
    assert "too small" in refit.notes[-1]


def test_a_coefficient_on_its_bound_has_no_standard_error(rng):
    X = rng.normal(size=(50, 2))
    y = X[:, 0] - X[:, 1] + rng.normal(size=50)
    errors = glmcore.fit(X, y, lower=0).std_errors()
    assert np.isnan(errors[2])
    assert_allclose(errors[:2], glmcore.fit(X[:, :1], y).std_errors())


def test_statistics_notice_that_x_was_overwritten(rng):
    X, y = rng.normal(size=(30, 2)), rng.normal(size=30)
    fit, expected = glmcore.fit(X, y), np.linalg.lstsq(np.c_[np.ones(30), X], y)[1][0]
    y[:] = 0
    assert_allclose(fit.deviance, expected)
    X *= 2
    with pytest.raises(RuntimeError, match="X has changed"):
        fit.std_errors()


def test_tests_refuse_what_they_cannot_answer():
    full, small = fitted("gamma"), fitted("gamma", columns=slice(1))
    for call, message in [
        (lambda: small.lr_test(full), "fewer coefficients"),
        (lambda: full.lr_test(fitted("gaussian")), "one family"),
        (lambda: full.wald_test("age"), "not among"),
        (lambda: full.wald_test(["x0", "x0"]), "repeat"),
        (lambda: full.std_errors("hc4"), "must be one of"),
        (lambda: full.std_errors("cluster"), "needs clusters"),
        (lambda: full.std_errors("cluster", [1, 2]), "one label for each"),
        (lambda: full.conf_int(95), "between 0 and 1"),
        (lambda: pickle.loads(pickle.dumps(full)).residuals(), "training rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_summary_shows_the_figures_and_escapes_names(rng):
    import pandas as pd

    summary = fitted("poisson").summary()
    assert f"{R['poisson']['aic']:.2f}" in str(summary)
    assert_allclose(summary.to_frame()["std err"], R["poisson"]["model"], rtol=1e-6)
    frame = pd.DataFrame({"<script>": rng.normal(size=9)})
    page = glmcore.fit(frame, rng.normal(size=9)).summary()._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page


def test_plots_draw_the_fits_numbers():
    fit = fitted("gamma")
    assert_allclose(fit.plot_coefficients().lines[-1].get_xdata(), fit.coef)
    assert_allclose(fit.plot_residuals()[2].lines[-1].get_xdata(), to_numpy(fit.leverage()))
    plt.close("all")


def test_clustered_errors_with_a_batch_of_weights_and_an_empty_cluster(rng):
    X, y, groups = rng.normal(size=(60, 5)), rng.poisson(2, 60), np.arange(60) % 10
    weights = rng.integers(1, 4, (2, 60)) * (groups > 3)
    batch, live = glmcore.fit(X, y, "poisson", weights=weights), groups > 3
    one = glmcore.fit(X[live], y[live], "poisson", weights=weights[1, live])
    assert_allclose(batch.std_errors("cluster", groups)[1], one.std_errors("cluster", groups[live]))
    with pytest.raises(ValueError, match="no more clusters than constraints"):
        one.wald_test(np.eye(6), kind="cluster", clusters=groups[live])


def test_errors_that_do_not_exist_are_nan(rng):
    X, y = rng.normal(size=(30, 2)), rng.normal(size=30)
    with pytest.warns(glmcore.ModelWarning, match="because row 0 has leverage 1"):
        assert np.isnan(glmcore.fit(np.c_[X, np.arange(30) == 0], y).std_errors("hc3")).all()
    assert np.isnan(glmcore.fit(np.c_[X, X[:, 0]], y, lower=-5).std_errors()[[1, 3]]).all()


def test_a_likelihood_ratio_needs_the_same_response_and_shape(rng):
    X, y, shaped = rng.normal(size=(30, 2)), rng.poisson(3, 30), glmcore.NegativeBinomial
    for response, family in [(2 * y, shaped(5.0)), (y, shaped(0.2))]:
        with pytest.raises(ValueError, match="one family to the same rows"):
            glmcore.fit(X, y, shaped(5.0)).lr_test(glmcore.fit(X[:, :1], response, family))


def test_a_wald_test_of_the_intercept_beside_a_unix_time(rng):
    t, y = 1.7e9 + rng.normal(size=50), rng.normal(3, size=50)
    fit = glmcore.fit(t[:, None], y)
    at_the_mean = fit.wald_test([[1, t.mean()]]).statistic
    assert_allclose(at_the_mean, 50 * y.mean() ** 2 / fit.dispersion, rtol=1e-5)
