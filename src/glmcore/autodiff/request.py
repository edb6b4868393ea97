"""A call of `glmcore.fit`, with its arrays held apart so that they can be replaced."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..backend import compute_context
from ..backend.tracing import Arrays
from ..data.dataset import Data
from ..data.options import Options
from ..data.reading import read
from ..families import Family
from ..fitting.pipeline import MAX_ITER, Progress, set_up_glm
from ..fitting.setup import Setup
from ..results.fit import Fit, fit_data

ROWS = ("y", "weights", "freq_weights", "offset")
PENALTIES = ("l1", "l2", "l1_group", "lower", "upper")
# Also "X", "start", and "shape", which is a negative binomial's if that is an array.


@dataclass(frozen=True)
class Request:
    """The arguments that are not arrays. It holds no tracer, so it may outlive a trace."""

    family: Family
    options: Options  # without its penalties and bounds; its groups are a tuple of labels
    tol: float | None = None
    max_iter: int = MAX_ITER
    callback: Callable[[Progress], Any] | None = None
    success: Any = None
    dispersion: float | None = None

    def family_for(self, arrays: Arrays) -> Family:
        return self.family if arrays["shape"] is None else self.family.with_shape(arrays["shape"])

    def read(self, arrays: Arrays) -> Data:
        options = replace(self.options, **{name: arrays[name] for name in PENALTIES})
        rows = {name: arrays[name] for name in ROWS}
        family = self.family_for(arrays)
        return read(
            arrays["X"],
            family=family,
            options=[options],
            success=self.success,
            dispersion=self.dispersion,
            **rows,
        )

    def set_up(self, arrays: Arrays) -> Setup:
        data = self.read(arrays)
        with compute_context(data.space):
            return set_up_glm(data)

    def fit(self, arrays: Arrays, quiet: bool) -> Fit:
        """Fit constants. A ``quiet`` fit does not warn."""
        data = self.read(arrays)
        return fit_data(data, arrays["start"], self.tol, self.max_iter, self.callback, quiet)
