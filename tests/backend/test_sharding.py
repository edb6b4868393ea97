"""JAX arrays whose rows are spread over several devices, which here are all the same CPU."""

import math
import re
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from jax._src import array as jax_array
from jax._src import compiler
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import glmcore
from glmcore.compat import tfp
from glmcore.operators import as_operator, dense

DEVICES = 2
N, P = 200, 3
KINDS = ("model", "hc0", "hc1", "hc2", "hc3", "cluster", "jackknife")

pytestmark = pytest.mark.skipif(jax.device_count() < DEVICES, reason="JAX has too few devices")


def sample():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (N, P))
    return X, rng.poisson(np.exp(1.5 + X @ [0.6, -0.4, 0.3])) * (rng.random(N) < 0.75) * 1.0


def mesh_with(kind):
    return jax.make_mesh((DEVICES,), ("rows",), axis_types=(kind,))


def by_rows(values, mesh):
    return jax.device_put(values, NamedSharding(mesh, PartitionSpec("rows")))


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@contextmanager
def whole_matrices(n):
    """What holds several columns of more than its share of n rows: in a program, or on the host.

    A program is seen when it is compiled, so every use of a new shape must be watched.
    """
    found, build, fetch = [], compiler.compile_or_get_cached, jax_array.ArrayImpl._value

    def is_whole(shape):
        return max(shape, default=0) > n // DEVICES and math.prod(shape) > n

    def compiled(backend, module, devices, options, *rest, **more):
        options.env_option_overrides = [("xla_cpu_use_fusion_emitters", False)]  # twice as quick
        program = build(backend, module, devices, options, *rest, **more)
        for line in program.hlo_modules()[0].to_string().splitlines():
            for sizes in re.findall(r"\bf\d\d\[([\d,]+)\]", line):
                if is_whole([int(size) for size in sizes.split(",")]):
                    found.append(line)
        return program

    def fetched(array):
        found.extend([f"{array.shape} went to the host"] * is_whole(array.shape))
        return fetch.fget(array)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "compile_or_get_cached", compiled)
        patch.setattr(jax_array.ArrayImpl, "_value", property(fetched))
        yield found


def glm(X, y):
    fit, clusters = (
        glmcore.fit(
            X,
            y,
            "poisson",
        ),
        np.arange(N) % 3 // 2,
    )
    errors = [fit.std_errors(k, clusters if k in KINDS[-2:] else None) for k in KINDS]
    rows = [fit.predict(X), *fit.predict_interval(X), fit.residuals(), fit.leverage()]
    assert "Poisson" in str(fit.summary()).title()
    return [fit.coef, fit.aic, fit.wald_test("x1").statistic, *errors, *rows]


def path(X, y):
    found = glmcore.fit_path(X, y, "poisson", n_penalties=3)
    return [found.l1, found.coef, found[-1].predict(X)]


def cross_validation(X, y):
    found = glmcore.cross_validate(X, y, "poisson", folds=2, l1=[50.0, 20.0, 5.0])
    return [found.mean_deviance, found.best.coef]


def gam(X, y):
    found = glmcore.fit_gam(X, y, "poisson", smooth=glmcore.Spline(0, df=5))
    return [found.edf, found.predict(X), found.std_errors()]


def zero_inflated(X, y):
    found = glmcore.fit_zero_inflated(X, y)
    return [found.count.coef, found.inflation.intercept, found.predict(X), found.std_errors()]


def tfp_fits(X, y):
    coef, linear, *_ = tfp.fit(X, y, tfp.Poisson())
    sparse = tfp.fit_sparse(X, y, tfp.Poisson(), np.zeros(P), 1e-12, 5.0, maximum_iterations=50)
    exact = tfp.fit_one_step(X, y, tfp.Poisson(), fast_unsafe_numerics=False)
    return [coef, linear, sparse[0], exact[0], tfp.compute_predicted_linear_response(X, coef)]


