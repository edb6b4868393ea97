"""A survival response: when each row was at risk, whether it had an event, and its stratum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend import Space, WithSettings, to_numpy
from ..operators.host import as_array
from ..tables.factors import Factor
from ..tables.frames import listed
from ..tables.values import Labels, as_labels, gaps, read_array
from .checks import first_where, per_row
from .description import Strata

# Times closer than this relative tolerance are the same time, computed in two ways. It allows for
# the rounding in a duration of one day that is the difference of two dates in years.
TIME_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Survival(WithSettings):
    """Times to an event, some of them censored: the ``y`` of a Cox model.

    Each argument has one value per row, or names a column if ``X`` is a data frame.

    Parameters
    ----------
    time : (n,)
        The time of the event, or the last time at which the row was known to be event-free.
    event : (n,)
        True or 1 for an event; False or 0 if the row was censored.
    start : (n,)
        The entry time, if not the beginning. The row is at risk during ``(start, time]``.
    strata : (n,)
        Labels of any type. Each stratum has a baseline hazard of its own.

    Examples
    --------
    >>> from glmcore import fit
    >>> y = Survival(time=[1, 2, 3, 4], event=[1, 1, 1, 0])
    >>> fit([[1.0], [0.0], [1.0], [0.0]], y, "cox").hazard_ratios.round(3)
    array([2.562])
    """

    time: Any
    event: Any
    start: Any = None
    strata: Any = None

    @property
    def _anchor(self) -> Any:
        return self.event


class Spells(NamedTuple):
    """A checked `Survival`, on the host. Times stay in float64, whatever the fit's dtype."""

    start: np.ndarray | None
    stop: np.ndarray
    event: np.ndarray  # boolean
    stratum: np.ndarray  # the index of each row's stratum among the levels


def vectors_of(y: Survival) -> dict[str, Any]:
    """Return the fields that were given, under the names that messages use."""
    optional = {"start": y.start, "strata": y.strata}
    return {"time": y.time, "event": y.event} | {k: v for k, v in optional.items() if v is not None}


def event_code(event: Any, name: str, n: int) -> int:
    """Return the code of an event as R's ``Surv`` does: 2 if the values are 1 and 2, else 1."""
    return 2 if np.array_equal(np.unique(_vector(event, name, n)), [1, 2]) else 1


def read_spells(
    vectors: Mapping[str, Any], named: Mapping[str, Factor], n: int, code: int = 1
) -> tuple[Spells, Strata | None, tuple[str, ...]]:
    """Check the survival ``vectors``, which may be ``named`` columns. Also return any notes."""

    def called(name: str) -> str:
        return named[name].name if name in named else name

    if n == 0:
        raise ValueError("X has no rows, so there is nothing to work with")
    stop = _vector(vectors["time"], called("time"), n)
    event = _events(vectors["event"], called("event"), n, code)
    start = None
    if "start" in vectors:
        start = _vector(vectors["start"], called("start"), n, scalar=True)
        (start, stop), notes = _merge_close_times(np.stack([start, stop]))
        if (bad := stop <= start).any():
            raise ValueError(
                f"{first_where(bad, stop, called('time'))} and "
                f"{first_where(bad, start, called('start'))}, but a row must stop after it starts; "
                "drop that row, or check that start and time are not swapped"
            )
    else:
        stop, notes = _merge_close_times(stop)
    names = [name for name in vectors if name.startswith("strata")]
    if not names:
        return Spells(start, stop, event, np.zeros(n, np.intp)), None, notes
    stratum, levels = read_strata({called(name): vectors[name] for name in names}, n)
    factors = tuple(named[name] for name in names if name in named)
    return Spells(start, stop, event, stratum), Strata(levels, factors), notes


def read_strata(columns: Mapping[str, Any], n: int) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return each row's stratum index, and the sorted levels (tuples for several columns)."""
    (codes, levels), *others = (_codes(column, name, n) for name, column in columns.items())
    levels = tuple(zip(levels)) if others else levels
    for more, labels in others:
        cells, codes = np.unique(codes * len(labels) + more, return_inverse=True)
        levels = tuple((*levels[k // len(labels)], labels[k % len(labels)]) for k in cells.tolist())
    return codes, levels


def _codes(column: Any, name: str, n: int) -> tuple[np.ndarray, tuple[Any, ...]]:
    if not isinstance(column, Labels):
        is_list = isinstance(column, list | tuple)  # NumPy could convert a NaN in a list to text
        column = np.array(column, object) if is_list else to_numpy(as_array(column, name))
        column = column[:, 0] if column.shape == (n, 1) else column
        column = read_array(column) if column.ndim == 1 else column
    shape = (column.codes if isinstance(column, Labels) else column).shape
    if shape != (n,):
        raise ValueError(f"{name} has shape {shape}, but must have one label for each of {n} rows")
    if (absent := gaps(column)).any():
        raise ValueError(f"{name}[{absent.argmax()}] is missing; drop that row or give it a label")
    labels = as_labels(column)
    levels = labels.present()
    return labels.positions_in(levels), levels


def _vector(value: Any, name: str, n: int, scalar: bool = False) -> np.ndarray:
    if value is None:
        raise ValueError(f"{name} is None, but must have one value for each of {n} rows")
    value = as_array(value, name)
    if getattr(value.dtype, "kind", "f") in "Mm":
        raise ValueError(
            f"{name} holds dates or durations, but must hold numbers; subtract the origin, and "
            "divide by a unit such as np.timedelta64(1, 'D')"
        )
    if tuple(value.shape) not in ((n,), (n, 1), *[()] * scalar):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but X has {n} rows, so it must be ({n},)"
        )
    return per_row(Space(), value, name, n).copy()


def _events(value: Any, name: str, n: int, code: int) -> np.ndarray:
    codes = _vector(value, name, n)
    if (bad := (codes != code - 1) & (codes != code)).any():
        found = [int(v) if v.is_integer() else v for v in np.unique(codes).tolist()]
        remedy = f"pass {name} == k, where k is the code of the event of interest"
        if code == 2:
            remedy = "code it as in the rows that were fitted"
        elif set(found) <= {1, 2}:
            remedy = f"if 2 is an event and 1 is censored, as in R, pass {name} == 2"
        elif len(found) > 10:
            remedy = "check that the time and the event are not swapped"
        raise ValueError(
            f"{first_where(bad, codes, name)}, but must be {code} for an event or {code - 1} for a "
            f"censored row. Its values are {listed(found, 5)}; {remedy}"
        )
    return codes == code


def _merge_close_times(times: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Merge times such as 0.3 and 0.1 + 0.2, since ties and order determine the risk sets."""
    if (times == np.round(times)).all():
        return times, ()
    values = np.unique(times)
    same = np.diff(values) <= TIME_TOLERANCE * np.minimum(abs(values[1:]), values[-1] - values[0])
    if not same.any():
        return times, ()
    firsts, moved = values[np.r_[True, ~same]], values[1:][same]
    rows = moved.take(np.searchsorted(moved, times), mode="clip") == times
    times[rows] = firsts[np.searchsorted(firsts, times[rows]) - 1]
    note = f"times that differ only by rounding count as equal, which changed {same.sum()} of them"
    return times, (note,)
