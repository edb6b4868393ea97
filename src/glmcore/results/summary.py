"""A report that reads well in a terminal and in a notebook, and converts to a frame."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import require
from .inference import critical_value, two_sided
from .storage.records import pickled

SHOWN = 60  # a longer table is cut in the middle when printed
TAIL = 10  # of those rows come after the cut
WIDTH = 88  # of printed text


@pickled("table")
@dataclass(frozen=True)
class Table:
    """Labelled rows of numbers."""

    labels: Sequence[str]
    columns: Mapping[str, np.ndarray]
    title: str = ""
    zeros: int = 0  # this many coefficients are zero, and are counted but not printed
    shown: np.ndarray | None = None  # a mask of the rows to print, if not all

    def cells(self) -> list[list[str]]:
        """The header, and then the rows, as text."""
        rows: list[Any] = [*range(len(self.labels))]
        if self.zeros:
            name = next(iter(self.columns))
            rows = np.flatnonzero(self.columns[name] != int(name == "ratio")).tolist()
        if self.shown is not None:
            rows = [i for i in rows if self.shown[i]]
        if len(rows) > SHOWN:
            rows = [*rows[: SHOWN - TAIL], f"({len(rows) - SHOWN} more rows)", *rows[-TAIL:]]
        if self.zeros:
            value = "1" if "ratio" in self.columns else "zero"
            rows.append(f"({self.zeros} more {'is' if self.zeros == 1 else 'are'} {value})")
        blank = [""] * len(self.columns)
        body = [[row, *blank] if isinstance(row, str) else self._row(row) for row in rows]
        return [[self.title, *self.columns], *body]

    def _row(self, i: int) -> list[str]:
        cells = (_cell(name, float(column[i])) for name, column in self.columns.items())
        return [printable(self.labels[i]), *cells]


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _cell(column: str, value: float) -> str:
    if math.isnan(value):
        return ""
    if column == "p":
        return "<1e-16" if value < 1e-16 else f"{value:.3g}"
    return f"{value:.2f}" if column in ("t", "z") and abs(value) < 1e6 else f"{value + 0.0:.5g}"


@pickled("summary")
@dataclass(frozen=True, repr=False)
class Summary:
    """A report, such as a ``summary`` method gives. Print it, display it, or call `to_frame`."""

    title: str
    facts: Mapping[str, str]
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    model: Sequence[tuple[str, str]] = ()  # what was fitted, a line each

    def __str__(self) -> str:
        sides = self.facts, self.facts.values()
        names, values = (max(map(len, side), default=0) for side in sides)
        facts = [f"{name:<{names}}  {value:>{values}}" for name, value in self.facts.items()]
        half = (len(facts) + 1) // 2
        pairs = zip(facts[:half], [*facts[half:], ""])
        parts = [self.title, *self._model_lines()]
        parts.append("\n".join(f"{left}    {right}".rstrip() for left, right in pairs))
        for table in self.tables:
            cells = table.cells()
            first, *widths = (max(map(len, column)) for column in zip(*cells))
            lines = [
                "  ".join([label.ljust(first), *map(str.rjust, row, widths)]).rstrip()
                for label, *row in cells
            ]
            parts.append("\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]]))
        parts += [textwrap.fill(f"Note: {note}.", WIDTH) for note in self.notes]
        return "\n\n".join(filter(None, parts))

    __repr__ = __str__

    def _model_lines(self) -> list[str]:
        names = max((len(name) for name, _ in self.model), default=0) + 2
        wrap = textwrap.TextWrapper(
            WIDTH, subsequent_indent=" " * names, break_long_words=False, break_on_hyphens=False
        )
        lines = [wrap.fill(name.ljust(names) + printable(text)) for name, text in self.model]
        return ["\n".join(lines)] if lines else []

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str = "td") -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align:left">{html.escape(cells[0])}</th>{rest}</tr>'

        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts.append(f"<table>{''.join(map(row, [*self.model, *self.facts.items()]))}</table>")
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


def merged(reports: Mapping[str | None, Summary]) -> Summary:
    """One report with the tables of each class. A model without classes has its own under None."""
    if None in reports:
        return reports[None]
    tables = [
        replace(table, title=f"{label}", labels=[f"{label}: {row}" for row in table.labels])
        for label, report in reports.items()
        for table in report.tables
    ]
    notes = dict.fromkeys(note for report in reports.values() for note in report.notes)
    return replace(next(iter(reports.values())), tables=tables, notes=list(notes))


def end_names(level: float) -> tuple[str, str]:
    return f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"


def coefficient_table(
    labels: Sequence[str],
    estimates: np.ndarray,
    errors: np.ndarray | None,
    df: float | None = None,
    level: float = 0.95,
    title: str = "",
    name: str = "coef",
) -> Table:
    """Estimates, with Wald tests and intervals if there are standard errors."""
    columns = {name: estimates}
    if errors is not None:
        with np.errstate(all="ignore"):
            statistic, reach = estimates / errors, critical_value(level, df) * errors
        columns |= {
            "std err": errors,
            "z" if df is None else "t": statistic,
            "p": two_sided(statistic, df),
            **dict(zip(end_names(level), (estimates - reach, estimates + reach))),
        }
    return Table(labels, columns, title)
