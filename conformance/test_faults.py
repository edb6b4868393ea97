"""The suite can fail: each test plants a fault, and sees it caught."""

from dataclasses import dataclass

import numpy as np
import pytest

import glmcore
from glmcore.families import Gamma, Identity, Log, Poisson
from glmcore.operators.compressed import Compressed
from glmcore.solvers.penalty import Penalty
from glmcore.testing import check_family, check_operator

from . import models, test_agreement, test_identities
from .cases import CASES
from .matrices import DENSE, KINDS, Products, Shortcuts
from .references import reference
from .targets import Target

SQUARE = np.random.default_rng(0).normal(size=(6, 6))
SINGLE = np.zeros(1, dtype=np.float32)
both_dtypes = pytest.mark.parametrize("like", [None, SINGLE], ids=["float64", "float32"])


class OwnGamma(glmcore.Distribution):
    def contains(self, y):
        return y > 0

    def variance(self, mean):
        return mean**2

    def deviance(self, y, mean):
        return 2 * (y / mean - 1 - np.log(y / mean))


class InverseSquare(glmcore.Link):
    unit = 0.0

    def __call__(self, mean):
        return mean**-2

    def inverse(self, eta):
        return eta**-0.5

    def derivative(self, eta):
        return -0.5 * eta**-1.5


def faulty(base, **members):
    return type("Faulty", (base,), members)


def scaled_in_place(x):
    x *= 2
    return x / 2


def assert_within(what, error, tolerance):
    assert error <= tolerance, f"{what}: the error is {error:.3g}"


def agreement(name, dtype="float64"):
    """A case against R alone: NumPy float64 would share the planted fault."""
    with Target("numpy", dtype).open() as place:
        found = models.run(CASES[name], place, DENSE)
    test_agreement.compare(CASES[name], found, reference(CASES[name]), "R", dtype, assert_within)


@both_dtypes
def test_sound_plug_ins_pass(like):
    limit = 1e-9 if like is None else 1e-4
    assert check_family(OwnGamma(), InverseSquare(), like=like) < limit
    assert check_family("binomial", InverseSquare(), like=like, means=[0.2, 0.6], y=[0, 1]) < limit
    A = SQUARE.astype(np.float64 if like is None else np.float32)
    assert check_operator(Shortcuts(A, np), A, like=like) < limit


@both_dtypes
@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (OwnGamma, {"variance": lambda self, mean: mean**2.02}, "deviance and variance disagree"),
        (Poisson, {"variance": lambda self, mean: 1.01 * mean}, "the information is not"),
        (OwnGamma, {"deviance": lambda *a: OwnGamma.deviance(*a) + 1}, "not zero at mean = y"),
        (OwnGamma, {"deviance": lambda *a: OwnGamma.deviance(*a) * np.nan}, "relative error nan"),
        (OwnGamma, {"variance": lambda self, m: scaled_in_place(m) ** 2}, "changes its argument"),
        (Gamma, {"convex_links": (Identity,)}, "bends down"),
    ],
)
def test_a_wrong_distribution_is_caught(base, members, message, like):
    with pytest.raises(AssertionError, match=message):
        check_family(faulty(base, **members)(), "identity", like=like)


@both_dtypes
@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"derivative": lambda self, eta: 0.5 * eta**-1.5}, "derivative is not the slope"),
        ({"second_derivative": lambda self, eta: 0 * eta}, "second_derivative is not the slope"),
        ({"__call__": lambda self, mean: 1 / mean}, "does not undo the link"),
        ({"derivative": lambda self, eta: np.sum(eta)}, r"returns shape \(\)"),
    ],
)
def test_a_wrong_link_is_caught(members, message, like):
    with pytest.raises(AssertionError, match=message):
        check_family("gamma", faulty(InverseSquare, **members)(), like=like)


def _into_buffer(self, v):
    return np.matmul(self.A, v, out=vars(self).setdefault("buffer", np.empty_like(v)))


def _by_roots(self, weights):
    half = self.A * np.sqrt(abs(weights))[:, None]
    return half.T @ half


