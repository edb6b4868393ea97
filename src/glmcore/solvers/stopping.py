"""When each member of a batch stops, and what it has found."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

from ..backend import Array, jitted, maybe, namespace, scalar
from ..backend.indexing import unstack
from ..backend.linalg import dot
from .curvature import Curvature
from .objective import Objective, Point
from .optimality import Certificate
from .penalty import Penalty
from .separation import Escape, SeparationWatch

SOON = 8  # most fits have ended after this many steps
POLISH = 12  # the most steps taken after the certificate first holds
LOOK_EVERY = 5  # steps between looks for separation after that, since each costs a pass

# Steps are measured as a share of the predictor's size.
LONG = 1e-4  # a longer step is not mere polish
MOVING = 10 * LONG  # a longer one is still on its way, if it gains anything
ADRIFT = 200 * LONG  # a longer one is never put down to rounding

STALLED = 0.6  # a step that leaves this share of both the violation and the step has stalled
LOSS_ROUNDING = 30  # in units of eps
GAINFUL = 1e-2  # a step that promises this share of the misfit is a gain
SNUG = 0.03  # residuals below this share of the predictor ask for a step as small beside them
SNUGGEST = 1e-4  # but never for less than this share of its tolerance

# The last step is found but not taken, so it is the coefficients' error. Its limit, in units of
# the tolerance, buys further digits where they are cheap.
EXACT_STEP = 0.03  # a Newton step with an exact matrix doubles the digits
PRODUCTS_STEP = 1.0  # products cost little
DEAR_STEP = 10.0  # a matrix is dear, or a path multiplies the cost
SINGLE_STEP = 0.1  # the one digit that single precision can spare, for a column with a far row
LEVER = 1000  # the most by which an intercept is polished beyond the tolerance

# No subproblem is solved to a smaller share of the tolerance than this.
FINEST = 0.01
FINEST_BY_PRODUCTS = 0.3  # along a path, where each digit costs products


@dataclass(frozen=True)
class Control:
    tol: Array | float
    max_iter: Array | int  # may differ between members
    # Called after each step with theta, the objective and the optimality.
    callback: Callable[[Array, Array, Array], None] | None = None
    # Whether the coefficients must settle too, or the certificate is enough; in an array, 1 or 0.
    polish: Array | bool = True


class Solution(NamedTuple):
    point: Point
    optimality: Array
    n_iter: Array
    converged: Array
    diverging: Array  # the parameters that run to infinity, (..., P)
    softness: Array  # see Quadratic.softness

    def after(self, earlier: "Solution", members: Array) -> "Solution":
        """This, as the sequel of ``earlier`` for some members. The others keep their verdict."""
        xp, whole = namespace(members), self._replace(n_iter=earlier.n_iter + self.n_iter)
        return Solution(
            self.point, *(xp.where(members, *pair) for pair in zip(whole[1:], earlier[1:]))
        )

    @jitted
    def verdict(self) -> tuple[Array, Array, Array]:
        """``converged``, ``n_iter`` and ``optimality`` as a result shows them: ``(...)``."""
        xp = namespace(self.n_iter)
        fields = self.converged, xp.astype(self.n_iter, xp.int32), self.optimality
        return tuple(scalar(field[..., 0]) for field in fields)


def stacked(solutions: Sequence[Solution]) -> Solution:
    """Solutions of one problem, along a first axis. Their Gram matrices are left behind."""
    xp, (points, *fields) = namespace(solutions[0].n_iter), zip(*solutions)
    point = Point(*map(xp.stack, [*zip(*points)][:5]))
    return Solution(point, *map(xp.stack, fields))


def unstacked(found: Solution) -> Iterator[Solution]:
    """One solution for each entry of the first axis."""
    count = found.n_iter.shape[0]

    def each(field: Array) -> Sequence[Array]:
        return unstack(field) if field.ndim == found.n_iter.ndim else [field] * count

    points = starmap(Point, zip(*map(each, found.point[:5])))
    return starmap(Solution, zip(points, *map(each, found[1:])))


class Tally(NamedTuple):
    """What each member has done so far. The figures are those of its last proposal."""

    running: Array
    n_iter: Array
    polished: Array  # the steps taken since the certificate first held
    step: Array  # see `_measure`
    optimality: Array
    loss: Array
    escape: Escape

    @classmethod
    def at(cls, point: Point) -> "Tally":
        zero = namespace(point.loss).zeros_like(point.loss)
        return cls(zero == 0, zero, zero, zero, zero, point.loss, Escape.none(point.theta))

    def stopped(self) -> "Tally":
        """Without a look at the next step, for those who were running."""
        step = namespace(self.step).where(self.running, 0.0, self.step)
        return self._replace(running=self.running & False, step=step)

    def stepped(self, stuck: Array) -> "Tally":
        n_iter = self.n_iter + namespace(stuck).astype(self.running, self.n_iter.dtype)
        return Tally(self.running & ~stuck, n_iter, *self[2:])


class Stopping:
    """Stop when the certificate holds and the next step would change next to nothing.

    A small step alone proves nothing. A small gradient alone is not the end either: on badly
    conditioned data the coefficients are still moving, and under separation the gradient fades
    while the steps keep their length for ever.
    """

    def __init__(self, curvature: Curvature, penalty: Penalty, control: Control) -> None:
        self.objective, self.penalty, self.control = curvature.objective, penalty, control
        self.watch = SeparationWatch(self.objective, penalty)
        self.step_tol = control.tol * _last_step(curvature)
        is_thrifty = curvature.on_path and curvature.by_products
        self.finest = control.tol * (FINEST_BY_PRODUCTS if is_thrifty else FINEST)

    def goal(self, certificate: Certificate) -> Array:
        """The certificate's scale, made finer for the intercept. See `Penalty.with_centres`."""
        xp, penalty, scale = self.objective.space.xp, self.penalty, certificate.scale
        if penalty.lever is None:
            return scale
        finer = xp.minimum(xp.maximum(penalty.yardstick / penalty.lever, scale / LEVER), scale)
        return xp.where(penalty.kinked, scale, finer)

    def update(
        self, k: Any, old: Tally, point: Point, certificate: Certificate, target: Array
    ) -> Tally:
        """Decide which members take the step to ``target``, which would be number k."""
        objective, xp, optimality = self.objective, self.objective.space.xp, certificate.optimality
        move, step = _measure(target, point.theta, certificate.eta_size, objective)
        certified, polished, escape = optimality <= self.control.tol, old.polished, old.escape
        # A NaN fails the last test. Infinity passes: it is a first step from a predictor of zero.
        running = old.running & (old.n_iter < self.control.max_iter) & (step >= 0)
        if maybe(certified) or k >= SOON:
            running = running & ~(certified & self._settled(old, point, move, step, certificate))
            long, due = old.running & (step > LONG), (k >= SOON) & (k % LOOK_EVERY == 0)
            if maybe(long) or due:
                escape = self.watch.follow(escape, point, move, long, optimality, old.running & due)
                running = running & ~escape.separated()
            polished = polished + xp.astype(certified & running, step.dtype)
        step = xp.where(old.running, step, old.step)
        return Tally(running, old.n_iter, polished, step, optimality, point.loss, escape)

    def solution(
        self, tally: Tally, point: Point, certificate: Certificate, softness: Array
    ) -> Solution:
        optimality, long, escape = certificate.optimality, tally.step > LONG, tally.escape
        converged = optimality <= self.control.tol
        if maybe(long):
            escape = self.watch.conclude(escape, point, long, optimality)
            converged = converged & ~((tally.polished >= POLISH) & (tally.step > MOVING))
        converged = converged & ~escape.separated()
        return Solution(point, optimality, tally.n_iter, converged, escape.diverging, softness)

    def _settled(
        self, old: Tally, point: Point, move: Array, step: Array, certificate: Certificate
    ) -> Array:
        """Whether the step is negligible, or rounding lets it shrink no further."""
        xp, eps = self.objective.space.xp, self.objective.space.eps
        negligible = _is_negligible(step, point, certificate.eta_size, self.step_tol)
        if self.penalty.lever is not None:
            met = certificate.violation <= self.control.tol * self.goal(certificate)
            negligible = negligible & xp.all(met, axis=-1, keepdims=True)
        if not maybe(~negligible):
            return negligible
        stalled = (certificate.optimality > STALLED * old.optimality) & (step > STALLED * old.step)
        gaining = abs(point.loss - old.loss) > LOSS_ROUNDING * eps * abs(point.loss)
        # In a nearly exact fit the loss cannot show a gain, but the step's share of the misfit can.
        promised = dot(xp.maximum(certificate.violation, 0.0), abs(move))
        misfit = self.objective.sqrt_weight * (point.score**2 / point.stiffness)[..., :1]
        gaining = gaining | (promised > GAINFUL * misfit)
        stalled = stalled & (old.polished > 0) & (step < ADRIFT)
        stalled = stalled & ~(gaining & (step > MOVING))
        return negligible | stalled | (old.polished >= POLISH * self.control.polish)


def _last_step(curvature: Curvature) -> float:
    if not curvature.objective.space.is_double:
        can_spare = curvature.cheap and not (curvature.on_path or curvature.traced)
        return SINGLE_STEP if can_spare else 1.0
    if curvature.on_path:
        return DEAR_STEP
    return PRODUCTS_STEP if curvature.by_products else EXACT_STEP if curvature.cheap else DEAR_STEP


@jitted
def _measure(
    target: Array, theta: Array, eta_size: Array, objective: Objective
) -> tuple[Array, Array]:
    """The move, and the most that any one parameter's share of it changes its predictor."""
    move = target - theta
    return move, objective.space.xp.max(
        abs(move) * objective.spreads / eta_size, axis=-1, keepdims=True
    )


@jitted
def _is_negligible(step: Array, point: Point, eta_size: Array, tol: Array | float) -> Array:
    """Where the residuals are small beside the predictor, as for y = 1e5 +- 1, so is the limit."""
    spread = (point.score / point.stiffness)[..., :1] / eta_size[..., :1]
    return step <= tol * namespace(step).where(spread < SNUG, spread / SNUG + SNUGGEST, 1.0)
