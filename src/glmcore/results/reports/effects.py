"""Average marginal effects on the response, by variable, with errors by the delta method."""

import math
from typing import Any

import numpy as np

from ...data.findings import emit_warnings
from ...tables.frames import listed
from ..fitted import Fitted, Mean
from ..summary import Summary, coefficient_table, merged
from .captions import caption, in_brief, success_notes
from .counterfactuals import averaged
from .delta import Delta
from .samples import Sample


def marginal_effects(
    fit: Fitted, rows: Sample, kind: str, clusters: Any, level: float, member: Any
) -> Summary:
    delta = Delta.of(fit, kind, clusters, level, fit._picker(member))
    return merged({k: _effects(fit, mean, rows, delta, level) for k, mean in fit._means.items()})


def _effects(fit: Fitted, mean: Mean, rows: Sample, delta: Delta, level: float) -> Summary:
    variables = rows.variables
    settings = [(name, at) for name, v in variables.items() for at in v.levels or [None]]
    values, gradients = averaged(fit, mean, rows, settings, delta.pick)
    labels, own, base, start = [], [], [], 0
    for name, (levels, reference, is_flag) in variables.items():
        for k, at in enumerate(levels or [None]):
            if levels is None or k != reference:
                labels.append(name if levels is None or is_flag else f"{name}[{at}]")
                own.append(start + k)
                base.append(-1 if levels is None else start + reference)  # the row of zeros below
        start += len(levels or [None])
    both = np.pad(np.column_stack([values, gradients]), ((0, 1), (0, 0)))
    effects, gradients = both[own, 0] - both[base, 0], both[own, 1:] - both[base, 1:]

    stepped = [name for name in variables if any(name in r.stepped for r in rows.readings)]
    only_steps = np.array([name in stepped for name in labels], bool) & ~gradients.any(axis=-1)
    effects = np.where(only_steps, math.nan, effects)
    doubts = _doubts(stepped, [name for name, e in zip(labels, effects) if np.isnan(e)])
    emit_warnings([], doubts)
    errors = delta.errors(np.where(np.isnan(effects)[:, None], 0.0, gradients))
    table = coefficient_table(labels, effects, errors, delta.df, level, name="effect")
    notes = [*fit.notes, *success_notes(fit._description), *delta.notes, *doubts]
    if any(p.columns.width and not p.columns.encoding for p in fit._description.predictors[1:]):
        notes.append("each column of X and of Z moves alone, even if they hold the same variable")
    return Summary(f"Average marginal effects. {fit._title}", {}, [table], notes, _lines(fit, rows))


def _doubts(stepped: list[str], lost: list[str]) -> list[str]:
    doubts = []
    if stepped:
        doubts.append(
            f"the model jumps at some values of {listed(stepped)}, or has no slope there, and a "
            "slope leaves jumps out; see plot_effect(), or make the steps a column of the frame"
        )
    if lost := [name for name in lost if name not in stepped]:
        doubts.append(
            f"the effect of {listed(lost)} is not estimable: it depends on which collinear columns "
            "were left out, as when an interaction has an empty cell. Fit with fewer terms"
        )
    return doubts


def _lines(fit: Fitted, rows: Sample) -> list[tuple[str, str]]:
    """The model's caption, and what each effect is."""
    variables = rows.variables.items()
    bases = [f"{name} = {v.levels[v.reference]}" for name, v in variables if v.levels]
    lines = dict(caption(fit._description)) | {
        "Reference levels": in_brief(bases),
        "Slopes": in_brief([name for name, v in variables if v.levels is None]),
        "Averaged over": rows.caption,
    }
    return [(label, text) for label, text in lines.items() if text]
