"""Covariances of the parameters, for a loss of any number of predictors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Space, bincount, scatter, side_by_side, to_numpy, true_indices
from ..backend.linalg import add_diagonal, diagonal
from ..data.checks import row_labels
from ..families import Family, Terms
from ..families.base import Loss
from ..families.negative_binomial import EstimatedShape
from ..fitting.options import Layout
from ..fitting.setup import Setup
from ..operators.base import BLOCK, GRAM_LIMIT, Operator
from ..operators.rows import Chunk
from ..solvers.penalty import Penalty
from ..solvers.problem import Problem, gram_of, restrict_chunk
from .storage import stored

KINDS = ("model", "hc0", "hc1", "hc2", "hc3", "cluster")
WHY_NO_ERRORS = (
    "an L1 penalty chose and shrank these coefficients, so the usual standard errors and p-values "
    "would not be valid; refit() gives the unpenalized fit on the chosen columns"
)


@stored("covariance")
@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance in the solver's centred parameters, kept only for those that were estimated."""

    index: tuple[int, ...]  # the positions in theta that the matrix covers
    matrix: Array  # (..., k, k), zero where a parameter is not `estimated`
    estimated: Array  # (..., k)
    layouts: tuple[Layout, ...]

    @property
    def size(self) -> int:
        return self.layouts[-1].first + self.layouts[-1].p

    def positions(self, space: Space) -> Array:
        return space.indices(self.index)

    def uncentred(self) -> Array:
        """The matrix for the caller's intercepts and coefficients; NaN where not estimated."""
        xp, change = Space.of(self.matrix).xp, self._uncentring()
        both = self.estimated[..., None] & self.estimated[..., None, :]
        return xp.where(both, change @ self.matrix @ change.mT, math.nan)

    def of_combinations(self, rows: Array) -> Array:
        """The covariance of ``rows @ parameters``. Going through `uncentred` could cancel."""
        space = Space.of(self.matrix)
        rows = side_by_side([rows, space.zeros(self.size - rows.shape[-1])])
        rows = space.xp.take(rows, self.positions(space), axis=-1) @ self._uncentring()
        return rows @ self.matrix @ rows.mT

    def _uncentring(self) -> Array:
        """The linear map from centred parameters: intercept = centred intercept - center . coef."""
        space = Space.of(self.matrix)
        xp, index, change = space.xp, self.positions(space), space.eye(len(self.index))
        for layout in self.layouts:
            if layout.center is not None:
                columns = space.arange(layout.first, layout.first + layout.p)
                center = xp.take(scatter(layout.center, columns, self.size), index, axis=-1)
                row = xp.astype(index == layout.start, space.dtype)[:, None]
                change = change - row * center[..., None, :]
        return change

    def full(self) -> Array:
        """`uncentred`, with a row and a column for every parameter."""
        if self.size > 4 * GRAM_LIMIT:
            raise MemoryError(f"the covariance would be {self.size} x {self.size}; use std_errors")
        return self._widened(self._widened(self.uncentred()).mT)

    def std_errors(self) -> Array:
        return Space.of(self.matrix).xp.sqrt(self._widened(diagonal(self.uncentred())))

    def _widened(self, values: Array) -> Array:
        space = Space.of(values)
        index = self.positions(space)
        covered = scatter(space.full(1.0, len(self.index)), index, self.size) > 0
        return space.xp.where(covered, scatter(values, index, self.size), math.nan)


