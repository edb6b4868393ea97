"""Gradients through a fit, against finite differences of ordinary fits and closed forms."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import glmcore
from glmcore.autodiff import sensitivity

N, P = 40, 4


def draw(family, seed=0):
    """Arrays for every differentiable argument."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P)) * [1, 2, 0.5, 1] + [0, 1, 0, 5]
    eta = X[:, :2] @ [0.6, -0.2] + 0.3
    y = {
        "gaussian": lambda: 3 + eta + 0.3 * rng.normal(size=N),
        "binomial": lambda: rng.beta(np.exp(eta), 1).clip(0.02, 0.98),
        "negative_binomial": lambda: rng.negative_binomial(2, 1 / (1 + 2 * np.exp(eta))) + 0.5,
    }.get(family, lambda: rng.gamma(4, np.exp(eta) / 4))()
    weights, offset = rng.uniform(0.5, 2, N), 0.05 * rng.normal(size=N)
    l1, l2 = np.array([0.3, 0.2, 30.0, 0.1]), rng.uniform(0.1, 1, P)
    return {"X": X, "y": y, "weights": weights, "offset": offset, "l1": l1, "l2": l2}


def outputs(fit):
    """Every differentiable estimate, along the last axis."""
    parts = [fit.intercept[..., None], fit.coef]
    parts += [] if fit.shape is None else [fit.shape[..., None]]
    return glmcore.backend.namespace(fit.coef).concat(parts, axis=-1)


def finite_difference(function, arrays, name, direction, step=1e-5):
    ends = (function(**arrays | {name: arrays[name] + s * direction}) for s in (step, -step))
    return (next(ends) - next(ends)) / (2 * step)


def tensor(x):
    return torch.tensor(x, dtype=torch.float64, requires_grad=True)


def check(function, arrays, varied=None):
    """Compare backpropagation with differences of NumPy fits, in one direction for each array."""
    rng = np.random.default_rng(1)
    tensors = {name: tensor(arrays[name]) for name in varied or arrays}
    found = function(**arrays | tensors)
    np.testing.assert_allclose(found.detach(), function(**arrays), atol=1e-7)
    mix = rng.normal(size=tuple(found.shape))
    (found * torch.tensor(mix)).sum().backward()
    for name, value in tensors.items():
        direction = rng.normal(size=tuple(value.shape))
        expected = np.sum(mix * finite_difference(function, arrays, name, direction))
        assert np.sum(value.grad.numpy() * direction) == pytest.approx(expected, 1e-4, 1e-6), name


def model(*family, **options):
    return lambda **arrays: outputs(glmcore.fit(family=family[0], tol=1e-11, **arrays, **options))


