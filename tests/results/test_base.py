"""What the result base gives any model, against closed forms and refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import glmcore
from glmcore.compat import statsmodels

rng = np.random.default_rng(2)
FRAME = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("abc"))
FRAME["t"], FRAME["g"] = rng.uniform(1, 3, 300), np.arange(300) % 6
FRAME["y"] = rng.poisson(FRAME.t * np.exp(1 + FRAME.a / 2 + FRAME.b / 4))
FRAME["z"] = FRAME.y * (rng.random(300) > expit(FRAME.c - 1))


def poisson(formula, frame=FRAME, **options):
    return glmcore.fit(formula, frame, "poisson", **options)


def test_a_zero_inflated_fit_has_the_tests_of_a_fit():
    full = glmcore.fit_zero_inflated("z ~ a + b | c", FRAME)
    statistics = np.r_[full.count.coef[1], full.inflation.coef] / full.std_errors()[[2, 4]]
    for name, statistic in zip(("b", "inflation c"), statistics):
        assert full.wald_test(name).statistic == pytest.approx(statistic**2)
    reduced = glmcore.fit_zero_inflated("z ~ a", FRAME)
    twice = 2 * (full.log_likelihood - reduced.log_likelihood)
    assert_allclose(full.lr_test(reduced), [twice, 2, stats.chi2.sf(twice, 2)])
    with pytest.warns(glmcore.ModelWarning, match="not nested"):
        full.lr_test(glmcore.fit_zero_inflated("z ~ a | b", FRAME))
    labels = [label.get_text() for label in full.plot_coefficients().get_yticklabels()]
    assert labels == ["a", "b", "inflation c"]


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_zero_inflated_fits_intervals_are_the_delta_methods(family, backend):
    X, Z = FRAME[["a"]].to_numpy(), FRAME[["c"]].to_numpy()
    fit = glmcore.fit_zero_inflated(backend(X), FRAME.z, backend(Z), family)
    host = glmcore.fit_zero_inflated(X, FRAME.z, Z, family)
    A, B, pi = np.c_[np.ones(300), X], np.c_[np.ones(300), Z], host.fitted_values("excess_zero")
    for kind, rows in (("mean", np.c_[A, -pi[:, None] * B]), ("count_mean", np.c_[A, 0 * B])):
        reach = stats.norm.ppf(0.95) * np.sqrt(np.sum(rows @ host.covariance() * rows, axis=1))
        low, high = fit.predict_interval(backend(X), backend(Z), kind=kind, level=0.9)
        backend.check(low, host.fitted_values(kind) * np.exp(-reach))
        backend.check(high, host.fitted_values(kind) * np.exp(reach))
    origin = np.zeros((1, 1))
    ends = np.ravel(host.predict_interval(origin, origin, kind="excess_zero"))
    assert_allclose(ends, expit(host.conf_int()[2]))


@pytest.mark.parametrize(
    ("full", "reduced", "reason"),
    [
        (("y ~ a + b", {}), ("y ~ c", {}), "not nested"),
        (("y ~ a + b", {"exposure": "t"}), ("y ~ a", {}), "offset"),
        (("y ~ a + b", {}), ("y ~ a", {"exposure": "t"}), "offset"),
        (("y ~ a + b", {"weights": "t"}), ("y ~ a", {}), "different weights"),
        (("y ~ a + b + c - 1", {}), ("y ~ a", {}), "not nested"),
    ],
)
def test_fits_that_cannot_be_compared(full, reduced, reason):
    full, reduced = (poisson(formula, **options) for formula, options in (full, reduced))
    if full.deviance > reduced.deviance and reason == "not nested":
        with pytest.raises(ValueError, match=reason):
            full.lr_test(reduced)
        return
    for other in (reduced, pickle.loads(pickle.dumps(reduced))):
        with pytest.warns(glmcore.ModelWarning, match="means nothing.*" + reason.split()[-1]):
            full.lr_test(other)


def test_fits_that_dropped_other_rows():
    frame = FRAME.assign(b=FRAME.b.where(FRAME.index > 0), c=FRAME.c.where(FRAME.index < 299))
    full, reduced = (poisson(f, frame, missing="drop") for f in ("y ~ a + b", "y ~ c"))
    with pytest.warns(glmcore.ModelWarning, match="dropped different rows"):
        full.lr_test(reduced)


def test_nesting_is_about_spans():
    assert poisson("y ~ a + b").lr_test(poisson("y ~ I(a + 2 * b)")).df == 1
    assert poisson("y ~ C(g) + a").lr_test(poisson("y ~ g")).df == 5
    assert poisson("y ~ a + log(t)").lr_test(poisson("y ~ a", exposure="t")).df == 1
    assert poisson("y ~ a + b").lr_test(poisson("y ~ a", FRAME[::-1])).df == 1


def test_the_jackknife_is_that_of_refits_without_each_cluster(backend):
    X, y, g = FRAME[["a", "b"]].to_numpy(), FRAME.y.to_numpy(), FRAME.g.to_numpy()
    A = np.c_[np.ones(300), X]
    whole = np.linalg.lstsq(A, y)[0]
    moves = np.array([np.linalg.lstsq(A[g != k], y[g != k])[0] - whole for k in range(6)])
    fit, errors = glmcore.fit(backend(X), y), np.sqrt(5 / 6 * np.sum(moves**2, axis=0))
    backend.check(fit.std_errors("jackknife", g), errors)
    backend.check(fit.p_values("jackknife", g), 2 * stats.t.sf(abs(whole / errors), 5))
    p_value = float(fit.wald_test("x1", kind="jackknife", clusters=g).p_value)
    assert p_value == pytest.approx(2 * stats.t.sf(abs(whole / errors)[2], 5))


def test_few_clusters_are_noted_and_the_jackknife_keeps_its_level():
    assert "so few clusters" in " ".join(poisson("y ~ a").summary("cluster", "g").notes)
    assert "so few" not in str(poisson("y ~ a").summary("cluster", np.arange(300) % 60))
    draws, g = np.random.default_rng(0), np.repeat(np.arange(6), 30)
    X, y = (draws.normal(size=(2000, 6))[:, g] + draws.normal(size=(2000, 180)) for _ in "Xy")
    fit = glmcore.fit(X[..., None], y)
    plain, jackknife = (np.mean(fit.p_values(k, g)[:, 1] < 0.05) for k in ("cluster", "jackknife"))
    assert plain > 0.12 and jackknife < 0.075


def test_a_prediction_error_far_from_the_data_is_the_closed_form():
    exog, far = np.c_[np.ones(300), FRAME.a], np.array([[1.0, 400.0], [1.0, -300.0]])
    for model, slope in (
        (statsmodels.Poisson(FRAME.y, exog), np.exp),
        (statsmodels.Logit(FRAME.y > 5, exog), lambda eta: expit(eta) * expit(-eta)),
    ):
        result = model.fit(disp=0)
        rows = far * [1, 0.3]
        expected = slope(rows @ result.params) * np.sqrt(
            np.diag(rows @ result.cov_params() @ rows.T)
        )
        assert_allclose(result.get_prediction(rows).se, expected, rtol=1e-8)
        if isinstance(model, statsmodels.Poisson):
            assert_allclose(result.get_prediction(rows, which="var").se, expected, rtol=1e-8)


def test_a_wide_summary_advises_only_what_works():
    frame = {"g": pd.Categorical(np.arange(10_000) % 5000), "y": np.sin(np.arange(10_000))}
    notes = " ".join(glmcore.fit("y ~ g", frame).summary().notes)
    assert "more than 4,096" in notes and "std_errors()" not in notes


def test_a_path_plot_shows_names_as_typed():
    path = glmcore.fit_path({"_x": FRAME.a, "$b$": FRAME.b}, FRAME.y, n_penalties=3)
    assert [text.get_text() for text in path.plot().get_legend().get_texts()] == ["_x", r"\$b\$"]


def test_a_zero_inflated_residual_is_that_of_one_copy_of_a_row():
    copies = 1 + FRAME.g.to_numpy() % 3
    counted = glmcore.fit_zero_inflated("z ~ a | c", FRAME, freq_weights=copies)
    repeated = glmcore.fit_zero_inflated("z ~ a | c", FRAME.loc[FRAME.index.repeat(copies)])
    assert_allclose(np.repeat(counted.residuals(), copies), repeated.residuals(), atol=1e-6)


def test_every_interval_doubts_a_level_that_looks_like_an_alpha():
    gam = glmcore.fit_gam("y ~ s(a)", FRAME, "poisson")
    mixture = glmcore.fit_zero_inflated("z ~ a | c", FRAME)
    for interval in (
        lambda: gam.partial_effect("a", level=0.05),
        lambda: gam.plot_terms(0.05),
        lambda: mixture.predict_interval(FRAME, level=0.05),
    ):
        with pytest.warns(glmcore.ModelWarning, match="pass level=0.95"):
            interval()


def test_a_kind_in_the_place_of_the_level_is_named():
    with pytest.raises(ValueError, match="level is 'hc1', but must be between 0 and 1"):
        poisson("y ~ a").conf_int("hc1")


def test_a_member_is_not_rounded():
    batch = poisson("y ~ a", l2=[[0.0], [1.0]])
    for member in (0.7, "first"):
        with pytest.raises(ValueError, match=f"member is {member!r}, but the batch has shape"):
            batch.summary(member=member)


def test_a_synonym_of_the_kind_keeps_the_hint_of_overdispersion():
    assert "quasipoisson" in str(poisson("z ~ a").summary("nonrobust"))