class Optimum:
    """A solution together with its training rows: what inference starts from."""

    def __init__(
        self, setup: Setup, penalty: Callable[[], Penalty], theta: Array, loss: Array
    ) -> None:
        # The penalty is made on demand, since a path would otherwise keep one for each fit.
        self.setup, self.make_penalty, self.theta, self.loss = setup, penalty, 1.0 * theta, loss
        self.space = setup.problem.space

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

    def check_unchanged(self) -> None:
        """X is not copied, so the caller may have overwritten it since the fit."""
        problem, xp = self.setup.problem, self.space.xp
        if not problem.rows.remote:
            now = problem.evaluate(self.theta)
            size = abs(now.loss) + problem.root_weight * now.score[..., :1]
            same = abs(now.loss - self.loss) <= self.space.eps ** (2 / 3) * 16 * size
            if not bool(xp.all(same | ~xp.isfinite(self.loss))):
                raise RuntimeError(
                    "X has changed since this model was fitted, so its statistics would be wrong; "
                    "fit again, or fit on a copy"
                )

    def _part(self) -> tuple[Problem, Array]:
        problem, k = self.setup.problem, self.index.shape[0]
        if k > GRAM_LIMIT:
            raise MemoryError(
                f"a covariance needs a {k} x {k} Gram matrix, and the limit is {GRAM_LIMIT} "
                "columns; fit fewer columns"
            )
        if k == problem.size:
            return problem, self.theta
        return problem.restrict(self.index), self.space.xp.take(self.theta, self.index, axis=-1)

    @cached_property
    def information(self) -> Array:
        """X' W X on `index`, at unit dispersion and without the penalty."""
        problem, theta = self._part()
        self.check_unchanged()
        return problem.rows.sum(_information, problem.loss, theta)[0]

    @cached_property
    def bread(self) -> Array:
        """The inverse of the information plus the quadratic penalty's Hessian."""
        xp, penalty = self.space.xp, self.penalty.restrict(self.index)
        matrix, free = self.information, xp.take(self.estimated, self.index, axis=-1)
        if penalty.l2 is not None:
            matrix = add_diagonal(matrix, 2 * penalty.l2)
        if penalty.matrix is not None:
            matrix = matrix + 2 * penalty.matrix
        scale = 1 / xp.sqrt(xp.abs(diagonal(matrix)) + self.space.tiny)
        scale = xp.where(free, scale, 0.0)
        outer = scale[..., None] * scale[..., None, :]
        scaled = xp.where(xp.isfinite(matrix * outer), matrix * outer, 0.0)
        fill = xp.astype(~free | (diagonal(scaled) == 0), self.space.dtype) + 2 * self.space.eps
        return xp.linalg.inv(add_diagonal(scaled, fill)) * outer

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """The number of estimated parameters, less what a quadratic penalty takes: ``(...)``."""
        xp, penalty = self.space.xp, self.penalty
        if penalty.matrix is None and bool(
            xp.all(penalty.l2 == 0) if penalty.l2 is not None else True
        ):
            return xp.sum(xp.astype(self.estimated, self.space.dtype), axis=-1)
        if self.index.shape[0] > GRAM_LIMIT:
            return math.nan * self.theta[..., 0]
        return xp.sum(self.bread * self.information, axis=(-2, -1))

    def covariance(self, kind: str, clusters: Any, dispersion: Array, n_obs: Array) -> Covariance:
        """The model's covariance, or a sandwich with the small-sample factors of R's sandwich."""
        xp, bread = self.space.xp, self.bread
        if kind == "model":
            matrix = bread * dispersion[..., None, None]
        else:
            self.check_unchanged()
            meat = self._clustered(clusters) if kind == "cluster" else self._meat(kind)
            matrix = bread @ meat @ bread
            if kind == "hc1":
                coefficients = self.degrees_of_freedom - self.estimated_shapes()
                matrix = matrix * (n_obs / (n_obs - coefficients))[..., None, None]
        index, estimated = (
            to_numpy(self.index).tolist(),
            xp.take(self.estimated, self.index, axis=-1),
        )
        # Collinear columns that were not dropped, such as bounded ones, have no finite variance.
        known = xp.abs(diagonal(bread) * diagonal(self.information)) < 0.02 / self.space.eps
        return Covariance(tuple(index), matrix, estimated & known, self.setup.layouts)

    def estimated_shapes(self) -> Array | float:
        """1 where a negative binomial's shape is among the estimated parameters, and else 0."""
        if not isinstance(self.setup.problem.loss, EstimatedShape):
            return 0.0
        return self.space.xp.astype(self.estimated[..., -1], self.space.dtype)

    def _meat(self, kind: str) -> Array:
        problem, theta = self._part()
        power = {"hc2": 1, "hc3": 2}.get(kind, 0)
        return problem.rows.sum(_score_squares, problem.loss, theta, self.bread, power)[0]

    def rows(self, purpose: str) -> tuple[Chunk, Array]:
        """All training rows at once with the columns `index`, and theta on those."""
        chunk = self.setup.centred_rows(purpose)
        if self.index.shape[0] == self.theta.shape[-1]:
            return chunk, self.theta
        theta = self.space.xp.take(self.theta, self.index, axis=-1)
        return restrict_chunk(chunk, self.setup.problem.split(self.index)), theta

    def leverage(self) -> Array:
        chunk, theta = self.rows("leverage")
        self.check_unchanged()
        loss = self.setup.problem.loss
        return _leverage(chunk, loss, loss.evaluate(chunk.y, chunk.predictors(theta)), self.bread)

    def _clustered(self, clusters: Any) -> Array:
        xp, (chunk, theta) = self.space.xp, self.rows("clustered standard errors")
        self.setup.data.check_index(clusters, "clusters")
        codes, count = _cluster_codes(clusters, self.setup.data.n, self.setup.data.kept)
        codes = self.space.indices(codes)
        gradients = self.setup.problem.loss.evaluate(chunk.y, chunk.predictors(theta)).gradient
        sums = [
            bincount(codes, block.mT * chunk.weigh(gradient)[..., None, :], count)
            for X, gradient in zip(chunk.designs, gradients)
            for block in X.value_blocks(math.prod(theta.shape[:-1]))
        ]
        scores = xp.concat(sums, axis=-2)
        used = xp.sum(xp.sign(bincount(codes, chunk.prior(), count)), axis=-1)[..., None, None]
        return scores @ scores.mT * (used / (used - 1))


