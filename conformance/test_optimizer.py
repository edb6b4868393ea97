"""The optimizer's claims, from docs/derivations/, chapters 4 to 7."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import glmcore
from glmcore.solvers import coordinate_sweep, soft_threshold
from glmcore.solvers.penalty import Penalty
from glmcore.solvers.subproblems.active_set import block_pivoting
from glmcore.solvers.subproblems.cholesky import GramModel

from . import tolerances
from .problems import lasso, lassos, problem_of
from .tolerances import relative_error

few = settings(max_examples=12)


def sweep(problem, coef, l1=None):
    """One sweep on the model at ``coef``, with the information as its curvature."""
    terms = problem.family.terms(problem.y, problem.X @ coef)
    l1 = problem.l1 if l1 is None else l1
    gradient = problem.X.T @ terms.gradient
    return coordinate_sweep(problem.X, terms.information, gradient, coef, l1, problem.l2)


def kkt_error(problem, coef):
    """The worst violation of the optimality conditions, as a share of the largest penalty."""
    gradient, l1 = problem.gradient(coef), problem.l1
    on, off = abs(gradient + l1 * np.sign(coef)), np.maximum(abs(gradient) - l1, 0)
    return np.where(coef != 0, on, off).max() / l1.max()


def by_slsqp(problem):
    """Minimize smooth(b) + l1 . u subject to -u <= b <= u."""
    p, n = problem.X.shape[1], len(problem.y)
    identity = np.eye(p)
    faces = np.block([[identity, identity], [-identity, identity]])

    def solve(objective, start):
        return optimize.minimize(
            objective,
            start,
            jac=lambda z: np.concatenate([problem.gradient(z[:p]), problem.l1]) / n,
            constraints={"type": "ineq", "fun": lambda z: faces @ z, "jac": lambda z: faces},
            method="SLSQP",
            options={"ftol": tolerances.eps("float64") ** 1.5, "maxiter": 100},
        ).x

    z = solve(lambda z: (problem.smooth(z[:p]) + problem.l1 @ z[p:]) / n, np.zeros(2 * p))
    return z[:p], z[p:]


@given(x=st.floats(-10, 10), threshold=st.floats(0, 5))
def test_soft_threshold_is_the_proximity_operator(within, x, threshold):
    def objective(z):
        return (z - x) ** 2 / 2 + threshold * abs(z)

    ours = soft_threshold(np.array(x), threshold)
    rivals = np.concatenate([np.linspace(-10, 10, 2001), ours + np.geomspace(1e-6, 1, 30), [0, x]])
    rivals = np.concatenate([rivals, 2 * ours - rivals])
    # Only the minimizer of a function of curvature one is beaten by every rival by this margin.
    shortfall = objective(ours) + (rivals - ours) ** 2 / 2 - objective(rivals)
    within("margin", (shortfall / (1 + objective(rivals))).max(), tolerances.rounding())
    assert (ours == 0) == (abs(x) <= threshold)


@few
@given(problem=lassos())
def test_without_l1_a_sweep_is_coordinatewise_newton(within, problem):
    X, start = problem.X, np.linspace(-0.3, 0.3, 6)
    first, second = problem.rows(start)
    hessian = X.T @ (second[:, None] * X) + 2 * problem.l2 * np.eye(6)
    expected = start.copy()
    for j in range(6):
        slope = problem.gradient(start)[j] + hessian[j] @ (expected - start)
        expected[j] -= slope / hessian[j, j]
    ours = coordinate_sweep(X, second, X.T @ first, start, 0.0, problem.l2)
    within("sweep", relative_error(ours, expected), tolerances.rounding())


@few
@given(problem=lassos(), j=st.integers(0, 5))
def test_the_fixed_point_of_a_sweep_is_the_optimum(within, problem, j):
    best = problem.fit().coef
    within("at the optimum", relative_error(sweep(problem, best), best, 0.1), problem.tolerance)
    other = best + 0.01 * np.eye(6)[j]
    assert abs(sweep(problem, other) - other).max() > 1e-3


@few
@given(problem=lassos())
def test_three_methods_meet(within, problem):
    fast, slow = problem.fit().coef, np.zeros(6)
    for _ in range(1000):
        step = sweep(problem, slow) - slow
        slow = slow + (step if abs(step).max() < 0.1 else step / 2)
        if abs(step).max() < tolerances.rounding():
            break
    doubled, bound = by_slsqp(problem)
    # The coefficients are of size one, unless the penalty has removed them.
    within("coordinate descent", relative_error(slow, fast, 1.0), problem.tolerance)
    within("SLSQP", relative_error(doubled, fast, 1.0), problem.tolerance)
    within("u = |b|", relative_error(bound[1:], abs(fast[1:]), 1.0), problem.tolerance)
    assert np.array_equal(slow == 0, fast == 0)


@given(problem=lassos())
def test_optimality_conditions_hold(within, problem):
    within("KKT", kkt_error(problem, problem.fit().coef), problem.tolerance)


@few
@given(problem=lassos())
def test_optimality_conditions_hold_within_bounds(within, problem):
    lower, upper = np.array([-1, 0, -0.1, 0.05, -1, -1]), np.array([0.1, 1, 0.1, 1, 0, -0.05])
    coef = problem.fit(lower=lower, upper=upper).coef
    assert np.all((lower <= coef) & (coef <= upper))
    # The optimum is the fixed point of a proximal gradient step of any length.
    length = 1 / len(problem.y)
    moved = coef - length * problem.gradient(coef)
    moved = np.sign(moved) * np.maximum(abs(moved) - length * problem.l1, 0)
    within("KKT", relative_error(np.clip(moved, lower, upper), coef), problem.tolerance)


@few
@given(problem=lassos())
def test_trimming_by_the_gradient_finds_the_zeros(problem):
    best, near = problem.fit().coef, by_slsqp(problem)[0]
    gradient = problem.gradient(near)
    margin = 2 * abs(gradient - problem.gradient(best)).max() + problem.tolerance * problem.l1.max()
    trimmed = abs(gradient) < problem.l1 - margin
    assert not best[trimmed].any()
    assert trimmed[abs(problem.gradient(best)) < problem.l1 - 2 * margin].all()


@few
@given(problem=lassos())
def test_the_largest_penalty_is_sharp(problem):
    path = glmcore.fit_path(
        problem.X,
        problem.y,
        problem.family,
        penalty_factor=problem.l1,
        intercept=False,
        n_penalties=1,
    )
    largest, problem = path.l1[0], replace(problem, l2=0.0)
    assert not problem.fit(l1=1.0001 * largest * problem.l1).coef[1:].any()
    assert problem.fit(l1=0.9999 * largest * problem.l1).coef[1:].any()


@few
@given(problem=lassos())
def test_every_step_lowers_the_objective(within, problem):
    values = [problem.objective(np.zeros(6))]
    problem.fit(callback=lambda step: values.append(problem.objective(step.coef)))
    within("rise", np.diff(values).max(initial=0) / values[0], tolerances.rounding())


def test_a_step_that_overshoots_is_shortened(within):
    problem = lasso(0, ("poisson", "log"), 0.1, 0.0)
    problem = replace(problem, X=abs(problem.X), y=problem.y + 500)
    first, second = problem.rows(np.zeros(6))
    whole = -np.linalg.solve(problem.X.T @ (second[:, None] * problem.X), problem.X.T @ first)
    values = [problem.objective(np.zeros(6))]
    assert (problem.X @ whole).max() > 100
    problem.fit(callback=lambda step: values.append(problem.objective(step.coef)))
    within("rise", np.diff(values).max() / values[0], tolerances.rounding())


@few
@given(problem=lassos())
def test_reweighted_least_squares_reaches_the_fit(within, problem):
    X, family, coef = problem.X, problem.family, np.zeros(6)
    for _ in range(200):
        mean, slope = family.link.inverse(X @ coef), family.link.derivative(X @ coef)
        root = abs(slope) / np.sqrt(family.distribution.variance(mean))
        working = X @ coef + (problem.y - mean) / slope
        coef = (coef + np.linalg.lstsq(root[:, None] * X, root * working)[0]) / 2
    within("coef", relative_error(problem.fit(l1=0, l2=0).coef, coef), problem.tolerance)


@pytest.mark.parametrize("pair", [("binomial", "probit"), ("poisson", "log"), ("gamma", "log")])
def test_newton_doubles_the_digits(pair):
    problem, steps = lasso(1, pair, 0.0, 0.0), []
    best = problem.fit(callback=lambda step: steps.append(step.coef)).coef
    errors = [np.linalg.norm(coef - best) for coef in steps]
    pairs = [(a, b) for a, b in itertools.pairwise(errors) if problem.tolerance < a < 0.1]
    assert len(pairs) >= 2 and all(b <= 2 * a**2 for a, b in pairs)


@given(seed=st.integers(0, 2**32 - 1), share=st.floats(0.01, 0.9))
def test_pivoting_matches_a_search_of_every_face(within, seed, share):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(8, 4)) + 3 * rng.normal(size=(8, 1))  # so correlated that signs flip
    y, start = rng.normal(size=8), rng.normal(size=4)
    H, l1 = X.T @ X, np.full(4, share * abs(X.T @ y).max())

    candidates = []
    for signs in map(np.array, itertools.product([-1, 0, 1], repeat=4)):
        on, z = signs != 0, np.zeros(4)
        z[on] = np.linalg.solve(H[on][:, on], (X.T @ y - l1 * signs)[on])
        candidates.append(z)
    best = min(candidates, key=lambda z: np.sum((y - X @ z) ** 2) / 2 + l1 @ abs(z))

    problem, penalty = problem_of(X, y, glmcore.Family("gaussian")), Penalty(l1)
    point, tolerance = problem.evaluate(start), tolerances.rounding(condition=np.linalg.cond(H))
    with np.errstate(all="ignore"):
        model = GramModel(problem, penalty, point, H)
        ours = block_pivoting(model, penalty, start, point.gradient, tolerance * l1)
    within("minimizer", relative_error(ours, best, abs(start)), tolerance)
    assert np.array_equal(ours == 0, best == 0)


@few
@given(problem=lassos(n=60, p=600))
def test_working_sets_certify_every_column(within, problem):
    problem = replace(problem, l1=problem.l1 + problem.l1.mean())
    coef = problem.fit().coef
    within("KKT", kkt_error(problem, coef), problem.tolerance)


@settings(max_examples=4)
@given(problem=lassos(n=60, p=1500))
def test_a_screened_path_is_optimal_in_every_column(within, problem):
    path = glmcore.fit_path(
        problem.X, problem.y, problem.family, intercept=False, n_penalties=15, min_ratio=0.1
    )
    for l1, coef in zip(path.l1, path.coef):
        at = replace(problem, l1=np.full(1500, l1), l2=0.0)
        within("KKT", kkt_error(at, coef), tolerances.PROMISED["float64"])
