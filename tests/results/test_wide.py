"""Errors of chosen terms by products, against the whole matrix and against pyfixest."""

import json
import pickle
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import glmcore
from glmcore.backend import to_numpy
from glmcore.fitting import rank
from glmcore.results import optimum
from glmcore.results.errors import inverse, redundancy

from ..references.wide import HERE, panel

D = panel(900, 40, 12)
TERMS = ["z", "x"]
KINDS = [("model", None), ("hc0", None), ("hc1", None), ("cluster", "a"), ("cluster", ["a", "b"])]


@contextmanager
def as_if_wide():
    """No Gram matrix for inference, and no search for collinear columns in the fit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimum, "GRAM_LIMIT", 3)
        patch.setattr(rank, "GRAM_LIMIT", 3)
        yield


def quietly(fitter, *args, **options):
    with warnings.catch_warnings(action="ignore"):
        return fitter(*args, **options)


ISLANDS = D.assign(b=D.b + 12 * (D.a % 4), c=D.a // 5)  # four components, and c is nested in a
BOTH = "y ~ x + z + C(a) + C(b)"
CASES = {
    "poisson": (BOTH, D, "poisson", {"weights": "w"}),
    "repeats": (BOTH, D.assign(f=D.index % 3), "quasipoisson", {"freq_weights": "f"}),
    "gamma": ("w ~ x + z + C(a) + C(b)", D, "gamma", {"link": "log"}),
    "shape": (BOTH, D, "negative_binomial", {}),
    "islands": (BOTH + " + C(c)", ISLANDS, "gaussian", {}),
    "cohorts": (BOTH + " + C(c)", D.assign(c=D.a - D.b), "gaussian", {}),
    "zeros": (BOTH, D.assign(y=D.y * (D.a % 7 > 0)), "poisson", {}),
    "far": (BOTH, D.assign(x=1e6 + D.x, z=1e-6 * D.z), "poisson", {}),
    "ridge": (BOTH, D, "poisson", {"l2": 0.5}),
    "bound": (BOTH + " + w", D, "poisson", {"lower": {"w": 1.0}}),
}


@pytest.mark.parametrize("case", CASES)
def test_products_agree_with_the_whole_matrix(case):
    *args, options = CASES[case]
    kinds = [kind for kind in KINDS if (case, kind[0]) != ("ridge", "hc1")]
    narrow = quietly(glmcore.fit, *args, **options)
    at = [narrow.parameter_names.index(name) for name in TERMS]
    expected = [quietly(narrow.covariance, *kind)[np.ix_(at, at)] for kind in kinds]
    test, df = narrow.wald_test(TERMS), narrow.df_residual
    with as_if_wide():
        wide = quietly(glmcore.fit, *args, **options)
        for kind, matrix in zip(kinds, expected):
            assert_allclose(wide.covariance(*kind, terms=TERMS), matrix, rtol=1e-6)
        assert_allclose(wide.wald_test(TERMS), test, rtol=1e-5, atol=1e-12)
        assert case == "ridge" or wide.df_residual == df


def test_intercepts_levels_and_second_predictors():
    for fitter, formula, family, terms in [
        (glmcore.fit, BOTH, "negative_binomial", ["intercept", "C(b)"]),
        (glmcore.fit_zero_inflated, "y ~ x + C(b) | z", "poisson", None),
    ]:
        narrow = fitter(formula, D, family)
        terms = terms or narrow.parameter_names[-2:]
        expected = [narrow.summary(*kind, terms=terms) for kind in KINDS[:4]]
        with as_if_wide():
            wide = fitter(formula, D, family)
            for kind, summary in zip(KINDS, expected):
                found = wide.summary(*kind, terms=terms)
                assert_allclose(found.to_frame(), summary.to_frame(), rtol=1e-5, atol=1e-9)
                assert found.facts.get("Shape's std err") == summary.facts.get("Shape's std err")


def design(frame):
    dummies = [pd.get_dummies(frame[name], drop_first=True) for name in "ab"]
    return np.column_stack([frame.x, frame.z, *dummies]).astype(float)


def test_every_backend(any_backend):
    if any_backend.name.startswith("jax"):
        pytest.skip("eager JAX is slow, and has one small test")
    X, kinds = design(ISLANDS), [("model",), ("cluster", D[["a", "b"]])]
    narrow = quietly(glmcore.fit, X, D.y)
    expected = [quietly(narrow.std_errors, *kind)[1:3] for kind in kinds]
    with as_if_wide():
        wide = glmcore.fit(any_backend(X), any_backend(D.y))
        for kind, errors in zip(kinds, expected):
            any_backend.check(wide.std_errors(*kind, terms=["x0", "x1"]), errors)
        assert to_numpy(wide.df_residual) == narrow.df_residual


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_jax(backend):
    X, clusters = D[["x", "z", "w"]].to_numpy(), D[["a", "b"]]
    expected = glmcore.fit(X, D.y).std_errors("cluster", clusters)[1:2]
    fit = glmcore.fit(backend(X), backend(D.y))
    with as_if_wide():
        backend.check(fit.std_errors("cluster", clusters, terms="x0"), expected)


def test_a_batch():
    X, Y = design(D), np.stack([D.y, D.w])
    expected = [glmcore.fit(X, y).std_errors("hc1")[:2] for y in Y]
    with as_if_wide():
        found = glmcore.fit(X, Y).std_errors("hc1", terms=["intercept", "x0"])
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_absorbed_column_has_no_error(dtype):
    X = np.c_[np.sin(D.a) + np.cos(D.b), design(D)].astype(dtype)
    expected = glmcore.fit(design(D), D.y, "poisson").std_errors("hc1")[1]
    with as_if_wide():
        fit = glmcore.fit(sparse.csr_array(X), D.y.to_numpy(dtype), "poisson")
        with pytest.warns(glmcore.ModelWarning, match="'x0' is NaN, because the other columns abs"):
            errors = fit.std_errors("hc1", terms=["x0", "x1"])
    assert_allclose(errors, [np.nan, expected], rtol=1e-6 if dtype == "float64" else 1e-3)


def test_what_was_not_solved_is_said(monkeypatch):
    with as_if_wide():
        monkeypatch.setattr(redundancy, "MOST_PROBES", 1)
        fit = glmcore.fit(BOTH + " + I(a) + I(b)", D)
        with pytest.warns(glmcore.ModelWarning, match="not all collinear columns"):
            assert fit.df_residual > 0
        with pytest.warns(glmcore.ModelWarning, match="degrees of freedom"):
            assert np.isnan(glmcore.fit(BOTH, D, l2=1).std_errors(terms="x"))
        monkeypatch.setattr(inverse.Information, "max_products", 1)
        with pytest.warns(glmcore.ModelWarning, match="did not converge"):
            assert np.isnan(glmcore.fit(BOTH, D, "poisson").std_errors(terms="x"))


def test_terms_select_on_a_narrow_fit():
    fit, at = glmcore.fit("y ~ x + z + C(b)", D, "poisson"), [2, 1]
    for own in fit, pickle.loads(pickle.dumps(fit)):
        for method in own.std_errors, own.p_values, own.conf_int:
            assert_allclose(method(terms=TERMS), method()[at])
    ratios = fit.summary(terms="C(b)", exponentiate=True)
    assert ratios.to_frame().equals(fit.summary(exponentiate=True).to_frame()[3:])
    assert "3 more coefficients are not shown" in str(ratios)
    smooth = glmcore.fit_gam("y ~ z + w + s(x)", D, "poisson").summary(terms="w")
    assert list(smooth.tables[0].labels) == ["w"]
    for terms, message in [([], "no coefficient"), ("q", "terms names 'q'"), ([1], "be names")]:
        with pytest.raises((TypeError, ValueError), match=message):
            fit.std_errors(terms=terms)


def test_a_wide_fit_agrees_with_pyfixest():
    frame, peer = panel(), json.loads((HERE / "wide.json").read_text())
    fit = quietly(glmcore.fit, BOTH, frame, "poisson")
    for name, kind in zip(peer, [KINDS[0], KINDS[1], *KINDS[3:]]):
        assert_allclose(fit.std_errors(*kind, terms=["x", "z"]), peer[name], rtol=1e-6)
    summary = fit.summary()
    assert [row[0] for row in summary.tables[0].cells()[1:]] == ["x", "z"]
    assert f"{len(fit.parameter_names) - 2:,} more coefficients" in str(summary)
    assert len(summary.to_frame()) == len(fit.parameter_names)
    with pytest.raises(MemoryError, match="pass terms="):
        fit.std_errors()
    with pytest.raises(MemoryError, match="name smaller terms"):
        fit.std_errors(terms="C(a)")
    with pytest.raises(ValueError, match="needs the whole covariance"):
        fit.std_errors("hc3", terms="x")


def test_a_wide_sparse_matrix_with_hundreds_of_islands():
    frame = panel()
    a, b, n = frame.a.to_numpy(), frame.a.to_numpy() // 10, len(frame)
    dummies = [sparse.csr_array((np.ones(n), (np.arange(n), codes))) for codes in (a, b)]
    fit = glmcore.fit(sparse.hstack([*dummies, frame[["x"]].to_numpy()]), frame.y.to_numpy())
    x, y = (frame[name] - frame.groupby("a")[name].transform("mean") for name in "xy")
    df = n - frame.a.nunique() - 1
    error = np.sqrt((y @ y - (x @ y) ** 2 / (x @ x)) / df / (x @ x))
    assert fit.df_residual == df
    assert_allclose(fit.summary().to_frame()["std err"].dropna(), [error], rtol=1e-6)


def test_chunked_rows():
    array, X = pytest.importorskip("dask.array"), design(D.assign(a=D.a % 3, b=D.b % 2))
    expected = glmcore.fit(X, D.y, "poisson").std_errors("hc1")[1]
    with as_if_wide():
        fit = glmcore.fit(array.from_array(X, (450, -1)), D.y.to_numpy(), "poisson")
        assert_allclose(fit.std_errors("hc1", terms="x0"), expected, rtol=1e-6)
