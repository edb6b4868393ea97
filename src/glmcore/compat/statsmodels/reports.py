"""The library's summary with statsmodels' headings, and its exports. Text stays text in each."""

import csv
import html
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ...backend import require
from ...results.storage.records import pickled
from ...results.summary import Summary, Table, printable

Grid = list[list[str]]
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?)")
_LATEX = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # At the start of a row, the line break before would take these as its own.
    "[": "{[}",
    "*": "{*}",
}


class Exports:
    """Text, LaTeX, CSV and HTML, from blocks of cells."""

    def _grids(self) -> list[Grid]:
        raise NotImplementedError

    def as_text(self) -> str:
        """As printed."""
        return str(self)

    def as_csv(self) -> str:
        """Every row. Text that a spreadsheet would take for a formula gets a leading quote."""
        writer = csv.writer(file := io.StringIO(), lineterminator="\r\n")
        writer.writerows(map(_inert, row) for grid in self._grids() for row in grid)
        return file.getvalue()

    def as_html(self) -> str:
        """Every row, in a table for each block."""

        def line(row: list[str]) -> str:
            return "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>\n"

        return "\n".join(f"<table>\n{''.join(map(line, grid))}</table>" for grid in self._grids())

    def as_latex(self) -> str:
        """Every row, in a ``tabular`` for each block. It needs no package."""
        return "\n\n".join(map(_tabular, self._grids()))


def _inert(cell: str) -> str:
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r", "\n"))
    return "'" + cell if risky and not _NUMBER.fullmatch(cell) and cell != "-inf" else cell


def _tabular(grid: Grid) -> str:
    rows = [[printable(cell).translate(str.maketrans(_LATEX)) for cell in row] for row in grid]
    if len(rows[0]) == 1:  # a title or notes, which must be free to wrap
        return "\n\n".join(r"\noindent " + text for (text,) in rows)
    lines = [" & ".join(row) + r" \\" for row in rows]
    if len(rows[0]) > 2:
        lines.insert(1, r"\hline")
    opening = r"\begin{tabular}{l" + "r" * (len(rows[0]) - 1) + "}"
    return "\n".join([opening, r"\hline", *lines, r"\hline", r"\end{tabular}"])


@pickled("statsmodels:Coefficients")
class Coefficients(Table, Exports):
    """A table of estimates, their errors, their tests and the two ends of their intervals."""

    def __str__(self) -> str:
        return str(Summary("", {}, [self]))

    def cells(self) -> Grid:
        return [self._headings(), *super().cells()[1:]]

    def _headings(self) -> list[str]:
        coef, error, letter, _, *ends = self.columns
        low, high = (f"{float(end[:-1]) / 100:g}" for end in ends)
        return [self.title, coef, error, letter, f"P>|{letter}|", f"[{low}", f"{high}]"]

    def _grids(self) -> list[Grid]:
        rows = ([label, *self._row(i)[1:]] for i, label in enumerate(self.labels))
        return [[self._headings(), *rows]]


@pickled("statsmodels:Report")
class Report(Summary, Exports):
    """A summary, whose one table is its `Coefficients`."""

    tables: Sequence[Coefficients]

    def _grids(self) -> list[Grid]:
        facts, notes = [*map(list, self.facts.items())], [[f"Note: {n}."] for n in self.notes]
        return [grid for grid in ([[self.title]], facts, *self.tables[0]._grids(), notes) if grid]


def report(title: str, facts: Mapping[str, str], table: Table, notes: Sequence[str]) -> Report:
    return Report(title, facts, [Coefficients(table.labels, table.columns)], notes)


@pickled("statsmodels:FramedReport")
class FramedReport(Exports):
    """What ``summary2`` gives. Its ``tables`` are pandas frames: facts, and then coefficients."""

    def __init__(self, summary: Report) -> None:
        self._summary = summary

    def __repr__(self) -> str:
        return str(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()

    @property
    def tables(self) -> list[Any]:
        facts = require("pandas", "frames").DataFrame(list(self._summary.facts.items()))
        names = ["Coef.", "Std.Err.", *self._summary.tables[0]._headings()[3:]]
        return [facts, self._summary.to_frame().set_axis(names, axis=1)]

    def _grids(self) -> list[Grid]:
        return self._summary._grids()
