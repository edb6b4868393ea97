"""The `Jobs` in NumPy, for a fit whose values are known, or that is too wide or sparse to trace.

Under a trace they run in a callback, where nothing can be raised: a member with bad values comes
back as NaN.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..backend import compute_context
from ..backend.tracing import Arrays, is_abstract, on_host, placeholder
from ..fitting.reparametrize import reparametrize
from ..fitting.setup import Setup
from .implicit import describe
from .jobs import VERDICT, Jobs


@dataclass(frozen=True)
class OnHost(Jobs):
    hidden: bool  # whether the fit's own values are
    quiet: bool

    def run(self, job: str, arrays: Arrays, widths: dict[str, int]) -> Arrays:
        sent = {name: self._sent(name, x) for name, x in arrays.items()}
        shapes = {name: (*self.batch, width) for name, width in widths.items()}
        function = partial(getattr(self, job), wanted=tuple(widths))
        guarded = partial(self._guarded, function, widths, not self.hidden and job == "solve")
        return on_host(guarded, sent, shapes, self.space, broadcasts=True)

    def solve(self, arrays: Arrays, wanted: Any) -> Arrays:
        fit = self.request.fit(arrays, self.quiet or self.hidden)
        verdict = {name: np.asarray(getattr(fit, name))[..., None] for name in VERDICT}
        return verdict | describe(fit._statistics.optimum)

    def posed(self, arrays: Arrays) -> Setup:
        setup = self.request.set_up(arrays)
        with compute_context(setup.objective.space):
            return reparametrize(setup)[0] if np.any(arrays["has_basis"] == 1) else setup

    def _sent(self, name: str, x: Any) -> Any:
        if is_abstract(x):
            return self.padded(name, x) if hasattr(x, "__array__") else x  # unless it is sparse
        x = placeholder(x)
        return x if name == "X" or isinstance(x, float | int | None) else np.atleast_1d(x)

    def _guarded(
        self,
        function: Callable[[Arrays], Arrays],
        widths: dict[str, int],
        raises: bool,
        arrays: Arrays,
    ) -> Arrays:
        dense = {name: x for name, x in arrays.items() if isinstance(x, np.ndarray)}
        leading = {name: x.shape[: -self.rank(name)] for name, x in dense.items()}
        batch = np.broadcast_shapes(self.batch, *(v for k, v in leading.items() if k != "b"))
        whole = {"y": np.broadcast_to(arrays["y"], (*batch, arrays["y"].shape[-1]))}
        if "X" in dense and math.prod(leading["X"]) == 1:  # one matrix for all is the fast case
            whole["X"] = dense["X"].reshape(dense["X"].shape[-2:])
        try:
            return function(arrays | whole)
        except ValueError:
            if raises:
                raise

        # Some member's values are bad, and must not take the others down with them.
        batch = np.broadcast_shapes(batch, *leading.values())
        dense = {
            k: np.broadcast_to(x, batch + x.shape[len(leading[k]) :]) for k, x in dense.items()
        }
        results = {name: np.full((*batch, width), math.nan) for name, width in widths.items()}
        for at in np.ndindex(batch) if batch else ():
            try:
                for name, x in function(arrays | {k: x[at] for k, x in dense.items()}).items():
                    results[name][at] = x
            except ValueError:
                continue
        return results
