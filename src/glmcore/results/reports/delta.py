"""The delta method: the covariance of functions of the parameters, from their gradients."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.findings import emit_warnings
from ..fitted import Fitted, Pick
from ..inference import Inference, level_doubts


@dataclass(frozen=True)
class Delta:
    """For one member of a batch, on the host."""

    inference: Inference | None  # None where a summary has no errors either
    pick: Pick
    df: float | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fitted, kind: str, clusters: Any, level: float, pick: Pick) -> "Delta":
        emit_warnings([], level_doubts(level))  # which checks it, before the long work
        if why_none := fit._why_no_errors(fit._kind(kind, clusters)):
            return cls(None, pick, None, (why_none,))
        inference = fit._inference(kind, clusters)
        return cls(inference, pick, fit._picked_df(inference, pick), inference.notes)

    def covariance(self, gradients: np.ndarray) -> np.ndarray | None:
        """A parameter that was dropped, or is on its bound, counts as a constant."""
        if self.inference is None:
            return None
        known = ~np.isnan(self.pick(self.inference.std_errors()))
        rows = self.inference.space.asarray(np.where(known, gradients, 0.0))
        return self.pick(self.inference.combinations(rows)[1])

    def errors(self, gradients: np.ndarray) -> np.ndarray | None:
        matrix = self.covariance(gradients)
        return None if matrix is None else roots(matrix.diagonal())


def roots(variances: np.ndarray) -> np.ndarray:
    """What involves no estimated parameter has no standard error."""
    return np.sqrt(np.where(variances > 0, variances, math.nan))
