"""The claims about the group lasso, from docs/derivations/, chapter 12."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import glmcore
from glmcore.backend import to_numpy
from glmcore.solvers.group_norm import Groups

from . import stress_groups, tolerances
from .autodiff import Torch
from .references.groups import FACTORS, FILE, MODELS, SIZES, problem
from .stress import fit as fit_case
from .stress_judge import Geometry
from .targets import Unavailable
from .tolerances import relative_error

ADELIE = {
    name: {field: np.array(v) for field, v in found.items()}
    for name, found in json.loads(FILE.read_text()).items()
}
ORDER = np.random.RandomState(1).permutation(SIZES.sum())  # so that no group is adjacent
LABELS = np.repeat(np.arange(len(SIZES)), SIZES)[ORDER]
few, seeds = settings(max_examples=10), st.integers(0, 2**32 - 1)


@pytest.fixture
def affordable(place, request):
    """JAX compiles the solver for each shape, so it runs only some tests without ``--full``."""

    def check(on_jax):
        if place.target.library == "jax" and not (
            on_jax or request.config.getoption("full", False)
        ):
            pytest.skip("run with --full")
        try:
            place.require_indices()
        except Unavailable as reason:
            pytest.skip(str(reason))

    return check


def arguments(name, place=np.asarray):
    family, link, _ = MODELS[name]
    X, y, weights, offset = problem(family)
    given = {"X": X[:, ORDER], "y": y, "weights": weights, "offset": offset}
    return {k: place(v) for k, v in given.items()} | {
        "family": family,
        "link": link,
        "groups": LABELS,
    }


def check(found, expected, within, dtype="float64"):
    found, expected = to_numpy(found), expected[..., ORDER]
    within("coef", relative_error(found, expected), tolerances.PROMISED[dtype])
    assert np.array_equal(found == 0, expected == 0)


@pytest.mark.parametrize("name", ["gaussian", "logistic", "probit", "poisson"])
def test_a_path_agrees_with_adelie_from_its_largest_penalty(name, within):
    theirs = ADELIE[name]
    path = glmcore.fit_path(
        **arguments(name), penalty_factor=FACTORS, n_penalties=5, min_ratio=0.05
    )
    within("grid", relative_error(path.l1, theirs["l1"]), tolerances.optimum())
    within("intercept", relative_error(path.intercept, theirs["intercept"]), tolerances.optimum())
    check(path.coef[1:], theirs["coef"][1:], within)
    assert not path.coef[0, FACTORS[LABELS] > 0].any()


def test_a_batch_with_a_ridge_agrees_with_adelie(place, affordable, within):
    affordable(on_jax=place.target.dtype == "float64")
    theirs, alpha = ADELIE["elastic"], MODELS["elastic"][2]
    amounts = theirs["l1"][1:, None] * FACTORS
    l2 = (amounts * np.sqrt(SIZES) * (1 - alpha) / 2)[:, LABELS]
    fit = glmcore.fit(**arguments("elastic", place), l1_group=place(alpha * amounts), l2=place(l2))
    place.assert_holds(fit.coef, "coef")
    check(fit.coef, theirs["coef"][1:], within, place.target.dtype)


def test_every_kind_of_matrix_agrees_with_adelie(place, kind, affordable, within):
    affordable(on_jax=kind.name == "jax BCOO" and not place.target.x64)
    given, theirs = arguments("poisson", place), ADELIE["poisson"]
    with place.current():
        given["X"] = kind.build(given["X"], place.xp)
    fit = glmcore.fit(**given, l1_group=theirs["l1"][2] * FACTORS)
    place.assert_holds(fit.coef, "coef")
    check(fit.coef, theirs["coef"][2], within, place.target.dtype)


def test_a_wide_sparse_group_path_meets_the_kkt_conditions(place, affordable, within):
    affordable(on_jax=False)
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(40, 600)), rng.permutation(600) // 4
    y = X[:, labels < 3] @ rng.normal(size=12) + rng.normal(size=40)
    shape = {"n_penalties": 3, "min_ratio": 0.4, "groups": labels, "group_ratio": 0.75}
    path = glmcore.fit_path(place(X), place(y), **shape)
    place.assert_holds(path.coef, "coef")
    ratios = []
    for t, coef, intercept in zip(*map(to_numpy, (path.l1, path.coef, path.intercept))):
        gradient, l1, limit = (X @ coef + intercept - y) @ X, 0.25 * t, 0.75 * t * 2
        radii = np.sqrt(np.bincount(labels, coef.astype(float) ** 2))
        gradient += limit * coef / np.where(radii > 0, radii, 1)[labels] + l1 * np.sign(coef)
        pulls = np.sqrt(np.bincount(labels, np.maximum(abs(gradient) - l1 * (coef == 0), 0) ** 2))
        worst = np.max(pulls - limit * (radii == 0)) / t
        within("KKT", worst, 10 * tolerances.PROMISED[place.target.dtype])
        ratios.append(pulls.max() / limit)
    assert not to_numpy(path.coef)[0].any() and np.count_nonzero(coef) > 4
    within("largest penalty", abs(ratios[0] - 1), tolerances.PROMISED[place.target.dtype])


def random_groups(seed):
    rng = np.random.default_rng(seed)
    codes, weights = rng.permutation(8) % 3, rng.uniform(0.2, 5, 8) * (np.arange(8) > 0)
    return Groups(weights, codes, 3), *rng.normal(size=(2, 8))


def term(theta, weights, members):
    return ((((weights * theta) ** 2) @ members) ** 0.5).sum()


@few
@given(seed=seeds)
def test_the_derivatives_match_autodiff(within, seed):
    groups, theta, v = random_groups(seed)
    given, own = (groups.weights, np.eye(3)[groups.codes]), groups.hessian(theta)
    gradient, hessian = Torch().gradient_and_hessian(lambda _, *a: term(*a), theta, *given)
    free, entries, tolerance = v > -1, 1 + v**2, tolerances.rounding(condition=100)
    solved = np.linalg.solve((hessian + np.diag(entries))[free][:, free], v[free])
    for what, ours, theirs in [
        ("gradient", groups.gradient(theta), gradient),
        ("Hessian", own.matrix(), hessian),
        ("product", own.times(v), hessian @ v),
        ("inverse", own.inverse_with_diagonal(entries, free)(v * free)[free], solved),
        ("change", groups.change(theta, v)[0], term(v, *given) - term(theta, *given)),
    ]:
        within(what, relative_error(ours, theirs, 1.0), tolerance)


@few
@given(seed=seeds)
def test_with_orthonormal_columns_the_fit_is_a_block_soft_threshold(within, seed):
    rng = np.random.default_rng(seed)
    X, y, labels = (
        np.linalg.qr(rng.normal(size=(30, 12)))[0],
        rng.normal(size=30),
        np.arange(12) % 4,
    )
    z = np.sign(y @ X) * np.maximum(abs(y @ X) - 0.2, 0)
    lengths = np.sqrt(np.bincount(labels, z**2))[labels]
    expected = z * (1 - 0.6 * np.sqrt(3) / np.maximum(lengths, 0.6 * np.sqrt(3)))
    fit = glmcore.fit(X, y, groups=labels, l1_group=0.6, l1=0.2, intercept=False)
    within("coef", relative_error(fit.coef, expected, 1.0), tolerances.optimum())
    assert np.array_equal(fit.coef == 0, expected == 0)


@few
@given(seed=seeds)
def test_the_largest_penalty_is_the_root(within, seed):
    groups, *vectors = random_groups(seed)
    pull, l1 = np.abs(vectors)
    for g in range(3):
        own = (groups.codes == g) & groups.members

        def excess(t, own=own):
            return np.linalg.norm(np.maximum(pull - t * l1, 0)[own] / groups.weights[own]) - t

        root = optimize.brentq(excess, 0, 1e3, xtol=1e-16)
        found = groups.least_multiple(pull, l1)[own][0]
        within("root", relative_error(found, root), tolerances.rounding())


def test_the_degrees_of_freedom_are_the_divergence_of_the_fit(within):
    X, y = problem("gaussian", 40)[:2]
    options = {"groups": np.repeat(np.arange(7), SIZES), "l1_group": 3.0, "l1": 1.0, "tol": 1e-12}
    up, down = (glmcore.fit(X, y + h * np.eye(40), **options).predict(X) for h in (1e-4, -1e-4))
    fit = glmcore.fit(X, y, **options)
    within("df", relative_error(40 - fit.df_residual, np.trace(up - down) / 2e-4), 1e-6)
    assert 40 - fit.df_residual < np.count_nonzero(fit.coef) < 20


@pytest.mark.parametrize("factor", [0.9, 1.1, 1e9])
def test_the_judge_fails_a_fit_at_another_penalty(factor):
    case, labels, amounts = stress_groups.draw_groups(1)
    case = replace(case, backend="numpy")
    with np.errstate(all="ignore"):
        residuals = []
        for used in (amounts, factor * amounts):
            point = fit_case(case, groups=labels, l1_group=used)[:2]
            same = stress_groups.equivalent(case, labels, amounts, *point, False)
            residuals.append(Geometry(same).residual(*point, np.finfo(float).eps))
    assert residuals[0] < 1e-7 and residuals[1] > 1e-5