PAIRS = [
    ("gaussian", "identity"),
    ("gaussian", "log"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("binomial", "cauchit"),
    ("poisson", "log"),
    ("poisson", "softplus"),
    ("poisson", "sqrt"),
    ("gamma", "log"),
    ("inverse_gaussian", "log"),
    ("tweedie", "log"),
    ("negative_binomial", "log"),
    ("negative_binomial", "softplus"),
]


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_every_argument(family, link):
    check(model(family, link=link), draw(family))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("matrix", [True, False])
def test_options(intercept, standardize, matrix, rng):
    arrays = draw("gamma")
    if matrix:
        arrays["l2"] = np.eye(P) + 0.2 * rng.random((P, P))
    check(model("gamma", intercept=intercept, standardize=standardize), arrays)


@pytest.mark.parametrize("name", ["X", "y", "weights", "offset", "l1", "l2"])
def test_one_tensor_among_numpy_arrays(name):
    check(model("poisson", standardize=True), draw("poisson"), [name])


def test_gradcheck_on_a_noncanonical_link():
    arrays = {name: v[:12] if len(v) == N else v for name, v in draw("binomial").items()}

    def function(*tensors):
        fit = glmcore.fit(family="binomial", link="probit", **dict(zip(arrays, tensors)))
        return fit.coef, fit.intercept, fit.predict(tensors[0][:2], tensors[3][:2])

    tensors = [tensor(v) for v in arrays.values()]
    assert torch.autograd.gradcheck(function, tensors, check_forward_ad=True, fast_mode=True)


def test_ridge_has_its_closed_form():
    arrays, l2 = draw("gaussian"), tensor(0.7)
    X, y = torch.tensor(arrays["X"]), torch.tensor(arrays["y"])
    exact = torch.linalg.solve(X.T @ X + 2 * l2 * torch.eye(P, dtype=X.dtype), X.T @ y)
    fitted = glmcore.fit(X, y, l2=l2, intercept=False).coef
    found, expected = (torch.autograd.grad((v**2).sum(), l2)[0] for v in (fitted, exact))
    assert float(found) == pytest.approx(float(expected), 1e-10)


def test_numbers_and_columns_keep_their_shapes():
    arrays = draw("poisson")
    arrays |= {"y": arrays["y"][:, None], "weights": 2.0, "offset": 0.1, "l1": 0.5, "l2": 0.3}
    check(model("poisson"), {name: np.asarray(v) for name, v in arrays.items()})


def test_bounds():
    arrays = draw("gamma") | {"lower": np.array([-1, -0.05, -1, -1]), "upper": np.array(0.4)}
    coef = glmcore.fit(family="gamma", **arrays).coef
    assert (coef[0], coef[1]) == (0.4, -0.05)
    check(model("gamma"), arrays | {"l2": np.eye(P) + 0.3})


@pytest.mark.parametrize("kind", ["nb1", "nb2"])
def test_negative_binomial_shapes(kind):
    arrays = draw("negative_binomial")
    check(model(glmcore.NegativeBinomial(kind=kind)), arrays)

    def with_shape(shape, **arrays):
        return glmcore.fit(family=glmcore.NegativeBinomial(shape, kind), **arrays).coef

    check(with_shape, arrays | {"shape": np.array([2.5])}, ["shape", "y"])


@pytest.mark.filterwarnings("ignore::glmcore.BoundaryWarning")
def test_shape_on_its_boundary_gives_the_poisson_gradient():
    X, y = draw("poisson")["X"], tensor(np.arange(N) % 3 + 3.0)
    fits = (glmcore.fit(X, y, family) for family in ("negative_binomial", "poisson"))
    torch.testing.assert_close(*(torch.autograd.grad(fit.coef.sum(), y)[0] for fit in fits))


def test_dropped_column_stays_at_zero():
    arrays = {name: draw("poisson")[name] for name in ("X", "y", "weights")}
    arrays["X"][:, 2] = arrays["X"][:, 0] - arrays["X"][:, 1]
    with pytest.warns(glmcore.RankWarning):
        check(model("poisson"), arrays, ["y", "weights"])


def test_batches(rng):
    arrays = draw("poisson")
    arrays["y"] = arrays["y"] * rng.uniform(0.5, 2, (2, 1, N))
    arrays["l1"] = np.array([[0.1], [3.0], [300.0]])
    check(model("poisson", standardize=True), arrays)
    arrays["X"] = arrays["X"] + 0.1 * rng.normal(size=(3, N, P))
    check(model("poisson"), arrays)


@pytest.mark.parametrize(("name", "family"), [("y", "tweedie"), ("weights", "gamma")])
def test_derivative_at_zero_is_from_above(name, family):
    arrays, function = draw(family), model(family)
    arrays[name][0] = 0
    value = tensor(arrays[name])
    function(**arrays | {name: value}).sum().backward()
    moved = function(**arrays | {name: arrays[name] + 1e-6 * np.eye(N)[0]})
    assert float(value.grad[0]) == pytest.approx((moved - function(**arrays)).sum() / 1e-6, 1e-4)


def test_sparse_matrices(rng):
    arrays, function = draw("poisson"), model("poisson", standardize=True)
    dense = arrays["X"] * (rng.random((N, P)) < 0.6)
    check(function, arrays | {"X": sp.csr_array(dense)}, ["y", "weights", "l1"])
    sparse, full = torch.tensor(dense).to_sparse().requires_grad_(), tensor(dense)
    for X in (sparse, full):
        fit = glmcore.fit(**arrays | {"X": X}, family="poisson", standardize=True)
        fit.predict(X, offset=0).sum().backward()
    torch.testing.assert_close(sparse.grad.to_dense(), full.grad * (full != 0))


@pytest.mark.parametrize("limit", [4096, 8], ids=["factorized", "products"])
def test_more_columns_than_rows(limit, rng, monkeypatch):
    monkeypatch.setattr(sensitivity, "GRAM_LIMIT", limit)
    arrays = {"X": rng.normal(size=(20, 70)), "y": rng.gamma(2, size=20), "l1": 0.4, "l2": 0.5}
    check(model("gamma"), arrays)


def test_prediction_carries_every_gradient(rng):
    def predict(new, shift, **arrays):
        return glmcore.fit(family="gamma", **arrays).predict(new, shift)

    arrays = draw("gamma") | {"new": rng.normal(size=(3, P)), "shift": rng.normal(size=(3, 1))}
    for varied in (["l2"], ["new"], ["shift"], ["X", "new", "shift"]):
        check(predict, arrays, varied)


def test_a_matrix_of_ones_own():
    X, y = torch.tensor(draw("gamma")["X"]), tensor(draw("gamma")["y"])

    class Products:
        shape = (N, P)
        matvec = staticmethod(lambda v: X @ v)
        rmatvec = staticmethod(lambda u: u @ X)

    means = (glmcore.fit(A, y, "gamma", l1=0.5).predict(A) for A in (Products(), X))
    torch.testing.assert_close(*(torch.autograd.grad(mean[0], y)[0] for mean in means))


def test_float32():
    arrays, found = draw("binomial"), []
    for dtype in (torch.float32, torch.float64):
        X = torch.tensor(arrays["X"], dtype=dtype, requires_grad=True)
        fit = glmcore.fit(**arrays | {"X": X}, family="binomial", link="probit")
        assert fit.coef.dtype == dtype
        found.append(torch.autograd.grad(fit.coef.sum(), X)[0].double())
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


def test_function_transforms():
    arrays, function = draw("gamma"), model("gamma")
    expected = [finite_difference(function, arrays, "l2", unit) for unit in np.eye(P)]
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        jacobian = transform(lambda l2: function(**arrays | {"l2": l2}))(torch.tensor(arrays["l2"]))
        np.testing.assert_allclose(jacobian.T, expected, atol=1e-7)


def test_the_record_does_not_grow_with_the_iterations():
    def saved(tol):
        count = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: count.append(x) or x, lambda x: x):
            tensors = {name: tensor(v) for name, v in draw("gamma").items()}
            fit = glmcore.fit(family="gamma", tol=tol, **tensors)
        return int(fit.n_iter), len(count)

    (few, short), (many, long) = saved(0.1), saved(1e-12)
    assert few < many
    assert short == long


