"""Solving on in the terms of the rows that matter, where some rows hide the others.

The solver centres and measures each column over all rows, as if they had the same curvature. A far
row that is fitted perfectly has none, yet it sets its column's centre and norm. A group with huge
means or weights sets the scale for a small one. So the columns are centred again with the rows'
curvatures as weights, each gradient is measured against its own terms, and the solver goes on.
"""

import math
from dataclasses import replace
from functools import partial

from ...backend import Array, concat_last, namespace
from ...backend.linalg import cholesky, diagonal, max_condition, times, total
from ...operators.dense import Dense, densify
from ...operators.rows import Chunk, Rows
from ...operators.shifted import shift
from ...solvers.constrained.edges import domain_of
from ...solvers.objective import Objective, Point
from ...solvers.penalty import Penalty, soft_threshold
from ...solvers.plan import can_copy_densely
from ...solvers.separation import separating
from ...solvers.solution import Solution
from ...solvers.solver import solve
from ...solvers.stopping import Control
from ..rank import freely_mixed
from ..setup import FAR, Setup, centred, max_weight_ratio
from .candidate import Candidate, intercept_cancels, may_hide_rows, only_for
from .influence import Influence, with_termwise_scaling

MAX_ROUNDS = 8  # each uncovers far rows of one order of magnitude, or more
FAR_ROW_RATIO = 30  # a column has far rows if its norm is this much smaller without the faded rows


def recentre(fit: Candidate) -> Candidate:
    """Solve on, in rounds, for the members in which rows are hidden."""
    setup, penalty, solution, control, given, unusual, unverified = fit
    xp, cancels = setup.objective.space.xp, intercept_cancels(setup, solution.point.theta)
    members = unusual & may_hide_rows(setup, solution)
    for _ in range(MAX_ROUNDS):
        members = members & (solution.converged | (solution.n_iter < control.max_iter))
        if not bool(xp.any(members)):
            break
        quiet, faded = only_for(members, _find_hidden, setup.objective, solution.point)
        separated = solution.is_separated()
        hidden = (quiet | cancels | ~solution.converged | (faded & setup.uneven)) & ~separated
        if not bool(xp.any(members & (hidden | faded))):
            break

        new, theta, constant = _recentred(setup, solution.point, members, cancels)
        shrunk = FAR_ROW_RATIO * new.objective.scaling.norms < setup.objective.scaling.norms
        far = xp.any(shrunk, axis=-1, keepdims=True)
        if setup.has_basis and not bool(xp.any(far)):  # a basis is given up only for far rows
            new, theta, constant = setup, solution.point.theta, constant & False
        only_faded = xp.any(constant & ~penalty.unpenalized & (theta != 0), axis=-1, keepdims=True)
        members = members & (hidden | far | (only_faded & ~separated))
        if setup.has_basis and domain_of(setup.objective) is not None:
            members = members & ~separated  # without it, the multipliers' rounding hides separation
        if not bool(xp.any(members)):
            break

        steps = xp.where(members, control.max_iter - solution.n_iter, 0.0)
        inner = replace(control.through(partial(new.convert, to=given)), max_iter=steps)
        found = _solve_in_own_basis(new.objective, penalty, theta, inner)
        found = _with_constant_columns(new.objective, penalty, found, constant)
        setup, solution, unverified = new, found.after(solution, members), unverified | members

        # The scales were taken at theta, so they hold only if the solution is near it.
        rms = new.objective.scaling.rms
        change, effect = abs(found.point.theta - theta) * rms, abs(theta) * rms
        moved = xp.any(10 * change > effect + new.objective.loss.unit, axis=-1, keepdims=True)
        members = members & (found.n_iter > 2) & (moved | ~found.converged)
    return fit._replace(setup=setup, solution=solution, unverified=unverified)


def _find_hidden(objective: Objective, point: Point) -> tuple[Array, Array]:
    return Influence.at(objective, point).find_hidden(objective, max_weight_ratio(objective.space))


