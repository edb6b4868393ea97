"""A quadratic loss needs its rows only once: its expansion at any one point is exact at all."""

from dataclasses import dataclass, replace

from ..backend import Array, jitted, namespace, pytree
from ..backend.batch import BatchIndex
from ..backend.linalg import dot, times
from .objective import VISIBLE, Objective, Point
from .optimality import Certificate
from .rank import ARITHMETIC

MARGIN = 0.3  # the share of the tolerance that the matrix's rounding may take up


@pytree(*VISIBLE, "anchor")
@dataclass(frozen=True, kw_only=True)
class Condensed(Objective):
    """The same problem, evaluated without a pass."""

    anchor: Point  # with its Gram matrix
    reads_rows = False

    @classmethod
    def at(cls, objective: Objective, anchor: Point) -> "Condensed":
        return replace(
            cls(**objective.parts(), anchor=anchor), gram_width=objective.size, sliceable=False
        )

    def evaluate(self, theta: Array, gram: int = 0, observed: Array | None = None) -> Point:
        return _expanded(theta, self.anchor)

    def gram(self, theta: Array, observed: Array | None = None, model: bool = False) -> Array:
        return self.anchor.gram

    def members(self, some: BatchIndex) -> "Condensed":
        return replace(super().members(some), anchor=self.anchor.members(some))  # type: ignore[call-arg, return-value]

    def blurred(self, point: Point, certificate: Certificate, tol: Array | float) -> Array:
        """Who may owe the certificate to rounding in the Gram matrix, and needs the rows' word.

        An entry of that matrix is off by a few eps of its two columns' norms, and in a nearly exact
        fit the terms of the gradient cancel down to that.
        """
        xp, move = self.space.xp, abs(point.theta - self.anchor.theta)
        terms = xp.sqrt(dot(move * self.norms, move * self.norms)) + self.anchor.score
        error = ARITHMETIC * self.space.eps * terms
        hidden = xp.any(
            error * self.norms > MARGIN * tol * certificate.scale, axis=-1, keepdims=True
        )
        return hidden | ~(error * terms < self.space.eps ** (2 / 3) * point.loss)


@jitted
def _expanded(theta: Array, anchor: Point) -> Point:
    xp, move = namespace(theta), theta - anchor.theta
    change = times(anchor.gram, move)
    loss = anchor.loss + dot(move, anchor.gradient + change / 2)
    score, stiffness = xp.sqrt(abs(2 * loss)), anchor.stiffness + xp.zeros_like(loss)
    return Point(theta, loss, score, stiffness, anchor.gradient + change, anchor.gram)
