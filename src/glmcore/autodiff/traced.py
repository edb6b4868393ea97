"""`glmcore.fit` for arrays that carry gradients, or that JAX is tracing.

Shapes and options are checked at once, on stand-ins for any arrays that a trace hides.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from ..backend import Array, Space, concat_last, is_dask, library, to_numpy
from ..backend.autodiff import carries_gradient, gradient_space, refuse_gradient, stop_gradient
from ..backend.tracing import Arrays, is_abstract, is_jax, placeholder
from ..data.call import Formula
from ..data.columns import Columns
from ..data.findings import emit_warnings
from ..data.grouping import Grouping
from ..data.new_rows import shift_of
from ..data.options import Options
from ..families import Binomial, Family, Gaussian
from ..fitting.pipeline import read_control
from ..fitting.rank import unrestrained
from ..fitting.setup import Setup
from ..fitting.start import given_start
from ..operators import as_operator
from ..operators.dense import Dense
from ..operators.differentiable import checkable
from ..results.fit import Fit
from ..solvers.objective import Point
from ..tables.frames import is_frame
from .implicit import Conditions, attach, fit_with_torch, shaped
from .jobs import VERDICT, Jobs, verdict_of
from .on_device import WIDEST, OnDevice, can_trace
from .on_host import OnHost
from .request import PENALTIES, ROWS, Request

_INPUTS = ("X", *ROWS, *PENALTIES, "shape")
_HIDDEN = (*PENALTIES, "groups")  # the settings that a trace does not keep
# What stands in for hidden values, so that the checks pass; for all others it is zero.
VALID = {
    "y": 1.0,
    "weights": 1.0,
    "freq_weights": 1.0,
    "shape": 1.0,
    "lower": -math.inf,
    "upper": math.inf,
}


def fit_arrays(request: Request, arrays: Arrays, quiet: bool = False) -> Fit:
    """`glmcore.fit` for arrays that may carry gradients or be traced."""
    given: Arrays = dict.fromkeys((*_INPUTS, "start")) | arrays
    family = request.family
    if not isinstance(getattr(family.distribution, "shape", None), float | None):
        given["shape"] = family.distribution.shape  # type: ignore[attr-defined]
        request = replace(request, family=family.with_shape(1.0))
    if hasattr(given["start"], "coef"):
        start = given["start"]
        first = [start.intercept[..., None]] if request.options.intercept else []
        given["start"] = concat_last([*first, start.coef])
    X = given["X"]
    space = gradient_space(given["y"] if hasattr(X, "matvec") else X, *given.values())
    if space is None:
        return request.fit(given, quiet)
    if is_frame(X) or is_dask(X) or isinstance(X, str | Formula):
        for name, value in given.items():
            refuse_gradient(value, name)
    request, given = as_arrays(request, given, space)
    given["start"] = stop_gradient(given["start"])  # the optimum does not depend on it
    fit = _fit_with_jax if library(space.xp) == "jax" else fit_with_torch
    return fit(request, given, space, quiet)


def as_arrays(request: Request, given: Arrays, space: Space) -> tuple[Request, Arrays]:
    """Fold into the plain arrays what `read` would: an exposure, terms' values, hidden labels."""
    exposure = given.pop("exposure", None)
    by_term = any(isinstance(given[name], Mapping) for name in PENALTIES)
    if request.options.groups is not None:
        request, given = _by_coefficient(request, given, space)
    if exposure is not None or by_term:
        n, p = as_operator(checkable(given["X"]), space).shape[-2:]
        options = Options(**{name: given[name] for name in PENALTIES}).by_column(Columns(p))
        given |= {name: getattr(options, name) for name in PENALTIES}
        if exposure is not None:
            given["offset"] = shift_of(space, n, given["offset"], exposure)
    if request.success is not None and is_abstract(y := given["y"]):
        xp, chosen = space.xp, y == request.success
        two_labels = xp.all((y == xp.min(y)) | (y == xp.max(y))) & xp.any(chosen)
        given["y"], request = xp.where(two_labels, chosen, math.nan), replace(request, success=None)
    return request, given


