"""One predictor's columns: their names, their terms, and how to build them from new rows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Space
from ..operators import as_operator
from ..operators.base import Operator
from ..operators.dense import Dense
from ..tables.encoding import Encoding, spellings, squeezed
from ..tables.factors import STRICT, Gaps
from ..tables.frames import Frame, is_frame, listed


@dataclass(frozen=True)
class Columns:
    """What a fit remembers of a design, in order to name its coefficients and to predict."""

    width: int
    names: tuple[str, ...] | None = None
    prefix: str = ""  # distinguishes the columns of a second predictor from those of the first
    encoding: Encoding | None = None  # if the fit was to a frame

    @classmethod
    def of(cls, encoding: Encoding, prefix: str = "") -> "Columns":
        names = encoding.names()
        return cls(len(names), names, prefix, encoding)

    def label(self, j: int) -> str:
        return self.names[j] if self.names else f"x{j}"

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(self.label, range(self.width)))

    def parameter_names(self, has_intercept: bool) -> tuple[str, ...]:
        """Return the names, with the intercept's in parentheses if a column has the same name."""
        first = "(intercept)" if "intercept" in (self.names or ()) else "intercept"
        return tuple(self.prefix + name for name in (first,) * has_intercept + self.labels)

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term. For an array, each column is its own term."""
        if self.encoding is None:
            return {label: [j] for j, label in enumerate(self.labels)}
        positions = self.encoding.positions().items()
        return {":".join(self._factors(product)): at for product, at in positions}

    @cached_property
    def known(self) -> dict[str, list[int]]:
        """The columns for each coefficient name, and for each spelling of each term."""
        known: dict[str, list[int]] = {}
        for coded in (True, False) if self.encoding else ():
            for product, at in self.encoding.positions(coded).items():  # type: ignore[union-attr]
                known |= dict.fromkeys(spellings(self._factors(product)), at)
        return known | {label: [j] for j, label in enumerate(self.labels)} | self.terms

    def lookup(self, name: str, prefix: str = "") -> list[int] | None:
        """The columns of the term or coefficient that has this name once ``prefix`` is added."""
        known = {prefix + key: at for key, at in self.known.items()} if prefix else self.known
        return known.get(name, None if prefix else known.get(squeezed(name)))

    def find(self, name: Any, argument: str) -> list[int]:
        """Like `lookup`, but raise if the name is unknown."""
        if (found := self.lookup(str(name))) is None:
            raise ValueError(
                f"{argument} names {name!r}, which is neither a coefficient nor among the terms "
                f"{listed(list(self.terms), 20)}"
            )
        return found

    def references(self) -> dict[str, Any]:
        """Return the reference level of each categorical that has one."""
        terms, factors = (self.encoding.terms, self.encoding.factors) if self.encoding else ((), ())
        reduced = (factors[k] for term in terms for k, without in zip(*term) if without)
        return {f.name: f.levels[f.reference or 0] for f in reduced if f.levels and not f.contrasts}

    def read(
        self, X: Any, space: Space, name: str = "X", gaps: Gaps = STRICT
    ) -> tuple[Operator, Array | None]:
        """Return new rows as an operator, and a vector with NaN for rows that must predict NaN."""
        if isinstance(X, str):
            raise TypeError(
                f"{name} is the text {X!r}, but must be the new rows; pass options such as kind by "
                "keyword"
            )
        if is_frame(X):
            frame = Frame(X, name)
            encoding = self.encoding or Encoding.of_numbers(frame.names)
            operator, rows = encoding.apply(frame, None, gaps)
            void = np.where(rows, math.nan, 0.0) if rows.any() else None
        elif self.encoding is None or self.encoding.is_plain:
            operator, void = _fill_missing(as_operator(X, space, name), gaps.for_missing(False))
        else:
            raise TypeError(
                f"{name} is a {type(X).__name__}, but the model has categorical or transformed "
                "columns, which it finds by name; pass a data frame"
            )
        if operator.shape[-1] != self.width:
            raise ValueError(
                f"{name} has {operator.shape[-1]} columns, but the model was fitted on {self.width}"
            )
        return operator, void

    def _factors(self, product: tuple[int, ...]) -> list[str]:
        return [self.encoding.factors[k].name for k in product] if self.encoding else []


def _fill_missing(X: Operator, missing: str) -> tuple[Operator, Array | None]:
    if missing == "raise" or type(X) is not Dense:
        return X, None
    xp, absent = X.space.xp, X.space.xp.isnan(X.array)
    void = xp.where(xp.any(absent, axis=-1), math.nan, X.space.zeros(1))
    return Dense(xp.where(absent, 0.0, X.array), X.space), void if missing == "nan" else None
