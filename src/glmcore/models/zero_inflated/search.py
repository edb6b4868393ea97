"""Where the solver starts on a zero-inflated model, and what to make of where it ends.

The plain count model lies on the edge of the zero-inflated one, where the inflation's intercept is
minus infinity and no Newton step can arrive. So it is fitted first. It gives the start, and it is
the answer when excess zeros do not improve on it.
"""

import math
from dataclasses import replace
from functools import partial

from ...backend import Array, Space, concat_last, jitted, namespace, scatter, to_numpy
from ...data.dataset import Data
from ...data.description import estimates_shape
from ...data.findings import BoundaryWarning
from ...data.response import family_name
from ...families import Family, Link
from ...families.base import Loss
from ...families.negative_binomial import EstimatedShape
from ...families.zero_inflated import ZeroInflated
from ...fitting.checks.run import run_checks
from ...fitting.diagnosis import diagnose, members
from ...fitting.pipeline import MAX_ITER, SHAPE, finish, prepare, shape_findings
from ...fitting.reparametrize import reparametrize
from ...fitting.setup import Setup, set_up
from ...operators.rows import Chunk
from ...solvers.objective import Point
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution, better_of
from ...solvers.solver import Solver
from ...solvers.stopping import Control
from ...solvers.working_set import expand_mask
from .runaways import with_runaways

TRIAL_STEPS = 30  # how long a fit may take to beat a plain fit that is a local optimum itself
DISCOUNT = 1000  # of the zeros' weights. Some stays: a column may be nonzero only where y is zero.
LEAST_PI = 0.01  # a start keeps this far from 0 and 1, where the loss is flat in the inflation
ROUNDINGS = 8  # of an objective, within which two fits are equally good
_LOOSELY = Control(0.01, 25, step_tol=math.inf)  # enough for a start


def set_up_inflated(data: Data, link: Link) -> Setup:
    """Pose the model on two designs, the count's and the inflation's."""
    loss = ZeroInflated(data.description.family.distribution, link)
    if estimates_shape(data.description.family):
        return set_up(loss, data.with_empty_design(), [*data.options, SHAPE])
    return set_up(loss, data, data.options)


def lowest_intercept(link: Link, space: Space) -> float:
    """What stands for minus infinity in theta: it leaves no trace in any sum."""
    return float(link(Space().full(math.sqrt(space.tiny))))


def solve_inflated(
    setup: Setup, family: Family, link: Link, control: Control, start: Array | None = None
) -> tuple[Setup, Solution, list[Warning]]:
    """Minimize, from ``start`` if that is better than our own. NaN in it means no opinion.

    The setup that comes back holds at their values the parameters that were not estimated.
    """
    space, xp = setup.objective.space, setup.objective.space.xp
    setup = setup.without_basis()
    plain, sums, solver, point = _from_plain_fit(setup, family, link, control)
    posed, dropped = reparametrize(setup, partial(solver.gram, point))
    if bool(xp.any(dropped)):
        posed = replace(posed, penalty=posed.penalty.pin(dropped), dropped=dropped)
    if posed is not setup:
        setup, control = posed, control.through(posed.to_plain)
        start = None if start is None else setup.from_plain(start)
        plain, sums, solver, point = _from_plain_fit(setup, family, link, control)
    point = _best_start(setup, family, link, solver, point, start)
    zeros, _, surplus = sums
    penalty = setup.penalty

    # `surplus` is the slope of the log-likelihood in a constant pi, at pi = 0.
    doubtful = (surplus <= 0) & (setup.layouts[1].center is not None)
    steps = xp.where(doubtful, xp.sign(zeros) * TRIAL_STEPS, math.inf)
    steps = xp.minimum(steps, float(control.max_iter))
    found = solver.solve(penalty, point, replace(control, max_iter=steps))
    unfinished = doubtful & ~found.converged & (_gain(found.point, plain.point, penalty) > 0)
    if bool(xp.any(unfinished)):
        steps = xp.where(unfinished, control.max_iter - found.n_iter, 0.0)
        more = solver.solve(penalty, found.point, replace(control, max_iter=steps))
        found = _either(unfinished, more._replace(n_iter=found.n_iter + more.n_iter), found)
    setup, found = finish(setup, solver, found, control)
    if setup.objective is not solver.objective:  # the plain fit must be in the new terms too
        plain, (_, _, surplus) = _count_fit(setup, family, Control(control.tol, MAX_ITER))
        doubtful = (surplus <= 0) & (setup.layouts[1].center is not None)
    found = with_runaways(setup, link, found)

    # Chance alone lets infinite coefficients gain a little, by singling out a zero or two.
    free = xp.astype(_inflation_mask(setup) & penalty.unpenalized, space.dtype)
    needed = xp.where(found.converged, 0.0, xp.sum(free, axis=-1, keepdims=True))
    absent = doubtful & ~(_gain(found.point, plain.point, penalty) > needed)
    if bool(xp.any(absent)):
        setup, found = _on_edge(setup, link, absent, plain, found)
        setup, found = run_checks(setup, setup.penalty, found, control)
    return setup, found, _findings(setup, family, found, control, absent)