def check(job, mesh, data):
    n, (X, y) = len(data[1]), (by_rows(values, mesh) for values in data)
    with whole_matrices(n) as gathered:
        found = job(X, y)
    assert not gathered, gathered[0]
    for ours, theirs in zip(found, job(*data), strict=True):
        assert ours.sharding.mesh == mesh
        assert ours.sharding.is_fully_replicated == (n not in ours.shape)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("job", [glm, path, cross_validation, gam, zero_inflated, tfp_fits])
def test_rows_stay_where_they_are(job):
    for kind in (AxisType.Auto, AxisType.Explicit):
        check(job, mesh_with(kind), sample())


def test_inside_the_callers_mesh():
    def job(X, y):
        return [glmcore.fit(X, y, "poisson").predict(X)]

    with jax.set_mesh(mesh := mesh_with(AxisType.Explicit)):
        check(job, mesh, sample())
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh


def test_rows_are_neither_sampled_nor_cut_into_blocks(monkeypatch):
    monkeypatch.setattr(dense, "BLOCK", 8)
    mesh, (X, y) = mesh_with(AxisType.Auto), sample()
    X[:, 2] = X[:, 1] + 1e-6 * X[:, 2]  # these are told apart by a QR decomposition
    X[:, 0] += 1e6  # and this is centred block by block
    check(lambda X, y: [glmcore.fit(X, y, "poisson").coef], mesh, (X, y))
    assert not as_operator(by_rows(X, mesh)).sliceable  # which a sample of rows needs


def test_the_watch_notices_a_gathered_matrix():
    X = by_rows(np.ones((N, 2)), mesh_with(AxisType.Auto))
    with whole_matrices(N) as gathered:
        X[1:]
    assert gathered


def test_results_work_with_the_callers_explicit_arrays():
    mesh, (X, y) = mesh_with(AxisType.Explicit), sample()
    sharded = by_rows(X, mesh)
    fit = glmcore.fit(sharded, y, "poisson")  # y may be anywhere
    np.testing.assert_allclose(sharded @ fit.coef + fit.intercept, fit.predict(X, kind="linear"))
    np.testing.assert_allclose(glmcore.fit(X, y, "poisson").predict(sharded), fit.predict(X))


def test_rows_that_do_not_divide_are_padded_with_weight_zero():
    mesh, (X, y) = mesh_with(AxisType.Auto), sample()
    with pytest.raises(ValueError, match="divi"):  # JAX itself has no uneven shards
        by_rows(X[:-1], mesh)
    fit = glmcore.fit(by_rows(X, mesh), y, "poisson", weights=np.arange(N) < N - 1)
    expected = glmcore.fit(X[:-1], y[:-1], "poisson")
    np.testing.assert_allclose(fit.std_errors(), expected.std_errors(), rtol=1e-6)
    uneven = by_rows(X, mesh)[:-1]  # which JAX copies to every device
    np.testing.assert_allclose(fit.predict(uneven), expected.predict(X[:-1]), rtol=1e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_compiled_fit_leaves_the_rows_where_they_are(kind):
    def job(X, y):
        def loss(l2):
            fit = glmcore.fit(X, y, "poisson", l2=l2)
            return fit.coef.sum(), (fit.predict(X), fit.std_errors("hc0"))

        slope, rest = jax.grad(loss, has_aux=True)(2.0)
        return slope, *rest

    (X, y), mesh = sample(), mesh_with(kind)
    fit, more, less = (glmcore.fit(X, y, "poisson", l2=l2) for l2 in (2.0, 2.001, 1.999))
    with whole_matrices(N) as whole, jax.set_mesh(mesh):
        found = jax.jit(job)(by_rows(X, mesh), by_rows(y, mesh))
    assert not whole
    expected = (more.coef - less.coef).sum() / 0.002, fit.predict(X), fit.std_errors("hc0")
    for ours, theirs in zip(found, expected):
        np.testing.assert_allclose(ours, theirs, 1e-4)
