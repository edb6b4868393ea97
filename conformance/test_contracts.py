"""The checks that users run on their plug-ins, run on everything that is built in."""

import numpy as np
import pytest

from glmcore.backend import to_numpy
from glmcore.testing import check_family, check_operator

from . import tolerances
from .cases import LINKS, POSITIVE_LINKS
from .grid import is_main
from .models import family_of
from .test_agreement import BASELINE

FAMILIES = LINKS | {"nb1": POSITIVE_LINKS}


def family_tolerance(dtype):
    """At the largest share checked, 1 - mean magnifies an error eightfold."""
    return tolerances.rounding(dtype, 8)


@pytest.mark.parametrize("name", FAMILIES)
def test_family_contract(place, name, within, request):
    dtype, full = place.target.dtype, request.config.getoption("full", False)
    tolerance = family_tolerance(dtype)
    for link in FAMILIES[name] if full or is_main(place.target) else FAMILIES[name][:1]:
        family = family_of(name, link)
        within(link, check_family(family, like=place([0.0]), tol=tolerance), tolerance)


@pytest.mark.parametrize("name", FAMILIES)
def test_family_agrees_with_numpy(place, name, within):
    # The shape of check_family's arrays, so that JAX compiles nothing anew.
    shape, rng = (6, 6, 14), np.random.default_rng(0)
    mean, y = rng.uniform(0.05, 0.9, shape), rng.choice([0.0, 0.5, 1.0], shape)
    y = y + (name in ("gamma", "inverse_gaussian"))
    for link in FAMILIES[name] if is_main(place.target) else FAMILIES[name][:1]:
        family = family_of(name, link)
        eta = family.link(mean).astype(np.float32)
        with BASELINE.open() as host, np.errstate(all="ignore"), place.current():
            expected = family.terms(host(y), host(eta))
            found = family.terms(place(y), place(eta))
        for field, ours, theirs in zip(expected._fields, found, expected):
            error = tolerances.relative_error(to_numpy(ours), theirs)
            within(f"{link} {field}", error, family_tolerance(place.target.dtype))


def test_operator_contract(place, kind, within, request):
    rng, full = np.random.default_rng(0), request.config.getoption("full", False)
    shapes = [(300, 6)]
    if full or place.target.library != "jax":
        shapes += [(1, 1), (7, 90)] + [(2, 3, 20, 5)] * kind.batches
    for shape in shapes:
        dense = rng.normal(size=shape) * (rng.random(shape) < 0.4)
        dense[..., -1, :] = dense[..., :, -1] = 0  # an empty last row and column
        dense[..., 0, 0] = 1
        with place.current():
            X = kind.build(place(dense), place.xp)
        tolerance = tolerances.rounding(place.target.dtype)
        within(shape, check_operator(X, dense, like=place([0.0]), tol=tolerance), tolerance)
