"""Drawing the smooths of an additive model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend import to_numpy
from ...results.plots.drawing import BLUE, GREY, axes_or_new, literal, rug, spaced_ticks
from ...results.statistics import Statistics
from .design import AdditiveColumns


def rugs(statistics: Any, columns: AdditiveColumns) -> list[np.ndarray]:
    """The training values under each smooth; none for a saved fit."""
    if not isinstance(statistics, Statistics):
        return [np.zeros(0)] * len(columns.bases)
    data: Any = statistics.optimum.setup.data
    values = data.source.values(data.space.indices([basis.column for basis in columns.bases]))
    return list(to_numpy(values)[to_numpy(data.chunk.prior()) > 0].T)


def plot_smooths(
    curves: Sequence[Any], labels: Sequence[str], edf: np.ndarray, seen: Sequence[Any], axes: Any
) -> Any:
    """One panel for each curve ``(x, effect, lower, upper)``."""
    axes = np.ravel(axes_or_new(axes, len(curves), (4.0, 3.3)))
    if len(axes) < len(curves):
        raise ValueError(f"axes has {len(axes)} panels, but there are {len(curves)} smooths")
    for panel, curve, label, df, values in zip(axes, curves, map(literal, labels), edf, seen):
        x, effect, lower, upper = map(to_numpy, curve)
        panel.axhline(0, color=GREY, linewidth=1)
        panel.fill_between(x, lower, upper, color=BLUE, alpha=0.15, linewidth=0)
        panel.plot(x, effect, color=BLUE)
        panel.set(xlabel=label, ylabel=f"s({label}), edf {df:.1f}", xlim=(x[0], x[-1]))
        rug(panel, values)
        spaced_ticks(panel)
    return axes
