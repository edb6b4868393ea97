"""Reading the multinomial's data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import is_dask, is_traced
from ...data.alignment import check_indexes, numbers
from ...data.call import Formula
from ...data.classes import COUNT
from ...data.dataset import Data
from ...data.options import Options
from ...data.reading import read
from ...families.multinomial import Multinomial
from ...operators.host import as_array, as_real
from ...tables.frames import Frame, is_frame, pandas_index
from ...tables.values import plain

_SHIFT = "would be added to every class's predictor, where it cancels; make it a column of X"
_REASONS = {
    "offset": _SHIFT,
    "exposure": _SHIFT,
    "success": "is for two labels; to choose the reference pass Multinomial(classes=[...])",
    "dispersion": "is fixed at 1; for counts that vary more use std_errors('hc1')",
}


def refuse_others(given: dict[str, Any]) -> None:
    for name, reason in _REASONS.items():
        if given.get(name) is not None:
            raise ValueError(f"{name} does not apply to the multinomial family: it {reason}")


def read_classes(X: Any, y: Any, family: Multinomial, options: Options, **more: Any) -> Data:
    """The data, with its classes written into the family. ``more`` is for `read`."""
    refuse_others(more)
    if family.grouped and options.groups is not None:
        raise ValueError(
            "groups is given beside Multinomial(grouped=True), but a group holds its columns in "
            "all classes in any case; leave out grouped"
        )
    vectors, family = ({"y": y}, family) if isinstance(X, str | Formula) else by_class(X, y, family)
    data = read(X, vectors.pop("y"), family, [options], more=vectors, **more)  # type: ignore[arg-type]
    model = data.description
    refuse_others({"offset": model.offset})
    classes: Any = model.classes
    if len(classes) < 2:
        raise ValueError(
            f"y is {classes[0]!r} in every row, but the multinomial family needs at least two "
            "classes; check y, and how these rows were chosen"
        )
    model = replace(model, family=replace(family, classes=classes), classes=None)  # type: ignore[arg-type]
    return replace(data, description=model)


def by_class(X: Any, y: Any, family: Multinomial) -> tuple[dict[str, Any], Multinomial]:
    """``y`` under its name. A matrix of counts is a vector for each class too, and their sum."""
    labels, columns = _columns(X, y)
    if len(columns) < 2:
        return {"y": y}, family
    labels = labels or family.classes or range(len(columns))
    if len(labels) != len(columns):
        raise ValueError(f"y has counts of {len(columns)} classes, but the model has {len(labels)}")
    counts = {f"{COUNT}{label}": column for label, column in zip(labels, columns)}
    trials = sum(1.0 * column for column in columns)
    family = replace(family, classes=family.classes or labels)
    return {"y": columns[0], **counts, "trials": trials}, family


def _columns(X: Any, y: Any) -> tuple[Sequence[Any], list[Any]]:
    """Those of a matrix of counts, and their labels if it is a frame."""
    if is_dask(y):
        labels = list(getattr(y, "columns", ()))
        keys = labels or [(slice(None), k) for k in range(y.shape[1] if y.ndim == 2 else 0)]
        return list(map(plain, labels)), [y[key] for key in keys]
    if is_frame(y):
        check_indexes({"X": X, "y": y})
        frame = Frame(y, "y")
        if len(frame.names) < 2:
            return (), []
        labels = list(frame.names) if pandas_index(y) is None else list(map(plain, y.columns))
        return labels, [numbers(frame.column(n), f"column {n!r} of y") for n in frame.names]
    if isinstance(y, list | tuple) and not (y and np.ndim(y[0])):
        return (), []
    array = y.toarray() if hasattr(y, "toarray") else y
    if not isinstance(array, list | tuple) and len(getattr(array, "shape", ())) != 2:
        return (), []
    shape = tuple((array := array if is_traced(array) else as_array(array, "y")).shape)
    size: Any = getattr(X, "shape", (len(X), 0) if isinstance(X, list | tuple) else ())
    rows = size[-2] if len(size) > 1 and not is_dask(X) else None
    if len(shape) != 2 or shape[1] < 2 or shape[0] != rows == shape[1]:  # a batch of labels
        return (), []
    if rows not in (None, shape[0]):
        raise ValueError(
            f"y has shape {shape}, but X has {rows} rows, so counts must be ({rows}, K)"
        )
    array = array if is_traced(array) else as_real(array, "y")
    return (), [array[:, k] for k in range(shape[1])]
