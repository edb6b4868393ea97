"""A report that reads well in a terminal and in a notebook, and converts to a frame."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..backend import require

SHOWN = 60  # a longer table is cut in the middle when printed


@dataclass(frozen=True)
class Table:
    """Labelled rows of numbers."""

    labels: Sequence[str]
    columns: Mapping[str, np.ndarray]
    title: str = ""

    def cells(self) -> list[list[str]]:
        """The header, and then the rows, as text."""
        count = len(self.labels)
        shown = (
            [*range(SHOWN - 10), None, *range(count - 10, count)] if count > SHOWN else range(count)
        )
        gap = [f"({count - SHOWN} more rows)"] + [""] * len(self.columns)
        return [[self.title, *self.columns]] + [gap if i is None else self._row(i) for i in shown]

    def _row(self, i: int) -> list[str]:
        label = "".join(c if c.isprintable() else repr(c)[1:-1] for c in self.labels[i])
        return [label, *(_cell(name, float(column[i])) for name, column in self.columns.items())]


def _cell(column: str, value: float) -> str:
    if math.isnan(value):
        return ""
    if column == "p":
        return "<1e-16" if value < 1e-16 else f"{value:.3g}"
    return f"{value:.2f}" if column in ("t", "z") and abs(value) < 1e6 else f"{value + 0.0:.5g}"


@dataclass(frozen=True, repr=False)
class Summary:
    """The result of a ``summary`` method. Print it, display it, or call `to_frame`."""

    title: str
    facts: Mapping[str, str]
    tables: Sequence[Table]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        names, values = (max(map(len, side)) for side in (self.facts, self.facts.values()))
        facts = [f"{name:<{names}}  {value:>{values}}" for name, value in self.facts.items()]
        half = (len(facts) + 1) // 2
        pairs = zip(facts[:half], [*facts[half:], ""])
        parts = [self.title, "\n".join(f"{left}    {right}".rstrip() for left, right in pairs)]
        for table in self.tables:
            cells = table.cells()
            first, *widths = (max(map(len, column)) for column in zip(*cells))
            lines = [
                "  ".join([label.ljust(first), *map(str.rjust, row, widths)]).rstrip()
                for label, *row in cells
            ]
            parts.append("\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]]))
        parts += [textwrap.fill(f"Note: {note}.", 88) for note in self.notes]
        return "\n\n".join(parts)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str = "td") -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align:left">{html.escape(cells[0])}</th>{rest}</tr>'

        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts.append(f"<table>{''.join(map(row, self.facts.items()))}</table>")
        for table in self.tables:
            header, *body = table.cells()
            parts.append(
                f"<table><thead>{row(header, 'th')}</thead>{''.join(map(row, body))}</table>"
            )
        parts += [f"<p>Note: {html.escape(note)}.</p>" for note in self.notes]
        return f"<div>{''.join(parts)}</div>"

    def to_frame(self) -> Any:
        """Every row of the tables, at full precision, as a pandas frame."""
        pandas = require("pandas", "frames")
        frames = [pandas.DataFrame(dict(t.columns), index=list(t.labels)) for t in self.tables]
        return pandas.concat(frames)


def two_sided(statistic: np.ndarray, df: Any) -> np.ndarray:
    """The p-value of a t statistic, or of a z statistic if ``df`` is None."""
    return 2 * (special.ndtr(-abs(statistic)) if df is None else special.stdtr(df, -abs(statistic)))


def critical_value(level: float, df: Any) -> Any:
    """The multiple of a standard error that a two-sided interval spans on each side."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must be between 0 and 1, such as 0.95")
    return special.ndtri(0.5 + level / 2) if df is None else special.stdtrit(df, 0.5 + level / 2)


def coefficient_table(
    labels: Sequence[str],
    estimates: np.ndarray,
    errors: np.ndarray | None,
    df: float | None = None,
    level: float = 0.95,
    title: str = "",
) -> Table:
    """Estimates, with Wald tests and intervals if there are standard errors."""
    columns = {"coef": estimates}
    if errors is not None:
        with np.errstate(all="ignore"):
            statistic, reach = estimates / errors, critical_value(level, df) * errors
        columns |= {
            "std err": errors,
            "z" if df is None else "t": statistic,
            "p": two_sided(statistic, df),
            f"{50 - 50 * level:g}%": estimates - reach,
            f"{50 + 50 * level:g}%": estimates + reach,
        }
    return Table(labels, columns, title)
