"""When each member of a batch stops, and what it has found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..backend import Array, namespace, scalar
from .optimality import Certificate
from .penalty import Penalty
from .problem import Point, Problem
from .separation import separating

POLISH = 12  # the most steps taken after the certificate first holds


@dataclass(frozen=True)
class Control:
    tol: Array | float
    max_iter: Array | int  # may differ between members
    # Called after each step with theta, the objective and the optimality.
    callback: Callable[[Array, Array, Array], None] | None = None
    polish: bool = True  # whether the coefficients must settle too, or the certificate is enough


class Solution(NamedTuple):
    point: Point
    optimality: Array
    n_iter: Array
    converged: Array
    diverging: Array  # the parameters that run to infinity, (..., P)

    def verdict(self) -> tuple[Array, Array, Array]:
        """``converged``, ``n_iter`` and ``optimality`` as a result shows them: ``(...)``."""
        xp = namespace(self.n_iter)
        fields = self.converged, xp.astype(self.n_iter, xp.int32), self.optimality
        return tuple(scalar(field[..., 0]) for field in fields)


class Stopping:
    """Stop when the certificate holds and the next step would change next to nothing.

    A small step alone proves nothing. A small gradient alone is not the end either: on badly
    conditioned data the coefficients are still moving, and under separation the gradient fades
    while the steps keep their length for ever.
    """

    def __init__(
        self, problem: Problem, penalty: Penalty, control: Control, point: Point, cheap: bool
    ) -> None:
        xp = problem.space.xp
        self.problem, self.penalty, self.control = problem, penalty, control
        # Exact Newton steps double the digits, so more digits cost at most one more step.
        self.step_tol = control.tol * (0.1 if cheap and problem.space.eps < 1e-10 else 10.0)
        self.n_iter = self.polished = self.step = self.optimality = xp.zeros_like(point.loss)
        self.running, self.diverging = self.n_iter == 0, xp.zeros_like(point.theta) != 0
        self.steps = 0

    def update(self, point: Point, certificate: Certificate, target: Array) -> Array:
        """Decide which members take the step to ``target``."""
        problem, xp, optimality = self.problem, self.problem.space.xp, certificate.optimality
        move, certified = target - point.theta, optimality <= self.control.tol
        step = xp.max(xp.abs(move) * problem.spreads, axis=-1, keepdims=True)
        running = self.running & (self.n_iter < self.control.max_iter) & xp.isfinite(step)
        periodic = self.steps >= 10 and self.steps % 5 == 0
        if not self.control.polish:
            running = running & ~certified
        if periodic or bool(xp.any(certified)):
            stalled = (optimality > 0.6 * self.optimality) & (step > 0.6 * self.step)
            settled = (step <= self.step_tol * certificate.eta_size) | (
                stalled & (self.polished > 0)
            )
            ending = certified & (settled | (self.polished >= POLISH))
            striding = self.running & certified & (step > 1e-4 * certificate.eta_size)
            if periodic or bool(xp.any(striding)):
                # The nearer the end, the less a wrong-way share can be blamed on unfinished work.
                eps, ones = problem.space.eps, xp.ones_like(step)
                allowed = xp.where(striding, xp.where(ending, 1e-3, 30 * eps * ones), eps * eps)
                found = separating(problem, self.penalty, point.theta, move, allowed, periodic)
                self.diverging = self.diverging | (found & self.running)
            running = running & ~ending
            running = running & ~xp.any(self.diverging, axis=-1, keepdims=True)
            self.polished = self.polished + xp.astype(certified & running, step.dtype)
        self.running, self.step, self.optimality = running, step, optimality
        return running

    def stepped(self, stuck: Array) -> None:
        self.n_iter = self.n_iter + self.problem.space.xp.astype(self.running, self.n_iter.dtype)
        self.running, self.steps = self.running & ~stuck, self.steps + 1

    def solution(self, point: Point, certificate: Certificate) -> Solution:
        xp = self.problem.space.xp
        drifting = (self.polished >= POLISH) & (self.step > 1e-3 * certificate.eta_size)
        failed = drifting | xp.any(self.diverging, axis=-1, keepdims=True)
        converged = (certificate.optimality <= self.control.tol) & ~failed
        return Solution(point, certificate.optimality, self.n_iter, converged, self.diverging)
