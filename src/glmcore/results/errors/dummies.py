"""Finding the sets of dummies in a design by its products alone, so in any kind of matrix."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from ...backend import to_numpy
from ...operators.base import Operator

MOST_SETS = 64  # that are looked for; a matrix of words has thousands, all short


class Dummies(NamedTuple):
    """Consecutive columns of zeros and ones, with at most a single one in a row."""

    start: int
    stop: int
    columns: np.ndarray  # where each row has its one; -1 if nowhere


def dummy_sets(X: Operator, fewest: int) -> list[Dummies]:
    """The sets with at least ``fewest`` columns, widest first."""
    if len(X.shape) > 2:
        return []
    space, (n, p) = X.space, X.shape
    weights = space.asarray(np.random.default_rng(0).uniform(1, 2, n))
    sums, squares = to_numpy(X.rmatvec(weights)), to_numpy(X.squares(weights))
    binary = np.isclose(sums, squares, rtol=space.eps**0.5, atol=0)
    ends = np.r_[np.flatnonzero(~binary), p]

    def times(start: int, stop: int, values: np.ndarray | float) -> np.ndarray:
        v = np.zeros(p)
        v[start:stop] = values
        return to_numpy(X.matvec(space.asarray(v)))

    def overlap(start: int, stop: int) -> bool:
        counts = times(start, stop, 1.0)
        return not bool(np.all((counts == 0) | (counts == 1)))

    found, start = [], 0
    for _ in range(MOST_SETS):
        if not binary[start:].any():
            break
        start += int(binary[start:].argmax())
        stops = range(start + 1, ends[ends > start][0] + 1)
        stop = start + bisect_left(stops, True, key=lambda stop: overlap(start, stop))  # noqa: B023
        if stop - start >= fewest:
            columns = times(start, stop, np.arange(start, stop) + 1.0).astype(np.int64) - 1
            found.append(Dummies(start, stop, columns))
        start = max(stop, start + 1)
    return sorted(found, key=lambda own: own.start - own.stop)
