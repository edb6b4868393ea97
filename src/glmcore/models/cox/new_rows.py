"""The strata and the survival times of new rows."""

from typing import Any

import numpy as np

from ...backend import Space
from ...data.alignment import numbers
from ...data.checks import numbers_in
from ...data.description import Description
from ...data.survival import Spells, Survival, read_spells, read_strata, vectors_of
from ...results.vectors import vector_of
from ...tables.frames import Frame, is_frame, listed


def times_of(times: Any) -> np.ndarray:
    found = np.atleast_1d(numbers_in(Space(), times, "times", infinite=True))
    if found.ndim > 1:
        raise ValueError(f"times has shape {found.shape}, but must be one list for all rows")
    return found


def strata_of(model: Description, X: Any, given: Any, n: int, lenient: bool) -> np.ndarray:
    """Each row's position among the model's strata. If ``lenient``, -1 for an unseen one."""
    if model.strata is None:
        if given is not None:
            raise ValueError("strata is given, but the model was fitted without; leave it out")
        return np.zeros(n, np.intp)
    known = model.strata.levels
    codes, levels = read_strata(_strata_columns(model, X, given, n), n)
    position = {level: k for k, level in enumerate(known)}
    found = np.array([position.get(level, -1) for level in levels], np.intp)[codes]
    if not lenient and (found < 0).any():
        row = int(np.argmax(found < 0))
        raise ValueError(
            f"row {row} is in the unseen stratum {levels[codes[row]]!r}, which has no baseline "
            f"hazard; the model's strata are {listed(known)}. Drop that row, recode it as one of "
            "those, or pass unseen='nan'"
        )
    return found


def spells_of(model: Description, X: Any, y: Any, n: int) -> Spells:
    """From a `Survival`, or from the columns of X that the fit read its own from."""
    if y is None:
        vectors = {k: factor for k, factor in model.observed if k in ("time", "event", "start")}
        had = {"time", "event", *["start"] * ("start" in vectors)}
        if any(vectors.get(name) is None for name in had):
            raise ValueError(
                "y is None, but the fit does not know how to find it in X; pass "
                "glmcore.Survival(time, event)"
            )
    elif isinstance(y, Survival):
        vectors = vectors_of(y)
    else:
        raise ValueError(f"y is a {type(y).__name__}, but must be glmcore.Survival(time, event)")
    strata = vectors.pop("strata", None)
    found = {name: numbers(vector_of(value, name, X), name) for name, value in vectors.items()}
    if strata is not None or model.strata is not None:
        found |= {f"strata {k}": v for k, v in _strata_columns(model, X, strata, n).items()}
    return read_spells(found, {}, n, model.event_code if y is None else 1)[0]


def _strata_columns(model: Description, X: Any, given: Any, n: int) -> dict[str, Any]:
    """``given`` is a label for each row, one for all, or a column's name."""
    factors = model.strata.factors if model.strata else ()
    if given is None:
        if not factors or not is_frame(X):
            raise ValueError(
                "the model has strata, and cannot find those of the new rows in X; pass strata, "
                "with a label for each row"
            )
        return {factor.name: vector_of(factor, "strata", X) for factor in factors}
    is_name = isinstance(given, str) and is_frame(X) and given in Frame(X)
    is_cell = len(factors) > 1 and isinstance(given, tuple) and not isinstance(given[0], tuple)
    if is_cell or (np.isscalar(given) and not is_name):
        given = [given] * n
    if len(factors) < 2:
        return {"strata": vector_of(given, "strata", X)}
    if is_name or any(np.shape(np.array(row, object)) != (len(factors),) for row in given):
        names = ", ".join(factor.name for factor in factors)
        raise ValueError(f"strata must have a tuple ({names}) for each row, or be left out")
    return {f.name: [row[k] for row in given] for k, f in enumerate(factors)}
