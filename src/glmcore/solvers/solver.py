"""The solver as the rest of the library uses it: the core, with the shortcuts of its plan."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from ..backend import Array, maybe
from ..backend.batch import keep_temporaries
from .constrained.edges import ConstrainedObjective
from .constrained.multipliers import solve_within_edges
from .driver import run, run_compacting, run_compiled
from .newton import ProximalNewton
from .objective import Objective, Point
from .optimality import Certificate
from .penalty import Penalty
from .plan import Plan, make_plan
from .solution import Solution
from .stopping import Control
from .subproblems.cholesky import GramModel
from .subproblems.minimize import Subproblem
from .subproblems.quadratic import Quadratic
from .working_set import solve_on_working_sets


class Solver:
    """Solves one objective, under ``penalty`` or others like it. It keeps its Hessian between them.

    For ``always_observed``, see `Hessian`.
    """

    def __init__(
        self,
        objective: Objective,
        penalty: Penalty,
        n_penalties: int = 1,
        always_observed: bool = False,
        plan: Plan | None = None,
    ) -> None:
        self.objective, self.penalty = objective, penalty
        self.plan = plan or make_plan(objective, penalty, n_penalties)
        if always_observed:
            self.plan = replace(self.plan, hessian=replace(self.plan.hessian, always_observed=True))
        self.memory: Any = None  # the state of the plan's Hessian
        self.subset: tuple[Array, Solver] | None = None  # the last working set

    def evaluate(self, theta: Array) -> Point:
        """Make the pass for a starting point."""
        if theta.ndim > 1:
            keep_temporaries()
        return self.plan.hessian.evaluate(self.objective, None, theta)

    def solve(self, penalty: Penalty, start: Point, control: Control) -> Solution:
        objective = self.objective
        if not isinstance(objective, ConstrainedObjective):
            return self._solve(penalty, start, control)
        return solve_within_edges(self._solve, _solve_anew, objective, penalty, start, control)

    def _solve(self, penalty: Penalty, start: Point, control: Control) -> Solution:
        if penalty.smooth or not self.plan.working_set:
            return self.minimize(penalty, start, control)
        last = self.subset and self.subset[0]
        return solve_on_working_sets(self, penalty, start, control, self.plan.working_set, last)

    def minimize(self, penalty: Penalty, start: Point, control: Control) -> Solution:
        """Run the Newton loop on all parameters."""
        plan, objective = self.plan, self.objective
        if isinstance(control.step_tol, float) and control.step_tol < plan.step_tol:
            control = replace(control, step_tol=plan.step_tol)
        newton = ProximalNewton(objective, penalty, plan.hessian, control, plan.subproblem)
        if plan.compiled:
            solution, self.memory = run_compiled(newton, start, self.memory)
            return solution
        if isinstance(control.step_tol, float) and control.step_tol == math.inf:
            newton = replace(newton, subproblem=partial(_unless_certified, plan.subproblem))
        if math.prod(start.loss.shape) > plan.compaction + 1 and control.callback is None:
            return run_compacting(newton, newton.init(start, None), plan.compaction)
        solution, self.memory = run(newton, start, self.memory)
        return solution

    def restrict(self, index: Array) -> "Solver":
        """Return the solver for the parameters ``index``."""
        if self.subset is None or self.subset[0] is not index:
            part = Solver(self.objective.restrict(index), self.penalty.restrict(index))
            self.subset = index, part
        return self.subset[1]

    def model(self, point: Point) -> Quadratic:
        """The quadratic model that a solve from ``point`` would begin with."""
        hessian, objective, penalty = self.plan.hessian, self.objective, self.penalty
        point, self.memory = hessian.init(objective, penalty, point, self.memory)
        return hessian.model(objective, penalty, point, self.memory)

    def gram(self, point: Point) -> Array | None:
        """That model's Gram matrix, if it has one."""
        model = self.model(point)
        return model.gram if isinstance(model, GramModel) else None


def solve(objective: Objective, penalty: Penalty, theta: Array, control: Control) -> Solution:
    """Solve once, starting from ``theta``."""
    solver = Solver(objective, penalty)
    return solver.solve(penalty, solver.evaluate(theta), control)


def _solve_anew(objective: Objective, penalty: Penalty, theta: Array, control: Control) -> Solution:
    solver = Solver(objective, penalty)
    return solver._solve(penalty, solver.evaluate(theta), control)


def _unless_certified(
    subproblem: Subproblem,
    model: Quadratic,
    penalty: Penalty,
    theta: Array,
    certificate: Certificate,
    control: Control,
) -> Array:
    """If the certificate alone decides, the step from a certified point need not be found."""
    if not maybe(certificate.optimality > control.tol):
        return theta
    return subproblem(model, penalty, theta, certificate, control)
