"""The `Jobs` as part of JAX's own program, for dense X.

Nothing can be raised there, so the checks on values become a mask: a member with bad ones takes no
step, and comes back as NaN.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backend import Array, Space, batch_shape, compute_context
from ..backend.jit import is_constant
from ..backend.linalg import cholesky_or_nan, diagonal
from ..backend.tracing import Arrays, on_device
from ..data.columns import Columns
from ..data.dataset import Data
from ..data.description import Description, Predictor
from ..families import Family
from ..fitting.penalties import with_margin
from ..fitting.pipeline import read_control, set_up_glm
from ..fitting.setup import Setup
from ..fitting.start import given_start
from ..operators.dense import Dense
from ..operators.rows import Chunk, LocalRows
from ..results.optimum import Optimum
from ..results.statistics import Statistics
from ..solvers.group_norm import Groups
from ..solvers.objective import Point
from ..solvers.penalty import Penalty
from .implicit import describe
from .jobs import VERDICT, Jobs
from .pipeline import solve_traced, with_rank
from .request import PENALTIES, ROWS

WIDEST = 1000  # every pivot factorizes all columns, and every pass forms their Gram matrix
NULL_STEPS = 50  # for an intercept alone, which takes a handful
_INPUTS = ("X", *ROWS, *PENALTIES, "shape", "start")


def can_trace(family: Family, space: Space) -> bool:
    """Whether a user's own link and distribution are written so that JAX can trace them."""

    def tour(x: Array) -> Any:
        start = family.link(family.distribution.start(x))
        return start, family.deviance(x, x), family.escape(x), family.log_prob(x, x)

    jax = sys.modules["jax"]
    try:
        return is_constant(family) or bool(jax.eval_shape(tour, space.zeros(2)))
    except TypeError:  # the base of JAX's errors for a value that is asked of a tracer
        return False


@dataclass(frozen=True)
class OnDevice(Jobs):
    examined: bool  # whether any column may be unpenalized, and so collinear

    def run(self, job: str, arrays: Arrays, widths: dict[str, int]) -> Arrays:
        sent = {k: self.padded(k, x) for k, x in arrays.items() if not _is_absent(k, x)}
        return on_device(_Job(self, job, tuple(widths)), sent, is_constant(self.request.family))

    def solve(self, arrays: Arrays, wanted: Any) -> Arrays:
        setup, valid = self._checked(arrays)
        control = read_control(setup, self.request.tol, self.request.max_iter)
        xp, family = self.space.xp, self.request.family_for(arrays)
        control = replace(control, max_iter=xp.where(valid, 1.0 * control.max_iter, 0.0))
        start = None if arrays["start"] is None else self._start(setup, arrays["start"])
        found = solve_traced(setup, family, control, start)
        results = self._found(setup, found.point) | {name: getattr(found, name) for name in VERDICT}
        valid = valid & found.point.is_finite()
        return {k: xp.where(valid, self.space.asarray(results[k]), math.nan) for k in wanted}

    def posed(self, arrays: Arrays) -> Setup:
        return self._checked(arrays)[0]

    def statistics(self, optimum: Optimum, family: Any) -> Statistics:
        return TracedStatistics(optimum, family)

    def _start(self, setup: Setup, given: Array) -> Callable[[Point], Array]:
        return partial(given_start, setup, given)

    def _found(self, setup: Setup, point: Point) -> Arrays:
        return describe(Optimum.at(setup, point))

    def _checked(self, arrays: Arrays) -> tuple[Setup, Array]:
        """The setup, and which members have values that `read` would accept."""
        space, xp, X, request = self.space, self.space.xp, arrays["X"], self.request
        (n, p), family = X.shape[-2:], request.family_for(arrays)
        given = {k: x for k in _INPUTS if (x := arrays[k]) is not None}
        batch = batch_shape(*(x.shape[: -self.rank(k)] for k, x in given.items()))
        X = X.reshape(n, p) if math.prod(X.shape[:-2]) == 1 else X
        chunk, of_rows = _rows(Dense(X, space), arrays, family)
        penalty, of_penalty = _penalty(arrays, p, self.l2_is_matrix, space)
        if (leaders := request.options.groups) is not None:
            amounts, sizes = arrays["l1_group"], np.bincount(leaders)[list(leaders)]
            groups = Groups(amounts * space.asarray(sizes**0.5), space.indices(leaders), p)
            penalty = replace(penalty, groups=groups)
            of_penalty.append(xp.isfinite(amounts) & (amounts >= 0))
        good = [*of_rows, *of_penalty, *([given["shape"] > 0] if "shape" in given else [])]
        good += [xp.isfinite(given["start"])] if "start" in given else []
        model = Description(family, (Predictor(Columns(p), bool(request.options.intercept), ()),))
        model = replace(model, dispersion=request.dispersion)
        data = Data(LocalRows([chunk]), space, n, batch, model, (request.options,), chunk)
        setup = set_up_glm(data, penalty)
        valid = math.prod(xp.all(mask, axis=-1, keepdims=True) for mask in good) != 0
        return with_rank(setup) if self.examined else setup, valid