def _recentred(
    setup: Setup, point: Point, members: Array, cancels: Array | bool
) -> tuple[Setup, Array, Array]:
    """Centre each column by the rows' curvatures, and take its norm over the rows that count.

    Return the setup, theta in its terms, and a mask of the columns that are constant on those rows.
    """
    plain, theta = setup.without_basis(), setup.to_plain(point.theta)
    space, xp, scaling = plain.objective.space, plain.objective.space.xp, plain.objective.scaling
    influence = Influence.at(plain.objective, point._replace(theta=theta))
    by_curvature, by_count = (
        plain.data.rows.map(_reweighted, plain.moments, influence, field)
        for field in ("curvature", "counts")
    )
    layouts, moments, spreads = list(plain.layouts), list(plain.moments), []
    for k, old in enumerate(plain.moments):
        counted = _moments(by_count, k, old is not None, space.eps)
        spreads += [counted[1]] if old is None else [space.full(1.0, 1), counted[1]]
        if old is None:
            continue
        curved = _moments(by_curvature, k, True, space.eps)  # NaN if every row's loss is linear
        mean, spread = (xp.where(xp.isfinite(curved[0]), *both) for both in zip(curved, counted))
        usable = members & xp.isfinite(mean)
        far = usable & (abs(mean) > FAR * spread)
        amount = 0.0 * mean if old.shift is None else old.shift
        amount = xp.where(usable, xp.where(far, mean, 0.0), amount)
        amount = xp.where(xp.isfinite(amount), amount, 0.0)
        rest = xp.where(usable, xp.where(far | cancels, 0.0, mean), old.mean)
        moments[k] = old._replace(shift=amount if bool(xp.any(amount != 0)) else None, mean=rest)
        layouts[k] = layouts[k]._replace(center=amount + rest)

    spread = concat_last(spreads)  # where it is zero the column separates, and keeps its norm
    norms = xp.where(members & (spread > 0), spread * scaling.sqrt_weight, scaling.norms)
    rows = plain.data.rows.map(centred, moments)
    objective = replace(plain.objective, rows=rows, scaling=replace(scaling, norms=norms))
    new = replace(plain, objective=objective, layouts=tuple(layouts), moments=moments)
    return new, plain.convert(theta, to=new), spread == 0


def _reweighted(chunk: Chunk, moments: list, influence: Influence, field: str) -> tuple:
    """The caller's rows, with a field of their `RowInfluence` as each predictor's weights."""
    space, rows = chunk.leading.space, influence.of(centred(chunk, moments))
    return chunk, [space.xp.astype(getattr(row, field), space.dtype) for row in rows]


def _moments(weighted: Rows, k: int, has_intercept: bool, eps: float) -> tuple[Array, Array]:
    """The mean and the spread of design k's columns. A spread that is only rounding is zero."""
    weight, first, second = weighted.sum(_sums, k, None)
    xp, mean = namespace(first), first / weight * float(has_intercept)
    far = mean**2 > FAR**2 * (second / weight - mean**2)
    amount, rest = xp.where(far, mean, 0.0), mean
    if bool(xp.any(far)):
        weight, first, second = weighted.sum(_sums, k, amount)
        rest = first / weight
    variance, noise = second / weight - rest**2, (2 * eps * amount) ** 2 + eps**0.5 * rest**2
    return amount + rest, xp.sqrt(xp.where(variance > noise, variance, 0.0))


def _sums(part: tuple[Chunk, list], k: int, amount: Array | None) -> tuple[Array, ...]:
    X, weights = part[0].designs[k], part[1][k]
    X = X if amount is None else shift(X, amount)
    return total(weights), X.rmatvec(weights), X.squares(weights)


