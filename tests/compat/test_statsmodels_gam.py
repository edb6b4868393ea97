"""LogitGam and its smoothers, against statsmodels' own."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.gam import generalized_additive_model as their_models
from statsmodels.gam import smooth_basis as theirs

from glmcore.compat import statsmodels as ours

from ..backends import open_backend
from ..gam_cases import case

X, y, _ = case("binomial")
X = 10 * X[:, :2]
VOTES, VOTED, _ = case("votes")
CUBIC = {"df": [8, 6], "degree": [3, 3]}
SMOOTHERS = [
    ("BSplines", X, CUBIC),
    ("BSplines", X, CUBIC | {"constraints": "center", "variable_names": ["u", "v"]}),
    ("BSplines", X, {"df": [9, 6], "degree": [5, 2], "include_intercept": [True, False]}),
    ("BSplines", X, CUBIC | {"knot_kwds": [{"spacing": "equal"}, {"knots": [3, 4]}]}),
    ("BSplines", X, CUBIC | {"knot_kwds": [{"lower_bound": -1, "upper_bound": 12}, {}]}),
    (
        "BSplines",
        X[:, 0],
        {"df": 6, "degree": 2, "knot_kwds": [{"all_knots": np.arange(-8, 20, 4)}]},
    ),
    ("BSplines", pd.DataFrame(VOTES[:, :2], columns=["age", "income"]), CUBIC),
    ("BSplines", np.clip(X, 3, 7), {"df": [9, 9], "degree": [3, 3]}),  # knots tie with the bounds
    ("CyclicCubicSplines", X, {"df": [7, 4]}),
    ("CyclicCubicSplines", VOTES[:, :2], {"df": [5, 3], "constraints": "center"}),
]


@pytest.mark.parametrize("kind, x, options", SMOOTHERS)
def test_smoothers_match(kind, x, options):
    mine, other = (getattr(module, kind)(x, **options) for module in (ours, theirs))
    assert_allclose(mine.basis, other.basis, atol=1e-10)
    assert_allclose(mine.transform(x[:7]), other.transform(np.asarray(x)[:7]), atol=1e-10)
    for name in ("col_names", "variable_names", "mask", "dim_basis", "k_variables", "nobs"):
        assert_array_equal(getattr(mine, name), getattr(other, name))
    for a, b in zip(mine.smoothers, other.smoothers, strict=True):
        assert_allclose(a.cov_der2, b.cov_der2, atol=1e-10 * abs(b.cov_der2).max())
        if kind == "BSplines":
            assert_allclose(a.knots, b.knots, atol=1e-12)
            assert_allclose(a.der_basis, b.der_basis, atol=1e-9)
            assert_allclose(a.der2_basis, b.der2_basis, atol=1e-9)


def test_a_matrix_of_constraints():
    plain = theirs.BSplines(X[:, 0], df=6, degree=3, include_intercept=True)
    held = ours.BSplines(X[:, 0], 6, 3, True, constraints=plain.transform(np.array([2.0, 5.0])))
    assert_allclose(held.transform([2.0, 5.0]), np.zeros((2, 4)), atol=1e-12)
    assert_allclose(held.basis, plain.basis @ held.smoothers[0].ctransf, atol=1e-12)


def test_new_points_beyond_the_knots():
    splines = ours.BSplines(X[:, 0], df=7, degree=3)
    last, end = X[:, 0].argmax(), X[:, 0].max()
    slope = theirs.BSplines(X[:, 0], df=7, degree=3).smoothers[0].der_basis[last]
    assert_allclose(splines.transform([end + 5])[0], splines.basis[last] + 5 * slope, atol=1e-10)
    mine, other = (m.CyclicCubicSplines(X, df=[7, 4]).transform(3 * X - 9) for m in (ours, theirs))
    assert_allclose(mine, other, atol=1e-10)


def test_a_frames_columns_are_matched_by_name():
    frame = pd.DataFrame(X, columns=["a", "b"])
    splines = ours.BSplines(frame, **CUBIC)
    assert_allclose(splines.transform(frame[["b", "a"]][:7]), splines.basis[:7])


def models(name, smoothers=ours):
    x, endog, alpha = (VOTES[:, :2], VOTED, [300, 20]) if name == "votes" else (X, y, [0.5, 2])
    kind, options = "BSplines", CUBIC | {"include_intercept": [True, False]}
    if name == "cyclic":
        kind, options = "CyclicCubicSplines", {"df": [7, 5], "constraints": "center"}
    offset = np.cos(np.arange(len(endog))) if name == "cyclic" else None
    mine, other = (getattr(module, kind)(x, **options) for module in (smoothers, theirs))
    return (
        ours.LogitGam(endog, mine, alpha, offset=offset),
        their_models.LogitGam(endog, other, alpha, offset=offset),
    )


@pytest.mark.parametrize("weight", [(), (0,), (30.0,)])
def test_likelihood_and_derivatives(weight, rng):
    mine, other = models("cyclic")
    params = rng.normal(size=10)
    for name in ("loglike", "loglikeobs", "score", "score_obs", "hessian"):
        assert_allclose(*(getattr(m, name)(params, *weight) for m in (mine, other)), atol=1e-9)
    assert mine.exog_names == other.exog_names


@pytest.mark.parametrize("smoothers", [ours, theirs], ids=["ours", "theirs"])
@pytest.mark.parametrize("name", ["simulated", "cyclic", "votes"])
def test_fit_matches(name, smoothers):
    mine, other = (m.fit(method="newton", disp=0) for m in models(name, smoothers))
    for field in ("params", "bse", "llf", "aic", "bic", "pvalues"):
        assert_allclose(getattr(mine, field), getattr(other, field), rtol=1e-6, atol=1e-8)
    assert_allclose(mine.predict(), other.predict(), atol=1e-8)


@pytest.mark.parametrize("method", ["l1", "l1_cvxopt_cp"])
@pytest.mark.parametrize("name, alpha", [("simulated", 2.0), ("cyclic", 8.0), ("votes", 3.0)])
def test_fit_regularized_matches(name, alpha, method):
    model, peer = models(name)
    mine = model.fit_regularized(method=method, alpha=alpha, disp=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        other = peer.fit_regularized(alpha=alpha, disp=0, acc=1e-13)
    best, reached = (alpha * abs(r.params).sum() - peer.loglike(r.params) for r in (mine, other))
    assert best <= reached + 1e-9 and 0 < mine.nnz_params < len(mine.params)
    assert_array_equal(mine.trimmed, other.trimmed)
    assert_allclose(mine.params, other.params, atol=1e-4)
    assert_allclose(mine.bse, other.bse, rtol=1e-4)
    assert_allclose([mine.llf, mine.aic, mine.bic], [other.llf, other.aic, other.bic], rtol=1e-5)


def test_fit_with_trim_holds_small_parameters_at_zero():
    model, peer = models("simulated")
    small = abs(model.fit(disp=0).params) < 0.5
    params = model.fit(trim=0.5, disp=0).params
    assert small.any() and not params[small].any()
    assert_allclose(peer.score(params)[~small], 0, atol=1e-7)


def test_any_of_statsmodels_smoothers_will_do():
    smoother = theirs.PolynomialSmoother(X / 10, degrees=[4, 2])
    mine, other = (
        m.LogitGam(y, smoother, 1e-5).fit("newton", disp=0) for m in (ours, their_models)
    )
    assert_allclose(mine.params, other.params, rtol=1e-6)


def test_statsmodels_glmgam_takes_these_smoothers():
    frame = pd.DataFrame(VOTES, columns=["age", "income", "size", "leaning"])
    predictions = []
    for module in (ours, theirs):
        splines = module.BSplines(frame[["age", "income"]], df=[12, 10], degree=[3, 3])
        model = their_models.GLMGam.from_formula(
            "leaning ~ size", data=frame, smoother=splines, alpha=np.array([1e4, 1e3])
        )
        result = model.fit()
        predictions.append([*result.params, *result.partial_values(0)[1], *result.edf])
    assert_allclose(*predictions, atol=1e-7)


@pytest.mark.parametrize("name", ["torch", "strict", "torch32", "cupy"])
def test_the_data_stay_on_their_backend(name):
    for kind, options in (("BSplines", CUBIC), ("CyclicCubicSplines", {"df": [7, 5]})):
        smoother = getattr(theirs, kind)(X, constraints="center", **options)
        expected = their_models.LogitGam(y, smoother, 0.5).fit("newton", disp=0)
        with open_backend(name) as backend:
            splines = getattr(ours, kind)(backend(X), constraints="center", **options)
            result = ours.LogitGam(backend(y), splines, 0.5).fit(disp=0)
            backend.check(result.params, expected.params)
            backend.check(result.predict(splines.transform(backend(X))), expected.predict())


def test_results_print_and_pickle():
    result = models("simulated")[0].fit(disp=0)
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())
    assert_allclose(result.llnull, ours.Logit(y, np.ones(len(y))).fit(disp=0).llf)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ours.BSplines(X, [8], [3, 3]), "df has 1 entries, but x has 2 columns"),
        (lambda: ours.BSplines(X, 3, 3), "df is 3"),
        (lambda: ours.BSplines(X, 5, 1), "degree is 1"),
        (lambda: ours.BSplines(0 * X, 5, 3), "'x0' of x is constant"),
        (lambda: ours.BSplines([1, 2, np.nan], 5, 3), r"x\[2\] is nan"),
        (lambda: ours.BSplines(X, 5, 3, constraints="centre"), "constraints is 'centre'"),
        (lambda: ours.BSplines(X, 5, 3, constraints=np.ones(9)), r"shape \(1, 9\)"),
        (lambda: ours.BSplines(X, 5, 3, knot_kwds={"knots": [1, 2]}), "need df=6"),
        (lambda: ours.BSplines(X, 5, 3, knot_kwds={"knots": [11]}), "widen the bounds"),
        (lambda: ours.BSplines(X, 5, 3).transform(np.ones((4, 3))), r"must be \(m, 2\)"),
        (lambda: ours.LogitGam(y, ours.BSplines(X, 5, 3), [1, 2, 3]), "has 2 variables"),
        (lambda: ours.LogitGam(y, ours.BSplines(X, 5, 3), -1), "alpha is -1"),
        (lambda: ours.LogitGam(y, X, 1), "must be an additive smoother"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
