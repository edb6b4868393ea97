"""From times to whole numbers: the event times in order, and those at which each row is at risk."""

from typing import NamedTuple

import numpy as np

from ...data.survival import Spells


class Timeline(NamedTuple):
    """The distinct times of the events, by stratum and then by time. All is on the host."""

    times: np.ndarray
    strata: np.ndarray  # of each time
    enter: np.ndarray  # row i is at risk at the times enter[i] <= k < leave[i]
    leave: np.ndarray
    event: np.ndarray  # whether it has an event at the last of those

    @classmethod
    def of(cls, spells: Spells, live: np.ndarray) -> "Timeline":
        """Of the ``live`` rows. The others are never at risk."""
        event = spells.event & live
        times = np.unique(spells.stop[event])
        # One number orders by stratum, and then by how many event times have passed.
        base = spells.stratum.astype(np.int64) * (len(times) + 1)
        stop = base + _passed(times, spells.stop)
        start = base if spells.start is None else base + _passed(times, spells.start)
        if not base.any():
            return cls(times, np.zeros(len(times), int), start, np.where(live, stop, start), event)
        keys = np.unique(stop[event])
        enter, leave = _passed(keys, start), _passed(keys, stop)
        strata, rank = np.divmod(keys, len(times) + 1)
        return cls(times[rank - 1], strata, enter, np.where(live, leave, enter), event)

    @property
    def at_risk(self) -> np.ndarray:
        """The rows that are in any risk set."""
        return self.enter < self.leave

    def blocks(self) -> np.ndarray:
        """Number the runs of times that shared rows tie together: without late entry, the strata.

        Rows are compared only within such a block.
        """
        size, spans = len(self.times), self.at_risk
        opened = np.bincount(self.enter[spans] + 1, minlength=size + 1)
        closed = np.bincount(self.leave[spans], minlength=size + 1)
        return np.cumsum(np.cumsum(opened - closed)[:size] == 0) - 1


def _passed(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many of ``ordered`` are at most each value. Searching in order keeps to the cache."""
    order, found = np.argsort(values), np.empty(len(values), np.int64)
    found[order] = np.searchsorted(ordered, values[order], side="right")
    return found
