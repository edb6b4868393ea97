"""The cause of separation, in the caller's terms: a constant y, or a level of a factor.

The solver only knows which coefficients run away. When the reference level is the one whose rows
all agree, those are the intercept and every other level, although none of them is the cause.
"""

import math

import numpy as np

from ..backend import Array, namespace, to_numpy
from ..data.columns import Columns
from ..families.base import Loss
from ..operators.rows import Chunk
from ..tables.encoding import Encoding
from .setup import Setup

MAX_CELLS = 10**6  # a table of levels with more cells than this is not examined


def constant_response(setup: Setup) -> np.ndarray:
    """The members in which every row would be fitted best by an infinite, free intercept."""
    objective, xp = setup.objective, setup.objective.space.xp
    down, up = (
        to_numpy(count == 0)[..., 0]
        for count in objective.rows.sum(_weight_without_escape, objective.loss)
    )
    has_intercept = setup.layouts[0].center is not None
    return (down | up) & has_intercept & to_numpy(xp.isfinite(setup.average_y))[..., 0]


def _weight_without_escape(chunk: Chunk, loss: Loss) -> tuple[Array, ...]:
    """The weight of the rows that do not escape downwards, and of those that do not upwards."""
    xp, way = namespace(chunk.y), loss.escape(chunk.y)[0]
    return tuple(chunk.total(xp.astype(way != sign, way.dtype)) for sign in (-1, 1))


def separated_cells(setup: Setup, diverging: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The levels, and cells of several factors, whose rows all escape the same way.

    Also the parameters whose running away they explain, ``(P,)``.
    """
    names, explained = [], np.zeros(setup.objective.size, bool)
    runs = diverging.reshape(-1, diverging.shape[-1]).any(axis=0)
    for k, (layout, columns) in enumerate(zip(setup.layouts, setup.data.columns)):
        encoding = getattr(columns, "source", columns).encoding
        if encoding is None or setup.batch:
            continue
        found: dict[tuple[int, ...], set[tuple[tuple[int, int], ...]]] = {}
        places = _places(encoding, columns)
        for factors in sorted({term.factors for term in encoding.terms}, key=len):
            own, within = np.zeros((2, setup.objective.size), bool)
            for term, place in zip(encoding.terms, places):
                own[layout.first + place] = term.factors == factors
                within[layout.first + place] = set(term.factors) <= set(factors)
            pure = _pure_cells(setup, k, encoding, factors) if (runs & own).any() else []
            cells = [dict(zip(factors, cell)) for cell in pure]
            explained |= within & bool(cells)
            for cell in cells:  # a cell inside a level that has been named adds nothing
                parts = (tuple((f, cell.get(f)) for f in fewer) for fewer in found)
                if not any(part in known for part, known in zip(parts, found.values())):
                    labels = (encoding.factors[f].labels(False)[i] for f, i in cell.items())
                    names.append(columns.prefix + ":".join(labels))
            found[factors] = {tuple(cell.items()) for cell in cells}
    return names, explained


def _places(encoding: Encoding, columns: Columns) -> list[np.ndarray]:
    """The coefficients of each term, in a model that may have expanded some columns."""
    ends = np.cumsum([encoding.width(term) for term in encoding.terms])
    terms = np.searchsorted(ends, getattr(columns, "origins", range(columns.width)), side="right")
    return [np.flatnonzero(terms == t) for t in range(len(ends))]


def _pure_cells(setup: Setup, k: int, encoding: Encoding, factors: tuple[int, ...]) -> list[tuple]:
    """The cells of these factors in which all rows escape the same way, as positions of levels."""
    readers = [_level_reader(setup, k, encoding, f) for f in factors]
    shape = tuple(len(encoding.factors[f].levels or ()) for f in factors)
    if None in readers or math.prod(shape) > MAX_CELLS:
        return []
    rows, down, up = setup.data.rows.sum(_count_by_cell, setup.objective.loss, k, readers, shape)
    pure = (rows > 0) & ((down == rows) | (up == rows))
    return [tuple(cell) for cell in np.argwhere(to_numpy(pure).reshape(shape)).tolist()]


def _level_reader(
    setup: Setup, k: int, encoding: Encoding, f: int
) -> tuple[Array, np.ndarray] | None:
    """A vector v, and the value of ``X @ v`` at each level; None if f has no term of its own."""
    factor, places = encoding.factors[f], _places(encoding, setup.data.columns[k])
    for term, place in zip(encoding.terms, places):
        if term.factors == (f,) and factor.levels is not None:
            coding = None if not term.reduced[0] else factor.contrasts
            values = np.arange(len(factor.levels), dtype=float)
            if term.reduced[0]:
                values -= values.mean() if coding else factor.reference or 0
            v = np.zeros(sum(map(len, places)))
            if coding:
                v[place] = np.linalg.lstsq(np.array(coding), values)[0]
                values = np.array(coding) @ v[place]
            else:
                v[place] = values[values != 0] if term.reduced[0] else values
            # Levels whose values agree to three decimals could be confused in float32.
            distinct = len(np.unique(values.round(3))) == len(values)
            return (setup.objective.space.asarray(v), values) if distinct else None
    return None


def _count_by_cell(
    chunk: Chunk, loss: Loss, k: int, readers: list, shape: tuple
) -> tuple[Array, ...]:
    """For each cell, its rows, and those that escape downwards and upwards."""
    X, levels = getattr(chunk.designs[k], "uncentred", chunk.designs[k]), []  # as the caller's
    for v, values in readers:
        order = np.argsort(values)
        between = (values[order][1:] + values[order][:-1]) / 2
        levels.append(order[np.searchsorted(between, to_numpy(X.matvec(v)))])
    cells = np.ravel_multi_index(levels, shape)
    live, way = to_numpy(chunk.prior()) > 0, to_numpy(loss.escape(chunk.y)[k])
    masks = live, live & (way < 0), live & (way > 0)
    return tuple(X.space.asarray(np.bincount(cells, m, math.prod(shape))) for m in masks)
