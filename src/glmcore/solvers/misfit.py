"""A second model of the curvature, for rows that the family fits badly.

The information is a row's curvature if its y is near its mean. Where y is a thousand times that,
the true curvature may be a thousand times larger, or vanish, and steps by either one crawl. The
true curvature with a floor from the information is never far too small.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..backend import Array, anywhere, jitted, namespace
from ..families.base import Loss, Terms
from .curvature import Curvature
from .objective import Point, lopsided
from .penalty import Penalty
from .stopping import Control, Solution

Solver = Callable[[Curvature, Penalty, Point, Control], Solution]
PATIENCE = 50  # the steps allowed before the model is blamed
FLOOR = 0.03  # as a share of the information


def despite_misfit(
    solve: Solver, curvature: Curvature, penalty: Penalty, point: Point, control: Control
) -> Solution:
    """``solve``, and for members that crawl or stick, again with the other model."""
    objective, xp = curvature.objective, curvature.objective.space.xp
    # A floor under the diagonal would not make a block definite. A convex loss seldom needs one,
    # and so a trace is spared a second copy of the solver.
    coupled = len(objective.widths) > 1 or hasattr(objective.loss, "margins")
    sharper = getattr(objective.loss, "sharper", None)  # such a loss's own second model
    if (coupled and sharper is None) or (curvature.traced and objective.loss.convex):
        return solve(curvature, penalty, point, control)
    budget = control.max_iter
    steps = min(budget, PATIENCE) if isinstance(budget, int) else xp.minimum(budget, PATIENCE)
    first = solve(curvature, penalty, point, replace(control, max_iter=steps))
    failed = _crawled(first.optimality, first.n_iter, control.tol)
    if not anywhere(failed):
        return first
    failed = failed & ~xp.any(first.diverging, axis=-1, keepdims=True) & (first.n_iter < budget)
    if (
        objective.yardsticks is None
    ):  # where rounding has spoilt the model, other centres come first
        failed = failed & ~(first.softness > lopsided(objective.space) ** 2)
    if not anywhere(failed):
        return first

    curvature.forget()
    stage = Curvature(replace(objective, loss=sharper() if sharper else _Floored(objective.loss)))
    control = replace(control, max_iter=xp.where(failed, budget - first.n_iter, 0.0))
    last = solve(stage, penalty, stage.evaluate(first.point.theta), control)
    last = last._replace(point=last.point._replace(gram=None))
    return last.after(first, failed)


@jitted
def _crawled(optimality: Array, n_iter: Array, tol: Array | float) -> Array:
    return (optimality > tol) | (n_iter >= PATIENCE)


@dataclass(frozen=True)
class _Floored:
    """The same `Loss`, with another stand-in for its Hessian."""

    inner: Loss
    convex = False

    @property
    def unit(self) -> float:
        return self.inner.unit

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        terms = self.inner.evaluate(y, etas)
        floored = namespace(y).maximum(terms.hessian[0][0], FLOOR * terms.information[0][0])
        return terms._replace(information=[[floored]])

    def escape(self, y: Array) -> Sequence[Array]:
        return self.inner.escape(y)
