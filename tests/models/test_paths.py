"""Paths and cross-validation."""

import signal
import subprocess
import sys
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn import linear_model, model_selection

import glmcore
from glmcore.backend import to_numpy

from ..backends import open_backend
from ..oracle import kkt, parameters


def counts(rng, n, p):
    X = rng.normal(size=(n, p))
    return X, rng.poisson(np.exp(0.5 + X[:, :3] @ [0.5, -0.4, 0.3])).astype(float)


@pytest.mark.parametrize("form", ["numpy", "sparse", "torch", "strict", "cupy"])
@pytest.mark.parametrize("p", [6, 2500])
def test_every_point_is_optimal_over_all_columns(rng, form, p):
    (X, y), factor = counts(rng, 70, p), rng.uniform(0.5, 2, p)
    with open_backend("numpy" if form == "sparse" else form) as backend:
        matrix = sp.csr_array(X) if form == "sparse" else backend(X)
        path = glmcore.fit_path(
            matrix,
            y,
            "poisson",
            l1_ratio=0.8,
            penalty_factor=factor,
            upper=0.3,
            n_penalties=26,
            min_ratio=0.1,
        )
        assert path.coef.shape == (26, p) and backend.holds(path.coef) and backend.holds(path.l1)
        for l1, fit in zip(to_numpy(path.l1), path):
            assert fit.converged
            assert kkt(fit, X, y, "poisson", l1=l1 * factor, l2=l1 * factor / 8, upper=0.3) < 1e-6


def test_a_column_that_screening_misses_is_still_found(rng):
    # The second column is uncorrelated with y, and matters only once the first has entered.
    X, (a, b) = rng.normal(size=(200, 3000)), rng.normal(size=(2, 200))
    a, b = a - a.mean(), b - b.mean()
    b -= a * (a @ b) / (a @ a)
    X[:, 0], X[:, 1] = a + b, b
    path = glmcore.fit_path(X, a, n_penalties=12, min_ratio=0.02)
    assert path.coef[-1, 1] < -0.8
    assert max(kkt(fit, X, a, "gaussian", l1=l1) for l1, fit in zip(path.l1, path)) < 1e-6


def test_the_lasso_path_matches_least_angle_regression(rng):
    X, y = rng.normal(size=(40, 12)), rng.normal(size=40)
    alphas, _, coef = linear_model.lars_path(X, y, method="lasso")
    assert_allclose(glmcore.fit_path(X, y, l1=40 * alphas, intercept=False).coef, coef.T, atol=1e-8)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("library", ["numpy", "numpy32", "torch"])
def test_the_first_penalty_is_exactly_the_largest(rng, library, standardize):
    X, y = counts(rng, 80, 5)
    options = {
        "weights": np.arange(80) % 5,
        "offset": rng.normal(size=80) / 3,
        "standardize": standardize,
        "penalty_factor": [0, 1, 2, 1, 0.5],
    }
    with open_backend(library) as backend:
        path = glmcore.fit_path(backend(X), y, "poisson", n_penalties=3, **options)
        below = glmcore.fit_path(
            backend(X), y, "poisson", l1=[float(path.l1[0]) * (1 - backend.tol * 10)], **options
        )
        first = to_numpy(path.coef)[0]
        assert first[0] != 0 and not first[1:].any()
        assert np.count_nonzero(to_numpy(below.coef)) == 2


def test_a_given_grid_is_solved_in_full_and_in_its_order(rng):
    (X, y), grid = counts(rng, 50, 4), [1.0, 1e6, 0.0, 20.0, 1.0]
    path = glmcore.fit_path(X, y, "poisson", l1=grid, l2=0.3)
    assert path.l1.tolist() == grid and len(path) == 5
    for l1, fit in zip(grid, path):
        single = glmcore.fit(X, y, "poisson", l1=l1, l2=0.3)
        assert_allclose(parameters(fit), parameters(single), atol=1e-8)
        assert_allclose(fit.aic, single.aic)


def test_a_path_of_a_batch(rng):
    X, y = counts(rng, 40, 400)
    path = glmcore.fit_path(X, [y, y[::-1]], "poisson", l1=[30.0, 20.0, 15.0, 12.0])
    assert_allclose(
        path.coef[:, 1], glmcore.fit_path(X, y[::-1], "poisson", l1=path.l1).coef, atol=1e-6
    )


