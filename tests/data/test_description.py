"""Formulas, named columns and terms, through every fitting function.

The expected values are those of the same model with its columns and vectors built by hand.
"""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import glmcore

rng = np.random.default_rng(1)
N = 240
FRAME = pd.DataFrame(
    {
        "id": np.arange(N),
        "age": rng.normal(size=N),
        "region": rng.choice(["east", "north", "west"], N),
        "sex": rng.choice(["f", "m"], N),
        "state": np.arange(N) % 4,
        "years": rng.uniform(0.5, 3, N),
        "w": rng.integers(1, 4, N),
    }
)
RATE = np.exp(1 + 0.5 * FRAME.age + 0.6 * (FRAME.region == "west") - 0.4 * (FRAME.sex == "m"))
FRAME["claims"] = rng.poisson(FRAME.years * RATE) * (rng.random(N) > expit(FRAME.age - 1))
Y, LOG_YEARS = FRAME.claims.to_numpy(), np.log(FRAME.years.to_numpy())
DUMMIES = pd.get_dummies(FRAME[["age", "region", "sex"]]).to_numpy(float)
REDUCED, COLUMNS = DUMMIES[:, [0, 2, 3, 5]], FRAME[["age", "region", "sex"]]
FORMULA = "claims ~ age + region + sex"


def test_from_a_formula_to_saved_predictions_in_four_lines(tmp_path):
    formula = "claims ~ . - id - w"
    cv = glmcore.cross_validate(formula, FRAME, "poisson", exposure="years", folds="state")
    cv.best.save(tmp_path / "model.json")
    predicted = glmcore.load(tmp_path / "model.json").predict(FRAME.drop(columns="claims"))

    expected = glmcore.cross_validate(DUMMIES, Y, "poisson", offset=LOG_YEARS, folds=FRAME.state)
    assert list(cv.best.terms) == ["age", "region", "sex"]
    assert_allclose(cv.mean_deviance, expected.mean_deviance, rtol=1e-6)
    assert_allclose(predicted, expected.best.predict(DUMMIES, LOG_YEARS), rtol=1e-6)


def last(result):
    return result[-1] if isinstance(result, glmcore.Path) else getattr(result, "best", result)