def _solve_in_own_basis(
    objective: Objective, penalty: Penalty, theta: Array, control: Control
) -> Solution:
    """Solve with termwise scales, and with columns that are orthogonal if centring is not enough.

    A small reference level has no column of its own. It is the intercept less all other levels, a
    difference in which the large levels cancel. In the orthogonal basis it has a column.
    """
    xp, point, free = objective.space.xp, objective.evaluate(theta), freely_mixed(penalty)
    if (basis := _orthogonal_basis(objective, point, free)) is None:
        return solve(with_termwise_scaling(objective, penalty, point), penalty, theta, control)

    # The free parameters' values move into the offset, so that only their corrections are rounded.
    own, scaling = xp.where(free, 0.0, theta), objective.scaling
    fixed = xp.where(free, theta - times(basis, own), 0.0)
    scaling = replace(scaling, base_size=scaling.predictor_sizes(fixed))
    turned = replace(objective, rows=objective.rows.map(_in_basis, basis, fixed), scaling=scaling)
    start = turned.evaluate(own)
    (squares,) = turned.rows.sum(_counted_squares, Influence.at(turned, start))
    norms = xp.sqrt(squares / objective.n) * scaling.sqrt_weight
    scaling = replace(scaling, norms=xp.where(squares > 0, norms, scaling.norms))
    turned = with_termwise_scaling(replace(turned, scaling=scaling), penalty, start)
    found = solve(turned, penalty, own, control.through(lambda phi: fixed + times(basis, phi)))
    phi = found.point.theta
    point = objective.evaluate(xp.where(free, fixed + times(basis, phi), phi))

    # The loud rows cancel in that basis only up to rounding, so it cannot resolve the quietest.
    quiet, _ = Influence.at(objective, point).find_hidden(objective, objective.space.eps**-1.4)
    lost = quiet & (found.condition * objective.space.eps > 1)
    optimality = xp.where(lost, math.inf, found.optimality)
    return found._replace(point=point, optimality=optimality, converged=found.converged & ~lost)


def _orthogonal_basis(objective: Objective, point: Point, free: Array) -> Array | None:
    """A T that makes the ``free`` columns of X T orthogonal, with the rows' noise as weights.

    The other columns lose what the free ones explain, which leaves their coefficients as they are.
    Return None if the columns are distinct enough already.
    """
    space, xp = objective.space, objective.space.xp
    if domain_of(objective) is not None or not can_copy_densely(objective, point.theta):
        return None
    (gram,) = objective.rows.sum(_noise_gram, Influence.at(objective, point))
    scale, identity = 1 / xp.sqrt(diagonal(gram)), space.eye(objective.size)
    gram = gram * scale[..., None] * scale[..., None, :]
    cross = xp.where(free[..., None] & ~free[..., None, :] & xp.isfinite(gram), gram, 0.0)
    gram = xp.where(free[..., None] & free[..., None, :] & xp.isfinite(gram), gram, identity)
    factors = (cholesky(gram + jitter * space.eps * identity) for jitter in (8, 128, 2048))
    factor = next((factor for factor in factors if factor is not None), None)
    if factor is None or bool(xp.all(diagonal(factor) ** 2 * max_condition(space) > 1)):
        return None
    scale = xp.where(xp.isfinite(scale), scale, 1.0)
    inverse = xp.linalg.inv((factor / diagonal(factor)[..., None, :]).mT)
    inverse = inverse - inverse @ (inverse.mT @ cross / diagonal(factor)[..., None] ** 2)
    return xp.where(identity == 1, 1.0, inverse * scale[..., None] / scale[..., None, :])


def _noise_gram(chunk: Chunk, influence: Influence) -> tuple[Array]:
    return (chunk.designs[0].gram(influence.of(chunk)[0].noise),)


def _in_basis(chunk: Chunk, basis: Array, fixed: Array) -> Chunk:
    """The product is formed row by row, so that large rows cancel before anything is summed."""
    (X,) = chunk.designs
    turned = Dense(densify(X).array @ basis, X.space)
    return chunk._replace(designs=(turned,), offset=chunk.predictors(fixed)[0])


def _counted_squares(chunk: Chunk, influence: Influence) -> tuple[Array]:
    (X,), (row,) = chunk.designs, influence.of(chunk)
    return (X.squares(X.space.xp.astype(row.counts, X.space.dtype)),)


def _with_constant_columns(
    objective: Objective, penalty: Penalty, found: Solution, constant: Array
) -> Solution:
    """Settle the columns that vary only in faded rows, which no step can feel.

    Without a penalty such a column may separate. Under a ridge its coefficient may be too small to
    move any predictor, and is then exactly what the ridge makes of its gradient.
    """
    xp, eps, theta = objective.space.xp, objective.space.eps, found.point.theta
    if penalty.l2 is not None and penalty.matrix is None:
        exact = soft_threshold(-found.point.gradient, penalty.strength) / (2 * penalty.l2)
        effect = xp.maximum(abs(theta), abs(exact)) * objective.scaling.rms
        theta = penalty.project(xp.where(effect < eps**1.5 * objective.loss.unit, exact, theta))
    diverging = separating(objective, penalty, xp.where(constant, theta, 0.0), eps)
    return found._replace(point=found.point._replace(theta=theta)).with_diverging(diverging)
