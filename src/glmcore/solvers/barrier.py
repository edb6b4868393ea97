"""Walls: values of the predictor at which the domain ends while the loss is still falling.

With the identity link, the loss of a Poisson row with y = 0 falls all the way to a mean of zero,
and is undefined beyond. Steps can jam against that wall far from the optimum. Adding
-weight log(distance to the wall) to the loss keeps them off it, so the same solver, with the weight
fading, is an interior-point method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..backend import Array, namespace
from ..families.base import Loss, Terms
from .curvature import Curvature
from .optimality import certify
from .penalty import Penalty
from .problem import Point, Walls
from .stopping import Control, Solution

Solver = Callable[[Curvature, Penalty, Point, Control], Solution]
PATIENCE = 30  # the steps allowed before a jam is suspected, and for each weight
SHARES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)  # see _Barrier


def around_walls(
    solve: Solver, curvature: Curvature, penalty: Penalty, point: Point, control: Control
) -> Solution:
    """``solve``, and for members that do not converge soon, again from behind a fading barrier."""
    problem, xp = curvature.problem, curvature.problem.space.xp
    if problem.walls is None:
        return solve(curvature, penalty, point, control)
    budget = control.max_iter + 0 * point.loss
    first = solve(
        curvature, penalty, point, replace(control, max_iter=xp.minimum(budget, PATIENCE))
    )
    jammed = ~first.converged & ~xp.any(first.diverging, axis=-1, keepdims=True)
    theta, n_iter = first.point.theta, first.n_iter
    if not bool(xp.any(jammed & (n_iter < budget))):
        return first

    theta = xp.where(jammed, theta + 0.01 * (point.theta - theta), theta)  # back off the wall

    def go_on(loss: Loss, control: Control) -> Solution:
        stage = Curvature(replace(problem, loss=loss), bold=True)
        steps = xp.where(jammed, xp.minimum(budget - n_iter, PATIENCE), 0.0)
        return solve(stage, penalty, stage.evaluate(theta), replace(control, max_iter=steps))

    for share in SHARES if problem.space.eps < 1e-10 else [s for s in SHARES if s >= 1e-4]:
        found = go_on(
            _Barrier(problem.loss, problem.walls, share),
            replace(control, tol=min(1e-4, 10 * share), polish=False),
        )
        # A stage that fails has come nearer the wall than rounding allows, unless it is early.
        theta = xp.where(found.converged | (share >= 1e-2), found.point.theta, theta)
        n_iter = n_iter + found.n_iter

    # An optimum inside the domain is now a few steps away. One on a wall has a gradient that does
    # not vanish, and no certificate; the barrier's point is kept then, as it is safely inside.
    last = go_on(problem.loss, control)
    curvature.forget()
    point = problem.evaluate(xp.where(last.converged, last.point.theta, theta))
    optimality = certify(problem, penalty, point).optimality
    converged, diverging = xp.where(jammed, last.converged, first.converged), last.diverging
    return Solution(point, optimality, n_iter + last.n_iter, converged, first.diverging | diverging)


@dataclass(frozen=True)
class _Barrier:
    """A `Loss` with a logarithmic barrier at the walls of its first predictor."""

    inner: Loss
    walls: Walls
    share: float  # the barrier's curvature at a typical row, as a share of the loss's
    convex = False

    @property
    def unit(self) -> float:
        return self.inner.unit

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        loss, gradient, hessian, information = self.inner.evaluate(y, etas)
        for wall in self.walls.at:
            room, distance = self.walls.inside - wall, etas[0] - wall
            weight = self.share * self.walls.information * room**2
            loss = loss - weight * namespace(y).log(distance / room)
            gradient[0] = gradient[0] - weight / distance
            hessian[0][0] = hessian[0][0] + weight / distance**2
            # Newton's step only doubles a tiny distance. This curvature leaves the wall at once.
            information[0][0] = information[0][0] + weight / (self.share * room * distance)
        # Rows that bend the wrong way are mirrored. A shift of the whole spectrum would be
        # measured against the barrier's huge curvature, and stop all progress.
        hessian[0][0] = abs(hessian[0][0])
        return Terms(loss, gradient, hessian, information)

    def escape(self, y: Array) -> Sequence[Array]:
        return self.inner.escape(y)
