"""Rank and a well-conditioned basis, from the columns themselves where the Gram matrix fails.

A Gram matrix has the square of its columns' condition number, and so half of their digits. The
factor R of their QR decomposition has them all.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import array_api_extra as xpx
import numpy as np

from ..backend import Array, Space, concat_last, repeat, to_numpy
from ..backend.linalg import LONG_SUM_ROUNDING, dot, times
from ..operators.basis import Basis
from ..operators.rows import Chunk
from ..operators.shared import split_predictors
from ..operators.tsqr import RFactor
from ..solvers.hessians.lagged import Lagged
from ..solvers.penalty import Penalty
from ..solvers.plan import MAX_COPIED_ENTRIES, Costs, make_plan
from ..solvers.solution import Solution
from ..solvers.solver import Solver
from ..solvers.stopping import Control
from .rank import find_collinear, freely_mixed, least_eigenvalue
from .setup import Setup

STORED_ROUNDING = 2  # a number that was stored after a few operations is off by fewer eps than this
MAX_COLUMNS = 2048  # R is orthogonalized a column at a time, which takes seconds for this many


def reparametrize(
    setup: Setup, gram: Callable[[], Array | None] | None = None
) -> tuple[Setup, Array]:
    """Return the setup in a basis that keeps its digits, and a mask of its collinear parameters.

    ``setup`` has no basis yet, and comes back itself if it needs none. ``gram`` may give a Gram
    matrix of all its parameters that the solver needs anyway.
    """
    if setup.single is not None:
        return _reparametrize_shared(setup, setup.single)
    objective, xp = setup.objective, setup.objective.space.xp
    dependent, sure = find_collinear(objective, setup.penalty, setup.empty, gram)
    turned, dependent = (setup, dependent) if sure else _by_columns(setup, dependent)
    if not (bool(xp.any(dependent)) and bool(xp.any(setup.uneven))):
        return turned, dependent
    # Rank does not depend on the weights, but what sets a column apart may be in light rows alone.
    even, truly = _by_columns(setup.unweighted(), dependent)
    if bool(xp.all(truly == dependent)):
        return turned, dependent
    return setup.with_bases([layout.basis for layout in even.layouts]), truly


def _by_columns(setup: Setup, dependent: Array) -> tuple[Setup, Array]:
    """`reparametrize`, where the Gram matrix only suggests which parameters are ``dependent``."""
    penalty, xp = setup.penalty, setup.objective.space.xp
    free = freely_mixed(penalty) & ~setup.empty
    if not _is_affordable(setup, free):
        return setup, dependent
    turned, found = _orthogonalized(setup, free)
    if penalty.matrix is None:
        return turned, found | (dependent & ~free)
    more, _ = find_collinear(turned.objective, penalty.pin(found), setup.empty)
    if bool(xp.any(more & free)):  # a column that is left out must be no part of another
        turned, found = _orthogonalized(setup, free & ~more)
    return turned, found | more


def _reparametrize_shared(setup: Setup, single: Setup) -> tuple[Setup, Array]:
    """Predictors that share a design share its basis, and lose the same columns."""
    count, size = len(setup.layouts), single.objective.size
    last = setup.objective.space.arange((count - 1) * size, count * size)
    l1 = setup.objective.space.xp.max(split_predictors(setup.penalty.l1, count), axis=0)
    penalty = replace(setup.penalty.restrict(last), l1=l1)  # only the L1 term may differ by class
    turned, dependent = reparametrize(replace(single, penalty=penalty))
    if turned.has_basis:  # which goes with that setup's centres
        setup = setup.centred_as(single).with_bases([turned.layouts[0].basis] * count)
    return setup, concat_last([dependent] * count)


def refine_in_basis(setup: Setup, found: Solution, control: Control) -> Solution:
    """Take one more Newton step if there is a basis.

    The solver stops when the predictor has its digits. The coefficients of ill-conditioned columns
    are large multiples of its smallest parts, and so need the step that it did not take.
    """
    if not setup.has_basis:
        return found
    space, xp = setup.objective.space, setup.objective.space.xp
    steps = xp.astype(found.converged & (found.n_iter < control.max_iter), found.n_iter.dtype)
    exactly = Control(LONG_SUM_ROUNDING * space.eps, steps, control.callback, math.inf)
    plan = make_plan(setup.objective, setup.penalty)
    if isinstance(plan.hessian, Lagged):  # a sample's Hessian would gain only one digit
        plan = replace(plan, hessian=replace(plan.hessian, stride=1))
    solver = Solver(setup.objective, setup.penalty, plan=plan)
    more = solver.minimize(setup.penalty, found.point, exactly)
    if not bool(xp.all(more.optimality <= found.optimality)):
        return found
    n_iter = found.n_iter + more.n_iter
    return found._replace(point=more.point, optimality=more.optimality, n_iter=n_iter)


def redundant(setup: Setup, among: Array) -> Array:
    """The parameters ``among`` whose columns are combinations of earlier such ones."""
    space = setup.objective.space
    others = Penalty(space.xp.astype(~among, space.dtype))
    return reparametrize(replace(setup.without_basis(), penalty=others))[1]


def _is_affordable(setup: Setup, free: Array) -> bool:
    objective, costs = setup.objective, Costs(setup.objective)
    count = int(to_numpy(free).reshape(-1, objective.size).any(axis=0).sum())
    in_pieces = (costs.can_sample and not costs.is_sparse) or objective.rows.remote
    return count <= MAX_COLUMNS and (in_pieces or objective.n * count <= 2 * MAX_COPIED_ENTRIES)


def _orthogonalized(setup: Setup, free: Array) -> tuple[Setup, Array]:
    space, mask = setup.objective.space, to_numpy(free)
    found = []
    for k, layout in enumerate(setup.layouts):
        own = slice(layout.first, layout.first + layout.p)
        found.append((own, *_examine(setup, k, mask[..., own])))
    batch = np.broadcast_shapes(*(marks.shape[:-1] for _, marks, _ in found))
    dependent = np.zeros((*batch, setup.objective.size))
    for own, marks, _ in found:
        dependent[..., own] = marks
    return setup.with_bases([basis for *_, basis in found]), space.asarray(dependent) != 0


def _examine(setup: Setup, k: int, free: np.ndarray) -> tuple[np.ndarray, Basis | None]:
    """Which of design k's ``free`` columns are dependent, and a basis for the rest if they need it.

    R is small, so this works on the host, one member of a batch at a time.
    """
    space, center = setup.objective.space, setup.layouts[k].center
    sources = np.flatnonzero(free.any(axis=tuple(range(free.ndim - 1))))
    if len(sources) == 0:
        return np.zeros_like(free), None
    *sums, triangle = setup.data.rows.sum(_decompose, k, space.indices(sources), center)
    sizes, errors = (to_numpy(x).astype(float) for x in precision(space, *sums))
    R = to_numpy(triangle.factor).astype(float)
    if center is not None:  # what is left once the intercept has explained its part
        R = R[..., 1:, 1:]

    batch = np.broadcast_shapes(R.shape[:-2], free.shape[:-1])
    R = np.broadcast_to(R, (*batch, *R.shape[-2:]))
    shape = (*batch, len(sources))
    vectors = [np.broadcast_to(v, shape) for v in (free[..., sources], sizes, errors)]
    dependent = np.zeros((*batch, free.shape[-1]), bool)
    T = np.zeros((*shape, len(sources)))
    for at in np.ndindex(batch):
        chosen, size, error = (v[at] for v in vectors)
        kept, inverse = gram_schmidt(R[at], chosen, size, error, space.eps)
        dependent[at][sources], T[at] = chosen & ~kept, _change(R[at], kept, inverse, space.eps)
    changed = (np.eye(len(sources)) != T).reshape(-1, len(sources)).any(axis=0)
    if not changed.any():
        return dependent, None
    ends = tuple(sources.tolist()), tuple(sources[changed].tolist())
    return dependent, Basis(*ends, space.asarray(T[..., changed]))


def _decompose(chunk: Chunk, k: int, index: Array, center: Array | None) -> tuple[Array, ...]:
    """For the columns ``index`` of design k: `digit_sums`, and their `RFactor` once centred."""
    xp, weights = chunk.designs[k].space.xp, chunk.prior()
    A = X = chunk.designs[k].values(index)
    if center is not None:
        A = X - xp.take(center, index, axis=-1)[..., None, :]
        A = xp.concat([xp.ones_like(A[..., :1]), A], axis=-1)
    if (raw := getattr(chunk.designs[k], "uncentred", None)) is not None:
        X = raw.values(index)  # a model has centred the columns, but they were rounded before
    return *digit_sums(X, weights), RFactor.of(xp.sqrt(weights)[..., None] * A)


def digit_sums(X: Array, weights: Array) -> tuple[Array, ...]:
    """For each column: its sum of squares, and the weight of two kinds of entry.

    The first has more digits than float32 holds. The second is no multiple of 1/256, as counts and
    other numbers that were never rounded are.
    """
    xp = Space.of(X).xp
    narrowed = xp.astype(xp.astype(X, xp.float32), X.dtype)
    tests = narrowed != X, xp.round(256 * X) != 256 * X
    summed = X * X, *(xp.astype(test, X.dtype) for test in tests)
    return tuple(xp.sum(weights[..., None] * values, axis=-2) for values in summed)


def precision(
    space: Space, squares: Array, doubles: Array, fractions: Array
) -> tuple[Array, Array]:
    """Each column's size, and the share of that by which its entries may have been rounded."""
    # A frame that mixes dtypes is fitted in float64, but its float32 columns were rounded as such.
    xp, single = space.xp, (doubles == 0) & (fractions > 0)
    least = xp.full_like(squares, max(STORED_ROUNDING * space.eps, 1e-14))  # text has 15 digits
    in_float32 = STORED_ROUNDING * float(np.finfo(np.float32).eps)
    return xp.sqrt(squares), xp.where(single, in_float32, least)


