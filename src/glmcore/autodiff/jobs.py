"""What JAX asks of a fit: its solution, how that moves, and its figures.

Each is a function from arrays to arrays, for a batch to which ``jax.vmap`` may add leading axes.
Nothing lasts from one call to the next.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..backend import Array, Space, compute_context, concat_last
from ..backend.linalg import diagonal, dot
from ..backend.tracing import Arrays
from ..data.description import estimates_shape
from ..fitting.layout import Layout
from ..fitting.setup import Setup
from ..results.errors import sandwich
from ..results.errors.covariance import Covariance
from ..results.optimum import Optimum
from ..results.statistics import Statistics
from .implicit import solver_at
from .pytree import Carried, figures_of
from .request import Request

VERDICT = ("converged", "n_iter", "optimality")


def verdict_of(found: Arrays) -> Arrays:
    """The `VERDICT` of the job ``solve``, as a result shows it."""
    converged, n_iter, optimality = (found[name][..., 0] for name in VERDICT)
    xp = Space.of(optimality).xp
    return {
        "converged": converged == 1,
        "n_iter": xp.astype(xp.where(xp.isnan(n_iter), 0.0, n_iter), xp.int32),
        "optimality": xp.where(xp.isnan(optimality), math.inf, optimality),
    }


@dataclass(frozen=True)
class Jobs(ABC):
    """Those functions, and a place to run them."""

    request: Request
    space: Space  # of the results
    batch: tuple[int, ...]
    l2_is_matrix: bool

    @abstractmethod
    def run(self, job: str, arrays: Arrays, widths: dict[str, int]) -> Arrays:
        """The results of the method ``job``, each of shape ``(*batch, width)``."""

    @abstractmethod
    def solve(self, arrays: Arrays, wanted: Any) -> Arrays:
        """The `VERDICT`, and what `describe` gives. It is NaN for a member with bad values."""

    @abstractmethod
    def posed(self, arrays: Arrays) -> Setup:
        """The setup once more, in the basis that it needs."""

    def carried(self, values: Arrays, size: int) -> Carried:
        """The statistics of a solution with ``size`` parameters, which run a job when asked."""

        def figures(names: Sequence[str]) -> Arrays:
            found = self.run("figures", values, dict.fromkeys(names, 1))
            return {name: found[name][..., 0] for name in names}

        def covariance(kind: str) -> Covariance:
            return _unflattened(self.run("covariance", values, {kind: size * size})[kind], size)

        return Carried(figures, covariance)

    def statistics(self, optimum: Optimum, family: Any) -> Statistics:
        return Statistics(optimum, family)

    def rank(self, name: str) -> int:
        """The number of an array's axes that are not the batch's."""
        return 2 if name == "X" or (name == "l2" and self.l2_is_matrix) else 1

    def padded(self, name: str, x: Any) -> Any:
        """With all of the batch's axes, so that new ones line up in front of them."""
        x = self.space.asarray(x)
        return x.reshape((1,) * (len(self.batch) + self.rank(name) - x.ndim) + x.shape)

    def sensitivity(self, arrays: Arrays, wanted: Any) -> Arrays:
        """``H^-1 b``."""
        optimum, gap = self._optimum(arrays)
        with compute_context(optimum.space):
            b = optimum.space.asarray(arrays["b"])
            x = solver_at(optimum)(b - gap * b[..., :1])
            return {"x": concat_last([x[..., :1] - dot(gap, x), x[..., 1:]])}

    def figures(self, arrays: Arrays, wanted: Any) -> Arrays:
        optimum, _ = self._optimum(arrays)
        with compute_context(optimum.space):
            found = figures_of(self._statistics_at(optimum, arrays), optimum.theta[..., 0], wanted)
            lost = 0 * optimum.theta[..., :1]
            return {name: value[..., None] + lost for name, value in found.items()}

    def covariance(self, arrays: Arrays, wanted: Any) -> Arrays:
        """Of the caller's parameters and the one kind wanted, flattened. It is NaN under L1."""
        optimum, _ = self._optimum(arrays)
        space, (kind,) = optimum.space, wanted
        with compute_context(space):
            statistics = self._statistics_at(optimum, arrays)
            if kind == "model":
                matrix = optimum.bread * statistics.dispersion[..., None, None]
            else:
                matrix = sandwich.robust(optimum, kind, statistics.n_obs).matrix
            matrix = optimum.covariance(matrix).full()
            lasso = space.xp.any(optimum.penalty.kinked, axis=-1, keepdims=True)
            flat = space.xp.reshape(matrix, (*matrix.shape[:-2], -1))
            return {kind: space.xp.where(lasso, math.nan, flat) + 0 * optimum.theta[..., :1]}

    def _statistics_at(self, optimum: Optimum, arrays: Arrays) -> Statistics:
        family = self.request.family_for(arrays)
        if estimates_shape(family):
            family = family.with_shape(1 / optimum.theta[..., -1:])
        return self.statistics(optimum, family)

    def _optimum(self, arrays: Arrays) -> tuple[Optimum, Any]:
        """What `solve` found, and how far each parameter's centre is from the one used then."""
        setup = self.posed(arrays)
        space, layout = setup.objective.space, setup.layouts[0]
        with compute_context(space):
            theta = space.asarray(arrays["theta"]) + space.zeros(*setup.batch, 1)
            gap = space.zeros(setup.objective.size)
            if layout.center is not None:
                moved = layout.center - space.asarray(arrays["center"])
                gap = concat_last([gap[:1], moved, gap[1 + layout.p :]])
            theta = concat_last([theta[..., :1] + dot(gap, theta), theta[..., 1:]])
            theta = setup.from_plain(theta)
        optimum = Optimum(setup, lambda: setup.penalty, theta, space.full(math.nan, 1))
        optimum.estimated = space.xp.broadcast_to(arrays["free"] == 1, theta.shape)
        return optimum, gap


def _unflattened(flat: Array, size: int) -> Covariance:
    """What the job ``covariance`` gave."""
    xp = Space.of(flat).xp
    matrix = xp.reshape(flat, (*flat.shape[:-1], size, size))
    known, plain = ~xp.isnan(diagonal(matrix)), (Layout(0, size, None),)
    return Covariance(tuple(range(size)), xp.where(xp.isnan(matrix), 0.0, matrix), known, plain)
