"""The tfp functions under ``jax.jit``, and their gradients, against their NumPy results."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.experimental.sparse import BCOO

from glmcore.compat import tfp as glm

from ..autodiff.test_jax_transformations import float64  # noqa: F401
from .test_tfp import COUNT, START, X, close

SPARSE = {"model_coefficients_start": START, "tolerance": 1e-6, "l1_regularizer": 2.0}


def check_jit(function, model, matrix=X, static=None, peer=None, **traced):
    function = partial(function, **static or {})
    found = jax.jit(partial(function, model=model))(matrix, COUNT, **traced)
    expected = function(X, COUNT, model=peer or model, **traced)
    for a, b in zip(found, expected, strict=True):
        assert isinstance(a, jax.Array)
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        close(a, b, 1e-7)


@pytest.mark.parametrize("fast", [True, False])
def test_fit(fast):
    traced = {"l2_regularizer": 2.0, "offset": 0.1, "dispersion": 2.0, "learning_rate": 0.9}
    static = {"fast_unsafe_numerics": fast}
    check_jit(
        glm.fit, glm.NegativeBinomialSoftplus(3.0), static=static, maximum_iterations=50, **traced
    )


def test_steps_on_a_sparse_matrix():
    matrix = BCOO.fromdense(X)
    check_jit(glm.fit_one_step, glm.Binomial(7), matrix, model_coefficients_start=START)
    check_jit(glm.fit_sparse_one_step, glm.Poisson(), matrix, maximum_full_sweeps=30, **SPARSE)


def test_fit_sparse():
    check_jit(glm.fit_sparse, glm.Binomial(7), static={"maximum_iterations": 20}, **SPARSE)
    static = {"maximum_iterations": 99, "maximum_full_sweeps_per_iteration": 3}
    check_jit(glm.fit_sparse, glm.Poisson(), static=static, learning_rate=0.9, **SPARSE)


def test_a_family_written_in_jax():
    class Counts:
        def __init__(self, mean):
            self.mean = self.variance = lambda: mean

    model, peer = glm.CustomExponentialFamily(Counts, jnp.exp), lambda r: (np.exp(r),) * 3
    check_jit(glm.fit, model, peer=peer)
    check_jit(glm.fit_sparse, model, peer=peer, static={"maximum_iterations": 20}, **SPARSE)


def test_constant_data_and_a_traced_family():
    def both(scale):
        model = glm.Normal(scale)
        coef, linear, *_ = glm.fit(X, COUNT, model, l2_regularizer=1.0)
        lasso = glm.fit_sparse(X, COUNT, model, maximum_iterations=9, **SPARSE)[0]
        return jnp.concat([coef, lasso, model.log_prob(COUNT, linear)])

    close(jax.jit(jax.vmap(both))(np.array([0.5, 2.0])), [both(0.5), both(2.0)])


def test_bad_values_under_jit_are_not_converged():
    lasso = partial(glm.fit_sparse, maximum_iterations=9, **SPARSE)
    for function in (glm.fit, lasso):
        compiled = jax.jit(lambda y, function=function: function(X, y, glm.Poisson())[-2])
        assert compiled(COUNT)
        assert not compiled(np.r_[np.nan, COUNT[1:]])
        assert not compiled(np.r_[-0.1, COUNT[1:]])


@pytest.mark.parametrize(
    "function",
    [
        glm.fit_one_step,
        partial(glm.fit, maximum_iterations=3),
        partial(glm.fit_sparse_one_step, **SPARSE),
        partial(glm.fit_sparse, maximum_iterations=20, **SPARSE),
    ],
)
def test_gradients_in_torch(function):
    inputs = [torch.tensor(v, requires_grad=True) for v in (X, COUNT + 0.5, np.array(2.0))]

    def coef(X, y, l2):
        return function(X, y, glm.PoissonSoftplus(), l2_regularizer=l2)[0]

    assert torch.autograd.gradcheck(coef, inputs, fast_mode=True)


def test_steps_with_no_gradient_raise():
    y = torch.tensor(COUNT, requires_grad=True)
    with pytest.raises(NotImplementedError, match="no gradient"):
        glm.fit_sparse(X, y, glm.Poisson(), **SPARSE)
    step = jax.jit(lambda y: glm.fit_sparse_one_step(X, y, glm.Poisson(), **SPARSE)[0][0])
    with pytest.raises(NotImplementedError, match="no gradient"):
        jax.grad(step)(COUNT)
