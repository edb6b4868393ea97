"""Plain Fisher scoring: whole steps, with no line search, from a mean and its variance alone.

`newton.ProximalNewton` is the guarded form of this, and what `glmcore.fit` runs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...backend import Array, Space, concat_last, namespace
from ...backend.autodiff import carries_gradient, stop_gradient
from ...backend.linalg import add_diagonal, diagonal, dot, times
from ...backend.sharding import reduce_shards
from ...families import Family
from ...operators.base import GRAM_LIMIT, Operator
from ...operators.dense import Dense
from ...operators.rows import Chunk, LocalRows
from ..condition import is_well_conditioned
from ..objective import Objective
from ..optimality import default_tol
from ..penalty import Penalty
from ..scaling import Scaling
from ..solver import solve
from ..stopping import Control
from ..subproblems.cholesky import SAFE_JITTER, factorize

DRIFT = 0.1  # a factorization serves until some row's information has changed by this share
WORTH_KEEPING = 32  # with fewer columns, a new matrix costs no more than refining with the old
REFINEMENTS = 16  # each gains a digit at least, and double precision has no more
INNER_SHARE, INNER_STEPS = 0.05, 30  # of the tolerance, for a model that takes one exact step


class Scores(NamedTuple):
    """Each row's part in a step. A row with no finite, positive variance has none."""

    score: Array  # the derivative of its log-likelihood in eta
    information: Array  # the variance of that
    impossible: Array  # where a row has no part although its y is not exactly its mean


def scores_of(y: Array, mean: Array, variance: Array, grad_mean: Array) -> Scores:
    """``(y - mean) grad_mean / variance`` and ``grad_mean^2 / variance``."""
    xp, gap = namespace(y), y - mean
    usable = xp.isfinite(gap + grad_mean + variance) & (variance > 0)
    grad_mean, variance = xp.where(usable, grad_mean, 0.0), xp.where(usable, variance, 1.0)
    if carries_gradient(variance):  # JAX's rule for a quotient squares the divisor: make it 1
        unit = 1 / (stop_gradient(variance) + Space.of(y).tiny)
        ratio = (grad_mean * unit) / (variance * unit)
    else:
        ratio = grad_mean / variance
    score = xp.where(usable, gap, 0.0) * ratio
    return Scores(score, grad_mean * ratio, ~usable & (gap != 0))


def least_squares(X: Operator, y: Array, weights: Array) -> Objective:
    """Weighted least squares with no intercept, as the solver takes it."""
    xp = X.space.xp
    total = xp.sum(weights, axis=-1, keepdims=True)
    total = xp.where(total > 0, total, 1.0)
    size = xp.sqrt(dot(weights * y, y) / total + X.space.tiny)
    rows, squares = LocalRows([Chunk((X,), y, weights)]), X.approx_squares(weights) / total
    scaling = Scaling.of(X.space, [squares], total, size)
    return Objective(Family("gaussian"), rows, X.shape[-2], scaling)


def working_response(X: Operator, score: Array, information: Array, start: Array) -> Array:
    """The z for which the quadratic model at ``start`` is ``information . (z - X b)^2 / 2``."""
    xp = X.space.xp
    return X.matvec(start) + score / xp.where(information > 0, information, 1.0)


def model_minimum(
    X: Operator, score: Array, information: Array, start: Array, penalty: Penalty
) -> Array:
    """The minimum of the quadratic model at ``start`` plus a penalty, by the general solver."""
    z = working_response(X, score, information, start)
    control = Control(INNER_SHARE * default_tol(X.space), INNER_STEPS, step_tol=math.inf)
    return solve(least_squares(X, z, information), penalty, start, control).point.theta


