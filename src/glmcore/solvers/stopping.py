"""When to stop: once the certificate holds, and the next step would change next to nothing.

A small step alone proves nothing. A small gradient alone is not the end either: on ill-conditioned
data the coefficients are still moving, and under separation the gradient fades while the steps keep
their length for ever. The *size* of a step is the most that one parameter's move changes its
predictor, as a share of that predictor's size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..backend import Array, jitted, maybe, namespace
from ..backend.linalg import dot
from .objective import Objective, Point
from .optimality import Certificate
from .penalty import Penalty
from .scaling import Scaling
from .separation import Evidence, check_drift, check_step

MAX_POLISHING_STEPS = 12  # after the certificate first holds
LONG_STEP = 1e-4  # a longer step is more than polish, and may point to separation
MOVING_STEP = 1e-3  # a longer one that lowers the objective is still on its way
MAX_ROUNDING_STEP = 0.02  # a longer one is never put down to rounding
STALL_RATIO = 0.6  # a step has stalled if it leaves this share of both the violation and the step
SMALL_RESIDUAL = 0.03  # as a share of the predictor; see `_is_negligible`


@dataclass(frozen=True)
class Control:
    """Each number may be an array, with a value for each member."""

    tol: Array | float  # of the certificate
    max_iter: Array | int
    # It is called after each step, with theta, the objective and the optimality.
    callback: Callable[[Array, Array, Array], None] | None = None
    # The last step is found but not taken, so it is the error of the coefficients. This limits its
    # size, as a multiple of ``tol``. With infinity, the certificate alone decides.
    step_tol: Array | float = 0.03

    def through(self, convert: Callable[[Array], Array]) -> "Control":
        """For a solve in other parameters, which ``convert`` turns into the callback's."""
        if (callback := self.callback) is None:
            return self
        return replace(self, callback=lambda theta, *rest: callback(convert(theta), *rest))


class Status(NamedTuple):
    """What each member has done so far."""

    running: Array
    n_iter: Array
    n_polishing: Array  # the steps taken since the certificate first held, or the fit crawled
    failed: Array  # whether the last line search found no acceptable point
    step_size: Array  # this and the next two are those of the last proposal
    optimality: Array
    loss: Array
    evidence: Evidence  # of separation

    @classmethod
    def initial(cls, point: Point) -> "Status":
        zero, evidence = namespace(point.loss).zeros_like(point.loss), Evidence.none(point.theta)
        return cls(zero == 0, zero, zero, zero != 0, zero, zero, point.loss, evidence)


def before_step(
    objective: Objective,
    penalty: Penalty,
    control: Control,
    old: Status,
    point: Point,
    certificate: Certificate,
    target: Array,
) -> Status:
    """Decide which members take the step to ``target``."""
    xp, scaling, optimality = objective.space.xp, objective.scaling, certificate.optimality
    move, size = _measure(target, point.theta, scaling)
    # A size of NaN fails the last test. Infinity passes: that is a first step from eta = 0.
    running = old.running & (old.n_iter < control.max_iter) & (size >= 0)

    if maybe(certified := optimality <= control.tol):
        done = _is_negligible(size, point, scaling, control.tol * control.step_tol)
        if maybe(~done):
            done = done | _has_stalled(old, move, size, point, certificate, scaling)
        running = running & ~(certified & done)

    # Rounding in the Hessian can keep a fit crawling just short of the tolerance. That ends too.
    crawls = (abs(optimality - old.optimality) < optimality / 100) & (optimality < control.tol**0.5)
    running = running & (old.n_polishing < MAX_POLISHING_STEPS)
    polishes = running & (certified | crawls | (old.n_polishing > 0))
    n_polishing = old.n_polishing + xp.astype(polishes, size.dtype)

    long, steps = old.running & (size > LONG_STEP), xp.where(old.running, old.n_iter, 0.0)
    evidence = check_step(objective, penalty, old.evidence, point, move, long, optimality, steps)
    running = running & ~evidence.is_separated()
    last = xp.where(old.running, size, old.step_size), optimality, point.loss
    return Status(running, old.n_iter, n_polishing, old.failed, *last, evidence)


def after_step(status: Status, length: Array, certified: Array) -> Status:
    """Count the step. A failed line search gets one more try, as the Hessian may have changed."""
    failed = length == 0
    n_iter = status.n_iter + namespace(length).astype(status.running, length.dtype)
    stuck = failed & (status.failed | certified)
    return status._replace(running=status.running & ~stuck, n_iter=n_iter, failed=failed)


def verdict(
    objective: Objective, penalty: Penalty, control: Control, status: Status, point: Point
) -> tuple[Array, Array]:
    """Return whether each member has converged, and the parameters that run to infinity."""
    converged, evidence = status.optimality <= control.tol, status.evidence
    if maybe(long := status.step_size > LONG_STEP):
        evidence = check_drift(objective, penalty, evidence, point, long, status.optimality)
        moving = (status.n_polishing >= MAX_POLISHING_STEPS) & (status.step_size > MOVING_STEP)
        converged = converged & ~moving
    return converged & ~evidence.is_separated(), evidence.diverging


@jitted
def _measure(target: Array, theta: Array, scaling: Scaling) -> tuple[Array, Array]:
    move, eta_size = target - theta, scaling.per_parameter(scaling.predictor_sizes(theta))
    return move, scaling.space.xp.max(abs(move) * scaling.rms / eta_size, axis=-1, keepdims=True)


@jitted
def _is_negligible(size: Array, point: Point, scaling: Scaling, limit: Array | float) -> Array:
    """Where the residuals are small beside the predictor, as for y = 1e5 +- 1, so is the limit."""
    residual = point.residual_norm / point.curvature_norm  # in the units of eta
    share = (residual / scaling.predictor_sizes(point.theta))[..., :1] / SMALL_RESIDUAL
    return size <= limit * scaling.space.xp.where(share < 1, share + 1e-4, 1.0)  # never zero


def _has_stalled(
    old: Status, move: Array, size: Array, point: Point, certificate: Certificate, scaling: Scaling
) -> Array:
    """Whether rounding keeps the steps from shrinking any further."""
    xp, eps = scaling.space.xp, scaling.space.eps
    stalled = certificate.optimality > STALL_RATIO * old.optimality
    stalled = stalled & (size > STALL_RATIO * old.step_size) & (size < MAX_ROUNDING_STEP)

    # A long step still gains if the loss shows it. In a nearly exact fit the loss cannot, so the
    # most that the step could gain is also compared with 1% of sum(residual^2 / curvature).
    max_gain = dot(xp.maximum(certificate.violation, 0.0), abs(move))
    of_residuals = scaling.sqrt_weight * (point.residual_norm**2 / point.curvature_norm)[..., :1]
    gains = abs(point.loss - old.loss) > 30 * eps * abs(point.loss)
    gains = (gains | (100 * max_gain > of_residuals)) & (size > MOVING_STEP)
    return stalled & ~gains & (old.n_polishing > 0)
