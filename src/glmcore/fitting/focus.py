"""A second look at a fit in which some rows may be hiding behind others.

The solver centres and measures each column over all rows, as if they all bent the loss alike. A far
row that is fitted perfectly does not bend it at all, yet it sets its column's centre and norm. A
group with huge means or weights sets the yardstick for a small one. So where the solver's last
model hints at either, the problem is posed again in terms of the rows that bend, and solved on.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..backend import Array, concat_last, jitted, namespace
from ..backend.linalg import dot
from ..operators.rows import Chunk, Rows
from ..operators.shifted import shift
from ..solvers.influence import Influence, only_for, solve_closely
from ..solvers.objective import UNEVEN, Objective, Point, Walls, lopsided
from ..solvers.optimality import default_tol
from ..solvers.penalty import Penalty, soft_threshold
from ..solvers.separation import separating
from ..solvers.stopping import Control, Solution
from .audit import audited
from .bounds import at_bounds
from .existence import if_confirmed, towards_bounds, unless_separated
from .setup import FAR, Setup, _centre

ROUNDS = 8  # each uncovers far rows of one order of magnitude, or more
SHRUNK = 30  # a column has far rows if its spread is this much smaller without those that faded
MOVED = 0.1  # a parameter that changes by this share outdates the yardsticks
SETTLED = 2  # a round of no more steps than this began at its answer, or cannot find one
CANCELLED = 10  # an intercept is in doubt if undoing the centring costs it this many tolerances
DUST = 1.5  # an effect below this power of eps cannot reach the last digit of any predictor
SLOW = 15  # a fit of this many steps may have crawled to the tolerance, with no digit to spare
BENDING, UNFADED = range(2)  # the two ways in which `_with_influence` weighs rows


def suspects(setup: Setup, solution: Solution) -> Array:
    """The members that `refocus` looks at, ``(..., 1)``. Finding them takes no pass of its own."""
    return _is_unusual(setup, solution) | (solution.n_iter >= SLOW)


def _is_unusual(setup: Setup, solution: Solution) -> Array:
    objective, unusual = setup.objective, _doubtful(setup, solution)
    if 2 * objective.size > objective.n:  # with so many free columns, most labels separate
        free = objective.space.xp.count_nonzero(setup.penalty.weightless, axis=-1, keepdims=True)
        unusual = unusual | (2 * free > objective.n)
    return unusual if objective.edges is None else unusual | _is_on_edge(solution)


def _is_on_edge(solution: Solution) -> Array | bool:
    return solution.point.edge_rows is not None and solution.point.edge_rows > 0


def _doubtful(setup: Setup, solution: Solution) -> Array:
    objective, has_unit = setup.objective, bool(setup.objective.loss.unit)
    doubtful = _is_lopsided(solution, objective, objective.uneven, has_unit)
    if has_unit and setup.penalty.l2 is not None:
        doubtful = doubtful | _has_dust(solution.point.theta, setup.penalty.l2, objective)
    return doubtful if has_unit else doubtful | _intercept_cancels(setup, solution.point.theta)


@jitted
def _has_dust(theta: Array, l2: Array, objective: Objective) -> Array:
    """Whether a ridged coefficient is mere rounding, as it is if all of its rows have faded."""
    xp, effect = objective.space.xp, abs(theta) * objective.spreads
    return xp.any((l2 > 0) & (effect > 0) & (effect < objective.space.eps), axis=-1, keepdims=True)


@jitted
def _is_lopsided(solution: Solution, objective: Objective, uneven: Array, has_unit: bool) -> Array:
    soft = lopsided(objective.space)
    doubtful = (solution.softness > soft) | uneven | ~solution.converged
    if has_unit:  # a far row's term would excuse any gradient as rounding
        return doubtful | (objective.predictor_sizes(solution.point.theta)[..., :1] > soft)
    return doubtful


def refocus(
    setup: Setup, solution: Solution, control: Control, penalty: Callable[[], Penalty] | None = None
) -> tuple[Setup, Solution]:
    """The same model and its solution, with other centres and yardsticks if the rows need them.

    ``penalty`` makes the penalty that was solved for, if that is not the setup's.
    """
    given, first, xp = setup, solution.point.theta, setup.objective.space.xp
    unusual, slow = _is_unusual(setup, solution), solution.n_iter >= SLOW
    if not bool(xp.any(unusual | slow)):
        return setup, solution
    solved = setup.penalty if penalty is None else penalty()
    if bool(xp.any(unusual)):
        setup, solution = _reviewed(setup, solved, solution, control, unusual, unusual & False)
    changed = xp.any(solution.point.theta != first, axis=-1, keepdims=True)
    risky = slow | changed | given.objective.uneven | _is_on_edge(solution)
    verdict = audited(given, setup, solved, solution, risky, control.tol)
    unfinished = solution.converged & ~verdict.converged & xp.isfinite(verdict.optimality)
    if not bool(xp.any(unfinished)):
        return setup, verdict
    control = _reporting_for(given, setup, control)
    setup, solution = _reviewed(setup, solved, verdict, control, unfinished, unfinished)
    return setup, audited(given, setup, solved, solution, unfinished, control.tol)


def _reviewed(
    setup: Setup,
    solved: Penalty,
    solution: Solution,
    control: Control,
    members: Array,
    unfinished: Array,
) -> tuple[Setup, Solution]:
    """Solve on for those ``members`` that need it, and ask whether they have an optimum at all."""
    xp, steps = setup.objective.space.xp, solution.n_iter
    solution = if_confirmed(setup, solved, solution)
    setup, solution = _second_look(setup, solved, solution, control, members, unfinished)
    if solution.n_iter is not steps:  # the second look may have been misled in the same way
        solution = if_confirmed(setup, solved, solution)
    separated = xp.any(solution.diverging, axis=-1, keepdims=True)
    faded = members & (solution.optimality <= control.tol**0.5) & ~separated
    solution = unless_separated(setup, solved, solution, faded)
    directions = partial(towards_bounds, setup, solved, faded)
    return setup, at_bounds(setup, solution, control, lambda: solved, directions)


def _second_look(
    setup: Setup,
    solved: Penalty,
    solution: Solution,
    control: Control,
    members: Array,
    unfinished: Array,
) -> tuple[Setup, Solution]:
    """In rounds, while rows are hidden. Members that are ``unfinished`` need no such evidence."""
    xp, soft = setup.objective.space.xp, lopsided(setup.objective.space)
    given, cancels = setup, _intercept_cancels(setup, solution.point.theta)
    doubtful = members & _doubtful(setup, solution)
    checked = doubtful & False
    for _ in range(ROUNDS):
        doubtful = doubtful & (solution.converged | (solution.n_iter < control.max_iter))
        if not bool(xp.any(doubtful)):
            break
        drowned, faded = only_for(doubtful, _census, setup.objective, solution.point)
        fading = faded & (solution.optimality <= control.tol)
        spoilt = ~solution.converged & (unfinished | fading | (solution.softness > soft**2))
        separated = xp.any(solution.diverging, axis=-1, keepdims=True)
        hidden = (drowned | cancels | spoilt | (faded & setup.objective.uneven)) & ~separated
        if not bool(xp.any(doubtful & (hidden | faded))):
            break
        plain = setup.without_basis()
        theta = setup.to_plain(solution.point.theta)
        influence = Influence.at(plain.objective, solution.point._replace(theta=theta))
        focused, theta, idle = _recentred(plain, influence, doubtful, cancels)
        shrunk = focused.objective.norms * SHRUNK < setup.objective.norms
        far = xp.any(shrunk, axis=-1)
        if setup.has_basis and not bool(xp.any(far)):  # it is given up only for far rows
            focused, theta, idle = setup, solution.point.theta, idle & False
        lone = xp.any(idle & ~solved.weightless & (theta != 0), axis=-1, keepdims=True)
        doubtful = doubtful & (hidden | (lone & ~separated) | far[..., None])
        doubtful = doubtful & ~(checked & ~far[..., None])
        if setup.has_basis and setup.objective.edges is not None:
            doubtful = doubtful & ~separated  # without it, the springs' rounding hides the way out
        if not bool(xp.any(doubtful)):
            break

        objective = focused.objective
        point = objective.evaluate(theta)._replace(edge_rows=solution.point.edge_rows)
        steps = xp.where(doubtful, control.max_iter - solution.n_iter, 0.0)
        inner = replace(_reporting_for(given, focused, control), max_iter=steps)
        found = solve_closely(objective, solved, point, inner)
        found = _with_idle_columns(objective, solved, _without_dust(objective, solved, found), idle)
        setup, solution = focused, _merged(doubtful, found, solution)
        # A verdict stands once the point that the yardsticks were taken at has hardly moved.
        change, effect = (abs(v) * objective.spreads for v in (found.point.theta - theta, theta))
        moved = xp.any(change > MOVED * (effect + objective.loss.unit), axis=-1, keepdims=True)
        # On a wall the yardsticks were taken again at the end, and another round is dear.
        checked = found.converged & objective.uneven & _is_on_edge(found)
        doubtful = unfinished = doubtful & (found.n_iter > SETTLED) & (moved | ~found.converged)
    return setup, solution


def _census(objective: Objective, point: Point) -> tuple[Array, Array]:
    return Influence.at(objective, point).census(objective, min(UNEVEN, lopsided(objective.space)))


def _without_dust(objective: Objective, penalty: Penalty, found: Solution) -> Solution:
    """A coefficient too small to move any predictor is whatever its ridge makes of its gradient.

    Each step leaves its own rounding there instead.
    """
    if penalty.l2 is None or penalty.matrix is not None:
        return found
    xp, point = objective.space.xp, found.point
    exact = soft_threshold(-point.gradient, penalty.strength) / (2 * penalty.l2)
    size = xp.maximum(abs(point.theta), abs(exact)) * objective.spreads
    dust = size < objective.space.eps**DUST * objective.loss.unit
    theta = penalty.project(xp.where(dust, exact, point.theta))
    return found._replace(point=point._replace(theta=theta))


def _with_idle_columns(
    objective: Objective, penalty: Penalty, found: Solution, idle: Array
) -> Solution:
    """Columns that vary only in faded rows may separate, unseen by a step."""
    xp = objective.space.xp
    direction = xp.where(idle, found.point.theta, 0.0)
    diverging = separating(objective, penalty, direction, objective.space.eps, None)
    converged = found.converged & ~xp.any(diverging, axis=-1, keepdims=True)
    return found._replace(converged=converged, diverging=found.diverging | diverging)


def _reporting_for(given: Setup, focused: Setup, control: Control) -> Control:
    """The callback knows only the centres that it was made for."""
    if (report := control.callback) is None:
        return control
    return replace(
        control,
        callback=lambda theta, *rest: report(
            given.from_plain(_moved(focused.to_plain(theta), focused, given)), *rest
        ),
    )


def _moved(theta: Array, old: Setup, new: Setup) -> Array:
    """The same coefficients, with the intercepts that go with other centres."""
    pieces = []
    for before, after in zip(old.layouts, new.layouts):
        coef = theta[..., before.first : before.first + before.p]
        if before.center is not None:
            change = dot(coef, after.center - before.center)
            pieces.append(theta[..., before.start : before.first] + change)
        pieces.append(coef)
    return concat_last(pieces)


def _intercept_cancels(setup: Setup, theta: Array) -> Array | bool:
    """Whether undoing the centring leaves too few digits of an intercept that has y's units."""
    layout, space = setup.layouts[0], setup.objective.space
    if layout.center is None or setup.objective.loss.unit or layout.basis is not None:
        return False
    intercept = theta[..., :1] - dot(theta[..., 1 : 1 + layout.p], layout.center)
    return space.eps * abs(theta[..., :1]) > CANCELLED * default_tol(space) * abs(intercept)


