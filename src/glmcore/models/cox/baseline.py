"""The baseline hazard, and the curves that follow from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, require, to_numpy
from ...results.storage.records import pickled, stored


@stored("baseline")
@dataclass(frozen=True, eq=False)
class Baseline:
    """The cumulative hazard of a row whose predictor is zero, at each stratum's event times."""

    times: tuple[float, ...]  # not an array, which `load` might round to float32
    counts: tuple[int, ...]  # of each stratum's times
    logs: Array  # (..., times); the hazard itself may overflow

    @classmethod
    def of(cls, times: np.ndarray, strata: np.ndarray, size: int, jumps: np.ndarray) -> "Baseline":
        """From the logarithms of the ``jumps``, for ``size`` strata."""
        counts, logs = np.bincount(strata, minlength=size), jumps.astype(float)
        starts = np.cumsum(counts) - counts
        for length in np.unique(counts[counts > 1]):  # strata of one length are summed together
            at = starts[counts == length][:, None] + np.arange(length)
            logs[..., at] = np.logaddexp.accumulate(logs[..., at], axis=-1)
        return cls(tuple(times.tolist()), tuple(counts.tolist()), logs)

    @cached_property
    def strata(self) -> np.ndarray:
        """Of each time."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def logs_at(self, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        """``(..., strata, times)``. A stratum's hazard is zero until its first event."""
        distinct, ranks = np.unique(self.times, return_inverse=True)
        keys, base = self.strata * len(distinct) + ranks, strata[:, None] * len(distinct)
        passed = np.searchsorted(keys, base + np.searchsorted(distinct, times, side="right"))
        logs = to_numpy(self.logs)[..., passed - 1]
        return np.where(passed > np.searchsorted(keys, base), logs, -math.inf)


@pickled("baseline_hazard")
class BaselineHazard(NamedTuple):
    """A step function for each stratum, one after another. ``time`` and ``strata`` are NumPy's."""

    time: np.ndarray
    cumulative: Array
    strata: np.ndarray | None

    def to_frame(self) -> Any:
        """As a pandas frame, with a row for each step."""
        if self.cumulative.ndim > 1:
            raise ValueError("a batch has no frame; index cumulative by the member that you want")
        columns = {name: to_numpy(v) for name, v in self._asdict().items() if v is not None}
        return require("pandas", "frames").DataFrame(columns)
