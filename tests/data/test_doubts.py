"""Calls that probably do not mean what they say: each warns once, and has a quiet spelling."""

import warnings
from contextlib import contextmanager

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import glmcore
from glmcore.compat import statsmodels
from glmcore.compat.sklearn import GLMClassifier, GLMRegressor

X, T, Y = np.c_[[0.0, 0, 1, 1]], np.array([100.0, 300, 200, 200]), [2, 6, 9, 11]


@contextmanager
def doubted(match):
    with pytest.warns(glmcore.ModelWarning, match=match) as caught:
        yield
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("shift", [{"offset": np.log(T)}, {"exposure": T}])
def test_a_forgotten_offset(shift, tmp_path):
    fit = glmcore.fit(X, Y, "poisson", **shift)
    fit.save(tmp_path / "fit.json")
    for model in (fit, glmcore.load(tmp_path / "fit.json")):
        with doubted("this prediction has none"):
            assert_allclose(model.predict(X), [0.02, 0.02, 0.05, 0.05])
        with doubted("this prediction has none"):
            model.predict_interval(X)
        with doubted("this prediction has none"):
            model.predict(da.from_array(X, 2)).compute()
        assert_allclose(model.predict(X, offset=0), [0.02, 0.02, 0.05, 0.05])
        assert_allclose(model.predict(X, exposure=T), [2, 6, 10, 10])
    result = statsmodels.Poisson(Y, np.c_[np.ones(4), X], **shift).fit(disp=0)
    with doubted("this prediction has none"):
        result.predict([[1, 0]])
    assert_allclose(result.predict(), [2, 6, 10, 10])


def test_a_search_that_scores_without_the_offset(rng):
    X, offset = rng.normal(size=(60, 2)), rng.normal(size=60)
    y, grid = rng.poisson(np.exp(offset + X[:, 0])), {"alpha": [0.01, 10]}
    with pytest.warns(glmcore.ModelWarning, match="metadata routing"):
        GridSearchCV(GLMRegressor("poisson"), grid, cv=2).fit(X, y, offset=offset)
    with config_context(enable_metadata_routing=True):
        model = GLMRegressor("poisson").set_fit_request(offset=True).set_score_request(offset=True)
        assert GridSearchCV(model, grid, cv=2).fit(X, y, offset=offset).best_params_["alpha"] < 1


def test_an_exposure_in_the_wrong_place():
    with doubted("pass them as exposure"), warnings.catch_warnings():
        warnings.simplefilter("ignore", glmcore.ConvergenceWarning)
        warnings.simplefilter("ignore", glmcore.SeparationWarning)
        glmcore.fit(X, Y, "poisson", offset=T / 5)
    with doubted("only under the log link"):
        glmcore.fit(X, Y, exposure=T)


EXPOSED, EVENT = np.c_[np.repeat([0.0, 1.0], 6)], np.array([1, 1, 0, 0, 0, 0, 1, 1, 1, 1, 0, 0])
ODDS_RATIO = (4 / 2) / (2 / 4)


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (("control", "case"), lambda values: pd.Categorical(values, ["control", "case"])),
        (("no", "Yes"), np.array),
        (("No claim", "Claim"), pd.Series),
        (("unemployed", "employed"), list),
    ],
)
@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, 5)], ids=["numpy", "dask"])
def test_the_success_may_be_the_other_label(labels, kind, wrap):
    y = kind([labels[k] for k in EVENT])
    y = pd.Series(y) if isinstance(y, pd.Categorical) else y
    with doubted(f"pass success='{labels[1]}'"):
        fit = glmcore.fit(wrap(EXPOSED), y, "binomial")
    assert np.exp(fit.coef) == pytest.approx(1 / ODDS_RATIO) and "success=" in fit.notes[0]
    for k in (0, 1):
        fit = glmcore.fit(wrap(EXPOSED), y, "binomial", success=labels[k])
        assert np.exp(fit.coef) == pytest.approx(ODDS_RATIO ** (2 * k - 1))
        assert fit.classes == (labels[1 - k], labels[k])


def test_success_may_name_a_number_in_every_entry_point():
    y, options = 7 - 4 * EVENT, {"success": 3, "l1": [0.0]}
    for fit in (
        glmcore.fit(EXPOSED, EVENT == 0, "binomial", success=False),
        glmcore.fit_path(EXPOSED, y, "binomial", **options)[0],
        glmcore.cross_validate(EXPOSED, y, "binomial", folds=np.arange(12) % 2, **options).best,
    ):
        assert np.exp(fit.coef) == pytest.approx(ODDS_RATIO)
    with pytest.raises(ValueError, match="success is 'Case', but the labels of y are 3, 7"):
        glmcore.fit(EXPOSED, y, "binomial", success="Case")


def test_counts_that_read_as_labels():
    x, y = np.c_[np.arange(6.0)], np.array([1, 2, 1, 1, 2, 2])
    with doubted("pass the shares"):
        fit = glmcore.fit(x, y, "binomial", weights=50)
    assert_allclose(glmcore.fit(x, y, "binomial", weights=50, success=2).coef, fit.coef)
    assert not glmcore.fit(x, y, "binomial").notes
    with pytest.raises(ValueError, match="successes / trials.*cbind"):
        glmcore.fit(x, np.c_[y, 50 - y], "binomial")


def test_several_doubts_are_one_warning():
    y = np.array(["no", "Yes"])[EVENT]
    with doubted("(?s)success=.*Also, exposure"):
        path = glmcore.fit_path(EXPOSED, y, "binomial", exposure=2.0, n_penalties=3)
    assert len(path.notes) == len(path[1].notes) == 2


