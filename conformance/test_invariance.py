"""Row order, column scale and repeated rows change what they should, and nothing else."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from . import tolerances
from .problems import lassos
from .tolerances import relative_error

few = settings(max_examples=15)
scales = st.lists(st.floats(-6, 6), min_size=6, max_size=6).map(lambda v: 10 ** np.array(v))


def assert_same(within, problem, first, second, *fields, units=1.0):
    within("coef", relative_error(first.coef * units, second.coef, 0.1), problem.tolerance)
    assert np.array_equal(first.coef == 0, second.coef == 0)
    for name in fields:
        error = relative_error(getattr(first, name), getattr(second, name), 0.1)
        within(name, error, problem.tolerance)


@few
@given(problem=lassos(), order=st.permutations(range(80)))
def test_row_order_changes_only_the_order_of_residuals(within, problem, order):
    plain = problem.fit(intercept=True)
    mixed = problem.fit(intercept=True, X=problem.X[order], y=problem.y[order])
    assert_same(within, problem, mixed, plain, "intercept", "deviance", "log_likelihood")
    residuals = mixed.residuals("response"), plain.residuals("response")[order]
    within("residuals", relative_error(*residuals), problem.tolerance)


@few
@given(problem=lassos(), units=scales)
def test_column_scale_divides_the_coefficient(within, problem, units):
    plain = problem.fit(intercept=True)
    penalties = {"l1": problem.l1 * units, "l2": problem.l2 * units**2}
    scaled = problem.fit(intercept=True, X=problem.X * units, **penalties)
    assert_same(within, problem, scaled, plain, "intercept", "deviance", units=units)


@few
@given(problem=lassos(), units=scales)
def test_standardizing_undoes_column_scale_and_shift(within, problem, units):
    plain = problem.fit(intercept=True, standardize=True)
    X = (problem.X + np.arange(6.0) ** 3) * units
    moved = problem.fit(intercept=True, standardize=True, X=X)
    assert_same(within, problem, moved, plain, "deviance", units=units)
    within("mean", relative_error(moved.predict(X), plain.predict(problem.X)), problem.tolerance)


@few
@given(problem=lassos(), units=scales)
def test_the_certificate_ignores_column_scale(within, problem, units):
    """At the start, where both fits are at one point."""
    loose = {"max_iter": 0, "tol": 1e9, "intercept": True, "l2": 0.0}
    plain = problem.fit(**loose)
    scaled = problem.fit(**loose, X=problem.X * units, l1=problem.l1 * units)
    error = relative_error(scaled.optimality, plain.optimality, 1.0)
    within("optimality", error, tolerances.rounding(condition=500))


@few
@given(problem=lassos(), seed=st.integers(0, 2**32 - 1), standardize=st.booleans())
def test_repeated_rows_are_weights(within, problem, seed, standardize):
    counts = np.random.default_rng(seed).integers(0, 5, 80)
    X, y = (np.repeat(array, counts, axis=0) for array in (problem.X, problem.y))
    options = {"intercept": True, "standardize": standardize}
    weighted, repeated = problem.fit(weights=counts, **options), problem.fit(X=X, y=y, **options)
    assert_same(within, problem, weighted, repeated, "intercept", "deviance", "null_deviance")
    assert (weighted.n_obs, repeated.n_obs) == (np.count_nonzero(counts), counts.sum())


@few
@given(problem=lassos())
def test_doubled_data_needs_a_doubled_penalty(within, problem):
    X, y = np.vstack([problem.X] * 2), np.tile(problem.y, 2)
    once, twice = problem.fit(), problem.fit(X=X, y=y, l1=2 * problem.l1, l2=2 * problem.l2)
    assert_same(within, problem, twice, once)
    within("deviance", relative_error(twice.deviance, 2 * once.deviance), problem.tolerance)