def _recentred(
    setup: Setup, influence: Influence, members: Array, cancels: Array | bool
) -> tuple[Setup, Array, Array]:
    """Centre each column on the rows that bend, and measure it on those that have not faded.

    Returns the setup, theta in its terms, and the columns that are constant on those rows.
    """
    objective, space, xp = setup.objective, setup.objective.space, setup.objective.space.xp
    weighted = setup.data.rows.map(_with_influence, setup.moments, influence)
    layouts, moments, spreads = [], [], []
    for k, (layout, old) in enumerate(zip(setup.layouts, setup.moments)):
        if old is None:
            spreads.append(_moments(weighted, k, UNFADED, False, space.eps)[1])
        else:
            bending, unfaded = (
                _moments(weighted, k, i, True, space.eps) for i in (BENDING, UNFADED)
            )
            # No row bends where all that are left have a loss that is a straight line.
            mean, spread = (
                xp.where(xp.isfinite(bending[0]), *two) for two in zip(bending, unfaded)
            )
            usable = members & xp.isfinite(mean)
            far = usable & (abs(mean) > FAR * spread)
            kept = space.zeros(layout.p) if old.shift is None else old.shift
            amount = xp.where(usable, xp.where(far, mean, 0.0), kept)
            rest = xp.where(usable, xp.where(far | cancels, 0.0, mean), old.mean)
            old = old._replace(shift=amount if bool(xp.any(amount != 0)) else None, mean=rest)
            spreads += [space.full(1.0, 1), unfaded[1]]
            layout = layout._replace(center=amount + rest)
        layouts.append(layout)
        moments.append(old)
    spread = concat_last(spreads)
    # A column that is constant on those rows is one that separates. It keeps its norm.
    norms = xp.where(members & (spread > 0), spread * objective.sqrt_weight, objective.norms)
    objective = replace(objective, rows=setup.data.rows.map(_centre, moments), norms=norms)
    focused = replace(setup, objective=objective, layouts=tuple(layouts), moments=moments)
    theta = _moved(influence.theta, setup, focused)
    if objective.edges is not None:
        walls = _rebased(objective.edges, weighted, focused, theta, members)
        focused = replace(focused, objective=replace(objective, edges=walls))
    return focused, theta, spread == 0


