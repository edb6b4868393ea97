"""The pipeline under a JAX trace, where no value can be read and every shape is fixed.

The solver is the same, and only what surrounds it differs. Collinear columns are marked by masks.
In place of the checks, a fit in which some row still moves gets more steps and a stricter verdict.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import array_api_extra as xpx

from ..backend import Array, repeat
from ..backend.linalg import times
from ..families import Family
from ..families.base import Loss
from ..fitting.rank import find_collinear_traced, freely_mixed
from ..fitting.reparametrize import digit_sums, gram_schmidt, precision
from ..fitting.setup import Setup, pooled
from ..fitting.start import better_start, null_start
from ..operators.base import Operator
from ..operators.basis import Basis, exact_product
from ..operators.dense import Dense
from ..operators.design import with_intercept
from ..operators.rows import Chunk, LocalRows
from ..solvers.constrained.edges import rows_on_edge
from ..solvers.objective import Objective, Point
from ..solvers.optimality import ROUNDING, certify, default_tol
from ..solvers.solution import Solution
from ..solvers.solver import Solver
from ..solvers.stopping import Control

EXTRA_STEPS = 10  # for a member whose certificate holds while some row is still moving
MAX_ORTHOGONALIZED = 1e7  # n p^2, up to which the columns are orthogonalized in milliseconds


def with_rank(setup: Setup) -> Setup:
    """The setup in a basis that keeps its digits, with its collinear parameters held at zero.

    The basis is the identity unless the Gram matrix leaves a doubt. Members that share X share it.
    """
    objective, penalty, layout = setup.objective, setup.penalty, setup.layouts[0]
    space, xp, p, own = objective.space, objective.space.xp, layout.p, setup.moments[0]
    chunk, part = setup.centred_rows("a trace"), slice(layout.first, layout.first + p)
    given: Any = setup.data.in_memory("a trace").designs[0]
    shift = (space.zeros(p) if own is None or own.shift is None else own.shift)[..., None, :]
    free = freely_mixed(penalty) & ~setup.empty
    weights, chosen = pooled(chunk.prior(), given), pooled(~free[..., part], given) == 0
    # Orthogonalizing finds collinear columns too, but slowly, for all members at once, and with no
    # regard to a penalty's matrix. Where that will do, elimination need not be compiled.
    is_plain = not setup.batch and penalty.matrix is None and len(setup.layouts) == 1
    eliminates = not is_plain or objective.n * p**2 > MAX_ORTHOGONALIZED

    def posed(X: Array, T: Array) -> Objective:
        design: Operator = Dense(X, space)
        design = design if own is None else with_intercept(design, times(T.mT, own.mean))
        rows = LocalRows([chunk._replace(designs=(design, *chunk.designs[1:]))])
        return replace(objective, rows=rows)

    def judge(_: Any, basis: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        X, T, known = basis
        pinned = penalty.pin(known)
        dependent, sure = find_collinear_traced(posed(X, T), pinned, setup.empty, eliminates)
        return (X, T, known | dependent), ~sure

    def orthogonalize(_: Any, judged: tuple[Array, ...]) -> tuple[Array, ...]:
        # Column by column on the rows themselves, since a QR decomposition would gather shards.
        A = xp.sqrt(weights)[..., None] * judged[0]
        sizes, errors = precision(space, *digit_sums(given.array, weights))
        kept, inverse = gram_schmidt(A, chosen, sizes, errors, space.eps)
        T = inverse * xp.where(kept, xp.linalg.vector_norm(A, axis=-2), 1.0)[..., None, :]
        known = xpx.at(xp.zeros_like(judged[2]))[..., part].set(chosen & ~kept)
        return exact_product(given.array, shift, T), T, known

    zeros = space.zeros(*setup.batch * (len(given.shape) > 2), 1, 1)
    nothing = space.zeros(*setup.batch, objective.size) != 0
    first = given.array - shift + zeros, space.eye(p) + zeros, nothing
    X, T, dropped = repeat(judge, orthogonalize, first, 1)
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


def solve_traced(
    setup: Setup, family: Family, control: Control, start: Callable[[Point], Array] | None = None
) -> Solution:
    """``start`` gives a theta to try first, as for `solve_glm`."""
    objective, penalty, xp = setup.objective, setup.penalty, setup.objective.space.xp
    solver = Solver(objective, penalty)
    point = null_start(setup, family, solver)
    if start is not None:
        point = better_start(setup, solver, point, setup.from_plain(start(point)))

    def attempt(k: Any, now: _Round) -> tuple[tuple[Solution, Array], Array]:
        found = solver.solve(penalty, solver.evaluate(now.theta), Control(now.tol, now.steps))
        again = (found.optimality <= control.tol) & ~found.is_separated()
        holds, tried = xp.where(k == 0, found.converged, again), (k == 0) | (now.steps > 0)
        still = _is_still(solver, found, control.tol)
        found = found._replace(
            n_iter=now.n_iter + found.n_iter,
            converged=xp.where(tried, holds & still, now.converged),
            optimality=xp.where(tried, found.optimality, now.optimality),
        )
        return (found, holds & ~still), holds & ~still

    def go_on(_: Any, last: tuple[Solution, Array]) -> _Round:
        found, moving = last
        steps = xp.where(moving, xp.minimum(control.max_iter - found.n_iter, EXTRA_STEPS), 0.0)
        so_far = found.n_iter, found.converged, found.optimality
        return _Round(found.point.theta, zero, steps, *so_far)

    zero = xp.zeros_like(point.loss)
    first = _Round(point.theta, control.tol + zero, control.max_iter + zero, zero, zero != 0, zero)
    found, _ = repeat(attempt, go_on, first, 1)
    if setup.dropped is None:
        return found
    # A column that really adds nothing has no gradient left either.
    tol = max(control.tol, default_tol(objective.space))
    scale = tol * certify(objective.scaling, penalty, found.point).scale
    missed = setup.dropped & (abs(found.point.gradient) > 1000 * scale)
    return found._replace(converged=found.converged & ~xp.any(missed, axis=-1, keepdims=True))


def _is_still(solver: Solver, found: Solution, tol: Any) -> Array:
    """Whether one more Newton step would move no row, however light, by a hundred tolerances."""
    objective, penalty, point = solver.objective, solver.penalty, found.point
    theta, scaling, eps = point.theta, objective.scaling, objective.space.eps
    slope = penalty.add_ridge(point.gradient, theta) + penalty.gradient_of_norms(theta)
    free, extra = penalty.interior(theta), penalty.hessian_of_norms(theta)
    move = solver.model(point).solve(free, slope, slope, extra)
    limit = 100 * max(tol, default_tol(objective.space))
    rounding = ROUNDING * eps * scaling.predictor_sizes(theta)[..., :1]
    # A row with less curvature than this is lost in the rounding of the Gram matrix.
    least = 1000 * eps * point.curvature_norm[..., :1] * scaling.sqrt_weight / objective.n
    moving, lost = objective.rows.sum(_moving, objective.loss, theta, move, limit, rounding, least)
    # With such a row and a matrix that is all but singular, a short step may be due to the jitter.
    still = (moving == 0) & ((lost == 0) | (100 * eps * found.condition < 1))
    return still | (rows_on_edge(objective, found) > 0)


def _moving(
    chunk: Chunk, loss: Loss, theta: Array, move: Array, limit: float, rounding: Array, least: Array
) -> tuple[Array, Array]:
    etas, live = chunk.predictors(theta), chunk.prior() > 0
    terms, change = loss.evaluate(chunk.y, etas), chunk.predictors(move, with_offset=False)[0]
    curvature = terms.information[0][0]
    size = abs(etas[0]) + (loss.unit or abs(terms.gradient[0] / curvature))
    moving, lost = abs(change) > limit * size + rounding, chunk.weigh(curvature) < least
    return chunk.count(live & moving), chunk.count(live & lost)
