"""The ``groups`` argument: which coefficients belong together, and a number for each group."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, Space, is_traced, to_numpy
from ..backend.autodiff import carries_gradient
from ..tables.frames import listed
from .checks import first_where, not_negative, numbers_in
from .columns import Columns


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of a predictor's coefficients."""

    labels: list[Any]  # in the order of their first coefficients; integers are sorted
    codes: np.ndarray  # for each coefficient, a position in the labels
    columns: Columns
    has_order: bool = True  # whether the order of a list with one number per group is unambiguous

    @classmethod
    def read(cls, groups: Any, columns: Columns) -> "Grouping":
        """Read ``"terms"``, a dictionary from terms to labels, or a label for each coefficient."""
        groups = keyed(groups, lambda key: isinstance(key, str))
        is_named = isinstance(groups, str | Mapping)
        each = _by_term(groups, columns) if is_named else _by_position(groups, columns)
        labels = list(dict.fromkeys(each))
        has_order = is_named or _is_sorted(labels)
        if all(isinstance(label, numbers.Real) for label in labels):
            labels, has_order = sorted(labels), len(labels) < len(each) or _is_sorted(labels)
        position = {label: k for k, label in enumerate(labels)}
        return cls(labels, np.array([position[label] for label in each], int), columns, has_order)

    @property
    def sizes(self) -> np.ndarray:
        """The size of each coefficient's group."""
        return np.bincount(self.codes)[self.codes]

    @property
    def leaders(self) -> np.ndarray:
        """The first coefficient of each coefficient's group."""
        return np.unique(self.codes, return_index=True)[1][self.codes]

    def spread(self, value: Any, name: str, unnamed: float, space: Space) -> Array:
        """Expand a scalar, a dictionary by label, or one number per group to the coefficients."""
        xp, p, count = space.xp, len(self.codes), len(self.labels)
        if isinstance(value := keyed(value), Mapping):
            return space.asarray(self._by_label(value, name, unnamed)[self.codes])
        if carries_gradient(value):  # its values are checked later, where they are constants
            array = space.asarray(value)
        else:
            array = not_negative(numbers_in(space, value, name), name)
        array = xp.reshape(array, array.shape or (1,))
        if array.shape[-1] == 1:
            return xp.broadcast_to(array, (*array.shape[:-1], p))
        if array.shape[-1] == count:
            if not self.has_order:
                raise ValueError(
                    f"{name} has a number for each group, but the labels {listed(self.labels, 8)} "
                    "do not come in sorted order, so its order is unclear; pass a dict by label"
                )
            return xp.take(array, space.indices(self.codes), axis=-1)
        if array.shape[-1] != p:
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, but there are {count} groups: pass a "
                f"number, a dict by label, {count} numbers, or shape (..., 1) for one number a "
                "member of a batch"
            )
        common = xp.take(array, space.indices(self.leaders), axis=-1)
        if not is_traced(array) and bool(xp.any(array != common)):
            raise ValueError(
                f"{first_where(array != common, array, name)}, unlike the rest of its group; "
                "a group has one weight, so give that coefficient a label of its own"
            )
        return xp.where(array == common, array, math.nan)

    def _by_label(self, value: Mapping[Any, Any], name: str, unnamed: float) -> np.ndarray:
        found = np.full(len(self.labels), unnamed)
        position = {label: k for k, label in enumerate(self.labels)}
        for key, entry in value.items():
            entry = not_negative(numbers_in(Space(), entry, f"{name}[{key!r}]"), f"{name}[{key!r}]")
            if entry.shape:
                raise ValueError(f"{name}[{key!r}] has shape {entry.shape}, but must be a number")
            found[position[key] if key in position else self._find_by_term(key, name)] = entry
        return found

    def _find_by_term(self, key: Any, name: str) -> int:
        """Return the group named after a term, when ``key`` spells that term differently."""
        at = self.columns.lookup(key) if isinstance(key, str) else None
        if at and self.columns.terms.get(self.labels[self.codes[at[0]]]) == at:
            return int(self.codes[at[0]])
        raise ValueError(
            f"{name} names {key!r}, which is not among the groups {listed(self.labels, 20)}"
        )


def keyed(value: Any, is_key: Any = lambda _: True) -> Any:
    """Convert a pandas series to a dictionary, so that its index is not ignored."""
    if (
        not (hasattr(value, "iloc") and value.ndim == 1)
        or type(value.index).__name__ == "RangeIndex"
    ):
        return value
    return dict(value.items()) if all(map(is_key, value.index)) else value


def _by_term(groups: str | Mapping[Any, Any], columns: Columns) -> list[Any]:
    if isinstance(groups, str) and groups != "terms":
        raise ValueError(
            f"groups is {groups!r}, but must be 'terms', a label for each coefficient, or a dict "
            "from terms to labels"
        )
    each: list[Any] = [None] * columns.width
    given = {} if isinstance(groups, str) else groups
    named = [
        (columns.find(key, "groups"), _label(v, f"groups[{key!r}]")) for key, v in given.items()
    ]
    named.sort(key=lambda pair: -len(pair[0]))  # a coefficient's entry overrides its term's
    for at, label in [*((at, term) for term, at in columns.terms.items()), *named]:
        for j in at:
            each[j] = label
    return each


def _by_position(groups: Any, columns: Columns) -> list[Any]:
    if is_traced(groups):
        raise TypeError("groups is traced, but its labels must be known; close over a NumPy array")
    if to_list := getattr(groups, "to_pylist", None) or getattr(groups, "to_list", None):
        groups = to_list()
    elif not isinstance(groups, list | tuple | range):
        groups = to_numpy(groups).tolist()
    if not isinstance(groups, list | tuple | range):
        raise ValueError(
            f"groups is {groups!r}, but must be a label for each coefficient, or 'terms'"
        )
    terms = columns.terms if columns.encoding else {}
    # A formula may reorder its interactions, so only main effects can be matched by position.
    by_term = terms and all(len(t.factors) == 1 for t in columns.encoding.terms)  # type: ignore[union-attr]
    if len(groups) != columns.width and not (by_term and len(groups) == len(terms)):
        raise ValueError(
            f"groups has {len(groups)} labels, but there are {columns.width} coefficients; pass "
            "one for each" + ", or 'terms', or a dict from terms to labels" * bool(terms)
        )
    each = [x if type(x) in (int, str) else _label(x, f"groups[{j}]") for j, x in enumerate(groups)]
    return each if len(each) == columns.width else _by_term(dict(zip(terms, each)), columns)


def _label(label: Any, name: str) -> Any:
    label = label.item() if getattr(label, "shape", None) == () else label
    if type(label).__hash__ is None:
        raise ValueError(
            f"{name} is {label!r}, but must be one label, such as a number or a string"
        )
    if not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT"):
        raise ValueError(
            f"{name} is missing; give every coefficient a label. One that is not to be penalized "
            "may have a label of its own, with the weight zero"
        )
    return label


def _is_sorted(labels: list[Any]) -> bool:
    """Whether the labels are sorted. Labels that cannot be compared count as sorted."""
    try:
        return labels == sorted(labels)
    except TypeError:
        return True