def _findings(
    setup: Setup, family: Family, found: Solution, control: Control, absent: Array
) -> list[Warning]:
    findings, edge = diagnose(setup, found, control), to_numpy(absent)[..., 0]
    if edge.any():
        name = family_name(family.distribution)
        findings.append(
            BoundaryWarning(
                f"the data have no excess zeros{members(edge)}: their probability is 0, so this "
                f"is the plain {name} fit; use a model without zero inflation"
            )
        )
    return findings + shape_findings(found) if estimates_shape(family) else findings


def _from_plain_fit(
    setup: Setup, family: Family, link: Link, control: Control
) -> tuple[Solution, tuple[Array, ...], Solver, Point]:
    """The fit without inflation, its `_zero_sums`, and the start that follows from it."""
    plain, sums = _count_fit(setup, family, Control(control.tol, MAX_ITER))
    theta = _with_inflation(setup, link, plain.point.theta, sums[0], sums[1], rescale=True)
    # The information can be so far from the Hessian that its steps zigzag to the very end.
    solver = Solver(setup.objective, setup.penalty, always_observed=True)
    return plain, sums, solver, solver.evaluate(setup.penalty.project(theta))


def _best_start(
    setup: Setup,
    family: Family,
    link: Link,
    solver: Solver,
    point: Point,
    start: Array | None,
) -> Point:
    """The best of ``point``, the caller's start, and one more.

    ``point`` comes from the plain fit, which suits small means. With large ones the zeros distort
    that fit, but nearly all of them are excess, so a fit that discounts them is close.
    """
    space, xp, theta = setup.objective.space, setup.objective.space.xp, point.theta
    rough, (zeros, expected, _) = _count_fit(setup, family, _LOOSELY, discount=True)
    others = [_with_inflation(setup, link, rough.point.theta, zeros, expected, rescale=False)]
    if start is not None:
        # No step leads back from an earlier fit's pi = 0.
        stranded = _intercept_mask(setup) & (start <= lowest_intercept(link, space) / 2)
        others.append(xp.where(xp.isfinite(start) & ~stranded, start, theta))
    for other in others:
        point = better_of(solver.evaluate(setup.penalty.project(other)), point, setup.penalty)
    return point


def _inflation_mask(setup: Setup) -> Array:
    layout, position = setup.layouts[1], setup.objective.space.arange(0, setup.objective.size)
    return (position >= layout.start) & (position < layout.first + layout.p)


def _intercept_mask(setup: Setup) -> Array:
    layout, position = setup.layouts[1], setup.objective.space.arange(0, setup.objective.size)
    return (position >= layout.start) & (position < layout.first)


