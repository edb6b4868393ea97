"""Single columns of the inverse of an information matrix H that is known only by its products.

For a combination ``b . theta``, the v that minimizes ``v' H v`` subject to ``b . v = 1`` is what is
left of b's column once all others are regressed out (Frisch, Waugh and Lovell). The minimum s is
the information on that combination, and ``v / s`` solves ``H x = b``. Unlike that equation, the
regression always has a solution: collinear effects do no harm, and a column they absorb has s = 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...backend import Array
from ...backend.linalg import dot
from ...families import Terms
from ...families.base import Loss
from ...solvers.objective import Objective
from ...solvers.penalty import Penalty
from ...solvers.subproblems.conjugate_gradients import HessianOperator, ProductModel

Bends = Callable[[Loss, Terms], list[list[Array]]]
ROUNDS = 5  # restarts of conjugate gradients, each from the true residual
ABSORBED = 50  # less than this many eps of a column's information is rounding


@dataclass(frozen=True)
class _Bent:
    """A loss, with a curvature of our choice."""

    loss: Loss
    bends: Bends
    convex = True

    def evaluate(self, y: Array, etas: list[Array]) -> Terms:
        terms = self.loss.evaluate(y, etas)
        return terms._replace(hessian=self.bends(self.loss, terms))


class Column(NamedTuple):
    x: Array  # (..., P); zero where it is absorbed or unsolved
    absorbed: Array  # (..., 1)
    unsolved: Array


class Information(ProductModel):
    """H at ``theta``. A solve keeps to a plane ``b . v = constant``, if one is set."""

    max_products = 2000  # weakly connected effects need many, and a restart forgets what was learnt

    def __init__(self, objective: Objective, penalty: Penalty, theta: Array, bends: Bends) -> None:
        bent: Any = _Bent(objective.loss, bends)
        operator = HessianOperator(replace(objective, loss=bent), theta, None)
        super().__init__(objective, penalty, objective.evaluate(theta), operator)
        self.space = objective.space
        self.units = self.space.xp.sqrt(self.diagonal)
        # A move u changes the pivot too, by -tilt . u.
        self.pivot: Array = 0.0
        self.tilt = self.space.zeros(1)

    def times(self, v: Array) -> Array:
        return self._along(super().times(self._move(v)))

    def _move(self, u: Array) -> Array:
        return u - self.pivot * dot(self.tilt + 0 * u, u)

    def _along(self, gradient: Array) -> Array:
        return gradient - self.tilt * dot(self.pivot + 0 * gradient, gradient)

    def size(self, v: Array) -> Array:
        """The norm of a vector of parameters, in units that give H a diagonal of ones."""
        return self.space.xp.sqrt(dot(self.diagonal * v, v))

    def largest(self, values: Array) -> Array:
        """A mask of the one largest entry."""
        at = self.space.xp.argmax(values, axis=-1, keepdims=True)
        return self.space.arange(0, values.shape[-1]) == at

    def slack(self, norm: Array) -> Array:
        """For each entry of a residual, its share of this unit-free ``norm``."""
        return norm * self.units / math.sqrt(self.units.shape[-1])

    def column(self, b: Array, free: Array) -> Column:
        """The x with ``(H x)[free] = b[free]`` that is zero elsewhere. ``b[free]`` is not zero."""
        xp, eps = self.space.xp, self.space.eps
        b = xp.where(free, b, 0.0)
        at = self.largest(abs(b) / self.units)
        self.pivot, others = xp.astype(at, b.dtype), free & ~at
        lead = dot(self.pivot, b)
        self.tilt, v = b / lead, self.pivot / lead
        floor = ABSORBED * eps * self.size(v) ** 2
        for round_ in range(ROUNDS + 1):
            image = super().times(v)
            s, residual = dot(v, image), xp.where(others, self._along(image), 0.0)
            # The residual is weighed against what is left of the column, however little that is.
            left, absorbed = xp.sqrt(abs(s)), abs(s) <= floor
            misfit = self.size(residual / self.diagonal) / left
            running = ~absorbed & (misfit > _goal(eps))
            if round_ == ROUNDS or not bool(xp.any(running)):
                break
            slack = self.slack(_goal(eps) * left)
            v = v - self._move(self.solve(others & running, residual, slack))
        solved = ~absorbed & (s > 0) & (misfit <= _bearable(eps))
        return Column(xp.where(solved, v / s, 0.0), absorbed, ~solved & ~absorbed)


def _goal(eps: float) -> float:
    """A sandwich errs by the misfit times the root of H's condition number, so aim well below."""
    return max(1e-8, 100 * eps)


def _bearable(eps: float) -> float:
    """Rounding may keep a nearly absorbed column from the goal."""
    return 5 * math.sqrt(eps)
