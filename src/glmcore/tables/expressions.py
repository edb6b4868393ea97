"""The transforms in a formula.

An `Expression` uses only the known operators and functions. It is interpreted, and never handed
to Python, so it may come from a file. Anything else is `Code`, which no file can hold.
In both, ``Q('age')`` is the column of that name.
"""

import ast
import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .factors import TransformError
from .frames import Frame, is_series, read_series
from .interpreter import Interpreter
from .levels import check_not_numbers
from .limits import MOST_DEGREE, MOST_PIECES, check_calls
from .values import Column, Labels, alike, as_labels, gaps, read_array, take, type_of
from .vocabulary import (
    CONSTANTS,
    FUNCTIONS,
    STATEFUL,
    column_of,
    columns_in,
    function_named,
    unknown_part,
    unwrapped,
)


class _Transform:
    """What the two kinds share: a text that reads columns, and gives one value or basis a row."""

    text: str

    @cached_property
    def columns(self) -> list[str]:
        return columns_in(ast.parse(self.text, mode="eval"))

    def gaps(self, frame: Frame) -> Iterator[tuple[str, np.ndarray]]:
        return ((name, gaps(frame.column(name))) for name in self.columns)

    def _compute(self, frame: Frame, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    @cached_property
    def _converted(self) -> set[str | None]:
        """The columns that are given a type on the spot, as in ``k.astype(int)``."""
        found = set()
        for node in ast.walk(ast.parse(self.text, mode="eval")):
            match node:
                case ast.Call(ast.Attribute(column, "astype")):
                    found.add(column_of(column))
                case ast.Call(ast.Name(name), [column, *_]) if self._converts(name):
                    found.add(column_of(column))
        return found

    def _converts(self, function: str) -> bool:
        return False

    def _check_types(self, frame: Frame, state: dict[str, Any]) -> None:
        """Note each column's type in the fit, and hold new rows to it: "2" is not equal to 2."""
        for name in (name for name in self.columns if name not in self._converted):
            found = type_of(frame.column(name))
            fitted = state.setdefault(f"Q({name!r})", {"type": found})["type"]
            if found and fitted and found != fitted:
                raise TransformError(
                    f"was fitted on {fitted} in column {name!r}, but that column of {frame.name} "
                    f"holds {found}; convert it to the type that it had in the fit"
                )

    def _failure(self, frame: Frame, error: Exception) -> TransformError:
        """The libraries' messages may blame a ``str``, but never say which column holds it."""
        words = f"cannot be computed ({type(error).__name__}: {error})"
        for name in self.columns:
            if isinstance(column := frame.column(name), Labels):
                check_not_numbers(column, f"column {name!r} of {frame.name}")
                if re.search(r"\bstr\b", str(error)) and type_of(column) == "text":
                    words += f"; column {name!r} holds text"
        return TransformError(words)

    def _values(self, frame: Frame, state: dict[str, Any]) -> Column:
        self._check_types(frame, state)
        try:
            with np.errstate(all="ignore"):  # a value that is not finite is reported with its row
                value = self._compute(frame, state)
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            raise self._failure(frame, error) from error
        if isinstance(value, Labels):
            return value
        kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
        value = unwrapped(value)
        shape = (len(value),) if is_series(value) else np.shape(value)
        if shape[:1] != (frame.n,) or len(shape) > 2:
            raise TransformError(f"has shape {shape}, but needs a value for each of {frame.n} rows")
        if len(shape) == 2:
            return np.asarray(value, dtype=float)
        column = read_series(value) if is_series(value) else read_array(np.asarray(value))
        is_categorical = getattr(kind, "value", None) == "categorical"
        return as_labels(column)._replace(declared=True) if is_categorical else column


@dataclass(frozen=True)
class Expression(_Transform):
    """Known transforms of columns, with what each stateful call learned from the training rows."""

    text: str
    state: tuple[tuple[str, tuple[tuple[str, Any], ...]], ...] = ()  # call, name, plain value

    def __post_init__(self) -> None:
        tree = ast.parse(self.text, mode="eval").body
        if (part := unknown_part(tree)) is not None:
            raise ValueError(f"its formula has {ast.unparse(part)!r}, which is no known transform")
        check_calls(tree)
        for call, pairs in self.state:
            knots = dict(pairs).get("knots") or ()
            if len(knots) > MOST_PIECES + 2 * (MOST_DEGREE + 1):  # the outer ones are repeated
                raise ValueError(f"{call} has {len(knots):,} knots; the limit is {MOST_PIECES:,}")

    def learn(self, frame: Frame) -> tuple["Expression", Column]:
        state: dict[str, Any] = {}
        values = self._values(frame, state)
        frozen = ((call, tuple((k, _plain(v)) for k, v in s.items())) for call, s in state.items())
        return replace(self, state=tuple(frozen)), values

    def replay(self, frame: Frame) -> Column:
        state = {call: {k: _thawed(v) for k, v in pairs} for call, pairs in self.state}
        return self._values(frame, state)

    def _compute(self, frame: Frame, state: dict[str, Any]) -> Any:
        return Interpreter(frame, state).labelled(ast.parse(self.text, mode="eval").body)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):  # poly's, whose keys count from 0
        value = [value[k] for k in range(len(value))]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _thawed(value: Any) -> Any:
    """Numbers as the array that they were. Levels stay as they are, since some may be text."""
    is_array = isinstance(value, tuple) and not any(isinstance(item, str) for item in value)
    return np.array(value) if is_array else value


