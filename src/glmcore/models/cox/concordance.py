"""Harrell's concordance, as in R's survival: of the pairs that can be compared, those in order."""

import math

import numpy as np

from ...data.survival import Spells
from .timeline import Timeline

ROUNDINGS = 8  # equal rows may get predictors this many roundings apart, as BLAS sums in blocks


def concordance(spells: Spells, eta: np.ndarray, weights: np.ndarray, eps: float) -> np.ndarray:
    """For each member of a batch; NaN if it has no pair. A tie in ``eta`` counts as half."""
    eta, weights = np.broadcast_arrays(eta.astype(float), weights.astype(float))
    found = np.full(eta.shape[:-1], math.nan)
    for at in np.ndindex(found.shape):
        line = Timeline.of(spells, weights[at] > 0)
        if line.event.any() and not np.isnan(eta[at][line.at_risk]).any():
            found[at] = _share_in_order(line, _ranks(eta[at], eps), weights[at])
    return found


def _ranks(eta: np.ndarray, eps: float) -> np.ndarray:
    values, codes = np.unique(eta, return_inverse=True)
    sizes = np.minimum(abs(values[1:]), abs(values[:-1])) + np.median(abs(values))
    return np.r_[0, np.cumsum(np.diff(values) > ROUNDINGS * eps * sizes)][codes]


def _share_in_order(line: Timeline, ranks: np.ndarray, weights: np.ndarray) -> float:
    """An event is compared with the rows that outlast it: those that leave later, less those that
    have yet to enter. Sorted by leaving or by entering, each of those sets is a range of rows."""
    now, own = line.leave[line.event] - 1, ranks[line.event]
    end = np.searchsorted(line.strata, line.strata, side="right")[now]  # of the event's stratum
    rows, counts = np.flatnonzero(line.at_risk), np.zeros((3, len(now)))
    for sign, times in ((1, line.leave - line.event), (-1, line.enter)):
        # Rows count from their own stratum's times, so that one's end is not the next one's start.
        keys = times[rows] + line.strata[line.enter[rows]]
        order, stratum = np.argsort(keys), line.strata[now]
        low, high = (np.searchsorted(keys[order], t + stratum, side="right") for t in (now, end))
        if (low < high).any():
            counts += sign * _masses(ranks[rows[order]], weights[rows[order]], low, high, own)
    pairs, below, equal = counts @ weights[line.event]
    is_empty = pairs <= np.finfo(float).eps * weights.sum() * weights[line.event].sum()
    return math.nan if is_empty else (below + equal / 2) / pairs


def _masses(
    ranks: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """In each range ``low:high``, the weight of all ranks, of those below ``own``, and of its own.

    Each round sorts the rows stably by one more binary digit, from the highest. The rows of a range
    that agree with ``own`` so far stay together, and those that fall below it are counted.
    """

    def mass(values: np.ndarray) -> np.ndarray:
        running = np.r_[0, np.cumsum(values)]
        return running[high] - running[low]

    everything, below = mass(weights), np.zeros(len(own))
    for digit in reversed(range(int(max(ranks.max(), own.max())).bit_length())):
        zero, up = ranks >> digit & 1 == 0, own >> digit & 1 == 1
        below += up * mass(weights * zero)
        zeros = np.r_[0, np.cumsum(zero)]
        low, high = (np.where(up, zeros[-1] + at - zeros[at], zeros[at]) for at in (low, high))
        order = np.r_[np.flatnonzero(zero), np.flatnonzero(~zero)]
        ranks, weights = ranks[order], weights[order]
    return np.stack([everything, below, mass(weights)])
