"""Solving with the exact Hessian, which tells how an optimum moves when its equations change."""

import math
from collections.abc import Callable
from typing import Any

from ..backend import Array, repeat, scatter
from ..operators.base import GRAM_LIMIT
from ..solvers.constrained.edges import ON_EDGE, ConstrainedObjective
from ..solvers.objective import Objective
from ..solvers.penalty import Penalty
from ..solvers.subproblems.cached import CachedGramModel, FactorCache
from ..solvers.subproblems.conjugate_gradients import HessianOperator, ProductModel
from ..solvers.subproblems.quadratic import Quadratic

MAX_ROUNDS = 30  # of iterative refinement; a factorization needs two, conjugate gradients more


def inverse_hessian(
    objective: Objective, penalty: Penalty, theta: Array, free: Array, index: Array
) -> Callable[[Array], Array]:
    """Return the function from b to the x with ``(H x)[free] = b[free]`` that is zero elsewhere.

    H is the exact Hessian of the loss and the penalty at ``theta``. Only the columns
    ``index`` are read, which must include those that are free or nonzero. The result is NaN for
    a member with no such x: there the optimum is not unique, and b asks about the difference.
    It is NaN too for an optimum on an edge, which moves by other equations.
    """
    space, xp, size = objective.space, objective.space.xp, objective.size
    inside = (
        not isinstance(objective, ConstrainedObjective)
        or objective.rows_within(ON_EDGE, theta) == 0
    )
    if index.shape[0] < size:
        objective, penalty = objective.restrict(index), penalty.restrict(index)
        theta, free = (xp.take(v, index, axis=-1) for v in (theta, free))
    observed = space.full(1.0, 1) > 0
    stored = objective.size <= GRAM_LIMIT
    point = objective.evaluate(theta, stored, observed)
    model: Quadratic = (
        CachedGramModel(objective, penalty, point, point.hessian, FactorCache())
        if stored
        else ProductModel(objective, penalty, point, HessianOperator(objective, theta, observed))
    )
    extra = penalty.hessian_of_norms(theta)
    units = xp.sqrt(model.diagonal)

    def largest(v: Array) -> Array:
        return xp.max(xp.abs(v) / units, axis=-1, keepdims=True)

    def solve_once(b: Array, slack: Array) -> Array:
        if b.ndim == free.ndim or not stored or space.is_traced:
            return model.solve(free, b, slack, extra)
        return xp.stack([solve_once(*pair) for pair in zip(xp.unstack(b), xp.unstack(slack))])

    def solve(whole: Array) -> Array:
        b = xp.where(free, xp.take(whole, index, axis=-1), 0.0)
        goal = 16 * space.eps * largest(b)  # any less is rounding

        def refine(_: Any, now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            x = now[0] + solve_once(now[1], goal * units)
            image = model.times(x) if extra is None else model.times(x) + extra.times(x)
            left = xp.where(free, b - image, 0.0)
            return (x, left), (largest(left) > goal) & (largest(left) < 0.7 * largest(now[1]))

        x, left = repeat(refine, lambda _, found: found, (xp.zeros_like(b), b), MAX_ROUNDS - 1)
        # Ill conditioning may cost most of the digits, but a b with no solution leaves none.
        solved = largest(left) <= space.eps ** (1 / 3) * largest(b)
        solved = solved & xp.all(xp.isfinite(whole), axis=-1, keepdims=True)
        return xp.where(solved & inside, scatter(x, index, size), math.nan)

    return solve