def test_a_path_warns_once_for_all_its_points(rng):
    X, y = counts(rng, 50, 4)
    with pytest.warns(glmcore.ConvergenceWarning, match="at 3 of 3 penalties") as caught:
        glmcore.fit_path(X, y, "poisson", l1=[3.0, 1.0, 0.1], max_iter=1)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_cross_validation_equals_fitting_each_fold_by_hand(rng):
    (X, y), labels = counts(rng, 60, 4), np.arange(60) % 3
    X[labels == 0, 0] *= 4  # a scale that would leak through standardizing
    weights, offset, grid = 1 + np.arange(60) % 4, rng.normal(size=60) / 4, [60.0, 15.0, 3.0]
    cv = glmcore.cross_validate(
        X,
        y,
        "poisson",
        folds=labels,
        l1=grid,
        l2=2.0,
        weights=weights,
        offset=offset,
        standardize=True,
    )
    scores, sizes = np.empty((3, 3)), np.bincount(labels, weights)
    for k, j in np.ndindex(3, 3):
        a, b, share = labels != k, labels == k, 1 - sizes[k] / sizes.sum()
        fit = glmcore.fit(
            X[a],
            y[a],
            "poisson",
            l1=grid[j] * share,
            l2=2 * share,
            weights=weights[a],
            offset=offset[a],
            standardize=True,
        )
        scores[k, j] = np.average(
            2 * special.kl_div(y[b], fit.predict(X[b], offset[b])), weights=weights[b]
        )
    mean = np.average(scores, axis=0, weights=sizes)
    error = np.sqrt(np.average((scores - mean) ** 2, axis=0, weights=sizes) / 2)
    assert_allclose([cv.mean_deviance, cv.std_error], [mean, error], rtol=1e-6)
    assert cv.best is cv.path[mean.argmin()]
    assert cv.one_se is cv.path[np.argmax(mean <= mean.min() + error[mean.argmin()])]


def test_cross_validation_weights_are_repeated_rows(rng):
    (X, y), labels, weights = counts(rng, 60, 4), np.arange(60) % 3, np.arange(60) % 5
    weighted = glmcore.cross_validate(X, y, "poisson", folds=labels, weights=weights, n_penalties=6)
    X, y, labels = (np.repeat(a, weights, axis=0) for a in (X, y, labels))
    repeated = glmcore.cross_validate(X, y, "poisson", folds=labels, n_penalties=6)
    assert_allclose(weighted.mean_deviance, repeated.mean_deviance, rtol=1e-7)
    assert_allclose(weighted.best.coef, repeated.best.coef, atol=1e-7)