ENTRIES = {
    "fit": (glmcore.fit, {"family": "poisson"}),
    "path": (glmcore.fit_path, {"family": "poisson", "l1": [20.0, 2.0]}),
    "cv": (glmcore.cross_validate, {"family": "poisson", "l1": [20.0, 2.0]}),
    "gam": (glmcore.fit_gam, {"family": "poisson", "smooth": "age", "smoothing": 1.0}),
    "zero-inflated": (glmcore.fit_zero_inflated, {}),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def test_names_values_and_formulas_are_one_model(entry, library):
    (function, options), frame = ENTRIES[entry], library(FRAME)
    plain = last(function(COLUMNS, Y, weights=FRAME.w, offset=LOG_YEARS, **options))
    expected = plain.predict(COLUMNS, offset=LOG_YEARS)
    named = library(FRAME[[*COLUMNS, "w", "years"]])
    for given in ((FORMULA, frame), (named, Y)):
        for shift in ({"exposure": "years"}, {"offset": "log(years)"}):
            fit = last(function(*given, weights="w", **shift, **options))
            assert fit.parameter_names == plain.parameter_names
            assert_allclose(fit.predict(frame), expected, rtol=1e-6)
            assert_allclose(fit.fitted_values(), expected, rtol=1e-6)
            assert_allclose(fit.predict(frame, exposure=1), expected / FRAME.years, rtol=1e-6)
            assert_allclose(fit.predict(frame, offset=0), expected / FRAME.years, rtol=1e-6)


def test_an_offset_and_an_exposure_add_up():
    fit = glmcore.fit("claims ~ age + offset(w / 9)", FRAME, "poisson", exposure="years")
    X = FRAME[["age"]].to_numpy()
    plain = glmcore.fit(X, Y, "poisson", offset=LOG_YEARS + FRAME.w / 9)
    assert_allclose(fit.predict(FRAME), plain.fitted_values())
    assert_allclose(fit.predict(FRAME, exposure=1), plain.predict(X, FRAME.w / 9))


def test_exposure_on_every_backend(any_backend):
    X, years = any_backend(REDUCED), any_backend(FRAME.years)
    expected = glmcore.fit(REDUCED, Y, "poisson", offset=LOG_YEARS)
    fit = glmcore.fit(X, Y, "poisson", exposure=years)
    any_backend.check(fit.predict(X, exposure=years), expected.predict(REDUCED, LOG_YEARS))
    any_backend.check(fit.fitted_values("link"), expected.predict(REDUCED, LOG_YEARS, "linear"))


def test_exposure_success_and_terms_under_jax():
    import jax

    def estimates(labels, years):
        options = {"exposure": years, "link": "cloglog", "l2": {"x1": 3.0}, "success": 3}
        return glmcore.fit(REDUCED, labels, "binomial", **options).coef

    options = {"offset": LOG_YEARS, "link": "cloglog", "l2": [0, 3, 0, 0]}
    expected = glmcore.fit(REDUCED, Y > 2, "binomial", **options).coef
    with jax.enable_x64(True):
        found = jax.jit(estimates)(np.where(Y > 2, 3.0, 7.0), FRAME.years.to_numpy())
    assert_allclose(found, expected, rtol=1e-6)


def test_a_smooth_in_a_formula():
    gam = glmcore.fit_gam(
        "claims ~ . - id - w - state + s(age, k=6)", FRAME, "poisson", offset="log(years)"
    )
    smooth = glmcore.Spline("age", df=6)
    expected = glmcore.fit_gam(COLUMNS, Y, "poisson", smooth=smooth, offset=LOG_YEARS)
    assert {name: len(at) for name, at in gam.terms.items()} == {"region": 2, "sex": 1, "s(age)": 5}
    assert_allclose(gam.predict(FRAME), expected.fitted_values(), rtol=1e-6)
    assert gam.wald_test("s(age)") == gam.wald_test("age")
    logged = glmcore.fit_gam("claims ~ s(log(years), df=5)", FRAME, "poisson", smoothing=1)
    by_hand = glmcore.fit_gam(
        LOG_YEARS[:, None], Y, "poisson", smooth=glmcore.Spline(0, 5), smoothing=1
    )
    assert_allclose(logged.predict(FRAME), by_hand.fitted_values(), rtol=1e-6)


def test_two_parts_in_a_formula():
    fit = glmcore.fit_zero_inflated(FORMULA + " | age", FRAME, exposure="years")
    expected = glmcore.fit_zero_inflated(REDUCED, Y, REDUCED[:, :1], offset=LOG_YEARS)
    assert_allclose(fit.std_errors(), expected.std_errors(), rtol=1e-6)
    assert_allclose(fit.predict(FRAME), expected.predict(REDUCED, REDUCED[:, :1], LOG_YEARS))
    assert fit.parameter_names[-2:] == ("inflation intercept", "inflation age")
    assert fit.coef[fit.terms["inflation age"]] == fit.inflation.coef
    third = glmcore.fit_zero_inflated("claims ~ age | age - 1", FRAME, "negative_binomial")
    assert third.shape > 0 and third.parameter_names == ("intercept", "age", "inflation age")


def test_penalties_and_bounds_by_term():
    """Only the penalized term keeps its first level."""
    given = {
        "l2": {"region": 5},
        "l1": {"age": 2},
        "lower": {"sex": 0},
        "upper": {"region[west]": 0.1},
    }
    fit = glmcore.fit(FORMULA, FRAME, "poisson", **given)
    arrays = {"l2": [0, 5, 5, 5, 0], "l1": [2, 0, 0, 0, 0], "lower": [-np.inf] * 4 + [0]}
    upper = [np.inf, np.inf, np.inf, 0.1, np.inf]
    expected = glmcore.fit(DUMMIES[:, [0, 1, 2, 3, 5]], Y, "poisson", upper=upper, **arrays)
    assert_allclose(fit.coef, expected.coef, atol=1e-7)
    assert_array_equal(fit.terms["region"], [1, 2, 3])
    path = glmcore.fit_path(FORMULA, FRAME, "poisson", penalty_factor={"sex": 0}, n_penalties=2)
    assert np.flatnonzero(path.coef[0]).tolist() == path[0].terms["sex"].tolist() == [4]
    mixed = glmcore.fit("claims ~ region * sex", FRAME, "poisson", l2={"sex:region": 1})
    assert {k: len(at) for k, at in mixed.terms.items()} == {"region": 2, "sex": 1, "region:sex": 6}


def test_terms_are_not_found_by_parsing_names():
    frame = pd.DataFrame({"dose": np.repeat(["0", "low", "mix 1:2"], 4), "x": np.arange(12.0) % 4})
    frame["y"] = [4, 5, 6, 5, 5, 6, 4, 6, 19, 22, 20, 18]
    test = glmcore.fit("y ~ dose", frame, "poisson").wald_test("dose")
    totals = np.array([20, 21, 79])  # the logarithm of each has the variance 1 / total
    logs = np.log(totals) - np.average(np.log(totals), weights=totals)
    assert (test.statistic, test.df) == (pytest.approx(totals @ logs**2), 2)
    fit = pickle.loads(pickle.dumps(glmcore.fit("y ~ dose * x", frame, "poisson")))
    assert fit.wald_test("dose:x") == fit.wald_test("x : dose") == fit.wald_test(np.eye(6)[4:])
    assert glmcore.fit("y ~ dose:C(x > 1)", frame).wald_test("dose:C(x > 1)").df == 5


def test_clusters_by_name_survive_dropped_rows_and_a_later_sort():
    frame = FRAME.assign(
        age=FRAME.age.where(FRAME.id % 11 > 0), g=(FRAME.id % 50).map("g{}".format)
    )
    fit = glmcore.fit(FORMULA, frame, "poisson", missing="drop")
    expected = fit.std_errors("cluster", frame.g.to_numpy())
    frame.sort_values("years", inplace=True)
    assert_allclose(fit.std_errors("cluster", "g"), expected, 1e-14)  # summed in another order
    assert_array_equal(fit.std_errors("HC3"), fit.std_errors("hc3"))


def test_named_columns_of_a_dask_frame():
    import dask.dataframe as dd

    chunked = dd.from_pandas(FRAME[[*COLUMNS, "w", "years"]], npartitions=3)
    options = {"weights": "w", "exposure": "years", "l2": {"region": 2}}
    fit = glmcore.fit(chunked, Y, "poisson", **options)
    expected = glmcore.fit(FORMULA, FRAME, "poisson", **options).fitted_values()
    assert_allclose(fit.predict(chunked).compute(), expected, rtol=1e-6)


def test_a_summary_says_what_was_fitted(tmp_path):
    options = {"weights": "w", "exposure": FRAME.years, "l2": {"age": 2}, "lower": 0}
    glmcore.fit(FORMULA, FRAME, glmcore.Tweedie(1.3), **options).save(tmp_path / "fit.json")
    summary = glmcore.load(tmp_path / "fit.json").summary()
    assert dict(summary.model) == {
        "Formula": FORMULA,
        "Response": "claims",
        "Tweedie power": "1.3",
        "Weights": "w",
        "Exposure": "years",
        "Reference levels": "region = east, sex = f",
        "Penalty": "l2 = 2 for age",
        "Bounds": "lower = 0",
    }
    assert all(text in str(summary) and text in summary._repr_html_() for _, text in summary.model)
    labelled = glmcore.fit("sex ~ age", FRAME, "binomial", success="f").summary()
    assert dict(labelled.model)["Success"] == "'f', against 'm'"


def test_a_lasso_summary_counts_its_zeros():
    X = np.c_[FRAME.age, np.random.default_rng(0).normal(size=(N, 300))]
    fit = glmcore.fit_path(X, 3 * X[:, 200], l1=[50.0], l1_ratio=0.5)[0]
    text = str(fit.summary())
    assert "x200" in text and "x0 " not in text and "(300 more are zero)" in text
    assert "l1 = 50; l2 = 25" in text and len(fit.summary().to_frame()) == 302
    assert "Penalty" not in str(fit.refit().summary())


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (glmcore.fit, "claims ~ s(age)", {}, "needs glmcore.fit_gam"),
        (glmcore.fit, "claims ~ age | sex", {}, "is for fit_zero_inflated"),
        (glmcore.fit, FORMULA, {"l2": {"regio": 1}}, "l2 names 'regio'.*'age', 'region', 'sex'"),
        (glmcore.fit, FORMULA, {"l1": {"region": [1, 2]}}, "term's 3 coefficients"),
        (glmcore.fit, FORMULA, {"l1": {"age": -1}}, "must be >= 0"),
        (glmcore.fit, FORMULA, {"exposure": "age"}, r"exposure\[\d+\] is -"),
        (glmcore.fit, FORMULA, {"exposure": "state"}, r"exposure\[0\] is 0.*give it weight 0"),
        (glmcore.fit, FORMULA, {"success": 1}, "only the binomial"),
        (glmcore.cross_validate, FORMULA, {"folds": "stat"}, "folds is 'stat'.*'id', 'age'"),
        (glmcore.fit_gam, FORMULA, {}, "write s"),
        (glmcore.fit_gam, "claims ~ s(age):sex", {}, "in an interaction"),
        (glmcore.fit_gam, "claims ~ s(age, years)", {}, "several columns"),
        (glmcore.fit_gam, "claims ~ s(age, bs='tp')", {}, "has bs, but"),
        (glmcore.fit_gam, "claims ~ s(region)", {}, "categorical"),
        (glmcore.fit_zero_inflated, "claims ~ age | age | sex", {}, "at most one"),
        (glmcore.fit_zero_inflated, "claims ~ age | offset(w)", {}, "the first part"),
        (glmcore.fit_zero_inflated, FORMULA, {"Z": REDUCED}, "Z is given beside a formula"),
    ],
)
def test_bad_descriptions(function, formula, options, message):
    with pytest.raises(ValueError, match=message):
        function(formula, FRAME, **options)


def test_a_name_needs_a_frame():
    with pytest.raises(ValueError, match="weights is 'w', but X is no data frame"):
        glmcore.fit(REDUCED, Y, weights="w")
    with pytest.raises(ValueError, match="clusters is 'id', but X was no data frame"):
        glmcore.fit(REDUCED, Y).std_errors("cluster", "id")


def test_a_column_named_intercept_is_told_from_the_intercept(rng):
    frame = pd.DataFrame(rng.normal(size=(30, 3)), columns=["y", "x", "intercept"])
    fit = glmcore.fit("y ~ x + intercept", frame)
    assert fit.parameter_names == ("(intercept)", "x", "intercept")
    assert fit.summary().to_frame().loc["intercept", "coef"] == fit.coef[1]
