"""Computing an expression node by node, so that Python never runs the text of a file."""

import ast
import itertools
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .categories import factor, relevel
from .frames import Frame
from .values import Labels, decoded, plain
from .vocabulary import CONSTANTS, FROM_R, OPERATORS, STATEFUL, column_of, function_named, unwrapped


class Interpreter(NamedTuple):
    """It takes only nodes in which `unknown_part` has found nothing."""

    frame: Frame
    state: dict[str, Any]  # for each stateful call, what it has learned or is to learn

    def labelled(self, node: Any) -> Any:
        """The value of a node, in which labels are still coded."""
        if (name := column_of(node)) is not None:
            column = self.frame.column(name)
            return column if isinstance(column, Labels) else _widened(column)
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return CONSTANTS[name]
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.UnaryOp(operator, operand):
                return OPERATORS[type(operator)](self._number(operand))
            case ast.BinOp(left, operator, right):
                return OPERATORS[type(operator)](self._number(left), self._number(right))
            case ast.Compare(first, operators, rest):
                return self._comparison([first, *rest], operators)
        return self._call(node)

    def _value(self, node: ast.expr) -> Any:
        return decoded(self.labelled(node))

    def _number(self, node: ast.expr) -> Any:
        """Truth values add up, as in R."""
        found = self._value(node)
        return _widened(found) if getattr(found, "dtype", None) == np.dtype(bool) else found

    def _levels(self, node: ast.expr) -> Any:
        """A column is not widened, so that its levels keep their type and their order."""
        return self.labelled(node) if (name := column_of(node)) is None else self.frame.column(name)

    def _comparison(self, nodes: list[ast.expr], operators: list[ast.cmpop]) -> Any:
        found = [self.labelled(node) for node in nodes]
        if not all(isinstance(o, ast.Eq | ast.NotEq) for o in operators):
            _refuse_rankings(list(zip(nodes, found)))
        sides = list(map(decoded, found))
        _refuse_mixed(*sides)
        tests = zip(operators, sides, sides[1:])
        return reduce(np.logical_and, (OPERATORS[type(o)](a, b) for o, a, b in tests))

    def _call(self, node: Any) -> Any:
        name, options = node.func.id, {k.arg: self._value(k.value) for k in node.keywords}
        if name in STATEFUL:
            options["_state"] = self.state.setdefault(ast.unparse(node), {})
        if FROM_R.get(name) in (factor, relevel):
            arguments = [self._levels(node.args[0]), *map(self._value, node.args[1:])]
        else:
            arguments = list(map(self._number, node.args))
        if name == "isin":
            _refuse_mixed(*arguments[:2])
        return unwrapped(function_named(name)(*arguments, **options))


def _refuse_mixed(*sides: Any) -> None:
    """Refuse to compare numbers with text that spells them, since the two are never equal."""
    for side, other in itertools.permutations(sides, 2):
        if isinstance(side, np.ndarray) and not isinstance(other, np.ndarray):
            given = set(other) if isinstance(other, list) else {other}
            if side.dtype != object and not any(isinstance(item, str) for item in given):
                continue
            family_name = {str(plain(item)) for item in given}
            for item in set(side.tolist()) - given:
                if str(plain(item)) in family_name:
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
