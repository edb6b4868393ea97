"""The adapters, on matrices as users hold them. Expected values come from the dense array."""

import copy
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import expit

import glmcore
from glmcore.backend import to_numpy
from glmcore.operators import as_operator, registry

from ..backends import open_backend

N, P = 60, 6


@pytest.fixture
def A(rng):
    """Small whole numbers, which every dtype holds exactly, with an empty row and column."""
    A = rng.integers(1, 4, (N, P)) * (rng.random((N, P)) < 0.4)
    A[[0, 17, -1]] = A[:, 2] = 0
    return A.astype(float)


@pytest.fixture
def y(rng):
    return rng.poisson(2.0, N).astype(float)


def untidy(A):
    """CSR with each entry split in two, a stored zero a row, unsorted and 64-bit indices."""
    columns = [[*np.flatnonzero(row)[::-1], 2, *np.flatnonzero(row)] for row in A]
    entries = np.concatenate([row[at] / 2 for row, at in zip(A, columns)])
    starts = np.cumsum([0, *map(len, columns)])
    X = sp.csr_array((entries, np.concatenate(columns), starts), shape=A.shape)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def torch_untidy_csr(A):
    X = untidy(A)
    return torch.sparse_csr_tensor(*map(torch.tensor, (X.indptr, X.indices, X.data)), A.shape)


def torch_untidy_coo(A):
    X = untidy(A).tocoo()
    return torch.sparse_coo_tensor(np.array(X.coords), X.data, A.shape)


class Products:
    def __init__(self, A):
        self.A, self.shape, self.calls = A, A.shape, set()

    def matvec(self, v):
        assert v.shape == self.shape[1:]
        return self.A @ v

    def rmatvec(self, u):
        assert u.shape == self.shape[:1]
        return u @ self.A


class Complete(Products):
    def columns(self, index):
        self.calls.add("columns")
        return self.A[:, index]

    def gram(self, weights):
        self.calls.add("gram")
        return self.A.T @ (weights[:, None] * self.A)


class Frugal(Products):
    """Overwrites its argument and reuses its result, as code that avoids allocation does."""

    def __init__(self, A):
        super().__init__(A)
        self.long, self.short = np.empty(A.shape[0]), np.empty(A.shape[1])

    def matvec(self, v):
        self.long[:], v[:] = self.A @ v, np.nan
        return self.long

    def rmatvec(self, u):
        self.short[:], u[:] = u @ self.A, np.nan
        return self.short


class SingleColumns(Products):
    def columns(self, index):
        return sp.csr_array(self.A[:, index].astype(np.float32))


