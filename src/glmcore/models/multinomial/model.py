"""The parts in which this model differs from a GLM."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...autodiff.request import Request
from ...backend import Array, anywhere, compute_context, to_numpy
from ...data.dataset import Data
from ...data.description import Description
from ...data.findings import emit_warnings
from ...data.options import Options
from ...families import Logit
from ...families.multinomial import Multinomial, Softmax
from ...fitting.pipeline import MAX_ITER, read_control, solve_model
from ...fitting.setup import Setup
from ...operators.rows import Chunk
from ...operators.shared import Stacked
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from ..model import Estimates, Model
from .diagnosis import diagnose_classes
from .parameters import estimates_of, given_start
from .posing import is_penalized, set_up_classes, shares_of, unpenalized
from .reading import read_classes
from .result import MultinomialFit, result_of
from .traced import fit_traced


def asked_for(family: Any, link: Any) -> Model | None:
    """This model, if ``family`` names it."""
    if family is Multinomial or (isinstance(family, str) and family == Multinomial.name):
        family = Multinomial()
    if not isinstance(family, Multinomial):
        return None
    if link not in (None, "logit", Logit, Logit()):
        raise ValueError(f"link is {link!r}, but the multinomial family has only the logit link")
    return MultinomialModel(family)


@dataclass(frozen=True)
class MultinomialModel(Model):
    """A predictor for each class, all on one design."""

    def read(self, X: Any, y: Any, options: Options, **more: Any) -> Data:
        return read_classes(X, y, self.family, options, **more)

    def fit(self, data: Data, start: Any, tol: Any, max_iter: Any, callback: Any) -> MultinomialFit:
        if data.description.firth:
            raise ValueError("firth does not apply to the multinomial family; add an l2 penalty")
        with compute_context(data.space):
            setup = set_up_classes(data)
            of_all_classes = partial(estimates_of, setup, setup.penalty)
            control = read_control(setup, tol, max_iter, callback, of_all_classes)
            given = None if start is None else partial(given_start, setup, start)
            setup, solution = solve_model(setup, self.family, control, given)
            notes = emit_warnings(diagnose_classes(setup, solution, control), data.doubts)
            return result_of(setup, solution, notes)

    def fit_carried(self, request: Request, arrays: dict[str, Any]) -> MultinomialFit:
        return fit_traced(request, arrays)

    def set_up(self, data: Data) -> Setup:
        return set_up_classes(data)

    def diagnose(self, setup: Setup, solution: Solution, control: Control) -> list[Warning]:
        return diagnose_classes(setup, solution, control)

    def result(
        self,
        setup: Setup,
        solution: Solution,
        notes: tuple[str, ...],
        penalty: Callable[[], Penalty],
        description: Description,
    ) -> MultinomialFit:
        found = result_of(setup, solution, notes, penalty, description)
        if found._reference or anywhere(is_penalized(penalty())):
            return found
        # A path has reached the penalty zero, where the fit is the one with a reference class.
        bare = unpenalized(setup, description)
        steps = MAX_ITER * bool(setup.objective.space.xp.all(solution.converged))
        start = partial(given_start, bare, found)
        bare, last = solve_model(bare, self.family, read_control(bare, None, steps), start)
        converged, n_iter = last.converged & solution.converged, last.n_iter + solution.n_iter
        return result_of(bare, last._replace(converged=converged, n_iter=n_iter), notes)

    def kinds_of_row(self, chunk: Chunk) -> np.ndarray:
        return to_numpy(chunk.y)

    def held_out(self, train: Chunk, test: Chunk, estimates: Estimates) -> Array:
        xp, classes = test.leading.space.xp, len(self.family.classes)
        coef, intercept = (xp.stack(own) for own in zip(*estimates))
        etas = Stacked(test.leading.matvec(coef) + intercept[..., None])
        return test.total(
            Softmax(len(estimates) < classes).deviance(shares_of(test, classes), etas)
        )
