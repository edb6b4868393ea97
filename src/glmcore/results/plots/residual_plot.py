"""Diagnostic plots of residuals."""

import math
from typing import Any

import numpy as np
from scipy import special

from .drawing import BLUE, GREY, axes_or_new, spaced_ticks

MOST_BINS = 40  # more would be too noisy to show a trend
_STANDARDIZED = "standardized deviance residual"


def residuals(eta: np.ndarray, standardized: np.ndarray, leverage: np.ndarray, axes: Any) -> Any:
    """Standardized deviance residuals against the predictor, normal quantiles and leverage."""
    axes, n = axes_or_new(axes, 3, (3.7, 3.6)), len(eta)
    first, second, third = axes
    _panel(first, eta, standardized, "linear predictor", _STANDARDIZED)
    quantiles = special.ndtri((np.arange(n) + 0.5) / n)
    _panel(second, quantiles, np.sort(standardized), "normal quantile", slope=1)
    _panel(third, leverage, standardized, "leverage")
    return axes


def binned(
    y: np.ndarray,
    mean: np.ndarray,
    weights: np.ndarray,
    standardized: np.ndarray,
    leverage: np.ndarray,
    axes: Any,
) -> Any:
    """For a binary response, whose single residuals only ever lie on two curves.

    Rows with like fitted probabilities are averaged. If the model is right, 95% of the averages
    lie within two standard errors of zero.
    """
    axes, count = axes_or_new(axes, 3, (3.7, 3.6)), min(math.isqrt(len(y)), MOST_BINS)
    first, second, third = axes
    # Equal probabilities share a bin, or the order of the rows would show as a pattern.
    edges = np.quantile(mean, np.arange(1, count) / count, method="lower")
    bins = np.unique(np.searchsorted(edges, mean), return_inverse=True)[1]
    total = np.bincount(bins, weights)
    fitted, observed, variance = (
        np.bincount(bins, weights * values) / total for values in (mean, y, mean * (1 - mean))
    )
    reach = 2 * np.sqrt(variance / total)
    first.fill_between(fitted, -reach, reach, color=BLUE, alpha=0.15, linewidth=0)
    _panel(first, fitted, observed - fitted, "fitted probability", "mean residual in a bin")
    _panel(second, fitted, observed, "fitted probability", "observed share", slope=1)
    _panel(third, leverage, standardized, "leverage", _STANDARDIZED)
    return axes


def _panel(
    axes: Any, x: np.ndarray, y: np.ndarray, across: str, up: str = "", slope: float = 0
) -> None:
    ends, few = np.array([x.min(), x.max()]), len(x) <= MOST_BINS
    axes.plot(ends, slope * ends, color=GREY, linewidth=1)
    alpha = min(1, 0.15 + 200 / len(x))
    axes.plot(x, y, ".", color=BLUE, markersize=8 if few else 4, alpha=alpha, rasterized=True)
    axes.set(xlabel=across, ylabel=up)
    spaced_ticks(axes)
