"""An operator picks among methods by their prices. Each must act as the dense array does."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from glmcore.backend import Space
from glmcore.operators import as_operator
from glmcore.operators.categorical import Categorical
from glmcore.operators.dense import Dense
from glmcore.operators.shifted import shift
from glmcore.operators.stack import Stack


def check(X, A, rng):
    (n, p), close = A.shape[-2:], {"rtol": 1e-9, "atol": 1e-7}
    v, u, index = rng.normal(size=(2, p)), rng.random((2, n)), np.array([0, 2, p - 1])
    assert_allclose(X.matvec(v), (A @ v[..., None])[..., 0], **close)
    assert_allclose(X.rmatvec(u), (u[:, None, :] @ A)[:, 0], **close)
    assert_allclose(X.gram(u), A.mT @ (A * u[..., None]), **close)
    assert_allclose(X.squares(u), (u[:, None, :] @ A**2)[:, 0], **close)
    assert_allclose(X.columns(index).rmatvec(u), X.rmatvec(u)[:, index], **close)
    for part in (slice(7, n - 3), slice(0, n, 3), slice(5, 5)):
        assert_allclose(X.rows(part).matvec(v), X.matvec(v)[:, part], **close)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.csr_matrix])
@pytest.mark.parametrize("density", [0.02, 0.7])
def test_a_tall_sparse_matrix(rng, form, density):
    A = rng.normal(size=(30_000, 40)) * (rng.random((30_000, 40)) < density)
    check(as_operator(form(A)), A, rng)


def test_a_run_of_sparse_rows_is_no_copy(rng):
    A = sp.random_array((9000, 10), density=0.3, rng=rng, format="csr")
    run = as_operator(A).rows(slice(100, 200))
    for matrix in (run.matrix, run.transposed):
        assert np.shares_memory(matrix.data, A.data) and np.shares_memory(matrix.indices, A.indices)


@pytest.mark.parametrize(
    ("n", "count", "levels"), [(50, 3, 4), (16_000, 50, 2), (8000, 2, 300)], ids=str
)
def test_a_stack(rng, n, count, levels):
    space, codes = Space(), rng.integers(0, levels + 1, (count, n))
    numbers = rng.normal(size=(count, n, 1))
    blocks = [(Categorical(c, levels, space), Dense(x, space)) for c, x in zip(codes, numbers)]
    A = np.hstack([np.c_[np.eye(levels + 1)[c, :-1], x] for c, x in zip(codes, numbers)])
    check(Stack([block for pair in blocks for block in pair]), A, rng)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize(("n", "far"), [(50, 2), (20_000, 2), (20_000, 20)])
def test_shifted_columns_lose_no_digit(rng, form, batch, n, far):
    amount = (np.arange(20) < far) * 1e12
    A = rng.normal(size=(n, 20)) + amount
    amount = amount + (amount != 0) * rng.integers(0, 3, (*batch, 20))
    check(shift(as_operator(form(A)), amount), A - amount[..., None, :], rng)
