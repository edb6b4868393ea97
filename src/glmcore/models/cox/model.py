"""The parts in which Cox's model differs from a GLM."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...autodiff.request import Request
from ...backend import Array, anywhere, compute_context, is_dask, to_numpy
from ...data.call import Formula
from ...data.checks import flag
from ...data.dataset import Data
from ...data.description import Description
from ...data.findings import emit_warnings
from ...data.options import Options
from ...data.reading import read
from ...data.survival import Survival
from ...families import Cox
from ...fitting.pipeline import MAX_ITER, read_control
from ...fitting.setup import Setup
from ...fitting.start import given_start
from ...operators.rows import Chunk
from ...solvers.penalty import Penalty
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from ..model import Estimates, Model
from .loss import PartialLikelihood
from .result import CoxFit, result_of
from .runaways import with_bounds_met, with_runaways
from .solving import diagnose_cox, set_up_cox, solve_cox

_NOT_HERE = {
    "exposure": "the times say how long each row was exposed; pass a known risk as offset",
    "success": "event says which rows are events; pass a comparison such as status == 'dead'",
    "dispersion": "it has none; for robust errors pass kind='hc0' to summary",
}


def asked_for(family: Any, link: Any) -> Model | None:
    """This model, if ``family`` names it."""
    if family is Cox or (isinstance(family, str) and family == "cox"):
        family = Cox()
    if not isinstance(family, Cox):
        return None
    if link is not None:
        raise ValueError(f"link is {link!r}, but the Cox model has no choice of link; leave it out")
    return CoxModel(family)


@dataclass(frozen=True)
class CoxModel(Model):
    # The fold that was scored last and its two losses, since it comes back for more penalties.
    _scored: list[Any] = field(default_factory=list, compare=False, repr=False)

    def read(self, X: Any, y: Any, options: Options, **more: Any) -> Data:
        _check_arguments(X, y, more)
        flag(options.intercept, "intercept")
        # The baseline hazard does an intercept's work, so categoricals are coded as if beside one.
        data = read(X, y, self.family, [replace(options, intercept=True)], **more)
        if not data.columns[0].width:
            raise ValueError("X has no columns, and a Cox model has no intercept; add a term")
        description = data.description.with_predictor(0, intercept=False)
        options = replace(data.options[0], intercept=False)
        return replace(data, description=description, options=(options,))

    def fit(self, data: Data, start: Any, tol: Any, max_iter: Any, callback: Any) -> CoxFit:
        if data.description.firth:
            raise ValueError(
                "firth is True, but the Cox model has no such penalty here; for finite estimates "
                "under separation pass a small l2"
            )
        with compute_context(data.space):
            setup = set_up_cox(data)
            control = read_control(setup, tol, max_iter, callback)
            given = None if start is None else lambda point: given_start(setup, start, point)
            solved, solution, findings = solve_cox(setup, control, given)
            return result_of(solved, solution, emit_warnings(findings, data.doubts))

    def fit_carried(self, request: Request, arrays: dict[str, Any]) -> Any:
        raise NotImplementedError(
            "a Cox fit has no gradient and cannot be traced, as by jax.jit; call it outside the "
            "transformation, on detached arrays. Its predictions do carry the gradient of their X"
        )

    def set_up(self, data: Data) -> Setup:
        return set_up_cox(data)

    def diagnose(self, setup: Setup, solution: Solution, control: Control) -> list[Warning]:
        return diagnose_cox(setup, with_runaways(setup, solution), control)

    def result(
        self,
        setup: Setup,
        solution: Solution,
        notes: tuple[str, ...],
        penalty: Callable[[], Penalty],
        description: Description,
    ) -> CoxFit:
        control = read_control(setup, None, MAX_ITER)
        found = with_bounds_met(setup, solution, control, penalty)
        if anywhere(solution.converged & ~found.converged):  # which `diagnose` has not seen
            notes += emit_warnings(diagnose_cox(setup, found, control))
        return result_of(setup, with_runaways(setup, found), notes, penalty, description)

    def kinds_of_row(self, chunk: Chunk) -> np.ndarray:
        return to_numpy(chunk.y)

    def units(self, chunk: Chunk) -> Array:
        return chunk.weigh(chunk.y)

    def held_out(self, train: Chunk, test: Chunk, estimates: Estimates) -> Array:
        """What the test rows add to the deviance of the others (Verweij and van Houwelingen).

        Alone, a small fold would have next to no risk sets.
        """
        if not self._scored or self._scored[0] is not train or self._scored[1] is not test:
            both = test.weighted(train.prior() + test.prior())
            self._scored[:] = (
                train,
                test,
                *(PartialLikelihood(c, self.family) for c in (both, train)),
            )
        eta, (whole, part) = test.predictors(estimates[0][0])[0], self._scored[2:]
        return whole.narrow.asarray(whole.at(eta).deviance - part.at(eta).deviance)


def _check_arguments(X: Any, y: Any, more: dict[str, Any]) -> None:
    if is_dask(X) or is_dask(y):
        raise NotImplementedError(
            "the Cox model compares each row with rows in all other chunks, so it does not run on "
            "Dask; load the data with .compute()"
        )
    if not isinstance(y, Survival) and not isinstance(X, str | Formula):
        raise ValueError(
            f"y is a {type(y).__name__}, but the Cox model needs times and events; pass "
            "glmcore.Survival(time, event), or a formula such as 'Surv(time, event) ~ x'"
        )
    for name, reason in _NOT_HERE.items():
        if more.get(name) is not None:
            raise ValueError(f"{name} is given, but does not apply to the Cox model: {reason}")
