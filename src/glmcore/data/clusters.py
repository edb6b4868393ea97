"""Reading ``clusters``, which may group the rows in several ways."""

from typing import Any

import numpy as np

from ..backend import to_numpy
from ..operators.host import as_array
from ..tables.frames import Frame, is_frame
from ..tables.values import Labels, gaps
from .dataset import Data

MAX_WAYS = 4  # each further way doubles the work, and more than this is probably a mistake


def read_clusters(data: Data, clusters: Any) -> list[np.ndarray]:
    """Return the rows' cluster codes 0, 1, ... for each way of clustering."""
    ways = _split_ways(data, clusters)
    if not 1 <= len(ways) <= MAX_WAYS:
        raise ValueError(
            f"clusters has {len(ways)} columns, but must have one label for each of {data.n} rows "
            f"in each of 1 to {MAX_WAYS} columns"
        )
    names = ["clusters"] if len(ways) == 1 else [f"clusters[{k}]" for k in range(len(ways))]
    return [_codes(data, way, name) for way, name in zip(ways, names)]


def _split_ways(data: Data, clusters: Any) -> list[Any]:
    if isinstance(clusters, str):
        return [clusters]
    if is_frame(clusters):
        data.check_index(clusters, "clusters")
        frame = Frame(clusters, "clusters")
        return [_column(frame, name) for name in frame.names]
    if isinstance(clusters, list | tuple):
        # A list with one entry per row holds labels, even if they are also names of columns.
        by_row = len(clusters) in (data.n, data.n if data.kept is None else len(data.kept))
        if not by_row and 0 < len(clusters) <= MAX_WAYS and all(map(_is_vector_like, clusters)):
            return list(clusters)
        if by_row and all(isinstance(row, list | tuple) and len(row) > 1 for row in clusters):
            clusters = np.array(clusters, dtype=object)  # so a missing label is not made text
    if len(getattr(clusters, "shape", ())) == 2:
        return list(to_numpy(as_array(clusters, "clusters")).T)
    return [clusters]


def _is_vector_like(value: Any) -> bool:
    """Whether this is a column name or a vector, and not a single number."""
    return hasattr(value, "__len__") or bool(getattr(value, "shape", ()))


def _column(frame: Frame, name: str) -> Any:
    """Return a column, with text replaced by its codes, which are much faster to sort."""
    column = frame.column(name)
    return np.where(gaps(column), np.nan, column.codes) if isinstance(column, Labels) else column


def _codes(data: Data, way: Any, name: str) -> np.ndarray:
    if isinstance(way, str) and data.frame is not None and way in data.frame:
        way = _column(data.frame.whole(), way)
    codes = data.labels(way, name)
    if codes.max() == 0:
        raise ValueError(f"{name} has one label, but clustered errors need at least two")
    return codes