def test_no_record_without_a_gradient():
    tensors = {name: tensor(v) for name, v in draw("gamma").items()}
    with torch.no_grad():
        assert not glmcore.fit(family="gamma", **tensors).coef.requires_grad


def test_statistics_can_be_read_but_not_differentiated(tmp_path):
    arrays = draw("negative_binomial") | {"l1": 0.0}
    plain = glmcore.fit(family="negative_binomial", **arrays)
    fit = glmcore.fit(family="negative_binomial", **arrays | {"y": tensor(arrays["y"])})
    readers = [
        lambda f: f.deviance,
        lambda f: f.aic,
        lambda f: f.std_errors(),
        lambda f: f.conf_int()[:, 0],
        lambda f: f.p_values(),
        lambda f: f.residuals(),
        lambda f: f.predict_interval(arrays["X"], offset=0)[0],
    ]
    for read in readers:
        np.testing.assert_allclose(read(fit).detach(), read(plain), rtol=1e-6)
        with pytest.raises(NotImplementedError, match="has no gradient"):
            (read(fit).sum() + fit.intercept).backward(retain_graph=True)
    with warnings.catch_warnings(action="error"):
        assert "intercept" in str(fit.summary())
        fit.save(tmp_path / "fit.json")
    np.testing.assert_allclose(glmcore.load(tmp_path / "fit.json").coef, plain.coef, atol=1e-8)


