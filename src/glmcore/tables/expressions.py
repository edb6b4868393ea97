"""The transforms in a formula.

An `Expression` uses only the operators and functions listed here. It is interpreted node by node,
never handed to Python, so it may come from a file. Anything else is `Code`, which no file can hold.
In both, ``Q('age')`` is the column of that name.
"""

import ast
import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..backend import require
from .categories import cut, factor, relevel
from .factors import TransformError
from .frames import (
    Column,
    Frame,
    Labels,
    alike,
    as_labels,
    check_not_numbers,
    gaps,
    is_series,
    plain,
    read_array,
    read_series,
    take,
    type_of,
)
from .limits import MOST_DEGREE, MOST_PIECES, check_calls, check_request
from .natural import ns
from .piecewise import b_splines

_NUMPY = """abs arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh exp
exp2 expm1 floor hypot isin log log10 log1p log2 maximum minimum power round sign sin sinh sqrt
square tan tanh where"""
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _NUMPY.split()}
FROM_R: dict[str, Any] = {
    "as_factor": factor,
    "cut": cut,
    "factor": factor,
    "ns": ns,
    "relevel": relevel,
}
STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize", *FROM_R)
_CONSTANTS = {"inf": np.inf, "nan": np.nan}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Load)


def column_of(node: ast.AST) -> str | None:
    """The name in ``Q('name')``, if that is what the node is."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def columns_in(tree: ast.AST) -> list[str]:
    """The columns that an expression reads, each once. A name may be empty."""
    return list(dict.fromkeys(name for name in map(column_of, ast.walk(tree)) if name is not None))


def unknown_part(node: ast.AST) -> ast.AST | None:
    """The first part of an expression that an `Expression` may not have."""
    parts = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(ast.Name(name), _, keywords):
            known = name in FUNCTIONS or name in STATEFUL or name == "I"
            known &= all(k.arg and k.arg != "out" and k.arg[0] != "_" for k in keywords)
            known, parts = known or column_of(node) is not None, parts[1:]
        case ast.Name(name):
            known = name in _CONSTANTS
        case ast.Constant(value):
            known = isinstance(value, str | int | float | None)
        case _:
            known = isinstance(node, (ast.keyword, *_STRUCTURE, *_OPERATORS))
    return next(filter(None, map(unknown_part, parts)), None) if known else node


def function_named(name: str) -> Callable[..., Any]:
    if name == "I":
        return lambda value: value
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    own = (FROM_R | {"bs": _extended_bs}).get(name)
    function = own or require("formulaic.transforms", "formula").TRANSFORMS[name]

    def limited(*arguments: Any, **options: Any) -> Any:
        check_request(name, arguments[1:], options)
        return function(*arguments, **options)

    return limited


def _extended_bs(
    x: Any, df: Any = None, knots: Any = None, degree: int = 3, *more: Any, **options: Any
) -> np.ndarray:
    """formulaic's ``bs``, but by default it goes on in straight lines beyond the knots."""
    bs = require("formulaic.transforms", "formula").basis_spline
    if "extrapolation" in options or len(more) > 3:
        return _matrix(bs(x, df, knots, degree, *more, **options))
    basis = _matrix(bs(x, df, knots, degree, *more, extrapolation="clip", **options))
    knots, x = np.asarray(options["_state"]["knots"], dtype=float), np.asarray(x)
    beyond = x - np.clip(x, knots[0], knots[-1])
    if degree == 0 or not beyond.any():
        return basis
    slopes = b_splines(knots, degree)(knots[[0, -1]], nu=1)
    return basis + beyond[:, None] * slopes[(beyond > 0).astype(int), -basis.shape[1] :]