SCIPY = [
    f"{f}_{kind}"
    for f in ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
    for kind in ("array", "matrix")
]
FORMS = {
    **{name: getattr(sp, name) for name in SCIPY},
    "untidy csr": untidy,
    "untidy csc": lambda A: sp.csc_array(untidy(A).tocoo()),
    "untidy coo": lambda A: untidy(A).tocoo(),
    "int8": lambda A: sp.csr_array(A.astype(np.int8)),
    "uint64": lambda A: sp.coo_array(A.astype(np.uint64)),
    "float32": lambda A: sp.csc_array(A.astype(np.float32)),
    "pydata coo": sparse.COO.from_numpy,
    "pydata narrow": lambda A: sparse.COO(np.uint8(A.nonzero()), A[A != 0], A.shape),
    "pydata gcxs": sparse.GCXS.from_numpy,
    "pydata dok": sparse.DOK.from_numpy,
    "torch coo": lambda A: torch.tensor(A).to_sparse(),
    "torch csr": lambda A: torch.tensor(A).to_sparse_csr(),
    "torch csc": lambda A: torch.tensor(A).to_sparse_csc(),
    "torch bsr": lambda A: torch.tensor(A).to_sparse_bsr((2, 3)),
    "torch bsc": lambda A: torch.tensor(A).to_sparse_bsc((2, 3)),
    "torch float32": lambda A: torch.tensor(A).float().to_sparse_csr(),
    "torch half": lambda A: torch.tensor(A).half().to_sparse(),
    "torch int": lambda A: torch.tensor(A).int().to_sparse(),
    "torch untidy csr": torch_untidy_csr,
    "torch untidy coo": torch_untidy_coo,
    "LinearOperator": aslinearoperator,
    "products": Products,
    "complete": Complete,
    "frugal": Frugal,
    "other dtype in columns": SingleColumns,
}
pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def check_contract(X, A):
    """Every method of the operator for X, with and without a batch of vectors, against A."""
    operator, rng = as_operator(X), np.random.default_rng(1)
    space, (n, p) = operator.space, A.shape[-2:]
    assert operator.shape == A.shape

    def check(actual, expected):
        assert actual.dtype == space.dtype
        assert tuple(actual.shape) == expected.shape
        np.testing.assert_allclose(to_numpy(actual), expected, rtol=0, atol=2000 * space.eps)

    for index in (range(p), [1, 2, p - 1], [3], []):
        B, positions = A[..., list(index)], space.indices(index)
        part = operator if len(index) == p else operator.columns(positions)
        for batch in ((), (2, *[1] * (A.ndim - 2))):
            v, u = rng.normal(size=(*batch, len(index))), rng.normal(size=(*batch, n))
            weights = space.asarray(u)
            check(part.matvec(space.asarray(v)), np.einsum("...ij,...j->...i", B, v))
            check(part.rmatvec(weights), np.einsum("...ij,...i->...j", B, u))
            check(part.gram(weights), np.einsum("...ij,...i,...ik->...jk", B, u, B))
            check(operator.cross(part, weights), np.einsum("...ij,...i,...ik->...jk", A, u, B))
            if index:
                check(part.squares(weights), np.einsum("...ij,...i->...j", B**2, u))
                check(operator.values(positions), B)


def check_same_fit(X, A, y, family="poisson", **options):
    actual, expected = (glmcore.fit(M, y, family, **options) for M in (X, A))
    tol = 1e-6 if to_numpy(actual.coef).dtype == np.float64 else 1e-3
    assert to_numpy(actual.converged).all()
    np.testing.assert_allclose(to_numpy(actual.coef), expected.coef, atol=tol)
    np.testing.assert_allclose(to_numpy(actual.predict(X)), expected.predict(A), rtol=tol)
    return actual, expected


@pytest.mark.parametrize("form", FORMS)
def test_every_form_acts_as_its_dense_array(form, A, y):
    X = FORMS[form](A)
    check_contract(X, A)
    fit, _ = check_same_fit(X, A, y, l1=1.0, l2=0.1)
    assert isinstance(fit.coef, torch.Tensor if "torch" in form else np.ndarray)
    assert ("32" in str(fit.coef.dtype)) == ("32" in form or "half" in form)


@pytest.mark.parametrize("form", ["csr_array", "pydata coo", "torch coo"])
def test_booleans_and_a_matrix_of_zeros(form, A):
    check_contract(FORMS[form](A > 0), 1.0 * (A > 0))
    check_contract(FORMS[form](0 * A), 0 * A)


def test_repeated_booleans_mean_what_scipy_says():
    X = sp.csr_array(([True, True], [0, 0], [0, 2, 2]), shape=(2, 1))
    assert as_operator(X).matvec(np.ones(1)).tolist() == X.toarray()[:, 0].tolist()


@pytest.mark.parametrize("form", ["csr_array", "torch csr", "products", "complete"])
def test_inference_and_paths(form, A, y):
    X = FORMS[form](A)
    with pytest.warns(glmcore.RankWarning, match="x2"):
        actual, expected = check_same_fit(X, A, y)
    for kind in ("model", "hc3"):
        errors = to_numpy(actual.std_errors(kind))
        np.testing.assert_allclose(errors, expected.std_errors(kind), rtol=1e-6)
    paths = [glmcore.fit_path(M, y, "poisson", n_penalties=5) for M in (X, A)]
    np.testing.assert_allclose(to_numpy(paths[0].coef), paths[1].coef, atol=1e-6)


