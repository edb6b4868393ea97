"""Proximal Newton (Lee, Sun and Saunders, 2014): the one loop that fits every model.

Each iteration replaces the loss by a quadratic model, minimizes that model plus the penalty, and
backtracks towards the minimizer. With no penalty this is Newton's method, or Fisher scoring.

Every array may have leading axes, for a batch of problems. A member of the batch that has stopped
takes steps of length zero until the others have stopped too.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ..backend import Array, repeat
from .hessians.base import Hessian, Step
from .line_search import backtrack
from .objective import Objective, Point
from .optimality import Certificate, certify
from .penalty import Penalty
from .stopping import Control, Status, after_step, before_step, verdict
from .subproblems.minimize import Subproblem, minimize_model


class Iterate(NamedTuple):
    point: Point
    certificate: Certificate
    memory: Any  # the state of the `Hessian`
    status: Status


class Proposal(NamedTuple):
    now: Iterate
    target: Array  # the minimizer of the quadratic model at ``now``


class Result(NamedTuple):
    point: Point
    optimality: Array
    n_iter: Array
    converged: Array
    diverging: Array  # a mask of the parameters that run to infinity, (..., P)
    memory: Any


@dataclass(frozen=True)
class ProximalNewton:
    """Minimizes ``objective + penalty``. All that changes is in the `Iterate`."""

    objective: Objective
    penalty: Penalty
    hessian: Hessian
    control: Control
    subproblem: Subproblem = minimize_model

    def minimize(self, start: Point, memory: Any = None) -> Result:
        """Propose and step in turn, until a proposal finds that no member is running."""
        return self.result(repeat(self.propose, self.step, self.init(start, memory)))

    def init(self, start: Point, memory: Any) -> Iterate:
        point, memory = self.hessian.init(self.objective, self.penalty, start, memory)
        certificate = certify(self.objective.scaling, self.penalty, point)
        return Iterate(point, certificate, memory, Status.initial(point))

    def propose(self, _: Any, now: Iterate) -> tuple[Proposal, Array]:
        """Find the next target, and decide which members go there."""
        objective, penalty, control = self.objective, self.penalty, self.control
        point, certificate, memory, status = now

        model = self.hessian.model(objective, penalty, point, memory)
        target = self.subproblem(model, penalty, point.theta, certificate, control)
        status = before_step(objective, penalty, control, status, point, certificate, target)

        target = objective.space.xp.where(status.running, target, point.theta)
        return Proposal(Iterate(point, certificate, memory, status), target), status.running

    def step(self, _: Any, proposal: Proposal) -> Iterate:
        """Go as far towards the target as lowers the objective, and certify the new point."""
        objective, penalty, control = self.objective, self.penalty, self.control
        (old, before, memory, status), target = proposal

        evaluate = partial(self.hessian.evaluate, objective, memory)
        certified = before.optimality <= control.tol
        new, length = backtrack(evaluate, objective.scaling, penalty, old, target, certified)
        after = certify(objective.scaling, penalty, new)

        status = after_step(status, length, certified)
        step = Step(old, new, before, after, length, status.running)
        memory = self.hessian.update(objective, memory, step)
        if control.callback is not None:
            control.callback(new.theta, new.loss + penalty.value(new.theta), after.optimality)
        return Iterate(new, after, memory, status)

    def result(self, last: Proposal) -> Result:
        point, certificate, memory, status = last.now
        converged, diverging = verdict(self.objective, self.penalty, self.control, status, point)
        return Result(point, certificate.optimality, status.n_iter, converged, diverging, memory)
