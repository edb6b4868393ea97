"""R's ways to make a categorical: ``factor``, ``relevel`` and ``cut``.

Where R gives NA, for a value that has no level, these give a `Stray`. A fit refuses it, and a
prediction treats it as any unseen level.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .frames import is_series, listed, read_series
from .values import Labels, Stray, as_labels, plain, read_array

MOST_DIGITS = 12  # of a break in a band's name, as in R
_INFINITE = {-np.inf: "-Inf", np.inf: " Inf"}  # R leaves room for the sign


def factor(x: Any, levels: Any = None, labels: Any = None, *, _state: dict[str, Any]) -> Labels:
    """Each value as a level. ``levels`` gives their order, and ``labels`` other names."""
    column = _labels(x)
    if levels is None and labels is None:
        present = column.present()
        return _recoded(column, present, present)._replace(ordered=column.ordered)
    if levels is None:
        levels = _state.setdefault("levels", column.present())
    levels = _values(levels)
    if len(set(levels)) < len(levels):
        raise ValueError(f"levels is [{listed(levels)}], but must have each value once")
    return _recoded(column, levels, levels if labels is None else _names(labels, len(levels)))


def relevel(x: Any, ref: Any, *, _state: dict[str, Any]) -> Labels:
    """With the level ``ref`` first. If no level has that value, a number is a position from 1."""
    column = _labels(x)
    present = column.present()
    if not _state:
        same = [level for level in present if level == ref or str(level) == str(plain(ref))]
        is_position = type(ref) is int and all(isinstance(level, str) for level in present)
        same = same or (list(present[ref - 1 : ref]) if is_position and ref > 0 else [])
        if not same:
            raise ValueError(f"ref is {ref!r}, which is not among the levels {listed(present)}")
        _state["ref"] = same[0]
    order = tuple(dict.fromkeys([_state["ref"], *(column.values if column.declared else present)]))
    return _recoded(column, order, order)._replace(ordered=column.ordered or len(order) == 2)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: int = 3,
    *,
    _state: dict[str, Any],
) -> Labels | np.ndarray:
    """The band that each value is in. With ``labels=False``, its number from 1."""
    x, right = np.asarray(x, dtype=float), truth(right, "right")
    if not _state:
        _state["breaks"] = _breaks(x[np.isfinite(x)], np.ravel(breaks).astype(float))
    breaks, closed = _state["breaks"], truth(include_lowest, "include_lowest")
    bands = len(breaks) - 1
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        codes[x == breaks[0 if right else -1]] = 0 if right else bands - 1
    outside = (codes < 0) | (codes == bands)
    if labels is False:
        return np.where(outside, np.nan, codes + 1)
    names = _bands(breaks, right, closed, dig_lab) if labels is None else _names(labels, bands)
    values, codes[outside] = np.unique(x[outside], return_inverse=True)
    codes[outside] += bands
    span = _bands(breaks[[0, -1]], right, closed, MOST_DIGITS)[0]
    strays = (Stray(f"{plain(value)}, outside the bands' range {span}") for value in values)
    return _recoded(Labels(codes, (*range(bands), *strays)), range(bands), names)


def truth(value: Any, name: str) -> bool:
    if np.ndim(value) or value not in (True, False):
        raise ValueError(f"{name} must be True or False")
    return bool(value)


def _breaks(x: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The given breaks in order, or those of so many equal bands, reaching 0.1% beyond the data."""
    if len(given) == 1:
        if not (given[0] >= 2 and given[0] % 1 == 0):
            raise ValueError(f"breaks is {given[0]:g}, but a number of bands must be 2, 3, ...")
        low, high, count = x.min(), x.max(), int(given[0]) + 1
        margin = (high - low or abs(low) or 1) / 1000
        ends = low - margin, high + margin
        inner = np.linspace(*((low, high) if high > low else ends), count)[1:-1]
        given = np.r_[ends[0], inner, ends[1]]
    breaks = np.sort(given)
    if len(breaks) < 2 or not np.all(breaks[:-1] < breaks[1:]):
        raise ValueError(f"breaks is [{listed(given.tolist())}], but must be different numbers")
    return breaks


def _bands(breaks: np.ndarray, right: bool, closed: bool, digits: int) -> list[str]:
    """Names such as ``(0,10]``, with as many digits as tell the breaks apart."""
    for precision in range(min(digits, MOST_DIGITS), MOST_DIGITS + 1):
        texts = [_INFINITE.get(value) or f"{value + 0:.{precision}g}" for value in breaks]
        if len(set(texts)) == len(texts):
            break
    else:
        return [f"Range_{k}" for k in range(1, len(breaks))]
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in zip(texts, texts[1:])]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def _labels(x: Any) -> Labels:
    if not isinstance(x, Labels):
        x = read_series(x) if is_series(x) else read_array(np.asarray(x))
    if not isinstance(x, Labels) and (x.ndim != 1 or x.dtype.kind in "Oc"):
        raise ValueError("a categorical is made of one column of labels or real numbers")
    column = as_labels(x)
    if not isinstance(x, Labels) and x.dtype.kind == "f":
        values = (v if np.isfinite(v) else Stray(f"{v}, not finite") for v in column.values)
        column = column._replace(values=tuple(values))
    return column


def _values(given: Any) -> tuple[Any, ...]:
    return tuple(map(plain, [given] if np.isscalar(given) else given))


def _names(labels: Any, count: int) -> tuple[Any, ...]:
    if len(names := _values(labels)) != count:
        raise ValueError(f"labels has {len(names)} names, but needs {count}, one for each level")
    return names


def _recoded(column: Labels, levels: Sequence[Any], names: Sequence[Any]) -> Labels:
    """With these names for these levels, in their order. Levels of one name are merged."""
    name_of: dict[Any, Any] = dict(zip(levels, names))
    for value in column.present():
        stray = value if isinstance(value, Stray) else None
        if value not in name_of:
            name_of[value] = stray or Stray(f"{value!r}, not among the given levels")
    position = {name: k for k, name in enumerate(dict.fromkeys(name_of.values()))}
    codes = [position[name_of[value]] if value in name_of else -1 for value in column.values]
    return Labels(np.array([*codes, -1])[column.codes], tuple(position), True, True)
