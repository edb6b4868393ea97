"""A model's variables: where each comes from, and how its values are checked and named."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .frames import Frame, listed
from .levels import check_not_numbers
from .values import Column, Labels, Stray, as_labels, gaps, type_of, type_of_values

_ISO_DATE = re.compile(r"\d{4}-\d\d")  # how a date that is a level begins


class TransformError(ValueError):
    """Why a transform has no values, as the rest of a sentence that begins with its name."""


class Transform(Protocol):
    """A function of a frame's columns, which may remember something of the training rows."""

    @property
    def columns(self) -> list[str]:
        """The names of those that it reads."""

    def gaps(self, frame: Frame) -> Iterator[tuple[str, np.ndarray]]:
        """Each column that it reads, with the rows that it cannot do without."""

    def learn(self, frame: Frame) -> tuple["Transform", Column]:
        """Itself with its state, and its values."""

    def replay(self, frame: Frame) -> Column:
        """Its values on any rows: labels, or numbers ``(n,)`` or ``(n, k)``."""


@dataclass(frozen=True)
class Factor:
    """One variable of a model: a number, a basis of several numbers, or a categorical."""

    name: str
    source: str | Transform  # a column's name, or how to compute it
    levels: tuple[Any, ...] | None = None  # of a categorical
    basis: tuple[str, ...] | None = None  # names the columns of a basis, or of the contrasts
    reference: int | None = None  # the level or column that is left out, if they add up to one
    contrasts: tuple[tuple[float, ...], ...] | None = None  # for each level, in place of that

    @property
    def columns(self) -> list[str]:
        """The names of those that it reads."""
        return [self.source] if isinstance(self.source, str) else self.source.columns

    def gaps(self, frame: Frame) -> Iterator[tuple[str, np.ndarray]]:
        """Each column that it reads, with the rows that it cannot do without."""
        if isinstance(self.source, str):
            return iter([(self.source, gaps(frame.column(self.source)))])
        return self.source.gaps(frame)

    def absent(self, frame: Frame) -> np.ndarray:
        """The rows that have any of its `gaps`."""
        return np.any([np.zeros(frame.n, bool), *(rows for _, rows in self.gaps(frame))], axis=0)

    def read(self, frame: Frame) -> Column:
        if isinstance(self.source, str):
            return frame.column(self.source)
        with self._blamed():
            return self.source.replay(frame)

    def learn(self, frame: Frame) -> tuple["Factor", Column]:
        """This factor with its transform's state, and its values."""
        if isinstance(self.source, str):
            return self, self.read(frame)
        with self._blamed():
            source, column = self.source.learn(frame)
        if isinstance(column, Labels):
            self._refuse_strays(column, frame)
        if isinstance(column, Labels) or column.ndim == 1:
            return Factor(self.name, source), column
        basis = tuple(str(j + 1) for j in range(column.shape[1]))
        sums_to_one = np.allclose(column.sum(axis=1), 1, rtol=0, atol=1e-9)
        return Factor(self.name, source, None, basis, 0 if sums_to_one else None), column

    def _refuse_strays(self, labels: Labels, frame: Frame) -> None:
        strays = [k for k, value in enumerate(labels.values) if isinstance(value, Stray)]
        if strays and (rows := np.isin(labels.codes, strays)).any():
            raise ValueError(
                f"the term {self.name} has no level for {first_of(rows, frame)}: the value is "
                f"{labels.values[labels.codes[np.argmax(rows)]]}. Drop such rows, or cover them: "
                "cut() takes include_lowest=True, and -Inf and Inf as breaks"
            )

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except TransformError as error:
            raise ValueError(f"the term {self.name} {error}") from error.__cause__

    def _parts(self, reduced: bool) -> tuple[tuple[Any, ...] | None, int | None]:
        """What its columns stand for, if it may have several, and which of those is left out."""
        parts = self.basis if self.levels is None or (reduced and self.contrasts) else self.levels
        return parts, self.reference if reduced and not self.contrasts else None

    def width(self, reduced: bool) -> int:
        parts, skip = self._parts(reduced)
        return 1 if parts is None else max(len(parts) - (skip is not None), 0)

    def labels(self, reduced: bool) -> list[str]:
        """A name for each of its columns."""
        parts, skip = self._parts(reduced)
        if parts is None:
            return [self.name]
        return [f"{self.name}[{part}]" for k, part in enumerate(parts) if k != skip]

    def describe(self, frame: Frame) -> str:
        if isinstance(self.source, str):
            return f"column {self.source!r} of {frame.name}"
        return f"the term {self.name}"

    def numbers(self, column: Column, frame: Frame, infinite: bool = False) -> np.ndarray:
        """Its values, checked to be real numbers, and finite unless they may be ``infinite``."""
        what = self.describe(frame)
        if isinstance(column, Labels):
            check_not_numbers(column, what)
            if column.decoded().dtype == object:
                raise ValueError(
                    f"{what} holds labels, such as {listed(column.values, 3)}, but the model "
                    "needs numbers there; convert it"
                )
            column = column.decoded()
        if column.dtype.kind not in "biuf":
            kind = {"M": "dates", "m": "durations", "c": "complex numbers"}.get(column.dtype.kind)
            raise ValueError(
                f"{what} holds {kind or 'objects'}, which are neither real numbers nor labels; "
                "convert it to one of those, or leave it out"
            )
        good = ~np.isnan(column) if infinite else np.isfinite(column)
        if not good.all():
            at = tuple(np.argwhere(~good)[0])
            raise ValueError(
                f"{what} is {column[at]} in {frame.place(at[0])}, but must be finite; "
                "drop that row or change its values"
            )
        return column

    def codes(self, column: Column, frame: Frame, strict: bool = True) -> np.ndarray:
        """Each row's position in `levels`, matched by value; -1 if it has none, unless strict."""
        labels, levels = as_labels(column), self.levels or ()
        if labels.values == levels:
            return labels.codes
        codes = labels.positions_in(levels)
        if (codes < 0).any():
            self._check_type(column, labels._replace(codes=labels.codes[codes < 0]), frame)
        if strict and (codes < 0).any():
            row = int(np.argmax(codes < 0))
            raise ValueError(
                f"{self.describe(frame)} has the unseen level {labels.values[labels.codes[row]]!r} "
                f"in {frame.place(row)}; the model's levels are {listed(levels)}. Drop that row, "
                "recode it as one of those, or predict with unseen='zero' or unseen='nan'"
            )
        return codes

    def _check_type(self, column: Column, unseen: Labels, frame: Frame) -> None:
        """Refuse values that match no level because of their type, as "2" does not match 2."""
        levels = self.levels or ()
        known, texts = type_of_values(levels), set(map(str, levels))
        is_dates = not isinstance(column, Labels) and type_of(column) == "dates"
        for value in unseen.present():
            found = "dates" if is_dates else type_of_values([value])
            if is_dates:
                differs = not any(map(_ISO_DATE.match, texts))
            else:
                differs = str(value) in texts or known not in (None, found)
            if differs and not isinstance(value, Stray):
                raise ValueError(
                    f"{self.describe(frame)} holds {found}, such as {value!r}, but the model's "
                    f"levels are {known or 'of another type'}: {listed(levels)}. Convert it to the "
                    "type that it had in the fit"
                )

    def values(self, column: Column, frame: Frame, strict: bool = True) -> np.ndarray:
        """Its `numbers` or its `codes`."""
        if self.levels is None:
            return self.numbers(column, frame)
        return self.codes(column, frame, strict)

    def lenient_values(self, frame: Frame, gaps: "Gaps") -> tuple[np.ndarray, np.ndarray]:
        """`values` of new rows, with zeros or -1 in the gaps, and the rows that must give NaN."""
        missing = gaps.for_missing(self.levels is not None)
        if missing == "raise":
            check_complete(frame, [self], " (a prediction takes missing='nan' or missing='zero')")
        absent = self.absent(frame)
        if not absent.any():
            values = self.values(self.read(frame), frame, gaps.unseen == "raise")
        else:
            shape = (frame.n, len(self.basis)) if self.levels is None and self.basis else frame.n
            values = np.zeros(shape) if self.levels is None else np.full(shape, -1)
            if (rest := frame.rows(~absent)).n:
                values[~absent] = self.values(self.read(rest), rest, gaps.unseen == "raise")
        void = absent & (missing == "nan")
        if self.levels is not None and gaps.unseen == "nan":
            void |= (values < 0) & ~absent
        return values, void


class Gaps(NamedTuple):
    """What a prediction makes of a value that the model cannot read: "raise", "zero" or "nan"."""

    unseen: str = "raise"
    missing: str | None = None

    def for_missing(self, is_label: bool) -> str:
        """A missing label is like an unseen one. A missing number is zero only on request."""
        return self.missing or (self.unseen if is_label or self.unseen == "nan" else "raise")


STRICT = Gaps()


def check_complete(frame: Frame, factors: Sequence[Factor], remedy: str = "") -> None:
    """Raise at the first missing value in the columns that ``factors`` read."""
    for factor in factors:
        for name, absent in factor.gaps(frame):
            if absent.any():
                raise ValueError(
                    f"column {name!r} of {frame.name} is missing in {first_of(absent, frame)}; "
                    f"drop that row or fill it in{remedy}"
                )


def first_of(absent: np.ndarray, frame: Frame | None) -> str:
    row, others = int(np.argmax(absent)), int(absent.sum()) - 1
    where = f"row {row}" if frame is None else frame.place(row)
    return where + (f" and {others} more" if others else "")
