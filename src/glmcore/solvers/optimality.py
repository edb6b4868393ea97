"""The certificate: the largest violation of the KKT conditions, free of the columns' units."""

import math
from typing import NamedTuple

from ..backend import Array, Space, jitted
from ..backend.linalg import times
from .objective import Point
from .penalty import Penalty
from .scaling import Scaling

ROUNDING = 8  # a sum of products is off by less than this many eps of the size of its terms
L1_SCALE = 500  # times l1. At the default tolerance it allows a violation of 5e-6 of l1.
L1_LIMITS = (1e-3, 10)  # of a scale that comes from l1, as multiples of the usual scale


def default_tol(space: Space) -> float:
    return 1e-8 if space.is_double else 1e-5


class Certificate(NamedTuple):
    gradient: Array  # of the loss plus the ridge
    violation: Array  # of each parameter's KKT condition; see `Penalty.violation`
    scale: Array  # what each violation is divided by
    optimality: Array  # the largest of those ratios, or infinity if anything overflowed


@jitted
def certify(scaling: Scaling, penalty: Penalty, point: Point) -> Certificate:
    """Measure how far ``point`` is from satisfying the KKT conditions.

    Each violation is divided by the largest value that its entry of the gradient could have. With
    no penalty, the ratio is the cosine between a column and the residuals.
    """
    space, xp, theta = scaling.space, scaling.space.xp, point.theta
    gradient = penalty.add_ridge(point.gradient, theta)
    violation = penalty.violation(theta, gradient)

    eta_error = scaling.predictor_sizes(theta) * point.curvature_norm
    scale, noise = scaling.gradient_sizes(point.residual_norm, eta_error)
    if penalty.matrix is not None:
        noise = noise + times(abs(penalty.matrix), abs(theta))
    if not penalty.smooth:
        scale = _scale_under_l1(scaling, penalty, scale)
    # The residuals of an exact fit are pure rounding, so the scale must allow for rounding too.
    scale = scale + ROUNDING * space.eps / default_tol(space) * noise + space.tiny

    # Adding 0 * scale turns an infinite scale into NaN, so that it excuses nothing.
    worst = xp.max(xp.maximum(violation, 0.0) / scale + 0 * scale, axis=-1, keepdims=True)
    optimality = xp.where(xp.isfinite(worst + point.loss), worst, math.inf)
    return Certificate(gradient, violation, scale, optimality)


def _scale_under_l1(scaling: Scaling, penalty: Penalty, usual: Array) -> Array:
    """A lasso's violations matter in proportion to ``l1``, so that sets the scale, within limits.

    A parameter without an L1 term, such as the intercept, is held to the largest ``l1``.
    """
    xp, kinked, (least, most) = scaling.space.xp, penalty.kinked, L1_LIMITS
    l1 = xp.where(kinked, penalty.strength, penalty.max_strength / scaling.intercept_factor)
    ceiling = xp.where(kinked, most * usual, usual)
    return xp.minimum(xp.maximum(L1_SCALE * l1, least * usual), ceiling)