def test_jax_forms(A, y):
    import jax.numpy as jnp
    from jax.experimental.sparse import BCOO, BCSR

    with open_backend("jax") as backend:
        coo, rows = untidy(A).tocoo(), sp.csr_array(A)
        # JAX pads with positions that are out of range. These forms share their compilations.
        at = np.r_[np.array(coo.coords).T, [A.shape] * 3]
        repeated = BCOO((backend(np.r_[coo.data, 0, 0, 0]), jnp.array(at)), shape=A.shape)
        backend.check(as_operator(BCSR.from_scipy_sparse(rows)).rmatvec(backend(y)), y @ A)
        part = as_operator(repeated).columns(jnp.array([1, 2, 5]))
        backend.check(part.squares(backend(y)), y @ A[:, [1, 2, 5]] ** 2)
        fit = glmcore.fit(repeated, y, "poisson", l2=0.1)
        backend.check(fit.coef, glmcore.fit(A, y, "poisson", l2=0.1).coef)
        at = jnp.array([rows.nonzero(), (N - 1 - rows.nonzero()[0], rows.nonzero()[1])]).mT
        batch = BCOO((backend([rows.data] * 2), at), shape=(2, N, P))
        backend.check(as_operator(batch).rmatvec(backend(y)), [y @ A, y @ A[::-1]])


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
@pytest.mark.parametrize("name", ["cupy", "cupy32"])
def test_cupy_forms(name, form, A, y):
    with open_backend(name) as backend:
        from cupyx.scipy.sparse import csr_matrix

        X = csr_matrix(backend(A)).asformat(form)
        check_contract(X, A)
        assert backend.holds(check_same_fit(X, A, y, l1=1.0)[0].coef)


BATCHED = {
    "pydata": sparse.COO.from_numpy,
    "scipy": sp.coo_array,
    "torch coo": lambda B: torch.tensor(B).to_sparse(),
    "torch csr": lambda B: torch.tensor(B).to_sparse_csr(),
}


@pytest.mark.parametrize("form", BATCHED)
def test_a_batch_of_sparse_matrices(form, A, y):
    if form == "scipy" and not hasattr(sp.coo_array, "tensordot"):
        pytest.skip("this SciPy has no sparse arrays of more than two axes")
    B = np.array([[A, A[::-1]], [2 * A, np.roll(A, 5, axis=0)]])
    check_contract(BATCHED[form](B), B)
    check_same_fit(BATCHED[form](B), B, y, l1=1.0, l2=0.1, standardize=True)


@pytest.mark.parametrize("form", ["csr_array", "csc_matrix", "torch csr", "products"])
def test_a_column_of_unix_times(form, A, y, rng):
    seconds = rng.integers(0, 600, N)
    timed, centred = A.copy(), A.copy()
    timed[:, 2], centred[:, 2] = 1.7e9 + seconds, (seconds - 300) / 300
    X = FORMS[form](timed)
    actual, expected = glmcore.fit(X, y, "poisson"), glmcore.fit(centred, y, "poisson")
    np.testing.assert_allclose(to_numpy(actual.predict(X)), expected.predict(centred), rtol=1e-6)
    errors = to_numpy(actual.std_errors())[1:] * np.where(np.arange(P) == 2, 300, 1)
    np.testing.assert_allclose(errors, expected.std_errors()[1:], rtol=1e-6)


def random_sparse(rng, n, p, entries):
    at = rng.integers(0, n, entries), rng.integers(0, p, entries)
    return sp.csr_array((rng.normal(size=entries), at), shape=(n, p))


