"""When each member of a batch stops, and what it has found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..backend import Array, namespace, scalar
from .curvature import Curvature
from .optimality import Certificate, default_tol
from .penalty import Penalty
from .problem import Point
from .separation import separating

SOON = 8  # most fits have ended after this many steps
POLISH = 12  # the most steps taken after the certificate first holds
LONG = 1e-4  # a step longer than this share of the predictor's size is not mere polish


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
        self, curvature: Curvature, penalty: Penalty, control: Control, point: Point
    ) -> None:
        problem, xp = curvature.problem, curvature.problem.space.xp
        self.problem, self.penalty, self.control = problem, penalty, control
        # The last step is found but not taken, so it is the coefficients' error. Further digits
        # are bought where they are cheap: exact Newton steps double them, and products cost little.
        factor = 1.0 if curvature.by_products or problem.space.eps > 1e-10 else 10.0
        self.step_tol = control.tol * (0.03 if curvature.cheap and factor == 10 else factor)
        self.n_iter = self.polished = self.step = self.optimality = xp.zeros_like(point.loss)
        self.drift = xp.zeros_like(
            point.theta
        )  # the sum of the long steps since the gradient faded
        self.running, self.diverging = self.n_iter == 0, self.drift != 0
        self.steps, self.drifted, self.loss = 0, False, point.loss

    def update(self, point: Point, certificate: Certificate, target: Array) -> Array:
        """Decide which members take the step to ``target``."""
        problem, xp, optimality = self.problem, self.problem.space.xp, certificate.optimality
        move, certified = target - point.theta, optimality <= self.control.tol
        step = xp.max(abs(move) * problem.spreads / certificate.eta_size, axis=-1, keepdims=True)
        # A NaN fails the last test. Infinity passes: it is a first step from a predictor of zero.
        running = self.running & (self.n_iter < self.control.max_iter) & (step >= 0)
        if not self.control.polish:
            running = running & ~certified
        if self.steps >= SOON or bool(xp.any(certified)):
            stalled = (optimality > 0.6 * self.optimality) & (step > 0.6 * self.step)
            gaining = abs(point.loss - self.loss) > 30 * problem.space.eps * abs(point.loss)
            stalled = stalled & ~(gaining & (step > 10 * LONG))
            settled = (step <= self.step_tol) | (stalled & (self.polished > 0))
            running = running & ~(certified & (settled | (self.polished >= POLISH)))
            if self.steps >= SOON or bool(xp.any(step > LONG)):
                self._watch(point, move, self.running & (step > LONG), optimality)
                running = running & ~xp.any(self.diverging, axis=-1, keepdims=True)
            self.polished = self.polished + xp.astype(certified & running, step.dtype)
        self.step = xp.where(self.running, step, self.step)
        self.running, self.optimality, self.loss = running, optimality, point.loss
        return running

    def stepped(self, stuck: Array) -> None:
        self.n_iter = self.n_iter + self.problem.space.xp.astype(self.running, self.n_iter.dtype)
        self.running, self.steps = self.running & ~stuck, self.steps + 1

    def solution(self, point: Point, certificate: Certificate) -> Solution:
        xp, converged = self.problem.space.xp, certificate.optimality <= self.control.tol
        if self.drifted:
            # On nearly collinear columns rounding bends the way out, and ends the steps early.
            faded = certificate.optimality <= default_tol(self.problem.space)
            self._look_along(self.drift, 0.25, faded & (self.step > LONG), point)
            endless = (self.polished >= POLISH) & (self.step > 10 * LONG)
            converged = converged & ~endless & ~xp.any(self.diverging, axis=-1, keepdims=True)
        return Solution(point, certificate.optimality, self.n_iter, converged, self.diverging)

    def _watch(self, point: Point, move: Array, striding: Array, optimality: Array) -> None:
        """Test a long step for separation if the gradient has faded, and else now and then."""
        xp, eps, tol = self.problem.space.xp, self.problem.space.eps, default_tol(self.problem.space)
        faded = striding & (optimality <= tol**0.5)
        self.drift, self.drifted = self.drift + xp.where(faded, move, 0.0), True
        # Once the certificate holds, the other parameters' share of a step is mere rounding.
        self._look_along(move, 30 * eps, striding & (optimality <= tol))
        if self.steps >= SOON and self.steps % 5 == 0:
            self._look_along(move, eps**2, self.running)
            self._look_along(point.theta, eps**2, self.running)

    def _look_along(
        self, direction: Array, allowed: Array | float, members: Array, at: Point | None = None
    ) -> None:
        xp = self.problem.space.xp
        members = members & ~xp.any(self.diverging, axis=-1, keepdims=True)
        if bool(xp.any(members)):
            found = separating(self.problem, self.penalty, direction, allowed, at)
            self.diverging = self.diverging | (found & members)