class FisherScoring:
    """Steps that lower ``-log-likelihood + ridge . coef^2 / 2`` for one matrix X.

    Parameters
    ----------
    ridge : (..., p)
        None if there is no penalty.
    orthogonal
        Whether to avoid the normal equations, which square the condition number.
    plain
        Whether every step must run the same operations, whatever the values, as a trace or a
        gradient needs.
    """

    def __init__(self, X: Operator, ridge: Array | None, orthogonal: bool, plain: bool) -> None:
        self.X, self.orthogonal, self.plain = X, orthogonal, plain
        self.penalized = ridge is not None
        self.ridge = X.space.zeros(X.shape[-1]) if ridge is None else ridge
        self.space = X.space
        self.kept: tuple[Array, Array, Callable[[Array], Array]] | None = None

    def step(self, coef: Array, score: Array, information: Array, rate: Array | float) -> Array:
        """``coef + H^-1 (X' score - rate * ridge * coef)``, where ``H = X' W X + diag(ridge)``.

        To damp a step by ``rate``, the caller scales the score by it.
        """
        return self._minimum(score, information, rate * coef) + (1 - rate) * coef

    def _minimum(self, score: Array, information: Array, start: Array) -> Array:
        X, (n, p) = self.X, self.X.shape[-2:]
        is_dense = isinstance(X, Dense)
        if is_dense and (self.orthogonal or (n < p and not self.penalized)):
            return self._by_singular_values(score, information, start)
        if self.plain or (p <= GRAM_LIMIT and not self.orthogonal):
            b = X.rmatvec(score) - self.ridge * start
            step = self._by_normal_equations(b, information, start)
            if step is not None:
                return start + step
            if is_dense:
                return self._by_singular_values(score, information, start)
        return model_minimum(X, score, information, start, Penalty(0 * self.ridge, self.ridge / 2))

    def _by_normal_equations(self, b: Array, information: Array, start: Array) -> Array | None:
        """``H^-1 b``, or None if H is too badly conditioned."""
        space, xp = self.space, self.space.xp
        if self.kept is not None:
            old = self.kept[0]
            drift = float(xp.max(xp.abs(information - old) / (old + space.tiny)))
            if drift < DRIFT:
                return self._refine(b, information, start, drift)
        matrix = add_diagonal(self.X.gram(information), self.ridge)
        scales = diagonal(matrix) + space.tiny**0.5
        if self.plain:  # a batch of one takes the way that never looks at a value
            return factorize(matrix[None, ...], scales, True, self.X.shape[-2])(b)[0, ...]
        if not is_well_conditioned(matrix):
            return None
        solver = factorize(matrix, scales, True, self.X.shape[-2])
        if self.X.shape[-1] >= WORTH_KEEPING:
            self.kept = information, scales, solver
        return solver(b)

    def _refine(self, b: Array, information: Array, start: Array, drift: float) -> Array:
        """Solve with the last factorization. Each round leaves at most ``drift`` of the error."""
        assert self.kept is not None
        xp, (_, scales, solver) = self.space.xp, self.kept
        step, size = 0 * b, xp.sum(scales * start**2, axis=-1)
        for _ in range(REFINEMENTS):
            change = solver(b)
            step = step + change
            left = drift**2 * xp.sum(scales * change**2, axis=-1)
            if bool(xp.all(left <= self.space.eps * size)):
                break
            b = b - self.X.rmatvec(information * self.X.matvec(change)) - self.ridge * change
        return step

    def _by_singular_values(self, score: Array, information: Array, start: Array) -> Array:
        """Least squares on the weighted rows and one more for each ridge. Ties go to least norm."""
        space, xp, (n, p) = self.space, self.space.xp, self.X.shape[-2:]
        roots = _root(information)
        # Divided by so small a root, a row's score would drown the others in its rounding.
        faint = information <= space.eps * xp.max(information, axis=-1, keepdims=True)
        z = roots * self.X.matvec(start) + xp.where(faint, 0.0, score) / xp.where(faint, 1.0, roots)
        columns = self.X.values(space.arange(0, p)).mT * roots[..., None, :]
        if space.is_sharded:
            short = reduce_shards(concat_last([columns.mT, z[..., None]]))
            columns, z = short[..., :-1].mT, short[..., -1]
        if self.penalized:
            columns = concat_last([columns, _root(self.ridge)[..., None] * space.eye(p)])
            z = concat_last([z, space.zeros(p)])
        # Columns of unit length, so that none is taken for rounding because of its units.
        squares = xp.sum(columns * columns, axis=-1) if n >= p else space.full(1.0, p)
        scale = 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0))[..., None]
        inverse = scale * xp.linalg.pinv((columns * scale).mT, rtol=SAFE_JITTER * space.eps)
        # H^-1 is inverse @ inverse.mT, and takes the faint rows' scores as they are.
        z = z + times(inverse.mT, self.X.rmatvec(xp.where(faint, score, 0.0)))
        coef = times(inverse, z)
        if self.penalized and self.plain:
            # A ridge of zero has a derivative although its root has none. This factor is the
            # identity, and carries it: (H + D)^-1 = (I + H^-1 D)^-1 H^-1.
            absent = xp.where(self.ridge > 0, 0.0, self.ridge)[..., None, :]
            coef = times(xp.linalg.inv(space.eye(p) + inverse @ (inverse.mT * absent)), coef)
        return coef


def _root(x: Array) -> Array:
    """The square root, which autodiff takes for a constant at zero."""
    xp = namespace(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1.0)), 0.0)
