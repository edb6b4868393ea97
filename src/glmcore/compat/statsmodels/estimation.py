"""From statsmodels' parameters to the solver's, and back.

statsmodels' users bring their own constant column. Unless it is penalized it becomes the solver's
intercept, so that the other columns are centred and lose no digits.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backend import Array, compute_context, concat_last, to_numpy
from ...data.columns import Columns
from ...data.findings import ConvergenceWarning, emit_warnings
from ...data.options import Options
from ...fitting.pipeline import read_control
from ...fitting.setup import Setup
from ...results.spans import aliased_directions
from ...solvers.solution import Solution
from ...solvers.solver import Solver
from ...solvers.stopping import Control
from .likelihood import Likelihood
from .settings import Settings
from .wording import reworded

REFINING_STEPS = 10  # Newton's steps square the error, so more than these meet only rounding
HOLDING = 1e20  # an L1 weight beyond any gradient, which holds a parameter at exactly zero


@dataclass(frozen=True)
class Posed:
    """A model as the solver sees it, and the map between its theta and ``params``."""

    setup: Setup
    order: np.ndarray  # the position in params of each entry of theta
    factor: np.ndarray  # a constant column's value where an intercept stands for it, and else 1

    def in_params_order(self, values: Array) -> np.ndarray:
        return to_numpy(values)[np.argsort(self.order)]

    def params(self, theta: Array) -> np.ndarray:
        pieces = []
        for layout in self.setup.layouts:
            coef, intercept = layout.split(theta)
            pieces += [coef] if layout.center is None else [intercept[None], coef]
        return self.in_params_order(to_numpy(concat_last(pieces)) / self.factor) + 0.0

    def aliased(self) -> np.ndarray | None:
        """If exog has collinear columns, a change of ``params`` that no training row can see."""
        with compute_context(self.setup.objective.space):
            found = next(iter(aliased_directions(self.setup)), None)
        if found is None:
            return None
        layout, change = self.setup.layouts[0], np.zeros(len(self.order))
        change[0] = float(found[1])  # the intercept's place, if there is one
        change[layout.first : layout.first + layout.p] = to_numpy(found[0])
        return self.in_params_order(change / self.factor)

    def theta(self, params: np.ndarray) -> Array:
        plain, pieces = self.setup.objective.space.asarray(params[self.order] * self.factor), []
        for layout in self.setup.layouts:
            coef = plain[layout.first : layout.first + layout.p]
            pieces.append(layout.join(coef, plain[layout.start]))
        return concat_last(pieces)


def pose(model: Likelihood, l1: np.ndarray, quadratic: np.ndarray | None) -> Posed:
    """The problem with the penalty ``l1 . |params| + params' quadratic params``.

    A vector stands for a diagonal ``quadratic``.
    """
    data, held = model._data, l1 > 0
    if quadratic is not None:
        held = held | np.atleast_2d(quadratic).any(axis=0)
    held, options = np.atleast_1d(held.reshape(model._copies, -1).any(axis=0)), []
    order: list[int] = []
    factor = np.ones(len(l1))
    for k, (places, constant) in enumerate(zip(model._places, model._constants)):
        X = model._chunk.designs[k]
        intercept = constant is not None and not held[places[constant[0]]]
        if constant is not None and intercept:
            factor[len(order)] = constant[1]
            order.append(places[constant[0]])
            others = np.delete(np.arange(len(places)), constant[0])
            X, places = X.columns(data.space.indices(others)), places[others]
        block = None if quadratic is None else quadratic[np.ix_(*[places] * quadratic.ndim)]
        order += list(places)
        names = tuple(str(model.exog_names[j]) for j in places)
        data = data.with_design(k, X, Columns(len(places), names))
        options.append(Options(intercept, l2=block if block is not None and block.any() else 0.0))
    size = len(order)
    order += [j + k * size for k in range(1, model._copies) for j in order]
    factor[: len(order)] = np.tile(factor[:size], model._copies)
    order += range(len(order), len(l1))  # the shape comes last on both sides
    setup = model._set_up(replace(data, options=tuple(options)))
    penalty = replace(setup.penalty, l1=data.space.asarray(l1[order]))
    return Posed(replace(setup, penalty=penalty), np.array(order), factor)


@dataclass(frozen=True)
class Estimate:
    """What the solver found."""

    posed: Posed
    params: np.ndarray
    gradient: np.ndarray  # of -loglike
    retvals: dict[str, Any]
    notes: tuple[str, ...]


def estimate(
    model: Likelihood, l1: np.ndarray, settings: Settings, l2: np.ndarray | None = None
) -> Estimate:
    """Minimize ``-loglike + l1 . |params| + l2 . params**2``, and warn of whatever is amiss."""
    space, fargs, visited = model._data.space, settings["fargs"], []
    given = settings["start_params"]
    start = None if given is None else model._read_params(given, "start_params")

    def report(theta: Array, *_: Array) -> None:
        visited.append(space.asarray(posed.params(theta)))
        if settings["callback"] is not None:
            settings["callback"](1.0 * visited[-1])

    with compute_context(space):
        posed = pose(model, l1, model._quadratic(*fargs) if l2 is None else l2)
        control = read_control(posed.setup, None, settings["maxiter"])
        if settings["retall"] or settings["callback"] is not None:
            control = replace(control, callback=report)
        theta = None if start is None else posed.theta(start)
        setup, solution, findings = model._solve(posed.setup, control, theta)
        solution = _refined(setup, solution, control.through(setup.to_plain), settings.tol)
        posed = replace(posed, setup=setup)
        params = posed.params(solution.point.theta)

    for finding in findings:
        finding.args = (reworded(str(finding)),)
    quiet = () if settings["warn_convergence"] else ConvergenceWarning
    doubts = tuple(map(reworded, model._data.doubts))
    emit_warnings((finding for finding in findings if not isinstance(finding, quiet)), doubts)
    converged, n_iter, optimality = solution.verdict()
    penalty = l1 @ abs(params) + (0.0 if l2 is None else l2 @ params**2)
    retvals = {
        "fopt": (penalty + model._loss(params, *fargs)) / model._data.n,
        "converged": bool(converged),
        "iterations": int(n_iter),
        "optimality": float(optimality),
        "warnflag": int(not bool(converged)),
    }
    if settings["retall"]:
        retvals["allvecs"] = visited
    if settings["disp"]:
        print(f"Optimization {'terminated successfully' if converged else 'did not converge'}.")
        print(f"         Current function value: {retvals['fopt']:f}")
        print(f"         Iterations: {retvals['iterations']}")
    gradient = -to_numpy(model.score(params, *fargs))
    return Estimate(
        posed, params, gradient, retvals, (*model._doubts, *doubts, *map(str, findings))
    )


def _refined(setup: Setup, found: Solution, control: Control, tol: float) -> Solution:
    """Go on towards a tighter tolerance. Rounding may forbid it, which is no failure."""
    if not bool(found.converged[0]) or float(found.optimality[0]) <= tol:
        return found
    steps = min(REFINING_STEPS, control.max_iter - int(found.n_iter[0]))
    tighter = Control(tol, steps, control.callback, step_tol=math.inf)
    more = Solver(setup.objective, setup.penalty, always_observed=True).solve(
        setup.penalty, found.point, tighter
    )
    best = more if bool(more.optimality[0] < found.optimality[0]) else found
    return best._replace(n_iter=found.n_iter + more.n_iter, converged=found.converged)
