"""Inference after the lasso. benchmarks/coverage.py has the full simulation."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmcore

from .reported import WITHOUT_JAX


def confounded(family="gaussian", n=400, p=600):
    """x0 has no effect. x1 has a modest one and is tied to x0; x2 has a strong one."""
    rng = np.random.default_rng(3)
    X = rng.normal(size=(n, p))
    X[:, 0] = 0.8 * X[:, 1] + 0.6 * X[:, 0]
    eta = 0.2 * X[:, 1] + X[:, 2]
    draws = {
        "gaussian": rng.normal(eta),
        "binomial": 1.0 * (rng.logistic(eta) > 0),
        "poisson": rng.poisson(np.exp(eta)),
    }
    return X, draws[family]


def table(fit, terms="x0", **options):
    return fit.debias(terms, **options).to_frame()


@pytest.mark.parametrize("kind", ["model", "hc0"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_it_is_the_fit_that_knows_the_confounders(family, kind):
    X, y = confounded(family)
    found = table(glmcore.fit(X, y, family, l1=60), kind=kind, level=0.9)
    model = sm.GLM(y, sm.add_constant(X[:, :3]), getattr(sm.families, family.title())())
    oracle = model.fit(
        cov_type="nonrobust" if kind == "model" else "HC0", use_t=family == "gaussian"
    )
    assert list(found.index) == ["x0"]
    assert_allclose(found[["coef", "std err"]].iloc[0], [oracle.params[1], oracle.bse[1]], 1e-5)
    assert_allclose(found[["5%", "95%"]].iloc[0], oracle.conf_int(0.1)[1], 1e-3)


def test_units_and_the_fits_penalty_play_no_part():
    X, y = confounded()
    units = 10.0 ** np.random.default_rng(0).uniform(-4, 4, X.shape[1])
    units[0] = 1
    plain = table(glmcore.fit(X, y, l1=60))
    other = glmcore.fit((X + 50) * units, y, l1=20, l2=1, standardize=True)
    assert_allclose(table(other), plain, 1e-6)


@WITHOUT_JAX
def test_every_backend_agrees(backend):
    X, y = confounded("poisson", 200, 40)
    ours = table(glmcore.fit(backend(X), backend(y), "poisson", l1=30), ["x0", "x5"])
    assert_allclose(ours, table(glmcore.fit(X, y, "poisson", l1=30), ["x0", "x5"]), 1e-5)


def test_sparse_and_chunked_rows_and_paths_agree():
    import dask.array as da

    X, y = confounded(n=200, p=20)
    fits = [
        glmcore.fit(sp.csr_array(X), y, l1=30),
        glmcore.fit(da.from_array(X, chunks=(100, -1)), y, l1=30),
        glmcore.cross_validate(X, y, n_penalties=5, folds=3).best,
    ]
    for fit in fits:
        assert_allclose(table(fit), table(glmcore.fit(X, y, l1=30)), 1e-6)


def regions():
    X, y = confounded(n=300, p=30)
    frame = pd.DataFrame(X).add_prefix("x").assign(region=np.tile(list("abc"), 100))
    return frame, y + (frame.region == "b")


def test_a_categorical_is_measured_against_its_first_level():
    frame, y = regions()
    oracle = glmcore.fit(frame[["x1", "x2", "region"]], y).summary().to_frame()
    fit = glmcore.fit(pd.get_dummies(frame, dtype=float), y, l1=10)
    with pytest.warns(glmcore.ModelWarning, match="region_b is not estimable"):
        assert table(fit, "region_b").coef.isna().all()
    for fit in (glmcore.fit(frame, y, l1=10), glmcore.fit("y ~ .", frame.assign(y=y), l1=10)):
        found = table(fit, "region").loc[["region[b]", "region[c]"]]
        assert_allclose(found.coef, oracle.coef[found.index], atol=0.05)
        assert_allclose(found["std err"], oracle["std err"][found.index], rtol=0.05)


def test_a_duplicate_or_separating_column_is_left_blank():
    X, y = confounded("binomial", 200, 20)
    X[:, 7], X[:, 9] = X[:, 6], y * (X[:, 9] > 1)
    fit = glmcore.fit(X, y, "binomial", l1=np.where(np.arange(20) == 9, 50, 10))
    with (
        pytest.warns(glmcore.ModelWarning, match="x6 is not estimable"),
        pytest.warns(glmcore.ConvergenceWarning, match="x9.* separated"),
    ):
        assert table(fit, ["x6", "x9"]).isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "terms", "message"),
    [
        ({}, "x0", "with an L1 penalty"),
        ({"l1": 1}, "age", "terms names 'age'"),
        ({"l1": 1}, [0], "must list names"),
        ({"l1": 1}, "intercept", "names the intercept"),
        ({"l1": 1, "lower": 0}, "x0", "without smooths or bounds"),
        ({"l1": [[1], [2]]}, "x0", "a batch"),
    ],
)
def test_what_cannot_be_debiased_is_refused(options, terms, message):
    with pytest.raises(ValueError, match=message):
        glmcore.fit(*confounded(n=50, p=5), **options).debias(terms)
