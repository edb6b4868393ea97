"""What `fit`, `fit_path` and `cross_validate` ask of a model, and the plain GLM's answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..autodiff.request import Request
from ..autodiff.traced import fit_arrays
from ..backend import Array, namespace, to_numpy
from ..data.dataset import Data
from ..data.description import Description, estimates_shape
from ..data.options import Options
from ..data.reading import read
from ..families import Binomial, Poisson
from ..fitting.pipeline import diagnose_glm, set_up_glm
from ..fitting.setup import Setup
from ..operators.rows import Chunk
from ..results.fit import fit_data, result_of
from ..solvers.penalty import Penalty
from ..solvers.solution import Solution
from ..solvers.stopping import Control

Estimates = Sequence[tuple[Array, Array]]  # each predictor's coef (..., p) and intercept (...)


@dataclass(frozen=True)
class Model:
    """A generalized linear model. Other models override the parts in which they differ."""

    family: Any

    def read(self, X: Any, y: Any, options: Options, **more: Any) -> Data:
        """``more`` are the keywords of `read`."""
        return read(X, y, self.family, [options], **more)

    def fit(self, data: Data, start: Any, tol: Any, max_iter: Any, callback: Any) -> Any:
        return fit_data(data, start, tol, max_iter, callback)

    def fit_carried(self, request: Request, arrays: dict[str, Any]) -> Any:
        """`read` and `fit` for arrays that carry a gradient or are traced."""
        return fit_arrays(request, arrays)

    def set_up(self, data: Data) -> Setup:
        return set_up_glm(data)

    def diagnose(self, setup: Setup, solution: Solution, control: Control) -> list[Warning]:
        return diagnose_glm(setup, self.family, solution, control)

    def result(
        self,
        setup: Setup,
        solution: Solution,
        notes: tuple[str, ...],
        penalty: Callable[[], Penalty],
        description: Description,
    ) -> Any:
        """One point of a path."""
        return result_of(setup, solution, notes, penalty, description)

    def kinds_of_row(self, chunk: Chunk) -> np.ndarray | None:
        """A value for each row, if random folds should each get their share of every value."""
        return to_numpy(chunk.y) if isinstance(self.family.distribution, Binomial) else None

    def units(self, chunk: Chunk) -> Array:
        """What each row adds to the size of a fold, by which its deviance is divided."""
        return chunk.prior()

    def held_out(self, train: Chunk, test: Chunk, estimates: Estimates) -> Array:
        """The deviance ``(..., 1)`` that estimates from ``train`` have on ``test``.

        Both are the same rows as `read` gave them, with other weights.
        """
        (coef, intercept), y = estimates[0], test.y
        eta = test.predictors(coef)[0] + intercept[..., None]
        if not estimates_shape(self.family):
            return test.total(self.family.deviance(y, eta))
        # Deviances at different shapes do not compare, so all are measured from the Poisson's best.
        family = self.family.with_shape(1 / abs(estimates[1][1][..., None]))
        best = Poisson().saturated(y, namespace(y).ones_like(y))
        return 2 * test.total(best - family.log_prob(y, eta))
