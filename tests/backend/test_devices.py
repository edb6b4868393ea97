"""Arguments that are not all on one device, on the conformance suite's stand-ins."""

import pickle
import warnings

import numpy as np
import pytest
import torch

import glmcore
from conformance.targets import Target
from glmcore.backend import to_numpy
from glmcore.compat.sklearn import GLMRegressor

MPS, CUPY = Target("torch", "float32", "mps-stand-in"), Target("cupy", "float64", "stand-in")


@pytest.fixture
def data(rng):
    X = rng.integers(-3, 4, (80, 3))
    return X, (X @ [0.3, -0.2, 0.1] + rng.normal(size=80) > 0) * 1.0


def assert_close(found, expected):
    np.testing.assert_allclose(to_numpy(found), expected, rtol=1e-3, atol=1e-5)


def test_float64_is_made_only_where_it_exists(data):
    X, y = data
    expected = glmcore.fit(X, y, "binomial", link="probit")
    with MPS.open() as place:
        wide = glmcore.fit(torch.tensor(X * 1.0), place(y), "binomial", link="probit")
        narrow = glmcore.fit(place(X), torch.tensor(y), "binomial", link="probit")
        assert (wide.coef.dtype, wide.coef.device.type) == (torch.float64, "cpu")
        place.assert_holds(narrow.coef, "coef")
        for fit, rows in ((wide, place(X)), (narrow, torch.tensor(X * 1.0))):
            assert fit.predict(rows).dtype == rows.dtype
            assert_close(fit.predict_interval(rows)[0], expected.predict_interval(X)[0])


def test_three_gpus(data):
    """X holds integers on one, y is on another, and neither is current."""
    X, y = data
    expected = glmcore.fit(X, y, "binomial", offset=y / 9)
    with CUPY.open() as place:
        other = type(place.device)(2)
        here, there = (place.xp.asarray(X, device=device) for device in (place.device, other))
        y, offset = (place.xp.asarray(v.astype("float32"), device=other) for v in (y, y / 9))
        fit = glmcore.fit(here, y, "binomial", offset=offset)
        assert fit.coef.device == place.device
        assert_close(fit.wald_test("x0").statistic, expected.wald_test("x0").statistic)
        for found in (fit.predict(there, offset), *fit.predict_interval(there, offset)):
            assert found.device == other
        assert_close(fit.predict(there, offset), expected.predict(X, data[1] / 9))
        assert type(place.device)().id == 0


def test_an_estimator_pickles_from_another_gpu(data):
    with CUPY.open() as place:
        copy = pickle.loads(pickle.dumps(GLMRegressor(alpha=0).fit(*map(place, data))))
        assert_close(copy.result_.std_errors(), glmcore.fit(*data).std_errors())


@pytest.mark.parametrize("device", [MPS, CUPY], ids=str)
def test_hard_cases(device, rng):
    """An optimum on the domain's edge, a far row, ill-conditioned columns, and Firth's penalty."""
    x = np.linspace(0, 1, 60)
    counts, labels = rng.poisson(8 * np.maximum(x - 0.3, 0)), x + rng.normal(size=60) > 0.5
    year = 2005.0 + np.arange(60) % 20
    cases = [
        (x[:, None], counts, "poisson", "identity"),
        (np.r_[x, 1e6][:, None], np.r_[labels, True], "binomial", None),
        (np.c_[year, year**2], np.sin(year / 3), "gaussian", None),
    ]
    with device.open() as place, warnings.catch_warnings(action="ignore"):
        for X, y, family, link in cases:
            found, expected = (glmcore.fit(A, y, family, link=link) for A in (place(X), X))
            assert_close(found.coef, expected.coef)
        firth = [glmcore.fit(A[:, None], x > 0.5, "binomial", firth=True) for A in (place(x), x)]
        assert_close(firth[0].coef, firth[1].coef)


@pytest.mark.parametrize("device", [MPS, CUPY], ids=str)
def test_routes_that_small_plain_data_do_not_take(device, rng):
    """Working sets, a batch, an indefinite Hessian and the warnings' own arithmetic."""
    X = rng.normal(size=(40, 700))
    y = X[:, 0] - X[:, 1] + rng.normal(size=40)
    twins = X[:, [0, 1, 1]]
    with device.open() as place:
        assert_close(glmcore.fit(place(X), y, l1=20).coef, glmcore.fit(X, y, l1=20).coef)
        batch = {"y": [y > 0, y > 1], "family": "binomial", "link": "cauchit", "l2": 0.1}
        assert_close(
            glmcore.fit(place(X[:, :2]), **batch).coef, glmcore.fit(X[:, :2], **batch).coef
        )
        with pytest.warns(glmcore.RankWarning):
            dropped = glmcore.fit(place(twins), y)
        with pytest.warns(glmcore.ModelWarning, match="not estimable"):
            dropped.predict(place(X[:, :3]))
        with pytest.warns(glmcore.SeparationWarning):
            glmcore.fit(place(X[:, :2]), X[:, 0] > 0, "binomial")
        with pytest.raises(ValueError, match=r"y\[\d+\] is -"):
            glmcore.fit(place(X[:, :2]), place(y), "poisson")
