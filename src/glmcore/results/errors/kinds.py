"""The way to each kind of covariance: by the whole matrix, or by products if the fit is wide."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array
from ...data.clusters import read_clusters
from ..statistics import STORED_COLUMNS, Statistics
from . import chosen, chunked_clusters, sandwich
from .covariance import Covariance

WHY_NO_ERRORS = (
    "an L1 penalty chose and shrank these coefficients, so the usual standard errors and p-values "
    "would not be valid; refit() gives the unpenalized fit on the chosen columns"
)
BAYESIAN = "the standard errors read the penalty as a prior, so they are Bayesian"


class Errors(NamedTuple):
    covariance: Covariance
    df: Array | None = None  # of its t tests, if the clusters set them
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def covariance_by_kind(
    statistics: Any, kind: str, clusters: Any, at: Sequence[int] | None
) -> Errors:
    """A covariance that covers at least the parameters ``at``, or all."""
    if statistics.has_l1:
        raise ValueError(WHY_NO_ERRORS)
    is_clustered = kind in sandwich.CLUSTERED and clusters is not None
    if is_clustered and statistics.optimum.setup.data.chunked:
        matrix, _, notes, _ = chunked_clusters.clustered(statistics.optimum, kind, clusters)
        return Errors(statistics.optimum.covariance(matrix), None, notes)
    traced = getattr(statistics, "traced_covariance", None)
    if traced is not None and kind not in sandwich.CLUSTERED:
        return Errors(traced(kind))
    ways = ways_of(statistics, kind, clusters)
    if at is not None and isinstance(statistics, Statistics) and statistics.optimum.is_wide:
        covariance, notes, doubts = chosen.covariance_of(statistics, sorted({*at}), kind, ways)
        found = Errors(covariance, None, notes, doubts)
    elif kind == "model":
        if statistics.covariance is None:
            raise ValueError(
                f"a saved or pickled fit of over {STORED_COLUMNS:,} parameters has no covariance, "
                "nor the training rows to compute it from; keep the result of std_errors(terms=) "
                "or summary(terms=) from before saving, or fit again"
            )
        found = Errors(statistics.covariance)
    else:
        optimum = statistics.optimum
        matrix, df, notes, doubts = (
            sandwich.clustered(optimum, kind, *ways)
            if ways
            else sandwich.robust(optimum, kind, statistics.n_obs)
        )
        found = Errors(optimum.covariance(matrix), df, notes, doubts)
    if len(ways) > 1:
        wanted = found.covariance if at is None else found.covariance.only(at)
        found = found._replace(doubts=found.doubts + sandwich.indefinite(wanted.matrix))
    return found._replace(notes=(BAYESIAN,)) if kind == "model" and statistics.has_l2 else found


def ways_of(statistics: Any, kind: str, clusters: Any) -> list[np.ndarray]:
    """For each way in which this kind clusters the rows, their codes."""
    if kind not in sandwich.CLUSTERED:
        return []
    data = statistics.optimum.setup.data
    if clusters is None:
        raise ValueError(f"kind={kind!r} needs clusters, one label for each training row")
    return read_clusters(data, clusters)
