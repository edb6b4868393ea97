"""Which rows a summary shows, when it is given terms or the fit is too wide to show them all."""

from dataclasses import replace

import numpy as np

from ...families.multinomial import Softmax
from ..errors.dummies import dummy_sets
from ..fitted import Fitted
from ..statistics import Statistics
from ..summary import Table

SMALL = 30  # the most coefficients of a term that is shown unasked
MOST_SHOWN = 50  # and of all such terms, since each coefficient may cost a solve


def small_terms(fit: Fitted, kind: str) -> list[int] | None:
    """The parameters that a summary of a wide fit shows by default; None for any other fit."""
    statistics = fit._statistics
    if not isinstance(statistics, Statistics) or statistics.has_l1:
        return None
    setup, is_wide, chosen = statistics.setup, statistics.optimum.is_wide, list[int]()
    if not (is_wide or (kind == "model" and statistics.too_wide)):
        return None
    needs_df = kind == "model" and fit._description.estimates_dispersion
    is_symmetric = isinstance(loss := setup.objective.loss, Softmax) and not loss.reference
    if is_wide and ((needs_df and statistics.has_l2) or is_symmetric):
        return None  # no errors can be had: it has no degrees of freedom, or no reference class
    for k, layout in enumerate(setup.layouts[: len(fit._parts)]):
        columns = setup.data.columns[0 if setup.single else k]
        effects = np.zeros(layout.p, bool)
        if columns.encoding is None and setup.data.chunk is not None:  # each column is a term
            for start, stop, _ in dummy_sets(setup.data.chunk.designs[k], SMALL + 1):
                effects[start:stop] = True
        for at in columns.terms.values():
            if len(at) <= min(SMALL, MOST_SHOWN - len(chosen)):
                chosen += [layout.first + j for j in at if not effects[j]]
    return chosen or None


def left_out(fit: Fitted, at: list[int], asked: bool) -> list[str]:
    """A note that counts the other coefficients."""
    if not (rest := fit._estimates.shape[-1] - len(at)):
        return []
    count = "1 more coefficient is" if rest == 1 else f"{rest:,} more coefficients are"
    return [f"{count} not shown" + "; name those that you want with terms=" * (not asked)]


def only_shown(table: Table) -> Table:
    """Without the rows that it would not print."""
    rows = np.flatnonzero(table.shown).tolist()  # type: ignore[arg-type]
    columns = {name: column[rows] for name, column in table.columns.items()}
    return replace(table, labels=[table.labels[i] for i in rows], columns=columns, shown=None)
