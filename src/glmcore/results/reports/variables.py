"""A design as a function of its variables: the columns of the caller's frame, or of an array."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...backend import Space, detach, require, to_numpy
from ...data.columns import Columns
from ...operators.base import Operator
from ...operators.dense import Dense
from ...tables.encoding import Encoding
from ...tables.factors import Factor, check_complete
from ...tables.frames import Frame, is_frame
from ...tables.values import Column, Labels
from .slopes import slopes


class Block(NamedTuple):
    """Some columns of a design, or their derivatives."""

    at: np.ndarray  # their positions in coef
    columns: Operator


class Variable(NamedTuple):
    levels: tuple[Any, ...] | None = None  # None for a number
    reference: int = 0
    is_flag: bool = False  # a boolean, whose one effect goes by the variable's own name


class Reading(Protocol):
    """Some rows, as one predictor sees them."""

    design: Operator
    variables: Mapping[str, Variable]
    stepped: set[str]  # the variables for which `slopes` has met a jump

    def numbers(self, name: str) -> np.ndarray:
        """A numeric variable's values."""

    def blocks(self, name: str, value: Any = None) -> list[Block]:
        """The columns that read a variable: as they are, or with it at ``value`` in every row."""

    def slopes(self, name: str) -> list[Block]:
        """Blocks that add up to the design's derivative in a variable."""


def source_of(columns: Columns) -> Columns:
    """The caller's own columns, from those that a model may have expanded them into."""
    return getattr(columns, "source", columns)


def variables_of(factor: Factor) -> list[str]:
    source: Any = factor.source
    return [source] if isinstance(source, str) else source.columns


def reading(columns: Columns, X: Any, space: Space, name: str) -> Reading:
    """``X`` is the caller's rows, a `Frame`, or an operator that has these columns already."""
    if columns.encoding is not None and (isinstance(X, Frame) or is_frame(X)):
        return _OfFrame(columns.encoding, X if isinstance(X, Frame) else Frame(X, name))
    if not isinstance(X, Operator):
        X = columns.read(detach(X), space, name)[0]
    return _OfMatrix(columns, X)


class _OfMatrix:
    """Each column is a variable."""

    def __init__(self, columns: Columns, design: Operator) -> None:
        prefix = "" if columns.encoding else columns.prefix  # x0 of Z is not x0 of X
        self.places = {prefix + label: j for j, label in enumerate(columns.labels)}
        self.design, self.stepped = design, set[str]()
        self.variables: Mapping[str, Variable] = dict.fromkeys(self.places, Variable())

    def numbers(self, name: str) -> np.ndarray:
        return to_numpy(self._column(name))[..., 0].astype(float)

    def blocks(self, name: str, value: Any = None) -> list[Block]:
        space, n = self.design.space, self.design.shape[-2]
        values = self._column(name) if value is None else space.full(float(value), n, 1)
        return [Block(np.array([self.places[name]]), Dense(values, space))]

    def slopes(self, name: str) -> list[Block]:
        return self.blocks(name, 1.0)

    def _column(self, name: str) -> Any:
        return self.design.values(self.design.space.indices([self.places[name]]))


class _OfFrame:
    """A variable is read by factors, and the design is linear in each factor's values."""

    def __init__(self, encoding: Encoding, frame: Frame) -> None:
        check_complete(frame, encoding.factors)
        self.encoding, self.frame, self.stepped = encoding, frame, set[str]()
        self.values = [factor.values(factor.read(frame), frame) for factor in encoding.factors]
        self.design = encoding.apply(frame, Space())[0]
        self.readers: dict[str, list[int]] = {}
        for k, factor in enumerate(encoding.factors):
            for name in variables_of(factor):
                self.readers.setdefault(name, []).append(k)
        self.variables: Mapping[str, Variable] = {n: self._variable(n) for n in self.readers}

    def numbers(self, name: str) -> np.ndarray:
        column = self.frame.column(name)
        return (column.decoded() if isinstance(column, Labels) else column).astype(float)

    def blocks(self, name: str, value: Any = None) -> list[Block]:
        values, readers = list(self.values), self.readers[name]
        if value is not None:
            frame = _Altered(self.frame, name, self._constant(name, value))
            for k, factor in ((k, self.encoding.factors[k]) for k in readers):
                values[k] = factor.values(factor.read(frame), frame)
        return [Block(*self.encoding.part(set(readers), values))]

    def slopes(self, name: str) -> list[Block]:
        """The product rule: a block for each factor that reads the variable."""
        found = ((k, self._slope(k, name)) for k in self.readers[name])
        return [
            Block(*self.encoding.part({k}, [*self.values[:k], slope, *self.values[k + 1 :]]))
            for k, slope in found
            if slope is not None
        ]

    def _slope(self, k: int, name: str) -> np.ndarray | None:
        """None for a factor that moves only in steps."""
        factor, slope, jumps = self.encoding.factors[k], None, True
        if factor.levels is None and isinstance(factor.source, str):
            return np.ones(self.frame.n)
        if factor.levels is None and self.values[k].dtype != bool:

            def transform(x: np.ndarray) -> np.ndarray:
                return np.asarray(factor.read(_Altered(self.frame, name, x)), dtype=float)

            slope, jumps = slopes(transform, self.numbers(name))
        if jumps:
            self.stepped.add(name)
        return slope

    def _variable(self, name: str) -> Variable:
        factors = [self.encoding.factors[k] for k in self.readers[name]]
        direct = [factor for factor in factors if isinstance(factor.source, str)]
        for factor in direct:
            if factor.levels is not None:
                return Variable(factor.levels, factor.reference or 0)
        column = self.frame.column(name)
        if all(factor.levels is not None and factor.columns == [name] for factor in factors):
            # factor(a) and relevel(a, ...) keep the column's own values as their levels.
            present = column.present() if isinstance(column, Labels) else np.unique(column).tolist()
            if set(present) <= set(factors[0].levels or ()):
                return Variable(factors[0].levels, factors[0].reference or 0)
        if isinstance(column, Labels):
            return Variable(None if direct else column.present())
        # Booleans with gaps in other rows are read as numbers, so the table itself is asked.
        row = 0 if self.frame.positions is None else int(self.frame.positions[0])
        is_flag = self.frame.n > 0 and isinstance(self.frame._series(name)[row], bool | np.bool_)
        return Variable((False, True), is_flag=True) if is_flag else Variable()

    def _constant(self, name: str, value: Any) -> Column:
        if not isinstance(value, str):
            return np.full(self.frame.n, value)
        declared = getattr(self.frame.column(name), "declared", False)
        return Labels(np.zeros(self.frame.n, np.intp), (value,), declared)


class _Altered(Frame):
    """A frame with other values in one column."""

    def __init__(self, frame: Frame, name: str, values: Column) -> None:
        vars(self).update(vars(frame))
        self.altered, self.values = name, values

    def column(self, name: str) -> Column:
        return self.values if name == self.altered else super().column(name)

    def pandas_column(self, name: str) -> Any:
        series, pandas = super().pandas_column(name), require("pandas", "formula")
        if name != self.altered:
            return series
        if isinstance(self.values, Labels):
            return pandas.Series(self.values.decoded(), dtype=series.dtype)
        return pandas.Series(self.values, copy=True)
