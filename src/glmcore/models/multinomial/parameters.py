"""Between the solver's parameters and the estimates of each class."""

from typing import Any

from ...backend import Array, Space, concat_last, is_traced, namespace
from ...data.checks import numbers_in
from ...fitting.layout import Layout
from ...fitting.setup import Setup
from ...operators.shared import join_predictors, split_predictors, with_axes
from ...solvers.objective import Point
from ...solvers.penalty import Penalty
from ...tables.frames import listed
from .objective import best_shifts
from .posing import is_penalized


def _split(setup: Setup, theta: Array) -> tuple[Array, Array]:
    """The caller's coef ``(count, ..., p)`` and intercept ``(count, ...)`` of each predictor."""
    first, xp = setup.layouts[0], namespace(theta)
    if all(own.center is first.center and own.basis is first.basis for own in setup.layouts):
        return first.split(split_predictors(theta, len(setup.layouts)))
    coefs, intercepts = zip(*(own.split(theta) for own in setup.layouts))
    return xp.stack(coefs), xp.stack(intercepts)


def join(setup: Setup, coef: Array, intercept: Array) -> Array:
    """The inverse of `_split`, for a setup whose predictors have the same centres."""
    return join_predictors(setup.layouts[0].join(coef, intercept))


def _normalized(
    setup: Setup, penalty: Penalty, coef: Array, intercept: Array
) -> tuple[Array, Array]:
    """Equally good estimates for all K classes, which do not depend on the solver's way.

    Without any penalty the first class is zero. Otherwise no class is special: what is unpenalized
    sums to zero. The L1 term is least when the median is zero, and with an even K it is equally low
    between the two middle values, of which the midpoint is taken, as glmnet does.
    """
    xp, count, layout = namespace(coef), coef.shape[0], setup.layouts[0]
    values = concat_last([intercept[..., None]] * layout.first + [coef])
    shift = best_shifts(join_predictors(values), penalty, setup.objective.alike, True)  # type: ignore[attr-defined]
    moved = penalty.project(join_predictors(values - shift))  # against rounding
    values = xp.where(
        is_penalized(penalty), split_predictors(moved, count), values - values[0, ...]
    )
    return values[..., layout.first :], values[..., 0] if layout.first else intercept


def estimates_of(setup: Setup, penalty: Penalty, theta: Array) -> tuple[Array, Array]:
    """``coef (..., K, p)`` and ``intercept (..., K)``."""
    xp, found = setup.objective.space.xp, _split(setup, theta)
    if setup.objective.loss.reference:  # type: ignore[attr-defined]
        coef, intercept = (xp.concat([xp.zeros_like(v[:1, ...]), v]) for v in found)
    else:
        coef, intercept = _normalized(setup, penalty, *found)
    return xp.moveaxis(coef, 0, -2) + 0.0, xp.moveaxis(intercept, 0, -1) + 0.0


def start_of(
    start: Any, classes: tuple[Any, ...], layout: Layout, space: Space, batch: tuple[int, ...]
) -> Array:
    """The ``start`` argument as coef, or as that after a column of intercepts."""
    if hasattr(start, "coef"):
        if getattr(start, "classes", None) != classes:
            raise ValueError(f"start is no multinomial fit of the classes {listed(classes)}")
        start = concat_last([start.intercept[..., None]] * layout.first + [start.coef])
    if not is_traced(start):
        start = numbers_in(Space() if space.is_traced else space, start, "start")
    shapes = [(len(classes), layout.p), (len(classes), layout.first + layout.p)]
    fits = len(start.shape[:-2]) <= len(batch) and all(
        own in (1, size) for own, size in zip(start.shape[-3::-1], batch[::-1])
    )
    if tuple(start.shape[-2:]) not in shapes or not fits:
        raise ValueError(
            f"start has shape {tuple(start.shape)}, but the coefficients are "
            f"{(*batch, *shapes[0])}; pass those, or those after a column of intercepts, or an "
            "earlier fit"
        )
    return space.asarray(start)


def given_start(setup: Setup, start: Any, point: Point) -> Array:
    """theta from the ``start`` argument."""
    space, layout, count = setup.objective.space, setup.layouts[0], len(setup.layouts)
    xp, classes = space.xp, setup.data.description.family.classes  # type: ignore[attr-defined]
    given = start_of(start, classes, layout, space, setup.batch)
    given = with_axes(xp.moveaxis(given, -2, 0), len(setup.batch) + 2)
    given = given[1:, ...] - given[:1, ...] if count < len(classes) else given
    coef = given[..., given.shape[-1] - layout.p :]
    if given.shape[-1] == layout.p:  # the intercepts stay where they are, at the columns' means
        head = split_predictors(point.theta, count)[..., : layout.first]
        coef, intercept = layout.split(concat_last([head, coef]))
    else:
        intercept = given[..., 0]
    if count == len(classes):
        coef, intercept = _normalized(setup, setup.penalty, coef, intercept)
    return join(setup, coef, intercept)