@pytest.mark.parametrize("library", ["torch", "strict32", "cupy"])
def test_every_way_to_give_folds_on_other_backends(rng, library):
    (X, y), splitter = counts(rng, 60, 4), model_selection.KFold(3)
    expected = glmcore.cross_validate(X, y, "poisson", folds=np.arange(60) // 20, n_penalties=4)
    with open_backend(library) as backend:
        for folds in (splitter, splitter.split(X), list("a" * 20 + "b" * 20 + "c" * 20)):
            cv = glmcore.cross_validate(backend(X), y, "poisson", folds=folds, n_penalties=4)
            backend.check(cv.mean_deviance, expected.mean_deviance)


def test_random_folds_are_seeded_and_stratified(rng):
    X, y = rng.normal(size=(100, 2)), 1.0 * (np.arange(100) < 5)
    first, again, other = (
        glmcore.cross_validate(X, y, "binomial", l1=[1e9, 0.1], seed=seed) for seed in (1, 1, 2)
    )
    assert_array_equal(first.mean_deviance, again.mean_deviance)
    assert first.mean_deviance[1] != other.mean_deviance[1]
    # Every fold has one success in twenty, so the null model scores the same on each.
    assert_allclose(first.mean_deviance[0], 2 * stats.bernoulli(0.05).entropy())
    assert first.std_error[0] < 1e-9


def test_an_estimated_shape_is_scored_by_its_likelihood(rng):
    X, y, held = rng.normal(size=(120, 2)), rng.negative_binomial(2, 0.3, 120), np.arange(40)
    cv = glmcore.cross_validate(
        X, y, "negative_binomial", l1=[0.0], folds=[(np.arange(40, 120), held)]
    )
    fit = glmcore.fit(X[40:], y[40:], "negative_binomial")
    logs = stats.nbinom.logpmf(y[held], fit.shape, fit.shape / (fit.shape + fit.predict(X[held])))
    assert_allclose(cv.mean_deviance, 2 * np.mean(stats.poisson.logpmf(y[held], y[held]) - logs))


def test_cross_validation_makes_no_copy_of_x(rng):
    X, y = counts(rng, 40_000, 100)
    tracemalloc.start()
    glmcore.cross_validate(X, y, "poisson", folds=2, l1=[3000.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * X.nbytes


def test_bad_path_arguments_are_named(rng):
    X, y = counts(rng, 10, 3)
    for options, message in [
        ({"l1_ratio": 2}, "l1_ratio is 2"),
        ({"min_ratio": 2}, "min_ratio is 2"),
        ({"l1": [[1.0]]}, "list of penalties"),
        ({"penalty_factor": [1, -1, 1]}, r"penalty_factor\[1\] is -1"),
        ({"penalty_factor": 0}, "no default grid"),
        ({"folds": 1}, "integer >= 2"),
        ({"folds": 11}, "only 10 rows"),
        ({"folds": [0, 1]}, "one label for each of 10 rows"),
        ({"folds": np.zeros(10)}, "at least two"),
        ({"folds": [([0, 1], [10])]}, "must index the 10 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            glmcore.cross_validate(X, y, **options)


def test_progress_and_plots(rng, capsys):
    cv = glmcore.cross_validate(
        *counts(rng, 40, 3), "poisson", folds=2, n_penalties=5, progress=True
    )
    assert "15/15" in capsys.readouterr().err
    assert_allclose(cv.plot().lines[0].get_ydata(), cv.mean_deviance[::-1])
    largest = np.abs(cv.path.coef).max(axis=0).argmax()
    assert_allclose(cv.path.plot().lines[0].get_ydata(), cv.path.coef[::-1, largest])
    plt.close("all")


LONG_PATH = """
import signal, numpy as np, glmcore
signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(2000, 100))
class Announcing:
    shape, calls = X.shape, 0
    def matvec(self, v):
        self.calls += 1
        if self.calls == 1000:
            print("well inside", flush=True)
        return X @ v
    def rmatvec(self, u):
        return u @ X
glmcore.fit_path(Announcing(), X[:, 0] > X[:, 1], "binomial", n_penalties=10**5)
"""


def test_ctrl_c_stops_a_long_path():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LONG_PATH], **pipes) as process:
        try:
            assert process.stdout.readline() == "well inside\n"
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_folds_count_the_callers_rows_when_some_are_dropped(rng):
    (X, y), labels = counts(rng, 60, 3), np.arange(60) % 3
    X[:4, 0] = np.nan
    expected = glmcore.cross_validate(X[4:], y[4:], "poisson", folds=labels[4:], l1=[1.0])
    splitter = model_selection.PredefinedSplit(labels)
    for folds in (labels, splitter, splitter.split()):
        frame = dict(zip("abc", X.T))
        cv = glmcore.cross_validate(frame, y, "poisson", folds=folds, l1=[1.0], missing="drop")
        assert_allclose(cv.mean_deviance, expected.mean_deviance)


@pytest.mark.parametrize("groups", [None, [0, 0, 1]])
def test_a_path_of_a_loss_that_is_not_convex_begins_at_zero_without_an_intercept(rng, groups):
    X = rng.uniform(1, 2, (60, 3))
    y, options = np.exp(X.sum(axis=1) / 2), {"link": "log", "intercept": False, "groups": groups}
    path = glmcore.fit_path(X, y, n_penalties=2, min_ratio=0.999, **options)
    assert not path.coef[0].any() and path.coef[1].any()
    if groups is None:
        assert path.l1[0] == pytest.approx(abs(X.T @ (y - 1)).max())