@pytest.mark.parametrize("form", ["scipy", "torch", "products"])
def test_a_wide_lasso_meets_the_kkt_conditions(form, rng, monkeypatch):
    from glmcore.solvers.subproblems.conjugate_gradients import ProductModel

    X, solves = random_sparse(rng, 500, 2000, 20_000), []
    solve = ProductModel.solve
    monkeypatch.setattr(ProductModel, "solve", lambda *a: solves.append(1) or solve(*a))
    y = 1.0 * (rng.random(500) < expit(X @ rng.normal(size=2000)))
    l1 = 0.15 * np.abs((y - y.mean()) @ X).max()
    held = {"scipy": X, "torch": FORMS["torch csr"](X.toarray()), "products": Products(X)}[form]
    fit = glmcore.fit(held, y, "binomial", l1=l1)
    coef = to_numpy(fit.coef)
    residual = expit(X @ coef + float(fit.intercept)) - y
    gradient = residual @ X
    assert np.count_nonzero(coef) > 150
    assert solves or form == "products"  # an operator's Gram matrix serves up to more columns
    assert np.abs(gradient + l1 * np.sign(coef))[coef != 0].max() < 1e-5 * l1
    assert np.abs(gradient).max() < (1 + 1e-5) * l1
    assert abs(residual.sum()) < 1e-5 * l1


def test_standardizing_keeps_a_matrix_sparse(rng):
    n, p = 5000, 20_000
    X = random_sparse(rng, n, p, 50_000)
    y = X[:, :50] @ np.full(50, 5.0) + rng.normal(size=n)
    tracemalloc.start()
    try:
        fit = glmcore.fit(X, y, l1=300.0, standardize=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * p / 20
    spread = np.sqrt(X.power(2).mean(axis=0) - X.mean(axis=0) ** 2)
    gradient, chosen = (fit.predict(X) - y) @ X, fit.coef != 0
    assert chosen.sum() > 10
    np.testing.assert_allclose(np.abs(gradient[chosen]), 300 * spread[chosen], rtol=1e-5)
    assert (np.abs(gradient) <= 300.01 * spread).all()


@pytest.mark.parametrize("library", ["scipy", "torch", "jax"])
def test_a_long_float32_column_sums_accurately(library):
    ones = np.ones((300_000, 1), np.float32)
    if library == "jax":
        from jax.experimental.sparse import BCOO

        X = BCOO.from_scipy_sparse(sp.coo_array(ones))
    else:
        X = FORMS["csr_array" if library == "scipy" else "torch csr"](ones)
    operator = as_operator(X)
    total = operator.rmatvec(operator.space.full(0.1, len(ones)))
    assert float(total[0]) == pytest.approx(30_000, rel=1e-4)  # one running sum is off by 3e-3


@pytest.mark.parametrize("form", ["untidy csr", "untidy coo", "untidy csc", "int8"])
def test_the_callers_matrix_is_not_changed(form, A, y):
    X = FORMS[form](A)
    before = copy.deepcopy(vars(X))
    glmcore.fit(X, y, "poisson", l2=1.0, standardize=True).std_errors()
    np.testing.assert_equal(vars(X), before)


def test_an_uncoalesced_tensor_is_not_changed(A, y):
    X = torch_untidy_coo(A)
    entries = X._values().clone()
    glmcore.fit(X, y, "poisson", l2=1.0)
    assert not X.is_coalesced() and torch.equal(X._values(), entries)


def test_gradients_flow_through_a_sparse_product(A):
    v = torch.ones(P, dtype=torch.float64, requires_grad=True)
    as_operator(FORMS["torch csr"](A)).matvec(v).sum().backward()
    np.testing.assert_allclose(v.grad, A.sum(axis=0))


@pytest.mark.parametrize(
    "form", ["csr_array", "coo_matrix", "pydata coo", "torch csr", "torch coo"]
)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_entry_is_located(form, value, A, y):
    A[5, 3] = value
    with pytest.raises(ValueError, match=rf"X\[5, 3\] is {value}"):
        glmcore.fit(FORMS[form](A), y, "poisson")


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda A: sp.csr_array(1j * A), ValueError, "X is complex"),
        (lambda A: torch.tensor(1j * A).to_sparse(), ValueError, "X is complex"),
        (lambda A: sp.coo_array(A[:, 0]), ValueError, r"must be \(n, p\)"),
        (lambda A: sp.csr_array(A[:0]), ValueError, "no rows"),
        (lambda A: sparse.COO.from_numpy(A, fill_value=1.0), ValueError, "fill value 1"),
        (lambda A: torch.tensor(A).to_sparse(1), TypeError, "hybrid"),
        (lambda A: type("M", (), {"shape": A.shape, "matvec": abs})(), TypeError, "no rmatvec"),
        (lambda A: type("M", (Products,), {"matvec": lambda *_: A})(A), ValueError, "X.matvec"),
        (lambda A: type("M", (Products,), {"rmatvec": lambda *_: None})(A), ValueError, "rmatvec"),
        (lambda A: Products(1j * A), ValueError, "result is complex"),
    ],
)
def test_bad_matrices(make, error, message, A, y):
    with pytest.raises(error, match=message):
        glmcore.fit(make(A), y, "poisson", l2=1.0)


