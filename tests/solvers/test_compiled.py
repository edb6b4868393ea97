"""Eager JAX: the compiled loop finds NumPy's optimum, and few programs are compiled."""

import numpy as np
import pytest

import glmcore
from glmcore.solvers.objective import Objective
from glmcore.solvers.subproblems.cholesky import GramModel

jax = pytest.importorskip("jax")


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def calls(monkeypatch):
    """The Gram matrices and factorizations that are really computed, in a compiled loop too."""
    seen = []

    def spy(owner, name):
        function = getattr(owner, name)

        def call(*args):
            jax.debug.callback(lambda: seen.append(name))
            return function(*args)

        monkeypatch.setattr(owner, name, call)

    spy(Objective, "gram")
    spy(GramModel, "inverse")
    return seen


def test_a_warm_start_forms_one_matrix_and_factorizes_it_once(rng, calls):
    X = rng.normal(size=(310, 120))
    y = rng.poisson(np.exp(0.1 * X[:, :20].sum(axis=1))) * 1.0
    expected = glmcore.fit(X, y, "poisson", l1=20.0)
    start, calls[:] = np.r_[expected.intercept, 1.02 * expected.coef], []
    fit = glmcore.fit(*jax.device_put((X, y)), "poisson", l1=20.0, start=start)
    jax.effects_barrier()
    assert fit.converged and fit.n_iter >= 2
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-7)
    assert (calls.count("gram"), calls.count("inverse")) == (1, 1)

    cold = glmcore.fit(*jax.device_put((X, y)), "poisson", l1=20.0)
    jax.effects_barrier()
    np.testing.assert_allclose(cold.coef, expected.coef, atol=1e-7)
    assert 2 < calls.count("gram") <= cold.n_iter


def test_a_kept_matrix_serves_a_batch_with_a_loss_that_is_not_convex(rng):
    X = rng.normal(size=(400, 110))
    y = rng.gamma(5, 1 + 0.1 * abs(X[:, :2].T))
    expected = glmcore.fit(X, y, "gaussian", link="log", l2=5.0)
    fit = glmcore.fit(*jax.device_put((X, y)), "gaussian", link="log", l2=5.0)
    assert fit.converged.all()
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-6)


def test_a_wide_path_reuses_its_working_set_and_its_matrix(rng, calls):
    X = rng.normal(size=(330, 700))
    y = 1.0 * (rng.logistic(X[:, :8].sum(axis=1)) > 0)
    expected = glmcore.fit_path(X, y, "binomial", n_penalties=20, min_ratio=0.3)
    calls.clear()
    path = glmcore.fit_path(*jax.device_put((X, y)), "binomial", l1=expected.l1)
    jax.effects_barrier()
    assert path.converged.all()
    np.testing.assert_allclose(path.coef, expected.coef, atol=1e-6)
    assert 0 < calls.count("gram") < 15  # for 20 penalties, of several steps each


def test_a_first_small_fit_compiles_few_programs(rng, caplog):
    X, y = jax.device_put((rng.normal(size=(211, 17)), 1.0 * rng.poisson(2, 211)))
    with jax.log_compiles():
        glmcore.fit(X, y, "poisson", l1=5.0)
    assert 0 < caplog.text.count("Finished XLA compilation") <= 50
