"""Plots of fits, paths and cross-validation. Each draws on the given axes, or on new ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..backend import require
from .summary import Table

BLUE, GREY = "#1f6fb4", "0.6"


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


def coefficients(tables: list[Table], intercepts: list[str], axes: Any) -> Any:
    """Points, with intervals if the tables have them. Intercepts are shown only if alone."""
    labels = [label for table in tables for label in table.labels]
    rows = [i for i, label in enumerate(labels) if label not in intercepts] or [*range(len(labels))]
    names = tables[0].columns
    columns = [np.concatenate([table.columns[name] for table in tables])[rows] for name in names]
    axes, at = axes_or_new(axes, size=(6.4, min(1.2 + 0.28 * len(rows), 20))), np.arange(len(rows))
    axes.axvline(0, color=GREY, linewidth=1)
    if len(columns) > 1:
        axes.hlines(at, columns[-2], columns[-1], color=BLUE)
    axes.plot(columns[0], at, "o", color=BLUE, markersize=4)
    axes.set_yticks(at, [literal(labels[i]) for i in rows])
    axes.set(xlabel="coefficient", ylim=(len(rows) - 0.5, -0.5))
    return axes


def residuals(eta: np.ndarray, standardized: np.ndarray, leverage: np.ndarray, axes: Any) -> Any:
    """Standardized deviance residuals against the predictor, normal quantiles and leverage."""
    axes, n = axes_or_new(axes, 3, (3.7, 3.6)), len(eta)
    quantiles = special.ndtri((np.arange(n) + 0.5) / n)
    panels = (
        (eta, standardized, "linear predictor"),
        (quantiles, np.sort(standardized), "normal quantile"),
        (leverage, standardized, "leverage"),
    )
    for panel, (x, y, label) in zip(axes, panels, strict=True):
        ends = np.array([x.min(), x.max()])
        panel.plot(ends, ends if x is quantiles else 0 * ends, color=GREY, linewidth=1)
        panel.plot(
            x, y, ".", color=BLUE, markersize=4, alpha=min(1, 0.15 + 200 / n), rasterized=True
        )
        panel.set_xlabel(label)
    axes[0].set_ylabel("standardized deviance residual")
    return axes


def path(l1: np.ndarray, coef: np.ndarray, labels: Sequence[str], axis: str, axes: Any) -> Any:
    """Each coefficient against the penalty; the largest few are named."""
    axes, order = _against_penalty(axes, l1, axis), np.argsort(l1)
    sizes = np.abs(coef).max(axis=0)
    lines, names = [], []
    for place, j in enumerate(np.argsort(-sizes)[: np.count_nonzero(sizes)]):
        style = {"label": literal(labels[j])} if place < 8 else {"color": "0.8", "zorder": 1}
        lines += axes.plot(l1[order], coef[order, j], linewidth=1.2, **style)
        names += [style["label"]] if place < 8 else []
    axes.set_ylabel("coefficient")
    if sizes.any():
        # Named afterwards, since a legend passes over a label that begins with an underscore.
        blank = [" "] * len(names)
        legend = axes.legend(
            lines[: len(names)], blank, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
        )
        for text, name in zip(legend.get_texts(), names):
            text.set_text(name)
    return axes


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
            axes.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    elif l1.any():
        axes.set_xscale("symlog", linthresh=l1[l1 > 0].min())
    axes.set_xlabel(axis)
    return axes
