"""The mean response against one variable, averaged over the others."""

from typing import Any

import numpy as np

from ...backend import to_numpy
from ...tables.frames import listed
from ..fitted import Fitted, Mean
from ..inference import critical_value
from ..reports.counterfactuals import Setting, averaged
from ..reports.delta import Delta
from ..reports.samples import Sample
from ..reports.variables import source_of, variables_of
from .drawing import BLUE, axes_or_new, check_no_batch, legend, literal, rug, spaced_ticks
from .forest import Group, forest

POINTS = 60  # of a curve: each costs a pass over the rows, and this many look smooth
MOST_LEVELS = 100  # for the same reason


def effect_plot(
    fit: Fitted, term: str, rows: Sample, kind: str, clusters: Any, level: float, axes: Any
) -> Any:
    """The means of several classes are drawn together."""
    check_no_batch(fit.converged)
    if rows.chunked is not None:
        raise NotImplementedError("plot_effect needs rows in memory; pass some of them as X")
    name, pick = _variable(fit, term, rows), fit._picker(())
    levels, delta = rows.variables[name].levels, Delta.of(fit, kind, clusters, level, pick)
    if levels is None:
        seen = next(r.numbers(name) for r in rows.readings if name in r.variables)
        seen = seen[to_numpy(rows.weights) > 0]
        # Quantiles follow a curve such as log(x) where the rows are, and even steps elsewhere.
        shares = np.linspace(0, 1, POINTS // 2)
        grid = np.union1d(np.quantile(seen, shares), seen.min() + shares * np.ptp(seen))
    elif (count := len(levels)) > MOST_LEVELS:
        levels = _spread_levels(fit, name, levels)
    settings = [(name, at) for at in levels or grid.tolist()]
    curves = {k: _curve(fit, mean, rows, settings, delta, level) for k, mean in fit._means.items()}
    classes = [k for k in curves if k is not None]
    response = "probability" if classes else _response(fit)
    if levels is not None:
        labels = [f"{k}: " * bool(classes) + str(at) for k in curves for at in levels]
        size, (means, ends) = len(levels), zip(*curves.values())
        groups = [
            Group(k or "levels", range(i * size, (i + 1) * size)) for i, k in enumerate(curves)
        ]
        both = None if ends[0] is None else np.hstack(ends)
        axes = forest(labels, groups, np.hstack(means), both, bool(fit.converged), None, axes)
        some = f", {len(levels)} of {count:,} levels" * (len(levels) < count)
        axes.set(xlabel=response, ylabel=literal(name) + some)
        return axes
    axes = axes_or_new(axes)
    lines = []
    for i, (mean, band) in enumerate(curves.values()):
        color = f"C{i}" if classes else BLUE
        if band is not None:
            axes.fill_between(grid, *band, color=color, alpha=0.15, linewidth=0)
        lines += axes.plot(grid, mean, color=color)
    if classes:
        legend(axes, lines, list(map(literal, classes)))
    axes.set(xlabel=literal(name), ylabel=response)
    rug(axes, seen)
    spaced_ticks(axes)
    return axes


def _curve(
    fit: Fitted, function: Mean, rows: Sample, settings: list[Setting], delta: Delta, level: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean at each setting, and the two ends of its interval."""
    mean, gradients = averaged(fit, function, rows, settings, delta.pick)
    if (errors := delta.errors(gradients)) is None:
        return mean, None
    with np.errstate(all="ignore"):  # on the link's scale, so that the band stays in range
        eta = fit.family.link(mean)
        reach = critical_value(level, delta.df) * errors / abs(fit.family.link.derivative(eta))
        return mean, np.array(fit.family.mean_interval(eta, reach))


def _variable(fit: Fitted, term: str, rows: Sample) -> str:
    """The variable with this name, or the only one that a term with this name reads."""
    if term in rows.variables:
        return term
    for columns in (predictor.columns for predictor in fit._description.predictors):
        source, at = source_of(columns), columns.lookup(str(term), columns.prefix)
        if at is None:
            continue
        j = int(getattr(columns, "origins", range(columns.width))[at[0]])
        if (encoding := source.encoding) is None:
            return columns.prefix + source.label(j)
        product = next(p for p, own in encoding.positions().items() if j in own)
        if len(names := {n for k in product for n in variables_of(encoding.factors[k])}) == 1:
            return names.pop()
    raise ValueError(
        f"term is {term!r}, but must be a term of one variable, or one of the variables "
        + listed(list(rows.variables), 20)
    )


def _spread_levels(fit: Fitted, name: str, levels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Those at even ranks of their coefficients, the extremes included: they trace the rest."""
    columns, coef = fit._description.predictors[0].columns, to_numpy(fit._parts[0].coef)
    encoding = source_of(columns).encoding
    own = (f.name for f in (encoding.factors if encoding else ()) if f.source == name)
    factor = next(own, name)
    order = np.argsort([coef[columns.known.get(f"{factor}[{at}]", [])].sum() for at in levels])
    ranks = np.linspace(0, len(levels) - 1, MOST_LEVELS).round().astype(int)
    return tuple(levels[k] for k in order[ranks])


def _response(fit: Fitted) -> str:
    model = fit._description
    if model.classes is not None:
        return literal(f"probability of {model.classes[1]}")
    return literal(f"mean {model.response or 'response'}")