@both_dtypes
@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"rmatvec": lambda self, u: self.A @ u}, "not the transpose"),
        ({"matvec": lambda self, v: self.A @ v + 1}, "matvec is not linear"),
        ({"matvec": lambda self, v: self.A @ v[:, None]}, r"returns shape \(6, 1\)"),
        ({"matvec": lambda self, v: self.A @ scaled_in_place(v)}, "changes its argument"),
        ({"matvec": _into_buffer}, "overwrites its earlier result"),
        ({"columns": lambda self, index: self.A[:, index[::-1]]}, "not those columns"),
        ({"gram": lambda self, weights: self.A.T @ self.A}, "with positive weights"),
        ({"gram": _by_roots}, "with negative weights"),
    ],
)
def test_a_wrong_operator_is_caught(members, message, like):
    A = SQUARE.astype(np.float64 if like is None else np.float32)
    with pytest.raises(AssertionError, match=message):
        check_operator(faulty(Products, **members)(A), like=like)


def test_another_matrix_is_caught():
    with pytest.raises(AssertionError, match="differs from dense"):
        check_operator(Products(SQUARE), SQUARE.T)
    with pytest.raises(AssertionError, match=r"dense has shape \(5, 6\)"):
        check_operator(Products(SQUARE), SQUARE[1:])


def test_a_dtype_leak_in_a_plug_in_is_caught():
    with pytest.raises(AssertionError, match=r"matvec returns float64 .* for float32"):
        check_operator(Products(SQUARE), like=SINGLE)
    leaky = faulty(OwnGamma, variance=lambda self, mean: mean ** np.float64(2))()
    with pytest.raises(AssertionError, match=r"variance returns float64 .* for float32"):
        check_family(leaky, like=SINGLE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check_family("gamma", y=[0, 1]), r"does not allow y = \[0.0\]"),
        (lambda: check_family("binomial", means=[0.95]), r"does not allow means = \[0.95\]"),
        (lambda: check_family("gaussian", means=[0]), "that are nonzero"),
        (lambda: check_family("negative_binomial"), "needs a shape"),
        (lambda: check_family("gamma", like="float32"), "must be an array"),
        (lambda: check_operator(SQUARE, tol=0), "must be positive"),
        (lambda: check_operator(SQUARE[:0]), "nothing to check"),
    ],
)
def test_a_bad_request_is_not_reported_as_a_fault(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_wrong_variance_in_the_core_is_caught(monkeypatch):
    """It is consistent with its own loss, and shared by all backends. Only outsiders can tell."""

    @dataclass(frozen=True)
    class Wrong(Gamma):
        power = 2.001

    monkeypatch.setitem(models.DISTRIBUTIONS, "gamma", Wrong())
    assert check_family(Wrong(), Log()) < 1e-9
    with pytest.raises(AssertionError, match="against R"):
        agreement("gamma-log")
    with pytest.raises(AssertionError, match="Hessian"):
        test_identities.test_information_is_score_variance_and_expected_hessian.hypothesis.inner_test(
            "gamma", "log", assert_within, level=0.5, phi=1.0
        )


def test_a_wrong_penalty_in_the_core_is_caught(monkeypatch):
    ridge = Penalty.add_ridge
    monkeypatch.setattr(Penalty, "add_ridge", lambda self, g, theta: ridge(self, g, 1.001 * theta))
    with pytest.raises(AssertionError, match="against R"):
        agreement("randhie-poisson-ridge")


def test_a_wrong_transpose_in_the_core_is_caught(monkeypatch):
    rmatvec = Compressed.rmatvec
    monkeypatch.setattr(Compressed, "rmatvec", lambda self, u: rmatvec(self, np.roll(u, 1, -1)))
    with pytest.raises(AssertionError, match="not the transpose"):
        check_operator(KINDS[1].build(SQUARE, np))


def test_a_dtype_leak_in_the_core_is_caught(monkeypatch):
    predict = glmcore.Fit.predict
    monkeypatch.setattr(glmcore.Fit, "predict", lambda *given: predict(*given) * np.float64(1))
    with pytest.raises(AssertionError, match="prediction has dtype float64"):
        agreement("poisson-log", dtype="float32")


def test_a_changed_input_is_caught(monkeypatch):
    fit = glmcore.fit

    def careless(X, **options):
        result = fit(X, **options)
        options["y"][0] += 1
        return result

    monkeypatch.setattr(glmcore, "fit", careless)
    with pytest.raises(AssertionError, match="y was changed"):
        agreement("poisson-log")
