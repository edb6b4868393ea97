"""Every public name works on the device, leaves its results there, and agrees with NumPy."""

from contextlib import nullcontext

import array_api_compat as compat
import numpy as np
import pytest
from matplotlib import pyplot

from glmcore.backend import to_numpy
from glmcore.compat.statsmodels.reports import FramedReport

from . import tolerances, tour
from .stand_ins import traffic
from .targets import Target

SUBJECTS = tour.subjects()
# These say how the optimum was reached, which depends on rounding.
OF_THE_ROUTE = {"n_iter", "optimality", "glmcore.testing.check_family"}
OF_THE_ROUTE |= {"glmcore.testing.check_operator"}


def arrays_in(value):
    if hasattr(value, "select_dtypes"):  # a frame, such as a table of statsmodels' summary2
        return [value.select_dtypes("number").to_numpy(float)]
    if isinstance(value, FramedReport):
        return arrays_in(value.tables)
    if hasattr(value, "tables"):  # a report, whose figures are on the host
        return [np.array(column, float) for t in value.tables for column in t.columns.values()]
    if isinstance(value, tuple | list):
        return [array for item in value for array in arrays_in(item)]
    is_numeric = compat.is_array_api_obj(value) and getattr(value.dtype, "kind", "f") in "biuf"
    return [value] if is_numeric or isinstance(value, float) else []


@pytest.mark.parametrize("name", SUBJECTS)
def test_public_name(place, name, within, tmp_path):
    dtype, plain = place.target.dtype, name.startswith(tour.PLAIN)
    with Target("numpy", dtype).open() as host:
        expected = tour.Tour(host, tmp_path).visit(name, SUBJECTS[name])
    with place.current() if plain else nullcontext(), place.hurried(), traffic.counted() as seen:
        found = tour.Tour(place, tmp_path).visit(name, SUBJECTS[name])
    pyplot.close("all")
    assert not seen.rounded, "these lines multiply matrices in reduced precision"
    for member, value in found.items():
        for ours, theirs in zip(arrays_in(value), arrays_in(expected[member]), strict=True):
            on_host = isinstance(ours, np.ndarray | np.generic | float)
            if not on_host or (name.count(".") == 1 and hasattr(value, "dtype")):
                place.assert_holds(ours, member)
            ours, theirs = (to_numpy(array).astype(float) for array in (ours, theirs))
            assert np.array_equal(np.isfinite(ours), known := np.isfinite(theirs)), member
            if known.any() and not OF_THE_ROUTE & {name, member}:
                error = tolerances.relative_error(ours[known], theirs[known], 1.0)
                within(member, error, tolerances.PROMISED[dtype])
