"""Clusters in several ways, against R's sandwich::vcovCL."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmcore

from ..references.clusters import HERE, frame

R = {name: np.array(v) for name, v in json.loads((HERE / "clusters.json").read_text()).items()}
D = frame()


@pytest.fixture(scope="module")
def fit():
    return glmcore.fit("y ~ x + z", D, "poisson", weights="w")


def test_every_spelling_agrees_with_r(fit):
    pair = D[["a", "b"]]
    names = ["a", "b"], ("b", "a"), ["a", D.b], [D.a.tolist(), D.b.to_numpy()]
    for clusters in *names, pair, pair.to_numpy(), list(zip(D.a, D.b)):
        assert_allclose(fit.covariance("cluster", clusters), R["two"], rtol=1e-6)
    assert_allclose(fit.covariance("cluster", ["a", "b", "c"]), R["three"], rtol=1e-6)
    assert "9 by 7 clusters" in str(fit.summary("cluster", pair))
    gamma = glmcore.fit("t ~ x + z", D, "gamma", link="log", weights="w")
    assert_allclose(gamma.covariance("cluster", pair), R["gamma"], rtol=1e-6)


def test_arrays_on_every_backend(backend):
    if backend.name == "jax":
        pytest.skip("eager JAX is slow, and has its two-way clusters in test_wide.py")
    fit = glmcore.fit(backend(D[["x", "z"]]), backend(D.y), "poisson", weights=backend(D.w))
    backend.check(fit.covariance("cluster", backend(np.c_[D.a.factorize()[0], D.b])), R["two"])


def test_a_list_with_an_entry_a_row_is_labels(fit):
    labels = ["a", "b"] * 200
    assert_allclose(fit.std_errors("cluster", labels), fit.std_errors("cluster", D.index % 2))
    two = glmcore.fit("x ~ 1", D[:2])
    assert_allclose(two.std_errors("cluster", ["a", "b"]), abs(D.x[0] - D.x[1]) / 2)


def test_an_indefinite_matrix_is_rs_and_warns():
    fit = glmcore.fit("y ~ x + a + C(b)", D, "poisson", weights="w")
    with pytest.warns(glmcore.ModelWarning, match="not positive semidefinite"):
        assert_allclose(fit.covariance("cluster", ["a", "b"]), R["indefinite"], atol=1e-9)


def test_bad_clusters(fit):
    for clusters, message in [
        (["a", "nowhere"], r"clusters\[1\] is 'nowhere'"),
        ([D.a, D.b[:9]], "one label for each of 400 rows"),
        ([D.a, np.zeros(400)], r"clusters\[1\] has one label"),
        (D[["a", "b"]].mask(D.y > 3), "is missing"),
        (D[["a", "b"]][::-1], "the index of clusters differs"),
        (D, "clusters has 8 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.std_errors("cluster", clusters)
    with pytest.raises(ValueError, match="the jackknife takes one"):
        fit.std_errors("jackknife", ["a", "b"])
