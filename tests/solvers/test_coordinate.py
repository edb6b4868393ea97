"""The coordinate sweep, against worked numbers and a scalar implementation."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from glmcore.solvers import coordinate_sweep, soft_threshold
from glmcore.solvers.textbook import coordinate


def scalar_sweep(X, w, gradient, coef, l1, l2, start, rate):
    """The definition, one number at a time."""
    n, p = X.shape
    b = [float(v) for v in coef]
    for j in range(p):
        slope, second = gradient[j] + 2 * l2 * b[j], 2 * l2
        for i in range(n):
            slope += w[i] * X[i, j] * sum(X[i, k] * (b[k] - start[k]) for k in range(p))
            second += w[i] * X[i, j] ** 2
        z, cut = b[j] - rate * slope / second, rate * l1 / second
        b[j] = z - cut if z > cut else z + cut if z < -cut else 0.0
    return np.array(b)


def sparse_of(backend, X):
    """``X`` as the backend's own kind of sparse array."""
    if backend.name.startswith("torch"):
        return backend(X).to_sparse()
    if backend.name.startswith("jax"):
        from jax.experimental.sparse import BCOO

        return BCOO.fromdense(backend(X))
    if backend.name.startswith("numpy"):
        return sp.coo_array(backend(X))
    if backend.name.startswith("cupy") and X.ndim == 2:
        from cupyx.scipy.sparse import csr_matrix

        return csr_matrix(backend(X))
    pytest.skip("this library has no such sparse array")


def test_soft_threshold(any_backend):
    x = any_backend([-3.0, -1.0, -0.5, 0.0, 0.5, 2.5])
    any_backend.check(soft_threshold(x, 1.0), [-2, 0, 0, 0, 0, 1.5], 1e-9)
    any_backend.check(soft_threshold(x, any_backend([0, 0, 1, 1, 0, 3])), [-3, -1, 0, 0, 0.5, 0])


def test_worked_example(any_backend):
    # X' diag(1, 1, 2) X = [[3, 2, 1], [2, 3, 0], [1, 0, 1]], and l2 = 1/2 adds 1 to its diagonal.
    # j = 0: slope -9,                h = 4: S(9/4, 1/4)      = 2
    # j = 1: slope 2 + 1 + 2 * 2 = 7, h = 4: S(1 - 7/4, 1/4)  = -1/2
    # j = 2: slope -1.5 + 1 * 2,      h = 2: S(-1/4, 1/2)     = 0
    X = any_backend([[1, 0, 1], [0, 1, 0], [1, 1, 0]])
    new = coordinate_sweep(X, [1, 1, 2], [-9, 2, -1.5], [0, 1, 0], 1.0, 0.5)
    any_backend.check(new, [2, -0.5, 0])
    assert float(new[2]) == 0


@pytest.mark.parametrize("batch", [(), (2,)], ids=["single", "batched"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_matches_scalar_sweep(backend, sparse, batch, rng, monkeypatch):
    monkeypatch.setattr(coordinate, "WIDTH", 4)  # several runs of columns, and p > n
    X = rng.normal(size=(*batch, 6, 8)) * (rng.random((*batch, 6, 8)) < 0.7)
    w, (gradient, coef, start) = rng.random((*batch, 6)), rng.normal(size=(3, *batch, 8))
    expected = np.empty_like(coef)
    for at in np.ndindex(batch):
        expected[at] = scalar_sweep(X[at], w[at], gradient[at], coef[at], 0.9, 0.1, start[at], 0.8)
    assert 0 < np.count_nonzero(expected) < expected.size
    matrix = sparse_of(backend, X) if sparse else backend(X)
    arguments = map(backend, (w, gradient, coef))
    new = coordinate_sweep(matrix, *arguments, 0.9, 0.1, start=backend(start), learning_rate=0.8)
    backend.check(new, expected, 1e-5)


def test_runs_that_stay_at_zero_are_skipped_correctly(rng, monkeypatch):
    monkeypatch.setattr(coordinate, "WIDTH", 2)
    X, w, zero = rng.normal(size=(15, 20)), rng.random(15), np.zeros(20)
    gradient = 2 * rng.normal(size=20)
    penalties = np.array([[2.5], [100.0]])
    expected = [scalar_sweep(X, w, gradient, zero, l1, 0, zero, 1) for l1 in penalties[:, 0]]
    np.testing.assert_allclose(coordinate_sweep(X, w, gradient, zero, penalties), expected)
    assert coordinate_sweep(X, w, gradient, zero, penalties + 100).shape == (2, 20)


def test_repeated_sweeps_reach_the_lasso(rng):
    from sklearn.linear_model import Lasso

    X, y, coef = rng.normal(size=(40, 6)), rng.normal(size=40), np.zeros(6)
    for _ in range(50):
        coef = coordinate_sweep(X, np.ones(40), -y @ X, coef, 3.0, start=np.zeros(6))
    peer = Lasso(3.0 / 40, fit_intercept=False, tol=1e-14).fit(X, y)
    np.testing.assert_allclose(coef, peer.coef_, atol=1e-10)


@pytest.mark.parametrize(("l1", "expected"), [(0.5, 0.0), (0.0, 7.0)])
def test_column_of_zeros(l1, expected):
    new = coordinate_sweep([[0.0, 1.0]], [1.0], [0.0, -2.0], [7.0, 0.0], l1)
    np.testing.assert_array_equal(new, [expected, 2 - l1])


def test_wide_matrix_needs_no_square_one(rng):
    X = sp.random_array((50, 5000), density=0.01, rng=rng, format="csc")
    tracemalloc.start()
    new = coordinate_sweep(X, np.ones(50), X.T @ rng.normal(size=50), np.zeros(5000), 1.0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.count_nonzero(new) > 0
    assert peak < 8 * 5000**2 / 50
