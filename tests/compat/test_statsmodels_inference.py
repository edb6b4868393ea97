"""Tests, intervals for predictions and distributions, against statsmodels' own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmcore.compat.statsmodels as ours

from .test_statsmodels import EXOG, X, Y, build, fitted, hushed


def theirs(key):
    with hushed():
        start = fitted(key).params
        return build(sm, key).fit(start_params=start, method="newton", disp=0)


@pytest.mark.parametrize("key", ["logit", "probit", "poisson", "nb2", "nb1", "zinb2"])
@pytest.mark.filterwarnings("ignore:the model was fitted with an")
def test_wald_tests_and_predictions(key):
    own, peer = fitted(key), theirs(key)
    R = np.random.default_rng(0).normal(size=(2, len(own.params)))
    for constraints in (R, (R, [0.1, -0.2]), "x1 = x2, 2 * x3 = 0.1"):
        a, b = own.t_test(constraints), peer.t_test(constraints)
        assert_allclose([a.effect, a.sd, a.tvalue], [b.effect, b.sd, b.tvalue], rtol=1e-4)
        assert_allclose(a.conf_int(), b.conf_int(), atol=1e-5)
        assert_allclose(a.summary().to_frame()["p"], b.pvalue, atol=1e-5)
        for name in ("wald_test", "f_test"):
            a, b = getattr(own, name)(constraints), getattr(peer, name)(constraints)
            assert_allclose([a.statistic, a.pvalue], [b.statistic, b.pvalue], rtol=1e-4, atol=1e-6)
    rows = {"exog": own.model.exog[:5]}
    if key == "zinb2":
        rows["exog_infl"] = own.model.exog_infl[:5]
    questions = [{}, {"which": "linear"}, {"average": True, "agg_weights": np.arange(5) / 2}]
    if key in ("poisson", "zinb2"):
        questions.append({"which": "prob", "y_values": np.arange(3), "average": True})
    for question in questions:
        with hushed():
            expected = peer.get_prediction(**rows, **question).summary_frame()
        found = own.get_prediction(**rows, **question).summary_frame()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


@pytest.mark.parametrize("key", ["logit", "poisson", "nb2", "nb1", "geometric"])
def test_distributions(key):
    own = fitted(key)
    with hushed():
        expected = build(sm, key).get_distribution(own.params)
    assert_allclose(own.get_distribution().cdf(0.5), expected.cdf(0.5), rtol=1e-10)
    assert_allclose(own.get_distribution().var(), expected.var(), rtol=1e-10)


@pytest.mark.parametrize("key", ["logit", "probit", "poisson"])
def test_the_score_test(key):
    own, peer = fitted(key).score_test(X[:, :2] ** 2), theirs(key).score_test(X[:, :2] ** 2)
    assert_allclose(own[:2], np.ravel([peer.statistic, peer.pvalue]), rtol=1e-6)


def test_a_formulas_names_are_understood():
    frame = pd.DataFrame({"y": Y, "x": X[:, 0], "g": np.arange(len(Y)) % 3})
    result = ours.Poisson.from_formula("y ~ x + C(g)", frame).fit(disp=0)
    test = result.t_test("C(g)[T.1] = C(g)[T.2]")
    assert_allclose(test.effect, result.params["C(g)[T.1]"] - result.params["C(g)[T.2]"])
    assert list(result.get_prediction(frame[5:7]).summary_frame().index) == [5, 6]


@pytest.mark.parametrize(
    ("text", "R", "q"),
    [
        ("x1 = -1e-3", [[0, 1, 0]], [-0.001]),
        ("(x1 = -x2), const", [[0, 1, 1], [1, 0, 0]], [0, 0]),
        ("x1 = x2 = 2", [[0, 1, -1], [0, 0, 1]], [0, 2]),
        (["x1 / 2 - (x2 - 1) * 3"], [[0, 0.5, -3]], [-3]),
    ],
)
def test_constraints_as_text(text, R, q):
    result = ours.Poisson(Y, EXOG[:, :3]).fit(disp=0)
    assert_allclose(result.t_test(text).tvalue, result.t_test((R, q)).tvalue)


def test_a_column_of_unix_times_keeps_its_intervals():
    late = EXOG + 1.7e9 * (np.arange(EXOG.shape[1]) == 1)
    plain, shifted = (ours.Poisson(Y, exog).fit(disp=0) for exog in (EXOG, late))
    assert_allclose(shifted.get_prediction().se, plain.get_prediction().se, rtol=1e-3)
    assert_allclose(shifted.get_margeff().margeff_se, plain.get_margeff().margeff_se, rtol=1e-3)
    assert_allclose(shifted.score_test(X**2), plain.score_test(X**2), rtol=1e-3)


def test_what_cannot_be_tested():
    plain, lasso = fitted("poisson"), ours.Poisson(Y, EXOG).fit_regularized(alpha=300, disp=0)
    trimmed = np.eye(EXOG.shape[1])[lasso.trimmed]
    assert np.isnan(lasso.t_test(trimmed).pvalue).all()
    assert np.isnan(lasso.model.fit_regularized(alpha=1e9, disp=0).t_test("x1").sd).all()
    assert "not valid" in " ".join(str(lasso.t_test("const")).split())
    for call, argument, message in [
        (lasso.wald_test, trimmed, "no standard error"),
        (plain.wald_test, "x1, 2 * x1", "repeat"),
        (plain.t_test, "age = 0", "linear equations in"),
        (plain.t_test, "x1 * x2", "linear equations in"),
        (plain.t_test, "x1 >= 0", "linear equations in"),
        (plain.t_test, [1, 0], "r_matrix has shape"),
        (plain.score_test, X[:, 0], "repeats"),
        (plain.score_test, X[1:], "rows"),
        (lasso.score_test, X**2, "penalty"),
        (fitted("zip").get_distribution, None, "zero inflation"),
    ]:
        with pytest.raises((ValueError, NotImplementedError), match=message):
            call(argument)
