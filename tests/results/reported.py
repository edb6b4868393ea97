"""The models whose reports R has given, in references/reports.json."""

import json
import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmcore

from ..backends import NAMES
from ..references.reports import CASES, HERE, frames

R = json.loads((HERE / "reports.json").read_text())
FULL_RANK = [name for name in CASES if name != "aliased"]
QUICK = [name for name in NAMES if name != "jax"]  # which compiles each refit's steps
WITHOUT_JAX = pytest.mark.parametrize("backend", QUICK, indirect=True)
BIRTHS, CLAIMS, SCHOOL, PAPERS = frames().values()
X, y = BIRTHS[["age", "lwt", "ptl"]].to_numpy(float), BIRTHS.low.to_numpy(float)


@cache
def fitted(name):
    frame, formula, family, options = CASES[name]
    with warnings.catch_warnings(action="ignore", category=glmcore.RankWarning):
        return glmcore.fit(formula, frames()[frame], family, **options)


@cache
def inflated():
    return glmcore.fit_zero_inflated("articles ~ gender + mentor | mentor", PAPERS)


def frame_of(name):
    return frames()[CASES[name][0]]


def saved(fit, folder):
    fit.save(folder / "fit.json")
    return glmcore.load(folder / "fit.json")


def agree(actual, expected, rtol=1e-6):
    assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=rtol)
