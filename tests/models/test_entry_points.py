"""The awkward arrays and the hard cases, through each entry point that is built on `fit`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import glmcore
import glmcore.compat.statsmodels as sm
from glmcore.compat.sklearn import GLMRegressor

rng = np.random.default_rng(0)
X = rng.integers(0, 8, (120, 3)).astype(float)
Y = 1.0 * rng.poisson(np.exp(1 + 0.2 * X[:, 0] - 0.1 * X[:, 1])) * (rng.random(120) > 0.3)


def zero_inflated(X, y, **options):
    return glmcore.fit_zero_inflated(X, y, **options).predict(X)


def gam(X, y, **options):
    spline = glmcore.Spline(0, df=5)
    return glmcore.fit_gam(X, y, "poisson", smooth=spline, smoothing=0.1, **options).predict(X)


def formula(X, y, **options):
    frame = pd.DataFrame(X).rename(columns="x{}".format)
    terms = " + ".join(frame.columns)
    return glmcore.fit_formula(f"y ~ {terms}", frame.assign(y=y), "poisson", **options).predict(
        frame
    )


def scikit_learn(X, y, weights=None, **options):
    return GLMRegressor(family="poisson", alpha=0, **options).fit(X, y, weights).predict(X)


def poisson(X, y, max_iter=35):
    X = sm.add_constant(X, has_constant="add")
    return sm.Poisson(y, X).fit(disp=0, maxiter=max_iter).predict(X)


def inflated_poisson(X, y, max_iter=35):
    X = sm.add_constant(X, has_constant="add")
    return sm.ZeroInflatedPoisson(y, X).fit(disp=0, maxiter=max_iter).predict(X)


NATIVE = [zero_inflated, gam, formula]
ARRAYS = [zero_inflated, gam, scikit_learn, poisson, inflated_poisson]
every_entry = pytest.mark.parametrize("entry", [formula, *ARRAYS])


def with_value(array, place, value):
    array = array.astype(type(value))
    array[place] = value
    return array


def untidy(X):
    """CSR with each entry as two halves, zeros stored, and 64-bit indices in falling order."""
    n, p = X.shape
    matrix = sparse.csr_array(X)
    matrix.data = np.tile(X[:, ::-1] / 2, 2).ravel()
    matrix.indices = np.tile(np.arange(p, dtype="int64")[::-1], 2 * n)
    matrix.indptr = np.arange(n + 1, dtype="int64") * 2 * p
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), X.shape)


def mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


FORMS = {
    "lists": lambda _: (X.tolist(), Y.tolist()),
    "integers": lambda _: (X.astype("int8"), Y.astype("uint8")),
    "column": lambda _: (X, Y[:, None]),
    "fortran and strided": lambda _: (np.asfortranarray(X), np.repeat(Y, 2)[::2]),
    "read-only map": lambda folder: (mapped(X, folder), Y),
    "matrix": lambda _: (X.view(np.matrix), Y),
    "float32 y": lambda _: (X, Y.astype("float32")),
    "tensor": lambda _: (pytest.importorskip("torch").asarray(X), Y),
    "lil": lambda _: (sparse.lil_matrix(X), Y),
    "untidy csr": lambda _: (untidy(X), Y),
    "nullable": lambda _: (pd.DataFrame(X).astype("Int64"), pd.Series(Y, dtype="Float64")),
    "arrow": lambda _: (
        pd.DataFrame(X).astype("double[pyarrow]"),
        pd.Series(Y, dtype="int64[pyarrow]"),
    ),
}


@pytest.mark.parametrize("entry", ARRAYS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:A column-vector y")  # which scikit-learn requires
def test_each_form_gives_the_clean_result(entry, form, tmp_path):
    assert_allclose(np.asarray(entry(*FORMS[form](tmp_path))), entry(X, Y), rtol=1e-7)


BAD = {
    "nan": (with_value(X, (7, 1), np.nan), Y, "7"),
    "infinity": (with_value(X, (7, 1), np.inf), Y, "7"),
    "nan in y": (X, with_value(Y, 7, np.nan), "7"),
    "negative count": (X, with_value(Y, 7, -2.0), "7"),
    "masked": (np.ma.masked_invalid(with_value(X, (7, 1), np.nan)), Y, "7|mask"),
    "masked y": (X, np.ma.array(Y, mask=np.arange(120) == 7), "7|mask"),
    "complex": (with_value(X, (7, 1), 1j), Y, "(?i)complex"),
    "no rows": (X[:0], Y[:0], "no rows|0 sample"),
}


@every_entry
@pytest.mark.parametrize("fault", BAD)
def test_bad_data_are_named(entry, fault):
    X, y, place = BAD[fault]
    with pytest.raises((ValueError, TypeError), match=place):
        entry(X, y)


@pytest.mark.parametrize("entry", ARRAYS)
def test_rows_that_do_not_match(entry):
    with pytest.raises(ValueError, match="119"):
        entry(X, Y[1:])
    with pytest.raises(ValueError, match=r"ind(ex|ices)"):
        entry(pd.DataFrame(X), pd.Series(Y)[::-1])


@every_entry
def test_cancellation(entry):
    assert_allclose(entry(X * [1e-6, 1e6, 1] + [0, 0, 1.7e9], Y), entry(X, Y), rtol=1e-5)


@every_entry
def test_large_counts_and_a_far_row(entry):
    """At the optimum of a Poisson model with a constant, the fitted total is the observed one."""
    far, y = with_value(X, (0, 2), 3000.0), 500 + Y
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", glmcore.BoundaryWarning)  # there are no zeros to inflate
        assert_allclose(entry(far, y).sum(), y.sum(), rtol=1e-8)


@every_entry
def test_a_collinear_column_drops_out(entry):
    with pytest.warns(glmcore.RankWarning, match="x[34]"):
        assert_allclose(entry(np.c_[X, X[:, 1] + X[:, 2]], Y), entry(X, Y), rtol=1e-6)


@every_entry
def test_a_level_with_only_zeros_is_named(entry):
    with pytest.warns(glmcore.SeparationWarning, match="x[34]"):
        entry(np.c_[X, (Y == 0) & (X[:, 2] > 4)], Y)


@every_entry
def test_a_limit_is_not_hit_in_silence(entry):
    with pytest.warns(Warning, match="max_?iter"):
        entry(X, Y, max_iter=1)


@pytest.mark.parametrize("entry", [zero_inflated, formula, scikit_learn])
def test_weights_are_repeated_rows(entry):
    weights = np.arange(120) % 5
    rows = np.repeat(np.arange(120), weights)
    assert_allclose(entry(X, Y, weights=weights)[rows], entry(X[rows], Y[rows]), rtol=1e-6)


@pytest.mark.parametrize("entry", NATIVE)
def test_penalties_spare_the_intercept_and_are_checked(entry):
    assert_allclose(entry(X, Y, l1=1e9), Y.mean(), rtol=1e-7)
    for name, value in (("l1", -1.0), ("l2", -1.0), ("weights", -np.ones(120))):
        with pytest.raises(ValueError, match=name):
            entry(X, Y, **{name: value})


@pytest.mark.parametrize("entry", NATIVE)
def test_ties_in_the_lasso(entry):
    tied = np.c_[X, X[:, 1], np.zeros(120), np.ones(120)]
    assert_allclose(entry(tied, Y, l1=3.0), entry(X, Y, l1=3.0), rtol=1e-6)


def test_labels_in_another_order_are_refused():
    frame, y = pd.DataFrame(X, columns=["a", "b", "c"]), pd.Series(Y)
    turned, by_name = frame[::-1], pd.Series({"c": 9.0, "b": 0.0, "a": 0.0})
    inflated, model = glmcore.fit_zero_inflated(frame, y, frame), sm.Poisson(y, frame)
    for call in (
        lambda: inflated.predict(frame, turned),
        lambda: glmcore.fit_gam(frame, y, smooth="a", l1=by_name),
        lambda: glmcore.fit_gam(frame, y, smooth=["a", "b", "c"], smoothing=by_name),
        lambda: glmcore.fit_gam(frame, y, smooth={"a": 5}),
        lambda: GLMRegressor().fit(frame, y).score(turned, y),
        lambda: model.fit_regularized(alpha=by_name),
        lambda: model.loglike(by_name),
        lambda: model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": turned.a}),
        lambda: model.fit(disp=0).predict(frame, offset=turned.a),
        lambda: model.fit(disp=0).get_prediction(exposure=1 + turned.a),
    ):
        with pytest.raises(ValueError, match=r"ind(ex|ices) of|label|must be a list"):
            call()
