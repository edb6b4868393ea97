"""A solution together with its training rows: what inference starts from."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

from ..backend import Array, anywhere, split_index, to_numpy, true_indices
from ..backend.linalg import add_diagonal, diagonal, map_batch
from ..families import Family, Terms
from ..families.base import Loss
from ..families.negative_binomial import EstimatedShape
from ..fitting.rank import unrestrained
from ..fitting.reparametrize import redundant
from ..fitting.setup import Setup
from ..operators.base import GRAM_LIMIT
from ..operators.forms import quadratic_forms
from ..operators.rows import Chunk
from ..solvers.objective import Objective, Point, gram_of
from ..solvers.penalty import Penalty
from .errors.covariance import Covariance
from .errors.inverse import ABSORBED, Column
from .errors.redundancy import independent

RESUMMED = 16  # times eps^(2/3) of its size is far more than summing a loss anew can change it


class Overwritten(RuntimeError):
    """The training rows are no longer those of the fit."""


class Optimum:
    """The parameters ``theta`` that minimize a setup's loss plus a penalty."""

    def __init__(
        self, setup: Setup, penalty: Callable[[], Penalty], theta: Array, loss: Array
    ) -> None:
        # The penalty is made on demand, since a path would otherwise keep one for each fit.
        self.setup, self.make_penalty, self.theta, self.loss = setup, penalty, 1.0 * theta, loss
        self.space = setup.objective.space

    @classmethod
    def at(cls, setup: Setup, point: Point, penalty: Callable[[], Penalty] | None = None) -> Self:
        """Where the solver ended. The penalty is by default the setup's."""
        return cls(setup, penalty or (lambda: setup.penalty), point.theta, point.loss)

    @staticmethod
    def curvature(loss: Loss, terms: Terms) -> list[list[Array]]:
        """The expected information where it has a closed form, as in R, and else the observed."""
        kind = getattr(getattr(loss, "distribution", loss), "kind", "nb2")
        if isinstance(loss, Family) and kind == "nb2":
            return terms.information
        if isinstance(loss, EstimatedShape) and kind == "nb2":  # mean and shape are orthogonal
            return [terms.information[0], [terms.information[1][0], terms.hessian[1][1]]]
        return terms.hessian

    @cached_property
    def penalty(self) -> Penalty:
        return self.make_penalty()

    @cached_property
    def estimated(self) -> Array:
        """The parameters that are free to move: not dropped, not on a bound, not zeroed by L1."""
        return self.penalty.interior(self.theta)

    @cached_property
    def index(self) -> Array:
        xp, wanted = self.space.xp, self.estimated
        for layout in self.setup.layouts:  # an operator's columns always include its intercept
            if layout.center is not None:
                wanted = wanted | (self.space.arange(0, self.theta.shape[-1]) == layout.start)
        wanted = wanted | (self.theta != 0)
        return true_indices(xp.any(xp.reshape(wanted, (-1, wanted.shape[-1])), axis=0))

    @property
    def is_wide(self) -> bool:
        """Whether there are too many parameters for a Gram matrix."""
        return self.index.shape[0] > GRAM_LIMIT

    @cached_property
    def inverse_columns(self) -> dict[int, Column]:
        """What a wide fit has found of `bread` so far, by the caller's parameter."""
        return {}

    def check_unchanged(self) -> None:
        """X is not copied, so the caller may have overwritten it since the fit."""
        objective, xp = self.setup.objective, self.space.xp
        if not objective.rows.remote and not self.space.is_traced:
            now = self.setup.recomputed().evaluate(self.theta)
            size = abs(now.loss) + objective.scaling.sqrt_weight * now.residual_norm[..., :1]
            same = abs(now.loss - self.loss) <= RESUMMED * self.space.eps ** (2 / 3) * size
            if not bool(xp.all(same | ~xp.isfinite(self.loss))):
                raise Overwritten(
                    "X has changed since this model was fitted, so its statistics would be wrong; "
                    "fit again, or fit on a copy"
                )

    def part(self) -> tuple[Objective, Array]:
        objective, k = self.setup.objective, self.index.shape[0]
        if k > GRAM_LIMIT:
            raise MemoryError(
                f"a covariance needs a {k} x {k} Gram matrix, and the limit is {GRAM_LIMIT} "
                "columns; std_errors, covariance, p_values, conf_int and summary work without it "
                "if you pass terms=, such as terms=['x']"
            )
        if k == objective.size:
            return objective, self.theta
        return objective.restrict(self.index), self.space.xp.take(self.theta, self.index, axis=-1)

    @cached_property
    def information(self) -> Array:
        """X' W X on `index`, at unit dispersion and without the penalty."""
        objective, theta = self.part()
        self.check_unchanged()
        return objective.rows.sum(_information, self.curvature, objective.loss, theta)[0]

    @cached_property
    def bread(self) -> Array:
        """The inverse of the information plus the penalty's Hessian."""
        xp, penalty = self.space.xp, self.penalty.restrict(self.index)
        matrix, free = self.information, xp.take(self.estimated, self.index, axis=-1)
        if penalty.l2 is not None:
            matrix = add_diagonal(matrix, 2 * penalty.l2)
        if penalty.matrix is not None:
            matrix = matrix + 2 * penalty.matrix
        if (bend := penalty.hessian_of_norms(xp.take(self.theta, self.index, axis=-1))) is not None:
            matrix = matrix + bend.matrix()
        scale = 1 / xp.sqrt(xp.abs(diagonal(matrix)) + self.space.tiny)
        scale = xp.where(free, scale, 0.0)
        outer = scale[..., None] * scale[..., None, :]
        scaled = xp.where(xp.isfinite(matrix * outer), matrix * outer, 0.0)
        fill = xp.astype(~free | (diagonal(scaled) == 0), self.space.dtype) + 2 * self.space.eps
        return map_batch(xp.linalg.inv, add_diagonal(scaled, fill)) * outer

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """The number of estimated parameters, less what a curved penalty takes: ``(...)``."""
        xp, penalty = self.space.xp, self.penalty
        is_flat = penalty.matrix is None and penalty.groups is None
        if is_flat and (penalty.l2 is None or not anywhere(penalty.l2 != 0)):
            return xp.sum(xp.astype(self._independent(), self.space.dtype), axis=-1)
        if self.is_wide:
            return math.nan * self.theta[..., 0]
        return xp.sum(self.bread * self.information, axis=(-2, -1))

    def _independent(self) -> Array:
        """`estimated`, less the collinear columns that were kept: bounded, or in a wide fit."""
        xp, penalty = self.space.xp, self.penalty
        if self.is_wide and not bool(xp.any(penalty.kinked)):
            self.check_unchanged()
            return independent(self.setup, self.theta, self.estimated)
        bounded = self.estimated & penalty.unpenalized & ~unrestrained(penalty)
        own = (bounded[..., at.first : at.first + at.p] for at in self.setup.layouts if at.p)
        if self.space.is_traced or not any(map(anywhere, own)) or self.is_wide:
            return self.estimated
        return self.estimated & ~redundant(self.setup, self.estimated)

    def covariance(self, matrix: Array) -> Covariance:
        """A matrix on `index`, with the marks of the parameters that it says nothing of."""
        xp = self.space.xp
        # Collinear columns that were not dropped, such as bounded ones, have no finite variance.
        inflation = xp.abs(diagonal(self.bread) * diagonal(self.information))
        known = inflation < 1 / (ABSORBED * self.space.eps)
        estimated = xp.take(self.estimated, self.index, axis=-1) & known
        index = range(matrix.shape[-1]) if self.space.is_traced else to_numpy(self.index).tolist()
        return Covariance(tuple(index), matrix, estimated, self.setup.layouts)

    def estimated_shapes(self) -> Array | float:
        """1 where a negative binomial's shape is among the estimated parameters, and else 0."""
        if not isinstance(self.setup.objective.loss, EstimatedShape):
            return 0.0
        return self.space.xp.astype(self.estimated[..., -1], self.space.dtype)

    def rows(self, purpose: str) -> tuple[Chunk, Array]:
        """All training rows at once with the columns `index`, and theta on those."""
        chunk = self.setup.centred_rows(purpose)
        if self.index.shape[0] == self.theta.shape[-1]:
            return chunk, self.theta
        theta = self.space.xp.take(self.theta, self.index, axis=-1)
        return chunk.columns(split_index(self.index, self.setup.objective.scaling.widths)), theta

    def leverage(self) -> Array:
        chunk, theta = self.rows("leverage")
        self.check_unchanged()
        loss = self.setup.objective.loss
        terms = loss.evaluate(chunk.y, chunk.predictors(theta))
        return leverage_of(chunk, self.curvature(loss, terms), self.bread)


def _information(
    chunk: Chunk, curvature: Callable[[Loss, Terms], list[list[Array]]], loss: Loss, theta: Array
) -> tuple[Array]:
    return (gram_of(chunk, curvature(loss, loss.evaluate(chunk.y, chunk.predictors(theta)))),)


def leverage_of(chunk: Chunk, curvature: list[list[Array]], bread: Array) -> Array:
    X = chunk.designs[0]
    forms = quadratic_forms(X, bread[..., : X.shape[-1], : X.shape[-1]])
    return chunk.each().weigh(curvature[0][0]) * forms
