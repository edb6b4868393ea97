"""Default grids, ridge paths, and the rule for a lasso's ties."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmcore
from glmcore.compat.sklearn import GLMRegressorCV

from ..oracle import kkt


def test_a_ridge_path_is_the_closed_form(backend, rng):
    X, y, factor = rng.normal(size=(50, 3)), rng.normal(size=50), np.array([1.0, 2.0, 0.0])
    path = glmcore.fit_path(backend(X), y, l1_ratio=0, penalty_factor=factor, n_penalties=4)
    X = X - X.mean(axis=0)
    for i, fit in enumerate(path):
        ridge = np.diag(2 * float(path.l1[i]) * factor)
        backend.check(fit.coef, np.linalg.solve(X.T @ X + ridge, X.T @ y))


@pytest.mark.parametrize("mixing", [0, 1e-3, 0.5, 1])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_default_grid_runs_from_the_null_model_to_the_unpenalized(mixing, scale, rng):
    X, truth = rng.normal(size=(100, 3)), np.array([1.0, 2.0, -1.0])
    coef = glmcore.fit_path(X, scale * X @ truth, l1_ratio=mixing, n_penalties=5).coef / scale
    assert abs(coef[0]).max() < 0.03
    assert_allclose(coef[-1], truth, rtol=0.02)


def test_a_largest_penalty_of_zero_gives_the_null_model():
    X, y = np.c_[[0.0, 1.0] * 6], np.array([0, 0, 1, 1] * 3)
    for family, response in (("binomial", y), ("gaussian", 0.1 * y), ("gaussian", 0 * y + 3)):
        path = glmcore.fit_path(X, response, family, n_penalties=4)
        assert not path.coef.any() and path.converged.all()
        assert_allclose(path[-1].predict(X), response.mean())
    assert not glmcore.cross_validate(X, y, folds=3).best.coef.any()


def test_a_grid_that_ends_too_soon(rng):
    X = np.c_[rng.normal(5e4, 2e4, 400), rng.random(400) < 0.5, rng.normal(size=400)]
    y, options = X @ [5e-5, 2, 1] + 0.3 * rng.normal(size=400), {"n_penalties": 12}
    with pytest.warns(glmcore.ModelWarning, match="'x1', 'x2'.*standardize=True") as caught:
        cv = glmcore.cross_validate(X, y, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert cv.notes == cv.best.notes == (str(caught[0].message),)
    with pytest.warns(glmcore.ModelWarning, match="a smaller eps"):
        GLMRegressorCV(alphas=12).fit(X, y)
    with pytest.warns(glmcore.ModelWarning, match="still falling"):
        glmcore.cross_validate(X, y, standardize=True, min_ratio=0.1, **options)
    for remedy in ({"standardize": True}, {"min_ratio": 1e-8}):
        best = glmcore.cross_validate(X, y, **remedy, **options).best
        assert_allclose(best.coef, [5e-5, 2, 1], rtol=0.06)
    assert not glmcore.cross_validate(X, y, l1=cv.l1).notes


@pytest.mark.parametrize("n_penalties", [2, 30])
def test_a_curve_that_has_flattened_is_quiet(n_penalties, rng):
    X = rng.normal(size=(500, 3))
    y = X @ [3, 2, 1] + rng.normal(size=500) / 2
    assert not glmcore.cross_validate(X, y, n_penalties=n_penalties).notes


@pytest.mark.parametrize("standardize", [False, True])
def test_a_path_breaks_ties_as_a_fit_does(standardize, rng):
    frame = pd.DataFrame({"two": rng.choice([*"ab"], 200), "four": rng.choice([*"wxyz"], 200)})
    X = pd.get_dummies(frame).to_numpy(float)
    y = rng.poisson(np.exp(X @ [0, 0.5, 0, 0.4, 0.9, 1.5]))
    path = glmcore.fit_path(frame, y, "poisson", n_penalties=15, standardize=standardize)
    assert not path.coef[:, 1].any() and (np.diff(path.coef[:, 0]) < 1e-9).all()
    for l1, point in zip(path.l1, path):
        for design, start in ((frame, None), (X, path[-1]), (X, [-1, 1, 1, 1, 1, 2])):
            fit = glmcore.fit(design, y, "poisson", l1=l1, standardize=standardize, start=start)
            assert_allclose(fit.coef, point.coef, atol=1e-6)
        assert kkt(point, X, y, "poisson", l1=l1 * (X.std(axis=0) if standardize else 1)) < 1e-7
        assert point.refit().converged


def test_of_equal_columns_the_first_is_used(any_backend, rng):
    x, z = rng.normal(size=(2, 80))
    y = 2 * x - z + rng.normal(size=(2, 80))
    expected = glmcore.fit(np.c_[x, z], y, l1=9.0).coef
    fit = glmcore.fit(any_backend(np.c_[x, z, -x, z, x]), y, l1=9.0)
    any_backend.check(fit.coef, np.c_[expected, np.zeros((2, 3))])
