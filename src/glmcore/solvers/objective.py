"""The smooth part of the objective: a loss, summed over the rows, as a function of ``theta``.

All parameters sit in one vector ``theta (..., P)``. A number that belongs to a whole member of the
batch has shape ``(..., 1)``, so that it broadcasts against theta.

The solver never holds a vector with one entry a row. It hands the functions at the end of this file
to `Rows.sum`, which adds up what they return for each chunk of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from ..backend import Array, Space, jitted, namespace, pytree, split_index, take_each
from ..backend.batch import BatchIndex
from ..families.base import Coupled, Curvature, Loss, Terms, diagonal_of
from ..operators.rows import Chunk, Rows
from ..operators.shared import map_predictors
from .scaling import Scaling

FIELDS = ("loss", "rows", "n", "scaling")
MAX_HESSIAN_RATIO = 10  # see `step_curvature`


class Point(NamedTuple):
    """What one pass over the rows finds at ``theta``. The penalty has no part in it.

    A row's *residual* is the derivative of its loss in a predictor, and its *curvature* is the
    second derivative.
    """

    theta: Array
    loss: Array
    residual_norm: Array  # the weighted norm of the residuals, for each predictor: (..., K)
    curvature_norm: Array  # the norm that the curvatures would have if each were their mean
    gradient: Array
    hessian: Array | None = None  # (..., P, P), if it was asked for

    @jitted
    def is_finite(self) -> Array:
        """Whether the point is inside the loss's domain, and nothing overflowed."""
        xp = namespace(self.loss)
        return xp.isfinite(self.loss) & xp.all(xp.isfinite(self.gradient), axis=-1, keepdims=True)

    def restrict(self, index: Array) -> "Point":
        theta, gradient = take_each(index, self.theta, self.gradient)
        return self._replace(theta=theta, gradient=gradient, hessian=None)

    def map(self, function: Callable[..., Array], *others: "Point") -> "Point":
        """Apply a function to each field of this point and the ``others``, but for the Hessian."""
        return Point(*map(function, self[:-1], *others))


@pytree(*FIELDS)
@dataclass(frozen=True)
class Objective:
    """A loss, and the ``n`` rows that it is summed over."""

    loss: Loss
    rows: Rows
    n: int
    scaling: Scaling
    is_row_sum: ClassVar[bool] = True  # false if a subclass adds a term, which may not be convex

    @property
    def space(self) -> Space:
        return self.scaling.space

    @property
    def size(self) -> int:
        return sum(self.scaling.widths)

    @property
    def convex(self) -> bool:
        return self.loss.convex and self.is_row_sum

    def evaluate(self, theta: Array, hessian: bool = False, observed: Array | None = None) -> Point:
        """Make one pass over the rows. For ``observed``, see `step_curvature`."""
        return self.point(theta, self.rows.sum(_evaluate, self.loss, theta, hessian, observed))

    def gram(self, theta: Array, observed: Array | None = None) -> Array:
        """The Hessian alone: the Gram matrix ``X' W X``, where W holds the rows' curvatures."""
        return self.rows.sum(chunk_gram, self.loss, theta, observed)[0]

    def point(self, theta: Array, sums: tuple[Array, ...]) -> Point:
        """Make a point from the totals of `chunk_sums`."""
        loss, squares, curvature, *rest = sums
        norms = self.space.xp.sqrt(squares), curvature / self.scaling.sqrt_weight
        return Point(theta, loss, *norms, *rest)

    def restrict(self, index: Array) -> Self:
        """Keep the parameters at the sorted positions ``index``. The others are zero."""
        pieces = split_index(index, self.scaling.widths)
        scaling = self.scaling.restrict(index, tuple(piece.shape[0] for piece in pieces))
        return replace(self, rows=self.rows.map(Chunk.columns, pieces), scaling=scaling)

    def take(self, members: BatchIndex) -> Self:
        """Keep some members of the batch."""
        rows = self.rows.map(Chunk.members, members)
        return replace(self, rows=rows, scaling=self.scaling.take(members))

    def fields(self) -> dict[str, Any]:
        """The arguments with which a subclass makes the same objective."""
        return {name: getattr(self, name) for name in FIELDS}


def step_curvature(loss: Loss, terms: Terms, observed: Array | None) -> Curvature:
    """The rows' curvatures W for a Newton step.

    For a convex loss they are its second derivatives. Otherwise those may be negative, so only the
    members marked ``observed`` get them, and the others get their expectation, the information.
    """
    if isinstance(terms.hessian, Coupled):  # it may be singular, and this is its stand-in
        return terms.information
    if loss.convex:
        return terms.hessian
    xp, information = namespace(terms.loss), terms.information
    if len(information) == 1:
        # Far too small a curvature would throw a badly fitted row out to where the loss is flat.
        information = [[xp.maximum(information[0][0], terms.hessian[0][0] / MAX_HESSIAN_RATIO)]]
    if observed is None:
        return information
    pairs = zip(terms.hessian, information)
    return [[xp.where(observed, h, i) for h, i in zip(*pair)] for pair in pairs]


def gram_of(chunk: Chunk, curvature: Curvature) -> Array:
    """``X' W X`` for these rows."""
    return curvature.gram(chunk) if isinstance(curvature, Coupled) else chunk.gram(curvature)


def chunk_sums(chunk: Chunk, terms: Terms) -> tuple[Array, ...]:
    """The loss, the squared residuals, the curvatures, and the gradient ``X' residuals``."""
    return (
        chunk.total(terms.loss),
        map_predictors(chunk.sum_of_squares, terms.gradient),
        map_predictors(lambda h: chunk.total(abs(h)), diagonal_of(terms.hessian)),
        chunk.pull_back(chunk.weigh_each(terms.gradient)),
    )


@jitted
def chunk_gram(chunk: Chunk, loss: Loss, theta: Array, observed: Array | None) -> tuple[Array]:
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    return (gram_of(chunk, step_curvature(loss, terms, observed)),)


@jitted
def _evaluate(
    chunk: Chunk, loss: Loss, theta: Array, hessian: bool, observed: Array | None
) -> tuple[Array, ...]:
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    sums = chunk_sums(chunk, terms)
    return (*sums, gram_of(chunk, step_curvature(loss, terms, observed))) if hessian else sums
