"""A multinomial response: a label for each row, or a count for each row and class."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend import Array, Space, to_numpy
from ..families.multinomial import Multinomial
from ..operators.host import as_array, place
from ..tables.frames import listed
from ..tables.levels import doubts_about_gaps
from ..tables.values import Column, Labels, as_labels, gaps, plain, read_array
from .alignment import numbers
from .checks import not_negative, per_row

MAX_CLASSES = 10_000  # each class needs many arrays as long as y
COUNT = "count of "  # the name prefix of a vector that holds the counts of one class


def coded(y: Any, classes: tuple[Any, ...] | None) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return each label's index in ``classes``, and the classes (by default, those that occur)."""
    labels, shape = _labels(y)
    if classes is None:
        classes = labels.present()
        check_class_count(classes, len(labels.codes))
    codes = labels.positions_in(map(plain, classes))
    if (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise ValueError(
            f"{place('y', np.unravel_index(row, shape))} is {labels.values[labels.codes[row]]!r}, "
            f"but the classes are {listed(classes)}; recode it, or drop that row"
        )
    return codes.reshape(shape), classes


def _labels(y: Any) -> tuple[Labels, tuple[int, ...]]:
    column: Column
    if isinstance(y, Labels):
        column, shape = y, y.codes.shape
    else:
        # NumPy would convert a NaN in a list of strings to a string.
        array = np.array(y, object) if isinstance(y, list | tuple) else to_numpy(as_array(y, "y"))
        column, shape = read_array(array.ravel()), array.shape
    if isinstance(column, np.ndarray) and column.dtype.kind in "Oc":
        raise ValueError("y holds lists, records or complex numbers, but must hold labels")
    absent = gaps(column)
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        absent = absent | np.isinf(column)
    if absent.any():
        where = place("y", np.unravel_index(int(absent.argmax()), shape))
        raise ValueError(f"{where} is missing or infinite; drop that row or fill it in")
    return as_labels(column), shape


def check_class_count(classes: tuple[Any, ...], n: int) -> None:
    """Raise if the ``n`` rows have implausibly many classes.

    Grades such as 2.5 are valid labels. A measurement, where most values occur once, is not.
    """
    has_fractions = any(isinstance(label, float) for label in classes)
    if len(classes) >= MAX_CLASSES or (has_fractions and 2 * len(classes) > n > 2):
        raise ValueError(
            f"y has {len(classes):,} or more different values in {n:,} rows, such as "
            f"{listed(classes, 3)}, so it looks like a measurement or a key, and not like classes; "
            "use another family, or if they are meant, name them with Multinomial(classes=...)"
        )


def class_doubts(y: Any, classes: tuple[Any, ...], family: Multinomial) -> tuple[str, ...]:
    """Return a warning if an undeclared class looks like a missing value, such as "NA"."""
    is_meant = family.classes is not None or (isinstance(y, Labels) and y.declared)
    return () if is_meant else tuple(doubts_about_gaps(classes, "y"))


def read_counts(
    space: Space, vectors: Mapping[str, Any], n: int, classes: tuple[Any, ...] | None
) -> tuple[Array, tuple[Any, ...]]:
    """Stack the count vectors of the classes as ``(K, n)``, and return the classes too."""
    found = tuple(name.removeprefix(COUNT) for name in vectors if name.startswith(COUNT))
    classes = classes or found
    if sorted(map(str, classes)) != sorted(found):
        raise ValueError(
            f"y has counts of {listed(found)}, but the classes are {listed(classes)}; rename them"
        )
    names = [f"{COUNT}{label}" for label in classes]
    columns = [per_row(space, numbers(vectors[name], name), name, n) for name in names]
    return space.xp.stack([not_negative(*pair) for pair in zip(columns, names)]), classes