def test_second_derivatives_raise():
    arrays, l2 = draw("gamma"), tensor(0.5)

    def loss(l2):
        return glmcore.fit(family="gamma", **arrays | {"l2": l2}).coef.sum() * l2

    (gradient,) = torch.autograd.grad(loss(l2), l2, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.backward()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.func.hessian(loss)(l2.detach())


def test_only_converged_members_have_gradients():
    X, y = np.arange(6.0)[:, None], tensor([[0, 0, 0, 1, 1, 1], [0, 1, 0, 1, 0, 1]])
    with pytest.warns(glmcore.SeparationWarning):
        fit = glmcore.fit(X, y, "binomial")
    with pytest.raises(RuntimeError, match="did not converge"):
        fit.coef.sum().backward(retain_graph=True)
    (gradient,) = torch.autograd.grad(fit.coef[1, 0], y)
    (alone,) = torch.autograd.grad(glmcore.fit(X, y[1], "binomial").coef[0], y)
    torch.testing.assert_close(gradient, alone)


def test_tied_columns_have_no_gradient_but_their_prediction_does():
    arrays, y = draw("gaussian"), tensor(draw("gaussian")["y"])
    X = arrays["X"][:, [0, 0, 1]]
    fit = glmcore.fit(X, y, lower=-10.0)
    with pytest.raises(RuntimeError, match="not unique"):
        fit.coef[0].backward(retain_graph=True)
    single = glmcore.fit(X[:, 1:], y).predict(X[:, 1:])
    torch.testing.assert_close(*(torch.autograd.grad(v[0], y)[0] for v in (fit.predict(X), single)))


def test_a_lassos_tie_has_the_gradient_of_the_column_that_the_rule_picks():
    arrays, y = draw("gaussian"), tensor(draw("gaussian")["y"])
    X = arrays["X"][:, [0, 0, 1]]
    fits = glmcore.fit(X, y, l1=1.0, start=[3.0, 0.3, 0.3, -0.2]), glmcore.fit(X[:, 1:], y, l1=1.0)
    torch.testing.assert_close(*(torch.autograd.grad(fit.coef[0], y)[0] for fit in fits))


@pytest.mark.parametrize("name", ["X", "y"])
@pytest.mark.parametrize("function", ["fit_path", "cross_validate", "fit_zero_inflated", "fit_gam"])
def test_other_fits_refuse_gradients(function, name):
    arrays = {"X": draw("poisson")["X"], "y": np.arange(N) % 4.0}
    options = {"smooth": [0]} if function == "fit_gam" else {}
    with pytest.raises(NotImplementedError, match=f"{name} carries a gradient"):
        getattr(glmcore, function)(**arrays | {name: tensor(arrays[name])}, **options)


def test_what_cannot_carry_a_gradient_raises():
    import pandas as pd

    arrays, scale = draw("gamma"), tensor(1.0)
    X, y = torch.tensor(arrays["X"]), torch.tensor(arrays["y"])

    class Scaled(glmcore.Link):
        __call__ = staticmethod(lambda mean: mean / scale)
        inverse = staticmethod(lambda eta: eta * scale)
        derivative = staticmethod(lambda eta: 0 * eta + scale)

    with pytest.raises(NotImplementedError, match="inside the family"):
        glmcore.fit(X, y, link=Scaled())
    with pytest.raises(NotImplementedError, match="l2 carries a gradient"):
        glmcore.fit(pd.DataFrame(arrays["X"]), arrays["y"], l2=scale)
    with pytest.raises(NotImplementedError, match="refit"):
        glmcore.fit(X, y, l1=scale).refit()
    with pytest.raises(ValueError, match="labels"):
        glmcore.fit(X, tensor(np.arange(N) % 2 + 1.0), "binomial")
