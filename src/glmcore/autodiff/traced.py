"""`glmcore.fit` under JAX's transformations: the ordinary solver, in NumPy, called on the host.

Shapes and options are checked while JAX traces, on stand-ins for the arrays that it hides. Their
values are checked on the host, where nothing can be raised: there a member with bad values comes
back as NaN, and not converged.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from ..backend import Array, Space, arithmetic, is_dask, library, side_by_side, to_numpy
from ..backend.autodiff import carrier, carries_gradient, refuse_gradient, stop_gradient
from ..backend.tracing import Arrays, is_abstract, is_jax, on_host, stand_in
from ..data.call import Formula
from ..data.columns import Columns
from ..data.description import estimates_shape
from ..data.findings import announce
from ..data.new_rows import shift_of
from ..data.options import Options
from ..families import Family, Gaussian
from ..fitting.conditioning import conditioned
from ..fitting.setup import Setup
from ..fitting.start import given_start
from ..fitting.steps import read_control, set_up_glm
from ..operators import as_operator
from ..operators.dense import Dense
from ..operators.live import checkable
from ..results.fit import Fit
from ..results.optimum import Optimum
from ..results.statistics import Statistics
from ..solvers.problem import Point
from ..tables.frames import is_frame
from .implicit import Conditions, attach, describe, fit_with_torch, shaped, solver_at
from .pytree import Carried, figures_of
from .request import PENALTIES, ROWS, Request

_INPUTS = ("X", *ROWS, *PENALTIES, "shape")
_VALID = {
    "y": 1.0,
    "weights": 1.0,
    "freq_weights": 1.0,
    "shape": 1.0,
    "lower": -math.inf,
    "upper": math.inf,
}
_VERDICT = ("converged", "n_iter", "optimality")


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
        given["start"] = side_by_side([*first, start.coef])
    X = given["X"]
    space = carrier(given["y"] if hasattr(X, "matvec") else X, *given.values())
    if space is None:
        return request.fit(given, quiet)
    if is_frame(X) or is_dask(X) or isinstance(X, str | Formula):
        for name, value in given.items():
            refuse_gradient(value, name)
    request, given = _as_arrays(request, given, space)
    given["start"] = stop_gradient(given["start"])  # the optimum does not depend on it
    fit = fit_with_jax if library(space.xp) == "jax" else fit_with_torch
    return fit(request, given, space, quiet)


def _as_arrays(request: Request, given: Arrays, space: Space) -> tuple[Request, Arrays]:
    """Fold into the plain arrays what the door would: an exposure, terms' values, hidden labels."""
    exposure, by_term = (
        given.pop("exposure", None),
        [isinstance(given[k], Mapping) for k in PENALTIES],
    )
    if exposure is not None or any(by_term):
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


def fit_with_jax(request: Request, given: Arrays, space: Space, quiet: bool) -> Fit:
    given = {k: x if is_jax(x) or not is_array_api_obj(x) else _on_cpu(x) for k, x in given.items()}
    setup = _rehearse(request, given)
    conditions, batch = Conditions.of(request, setup, space), setup.batch
    size, p, hidden = setup.problem.size, conditions.p, any(map(is_abstract, given.values()))
    description = replace(setup.data.description, family=request.family)
    if description.classes is not None and carries_gradient(given["y"]):
        raise ValueError(f"y holds the labels {description.classes}, which have no gradient")
    announce([], () if quiet else setup.data.doubts)
    request = replace(request, success=None)  # from here on, y is 0 or 1
    values = shaped(given, setup, space)
    if not carries_gradient(given["X"]):
        matrix = setup.data.in_memory("a trace").designs[0]
        values["X"] = matrix.array if type(matrix) is Dense else stand_in(given["X"])

    host = _Host(space, batch, conditions.l2_is_matrix, hidden)
    widths = dict.fromkeys(("theta", "free", "side", "scale"), size) | {"center": p}
    widths |= dict.fromkeys((*_VERDICT, "success", "has_basis"), 1)
    arguments = values | {"start": given["start"]}
    found = host.call(partial(_solve, request, quiet or hidden), arguments, widths)
    converged, n_iter, optimality = (found[name][..., 0] for name in _VERDICT)
    values |= found
    xp, host = space.xp, replace(host, hidden=True)

    def solve(values: Arrays, b: Array) -> Array:
        x = host.call(partial(_sensitivity, request), values | {"b": b}, {"x": size})["x"]
        x = xp.where(values["converged"] == 1, x, math.nan)
        return xp.where(xp.any(b != 0, axis=-1, keepdims=True), x, 0.0)

    def figures(names: Sequence[str]) -> Arrays:
        found = host.call(partial(_figures, request, names), values, dict.fromkeys(names, 1))
        return {name: found[name][..., 0] for name in names}

    bare = Fit(
        coef=None,
        intercept=None,
        converged=converged == 1,
        n_iter=xp.astype(xp.where(xp.isnan(n_iter), 0.0, n_iter), xp.int32),
        optimality=xp.where(xp.isnan(optimality), math.inf, optimality),
        family=request.family_for(given),
        notes=(),
        _description=description.without_penalties(PENALTIES) if hidden else description,
        _statistics=Carried(figures),
    )
    return attach(bare, conditions, values, solve)


def _on_cpu(x: Any) -> Any:
    """A dense array of any library as NumPy's. Sparse and masked ones need their own checks."""
    return x if isinstance(x, np.ndarray) or hasattr(x, "nnz") else to_numpy(x)


