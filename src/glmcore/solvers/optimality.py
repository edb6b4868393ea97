"""The certificate: the largest violation of the KKT conditions, free of the columns' units."""

import math
from typing import NamedTuple

from ..backend import Array, Space, concat_last, jitted
from ..backend.linalg import times
from .objective import Objective, Point
from .penalty import Penalty

ROUNDING = 8  # of a gradient entry, in units of eps times the size of its terms
STRICTEST, LOOSEST = 1e-3, 10  # limits of a yardstick from l1, as multiples of the cosine's
NEAR_WALL = 100  # curvature that counts towards rounding, as a multiple of a typical row's


def default_tol(space: Space) -> float:
    return 1e-8 if space.is_double else 1e-5


class Certificate(NamedTuple):
    gradient: Array  # of the loss and the quadratic penalty
    violation: Array  # see Penalty.violation
    scale: Array  # what each violation is measured against
    optimality: Array  # the largest violation / scale; infinite if anything overflowed
    eta_size: Array  # the typical size of the terms that add up to each parameter's predictor


@jitted
def certify(objective: Objective, penalty: Penalty, point: Point) -> Certificate:
    """Measure how far ``point`` is from satisfying the KKT conditions.

    A gradient entry is the inner product of a column with the rows' derivatives, so it is
    measured against the product of their norms: the ratio is a cosine. Under an L1 penalty
    the natural yardstick is the penalty, so a multiple of it takes that product's place, within
    limits. A parameter that it spares, such as the intercept, is held to the largest ``l1``.
    Last comes the rounding error of the gradient, without which an exact fit, whose derivatives
    are pure rounding, could never be certified.
    """
    space, theta = objective.space, point.theta
    xp = space.xp
    gradient = penalty.add_ridge(point.gradient, theta)
    violation = penalty.violation(theta, gradient)

    eta_size = objective.per_parameter(objective.predictor_sizes(theta))
    scale = objective.norms * objective.per_parameter(point.score)
    stiffness = point.stiffness
    if objective.edges is not None:  # unbounded curvature there would excuse any gradient
        limit = NEAR_WALL * objective.sqrt_weight * objective.edges.information
        stiffness = concat_last([xp.minimum(stiffness[..., :1], limit), stiffness[..., 1:]])
    noise = scale + objective.norms * eta_size * objective.per_parameter(stiffness)
    if objective.yardsticks is not None:
        scale = xp.minimum(scale, objective.yardsticks.scale)
        noise = scale + objective.yardsticks.noise
    if penalty.matrix is not None:
        noise = noise + times(xp.abs(penalty.matrix), xp.abs(theta))
    if not penalty.smooth:
        most = xp.where(penalty.kinked, LOOSEST * scale, scale)
        scale = xp.minimum(xp.maximum(penalty.yardstick, STRICTEST * scale), most)
    scale = scale + ROUNDING * space.eps / default_tol(space) * noise + space.tiny

    worst = xp.max(xp.maximum(violation, 0.0) / scale + 0 * scale, axis=-1, keepdims=True)
    optimality = xp.where(xp.isfinite(worst + point.loss), worst, math.inf)
    return Certificate(gradient, violation, scale, optimality, eta_size)
