"""`glmcore.fit` under jit, vmap and grad, against ordinary NumPy fits."""

import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import glmcore

from .test_gradients import N, P, draw, finite_difference, model, outputs

FIGURES = ("deviance", "null_deviance", "log_likelihood", "dispersion", "aic", "bic", "n_obs")


def close(found, expected, rtol=1e-6, atol=1e-8, err_msg=""):
    np.testing.assert_allclose(found, expected, rtol, atol, err_msg=err_msg)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def check_same(found, expected):
    assert isinstance(found.coef, jax.Array)
    assert np.all(found.converged)
    close(outputs(found), outputs(expected))
    for name in FIGURES:
        close(getattr(found, name), getattr(expected, name), err_msg=name)


@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
def test_jit_returns_a_fit(family, tmp_path):
    arrays, fit = draw(family), partial(glmcore.fit, family=family, standardize=True, upper=0.4)
    found, expected = jax.jit(fit)(**arrays), fit(**arrays)
    check_same(found, expected)
    assert (found.n_iter.dtype, found.converged.dtype) == (jnp.int32, bool)
    assert int(found.n_iter) == expected.n_iter
    assert repr(found).endswith("3 of 4 nonzero, converged>")
    close(found.predict(arrays["X"], 0), expected.predict(arrays["X"], 0))
    found.save(tmp_path / "fit.json")
    for copy in (glmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(found))):
        close(copy.aic, expected.aic)
    with pytest.raises(ValueError, match="start=fit"):
        found.residuals()


def test_jit_in_float32():
    arrays = draw("binomial")
    with jax.enable_x64(False):
        fit = jax.jit(partial(glmcore.fit, family="binomial"))(**arrays)
        of_constants = jax.jit(lambda l1: glmcore.fit(**arrays | {"l1": l1}, family="binomial"))
        for found in (fit, of_constants(arrays["l1"])):
            assert found.coef.dtype == jnp.float32
            assert found.converged
            close(found.coef, glmcore.fit(**arrays, family="binomial").coef, atol=1e-4)


def test_large_arrays_cross_to_the_callback_thread(rng):
    X, y = rng.normal(size=(50_000, 8)), rng.normal(size=50_000)
    found = jax.jit(lambda X, y: glmcore.fit(jnp.sin(X), y, callback=repr).coef)(X, y)
    close(found, glmcore.fit(np.sin(X), y).coef, rtol=1e-10, atol=1e-13)


def test_constants_inside_jit():
    arrays = draw("gamma")
    X, y = jnp.asarray(arrays["X"]), jnp.asarray(arrays["y"])
    found = jax.jit(lambda: glmcore.fit(X, y, "gamma").predict(X, offset=arrays["offset"]))()
    expected = glmcore.fit(arrays["X"], arrays["y"], "gamma")
    close(found, expected.predict(arrays["X"], arrays["offset"]))


def test_a_fit_is_an_argument_that_compiles_once():
    traces = []

    @jax.jit
    def predict(fit, X, offset):
        traces.append(repr(fit))
        return fit.predict(X, offset), fit.deviance

    fits = []
    for seed in (0, 1):
        arrays = draw("negative_binomial", seed)
        fits.append(fit := glmcore.fit(family="negative_binomial", **arrays))
        mean, deviance = predict(fit, arrays["X"], arrays["offset"])
        close(mean, fit.predict(arrays["X"], arrays["offset"]))
        close(deviance, fit.deviance)
    assert len(traces) == 1
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    close(stacked.shape, [fit.shape for fit in fits])
    close(jax.vmap(lambda fit: fit.aic)(stacked), [fit.aic for fit in fits])


@pytest.mark.parametrize("name", ["X", "y", "l1", "l2"])
def test_vmap(name, rng):
    arrays = draw("poisson")
    many = arrays[name] * rng.uniform(0.5, 2, (P, *arrays[name].shape))  # l2 looks like a matrix

    def fit(value):
        return glmcore.fit(family="poisson", **arrays | {name: value})

    found = jax.vmap(fit)(jnp.asarray(many))
    for k in range(P):
        check_same(jax.tree.map(lambda leaf, k=k: leaf[k], found), fit(many[k]))


def test_nested_vmap_round_a_batch(rng):
    X, y = draw("gamma")["X"], rng.gamma(2, size=(3, 2, N))
    penalties, matrix = np.array([0.1, 5.0]), np.eye(P) + 0.5

    def coef(y, l1):
        return glmcore.fit(X, y, "gamma", l1=l1, l2=l1 * matrix).coef

    found = jax.jit(jax.vmap(jax.vmap(coef, (0, None)), (None, 0)))(y, penalties)
    close(found, [[coef(member, l1) for member in y] for l1 in penalties])