def _by_coefficient(request: Request, given: Arrays, space: Space) -> tuple[Request, Arrays]:
    """With the groups as a constant, and their penalty as a value for each coefficient."""
    p, value = as_operator(checkable(given["X"]), space).shape[-1], given["l1_group"]
    grouping = Grouping.read(request.options.groups, Columns(p))
    options = replace(request.options, groups=tuple(grouping.leaders.tolist()))
    if not isinstance(value, float | int):
        live = carries_gradient(value)
        value = value if live else placeholder(value)
        value = grouping.spread(value, "l1_group", 0.0, space if live else Space())
    return replace(request, options=options), given | {"l1_group": value}


def _fit_with_jax(request: Request, given: Arrays, space: Space, quiet: bool) -> Fit:
    given = {k: x if is_jax(x) or not is_array_api_obj(x) else _on_cpu(x) for k, x in given.items()}
    setup = _rehearse(request, given)
    conditions = Conditions.of(request, setup, space)
    size, p, hidden = setup.objective.size, conditions.p, any(map(is_abstract, given.values()))
    description = replace(setup.data.description, family=request.family)
    if description.classes is not None and carries_gradient(given["y"]):
        raise ValueError(f"y holds the labels {description.classes}, which have no gradient")
    emit_warnings([], () if quiet else setup.data.doubts)
    request = replace(request, success=None)  # from here on, y is 0 or 1
    values = shaped(given, setup, space)
    if not carries_gradient(given["X"]):
        matrix = setup.data.in_memory("a trace").designs[0]
        values["X"] = matrix.array if type(matrix) is Dense else placeholder(given["X"])

    if is_abstract(given["y"]) and isinstance(request.family.distribution, Binomial):
        values["y"] = _recoded(values["y"])

    jobs, xp = _jobs(request, setup, space, hidden, quiet), space.xp
    widths = dict.fromkeys(("theta", "free", "side", "scale"), size) | {"center": p}
    widths |= dict.fromkeys((*VERDICT, "has_basis"), 1)
    found = jobs.run("solve", values | {"start": given["start"]}, widths)
    values |= found

    def solve(values: Arrays, b: Array) -> Array:
        x = jobs.run("sensitivity", values | {"b": b}, {"x": size})["x"]
        x = xp.where(values["converged"] == 1, x, math.nan)
        return xp.where(xp.any(b != 0, axis=-1, keepdims=True), x, 0.0)

    bare = Fit(
        coef=None,
        intercept=None,
        family=request.family_for(given),
        notes=(),
        _description=description.without_penalties(_HIDDEN) if hidden else description,
        _statistics=jobs.carried(values, size),
        **verdict_of(found),
    )
    return attach(bare, conditions, values, solve)


def _jobs(request: Request, setup: Setup, space: Space, hidden: bool, quiet: bool) -> Jobs:
    common = request, space, setup.batch, setup.penalty.matrix is not None
    X, layout = setup.data.in_memory("a trace").designs[0], setup.layouts[0]
    traces = type(X) is Dense and 0 < layout.p <= WIDEST and request.callback is None
    if not (hidden and traces and can_trace(request.family, space)):
        return OnHost(*common, hidden, quiet)
    loose = unrestrained(setup.penalty)[..., layout.first : layout.first + layout.p]
    return OnDevice(*common, bool(loose.any()))


def _recoded(y: Array) -> Array:
    """A binomial's hidden y as 0 and 1, if it proves to be the labels -1 and 1, or 1 and 2."""
    xp = Space.of(y).xp
    for other in (-1, 2):
        is_pair = xp.all((y == 1) | (y == other)) & xp.any(y == 1) & xp.any(y == other)
        y = xp.where(is_pair, xp.astype(y == max(other, 1), y.dtype), y)
    return y


def _on_cpu(x: Any) -> Any:
    """A dense array of any library as NumPy's. Sparse and masked ones need their own checks."""
    return x if isinstance(x, np.ndarray) or hasattr(x, "nnz") else to_numpy(x)


def _rehearse(request: Request, given: Arrays) -> Setup:
    """Run every check that can run before the values are known."""
    arrays = {name: placeholder(x, VALID.get(name, 0.0)) for name, x in given.items()}
    if is_abstract(given["y"]) and not np.all(request.family.distribution.contains(np.ones(1))):
        request = replace(request, family=Family(Gaussian(), request.family.link))
    setup = request.set_up(arrays)
    read_control(setup, request.tol, request.max_iter, request.callback)
    if arrays["start"] is not None:
        theta = np.zeros((*setup.batch, setup.objective.size))
        given_start(setup, arrays["start"], Point(*[theta] * 5))
    return setup
