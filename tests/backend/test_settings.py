"""A caller's settings do not reach glmcore's arithmetic, and are the same afterwards."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import jax
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import glmcore
from glmcore.backend import WithSettings, linalg
from glmcore.compat.sklearn import GLMRegressor

B = torch.backends
WAYS = {
    "overall high": lambda: torch.set_float32_matmul_precision("high"),
    "overall medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(B.cuda.matmul, "allow_tf32", True),
    "one backend": lambda: setattr(B.cuda.matmul, "fp32_precision", "tf32"),
    "inherited": lambda: setattr(B, "fp32_precision", "tf32"),
}


def switches():
    found = [part.fp32_precision for part in (B.cuda.matmul, B.mkldnn.matmul, B)]
    for read in (torch.get_float32_matmul_precision, lambda: B.cuda.matmul.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("unreadable")
    return found


@pytest.fixture(autouse=True)
def default_switches():
    yield
    torch.set_float32_matmul_precision("highest")
    B.fp32_precision = B.cuda.matmul.fp32_precision = B.mkldnn.matmul.fp32_precision = "none"


@pytest.fixture
def data(rng):
    X = rng.normal(size=(300, 3))
    X[:, 2] = X[:, 1] + 0.05 * X[:, 2]  # which 8 bits cannot tell apart
    y = rng.poisson(np.exp(X @ [0.3, 0.2, 0.1]))
    return torch.tensor(X, dtype=torch.float32), torch.tensor(y)


def test_autocast_changes_nothing(data):
    def figures():
        fit = glmcore.fit(*data, "poisson")
        rows = *fit.predict_interval(data[0]), fit.leverage()
        return fit.coef, fit.std_errors("hc3"), fit.wald_test("x1").statistic, *rows

    expected = figures()
    with torch.autocast("cpu"):
        found = figures()
        assert (data[0].T @ data[0]).dtype == torch.bfloat16
    assert all(map(torch.equal, found, expected))


def test_autocast_does_not_change_a_gradient(data):
    def gradient(autocast):
        weights = torch.ones(300, requires_grad=True)
        with torch.autocast("cpu", enabled=autocast):  # around the forward pass, as PyTorch advises
            coef = glmcore.fit(*data, "poisson", weights=weights).coef
        return torch.autograd.grad(coef[1], weights)[0]

    assert torch.equal(gradient(True), gradient(False))


@pytest.mark.parametrize("way", WAYS)
def test_tf32_is_off_inside_and_back_after_an_exception_too(data, way):
    def interrupt(progress):
        assert switches()[:2] == ["ieee", "ieee"] and B.cuda.matmul.allow_tf32 is False
        raise KeyboardInterrupt

    WAYS[way]()
    before = switches()
    glmcore.fit(*data, "poisson").summary()
    assert switches() == before
    with pytest.raises(KeyboardInterrupt):
        glmcore.fit(*data, "poisson", callback=interrupt)
    assert switches() == before


def test_an_inherited_switch_stays_inherited(data):
    WAYS["inherited"]()
    glmcore.fit(*data, "poisson")
    B.fp32_precision = "none"
    assert B.cuda.matmul.fp32_precision == "none"


def test_a_choice_made_during_a_fit_is_kept(data):
    WAYS["overall high"]()
    glmcore.fit(*data, "poisson", callback=lambda _: WAYS["overall medium"]())
    assert torch.get_float32_matmul_precision() == "medium"


def test_the_first_thread_to_finish_does_not_turn_tf32_on_for_the_second(data):
    WAYS["overall high"]()
    before, seen = switches(), []
    first_in, second_in = threading.Event(), threading.Event()

    def hold(progress):
        first_in.set()
        assert second_in.wait(60)

    def outlast(progress):
        second_in.set()
        first.result(60)
        seen.append(B.cuda.matmul.fp32_precision)

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(glmcore.fit, *data, "poisson", callback=hold)
        assert first_in.wait(60)
        glmcore.fit(*data, "poisson", callback=outlast)
    assert set(seen) == {"ieee"} and switches() == before


def test_a_new_method_is_covered_without_a_mark():
    class Result(WithSettings):
        _anchor = jax.numpy.zeros(1)

        def method(self):
            return jax.config.jax_default_matmul_precision

        figure = property(method)
        kept = cached_property(method)

    with jax.default_matmul_precision("tensorfloat32"):
        assert (Result().method(), Result().figure, Result().kept) == ("highest",) * 3
        assert jax.config.jax_default_matmul_precision == "tensorfloat32"


def test_jax_inference_multiplies_at_full_precision(data, monkeypatch, tmp_path):
    glmcore.fit(*(v.numpy() for v in data), "poisson").save(tmp_path / "fit.json")
    fit, seen = glmcore.load(tmp_path / "fit.json", like=jax.numpy.zeros(1)), []
    kind = type(fit.coef)

    def multiply(a, b):
        seen.append(jax.config.jax_default_matmul_precision)
        return jax.numpy.matmul(a, b)

    monkeypatch.setattr(kind, "__matmul__", multiply)
    with jax.default_matmul_precision("tensorfloat32"):
        fit.std_errors(), fit.covariance(), fit.wald_test("x1")
    assert set(seen) == {"highest"}


class OutOfMemory(TorchDispatchMode):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if self.name in operator.name():
            raise torch.OutOfMemoryError("CUDA out of memory")
        return operator(*args, **kwargs or {})


def test_a_lack_of_memory_is_not_a_verdict_on_the_matrix(data):
    with OutOfMemory("cholesky"), pytest.raises(torch.OutOfMemoryError):
        glmcore.fit(*data, "poisson", l2=torch.eye(3) + 0.1)


def test_a_lack_of_memory_is_not_taken_for_a_changed_matrix(data):
    estimator = GLMRegressor().fit(*data)
    estimator.result_.summary()  # its figures are now known, so only the check reads X
    with OutOfMemory("mv"), pytest.raises(torch.OutOfMemoryError):
        pickle.dumps(estimator)


def test_an_indefinite_matrix_has_no_factor(any_backend):
    assert linalg.cholesky(any_backend([[[1, 2], [2, 1]]])) is None