def _matrix(value: Any) -> Any:
    """formulaic's dictionary of columns as one array. Other values only lose their wrapper."""
    value = getattr(value, "__wrapped__", value)
    return np.stack(list(value.values()), axis=1) if isinstance(value, dict) else value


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
        """The libraries' messages name no column, and text is the usual cause of a `TypeError`."""
        words = f"cannot be computed ({type(error).__name__}: {error})"
        for name in self.columns:
            if isinstance(column := frame.column(name), Labels):
                check_not_numbers(column, f"column {name!r} of {frame.name}")
                if isinstance(error, TypeError) and type_of(column) == "text":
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
        value = _matrix(value)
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
        def value(node: Any) -> Any:
            found = labelled(node)
            return found.decoded() if isinstance(found, Labels) else found

        def labelled(node: Any) -> Any:
            if (name := column_of(node)) is not None:
                column = frame.column(name)
                return column if isinstance(column, Labels) else _widened(column)
            match node:
                case ast.Constant(constant):
                    return constant
                case ast.Name(name):
                    return _CONSTANTS[name]
                case ast.List(items) | ast.Tuple(items):
                    return [value(item) for item in items]
                case ast.UnaryOp(operator, operand):
                    return _OPERATORS[type(operator)](number(operand))
                case ast.BinOp(left, operator, right):
                    return _OPERATORS[type(operator)](number(left), number(right))
                case ast.Compare(first, operators, rest):
                    found = [labelled(side) for side in (first, *rest)]
                    if not all(isinstance(o, ast.Eq | ast.NotEq) for o in operators):
                        _refuse_rankings(list(zip((first, *rest), found)))
                    sides = [s.decoded() if isinstance(s, Labels) else s for s in found]
                    _refuse_mixed(*sides)
                    tests = zip(operators, sides, sides[1:])
                    return reduce(np.logical_and, (_OPERATORS[type(o)](a, b) for o, a, b in tests))
            options = {keyword.arg: value(keyword.value) for keyword in node.keywords}
            if node.func.id in STATEFUL:
                options["_state"] = state.setdefault(ast.unparse(node), {})
            if FROM_R.get(node.func.id) in (factor, relevel):
                arguments = [as_it_is(node.args[0]), *map(value, node.args[1:])]
            else:
                arguments = list(map(number, node.args))
            if node.func.id == "isin":
                _refuse_mixed(*arguments[:2])
            return _matrix(function_named(node.func.id)(*arguments, **options))

        def as_it_is(node: Any) -> Any:  # so that levels keep their type and their order
            return labelled(node) if (name := column_of(node)) is None else frame.column(name)

        def number(node: Any) -> Any:  # so that truth values add up, as in R
            found = value(node)
            return _widened(found) if getattr(found, "dtype", None) == np.dtype(bool) else found

        return labelled(ast.parse(self.text, mode="eval").body)


def _refuse_mixed(*sides: Any) -> None:
    """Refuse to compare numbers with text that spells them, since the two are never equal."""
    for side, other in itertools.permutations(sides, 2):
        if isinstance(side, np.ndarray) and not isinstance(other, np.ndarray):
            given = set(other) if isinstance(other, list) else {other}
            if side.dtype != object and not any(isinstance(item, str) for item in given):
                continue
            spelled = {str(plain(item)) for item in given}
            for item in set(side.tolist()) - given:
                if str(plain(item)) in spelled:
                    raise TypeError(
                        f"it compares text with numbers, at the value {item!r}; give both one type"
                    )


def _refuse_rankings(sides: list[tuple[ast.expr, Any]]) -> None:
    for node, column in sides:
        name = column_of(node) or ast.unparse(node)
        if isinstance(column, Labels) and column.declared and column.decoded().dtype == object:
            raise TypeError(f"the levels of {name!r} would be compared as text; use isin()")


def _widened(array: np.ndarray) -> np.ndarray:
    """A copy, which NumPy may write into, and in float64, which does not wrap round."""
    return array.astype(np.float64 if array.dtype.kind in "biuf" else array.dtype)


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
        scope |= _CONSTANTS | self.names | {"Q": frame.pandas_column}
        for k, node in enumerate(list(ast.walk(tree))):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                name = node.func.id
                if name in STATEFUL or hasattr(scope.get(name), "__is_stateful_transform__"):
                    scope[f"_state{k}"] = state.setdefault(str(k), {})
                    node.keywords.append(ast.keyword("_state", ast.Name(f"_state{k}", ast.Load())))
        return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)
