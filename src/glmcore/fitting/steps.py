"""The steps that a fit, a path and cross-validation share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..backend import Array, anywhere, to_numpy
from ..data.checks import positive_number, whole_number
from ..data.dataset import Data
from ..data.description import estimates_power, estimates_shape
from ..data.findings import BoundaryWarning
from ..data.options import Options
from ..families import Family
from ..families.negative_binomial import EstimatedShape
from ..solvers.curvature import Curvature
from ..solvers.objective import Point, Walls
from ..solvers.optimality import default_tol
from ..solvers.penalty import Penalty
from ..solvers.rank import judge_by_gram
from ..solvers.stopping import Control, Solution
from ..solvers.working_set import solve
from .conditioning import conditioned, sharpened
from .diagnosis import diagnose, members
from .firth import with_jeffreys
from .focus import refocus
from .setup import Setup, set_up
from .start import better_start, null_start, sample_start
from .ties import untie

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
    walls = Walls(family.edges, eta, information, setup.uncentred_sizes())
    return replace(setup, objective=replace(setup.objective, edges=walls))


def read_control(
    setup: Setup, tol: Any, max_iter: Any, callback: Callable[[Progress], Any] | None = None
) -> Control:
    tol = default_tol(setup.objective.space) if tol is None else positive_number(tol, "tol")
    max_iter = whole_number(max_iter, "max_iter", 0)
    if callback is None:
        return Control(tol, max_iter)
    if not callable(callback):
        raise ValueError(f"callback is {callback!r}, but must be a function of one argument")
    return Control(tol, max_iter, _Reporter(setup, callback))


@dataclass
class _Reporter:
    setup: Setup
    callback: Callable[[Progress], Any]
    iteration: int = 0

    def __call__(self, theta: Array, objective: Array, optimality: Array) -> None:
        self.iteration += 1
        coef, intercept = self.setup.layouts[0].split(1.0 * theta)
        self.callback(
            Progress(self.iteration, coef, intercept, objective[..., 0], optimality[..., 0])
        )


def begin(
    setup: Setup, family: Family, rehearse: bool = False, rough: bool = False
) -> tuple[Setup, Curvature, Point]:
    """Find a start and a well-conditioned basis, and hold collinear columns at zero.

    A ``rough`` fit, which only leads to another, keeps its basis and trusts its Gram matrix.
    """
    setup = given = setup if rough else setup.without_basis()
    curvature, xp = Curvature(setup.objective), setup.objective.space.xp
    point = sample_start(setup, family, curvature) if rehearse else None
    point = point or null_start(setup, family, curvature)
    gram = first_gram(curvature, point)
    if rough:
        dropped, _ = judge_by_gram(setup.objective, setup.penalty, setup.empty, gram)
    else:
        setup, dropped = conditioned(setup, gram)
    if setup is not given:
        curvature = Curvature(setup.objective)
        point = null_start(setup, family, curvature)
    # A zero column's coefficient is exactly zero under any penalty that does not tie it to others.
    held = dropped
    if setup.penalty.matrix is None and anywhere(setup.empty):
        held = held | (setup.empty & (setup.penalty.l1 == 0))
    if not anywhere(held):
        return setup, curvature, point
    dropped = dropped if bool(xp.any(dropped)) else None
    setup = replace(setup, penalty=setup.penalty.pin(held), dropped=dropped)
    if bool(xp.any(setup.penalty.project(point.theta) != point.theta)):
        curvature.forget()
        point = null_start(setup, family, curvature)
    return setup, curvature, point


def first_gram(curvature: Curvature, point: Point) -> Callable[[], Array] | None:
    """The Gram matrix that the first step needs anyway, if it needs one."""
    return None if curvature.by_products else lambda: curvature.matrix(point)


def in_basis(setup: Setup, control: Control) -> Control:
    """``control``, whose callback knows nothing of the basis that ``setup`` may have gained."""
    callback = control.callback
    if callback is None or not setup.has_basis:
        return control
    return replace(control, callback=lambda theta, *rest: callback(setup.to_plain(theta), *rest))


def solve_glm(
    setup: Setup, family: Family, control: Control, start: Callable[[Point], Array] | None = None
) -> tuple[Setup, Solution, list[Warning]]:
    """`solve_model`, and what is amiss."""
    setup, solution = solve_model(setup, family, control, start)
    return setup, solution, diagnose_glm(setup, family, solution, control)


def solve_model(
    setup: Setup, family: Any, control: Control, start: Callable[[Point], Array] | None = None
) -> tuple[Setup, Solution]:
    """The solution, and the setup with its collinear columns held at zero.

    ``start`` gives a theta to try first, from the default start. It knows of no basis.
    """
    setup, curvature, point = begin(setup, family, rehearse=start is None)
    if start is not None:
        point = better_start(setup, curvature, point, setup.from_plain(start(point)))
    control = in_basis(setup, control)
    solution = sharpened(setup, solve(curvature, setup.penalty, point, control), control)
    (solution,) = untie(curvature, lambda _: setup.penalty, [solution], control.tol)
    return refocus(setup, solution, control)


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
    return [
        BoundaryWarning(
            f"the counts are not overdispersed{members(at_bound)}: the negative binomial's shape "
            "is infinite, so this is the Poisson fit; use family='poisson'"
        )
    ]
