"""The arguments that concern one predictor's coefficients, which may be given by term."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Space
from ..operators.host import as_real
from ..tables.encoding import spellings, squeezed
from .checks import check_labels, numbers_in
from .columns import Columns
from .grouping import Grouping, keyed

# The default for a term that a dictionary does not name.
TERM_DEFAULTS = {"l1": 0.0, "l2": 0.0, "lower": -math.inf, "upper": math.inf, "penalty_factor": 1.0}
TERM_DEFAULTS["l1_group"] = 0.0
# The settings that can set coefficients to exactly zero.
SPARSITY_SETTINGS = ("l1", "l1_ratio", "penalty_factor", "l1_group", "groups")
Settings = tuple[tuple[str, float | str | tuple[tuple[str, float | str], ...]], ...]


@dataclass(frozen=True)
class Options:
    """One predictor's intercept, penalties and bounds, as the caller gave them."""

    intercept: bool = True
    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = None
    upper: Any = None
    standardize: bool = False
    part: str = ""  # the predictor's name, as in l1_inflation; empty for the first
    path: bool = False  # whether l1 holds the penalty factors of a path
    least_intercept: float = -math.inf  # only for a predictor with no columns
    groups: Any = None  # with `path`, l1 then holds the penalty factors of the groups
    l1_group: Any = None

    @property
    def suffix(self) -> str:
        return self.part and "_" + self.part

    @property
    def prefix(self) -> str:
        return self.part and self.part + " "

    @property
    def weighs_groups(self) -> bool:
        """Whether l1 is given by group, and not by coefficient."""
        return self.path and self.groups is not None

    def group_weights(self) -> tuple[str, Any, float]:
        """Return the name and value of the group weights, and the default for an unnamed group."""
        return ("penalty_factor", self.l1, 1.0) if self.path else ("l1_group", self.l1_group, 0.0)

    def given(self) -> dict[str, tuple[str, Any]]:
        """For each field that is a penalty or a bound, the argument's name and value."""
        names = {"l1": "penalty_factor" if self.path else "l1", "l2": "l2"}
        names |= {"lower": "lower", "upper": "upper"}
        return {field: (name, getattr(self, field)) for field, name in names.items()}

    def penalizes(self, factors: Sequence[str]) -> bool:
        """Whether the term that is the product of these factors has a penalty.

        An array is taken to penalize every term, since its expected length depends on the answer.
        """
        if self.groups is not None and self._penalizes_group(factors):
            return True
        for name, value in list(self.given().values())[self.weighs_groups : 2]:
            if isinstance(value, Mapping):
                known = spellings(factors)
                own = (v for key, v in value.items() if squeezed(str(key)) in known)
                value = next(own, TERM_DEFAULTS[name])
            elif name == "penalty_factor":
                return True
            if not is_zero(value, name):
                return True
        return False

    def _penalizes_group(self, factors: Sequence[str]) -> bool:
        name, value, unnamed = self.group_weights()
        groups = keyed(self.groups, lambda key: isinstance(key, str))
        if not isinstance(value := keyed(value), Mapping):
            return self.path or not is_zero(value, name)
        if not isinstance(groups, str | Mapping):  # positional labels apply to every term too
            return True
        known, named = spellings(factors), {} if isinstance(groups, str) else groups
        labels = [label for key, label in named.items() if squeezed(str(key)) in known]
        own = (
            v
            for key, v in value.items()
            if key in (labels or [key] * (squeezed(str(key)) in known))
        )
        return not is_zero(next(own, unnamed), name)

    def by_column(self, columns: Columns) -> "Options":
        """Return the options with each dictionary of terms expanded to a value per coefficient."""
        changes: dict[str, Any] = {}
        if self.groups is not None:
            changes["groups"] = Grouping.read(self.groups, columns)
        for field, (name, value) in list(self.given().items())[self.weighs_groups :]:
            if isinstance(value, Mapping):
                changes[field] = by_term(value, name + self.suffix, columns, TERM_DEFAULTS[name])
            else:
                check_labels(value, name + self.suffix, columns.names)
        return replace(self, **changes) if changes else self

    def settings(self) -> Settings:
        """Return the options as plain values. An array is recorded only as "an array"."""
        found: list[Any] = []
        for name, value in (("l1_group", self.l1_group), *self.given().values()):
            if isinstance(value, Mapping):
                found.append((name, tuple((str(key), _plain(v)) for key, v in value.items())))
            elif value is not None and (setting := _plain(value)) != TERM_DEFAULTS[name]:
                found.append((name, setting))
        if self.groups is not None:
            found.append(("groups", self.groups if isinstance(self.groups, str) else "as labelled"))
        return (*found, ("standardize", "True")) if self.standardize is True else tuple(found)


def _plain(value: Any) -> float | str:
    is_number = isinstance(value, numbers.Real)
    is_number = is_number or (
        type(value) is np.ndarray and value.shape == () and value.dtype.kind in "iuf"
    )
    return float(value) if is_number else "an array"


def by_term(value: Mapping[Any, Any], name: str, columns: Columns, unnamed: float) -> np.ndarray:
    """Expand a dictionary to one value per coefficient. A coefficient overrides its term."""
    spread, found = np.full(columns.width, unnamed), {key: columns.find(key, name) for key in value}
    for key in sorted(found, key=lambda key: -len(found[key])):
        entry = numbers_in(Space(), value[key], f"{name}[{key!r}]", math.isinf(unnamed))
        if entry.shape not in ((), (len(found[key]),)):
            raise ValueError(
                f"{name}[{key!r}] has shape {entry.shape}, but must be a number, or one for each "
                f"of that term's {len(found[key])} coefficients"
            )
        spread[found[key]] = entry
    return spread


def is_zero(value: Any, name: str) -> bool:
    if isinstance(value, float | int):
        return value == 0
    array = as_real(value.toarray() if hasattr(value, "toarray") else value, name)
    return not bool(Space.of(array).xp.any(Space.of(array).asarray(array) != 0))