def _cluster_codes(clusters: Any, n: int, kept: np.ndarray | None) -> tuple[np.ndarray, int]:
    if clusters is None:
        raise ValueError("kind='cluster' needs clusters, one label for each training row")
    codes = row_labels(clusters, "clusters", n, kept)
    if codes.max() == 0:
        raise ValueError("clusters has one label, but clustered errors need at least two")
    return codes, int(codes.max()) + 1


def quadratic_forms(X: Operator, matrix: Array) -> Array:
    """``x' matrix x`` for each row x of X, with a few columns of the product at a time."""
    xp, (n, p) = X.space.xp, X.shape[-2:]
    roots = xp.sqrt(xp.abs(diagonal(matrix)) + X.space.tiny)
    values, vectors = xp.linalg.eigh(matrix / roots[..., None] / roots[..., None, :])
    factor = vectors * roots[..., None] * xp.sqrt(xp.maximum(values, 0.0))[..., None, :]
    factor = xp.moveaxis(factor, -1, 0)  # matrix is the sum of these vectors' outer products
    extra = len(X.shape) - matrix.ndim  # batch axes that X has and the matrix lacks
    factor = xp.reshape(factor, (p, *[1] * max(extra, 0), *factor.shape[1:]))
    step = max(1, 4 * BLOCK // max(n * math.prod(matrix.shape[:-2]), 1))
    blocks = (X.matvec(factor[start : min(start + step, p), ...]) for start in range(0, p, step))
    return sum(xp.sum(block * block, axis=0) for block in blocks)


def _curvature(loss: Loss, terms: Terms) -> list[list[Array]]:
    """The expected information where it has a closed form, as in R, and else the observed."""
    kind = getattr(getattr(loss, "distribution", loss), "kind", "nb2")
    if isinstance(loss, Family) and kind == "nb2":
        return terms.information
    if isinstance(loss, EstimatedShape) and kind == "nb2":  # the mean and the shape are orthogonal
        return [terms.information[0], [terms.information[1][0], terms.hessian[1][1]]]
    return terms.hessian


def _information(chunk: Chunk, loss: Loss, theta: Array) -> tuple[Array]:
    return (gram_of(chunk, _curvature(loss, loss.evaluate(chunk.y, chunk.predictors(theta)))),)


def _leverage(chunk: Chunk, loss: Loss, terms: Terms, bread: Array) -> Array:
    X = chunk.designs[0]
    forms = quadratic_forms(X, bread[..., : X.shape[-1], : X.shape[-1]])
    return chunk.weigh(_curvature(loss, terms)[0][0]) * forms


def _score_squares(
    chunk: Chunk, loss: Loss, theta: Array, bread: Array, power: int
) -> tuple[Array]:
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    space, factor = chunk.designs[0].space, 1.0
    if power:  # a row of leverage one gives 0 / 0, as in R
        rest = 1 - _leverage(chunk, loss, terms, bread)
        factor = space.xp.where(rest > space.eps ** (2 / 3), rest, math.nan) ** -power
    weighted = [chunk.weigh(g) * factor for g in terms.gradient]
    return (gram_of(chunk, [[a * b for b in terms.gradient] for a in weighted]),)
