"""`glmcore.compat.tfp`: the families and Fisher scoring, against TensorFlow Probability 0.25."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from scipy.sparse.linalg import aslinearoperator

import glmcore
from glmcore.backend import to_numpy
from glmcore.compat import tfp as glm
from glmcore.operators.dense import Dense
from glmcore.solvers.textbook import fisher

from ..backends import open_backend
from ..solvers.test_coordinate import sparse_of

TFP = json.loads((Path(__file__).parents[1] / "references" / "tfp.json").read_text())
X, START, ETA = (np.array(TFP[key]) for key in ("X", "start", "eta"))
Y = {name: np.array(y) for name, y in TFP["responses"].items()}
COUNT, BINARY = Y["count"], Y["binary"]
each_family = pytest.mark.parametrize(
    "case", TFP["families"], ids=lambda case: f"{case['name']}-{case['parameter']}"
)


def close(found, expected, tol=1e-8):
    np.testing.assert_allclose(to_numpy(found), expected, rtol=tol, atol=tol)


def model_of(case):
    return getattr(glm, case["name"])(*([] if case["parameter"] is None else [case["parameter"]]))


def test_names_and_signatures():
    assert sorted(glm.__all__) == sorted(TFP["signatures"])
    for name, expected in TFP["signatures"].items():
        member = getattr(glm, name)
        found = inspect.signature(member.__init__ if isinstance(member, type) else member)
        for p, wanted in zip(found.parameters.values(), expected, strict=True):
            assert ([p.name] if p.default is p.empty else [p.name, p.default]) == pytest.approx(
                wanted
            )


@each_family
@pytest.mark.parametrize("library", ["numpy", "torch", "strict", "numpy32"])
def test_families_match_tfp(case, library):
    model, y, (coef, is_converged, n_iter) = model_of(case), Y[case["response"]], case["fit"]
    assert model.name == case["label"]
    with open_backend(library) as backend:
        factor = 0.1 if library == "numpy32" else 0.01
        for found, expected in zip(model(backend(ETA[:4])), case["triple"], strict=True):
            backend.check(found, expected, factor)
        backend.check(model.log_prob(y[:8], backend(ETA[:8])), case["log_prob"], factor)
        found = glm.fit(backend(X), y, model, START, l2_regularizer=0.5)
        backend.check(found[0], coef, factor)
        backend.check(found[1], X @ coef, factor)
        assert bool(found[2]) == is_converged
        assert found[3].dtype == backend.xp.int32
        assert int(found[3]) == n_iter or library == "numpy32"


@pytest.mark.parametrize("case", TFP["options"], ids=lambda case: "+".join(case["options"]))
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_options_match_tfp(case, form):
    arguments, (coef, linear, is_converged, n_iter) = (
        (form(X), COUNT, glm.PoissonSoftplus()),
        case["fit"],
    )
    close(glm.fit_one_step(*arguments, **case["options"])[0], case["step"])
    found = glm.fit(*arguments, **case["options"])
    close(found[0], coef)
    close(found[1][:3], linear)
    assert (found[2], found[3]) == (is_converged, n_iter)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("fast", [True, False])
def test_batches_on_every_backend(backend, sparse, fast):
    if backend.name == "jax" and (sparse or not fast):
        pytest.skip("each new program takes JAX seconds to compile; see test_tfp_transformed")
    matrices, y, rates = np.stack([X, X[::-1]]), np.stack([COUNT, 2 * COUNT])[:, None], [1.0, 0.9]
    matrix = sparse_of(backend, matrices) if sparse else backend(matrices)
    options = {"learning_rate": rates, "fast_unsafe_numerics": fast, "offset": [[[0.1]], [[0.2]]]}
    coef, linear, is_converged, _ = glm.fit(matrix, y, glm.Poisson(), **options)
    expected = glmcore.fit(matrices, y, "poisson", intercept=False).coef
    expected[..., 0] -= [[0.1], [0.2]]
    backend.check(coef, expected, 10)
    assert is_converged.shape == ()
    assert bool(is_converged)
    backend.check(
        glm.compute_predicted_linear_response(matrix, coef, options["offset"]), to_numpy(linear)
    )


def test_damping_does_not_move_the_optimum_and_l2_is_halved():
    tight = glm.convergence_criteria_small_relative_norm_weights_change(1e-12, np.inf)
    options = {"l2_regularizer": 6.0, "learning_rate": 0.5, "convergence_criteria_fn": tight}
    expected = glmcore.fit(X, COUNT, "poisson", l2=3.0, intercept=False).coef
    for fast in (True, False):
        close(glm.fit(X, COUNT, glm.Poisson(), fast_unsafe_numerics=fast, **options)[0], expected)


def test_criteria_function_sees_each_step():
    calls = []

    def criteria(**arguments):
        calls.append(arguments)
        return arguments["iter_"] == 2

    model = glm.Poisson()
    coef, _, is_converged, n_iter = glm.fit(X, COUNT, model, convergence_criteria_fn=criteria)
    assert (is_converged, n_iter, [call["iter_"] for call in calls]) == (True, 3, [0, 1, 2])
    assert calls[0]["model"] is model
    for call in calls:
        step = glm.fit_one_step(X, call["response"], model, call["model_coefficients_previous"])
        close(call["model_coefficients_next"], step[0])
        close(call["predicted_linear_response_next"], step[1])
    limited = glm.fit(X, COUNT, model, maximum_iterations=np.int64(3))
    close(limited[0], coef)
    assert (limited[2], limited[3]) == (False, 3)
    assert glm.fit(X, COUNT, model, START, maximum_iterations=0)[0].tolist() == START.tolist()


def test_a_kept_factorization_gives_the_same_steps(rng, monkeypatch):
    wide = rng.normal(size=(2000, 40))
    y, grams, gram = rng.random(2000) < 0.5 + 0.2 * np.sign(wide[:, 0]), [], Dense.gram
    monkeypatch.setattr(Dense, "gram", lambda *args: grams.append(1) or gram(*args))
    coef, _, _, n_iter = glm.fit(wide, y, glm.BernoulliNormalCDF(), l2_regularizer=1.0)
    assert len(grams) < n_iter
    expected = np.zeros(40)
    for _ in range(n_iter):
        eta = wide @ expected
        mean, density = scipy.stats.norm.cdf(eta), scipy.stats.norm.pdf(eta)
        w, z = density**2 / (mean * (1 - mean)), eta + (y - mean) / density
        expected = np.linalg.solve(wide.T * w @ wide + np.eye(40), wide.T @ (w * z))
    close(coef, expected)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_collinear_and_badly_scaled_columns(form):
    expected = glm.fit(X, COUNT, glm.Poisson())[1]
    for matrix in (X[:, [0, 1, 2, 1]], X * [1, 1e-8, 1e8], np.c_[X, 0 * ETA]):
        _, linear, is_converged, _ = glm.fit(form(matrix), COUNT, glm.Poisson())
        close(linear, expected, 1e-6)
        assert is_converged


def test_safe_numerics_survive_what_the_normal_equations_cannot():
    powers = np.vander(np.linspace(0, 1, 40), 12)  # its Gram matrix has condition number 1e16
    for fast in (True, False):
        coef, _ = glm.fit_one_step(powers, powers.sum(1), glm.Normal(), fast_unsafe_numerics=fast)
        close(coef, np.ones(12), 1e-6)


@pytest.mark.parametrize("limit", [4096, 8], ids=["decomposed", "iterative"])
def test_more_columns_than_rows(rng, limit, monkeypatch):
    monkeypatch.setattr(fisher, "GRAM_LIMIT", limit)
    wide, y = rng.normal(size=(6, 15)), rng.normal(size=6)
    ridge = np.linalg.solve(wide.T @ wide + 2 * np.eye(15), y @ wide)
    close(glm.fit(wide, y, glm.Normal(), l2_regularizer=2.0)[0], ridge)
    close(glm.fit(wide, y, glm.Normal())[0], np.linalg.lstsq(wide, y)[0])
    close(glm.fit(sp.csr_array(wide), y, glm.Normal())[1], y)


@pytest.mark.parametrize(
    ("model", "y"), [(glm.Poisson(), COUNT + 2000), (glm.NormalReciprocal(), Y["reciprocal"])]
)
def test_a_step_with_nothing_to_go_on_is_not_convergence(model, y):
    coef, _, is_converged, n_iter = glm.fit(X, y, model)
    assert not is_converged
    assert n_iter < 5
    assert np.isfinite(coef).all()


def test_log_prob_in_the_tails():
    eta = np.array([-45.0, 45.0])
    close(glm.BernoulliNormalCDF().log_prob([1, 0], eta), scipy.stats.norm.logcdf([-45, -45]))
    close(glm.Bernoulli().log_prob([1, 0], 20 * eta), [-900, -900])
    close(
        glm.GammaExp([0.5, 1, 2]).log_prob(0, 0.2),
        scipy.stats.gamma.logpdf(0, [0.5, 1, 2], 0, np.exp(0.2)),
    )
    assert glm.Bernoulli()(eta)[1] == pytest.approx(np.exp([-45, -45]), rel=1e-12, abs=0)


def test_parameters_for_each_row():
    trials = np.where(COUNT > 0, COUNT + np.arange(24) % 3, 0.0)
    share = COUNT / np.maximum(trials, 1)
    expected = glmcore.fit(X, share, "binomial", weights=trials, intercept=False).coef
    model = glm.Binomial(total_count=trials)
    close(glm.fit(X, COUNT, model)[0], expected)
    close(glm.fit_sparse(X, COUNT, model, START, 1e-6, 0.0, None, 20)[0], expected)
    close(
        model.log_prob(COUNT, ETA),
        scipy.stats.binom.logpmf(COUNT, trials, scipy.special.expit(ETA)),
    )


def test_as_distribution():
    found, peer = glm.GammaExp(2.5).as_distribution(ETA), scipy.stats.gamma(2.5, scale=np.exp(ETA))
    close(found.mean(), peer.mean())
    close(found.stddev(), peer.std())
    close(found.prob(Y["positive"]), peer.pdf(Y["positive"]))


def test_families_of_ones_own():
    import torch

    class ByCall(glm.ExponentialFamily):
        def __init__(self):
            pass

        def _call(self, r):
            return np.exp(r), np.exp(r), np.exp(r)

    class ByDistribution(glm.ExponentialFamily):
        def _as_distribution(self, r):
            return torch.distributions.Poisson(r.exp())

    expected = glm.fit(X, COUNT, glm.Poisson())
    for matrix, model in [
        (X, ByCall()),
        (X, lambda r: (np.exp(r),) * 3),
        (X, glm.CustomExponentialFamily(scipy.stats.poisson, np.exp)),
        (torch.tensor(X), ByDistribution()),
        (torch.tensor(X), glm.CustomExponentialFamily(torch.distributions.Poisson, torch.exp)),
    ]:
        coef, linear, is_converged, _ = glm.fit(matrix, COUNT, model)
        close(coef, expected[0])
        assert is_converged
        if hasattr(model, "log_prob") and not isinstance(model, ByCall):
            close(model.log_prob(COUNT, linear), glm.Poisson().log_prob(COUNT, expected[1]))
    assert repr(ByCall()) == "<glmcore.compat.tfp.ByCall 'by_call'>"
    with pytest.raises(NotImplementedError, match="_log_prob"):
        ByCall().log_prob(COUNT, ETA)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"response": -COUNT - 1}, r"response\[0\] is -\d, but Poisson needs response >= 0"),
        ({"model": glm.Bernoulli()}, "Bernoulli needs 0 <= response <= 1"),
        ({"model": glm.Binomial(2)}, "<= total_count"),
        ({"response": COUNT[1:]}, "response has shape"),
        ({"response": COUNT * np.nan}, r"response\[0\] is nan"),
        ({"model_matrix": np.where(X[3, 1] == X, np.inf, X)}, r"model_matrix\[3, 1\] is inf"),
        ({"model_matrix": X[:0], "response": COUNT[:0]}, "nothing to fit"),
        ({"model_coefficients_start": [0.0]}, "3 columns"),
        ({"l2_regularizer": -1.0}, "l2_regularizer.* must be >= 0"),
        ({"dispersion": 0.0}, "dispersion must be > 0"),
        ({"learning_rate": 0.0}, "learning_rate must be > 0"),
        ({"maximum_iterations": 2.5}, "maximum_iterations is 2.5"),
        ({"offset": np.ones((2, 24)), "learning_rate": [1, 1, 1]}, "do not broadcast"),
        ({"model": glm.Poisson}, r"such as Bernoulli\(\)"),
        ({"model": np.exp}, "three arrays"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        glm.fit(**{"model_matrix": X, "response": COUNT, "model": glm.Poisson()} | change)


def test_bad_parameter():
    with pytest.raises(ValueError, match=r"scale\[1\] is 0, but must be > 0"):
        glm.Normal([1.0, 0.0])