def _set_up(request: Request, arrays: Arrays) -> Setup:
    data = request.read(arrays)
    with arithmetic(data.space):
        return set_up_glm(data)


def _rehearse(request: Request, given: Arrays) -> Setup:
    """Run every check that can run before the values are known."""
    arrays = {name: stand_in(x, _VALID.get(name, 0.0)) for name, x in given.items()}
    if is_abstract(given["y"]) and not np.all(request.family.distribution.contains(np.ones(1))):
        request = replace(request, family=Family(Gaussian(), request.family.link))
    setup = _set_up(request, arrays)
    read_control(setup, request.tol, request.max_iter, request.callback)
    if arrays["start"] is not None:
        theta = np.zeros((*setup.batch, setup.problem.size))
        given_start(setup, arrays["start"], Point(*[theta] * 5))
    return setup


@dataclass(frozen=True)
class _Host:
    """Calls NumPy functions of a batch of fits, to which ``jax.vmap`` may add leading axes."""

    space: Space
    batch: tuple[int, ...]
    l2_is_matrix: bool
    hidden: bool  # whether an error has nowhere to go

    def call(
        self, function: Callable[[Arrays], Arrays], arrays: Arrays, widths: dict[str, int]
    ) -> Arrays:
        padded = {name: self._pad(name, x) for name, x in arrays.items()}
        shapes = {name: (*self.batch, width) for name, width in widths.items()}
        run = partial(self._run, function, widths)
        return on_host(run, padded, shapes, self.space, broadcasts=True)

    def _rank(self, name: str) -> int:
        """The number of an array's axes that are not the batch's."""
        return 2 if name == "X" or (name == "l2" and self.l2_is_matrix) else 1

    def _pad(self, name: str, x: Any) -> Any:
        """Give an array all of the batch's axes, so that new ones line up in front of them."""
        if not is_abstract(x):
            x = stand_in(x)
            return x if name == "X" or isinstance(x, float | int | None) else np.atleast_1d(x)
        if not hasattr(x, "__array__"):  # sparse
            return x
        missing = len(self.batch) + self._rank(name) - x.ndim
        return self.space.asarray(x).reshape((1,) * missing + x.shape)

    def _run(
        self, function: Callable[[Arrays], Arrays], widths: dict[str, int], arrays: Arrays
    ) -> Arrays:
        dense = {name: x for name, x in arrays.items() if isinstance(x, np.ndarray)}
        leading = {name: x.shape[: -self._rank(name)] for name, x in dense.items()}
        batch = np.broadcast_shapes(self.batch, *(v for k, v in leading.items() if k != "b"))
        whole = {"y": np.broadcast_to(arrays["y"], (*batch, arrays["y"].shape[-1]))}
        if "X" in dense and math.prod(leading["X"]) == 1:  # one matrix for all is the fast case
            whole["X"] = dense["X"].reshape(dense["X"].shape[-2:])
        try:
            return function(arrays | whole)
        except ValueError:
            if not self.hidden:
                raise

        # Some member's values are bad, and must not take the others down with them.
        batch = np.broadcast_shapes(batch, *leading.values())
        dense = {
            k: np.broadcast_to(x, batch + x.shape[len(leading[k]) :]) for k, x in dense.items()
        }
        results = {name: np.full((*batch, width), math.nan) for name, width in widths.items()}
        for at in np.ndindex(batch) if batch else ():
            try:
                for name, x in function(arrays | {k: x[at] for k, x in dense.items()}).items():
                    results[name][at] = x
            except ValueError:
                continue
        return results


def _solve(request: Request, quiet: bool, arrays: Arrays) -> Arrays:
    fit = request.fit(arrays, quiet)
    results = {name: np.asarray(getattr(fit, name))[..., None] for name in _VERDICT}
    results["success"] = np.full(1, math.nan if fit.classes is None else fit.classes[1])
    return results | describe(fit._statistics.optimum)


def _optimum(request: Request, arrays: Arrays) -> Optimum:
    """The optimum that `_solve` found. Nothing lasts on the host from one call to the next."""
    setup = _set_up(request, arrays)
    theta = setup.problem.space.asarray(arrays["theta"] + np.zeros((*setup.batch, 1)))
    if np.any(arrays["has_basis"] == 1):
        with arithmetic(setup.problem.space):
            setup, _ = conditioned(setup)
            theta = setup.from_plain(theta)
    optimum = Optimum(setup, lambda: setup.penalty, theta, np.full(1, math.nan))
    optimum.estimated = np.broadcast_to(arrays["free"] == 1, theta.shape)
    return optimum


def _sensitivity(request: Request, arrays: Arrays) -> Arrays:
    optimum = _optimum(request, arrays)
    with arithmetic(optimum.space):
        return {"x": solver_at(optimum)(optimum.space.asarray(arrays["b"]))}


def _figures(request: Request, names: Sequence[str], arrays: Arrays) -> Arrays:
    optimum, family = _optimum(request, arrays), request.family_for(arrays)
    with arithmetic(optimum.space):
        if estimates_shape(family):
            family = family.with_shape(1 / optimum.theta[..., -1:])
        figures = figures_of(Statistics(optimum, family), optimum.theta[..., 0], names)
    return {name: value[..., None] for name, value in figures.items()}
