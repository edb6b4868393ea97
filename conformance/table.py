"""The backend x dtype x operator table, gathered from pytest's reports."""

import json
import math
from dataclasses import asdict, dataclass

COLUMNS = ("backend", "dtype", "operator", "tests", "worst error", "tolerance", "result")


@dataclass
class Row:
    backend: str
    dtype: str
    operator: str
    passed: int = 0
    failed: int = 0
    skipped: int = 0
    error: float | None = None  # of the comparison that came nearest to its tolerance
    tolerance: float | None = None
    worst_test: str | None = None
    reason: str | None = None  # for skipping

    @property
    def result(self):
        return "FAILED" if self.failed else "passed" if self.passed else "skipped"

    def cells(self):
        result = f"{self.failed} FAILED" if self.failed else self.result
        if self.skipped:
            partly = "" if result == "skipped" else f", {self.skipped} skipped"
            result += f"{partly}: {self.reason}"
        figures = ("-" if v is None else f"{v:.1e}" for v in (self.error, self.tolerance))
        return (
            self.backend,
            self.dtype,
            self.operator,
            str(self.passed + self.failed),
            *figures,
            result,
        )


class Table:
    """A pytest plugin."""

    def __init__(self):
        self._rows = {}

    def pytest_runtest_logreport(self, report):
        properties = dict(report.user_properties)
        key = tuple(properties["row"])
        row = self._rows.setdefault(key, Row(*key))
        if report.skipped:
            row.skipped, row.reason = row.skipped + 1, report.longrepr[2].removeprefix("Skipped: ")
        row.failed += report.failed
        if report.when != "call":
            return
        row.passed += report.passed
        if "worst" in properties:
            error, tolerance = properties["worst"]
            error = math.inf if math.isnan(error) else error
            if row.error is None or error / tolerance > row.error / row.tolerance:
                row.error, row.tolerance, row.worst_test = error, tolerance, report.nodeid

    @property
    def rows(self):
        def order(row):
            return (
                row.backend == "claims",
                row.backend,
                row.dtype != "float64",
                row.operator.lower(),
            )

        return sorted(self._rows.values(), key=order)

    def text(self):
        lines = [COLUMNS, *(row.cells() for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines)]
        return "".join("  ".join(map(str.ljust, line, widths)).rstrip() + "\n" for line in lines)

    def markdown(self):
        lines = [COLUMNS, ["---"] * len(COLUMNS), *(row.cells() for row in self.rows)]
        escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
        return "".join(f"| {' | '.join(line)} |\n" for line in escaped)

    def json(self):
        rows = [asdict(row) | {"result": row.result} for row in self.rows]
        for row in rows:
            if row["error"] == math.inf:  # which JSON cannot write
                row["error"] = None
        return json.dumps(rows, indent=1) + "\n"
