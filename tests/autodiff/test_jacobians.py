"""Whole Jacobians, and derivatives at zeros and in tails, against one-sided finite differences."""

from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch.autograd.functional import jacobian

import glmcore
from glmcore.compat import tfp

from ..backends import open_backend

RANDOM = np.random.RandomState(0)
X = RANDOM.normal(size=(30, 3))
Y = 1.0 * RANDOM.poisson(np.exp(X @ [0.5, 0, -0.4]))
TALL = np.r_[np.zeros((1, 3)), RANDOM.normal(size=(6000, 3))]
FACTOR, ZEROS = np.array([0.0, 1, 2]), np.zeros(3)
TAILS = np.r_[80, -30, np.zeros(28)]

core = partial(glmcore.fit, family="poisson", tol=1e-13)
svd_fit = partial(tfp.fit, X, Y, tfp.Poisson(), fast_unsafe_numerics=False)
svd_step = partial(tfp.fit_one_step, X, fast_unsafe_numerics=False)
AT_ZEROS = {
    "l2, a factor of 0": (
        lambda v: svd_fit(l2_regularizer=v, l2_regularization_penalty_factor=FACTOR)[0],
        [2.0],
    ),
    "l2 of 0": (lambda v: svd_step(Y, tfp.Poisson(), l2_regularizer=v)[0], [0.0]),
    "tails": (lambda v: svd_step(Y > 0, tfp.BernoulliNormalCDF(), v, offset=TAILS)[0], ZEROS),
    "overflow": (
        lambda v: tfp.fit_one_step(X, Y, tfp.Poisson(), v, offset=10 * TAILS.clip(0))[0],
        ZEROS,
    ),
    "no information": (
        lambda v: tfp.fit_one_step(TALL, TALL[:, 0] ** 2, lambda r: (r**2, 1 + 0 * r, 2 * r), v)[0],
        [1.0, 1, 1],
    ),
}
CASES = AT_ZEROS | {
    "weights": (lambda v: core(X, Y, weights=v, l1=1.0, standardize=True).coef, np.ones(30)),
    "batch": (lambda v: core(X, np.stack([Y, Y[::-1]]), l2=v).predict(X[:2]), FACTOR),
    "fit_sparse": (lambda v: tfp.fit_sparse(X, Y, tfp.Poisson(), ZEROS, 0.0, v, 0, 50)[0], FACTOR),
    "sweeps": (lambda v: tfp.fit_sparse_one_step(X, Y, tfp.Poisson(), ZEROS, 0.0, v)[0], FACTOR),
}
WAYS = {
    "row by row": jacobian,
    "vectorized": partial(jacobian, vectorize=True),
    "vectorized forward": partial(jacobian, vectorize=True, strategy="forward-mode"),
    "jacrev": lambda function, x: torch.func.jacrev(function)(x),
    "jacfwd": lambda function, x: torch.func.jacfwd(function)(x),
}


def check(found, function, x, h=1e-5):
    x = np.array(x)
    rises = [
        4 * function(x + e) - function(x + 2 * e) - 3 * function(x) for e in h * np.eye(len(x))
    ]
    expected = np.stack(rises, axis=-1) / (2 * h)
    assert_allclose(found, expected, atol=1e-4 * abs(expected).max() + 1e-8)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", CASES)
def test_pytorch(case, way):
    function, x = CASES[case]
    check(WAYS[way](function, torch.tensor(np.array(x))).numpy(), function, x)


@pytest.mark.parametrize("case", ["l2 of 0", "tails"])
def test_jax(case):
    import jax

    function, x = CASES[case]
    with open_backend("jax") as backend:
        found = jax.jit(jax.jacrev(function))(backend(x))
    check(found, function, x)


def test_a_row_far_in_the_wrong_tail_does_not_spoil_the_orthogonal_step():
    eta = TAILS.clip(None, 0)
    y = np.r_[0, 1, Y[2:] > 0]
    ratio = stats.norm.pdf(eta) / (stats.norm.cdf(eta) * stats.norm.sf(eta))
    information, score = ratio * stats.norm.pdf(eta), ratio * (y - stats.norm.cdf(eta))
    expected = np.linalg.solve(X.T * information @ X, score @ X)
    assert_allclose(svd_step(y, tfp.BernoulliNormalCDF(), offset=eta)[0], expected)


def test_a_vectorized_jacobian_still_refuses_what_has_no_gradient():
    with pytest.raises(NotImplementedError, match="has no gradient"):
        jacobian(lambda v: core(X, Y, l2=v).std_errors(), torch.tensor(FACTOR), vectorize=True)
