"""From data to a checked solution: set up, prepare, solve, finish and diagnose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ..backend import Array, anywhere, to_numpy
from ..data.checks import positive_number, whole_number
from ..data.dataset import Data
from ..data.description import estimates_power, estimates_shape
from ..data.findings import BoundaryWarning
from ..data.options import Options
from ..families import Family
from ..families.negative_binomial import EstimatedShape
from ..solvers.constrained.edges import ConstrainedObjective, Domain
from ..solvers.objective import Point
from ..solvers.optimality import default_tol
from ..solvers.penalty import Penalty
from ..solvers.solution import Solution
from ..solvers.solver import Solver
from ..solvers.stopping import Control
from .checks.run import run_checks
from .checks.ties import break_ties
from .diagnosis import diagnose, members
from .firth import with_jeffreys
from .rank import find_collinear
from .reparametrize import refine_in_basis, reparametrize
from .setup import Setup, set_up
from .start import better_start, null_start

MAX_ITER = 200
# The predictor that is a negative binomial's alpha.
SHAPE = Options(part="shape", least_intercept=0.0)


class Progress(NamedTuple):
    """What a callback receives after each iteration."""

    iteration: int
    coef: Array
    intercept: Array
    objective: Array  # up to a constant that depends on y alone
    optimality: Array


def set_up_glm(data: Data, *known: Penalty) -> Setup:
    """Pose a generalized linear model, with its shape as one more parameter if that is unknown."""
    family, (options,) = data.description.family, data.options
    if estimates_power(family):
        raise ValueError(
            "only glmcore.fit estimates the Tweedie power, and not under a gradient or a trace; "
            "do that first, and pass its result's family"
        )
    if estimates_shape(family):
        loss = EstimatedShape(family.link, family.distribution.kind)  # type: ignore[attr-defined]
        setup = set_up(loss, data.with_empty_design(), [options, SHAPE], known)
    else:
        setup = set_up(family, data, [options], known)
    setup = with_jeffreys(setup)
    if not family.edges:
        return setup
    mean = family.distribution.start(setup.average_y)
    eta = family.link(mean)
    information = setup.objective.loss.evaluate(mean, [eta, 0 * eta]).information[0][0]
    domain = Domain(family.edges, eta, information, setup.uncentred_sizes())
    return replace(setup, objective=ConstrainedObjective(**setup.objective.fields(), domain=domain))


def read_control(
    setup: Setup,
    tol: Any,
    max_iter: Any,
    callback: Callable[[Progress], Any] | None = None,
    estimates: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Control:
    """The callback sees the ``estimates`` at each theta: by default the first predictor's."""
    tol = default_tol(setup.objective.space) if tol is None else positive_number(tol, "tol")
    max_iter = whole_number(max_iter, "max_iter", 0)
    if callback is None:
        return Control(tol, max_iter)
    if not callable(callback):
        raise ValueError(f"callback is {callback!r}, but must be a function of one argument")
    estimates = estimates or (lambda theta: setup.layouts[0].split(1.0 * theta))
    return Control(tol, max_iter, _Reporter(estimates, callback))


@dataclass
class _Reporter:
    estimates: Callable[[Array], tuple[Array, Array]]
    callback: Callable[[Progress], Any]
    iteration: int = 0

    def __call__(self, theta: Array, objective: Array, optimality: Array) -> None:
        self.iteration += 1
        coef, intercept = self.estimates(theta)
        objective, optimality = objective[..., 0], optimality[..., 0]
        self.callback(Progress(self.iteration, coef, intercept, objective, optimality))


def prepare(
    setup: Setup,
    family: Family,
    make_solver: Callable[[Setup], Solver] = lambda setup: Solver(setup.objective, setup.penalty),
    keep_basis: bool = False,
) -> tuple[Setup, Solver, Point]:
    """Find a start and a well-conditioned basis, and hold collinear columns at zero."""
    setup = given = setup if keep_basis else setup.without_basis()
    solver, xp = make_solver(setup), setup.objective.space.xp
    point = null_start(setup, family, solver)
    first_gram = partial(solver.gram, point)
    if keep_basis:
        dropped, _ = find_collinear(setup.objective, setup.penalty, setup.empty, first_gram)
    else:
        setup, dropped = reparametrize(setup, first_gram)
    if setup is not given:
        solver = make_solver(setup)
        point = null_start(setup, family, solver)
    # A zero column's coefficient is exactly zero under any penalty that does not tie it to others.
    held = dropped
    if setup.penalty.matrix is None and anywhere(setup.empty):
        held = held | (setup.empty & (setup.penalty.l1 == 0))
    if not anywhere(held):
        return setup, solver, point
    dropped = dropped if bool(xp.any(dropped)) else None
    setup = replace(setup, penalty=setup.penalty.pin(held), dropped=dropped)
    if bool(xp.any(setup.penalty.project(point.theta) != point.theta)):
        point = null_start(setup, family, solver)
    return setup, solver, point


def finish(
    setup: Setup, solver: Solver, solution: Solution, control: Control
) -> tuple[Setup, Solution]:
    """Give a solution its last digits, break its ties, and check it."""
    solution = refine_in_basis(setup, solution, control)
    (solution,) = break_ties(solver, lambda _: setup.penalty, [solution], control.tol)
    return run_checks(setup, setup.penalty, solution, control)


def solve_glm(
    setup: Setup, family: Family, control: Control, start: Callable[[Point], Array] | None = None
) -> tuple[Setup, Solution, list[Warning]]:
    """Like `solve_model`, and return the warnings too."""
    setup, solution = solve_model(setup, family, control, start)
    return setup, solution, diagnose_glm(setup, family, solution, control)


def solve_model(
    setup: Setup, family: Any, control: Control, start: Callable[[Point], Array] | None = None
) -> tuple[Setup, Solution]:
    """Return the setup, with its collinear columns held at zero, and its solution.

    ``start`` gives a theta to try first, from the default start. It is without any basis.
    """
    setup, solver, point = prepare(setup, family)
    if start is not None:
        point = better_start(setup, solver, point, setup.from_plain(start(point)))
    control = control.through(setup.to_plain)
    return finish(setup, solver, solver.solve(setup.penalty, point, control), control)


def with_fitted_shape(family: Family, setup: Setup, theta: Array) -> Family:
    """``family`` with the shape that was estimated, if one was."""
    if not estimates_shape(family):
        return family
    shape = 1 / abs(theta[..., -1:])
    return family.with_shape(shape if setup.batch else float(shape[0]))


def diagnose_glm(
    setup: Setup, family: Family, solution: Solution, control: Control
) -> list[Warning]:
    findings = diagnose(setup, solution, control)
    return findings + shape_findings(solution) if estimates_shape(family) else findings


def shape_findings(solution: Solution) -> list[Warning]:
    """A warning if the last parameter, an estimated alpha, ended on its bound."""
    at_bound = to_numpy((solution.point.theta[..., -1:] == 0) & solution.converged)[..., 0]
    if not at_bound.any():
        return []
    found = f"the counts are not overdispersed{members(at_bound)}: the negative binomial's shape"
    return [
        BoundaryWarning(f"{found} is infinite, so this is the Poisson fit; use family='poisson'")
    ]
