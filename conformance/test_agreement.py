"""Backends agree: with NumPy float64, and with R, so that a shared mistake cannot pass."""

from functools import cache

import numpy as np

from . import data, tolerances
from .matrices import DENSE
from .models import run
from .references import reference
from .targets import Target
from .tolerances import relative_error

BASELINE = Target("numpy", "float64")
COEFFICIENTS = ("coef", "one_se")


@cache
def baseline(case):
    with BASELINE.open() as place:
        return run(case, place, DENSE)


@cache
def conditioning(source):
    X = data.load(source).X
    return tolerances.condition_of(X), X.std(axis=0)


def compare(case, found, expected, source, dtype, within):
    condition, spreads = conditioning(case.source)
    tolerance = tolerances.optimum(dtype, condition)
    for name in sorted(expected.keys() - {"penalty"}):
        ours, theirs, what = found[name], np.array(expected[name]), f"{name} against {source}"
        # An intercept is a difference of terms of this size, and may itself be near zero.
        size = abs(found["coef"] * spreads).max() if name == "intercept" else 0.0
        within(what, relative_error(ours, theirs, size), tolerance)
        if name not in COEFFICIENTS:
            continue
        # In the columns' own units a large coefficient could hide the error of a small one.
        within(f"{what}, standardized", relative_error(ours * spreads, theirs * spreads), tolerance)
        if dtype == "float64":
            nonzero = abs(theirs) > tolerances.rounding() * abs(theirs).max()
            assert np.array_equal(ours != 0, nonzero), f"{what}: the zeros differ"
            each = abs(ours[nonzero] / theirs[nonzero] - 1).max(initial=0)
            if source == "R" and theirs.shape[-1] <= 6:
                within(f"{what}, one by one", each, tolerances.PROMISED[dtype])


def test_agrees_with_r_and_numpy(place, kind, case, within):
    found, dtype = run(case, place, kind), place.target.dtype
    compare(case, found, reference(case), "R", dtype, within)
    compare(case, found, baseline(case), "NumPy float64", dtype, within)