def _count_fit(
    setup: Setup, family: Family, control: Control, discount: bool = False
) -> tuple[Solution, tuple[Array, ...]]:
    """A fit without inflation, with zeros in theta for the inflation, and its `_zero_sums`."""
    objective, xp = setup.objective, setup.objective.space.xp
    (index,) = xp.nonzero(~_inflation_mask(setup))
    loss: Loss = family
    if estimates_shape(family):
        loss = EstimatedShape(family.link, family.distribution.kind)  # type: ignore[attr-defined]
    rows, kept = (
        objective.rows.map(_without_inflation),
        [0, *range(2, len(objective.scaling.widths))],
    )
    scaling = objective.scaling.restrict(index, tuple(objective.scaling.widths[k] for k in kept))
    base_size = xp.take(scaling.base_size, objective.space.indices(kept), axis=-1)
    own = rows.map(_discount_zeros) if discount else rows
    part = replace(objective, loss=loss, rows=own, scaling=replace(scaling, base_size=base_size))
    empty, penalty = xp.take(setup.empty, index, axis=-1), setup.penalty.restrict(index)
    plain = replace(setup, objective=part, penalty=penalty, empty=empty, layouts=setup.layouts[:1])
    plain, solver, point = prepare(plain, family, keep_basis=True)
    found = solver.solve(plain.penalty, point, control)
    point = found.point._replace(theta=scatter(found.point.theta, index, objective.size))
    sums = rows.sum(_zero_sums, loss, found.point.theta)
    return found._replace(
        point=point, diverging=expand_mask(found.diverging, index, objective.scaling)
    ), sums


def _without_inflation(chunk: Chunk) -> Chunk:
    return chunk._replace(designs=(chunk.designs[0], *chunk.designs[2:]))


def _discount_zeros(chunk: Chunk) -> Chunk:
    weights = chunk.prior()
    return chunk._replace(
        weights=namespace(weights).where(chunk.y == 0, weights / DISCOUNT, weights)
    )


@jitted
def _zero_sums(chunk: Chunk, loss: Loss, theta: Array) -> tuple[Array, Array, Array]:
    """The zeros seen, the zeros expected, and the sum of ``[y = 0] / P(0) - 1``."""
    xp, zero = namespace(theta), chunk.y == 0
    surprise = loss.evaluate(0 * chunk.y, chunk.predictors(theta)).loss
    return (
        chunk.total(xp.astype(zero, theta.dtype)),
        chunk.total(xp.exp(-surprise)),
        chunk.total(xp.where(zero, xp.expm1(surprise), -1.0)),
    )


def _with_inflation(
    setup: Setup, link: Link, theta: Array, zeros: Array, expected: Array, rescale: bool
) -> Array:
    """Add a constant pi for the unexpected zeros. ``rescale`` keeps the response's mean."""
    xp, total = namespace(theta), setup.objective.scaling.sqrt_weight**2
    pi = xp.where(expected < total, (zeros - expected) / (total - expected), 0.0)
    # A count fit has bent to explain excess zeros, so that figure is too low.
    pi = xp.clip(xp.maximum(pi, zeros / total / 2), LEAST_PI, 1 - LEAST_PI)
    theta = xp.where(_intercept_mask(setup), link(pi), theta)
    if not rescale or setup.layouts[0].center is None:
        return theta
    return concat_last([theta[..., :1] - xp.log1p(-pi), theta[..., 1:]])


def _gain(new: Point, old: Point, penalty: Penalty) -> Array:
    """By how much more than rounding the objective is lower at ``new``."""
    before, after = (point.loss + penalty.value(point.theta) for point in (old, new))
    size = abs(before) + old.residual_norm[..., :1] ** 2
    return before - after - ROUNDINGS * Space.of(before).eps * size


def _either(mask: Array, first: Solution, second: Solution) -> Solution:
    xp = namespace(mask)
    point = first.point.map(partial(xp.where, mask), second.point)
    return Solution(point, *(xp.where(mask, a, b) for a, b in zip(first[1:], second[1:])))


def _on_edge(
    setup: Setup, link: Link, chosen: Array, plain: Solution, found: Solution
) -> tuple[Setup, Solution]:
    """Give the ``chosen`` members the plain fit, and hold their inflation there."""
    objective, space, xp = setup.objective, setup.objective.space, setup.objective.space.xp
    theta = xp.where(_intercept_mask(setup), lowest_intercept(link, space), plain.point.theta)
    held = chosen & _inflation_mask(setup)
    lower, upper = (xp.where(held, theta, bound) for bound in setup.penalty.bounds)
    setup = replace(setup, penalty=replace(setup.penalty, lower=lower, upper=upper))
    return setup, _either(chosen, plain._replace(point=objective.evaluate(theta)), found)