def _rebased(walls: Walls, weighted: Rows, setup: Setup, theta: Array, members: Array) -> Walls:
    """Let the rows that bend be the typical ones, by which nearness to a wall is judged."""
    space, xp = setup.objective.space, setup.objective.space.xp
    influence = Influence.at(setup.objective, setup.objective.evaluate(theta))
    total, eta, weight = setup.objective.rows.sum(_typical, influence)
    first = [space.full(1.0, 1)] * setup.layouts[0].first
    sizes = concat_last([*first, _moments(weighted, 0, BENDING, False, space.eps)[1]])
    sizes = concat_last([sizes, walls.sizes[..., sizes.shape[-1] :]])
    new = eta / total, total / weight, sizes
    members = members & (total > 0)
    return Walls(walls.at, *(xp.where(members, a, b) for a, b in zip(new, walls[1:])))


def _typical(chunk: Chunk, influence: Influence) -> tuple[Array, ...]:
    xp, bend = namespace(chunk.y), influence.of(chunk)[0].bend
    weight = chunk.total(xp.astype(bend > 0, bend.dtype))
    eta = xp.where(bend > 0, chunk.predictors(influence.theta)[0], 0.0)
    return xp.sum(bend, axis=-1, keepdims=True), dot(bend, eta), weight


def _with_influence(chunk: Chunk, moments: list, influence: Influence) -> tuple[Chunk, list]:
    """The caller's rows, with two kinds of weight for each predictor."""
    xp, rows = namespace(chunk.y), influence.of(_centre(chunk, moments))
    return chunk, [(row.bend, xp.astype(row.counts, row.bend.dtype)) for row in rows]