@dataclass(frozen=True)
class _Job:
    """One of the jobs as a function that equals itself, so that its program is reused."""

    jobs: OnDevice
    name: str
    wanted: tuple[str, ...]

    def __call__(self, arrays: Arrays) -> Arrays:
        with compute_context(self.jobs.space):
            return getattr(self.jobs, self.name)(dict.fromkeys(_INPUTS) | arrays, self.wanted)


def _is_absent(name: str, x: Any) -> bool:
    return x is None or (name == "l2" and isinstance(x, float | int) and x == 0)


def _rows(X: Dense, arrays: Arrays, family: Family) -> tuple[Chunk, list[Array]]:
    """The rows, and masks that must be true all over."""
    xp, y, offset = X.space.xp, arrays["y"], arrays["offset"]
    factors = [arrays[name] for name in ("weights", "freq_weights") if arrays[name] is not None]
    good, weights, dead = [xp.isfinite(f) & (f >= 0) for f in factors], None, False
    if factors:
        weights = math.prod(factors)
        some = xp.sum(weights, axis=-1, keepdims=True) > 0
        # Members pool their weights to centre X, so a bad member's must do no harm.
        sound = some & xp.all(xp.isfinite(weights) & (weights >= 0), axis=-1, keepdims=True)
        good, weights = [*good, some], xp.where(sound, weights, 1.0)
        dead = weights == 0
    good.append(xp.isfinite(y) & (family.distribution.contains(y) | dead))
    if offset is not None:
        good.append(xp.isfinite(offset) | (xp.isinf(offset) & dead))
        offset = xp.where(xp.isfinite(offset), offset, 0.0)
    return Chunk((X,), y, offset=offset, copies=arrays["freq_weights"]).weighted(weights), good


def _penalty(arrays: Arrays, p: int, is_matrix: bool, space: Space) -> tuple[Penalty, list[Array]]:
    """The penalty, and masks that must be true all over."""
    xp, zeros, l2, matrix, bounds = space.xp, space.zeros(p), arrays["l2"], None, ()
    l1 = zeros if arrays["l1"] is None else arrays["l1"] + zeros
    good = [xp.isfinite(l1) & (l1 >= 0)]
    if is_matrix:
        matrix, l2 = (l2 + l2.mT) / 2, None
        good.append(diagonal(cholesky_or_nan(with_margin(matrix, space))) > 0)
    elif l2 is not None:
        good.append(xp.isfinite(l2 := l2 + zeros) & (l2 >= 0))
    if arrays["lower"] is not None or arrays["upper"] is not None:
        ends = (arrays["lower"], -math.inf), (arrays["upper"], math.inf)
        bounds = xp.broadcast_arrays(*(zeros + (far if end is None else end) for end, far in ends))
        good.append((bounds[0] <= bounds[1]) & (bounds[0] < math.inf) & (bounds[1] > -math.inf))
    return Penalty(l1, l2, matrix, *bounds), good


class TracedStatistics(Statistics):
    """With an answer for each member, where a fit's own ask whether any has a penalty."""

    @cached_property
    def has_l1(self) -> Array:
        return self.optimum.penalty.kinked.any(axis=-1)

    @cached_property
    def has_l2(self) -> Array:
        penalty = self.optimum.penalty
        ridge = penalty.l2 if penalty.matrix is None else diagonal(penalty.matrix)
        return ridge is not None and (ridge != 0).any(axis=-1)

    def _null_optimum(self, setup: Setup) -> Array:
        if self.setup.data.in_memory("a trace").offset is None:  # which spares a second solver
            return self.family.link(setup.average_y)
        return solve_traced(setup, self.family, read_control(setup, None, NULL_STEPS)).point.theta
