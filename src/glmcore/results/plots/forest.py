"""Estimates with their intervals, a row each, so drawn that no one of them hides the rest."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..fitted import Fitted
from ..summary import Table
from .drawing import BLUE, GREY, axes_or_new, shortened, spaced_ticks

MOST_ROWS = 60  # that have a label each, on one page
MOST_LEVELS = 12  # of a term that keeps its rows when there are more than those
BAND = 7  # rows' height of a sorted band
WILD = 20  # times the size of most others: on one scale with it, those would be a few pixels
RUNAWAY = 50  # an interval this wide, and far wider than its estimate, is one of separation
RED = "#c0392b"


class Group(NamedTuple):
    name: str
    rows: Sequence[int]


def coefficients(fit: Fitted, tables: list[Table], axes: Any) -> Any:
    """Points, with intervals if the tables have them. Intercepts are shown only if alone."""
    labels = [label for table in tables for label in table.labels]
    if not labels:
        raise ValueError("the model has no linear coefficient to draw; see plot_terms()")
    columns = np.hstack([list(table.columns.values()) for table in tables])
    groups = [g for g in _terms(fit, tables) if g.rows] or [Group("", range(len(labels)))]
    if fit._statistics.has_l1 and len(labels) > MOST_ROWS and columns[0].any():
        groups = [Group(name, [i for i in rows if columns[0, i]]) for name, rows in groups]
    ends = columns[-2:] if len(columns) > 1 else None
    axes = forest(labels, groups, columns[0], ends, bool(fit.converged), 0.0, axes)
    axes.set_xlabel("coefficient")
    return axes


def _terms(fit: Fitted, tables: list[Table]) -> Iterator[Group]:
    start = 0
    for predictor, table in zip((part._predictor for part in fit._parts), tables):
        first, start = start + predictor.intercept, start + len(table.labels)
        for name, at in predictor.columns.terms.items():
            yield Group(
                predictor.columns.prefix + name, [first + j for j in at if first + j < start]
            )


def forest(
    labels: Sequence[str],
    groups: list[Group],
    values: np.ndarray,
    ends: np.ndarray | None,
    converged: bool,
    origin: float | None,
    axes: Any,
) -> Any:
    """``ends`` is ``(2, k)``. A line marks the ``origin``, if there is one."""
    order, at, ticks, height = _arranged(labels, groups, values)
    axes = axes_or_new(axes, size=(6.4, 1.2 + 0.24 * height))
    values, banded = values[order], len(order) > len(ticks)
    low, high = (
        (values, values)
        if ends is None
        else np.where(np.isnan(ends[:, order]), values, ends[:, order])
    )
    if origin is not None:
        axes.axvline(origin, color=GREY, linewidth=1)
    crowded = ~np.isin(at, list(ticks)) & banded
    if ends is not None:
        colors = np.where(crowded, "#b9d4ea", BLUE).tolist()
        axes.hlines(at, low, high, colors=colors, linewidths=np.where(crowded, 0.6, 1.5), zorder=1)
    if (wild := _wild(values, low, high, converged)).any():
        span = np.r_[low[~wild], high[~wild], [origin] * (origin is not None)]
        margin = 0.08 * (np.ptp(span) or 1.0)
        axes.set_xlim(left := span.min() - margin, right := span.max() + margin)
        for edge, beyond, marker in ((left, values < left, "<"), (right, values > right, ">")):
            axes.plot(np.full(beyond.sum(), edge), at[beyond], marker, color=RED, clip_on=False)
        axes.set_title(f"{wild.sum():,} off the scale", loc="right", color=RED, fontsize="small")
    axes.plot(values[crowded], at[crowded], ".", color=BLUE, markersize=2)
    axes.plot(values[~crowded], at[~crowded], "o", color=BLUE, markersize=4)
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set_ylim(height - 0.5, -0.5)
    spaced_ticks(axes)
    return axes


def _arranged(
    labels: Sequence[str], groups: list[Group], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[float, str], int]:
    """Which estimates are drawn, at what heights, the tick labels, and the height of it all."""
    everything = [i for group in groups for i in group.rows]
    most = MOST_LEVELS if len(everything) > MOST_ROWS else MOST_ROWS
    if sum(BAND if len(rows) > most else len(rows) for _, rows in groups) > MOST_ROWS:
        groups = [Group("all", everything)]
    order: list[int] = []
    at, ticks, top = [], {}, 0
    for name, rows in groups:
        size = len(rows)
        if size > most:
            rows = sorted(rows, key=lambda i: (np.isnan(values[i]), values[i]))
            size = BAND if len(groups) > 1 else 2 * BAND
            ticks[top + (size - 1) / 2] = f"{shortened(name)}: {len(rows):,}, sorted"
            named = {top: rows[0], top + size - 1: rows[-1]}
        else:
            named = dict(enumerate(rows, top))
        ticks |= {place: shortened(labels[i]) for place, i in named.items()}
        order += rows
        at += np.linspace(top, top + size - 1, len(rows)).tolist()
        top += size
    return np.array(order, int), np.array(at), dict(sorted(ticks.items())), max(top, 1)


def _wild(values: np.ndarray, low: np.ndarray, high: np.ndarray, converged: bool) -> np.ndarray:
    """The estimates that are not to set the scale."""
    size = np.maximum(abs(low), abs(high))
    wild = ~np.isfinite(size)
    if not converged:
        wild |= high - low > np.maximum(RUNAWAY, WILD * abs(values))
    if (rest := size[~wild & (size > 0)]).size:
        wild |= size > (WILD if converged else WILD / 4) * np.quantile(rest, 0.75, method="lower")
    return wild & ~wild.all()
