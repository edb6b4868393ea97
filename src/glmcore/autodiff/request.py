"""A call of `glmcore.fit`, with its arrays held apart so that they can be replaced."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..backend import arithmetic
from ..backend.tracing import Arrays
from ..data.findings import announce
from ..data.inputs import read
from ..families import Family
from ..fitting.options import Options
from ..fitting.setup import Setup
from ..fitting.start import better_start, given_start
from ..fitting.steps import MAX_ITER, Progress, begin, diagnose_glm, read_control, set_up_glm
from ..results.fit import Fit, result_of
from ..solvers.stopping import Control, Solution
from ..solvers.working_set import solve

ROWS = ("y", "weights", "offset")
PENALTIES = ("l1", "l2", "lower", "upper")
# Also "X", "start", and "shape", which is a negative binomial's if that is an array.


def solve_glm(setup: Setup, family: Family, start: Any, control: Control) -> tuple[Setup, Solution]:
    """Solve a model that has been set up. The setup comes back with collinear columns dropped."""
    setup, curvature, point = begin(setup, family, rehearse=start is None)
    if start is not None:
        point = better_start(setup, curvature, point, given_start(setup, start, point))
    return setup, solve(curvature, setup.penalty, point, control)


@dataclass(frozen=True)
class Request:
    """The arguments that are not arrays. It holds no tracer, so it may outlive a trace."""

    family: Family
    options: Options  # without its penalties and bounds
    tol: float | None = None
    max_iter: int = MAX_ITER
    callback: Callable[[Progress], Any] | None = None

    def family_for(self, arrays: Arrays) -> Family:
        return self.family if arrays["shape"] is None else self.family.with_shape(arrays["shape"])

    def set_up(self, arrays: Arrays) -> Setup:
        family, (y, weights, offset) = self.family_for(arrays), (arrays[name] for name in ROWS)
        data = read(arrays["X"], y, family.distribution, weights, offset)
        options = replace(self.options, **{name: arrays[name] for name in PENALTIES})
        with arithmetic(data.space):
            return set_up_glm(data, family, options)

    def fit(self, arrays: Arrays, quiet: bool) -> Fit:
        """Fit constants. A ``quiet`` fit does not warn."""
        setup, family = self.set_up(arrays), self.family_for(arrays)
        with arithmetic(setup.problem.space):
            control = read_control(setup, self.tol, self.max_iter, self.callback)
            setup, solution = solve_glm(setup, family, arrays["start"], control)
            notes = () if quiet else announce(diagnose_glm(setup, family, solution, control))
            return result_of(setup, lambda: setup.penalty, family, solution, notes)
