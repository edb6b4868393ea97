"""The scikit-learn estimators, against its own checks and models."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from scipy.special import expit
from sklearn import linear_model
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import glmcore
from glmcore.backend import to_numpy
from glmcore.compat.sklearn import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV

from ..backends import open_backend

N = 120
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 4))
ETA = 0.3 + X @ [0.8, -0.5, 0.2, 0]
REAL, COUNTS = RNG.normal(ETA), RNG.poisson(np.exp(ETA))
CLASSES, WEIGHTS = 1 * (RNG.random(N) < expit(ETA)), RNG.integers(0, 4, N)
TIGHT = {"tol": 1e-11, "max_iter": 10**4}


def same(ours, theirs, atol=1e-6):
    assert np.shape(ours.coef_) == np.shape(theirs.coef_)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=0, atol=atol)


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize(
    "estimator",
    [
        GLMRegressor(),
        GLMRegressor("poisson", alpha=0.01, l1_ratio=0.5),
        GLMClassifier(),
        GLMRegressorCV(alphas=3, cv=2),
        GLMClassifierCV(alphas=3, cv=2, l1_ratio=0),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:the held-out deviance is still falling")  # separable blobs
def test_scikit_learns_own_checks_pass(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50
    estimator_checks.check_dataframe_column_names_consistency("GLM", estimator)


@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (GLMRegressor(alpha=0), linear_model.LinearRegression(), REAL),
        (GLMRegressor(alpha=0, lower=0), linear_model.LinearRegression(positive=True), REAL),
        (GLMRegressor(alpha=0.1, l1_ratio=0.3), linear_model.ElasticNet(0.1, l1_ratio=0.3), REAL),
        (GLMRegressor("poisson"), linear_model.PoissonRegressor(), COUNTS),
        (GLMRegressor("gamma", alpha=0.2), linear_model.GammaRegressor(alpha=0.2), COUNTS + 0.5),
        (
            GLMRegressor(glmcore.Tweedie(1.3), alpha=0.2, fit_intercept=False),
            linear_model.TweedieRegressor(power=1.3, alpha=0.2, fit_intercept=False),
            COUNTS,
        ),
    ],
)
def test_regressors_match_with_weights(ours, theirs, y):
    theirs.set_params(**{k: v for k, v in TIGHT.items() if "max_iter" in theirs.get_params()})
    same(ours.fit(X, y, WEIGHTS), theirs.fit(X, y, WEIGHTS))
    scores = (model.score(X[:50], y[:50], WEIGHTS[:50]) for model in (ours, theirs))
    assert next(scores) == pytest.approx(next(scores), abs=1e-6)


@pytest.mark.parametrize("class_weight", [None, "balanced", {"no": 3}])
def test_the_classifier_matches_logistic_regression(class_weight):
    y = np.array(["no", "yes"])[CLASSES]
    total = np.sum(WEIGHTS * np.where(y == "no", 3 if class_weight == {"no": 3} else 1, 1))
    ours = GLMClassifier(alpha=2 / total, class_weight=class_weight).fit(X, y, WEIGHTS)
    theirs = linear_model.LogisticRegression(C=0.5, class_weight=class_weight, **TIGHT)
    same(ours, theirs.fit(X, y, WEIGHTS))
    for method in ("predict_proba", "predict_log_proba", "decision_function"):
        np.testing.assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), atol=1e-6)
    assert (ours.predict(X) == theirs.predict(X)).all()
    assert ours.score(X, y) == theirs.score(X, y)
    assert "probability of 'yes'" in str(ours.result_.summary())


def test_an_asymmetric_link_predicts_the_likelier_class():
    model = GLMClassifier(link="cloglog").fit(X, CLASSES)
    probability = -np.expm1(-np.exp(X @ model.coef_[0] + model.intercept_))
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], probability)
    assert (model.predict(X) == (probability > 0.5)).all()


def test_the_cv_regressor_matches_elastic_net_cv():
    options = {"alphas": 8, "l1_ratio": [0.4, 1.0], "eps": 0.01, "cv": 4}
    ours = GLMRegressorCV(**options).fit(X, REAL)
    theirs = linear_model.ElasticNetCV(**options, **TIGHT).fit(X, REAL)
    np.testing.assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-7)
    np.testing.assert_allclose(ours.mean_deviance_, theirs.mse_path_.mean(axis=-1), rtol=1e-6)
    assert (ours.alpha_, ours.l1_ratio_) == pytest.approx((theirs.alpha_, theirs.l1_ratio_))
    same(ours, theirs)


def test_the_cv_classifier_matches_refitting_each_fold():
    groups, alphas = np.arange(N) % 7, [0.01, 1.0, 0.1]
    model = GLMClassifierCV(alphas=alphas, l1_ratio=0, cv=GroupKFold(3))
    model.fit(X, CLASSES, groups=groups)
    assert model.alphas_.tolist() == [1.0, 0.1, 0.01]
    for alpha, deviance in zip(model.alphas_, model.mean_deviance_):
        options = {"cv": GroupKFold(3), "groups": groups, "method": "predict_proba"}
        held_out = cross_val_predict(GLMClassifier(alpha=alpha), X, CLASSES, **options)
        assert deviance == pytest.approx(2 * log_loss(CLASSES, held_out), rel=1e-7)
    same(model, GLMClassifier(alpha=model.alpha_).fit(X, CLASSES))
    with pytest.raises(ValueError, match="the index of groups differs from that of X"):
        model.fit(pd.DataFrame(X), CLASSES, groups=pd.Series(groups)[::-1])


def test_the_ridge_grid_follows_the_units_of_X_and_not_of_y():
    plain, scaled = (
        GLMRegressorCV(alphas=6, l1_ratio=0, cv=3).fit(a * X, b * REAL)
        for a, b in ((1, 1), (10, 1e5))
    )
    np.testing.assert_allclose(plain.alphas_[[0, -1]], [100 * X.var(0).max(), X.var(0).min() / 1e3])
    assert scaled.alpha_ == pytest.approx(100 * plain.alpha_)


def test_pipelines_searches_and_wrappers():
    grid, folds = {"model__alpha": [1.0, 0.1, 0.01]}, KFold(3)
    searches = []
    for model in (GLMRegressor("poisson"), linear_model.PoissonRegressor(**TIGHT)):
        pipeline = make_pipeline(StandardScaler())
        pipeline.steps.append(("model", model))
        searches.append(GridSearchCV(pipeline, grid, cv=folds).fit(X, COUNTS).cv_results_)
    np.testing.assert_allclose(*(found["mean_test_score"] for found in searches), atol=1e-6)
    three = np.minimum(COUNTS, 2)
    ours, theirs = (
        OneVsRestClassifier(model).fit(X, three).predict_proba(X)
        for model in (GLMClassifier(alpha=1 / N), linear_model.LogisticRegression(**TIGHT))
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("name", ["torch", "torch32", "jax", "strict", "strict32", "cupy"])
def test_other_libraries_arrays_stay_where_they_are(name):
    expected = linear_model.LogisticRegression(C=1, **TIGHT).fit(X, CLASSES, WEIGHTS)
    with open_backend(name) as backend:
        there, y, weights = backend(X), backend(CLASSES), backend(WEIGHTS)
        model = GLMClassifier(alpha=1 / WEIGHTS.sum()).fit(there, y, weights)
        backend.check(model.coef_, expected.coef_)
        backend.check(model.intercept_, expected.intercept_)
        backend.check(model.predict_proba(there), expected.predict_proba(X))
        backend.check(model.predict(there), expected.predict(X))
        assert model.score(there, y, weights) == pytest.approx(expected.score(X, CLASSES, WEIGHTS))
        if name != "jax":  # which would compile for seconds
            ridge = GLMRegressorCV(alphas=2, l1_ratio=0, cv=2).fit(there, backend(REAL))
            assert ridge.alphas_[0] == pytest.approx(100 * X.var(0).max(), 1e-4)
            model = GLMRegressorCV(alphas=3, cv=3).fit(there, backend(REAL))
            expected = linear_model.LassoCV(alphas=3, cv=3, **TIGHT).fit(X, REAL)
            backend.check(model.predict(there), expected.predict(X))
            assert model.score(there, backend(REAL)) == pytest.approx(expected.score(X, REAL), 1e-4)


@pytest.mark.parametrize("convert", [sp.coo_array, lambda X: torch.tensor(X).to_sparse_csr()])
def test_sparse_matrices(convert):
    model = GLMRegressor("poisson").fit(convert(X), COUNTS)
    expected = linear_model.PoissonRegressor(**TIGHT).fit(X, COUNTS).predict(X)
    np.testing.assert_allclose(to_numpy(model.predict(convert(X))), expected, rtol=1e-6)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_needs_no_encoder(convert):
    group = np.array(["a", "b", "c"])[np.arange(N) % 3]
    frame = convert({"x": X[:, 0], "group": group.tolist()})
    onehot = np.c_[X[:, 0], group[:, None] == ["a", "b", "c"]]
    ours = GLMRegressor("poisson", alpha=0.1).fit(frame, COUNTS)
    theirs = linear_model.PoissonRegressor(alpha=0.1, **TIGHT).fit(onehot, COUNTS)
    same(ours, theirs)
    assert ours.result_.names == ("x", "group[a]", "group[b]", "group[c]")
    assert ours.n_features_in_ == 2
    assert ours.score(frame, COUNTS) == pytest.approx(theirs.score(onehot, COUNTS))


def test_an_offset_is_a_rate_with_weights():
    exposure = 1 + WEIGHTS
    ours = GLMRegressor("poisson", alpha=0).fit(X, COUNTS, offset=np.log(exposure))
    theirs = linear_model.PoissonRegressor(alpha=0, **TIGHT).fit(X, COUNTS / exposure, exposure)
    np.testing.assert_allclose(
        ours.predict(X, np.log(exposure)), exposure * theirs.predict(X), 1e-6
    )


def test_a_warm_start_saves_steps_and_survives_other_columns():
    model = GLMRegressor("poisson", alpha=0.1, warm_start=True).fit(X, COUNTS)
    steps = model.n_iter_
    assert model.fit(X, COUNTS).n_iter_ < steps
    same(model.fit(X[:, :2], COUNTS), clone(model).fit(X[:, :2], COUNTS))


def test_a_pickle_has_no_rows_and_outlives_X():
    rows = np.tile(X, (50, 1))
    model = GLMRegressor().fit(rows, np.tile(REAL, 50))
    expected = model.predict(X)
    rows[:] = 0
    pickled = pickle.dumps(model)
    assert len(pickled) < 4000
    assert (pickle.loads(pickled).predict(X) == expected).all()


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (GLMRegressor(alpha=-1), REAL, "alpha is -1, but must be a number >= 0"),
        (GLMRegressor(l1_ratio=2), REAL, "l1_ratio is 2, but must be a number from 0 to 1"),
        (GLMRegressor("poison"), COUNTS, "poisson"),
        (GLMRegressor("poisson"), REAL, r"y\[\d+\] is -"),
        (GLMRegressorCV(alphas=[1, -1]), REAL, "alphas is -1"),
        (GLMRegressorCV(eps=2), REAL, "eps is 2"),
        (GLMClassifier(link="probit"), COUNTS, "OneVsRestClassifier"),
        (GLMClassifier(class_weight={2: 1}), CLASSES, "class_weight"),
        (GLMClassifier(), pd.Series(CLASSES)[::-1], "the index of y differs from that of X"),
    ],
)
def test_bad_input(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(pd.DataFrame(X), y)


@pytest.mark.parametrize("options", [{}, {"class_weight": "balanced"}, {"l1_ratio": 0.6}])
def test_more_than_two_classes_are_a_multinomial(options):
    labels, weights = np.array(list("bca"))[np.minimum(COUNTS, 2)], WEIGHTS + 1.0
    solver = "saga" if "l1_ratio" in options else "newton-cg"
    theirs = linear_model.LogisticRegression(C=0.2, solver=solver, **TIGHT, **options)
    ours = GLMClassifier(alpha=5 / weights.sum(), warm_start=True, **options)
    same(ours.fit(X, labels, weights), theirs.fit(X, labels, weights), 1e-5)
    assert ours.result_.classes == ("a", "b", "c") and ours.fit(X, labels, weights).n_iter_ == 0
    assert np.array_equal(pickle.loads(pickle.dumps(ours)).predict(X), theirs.predict(X))
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    with pytest.raises(ValueError, match="offset does not apply"):
        ours.predict(X, offset=REAL)


def test_the_penalty_of_more_classes_is_chosen_by_held_out_log_loss():
    three, alphas, folds = np.minimum(COUNTS, 2), [1, 0.05, 1e-4], KFold(3)
    model = GLMClassifierCV(alphas=alphas, cv=folds).fit(X, three)
    each = (GLMClassifier(alpha=alpha, l1_ratio=1) for alpha in alphas)
    held_out = (cross_val_predict(m, X, three, cv=folds, method="predict_proba") for m in each)
    np.testing.assert_allclose(
        model.mean_deviance_, [2 * log_loss(three, p) for p in held_out], 1e-6
    )
    assert model.coef_.shape == (3, 4)