def test_trials_and_weights_stay_apart():
    frame = pd.DataFrame({"x": range(4), "s": [1, 2, 4, 4], "f": [4, 3, 2, 1], "w": [3, 1, 2, 4]})
    for weights in ("w", frame.w):
        fit = glmcore.fit("cbind(s, f) ~ x", frame, "binomial", weights=weights)
        logs = stats.binom.logpmf(frame.s, frame.s + frame.f, fit.fitted_values())
        assert fit.aic == pytest.approx(4 - 2 * frame.w @ logs) == pytest.approx(23.16, abs=0.005)


def test_a_row_of_weight_zero_has_no_effect():
    t, y, none = np.arange(4.0), [0, 2, 1, 6], np.zeros((4, 0))
    with np.errstate(divide="ignore"):
        shifts = {"offset": np.log(t)}, {"exposure": t}
    for shift in shifts:
        fit = glmcore.fit(none, y, "poisson", weights=t > 0, **shift)
        assert fit.intercept == pytest.approx(np.log(1.5)) and np.isfinite(fit.aic)
        assert_allclose(
            [fit.predict(none, **shift), fit.fitted_values()], [1.5 * t] * 2, atol=1e-15
        )
    frame = {"t": t, "y": y, "w": t > 0}
    assert glmcore.fit("y ~ offset(log(t))", frame, "poisson", weights="w").n_obs == 3
    severity = glmcore.fit(none, y, "gamma", weights=t > 0)
    assert severity.aic == pytest.approx(glmcore.fit(none[1:], y[1:], "gamma").aic)


def test_an_empty_column_is_named():
    frame = pd.DataFrame({"x": X[:, 0], "note": np.nan})
    with pytest.raises(ValueError, match="missing from column 'note' in 4"):
        glmcore.fit(frame, Y, missing="drop")


def test_a_level_that_is_an_alpha():
    fit = glmcore.fit(X, Y, "poisson")
    with doubted("pass level=0.95"):
        fit.conf_int(0.05)


CELLS = pd.DataFrame({"a": list("xxxxyy"), "b": list("uuvvuu"), "y": [1.0, 3, 4, 6, 7, 9]})


def test_a_prediction_that_is_not_estimable(tmp_path):
    with pytest.warns(glmcore.RankWarning):
        fit = glmcore.fit("y ~ a * b", CELLS)
    fit.save(tmp_path / "fit.json")
    for model in (fit, glmcore.load(tmp_path / "fit.json")):
        assert_allclose(model.predict(CELLS), [2, 2, 5, 5, 8, 8])
        for predict in (model.predict, model.predict_interval):
            with doubted("row 1 of X is not estimable"):
                predict({"a": ["x", "y"], "b": ["v", "v"]})


def test_a_row_off_the_span_of_collinear_arrays(any_backend, rng):
    X = rng.integers(0, 9, (40, 2)) @ np.array([[1.0, 0, 1], [0, 1, 2]])
    with pytest.warns(glmcore.RankWarning):
        fit = glmcore.fit(any_backend(X), rng.poisson(3, 40), "poisson")
    fit.predict(any_backend([[20, 10, 40]]))
    with doubted("not estimable"):
        fit.predict(any_backend([[2, 1, 5]]))


@pytest.mark.parametrize("formula", ["y ~ a + b", "y ~ C(a, Sum) + b", "y ~ a:b - 1"])
def test_unseen_levels_and_missing_values(formula):
    fit = glmcore.fit(formula, CELLS, l2=1)
    new = pd.DataFrame({"a": ["x", "new", None], "b": "v"})
    with pytest.raises(ValueError, match="unseen level 'new'.*unseen='zero'"):
        fit.predict(new[:2])
    without_a = fit.intercept + dict(zip(fit.names, fit.coef)).get("b[v]", 0)
    seen = fit.fitted_values()[2]
    assert_allclose(fit.predict(new, unseen="zero"), [seen, without_a, without_a])
    assert_allclose(fit.predict(new, unseen="nan"), [seen, np.nan, np.nan])
    assert_allclose(fit.predict(new, unseen="zero", missing="nan"), [seen, without_a, np.nan])
    assert np.isnan(fit.predict_interval(new, unseen="nan")).sum() == 4


def test_a_missing_number_is_zero_only_on_request():
    fit, new = glmcore.fit({"x": X[:, 0]}, Y), np.array([[1.0], [np.nan]])
    for rows in (new, {"x": new[:, 0]}):
        assert_allclose(fit.predict(rows, unseen="nan"), [10, np.nan])
        assert_allclose(fit.predict(rows, missing="zero"), [10, 4])
        with pytest.raises(ValueError, match="drop that row"):
            fit.predict(rows, unseen="zero")


def test_unseen_levels_in_the_estimators(rng):
    frame = pd.DataFrame({"g": [*"ab" * 14, "c", "d"], "x": rng.normal(size=30)})
    y, model = frame.x + rng.normal(size=30) / 9, GLMRegressor(alpha=0.01, unseen="zero")
    assert (cross_val_score(model, frame, y, cv=KFold(3), error_score="raise") > 0.8).all()
    classifier = GLMClassifier(alpha=0.1, unseen="nan").fit(frame[:28], y[:28] > 0)
    assert pd.isna(classifier.predict(frame[27:])).tolist() == [False, True, True]