@dataclass(frozen=True)
class Code(_Transform):
    """The caller's own Python, which sees columns as pandas series."""

    text: str
    term: str  # as the caller wrote it
    names: dict[str, Any]  # the functions and objects that the text mentions, and no others
    state: dict[str, Any] = field(default_factory=dict)
    replayable: bool = True

    def _converts(self, function: str) -> bool:
        return getattr(self.names.get(function), "__name__", "") in ("to_datetime", "to_numeric")

    def frozen(self) -> None:
        """Called when a result is saved."""
        raise ValueError(
            f"the formula's term {self.term} cannot be saved: a file holds no code, so it allows "
            f"only arithmetic, comparisons, C, I, Q, {', '.join([*STATEFUL, *FUNCTIONS])}. Compute "
            "the term as a column of the frame and fit again, or use pickle"
        )

    def gaps(self, frame: Frame) -> Iterator[tuple[str, np.ndarray]]:
        """A missing value does no harm if the code fills it in."""
        for name, absent in super().gaps(frame):
            try:
                if absent.any():
                    absent = absent & gaps(self._values(frame, copy.deepcopy(self.state)))
            except ValueError:
                pass
            yield name, absent

    def learn(self, frame: Frame) -> tuple["Code", Column]:
        learned = replace(self, state={})
        values = learned._values(frame, learned.state)
        first = np.arange(frame.n) < frame.n // 2
        if all(learned._repeats(frame, rows, values) for rows in (first, ~first) if rows.any()):
            return learned, values
        return Code(self.text, self.term, {}, replayable=False), values

    def replay(self, frame: Frame) -> Column:
        if not self.replayable:
            raise TransformError(
                "gives a row a value that depends on the other rows, so on new rows it would mean "
                "something else; use center() or scale(), or compute it as a column of the frame"
            )
        return self._values(frame, copy.deepcopy(self.state))

    def _repeats(self, frame: Frame, rows: np.ndarray, values: Column) -> bool:
        """Whether some rows get the same values on their own."""
        try:
            pair = self.replay(frame.rows(rows)), take(values, rows)
        except ValueError:
            return False
        return alike(*pair)

    def _compute(self, frame: Frame, state: dict[str, Any]) -> Any:
        tree = ast.parse(self.text, mode="eval")
        scope: dict[str, Any] = {
            name: function_named(name) for name in ("I", *FUNCTIONS, *STATEFUL)
        }
        scope |= CONSTANTS | self.names | {"Q": frame.pandas_column}
        for k, node in enumerate(list(ast.walk(tree))):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                name = node.func.id
                if name in STATEFUL or hasattr(scope.get(name), "__is_stateful_transform__"):
                    scope[f"_state{k}"] = state.setdefault(str(k), {})
                    node.keywords.append(ast.keyword("_state", ast.Name(f"_state{k}", ast.Load())))
        return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)
