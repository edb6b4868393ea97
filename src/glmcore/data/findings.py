"""The warnings, and how they reach the caller."""

import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType


class ConvergenceWarning(UserWarning):
    """The solver stopped at a point that it could not certify as the optimum."""


class SeparationWarning(UserWarning):
    """The likelihood keeps rising as some coefficients run to infinity, so no optimum exists."""


class RankWarning(UserWarning):
    """Some unpenalized columns are combinations of earlier ones, and were left out."""


class BoundaryWarning(UserWarning):
    """The optimum is a simpler model: no overdispersion, say, or no excess zeros."""


class ModelWarning(UserWarning):
    """The numbers are right for the model as given, but that is probably not the one you meant."""


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def caller() -> tuple[FrameType, int]:
    """Return the nearest stack frame outside this package, and its ``stacklevel``."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return frame, level


def emit_warnings(findings: Iterable[Warning], doubts: Sequence[str] = ()) -> tuple[str, ...]:
    """Warn at the caller's line, and return the findings' messages for a result to keep.

    All ``doubts`` are combined in one `ModelWarning`, which comes first since it may explain the
    other warnings.
    """
    findings = list(findings)
    for finding in [ModelWarning(".\nAlso, ".join(doubts)), *findings] if doubts else findings:
        warnings.warn(finding, stacklevel=caller()[1])
    return tuple(map(str, findings))
