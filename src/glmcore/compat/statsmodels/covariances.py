"""statsmodels' ``cov_type`` and ``cov_kwds``: their checks, their corrections, and Newey-West."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...backend import Array, to_numpy
from ...data.checks import one_of, positive_number, row_labels, whole_number
from ...data.findings import emit_warnings
from ...operators.host import as_array
from ...results.errors import sandwich
from ...results.optimum import Optimum
from . import arrays

_SERIAL = {"maxlags", "kernel", "weights_func", "use_correction"}
_OPTIONS: dict[str, set[str]] = {
    **{kind: set() for kind in ("nonrobust", "hc0", "hc1", "hc2", "hc3")},
    "cluster": {"groups", "use_correction", "df_correction"},
    "hac": _SERIAL,
    "hac-panel": _SERIAL | {"groups", "time", "df_correction"},
    "hac-groupsum": _SERIAL | {"time", "df_correction"},
}
_CORRECTED = {"cluster": True, "hac-panel": "hac", "hac-groupsum": "cluster"}  # by default
_KERNELS: dict[str, Callable[[int], np.ndarray]] = {
    "bartlett": lambda lags: np.linspace(1, 0, lags + 2)[:-1],
    "uniform": lambda lags: np.ones(lags + 1),
}


def kind_of(cov_type: Any) -> str:
    return one_of(str(cov_type).lower().replace("nw-", "hac-"), "cov_type", tuple(_OPTIONS))


def check(cov_type: Any, options: dict[str, Any]) -> None:
    kind = kind_of(cov_type)
    known = _OPTIONS[kind] | ({"scaling_factor"} if kind != "nonrobust" else set())
    if unknown := set(options) - known:
        raise ValueError(
            f"cov_kwds has {sorted(unknown)}, which cov_type={cov_type!r} does not take"
        )
    labels = sorted(known & {"groups", "time"})
    if labels and all(options.get(name) is None for name in labels):
        wanted = " or ".join(map(repr, labels))
        raise ValueError(
            f"cov_type={cov_type!r} needs cov_kwds={{{wanted}: one label for each row}}"
        )
    if options.get("scaling_factor") is not None:
        positive_number(options["scaling_factor"], "scaling_factor")
    if kind.startswith("hac"):
        if "maxlags" not in options:
            raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{'maxlags': the longest lag}}")
        _lag_weights(options)
    if kind.startswith("hac-") and options.get("use_correction"):
        one_of(options["use_correction"], "use_correction", ("hac", "cluster"))


def read_labels(
    model: Any, cov_type: str, options: dict[str, Any]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The codes of each row's cluster or panel, and of its period if periods are summed.

    Two-way clusters have two rows of codes.
    """
    kind, kept, codes = kind_of(cov_type), model._kept, {}
    if kind.startswith("hac") and model._chunk.copies is not None:
        raise ValueError(
            f"cov_type={cov_type!r} needs rows in time, which freq_weights do not give"
        )
    kept = None if kept is None else np.isin(np.arange(model._n_given), kept)
    for name in ("groups", "time"):
        if options.get(name) is not None:
            ways = _ways(options[name]) if kind == "cluster" else [options[name]]
            for labels in (options[name], *ways):
                arrays.check_rows(model._index, {name: labels})
            found = [row_labels(way, name, model._data.n, kept) for way in ways]
            codes[name] = found[0] if len(found) == 1 else np.stack(found)
    if not kind.startswith("hac-"):
        return codes.get("groups"), None
    # A panel's rows are together and in order, so it ends where the label changes or time restarts.
    ends = np.diff(codes["groups"]) != 0 if "groups" in codes else np.diff(codes["time"]) < 0
    panels = np.r_[0, np.cumsum(ends)]
    if "groups" in codes and panels[-1] != codes["groups"].max():
        raise ValueError("the rows of some group are not together; sort by group, and then by time")
    if kind == "hac-panel" and panels[-1] == 0:
        raise ValueError("the rows make only one panel; for a single series use cov_type='HAC'")
    return panels, codes["time"] if kind == "hac-groupsum" else None


def _ways(groups: Any) -> list[Any]:
    """A vector of labels, or the two that a pair or a table of two columns holds."""
    if isinstance(groups, list | tuple) and len(groups) == 2 and np.ndim(groups[0]) == 1:
        return list(groups)
    table = to_numpy(as_array(groups, "groups"))
    if table.ndim == 2 and table.shape[1] > 2:
        raise ValueError(f"groups has {table.shape[1]} columns, but must have one or two")
    return list(table.T) if table.ndim == 2 else [groups]


def two_way(optimum: Optimum, options: dict[str, Any], groups: np.ndarray) -> Array:
    """By each way, less by both. Each has its own G / (G - 1), if there is a correction."""
    matrix, both = 0.0, np.unique(groups, axis=1, return_inverse=True)[1].ravel()
    for sign, codes in zip((1, 1, -1), (*groups, both)):
        share = 1.0 if options.get("use_correction", True) else 1 - 1 / (int(codes.max()) + 1)
        matrix = matrix + sign * share * sandwich.clustered(optimum, "cluster", codes).matrix
    emit_warnings([], sandwich.indefinite(matrix))
    return matrix


def correction(kind: str, options: dict[str, Any], n: float, k: int, count: float) -> float:
    """The factor for n rows, k parameters, and so many clusters, panels or periods."""
    chosen, factor = options.get("use_correction", _CORRECTED.get(kind)), 1.0
    if kind == "cluster":  # the library's matrix has count / (count - 1) already
        factor = (n - 1) / (n - k) if chosen else 1 - 1 / count
    elif chosen == "cluster" and count > 1:
        factor = (n - 1) / (n - k) * count / (count - 1)
    elif chosen:
        factor = n / (n - k)
    return factor * (options.get("scaling_factor") or 1.0)


def serial(
    optimum: Optimum, options: dict[str, Any], panels: np.ndarray | None, times: np.ndarray | None
) -> Array:
    """Newey and West's sandwich, within ``panels``; with ``times``, Driscoll and Kraay's."""
    space, (chunk, theta) = optimum.space, optimum.rows("HAC standard errors")
    optimum.check_unchanged()
    terms = optimum.setup.objective.loss.evaluate(chunk.y, chunk.predictors(theta))
    scores = [
        block * chunk.weigh(gradient)[:, None]
        for X, gradient in zip(chunk.designs, terms.gradient)
        for block in X.value_blocks(1)
    ]
    moves = to_numpy(space.xp.concat(scores, axis=1) @ optimum.bread)
    if times is not None:
        moves, panels = np.transpose([np.bincount(times, column) for column in moves.T]), None
    weights = _lag_weights(options)[: len(moves)]
    total = weights[0] * moves.T @ moves
    for lag in range(1, len(weights)):
        same = slice(None) if panels is None else panels[lag:] == panels[:-lag]
        product = moves[lag:][same].T @ moves[:-lag][same]
        total += weights[lag] * (product + product.T)
    return space.asarray(total)


def _lag_weights(options: dict[str, Any]) -> np.ndarray:
    lags = whole_number(options["maxlags"], "cov_kwds['maxlags']", 0)
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel):
        kernel = _KERNELS[one_of(kernel, "kernel", tuple(_KERNELS))]
    return np.asarray(kernel(lags), dtype=float)[: lags + 1]