def gram_schmidt(
    R: Array, chosen: Array, sizes: Array, errors: Array, eps: float
) -> tuple[Array, Array]:
    """The ``chosen`` columns that are independent, and T for which those of R T are orthonormal.

    What earlier columns leave of a column is a combination of them all. It is nothing if rounding
    could have made it: that of the entries, in proportion to the columns' ``sizes`` before
    centring, or that of the arithmetic.
    """
    space, xp, k = Space.of(R), Space.of(R).xp, R.shape[-1]
    norms, identity = xp.sqrt(xp.sum(R * R, axis=-2)), space.eye(k)

    def add(j: Any, bases: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (Q, T), rest, combination = bases, R[..., j], identity[j]  # their rows are the columns
        for _ in range(2):  # the second time removes what rounding left of the first
            shares = times(Q, rest)
            rest, combination = rest - times(Q.mT, shares), combination - times(T.mT, shares)
        noise = combination * (errors[..., j, None] * sizes + LONG_SUM_ROUNDING * eps * norms)
        length = xp.sqrt(dot(rest, rest))
        kept = chosen[..., j, None] & (length > xp.sqrt(dot(noise, noise)))
        Q = xpx.at(Q)[..., j, :].set(xp.where(kept, rest / length, 0.0))
        T = xpx.at(T)[..., j, :].set(xp.where(kept, combination / length, identity[j]))
        return (Q, T), kept | True

    first = xp.zeros_like(R.mT), identity + space.zeros(*R.shape[:-2], 1, 1)
    Q, T = repeat(add, lambda _, found: found, first, k - 1)
    return xp.any(Q != 0, axis=-1), T.mT


def _change(R: np.ndarray, kept: np.ndarray, inverse: np.ndarray, eps: float) -> np.ndarray:
    """A T that makes the ``kept`` columns well conditioned, and keeps their norms.

    It replaces as few as it can, so that the others stay sparse and keep their names: none, or
    those of which earlier columns leave less than a tenth unexplained, or else all.
    """
    norms, identity = np.linalg.norm(R, axis=0), np.eye(len(kept))
    orthogonal = inverse * norms
    for replaced in (kept & False, kept & (orthogonal.diagonal() > 10)):
        T = np.where(replaced, orthogonal, identity)
        singular = np.linalg.svd((R @ T)[:, kept] / norms[kept], compute_uv=False)
        if singular.min(initial=math.inf) ** 2 > least_eigenvalue(eps):
            return T
    return np.where(kept, orthogonal, identity)
