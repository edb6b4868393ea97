"""Exponentiated coefficients: what they are ratios of, and the base levels among them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...data.description import Predictor
from ...families import Binomial, CLogLog, Family, Log, Logit, NegativeBinomial, Poisson
from ...tables.frames import listed
from ..fitted import Fitted
from ..summary import Table
from .variables import source_of

_TESTS = ("z", "t", "p")  # which are the same on either scale


def quantity(family: Family) -> str | None:
    """What ``exp(eta)`` is, if it is anything."""
    if type(family.link) is not Log:
        names: dict[type, str] = {Logit: "odds", CLogLog: "hazard"}
        return names.get(type(family.link))
    if isinstance(family.distribution, Binomial):
        return "risk"
    return "rate" if isinstance(family.distribution, Poisson | NegativeBinomial) else "mean"


def check_ratios(fit: Fitted, quantities: Sequence[str | None]) -> None:
    if not any(quantities):
        raise ValueError(
            f"exponentiate is True, but exp(coef) is a ratio only under the log, logit and cloglog "
            f"links ({fit._title}); leave it out, and see marginal_effects()"
        )


def exponentiated(table: Table) -> Table:
    """The ratios, with errors by the delta method. Intervals are exponentiated end by end."""
    with np.errstate(all="ignore"):
        estimates, *_ = table.columns.values()
        columns = {"ratio": np.exp(estimates)}
        for name, column in list(table.columns.items())[1:]:
            if name == "std err":
                columns[name] = columns["ratio"] * column
            else:
                columns[name] = column if name in _TESTS else np.exp(column)
    return replace(table, columns=columns)


def as_ratios(fit: Fitted, tables: list[Table]) -> tuple[list[Table], list[str]]:
    """A summary's tables as ratios, and notes on how to read them."""
    found, notes = [], []
    for table, predictor, what in zip(tables, (p._predictor for p in fit._parts), fit._ratios):
        if what is None:
            found.append(table)
            notes.append(
                f"the table {table.title!r} has coefficients, since its link gives no ratios"
            )
            continue
        table = _with_bases(exponentiated(_without_dropped(fit, table)), predictor)
        found.append(table)
        name, *_ = what.replace(",", "").split()
        notes.append(
            f"under {table.title!r} "
            * (len({*fit._ratios}) > 1)
            + f"these are {name} ratios. Each multiplies the {what}, against the base level or "
            "for one unit more" + f"; the intercept is the baseline {name}" * predictor.intercept
        )
        notes += _cautions(predictor)
    return found, list(dict.fromkeys(notes))


def _without_dropped(fit: Fitted, table: Table) -> Table:
    """A collinear column has coefficient 0, and must not pass for a base level."""
    if not fit._statistics.aliased or "std err" not in table.columns:
        return table
    coef = table.columns["coef"]
    dropped = (coef == 0) & np.isnan(table.columns["std err"])
    return replace(table, columns={**table.columns, "coef": np.where(dropped, np.nan, coef)})


def _with_bases(table: Table, predictor: Predictor) -> Table:
    bases = {label: (first, base) for label, first, base in _bases(predictor)}
    at, labels = (
        [first + base for first, base in bases.values()],
        np.array(table.labels, dtype=object),
    )
    columns = {
        name: np.insert(column, at, 1.0 if name == "ratio" else np.nan)
        for name, column in table.columns.items()
    }
    zeros = table.zeros and table.zeros + len(at)
    if (shown := table.shown) is not None:  # a base level goes with the first of the others
        shown = np.insert(shown, at, [shown[first] for first, _ in bases.values()])
    return Table(np.insert(labels, at, list(bases)).tolist(), columns, table.title, zeros, shown)


def _bases(predictor: Predictor) -> Iterator[tuple[str, int, int]]:
    """The label of each main effect's base level, the term's first row, and the level's place."""
    columns, encoding = predictor.columns, source_of(predictor.columns).encoding
    for term in encoding.terms if encoding else ():
        factor = encoding.factors[term.factors[0]]  # type: ignore[union-attr]
        if term.reduced == (True,) and factor.levels and not factor.contrasts:
            base, others = factor.reference or 0, factor.labels(True)
            if others:
                first = predictor.intercept + columns.known[others[0]][0]
                yield columns.prefix + factor.labels(False)[base], first, base


def _cautions(predictor: Predictor) -> Iterator[str]:
    if (encoding := source_of(predictor.columns).encoding) is None:
        return
    if any(len(term.factors) > 1 for term in encoding.terms):
        yield (
            "an interaction's is a ratio of ratios, and those of its variables hold where the "
            "others are at their base level or zero"
        )
    if coded := [f.name for f in encoding.factors if f.basis is not None]:
        yield (
            f"the columns of {listed(coded)} are a basis or contrasts, so their ratios mean little "
            "one by one; see plot_effect() and contrasts()"
        )