def _moments(weighted: Rows, k: int, kind: int, centred: bool, eps: float) -> tuple[Array, Array]:
    """The mean and spread of design k's columns. A spread that is only rounding is zero."""
    total, first, second = weighted.sum(_sums, k, kind, None)
    xp, mean = namespace(first), first / total * float(centred)
    far = mean**2 > FAR**2 * (second / total - mean**2)
    amount, rest = xp.where(far, mean, 0.0), mean
    if bool(xp.any(far)):
        total, first, second = weighted.sum(_sums, k, kind, amount)
        rest = first / total
    variance, noise = second / total - rest**2, (2 * eps * amount) ** 2 + eps**0.5 * rest**2
    return amount + rest, xp.sqrt(xp.where(variance > noise, variance, 0.0))


def _sums(part: tuple[Chunk, list], k: int, kind: int, amount: Array | None) -> tuple[Array, ...]:
    X, weights = part[0].designs[k], part[1][k][kind]
    X = X if amount is None else shift(X, amount)
    return X.space.xp.sum(weights, axis=-1, keepdims=True), X.rmatvec(weights), X.squares(weights)


def _merged(members: Array, new: Solution, old: Solution) -> Solution:
    """The other members took no step, so the new point is theirs too, and their verdict stays."""
    if old.point.edge_rows is not None:
        found = 0.0 if new.point.edge_rows is None else new.point.edge_rows
        edge_rows = namespace(members).where(members, found, old.point.edge_rows)
        new = new._replace(point=new.point._replace(edge_rows=edge_rows))
    return new.after(old, members)
