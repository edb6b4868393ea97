"""How an optimum moves when its equations do: solving with the exact Hessian."""

import math
from collections.abc import Callable
from typing import Any

from ..backend import Array, repeat, scatter
from ..operators.base import GRAM_LIMIT
from .gram import Gram
from .objective import Objective
from .penalty import Penalty
from .products import Products
from .quadratic import Quadratic
from .springs import TOUCHING
from .walls import rows_within

ROUNDS = 30  # of iterative refinement; a factorization needs two, conjugate gradients more
EXACT = 16  # a residual of this many eps of the right side is rounding
PROGRESS = 0.7  # a round that leaves more than this share of the residual is the last


def inverse_hessian(
    objective: Objective, penalty: Penalty, theta: Array, free: Array, index: Array
) -> Callable[[Array], Array]:
    """The function from b to the x with ``(H x)[free] = b[free]`` that is zero elsewhere.

    H is the exact Hessian of the loss and the penalty at ``theta``. Only the columns
    ``index`` are read, which must include those that are free or nonzero. The result is NaN for
    a member with no such x: there the optimum is not unique, and b asks about the difference.
    It is NaN too for an optimum on a wall, which moves by other equations.
    """
    space, xp, size = objective.space, objective.space.xp, objective.size
    on_wall = objective.edges is not None and rows_within(TOUCHING, objective, theta) > 0
    if index.shape[0] < size:
        objective, penalty = objective.restrict(index), penalty.restrict(index)
        theta, free = (xp.take(v, index, axis=-1) for v in (theta, free))
    observed = space.full(1.0, 1) > 0
    stored = objective.size <= GRAM_LIMIT
    point = objective.evaluate(theta, stored, observed)
    model: Quadratic = (
        Gram(point.gram, objective, penalty, point, definite=True)
        if stored
        else Products(objective, penalty, point, observed)
    )
    bend = penalty.bend(theta)
    units = xp.sqrt(model.scales)

    def largest(v: Array) -> Array:
        return xp.max(xp.abs(v) / units, axis=-1, keepdims=True)

    def solve_once(b: Array, slack: Array) -> Array:
        if b.ndim == free.ndim or not stored or space.is_traced:
            return model.solve(free, b, slack, bend)
        return xp.stack([solve_once(*pair) for pair in zip(xp.unstack(b), xp.unstack(slack))])

    def solve(whole: Array) -> Array:
        b = xp.where(free, xp.take(whole, index, axis=-1), 0.0)
        goal = EXACT * space.eps * largest(b)

        def refine(_: Any, now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            x = now[0] + solve_once(now[1], goal * units)
            image = model.times(x) if bend is None else model.times(x) + bend.times(x)
            left = xp.where(free, b - image, 0.0)
            return (x, left), (largest(left) > goal) & (largest(left) < PROGRESS * largest(now[1]))

        x, left = repeat(refine, lambda _, found: found, (xp.zeros_like(b), b), ROUNDS - 1)
        # Ill conditioning may cost most of the digits, but a b with no solution leaves none.
        solved = largest(left) <= space.eps ** (1 / 3) * largest(b)
        solved = solved & xp.all(xp.isfinite(whole), axis=-1, keepdims=True)
        solved = solved & (~on_wall if objective.edges else True)
        return xp.where(solved, scatter(x, index, size), math.nan)

    return solve