def test_failure_is_not_converged_and_spares_the_other_members():
    X = np.arange(6.0)[:, None]
    y = np.array([[0, 1, 0, 1, 0, 1], [0, 0, 0, 1, 1, 1], [0, 1, 7, 1, 0, 1], [np.nan] * 6])
    fit = partial(glmcore.fit, X, family="binomial")
    for found in (jax.vmap(fit)(y), jax.jit(fit)(y)):
        assert found.converged.tolist() == [True, False, False, False]
        close(found.coef[0], fit(y[0]).coef)
        assert np.isnan(found.coef[2:]).all()
        assert np.isnan(found.deviance[2:]).all()
    assert not jax.jit(partial(fit, max_iter=1))(y[0]).converged

    def of_member(offset, k):
        return jax.vmap(partial(fit, offset=offset))(y).coef[k, 0]

    gradient = jax.jit(jax.grad(of_member))
    close(gradient(np.zeros(6), 0), jax.grad(lambda o: fit(y[0], offset=o).coef[0])(np.zeros(6)))
    assert np.isnan(gradient(np.zeros(6), 1)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(N + 1)}, "y has shape"),
        ({"l1": np.ones(P + 1)}, "l1 has shape"),
        ({"start": np.ones(P + 2)}, "start has shape"),
        ({"X": np.ones(N)}, "X has shape"),
    ],
)
def test_shapes_are_checked_while_tracing(change, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(glmcore.fit)(**draw("gaussian") | change)


def test_grad_alone_raises_and_warns():
    X = np.arange(6.0)[:, None]
    with pytest.raises(ValueError, match=r"y\[1\] is -2"):
        jax.grad(lambda l2: glmcore.fit(X, [1, -2, 1, 1, 1, 1], "poisson", l2=l2).coef[0])(1.0)
    with pytest.warns(glmcore.ConvergenceWarning):
        slope = jax.grad(lambda l2: glmcore.fit(X, X[:, 0], "poisson", l2=l2, max_iter=1).coef[0])
        assert np.isnan(slope(1.0))


@pytest.mark.parametrize(
    ("family", "options"),
    [("binomial", {"link": "probit", "standardize": True}), ("negative_binomial", {})],
)
def test_gradients_of_every_argument(family, options, rng):
    arrays, function = draw(family) | {"upper": np.array(0.3)}, model(family, **options)
    arrays["l2"] = np.eye(P) + 0.2 * rng.random((P, P))
    jacobians = jax.jit(jax.jacrev(lambda arrays: function(**arrays)))(arrays)
    for name, jacobian in jacobians.items():
        direction = rng.normal(size=arrays[name].shape)
        found = np.tensordot(jacobian, direction, direction.ndim)
        close(found, finite_difference(function, arrays, name, direction), 1e-4, 1e-6, err_msg=name)


def test_orders_of_transformations():
    arrays = draw("gamma")

    def fit(l2):
        return glmcore.fit(family="gamma", tol=1e-12, **arrays | {"l2": l2})

    def loss(l2, fit=fit):
        return fit(l2).predict(arrays["X"], 0).sum()

    at = np.array([0.5, 2.0])
    expected = [finite_difference(loss, {"l2": l2}, "l2", 1.0) for l2 in at]
    close(jax.vmap(jax.grad(loss))(at), expected, 1e-5)
    close(jax.grad(lambda at: jax.vmap(loss)(at).sum())(at), expected, 1e-5)
    close(jax.grad(partial(loss, fit=jax.jit(fit)))(at[0]), expected[0], 1e-5)
    close(jax.jacfwd(loss)(at[0]), expected[0], 1e-5)
    _, aux = jax.grad(lambda l2: (loss(l2), fit(l2)), has_aux=True)(at[0])
    check_same(aux, fit(0.5))
    assert np.isnan(jax.grad(lambda l2: fit(l2).deviance)(0.5))
    for second in (jax.hessian(loss), jax.grad(jax.jit(jax.grad(loss)))):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            second(0.5)


def test_scan_with_warm_starts():
    arrays, grid = draw("poisson"), np.array([3.0, 1.0, 1.0])

    def step(last, l1):
        fit = glmcore.fit(arrays["X"], arrays["y"], "poisson", l1=l1, start=last)
        return fit, (fit.coef, fit.n_iter)

    _, (coef, n_iter) = jax.lax.scan(step, step(None, 9.0)[0], grid)
    close(coef, glmcore.fit_path(arrays["X"], arrays["y"], "poisson", l1=grid).coef)
    assert n_iter[2] == 0


def test_labels_under_a_trace():
    X, y = draw("binomial")["X"], (draw("binomial")["y"] > 0.5) * 1.0
    gradient = jax.jit(jax.grad(lambda X, y: glmcore.fit(X, y, "binomial").coef.sum()))
    close(gradient(X, 2 * y - 1), gradient(X, y))


def test_sparse_matrices(rng):
    arrays = draw("poisson")
    dense = arrays["X"] * (rng.random((N, P)) < 0.6)

    def loss(weights, X):
        return glmcore.fit(X, arrays["y"], "poisson", weights=weights).predict(X).sum()

    weights, padded = arrays["weights"], BCOO.fromdense(dense, nse=N * P)
    expected = finite_difference(partial(loss, X=dense), {"weights": weights}, "weights", 1.0)
    close(jax.jit(jax.grad(loss))(weights, padded).sum(), expected, 1e-5)
    close(jax.jit(jax.grad(partial(loss, X=sp.csr_array(dense))))(weights).sum(), expected, 1e-5)


def test_jax_may_be_imported_later():
    script = (
        "import sys, glmcore; assert not {'jax', 'torch'} & set(sys.modules); import jax;"
        "fit = glmcore.fit([[0.0], [1.0]], [1.0, 3.0]);"
        "print(round(float(jax.tree.leaves(fit)[0][0]), 6))"
    )
    path = [f"import sys; sys.path[:] = {sys.path!r};"]
    done = subprocess.run([sys.executable, "-c", "".join([*path, script])], capture_output=True)
    assert done.stdout.strip() == b"2.0", done.stderr
