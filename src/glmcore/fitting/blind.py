"""`solve_glm` under a trace, where no value can be looked at and every shape is fixed.

The solver is the same. What differs is around it. Collinear columns are judged by masks. And rows
that hide behind others, for which `refocus` would pose the problem anew, get some more steps and
then a stricter verdict.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import array_api_extra as xpx

from ..backend import Array, repeat
from ..backend.linalg import diagonal, times
from ..families import Family
from ..families.base import Loss
from ..operators.base import Operator
from ..operators.basis import Basis, exact_product
from ..operators.dense import Dense
from ..operators.design import with_intercept
from ..operators.rows import Chunk, LocalRows
from ..solvers.curvature import Curvature
from ..solvers.objective import Objective, Point
from ..solvers.optimality import ROUNDING, certify, default_tol
from ..solvers.penalty import Penalty
from ..solvers.rank import judge_blindly, unrestrained
from ..solvers.springs import count
from ..solvers.stopping import Control, Solution
from ..solvers.working_set import solve
from .conditioning import digit_sums, gram_schmidt, precision
from .setup import Setup, pooled
from .start import better_start, null_start

MORE_STEPS = 10  # for a member whose certificate holds while some row is still moving
QUICK = 1e7  # n p^2, up to which the columns are orthogonalized in milliseconds
STILL = 100  # a row is still if the next step would move it by less than this many tolerances
UNHEARD = 1000  # in eps of an average row's curvature: less is lost in the Gram matrix
FELT = 0.01  # softness times eps, below which the matrix's ridge has no part in a step
DROPPED = 1000  # in tolerances, the most that the gradient of a column which was left out may be


def with_rank(setup: Setup) -> Setup:
    """The setup in a basis that keeps its digits, with its collinear parameters held at zero.

    The basis is the identity unless the Gram matrix leaves a doubt. Members that share X share it.
    """
    objective, penalty, layout = setup.objective, setup.penalty, setup.layouts[0]
    space, xp, p, own = objective.space, objective.space.xp, layout.p, setup.moments[0]
    chunk, part = setup.centred_rows("a trace"), slice(layout.first, layout.first + p)
    given: Any = setup.data.in_memory("a trace").designs[0]
    shift = (space.zeros(p) if own is None or own.shift is None else own.shift)[..., None, :]
    free = unrestrained(penalty) & ~setup.empty
    if penalty.matrix is not None:
        free = free & (diagonal(penalty.matrix) == 0)
    weights, chosen = pooled(chunk.prior(), given), pooled(~free[..., part], given) == 0
    # Orthogonalizing finds collinear columns too, but slowly, for all members at once, and with no
    # regard to a penalty's matrix. Where that will do, elimination need not be compiled.
    is_plain = not setup.batch and penalty.matrix is None and len(setup.layouts) == 1
    eliminates = not is_plain or objective.n * p**2 > QUICK

    def posed(X: Array, T: Array) -> Objective:
        design: Operator = Dense(X, space)
        design = design if own is None else with_intercept(design, times(T.mT, own.mean))
        return replace(
            objective, rows=LocalRows([chunk._replace(designs=(design, *chunk.designs[1:]))])
        )

    def judge(_: Any, basis: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        X, T, known = basis
        dependent, sure = judge_blindly(posed(X, T), penalty.pin(known), setup.empty, eliminates)
        return (X, T, known | dependent), ~sure

    def orthogonalize(_: Any, judged: tuple[Array, ...]) -> tuple[Array, ...]:
        # Column by column on the rows themselves, since a QR decomposition would gather shards.
        A = xp.sqrt(weights)[..., None] * judged[0]
        sizes, errors = precision(space, *digit_sums(given.array, weights))
        kept, inverse = gram_schmidt(A, chosen, sizes, errors, space.eps)
        T = inverse * xp.where(kept, xp.linalg.vector_norm(A, axis=-2), 1.0)[..., None, :]
        known = xpx.at(xp.zeros_like(judged[2]))[..., part].set(chosen & ~kept)
        return exact_product(given.array, shift, T), T, known

    batch, nothing = (
        setup.batch * (len(given.shape) > 2),
        space.zeros(*setup.batch, objective.size) != 0,
    )
    first = (
        given.array - shift + space.zeros(*batch, 1, 1),
        space.eye(p) + space.zeros(*batch, 1, 1),
    )
    X, T, dropped = repeat(judge, orthogonalize, (*first, nothing), 1)
    everything = tuple(range(p))
    layouts = layout._replace(basis=Basis(everything, everything, T)), *setup.layouts[1:]
    setup = replace(setup, objective=posed(X, T), layouts=layouts)
    return replace(setup, penalty=penalty.pin(dropped), dropped=dropped)


class _Round(NamedTuple):
    theta: Array
    tol: Array
    steps: Array  # that each member may take
    n_iter: Array
    converged: Array
    optimality: Array


def solve_blindly(
    setup: Setup, family: Family, control: Control, start: Callable[[Point], Array] | None = None
) -> Solution:
    """``start`` gives a theta to try first, as for `solve_glm`."""
    objective, penalty, xp = setup.objective, setup.penalty, setup.objective.space.xp
    curvature = Curvature(objective)
    point = null_start(setup, family, curvature)
    if start is not None:
        point = better_start(setup, curvature, point, setup.from_plain(start(point)))

    def attempt(k: Any, now: _Round) -> tuple[tuple[Solution, Array], Array]:
        found = solve(
            curvature, penalty, curvature.evaluate(now.theta), Control(now.tol, now.steps)
        )
        again = (found.optimality <= control.tol) & ~xp.any(found.diverging, axis=-1, keepdims=True)
        holds, tried = xp.where(k == 0, found.converged, again), (k == 0) | (now.steps > 0)
        still = _is_still(curvature, penalty, found, control.tol)
        found = found._replace(
            n_iter=now.n_iter + found.n_iter,
            converged=xp.where(tried, holds & still, now.converged),
            optimality=xp.where(tried, found.optimality, now.optimality),
        )
        return (found, holds & ~still), holds & ~still

    def go_on(_: Any, last: tuple[Solution, Array]) -> _Round:
        found, moving = last
        steps = xp.where(moving, xp.minimum(control.max_iter - found.n_iter, MORE_STEPS), 0.0)
        return _Round(
            found.point.theta, zero, steps, found.n_iter, found.converged, found.optimality
        )

    zero = xp.zeros_like(point.loss)
    first = _Round(point.theta, control.tol + zero, control.max_iter + zero, zero, zero != 0, zero)
    found, _ = repeat(attempt, go_on, first, 1)
    if setup.dropped is None:
        return found
    # A column that really adds nothing has no gradient left either.
    scale = certify(objective, penalty, found.point).scale * max(
        control.tol, default_tol(objective.space)
    )
    missed = setup.dropped & (abs(found.point.gradient) > DROPPED * scale)
    return found._replace(converged=found.converged & ~xp.any(missed, axis=-1, keepdims=True))


def _is_still(curvature: Curvature, penalty: Penalty, found: Solution, tol: Any) -> Array:
    """Whether one more Newton step would leave every row where it is, however small its weight."""
    objective, point = curvature.objective, found.point
    theta, eps = point.theta, objective.space.eps
    slope = penalty.add_ridge(point.gradient, theta) + penalty.slope_of_norms(theta)
    model = curvature.model(curvature.completed(point), penalty, curvature.distrust(point))
    move = model.solve(penalty.interior(theta), slope, slope, penalty.bend(theta))
    limit = STILL * max(tol, default_tol(objective.space))
    rounding = ROUNDING * eps * objective.predictor_sizes(theta)[..., :1]
    faint = eps * point.stiffness[..., :1] * objective.sqrt_weight / objective.n
    moving, unheard = objective.rows.sum(
        _moving, objective.loss, theta, move, limit, rounding, faint
    )
    # Beside a row that the Gram matrix cannot feel, a short step may be only the work of its ridge.
    still = (moving == 0) & ((unheard == 0) | (found.softness * eps < FELT))
    return still if point.edge_rows is None else still | (point.edge_rows > 0)


def _moving(
    chunk: Chunk, loss: Loss, theta: Array, move: Array, limit: float, rounding: Array, faint: Array
) -> tuple[Array, Array]:
    etas, live = chunk.predictors(theta), chunk.prior() > 0
    terms, change = loss.evaluate(chunk.y, etas), chunk.predictors(move, with_offset=False)[0]
    bend = terms.information[0][0]
    size = abs(etas[0]) + (loss.unit or abs(terms.gradient[0] / bend))
    moving, unheard = abs(change) > limit * size + rounding, chunk.weigh(bend) < UNHEARD * faint
    return count(live & moving, theta), count(live & unheard, theta)
