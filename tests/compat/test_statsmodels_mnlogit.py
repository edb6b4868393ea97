"""MNLogit, against statsmodels' own."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmcore
import glmcore.compat.statsmodels as ours

DATA = sm.datasets.anes96.load_pandas().data.iloc[::2]
EXOG, ENDOG = sm.add_constant(DATA[["selfLR", "age", "vote"]], prepend=False), DATA["educ"] // 3
X, Y = EXOG.to_numpy(), ENDOG.to_numpy()
FIGURES = "params bse tvalues pvalues llf llnull llr aic bic df_model df_resid prsquared"
FIGURES += " resid_misclassified"


@pytest.mark.parametrize("data", [(Y, X), (ENDOG, EXOG), (np.array(list("abc"))[Y.astype(int)], X)])
def test_results_have_its_values_and_shapes(data):
    a, b = (library.MNLogit(*data).fit(disp=0) for library in (ours, sm))
    for name in FIGURES.split():
        assert_allclose(getattr(a, name), getattr(b, name), 1e-6, 1e-9, err_msg=name)
    for method in ("cov_params", "conf_int", "pred_table", "predict"):
        found, expected = getattr(a, method)(), getattr(b, method)()
        assert type(found) is type(expected)
        assert_allclose(found, expected, 1e-6, 1e-9, err_msg=method)
        assert list(getattr(found, "index", ())) == list(getattr(expected, "index", ()))
    point = np.linspace(-0.02, 0.03, 8)
    for method in ("loglike", "loglikeobs", "score", "score_obs", "hessian", "hessian_factor"):
        assert_allclose(*(getattr(r.model, method)(point) for r in (a, b)), 1e-9, 1e-12)
    assert_allclose(
        a.score_test(X[:, :1] ** 2)[:2], np.ravel([*b.score_test(X[:, :1] ** 2)][:2]), 1e-6
    )
    assert_allclose(pickle.loads(pickle.dumps(a)).bse, b.bse, 1e-6)
    assert_allclose(a.resid_response, b.model.wendog - b.predict(), atol=1e-8)
    assert_allclose(a.fittedvalues, X @ np.asarray(b.params), atol=1e-7)
    assert len(a.summary().to_frame()) == 8


@pytest.mark.parametrize("options", [{}, {"at": "mean", "method": "eydx"}])
def test_marginal_effects(options):
    a, b = (library.MNLogit(Y, X).fit(disp=0).get_margeff(**options) for library in (ours, sm))
    assert_allclose(a.margeff, b.margeff, 1e-6)
    assert_allclose(a.conf_int(), b.conf_int(), 1e-5)
    assert_allclose(a.summary_frame(), b.summary_frame(), 1e-4, 1e-12)


def test_a_dummys_effect_in_each_row_is_a_difference():
    result = ours.MNLogit(Y, X).fit(disp=0)
    low, high = (result.predict(np.c_[X[:, :2], 0 * Y + at, X[:, 3]]) for at in (0, 1))
    assert_allclose(result.get_margeff("all", dummy=True).margeff[:, 2], high - low, 1e-9)


@pytest.mark.parametrize("alpha", [3.0, np.array([[20, 0], [0, 900], [5, 5], [0, 0]])])
def test_the_lasso_keeps_the_reference(alpha):
    a = ours.MNLogit(Y, sp.csr_array(X)).fit_regularized(alpha=alpha, disp=0)
    b = sm.MNLogit(Y, X).fit_regularized(alpha=alpha, disp=0, acc=1e-12, maxiter=2000)
    assert a.trimmed.any() and np.array_equal(a.trimmed, b.trimmed)
    for name in ("params", "bse", "df_model", "df_resid", "aic", "nnz_params"):
        assert_allclose(getattr(a, name), getattr(b, name), 2e-3, 1e-4, err_msg=name)


def test_clustered_errors():
    options = {"disp": 0, "cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(Y)) % 50}}
    assert_allclose(*(m.MNLogit(Y, X).fit(**options).bse for m in (ours, sm)), 1e-6)


def test_formulas_and_declared_orders():
    frame = DATA.assign(y=np.array(["c", "a", "b"])[Y.astype(int)])
    by_formula = ours.formula.mnlogit("y ~ selfLR", frame).fit(disp=0)
    expected = sm.MNLogit(frame["y"], sm.add_constant(frame["selfLR"])).fit(disp=0)
    assert_allclose(by_formula.predict(frame[:3]), expected.predict()[:3], 1e-7)
    declared = frame["y"].astype(pd.CategoricalDtype(["c", "a", "b"]))
    assert_allclose(
        ours.MNLogit(declared, EXOG).fit(disp=0).params, sm.MNLogit(Y, X).fit(disp=0).params, 1e-6
    )


def test_bad_input_and_separation():
    with pytest.raises(ValueError, match="at least two"):
        ours.MNLogit(0 * Y, X)
    with pytest.raises(ValueError, match="sum to 1"):
        ours.MNLogit(2 * np.eye(3)[Y.astype(int)], X)
    with pytest.raises(TypeError, match="offset"):
        ours.MNLogit(Y, X, offset=Y)
    with pytest.warns(glmcore.SeparationWarning, match="x4"):
        assert not ours.MNLogit(Y, np.c_[X, Y == 1]).fit(disp=0).converged
