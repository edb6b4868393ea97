"""Plots of fits, paths and cross-validation. Each draws on the given axes, or on new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backend import Array, require

BLUE, GREY = "#1f6fb4", "0.6"
LONGEST_LABEL = 40  # characters, which take under half of a figure's width
MOST_NAMED = 8  # lines of a path, whose colours can still be told apart
MOST_MARKS = 1000  # of a rug: more than a panel has pixels


def check_no_batch(converged: Array) -> None:
    if converged.ndim:
        raise ValueError("a batch cannot be plotted; fit the member that you want to see")


def axes_or_new(axes: Any, count: int = 1, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """``axes`` if given; otherwise a new figure's axes, as an array if there are several."""
    if axes is not None:
        return axes
    pyplot, columns = require("matplotlib.pyplot", "plot"), min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    return made[0] if count == 1 else np.array(made)


def literal(label: str) -> str:
    """A column name that matplotlib will not read as mathematics."""
    return label.replace("$", r"\$")


def shortened(label: str) -> str:
    """A tick label that leaves room for the plot. Its end, which names the level, is kept."""
    half = LONGEST_LABEL // 2
    label = " ".join(label.split())
    return literal(label if len(label) <= LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}")


def spaced_ticks(axes: Any) -> None:
    """So few ticks along x that long numbers stay apart in a narrow panel."""
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", scilimits=(-3, 5))


def rug(axes: Any, values: np.ndarray) -> None:
    """A mark along the bottom for each value, or for evenly spaced ranks if there are many."""
    values = np.unique(np.sort(values)[:: max(len(values) // MOST_MARKS, 1)])
    if len(values):
        style = {"color": "0.25", "linewidth": 0.6, "alpha": min(1, 0.2 + 50 / len(values))}
        axes.vlines(values, 0, 0.03, transform=axes.get_xaxis_transform(), **style)


def path(l1: np.ndarray, coef: np.ndarray, labels: Sequence[str], axis: str, axes: Any) -> Any:
    """Each coefficient against the penalty; the largest few are named."""
    axes, order = _against_penalty(axes, l1, axis), np.argsort(l1)
    sizes = np.abs(coef).max(axis=0)
    lines, names = [], []
    for place, j in enumerate(np.argsort(-sizes)[: np.count_nonzero(sizes)]):
        style = (
            {"label": literal(labels[j])} if place < MOST_NAMED else {"color": "0.8", "zorder": 1}
        )
        lines += axes.plot(l1[order], coef[order, j], linewidth=1.2, **style)
        names += [literal(labels[j])] if place < MOST_NAMED else []
    axes.set_ylabel("coefficient")
    if sizes.any():
        legend(axes, lines[: len(names)], names)
    return axes


def legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """They are named afterwards, since a legend passes over a label that begins with "_"."""
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    for text, name in zip(axes.legend(lines, [" "] * len(names), **place).get_texts(), names):
        text.set_text(name)


def validation(
    l1: np.ndarray, mean: np.ndarray, error: np.ndarray, marks: dict[str, int], axis: str, axes: Any
) -> Any:
    """The held-out deviance, with one standard error either side."""
    axes, order = _against_penalty(axes, l1, axis), np.argsort(l1)
    axes.fill_between(
        l1[order], (mean - error)[order], (mean + error)[order], color=BLUE, alpha=0.15, linewidth=0
    )
    axes.plot(l1[order], mean[order], color=BLUE)
    for (name, i), style in zip(marks.items(), ("-", "--")):
        axes.axvline(l1[i], color="0.3", linestyle=style, linewidth=1, label=name)
    axes.set_ylabel("mean held-out deviance")
    axes.legend(frameon=False)
    return axes


def _against_penalty(axes: Any, l1: np.ndarray, axis: str) -> Any:
    axes = axes_or_new(axes)
    if (l1 > 0).all():
        axes.set_xscale("log")
        if l1.max() < 300 * l1.min():  # too few decades to label only those
            ticker = require("matplotlib.ticker", "plot")
            steps = (1, 2, 5) if l1.max() < 30 * l1.min() else (1, 3)  # about five labels
            axes.xaxis.set(major_locator=ticker.LogLocator(subs=steps), major_formatter="{x:g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    elif l1.any():
        axes.set_xscale("symlog", linthresh=l1[l1 > 0].min())
    axes.set_xlabel(axis)
    return axes
