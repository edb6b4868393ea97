"""The warnings, and how they reach the caller."""

import os
import sys
import warnings
from collections.abc import Iterable


class ConvergenceWarning(UserWarning):
    """The solver stopped at a point that it could not certify as the optimum."""


class SeparationWarning(UserWarning):
    """The likelihood keeps rising as some coefficients run to infinity, so no optimum exists."""


class RankWarning(UserWarning):
    """Some unpenalized columns are combinations of earlier ones, and were left out."""


class BoundaryWarning(UserWarning):
    """The optimum is a simpler model: no overdispersion, say, or no excess zeros."""


def announce(findings: Iterable[Warning]) -> tuple[str, ...]:
    """Warn from the caller's own line, and return the messages for the result to keep."""
    frame, level, package = sys._getframe(), 1, os.path.dirname(os.path.dirname(__file__))
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    findings = list(findings)
    for finding in findings:
        warnings.warn(finding, stacklevel=level)
    return tuple(str(finding) for finding in findings)
