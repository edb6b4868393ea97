"""Pairwise differences between the levels of a categorical, on the scale of its predictor."""

import math
from typing import Any

import numpy as np

from ...backend import to_numpy
from ...data.checks import flag
from ...data.findings import emit_warnings
from ...tables.encoding import Encoding, squeezed
from ...tables.frames import listed
from ..fitted import Fitted, Pick
from ..spans import negligible
from ..summary import Summary, coefficient_table, merged
from .captions import caption, success_notes
from .chunked_rows import sum_readings
from .delta import Delta, roots
from .ratios import check_ratios, exponentiated
from .samples import sample
from .variables import source_of

MOST_LEVELS = 1000  # which make half a million pairs


def contrasts(
    fit: Fitted, term: str, exponentiate: bool, kind: str, clusters: Any, level: float, member: Any
) -> Summary:
    pick, (k, encoding, f) = fit._picker(member), _categorical(fit, term)
    factor = encoding.factors[f]
    levels = factor.levels or ()
    if flag(exponentiate, "exponentiate"):
        check_ratios(fit, fit._ratios[k : k + 1])
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"term is {term!r}, whose {len(levels):,} levels make too many pairs; merge levels, "
            "or compare chosen ones with wald_test"
        )
    delta = Delta.of(fit, kind, clusters, level, pick)
    notes = [*fit.notes, *success_notes(fit._description), *delta.notes]
    if any(f in t.factors and len(t.factors) > 1 for t in encoding.terms):
        rows = _averaged_rows(fit, k, encoding, f, pick)
        notes.append(f"{factor.name} is in an interaction, so these average over the training rows")
    else:
        rows = _rows(fit, k, encoding, f, [np.arange(len(levels))] * len(encoding.factors))
    if delta.inference is not None:
        notes.append("the p-values and intervals are not adjusted for the number of pairs")
    if exponentiate:
        notes.append(f"these are ratios of the {fit._ratios[k]}")

    first, second = np.triu_indices(len(levels), 1)
    sign = "/" if exponentiate else "-"
    pairs = [f"{levels[b]} {sign} {levels[a]}" for a, b in zip(first, second)]
    title, lines, reports = f"Pairwise contrasts. {fit._title}", caption(fit._description), {}
    for part, label in enumerate(fit._labels, k):
        differences, errors, doubts = _differences(fit, part, rows, delta)
        name = fit._parts[part]._predictor.columns.prefix + factor.name
        table = coefficient_table(pairs, differences, errors, delta.df, level, name, "difference")
        table = exponentiated(table) if exponentiate else table
        reports[label] = Summary(title, {}, [table], notes + doubts, lines)
    return merged(reports)


def _differences(
    fit: Fitted, k: int, rows: np.ndarray, delta: Delta
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Of part k's predictor between each two rows; their standard errors; and any doubt."""
    part, pick = fit._parts[k], delta.pick
    first, second = np.triu_indices(len(rows), 1)
    values = rows @ pick(part.coef)
    differences, doubts = values[second] - values[first], []
    if (aliased := fit._aliased(k)) is not None:
        seen = rows @ pick(to_numpy(aliased[0]) + 0 * to_numpy(part.coef))
        lost = abs(seen[second] - seen[first]) > negligible(fit._space.eps)
        differences = np.where(lost, math.nan, differences)
        doubts = [_NOT_ESTIMABLE] * bool(lost.any())
    emit_warnings([], doubts)
    stop = sum(len(p._predictor.parameter_names) for p in fit._parts[: k + 1])
    around = (stop - rows.shape[1], len(fit.parameter_names) - stop)
    if (V := delta.covariance(np.pad(rows, ((0, 0), around)))) is None:
        return differences, None, doubts
    errors = roots(V[first, first] + V[second, second] - 2 * V[first, second])
    return differences, errors + 0 * differences, doubts


_NOT_ESTIMABLE = (
    "the blank contrasts are not estimable: they depend on which collinear columns were left out, "
    "as when an interaction has an empty cell. Fit with fewer terms"
)


def _categorical(fit: Fitted, term: str) -> tuple[int, Encoding, int]:
    """The predictor, its encoding, and the factor with this name, or of this column."""
    found, names = {}, []
    for k, predictor in enumerate(fit._description.predictors):
        encoding, prefix = source_of(predictor.columns).encoding, predictor.columns.prefix
        for f, factor in enumerate(encoding.factors if encoding else ()):
            if encoding and factor.levels is not None:
                names.append(prefix + factor.name)
                for name in (n for n in (factor.source, factor.name) if isinstance(n, str)):
                    found[prefix + name] = found[squeezed(prefix + name)] = k, encoding, f
    if (chosen := found.get(str(term), found.get(squeezed(str(term))))) is None:
        known = f"those are {listed(names)}" if names else "it has none: fit a frame with labels"
        raise ValueError(f"term is {term!r}, which is not a categorical of the model; {known}")
    return chosen


def _rows(fit: Fitted, k: int, encoding: Encoding, f: int, values: list[np.ndarray]) -> np.ndarray:
    """For these values of the factors, the columns that have factor f, in the places of coef."""
    at, X = encoding.part({f}, values)
    return _placed(fit, k, at, X.values(np.arange(len(at))) if len(at) else np.zeros(X.shape))


def _averaged_rows(fit: Fitted, k: int, encoding: Encoding, f: int, pick: Pick) -> np.ndarray:
    """For each level, those columns' average if all training rows had it."""
    rows, batch = sample(fit, {"X": None}), tuple(fit.converged.shape)
    if rows.chunked is not None:
        sums, weight, (at, *_) = sum_readings(rows.chunked, _chunk_level_sums, k, f)
    else:
        weights = to_numpy(rows.weights)
        weights = pick(np.broadcast_to(weights, (*batch, weights.shape[-1])))
        frame = fit._statistics.optimum.setup.data.frame
        sums, weight, (at,) = _level_sums(encoding, frame, weights, f)
    return _placed(fit, k, at, sums / weight)


def _level_sums(encoding: Encoding, frame: Any, weights: np.ndarray, f: int) -> tuple[Any, ...]:
    """The weighted sums behind those averages, the total weight, and the columns' positions."""
    values, rows = [factor.values(factor.read(frame), frame) for factor in encoding.factors], []
    for code in range(len(encoding.factors[f].levels or ())):
        values[f] = np.full(frame.n, code)
        at, X = encoding.part({f}, values)
        rows.append(X.rmatvec(weights))
    return np.array(rows), weights.sum(), [at]


def _chunk_level_sums(chunk: Any, readings: list[Any], k: int, f: int) -> tuple[Any, ...]:
    return _level_sums(readings[k].encoding, readings[k].frame, to_numpy(chunk.prior()), f)


def _placed(fit: Fitted, k: int, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    columns = fit._description.predictors[k].columns
    rows = np.zeros((len(values), source_of(columns).width))
    rows[:, at] = values
    return rows[:, getattr(columns, "origins", slice(None))]  # a smooth's column has no levels
