"""The multinomial model as people use it. Its numbers are held against R in conformance/."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import glmcore
from glmcore import Multinomial

N, RNG = 240, np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RNG.normal(size=N), "b": RNG.normal(5, size=N)})
FRAME = FRAME.assign(g=RNG.choice(list("ens"), N), w=RNG.integers(0, 5, N), c=np.arange(N) % 45)
ETA = np.c_[np.zeros(N), FRAME.a + (FRAME.g == "n"), FRAME.b - 5 - FRAME.a]
CODES, COUNTS = np.argmax(ETA + RNG.gumbel(size=ETA.shape), axis=1), RNG.poisson(np.exp(ETA / 2))
X, Y = FRAME[["a", "b"]].to_numpy(), np.array(["lo", "mid", "top"])[CODES]
FRAME = FRAME.assign(y=Y, u=COUNTS[:, 0], v=COUNTS[:, 1], z=COUNTS[:, 2])
FORMULA = "y ~ a + b + g"


def fit(X, y, family="multinomial", **options):
    return glmcore.fit(X, y, family, **options)


def same(a, b, atol=1e-7):
    assert_allclose(a.coef, b.coef, 0, atol)
    assert_allclose(a.intercept, b.intercept, 0, 10 * atol)


@pytest.mark.parametrize(
    "y",
    [
        list(Y),
        Y[:, None],
        10 * CODES - 7,
        CODES + 0.5,
        pd.Series(Y, dtype="category"),
        pd.Series(CODES, dtype="Int64"),
        pl.Series(Y),
        np.datetime64("2020-01-01") + CODES,
        np.eye(3, dtype=bool)[CODES],
        sp.csr_array(np.eye(3)[CODES]),
        pd.get_dummies(Y),
    ],
)
def test_labels_of_any_type(y):
    same(fit(X, y), fit(X, Y))


def test_the_first_class_is_the_reference_and_can_be_chosen():
    plain, order = fit(X, Y), ["top", "lo", "mid"]
    assert plain.classes == ("lo", "mid", "top") and plain.predict(X).shape == (N, 3)
    assert plain.parameter_names[:2] == ("mid: intercept", "mid: x0")
    for other in (fit(X, Y, Multinomial(classes=order)), fit(X, pd.Categorical(Y, ["x", *order]))):
        assert other.classes == tuple(order)
        assert_allclose(other.coef, (plain.coef - plain.coef[2])[[2, 0, 1]], atol=1e-8)
        assert np.array_equal(other.predict(X, "class"), plain.predict(X, "class"))


def test_a_penalty_treats_the_classes_alike():
    four = np.where(FRAME.g == "s", 3, CODES)
    for options in ({"l1": 1.0}, {"l1": [0, 2.0], "lower": [-np.inf, -0.3]}, {"l2": [0, 3.0]}):
        a, b = fit(X, four, **options), fit(X, 3 - four, **options)
        assert_allclose(a.coef, b.coef[::-1], atol=1e-7)
        assert_allclose(a.intercept, b.intercept[::-1], atol=1e-6)


def test_counts_are_repeated_rows_with_their_own_likelihood():
    rows, classes = np.nonzero(COUNTS)
    long = fit(X[rows], classes, freq_weights=COUNTS[rows, classes])
    for found in (fit(X, COUNTS), fit("cbind(u, v, z) ~ a + b", FRAME)):
        same(found, long)
        assert_allclose(found.std_errors(), long.std_errors())
    logs = stats.multinomial.logpmf(COUNTS, COUNTS.sum(axis=1), found.predict(FRAME))
    assert_allclose(found.log_likelihood, logs.sum())
    assert_allclose(
        [found.deviance_of(FRAME), (found.residuals("deviance") ** 2).sum()], found.deviance
    )
    assert found.classes == ("u", "v", "z")


def test_weights_are_repeated_rows_in_a_fit_a_path_and_cross_validation():
    rows, folds = np.repeat(np.arange(N), FRAME.w), np.arange(N) % 3
    same(fit(X, Y, weights=FRAME.w), fit(X[rows], Y[rows]))
    options = {"family": "multinomial", "n_penalties": 5, "standardize": True}
    a = glmcore.cross_validate(X, Y, weights=FRAME.w, folds=folds, **options)
    b = glmcore.cross_validate(X[rows], Y[rows], folds=folds[rows], **options)
    same(a.path, b.path)
    assert_allclose(a.mean_deviance, b.mean_deviance, 1e-6)


@pytest.mark.parametrize("options", [{}, {"groups": [0, 1]}, {"family": Multinomial(True)}])
def test_a_path_begins_where_the_first_column_enters(options):
    options = {"family": "multinomial", "penalty_factor": [1, 0], "weights": FRAME.w} | options
    top = glmcore.fit_path(X, Y, n_penalties=1, **options).l1[0]
    path = glmcore.fit_path(X, Y, l1=[top, 0.999 * top, 0], **options)
    assert not path.coef[0, :, 0].any() and path.coef[1, :, 0].any()
    same(path[2], unpenalized := fit(X, Y, weights=FRAME.w))
    assert_allclose(path[2].std_errors(), unpenalized.std_errors(), 1e-6)


def test_a_group_holds_its_columns_in_all_classes():
    by_groups = fit(X, Y, groups=[0, 1], l1_group=20)
    same(by_groups, fit(X, Y, Multinomial(grouped=True), l1=20 * np.sqrt(3)))
    found = fit(FORMULA, FRAME, groups="terms", l1_group=6)
    assert not found.coef[:, found.terms["g"]].any() and found.coef[:, :2].all()
    assert_allclose(found.refit().coef[:, :2], fit(X, Y).coef, atol=1e-7)


def test_a_weak_penalty_on_many_rows_does_not_crawl():
    for options in ({"l1": 1e-3}, {"l1": 1e-3, "l2": 1e-3}):
        found = fit(X, np.where(FRAME.g == "s", 3, CODES), weights=1e4, **options)
        assert found.converged and found.n_iter < 15


@pytest.mark.parametrize("options", [{"l2": 0.5}, {}, {"sparse": True, "l2": 0.5}])
def test_many_classes_and_columns_agree_with_scikit_learn(options):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(4000, 24)) + rng.normal(size=(4000, 1))
    A = A * (rng.random(A.shape) < (0.2 if options.get("sparse") else 1))
    y = np.argmax(A @ rng.normal(0, 0.2, (24, 7)) + rng.gumbel(size=(4000, 7)), axis=1)
    ours = fit(sp.csr_array(A) if options.get("sparse") else A, y, l2=options.get("l2", 0))
    theirs = LogisticRegression(C=1 if options else np.inf, solver="newton-cg", tol=1e-10).fit(A, y)
    assert_allclose(ours.predict(A), theirs.predict_proba(A), atol=1e-6)


def test_batches():
    found = fit(X, np.stack([Y, Y[::-1]]), l2=np.array([0, 2.0])[:, None, None])
    assert found.coef.shape == (2, 2, 3, 2) and found.predict(X).shape == (2, 2, N, 3)
    assert_allclose(found.coef[0, 1], fit(X, Y[::-1]).coef, atol=1e-7)
    assert_allclose(found.std_errors()[0, 0, 3:], fit(X, Y).std_errors(), 1e-6)
    assert_allclose(found.std_errors()[1, 0], fit(X, Y, l2=2).std_errors(), 1e-6)


def test_ridge_errors_are_those_of_the_centred_estimates():
    found, design = fit(X, Y, l2=2.0), np.c_[np.ones(N), X]
    bends = (
        np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x))
        for p, x in zip(found.predict(X), design)
    )
    centring = np.kron(np.eye(3) - 1 / 3, np.eye(3))
    inverse = np.linalg.pinv(sum(bends) + np.diag([0, 4, 4] * 3), hermitian=True, rcond=1e-12)
    assert_allclose(found.covariance(), centring @ inverse @ centring, atol=1e-9)
    assert_allclose(fit(X, Y, l2=2 * np.eye(2)).covariance(), found.covariance(), atol=1e-9)
    assert found.wald_test("x0").df == 2 and list(found.anova("wald").to_frame().df) == [2, 2]


def test_tests_of_terms_are_over_all_classes():
    full, reduced = fit(FORMULA, FRAME), fit("y ~ a + b", FRAME)
    expected = reduced.deviance - full.deviance, 4
    assert_allclose(full.anova().to_frame().loc["g", ["statistic", "df"]], expected)
    assert_allclose(full.lr_test(reduced)[:2], expected)
    assert_allclose(full.wald_test("top: a").p_value, full.p_values()[6])
    low = full.conf_int(method="profile", terms="mid: a")[0, 0]
    assert abs(low - full.conf_int(terms="mid: a")[0, 0]) < 0.05
    assert_allclose(full.contrasts("g").to_frame().difference["top: n - e"], full.coef[2, 2])
    assert_allclose(
        full.summary(exponentiate=True).to_frame().ratio["mid: a"], np.exp(full.coef[1, 0])
    )


def test_effects_and_intervals_follow_the_delta_method():
    found = fit(X, Y)
    theta = np.c_[found.intercept, found.coef][1:].ravel()

    def shares(theta, A):
        return special.softmax(np.c_[np.ones(len(A)), A] @ np.r_[0, 0, 0, theta].reshape(3, 3).T, 1)

    def with_errors(function):
        slopes = [function(theta + h) - function(theta - h) for h in 1e-5 * np.eye(6)]
        slopes = np.transpose(slopes) / 2e-5
        return function(theta), np.sqrt(np.diag(slopes @ found.covariance() @ slopes.T))

    expected = with_errors(
        lambda t: (shares(t, X + [1e-4, 0]) - shares(t, X - [1e-4, 0])).mean(0) / 2e-4
    )
    table = found.marginal_effects().to_frame().loc[["lo: x0", "mid: x0", "top: x0"]]
    assert_allclose([table["effect"], table["std err"]], expected, 1e-5)
    odds, errors = with_errors(lambda t: special.logit(shares(t, X[:1])[0]))
    assert_allclose(
        found.predict_interval(X[:1])[1][0], special.expit(odds + 1.959964 * errors), 1e-6
    )


def test_plots_show_every_class():
    found, cv = fit(FORMULA, FRAME), glmcore.cross_validate(X, Y, "multinomial", n_penalties=4)
    assert [t.get_text() for t in found.plot_effect("a").get_legend().get_texts()] == [
        "lo",
        "mid",
        "top",
    ]
    assert len(found.plot_effect("g").get_yticks()) == 9
    assert found.plot_coefficients().get_yticklabels()[-1].get_text() == "top: g[s]"
    assert "top: x1" in [text.get_text() for text in cv.path.plot().get_legend().get_texts()]
    assert cv.plot().get_ylabel() == "mean held-out deviance"
    pyplot.close("all")


def test_files_and_pickles(tmp_path):
    cv = glmcore.cross_validate(FORMULA, FRAME, Multinomial(grouped=True), n_penalties=3)
    for found in (fit(FORMULA, FRAME), fit(FORMULA, FRAME, l2=1), cv):
        found.save(tmp_path / "fit.json")
        for copy in (glmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(found))):
            a, b = (getattr(result, "best", result) for result in (found, copy))
            assert str(a.summary()) == str(b.summary())
            assert np.array_equal(a.predict(FRAME), b.predict(FRAME[["g", "b", "a"]]))


def test_dask_gives_the_same():
    ordered = FRAME.sort_values("y", ignore_index=True)  # so that no partition has every class
    chunked, local = dd.from_pandas(ordered, npartitions=3), fit(FORMULA, ordered, weights="w")
    same(found := fit(FORMULA, chunked, weights="w"), local)
    assert_allclose(found.std_errors("cluster", "c"), local.std_errors("cluster", "c"), 1e-6)
    assert_allclose(found.predict(chunked).compute(), local.predict(ordered), 1e-6)
    assert list(found.predict(chunked, "class").compute()) == list(local.predict(ordered, "class"))
    A = da.from_array(X, (100, 2))
    same(fit(A, da.from_array(COUNTS, (70, 3)), l1=2), fit(X, COUNTS, l1=2))
    options = {"family": "multinomial", "l1": [20, 2], "folds": np.arange(N) % 3}
    a, b = (glmcore.cross_validate(M, CODES, **options) for M in (A, X))
    assert_allclose(a.mean_deviance, b.mean_deviance, 1e-6)
    assert glmcore.cross_validate(A, da.from_array(CODES, 100), **options | {"folds": 2}).best_index


def test_separation_is_named_and_a_penalty_is_quiet():
    some = FRAME[(FRAME.g != "n") | (FRAME.y != "lo")]
    with pytest.warns(glmcore.SeparationWarning, match=r"by g\[n\] \(which has no 'lo'\):"):
        assert not fit(FORMULA, some).converged
    with pytest.warns(glmcore.SeparationWarning, match="by x2:"):
        assert not fit(np.c_[X, CODES == 2], Y, l2=[1, 1, 0]).converged
    assert fit(FORMULA, some, l2=0.1).converged
    assert fit([[0], [1]], [[1, 2, 3], [3, 2, 1]]).converged  # an exact fit is no alarm


def test_collinear_and_far_columns():
    plain = fit(X, Y)
    with pytest.warns(glmcore.RankWarning, match="coefficient 0: x2. "):
        found = fit(np.c_[X, X.sum(axis=1)], Y)
    assert not found.coef[:, 2].any() and np.isnan(found.std_errors()[[3, 7]]).all()
    far = X * [1e-6, 1e3] + [0, 1.7e9]
    assert_allclose(fit(far, Y).predict(far), plain.predict(X), atol=1e-7)
    tied = fit(np.c_[X, X[:, 0], 0 * CODES, 0 * CODES + 1], Y, l1=2)
    assert_allclose(tied.coef, np.c_[fit(X, Y, l1=2).coef, np.zeros((3, 3))], atol=1e-7)
    assert_allclose(fit(X, Y, l1=1e9).predict(X[:1])[0], np.bincount(CODES) / N)


def test_starts_limits_and_callbacks():
    plain, seen = fit(X, Y), []
    same(fit(X, Y, l1=2, start=plain, callback=seen.append), lasso := fit(X, Y, l1=2))
    same(seen[-1], lasso)
    assert fit(X, Y, start=plain).n_iter == 0
    with pytest.warns(glmcore.ConvergenceWarning, match="raise max_iter"):
        fit(X, Y, max_iter=2)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (["a"] * N, {}, "'a' in every row"),
        (Y[1:], {}, r"shape \(239,\), but X has 240 rows"),
        (COUNTS[1:], {}, r"counts must be \(240, K\)"),
        (-np.eye(3)[CODES], {}, "must be >= 0"),
        ([*Y[1:], None], {}, r"y\[239\] is missing"),
        (X[:, 0], {}, "looks like a measurement"),
        (pd.Series(Y)[::-1], {"weights": FRAME.w}, "index"),
        (Y, {"family": Multinomial(classes=["lo", "mid"])}, "is 'top', but the classes are"),
        (Y, {"weights": Y != "mid"}, "class 'mid' has no row"),
        (Y, {"offset": X[:, 0]}, "offset does not apply"),
        (Y, {"exposure": 2}, "exposure does not apply"),
        (Y, {"success": "lo"}, "success does not apply"),
        (Y, {"dispersion": 2}, "dispersion does not apply"),
        (Y, {"firth": True}, "firth does not apply"),
        (Y, {"link": "probit"}, "only the logit"),
        (Y, {"start": np.zeros(2)}, r"coefficients are \(3, 2\)"),
        (Y, {"family": Multinomial(True), "groups": [0, 1], "l1_group": 1}, "leave out grouped"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, y, **options)


def test_folds_are_stratified_and_must_leave_every_class():
    rare = np.where(np.arange(N) < 2, "rare", Y)
    assert glmcore.cross_validate(X, rare, "multinomial", l1=[5], folds=2).best.converged
    with pytest.raises(ValueError, match=r"fold.*class 'rare' has no row.*at least two folds"):
        glmcore.cross_validate(X, rare, "multinomial", l1=[5], folds=np.arange(N) // 80)


def test_a_far_row_that_is_fitted_perfectly_changes_nothing():
    near, far = fit(X, Y, l2=1), fit(np.r_[X, [[1e9, 5]]], [*Y, "mid"], l2=1)
    same(far, near)
    assert_allclose(far.std_errors(), near.std_errors(), 1e-6)


def test_a_wide_fit_has_errors_for_small_terms_unless_it_is_penalized():
    rows = np.arange(12_600)
    frame = pd.DataFrame({"a": np.sin(rows), "y": rows % 3, "g": pd.Categorical(rows // 6)})
    table = fit("y ~ a + g", frame).summary().to_frame()
    assert np.isfinite(table["std err"][["1: a", "2: a"]]).all()
    assert "at most 4,096" in str(fit("y ~ a + g", frame, l2={"g": 1}).summary())


def test_a_very_weak_lasso_converges_on_classes_that_are_nearly_separated():
    iris = pytest.importorskip("sklearn.datasets").load_iris()
    assert fit(iris.data, iris.target, l1=1e-6).converged


def test_a_weak_ridge_converges_although_most_rows_are_fitted_perfectly():
    digits = pytest.importorskip("sklearn.datasets").load_digits()
    found = fit(digits.data, digits.target, l2=1e-3)
    residuals = found.predict(digits.data) - np.eye(10)[digits.target]
    assert found.converged and abs(residuals.T @ digits.data + 2e-3 * found.coef).max() < 1e-9


def test_a_lasso_on_unix_times_keeps_the_digits_of_its_statistics():
    far, near = (glmcore.fit_path(X + at, Y, "multinomial", n_penalties=8) for at in (1.7e11, 0))
    assert_allclose([f.deviance for f in far], [f.deviance for f in near], 1e-5)


def test_a_refit_of_groups_has_reference_levels_again():
    found, plain = fit(FORMULA, FRAME, groups="terms", l1_group=0.1).refit(), fit(FORMULA, FRAME)
    assert_allclose(found.coef, np.insert(plain.coef, 2, 0, axis=1), atol=1e-7)