def test_a_gradient_is_never_dropped_in_silence(A, y):
    tensor, y = torch.tensor(A, requires_grad=True), torch.tensor(y)
    for X in tensor, tensor.to_sparse(), Products(tensor):
        with pytest.raises(NotImplementedError, match="carries a gradient"):
            glmcore.fit_path(X, y, l1=[1.0])
        with torch.no_grad():
            assert glmcore.fit_path(X, y, l1=[1.0]).converged.all()


def test_columns_of_the_wrong_shape(A):
    X = Complete(A)
    X.columns = lambda index: A
    with pytest.raises(ValueError, match=r"X.columns returned shape \(60, 6\).*\(60, 2\)"):
        as_operator(X).columns(np.array([0, 1]))


def test_optional_methods_are_used(rng):
    A = rng.normal(size=(80, 600))
    y = A[:, :3].sum(axis=1) + rng.normal(size=80)
    wide, narrow = Complete(A), Complete(A[:, :5])
    for X, expected in ((wide, "columns"), (narrow, "gram"), (Products(A), None)):
        actual = glmcore.fit(X, y, l1=30.0)
        np.testing.assert_allclose(actual.coef, glmcore.fit(X.A, y, l1=30.0).coef, atol=1e-6)
        assert expected is None or expected in X.calls


@pytest.mark.parametrize("name", ["numpy32", "torch", "torch32", "strict"])
def test_an_operator_computes_where_y_is(name, A, y):
    with open_backend(name) as backend:
        fit = glmcore.fit(Products(backend(A)), backend(y), "poisson", l2=1.0)
        backend.check(fit.coef, glmcore.fit(A, y, "poisson", l2=1.0).coef)


def test_a_linear_operator_sets_the_dtype(A, y):
    single = A.astype(np.float32)
    X = LinearOperator(A.shape, lambda v: single @ v, lambda u: u @ single, dtype=np.float32)
    assert check_same_fit(X, A, y, l2=1.0)[0].coef.dtype == np.float32


@pytest.mark.parametrize("convert", [Products, sp.csr_array, np.ndarray.tolist])
def test_register_adapter(convert, A, y, monkeypatch):
    class Table:
        content = A

    class Sorted(Table):
        pass

    monkeypatch.setattr(registry, "_ADAPTERS", {})
    glmcore.register_adapter(Table, lambda table: convert(table.content))
    check_same_fit(Sorted(), A, y, l2=1.0)
    with pytest.raises(TypeError, match="a class and a function"):
        glmcore.register_adapter(Table(), convert)
