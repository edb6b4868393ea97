"""Adding the same number to one column's coefficient in every class changes no probability.

A ridge or a group settles that number. Where the penalty leaves it open, these rules do.
"""

import math
from typing import Any

from ...backend import Array, is_traced, maybe, namespace, side_by_side
from ...backend.linalg import diagonal
from ...data.checks import numbers_in
from ...fitting.setup import Setup
from ...operators.shared import by_predictor, end_to_end, with_axes
from ...solvers.penalty import Penalty
from ...solvers.problem import Point
from ...tables.frames import listed
from .posing import is_penalized


def split(setup: Setup, theta: Array) -> tuple[Array, Array]:
    """The caller's coef ``(count, ..., p)`` and intercept ``(count, ...)`` of each predictor."""
    first, xp = setup.layouts[0], namespace(theta)
    if all(own.center is first.center and own.basis is first.basis for own in setup.layouts):
        return first.split(by_predictor(theta, len(setup.layouts)))
    coefs, intercepts = zip(*(own.split(theta) for own in setup.layouts))
    return xp.stack(coefs), xp.stack(intercepts)


def join(setup: Setup, coef: Array, intercept: Array) -> Array:
    """The inverse of `split`, for a setup whose predictors have the same centres."""
    return end_to_end(setup.layouts[0].join(coef, intercept))


def settled(setup: Setup, penalty: Penalty, coef: Array, intercept: Array) -> tuple[Array, Array]:
    """Equally good estimates for all K classes, which do not depend on the solver's way.

    Without any penalty the first class is zero. Otherwise no class is special: what is unpenalized
    sums to zero. The L1 term is least when the median is zero, and with an even K it is equally low
    between the two middle values, of which the midpoint is taken, as glmnet does.
    """
    xp, count, layout = namespace(coef), coef.shape[0], setup.layouts[0]
    width = layout.first + layout.p
    own = penalty.restrict(setup.problem.space.arange((count - 1) * width, count * width))
    values = side_by_side([intercept[..., None]] * layout.first + [coef])
    lower, upper = own.bounds
    # A ridge or a group is least where the mean is zero, unless a matrix ties it to other columns.
    even, level = own.l1 == 0, own.l1 > 0
    level = level if own.l2 is None else level & (own.l2 == 0)
    level = level if own.groups is None else level & ~own.groups.members
    if own.matrix is not None:
        limited = xp.any(own.kinked | (lower > -math.inf) | (upper < math.inf), axis=-1)
        loose = (diagonal(own.matrix) == 0) | ~limited[..., None]
        even, level = even & loose, level & loose
    shift = xp.where(even, xp.mean(values, axis=0), 0.0)
    if count % 2 == 0 and maybe(level):
        middle = xp.sort(values, axis=0)[count // 2 - 1 : count // 2 + 1, ...]
        shift = xp.where(level, xp.mean(middle, axis=0), shift)
    if own.lower is not None:
        shift = xp.maximum(shift, xp.max(values, axis=0) - upper)
        shift = xp.minimum(shift, xp.min(values, axis=0) - lower)
    values = values - xp.where(is_penalized(own), shift, values[0, ...])
    values = xp.where(is_penalized(own), own.project(values), values)  # against rounding
    return values[..., layout.first :], values[..., 0] if layout.first else intercept


def estimates_of(setup: Setup, penalty: Penalty, theta: Array) -> tuple[Array, Array]:
    """``coef (..., K, p)`` and ``intercept (..., K)``."""
    xp, found = setup.problem.space.xp, split(setup, theta)
    if setup.problem.loss.reference:  # type: ignore[attr-defined]
        coef, intercept = (xp.concat([xp.zeros_like(v[:1, ...]), v]) for v in found)
    else:
        coef, intercept = settled(setup, penalty, *found)
    return xp.moveaxis(coef, 0, -2) + 0.0, xp.moveaxis(intercept, 0, -1) + 0.0


def given_start(setup: Setup, start: Any, point: Point) -> Array:
    """theta from the ``start`` argument: a fit, its coef, or its intercept beside its coef."""
    space, layout, count = setup.problem.space, setup.layouts[0], len(setup.layouts)
    xp, classes = space.xp, setup.data.description.family.classes  # type: ignore[attr-defined]
    if hasattr(start, "coef"):
        if getattr(start, "classes", None) != classes:
            raise ValueError(f"start is no multinomial fit of the classes {listed(classes)}")
        start = side_by_side([start.intercept[..., None]] * layout.first + [start.coef])
    given = start if is_traced(start) else numbers_in(space, start, "start")
    shapes = [(len(classes), layout.p), (len(classes), layout.first + layout.p)]
    if tuple(given.shape[-2:]) not in shapes or tuple(given.shape[:-2]) not in ((), setup.batch):
        raise ValueError(
            f"start has shape {tuple(given.shape)}, but the coefficients are "
            f"{(*setup.batch, *shapes[0])}; pass those, or those after a column of intercepts, or "
            "an earlier fit"
        )
    given = with_axes(xp.moveaxis(given, -2, 0), len(setup.batch) + 2)
    given = given[1:, ...] - given[:1, ...] if count < len(classes) else given
    coef = given[..., given.shape[-1] - layout.p :]
    if given.shape[-1] == layout.p:  # the intercepts stay where they are, at the columns' means
        head = by_predictor(point.theta, count)[..., : layout.first]
        coef, intercept = layout.split(side_by_side([head, coef]))
    else:
        intercept = given[..., 0]
    if count == len(classes):
        coef, intercept = settled(setup, setup.penalty, coef, intercept)
    return join(setup, coef, intercept)
