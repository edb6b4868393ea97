"""Running a case through glmcore's public functions, and checking what comes back."""

import numpy as np

import glmcore
from glmcore.backend import to_numpy

from .cases import MIN_RATIO, N_PENALTIES, POWER, SHAPE
from .matrices import contents
from .references import reference

DISTRIBUTIONS = {
    "tweedie": glmcore.Tweedie(POWER),
    "nb2": glmcore.NegativeBinomial(SHAPE),
    "nb1": glmcore.NegativeBinomial(SHAPE, "nb1"),
}


def family_of(name, link):
    return glmcore.Family(DISTRIBUTIONS.get(name, name), link)


def _fields(result, *names):
    return {name: getattr(result, name) for name in ("converged", "optimality", *names)}


def _fit(case, arguments):
    fit = glmcore.fit(family=family_of(case.family, case.link), **arguments)
    found = _fields(fit, "coef", "intercept")
    found["prediction"] = fit.predict(arguments["X"], arguments.get("offset"))
    if "std_errors" in reference(case):
        found |= {"deviance": fit.deviance, "std_errors": fit.std_errors()}
    return found


def _path_arguments(case):
    grid = {"n_penalties": N_PENALTIES, "min_ratio": MIN_RATIO, "l1_ratio": case.l1_ratio}
    return grid | {"family": family_of(case.family, case.link), "penalty_factor": case.factor or 1}


def _path(case, arguments):
    path = glmcore.fit_path(**arguments, **_path_arguments(case))
    return _fields(path, "l1", "coef", "intercept")


def _cross_validation(case, arguments):
    folds = np.arange(arguments["y"].shape[0]) % 3
    cv = glmcore.cross_validate(**arguments, **_path_arguments(case), folds=folds)
    found = {"mean_deviance": cv.mean_deviance, "std_error": cv.std_error}
    return found | _fields(cv.path, "l1") | {"coef": cv.best.coef, "one_se": cv.one_se.coef}


def _shape(case, arguments):
    family = glmcore.NegativeBinomial(kind=case.family)
    fit = glmcore.fit(family=family, link=case.link, **arguments)
    return _fields(fit, "coef", "intercept", "shape", "log_likelihood")


def _zero_inflated(case, arguments):
    family = "poisson" if case.family == "poisson" else glmcore.NegativeBinomial(kind=case.family)
    options = {"l1": case.l1, "l1_inflation": case.l1, "link_inflation": case.inflation_link}
    fit = glmcore.fit_zero_inflated(family=family, **arguments, **options)
    found = _fields(fit, "log_likelihood", *["shape"] * (case.family != "poisson"))
    found |= {"coef": fit.count.coef, "intercept": fit.count.intercept}
    return found | {"inflation": fit.inflation.coef, "inflation_intercept": fit.inflation.intercept}


def _gam(case, arguments):
    del arguments["standardize"]
    options = {"smooth": list(case.smooth), "smoothing": case.smoothing}
    gam = glmcore.fit_gam(family=family_of(case.family, case.link), **arguments, **options)
    linear = gam.predict(arguments["X"], arguments.get("offset"), "linear")
    return _fields(gam, "deviance", "edf") | {"linear": linear[::15]}


MODELS = {
    "fit": _fit,
    "path": _path,
    "cv": _cross_validation,
    "shape": _shape,
    "zero_inflated": _zero_inflated,
    "gam": _gam,
}


def _arrays(case):
    """Every argument that is an array."""
    arrays = case.arrays()
    for name, value in reference(case).get("penalty", {}).items():
        if np.any(value):
            arrays[name] = np.array(value)[..., None] * np.array(case.factor or [1.0])
    if case.roughness:
        arrays["l2"] = case.l2_matrix()
    if case.lower is not None:
        arrays |= {"lower": case.lower, "upper": case.upper}
    return arrays


def run(case, place, kind):
    """The case's results on the host. They were in X's space, and no input has changed."""
    arrays = {name: place(values) for name, values in _arrays(case).items()}
    for name in arrays.keys() & {"X", "Z"}:
        with place.current():
            arrays[name] = kind.build(arrays[name], place.xp)
    before = {name: contents(array) for name, array in arrays.items()}
    flags = {"standardize": case.standardize, "intercept": case.intercept}
    found = MODELS[case.model](case, arrays | flags)
    for name, array in arrays.items():
        assert contents(array) == before[name], f"{name} was changed"
    for name, array in found.items():
        place.assert_holds(array, name)
    found = {name: to_numpy(array) for name, array in found.items()}
    assert found.pop("converged").all(), f"not converged: optimality {found['optimality']}"
    del found["optimality"]
    return found
