"""One factor of a formula, tied to the frame's columns and freed of the caller's variables."""

import ast
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..backend import is_dask, require
from .advice import advice
from .expressions import Code, Expression
from .factors import Factor
from .frames import Frame, is_series, listed
from .limits import MOST_TERMS, check_request
from .quoting import expression
from .splines import Spline
from .values import Labels, plain
from .vocabulary import FROM_R, FUNCTIONS, STATEFUL, column_of, columns_in, unknown_part

_KNOWN = ("I", *FUNCTIONS, *STATEFUL)
_ELSEWHERE = ("builtins", "math", "numpy", "formulaic", "patsy")  # their log or bs is ours
_R_VALUES = {"TRUE": True, "FALSE": False, "Inf": np.inf, "NULL": None}

Named = dict[str, tuple[str, ast.expr]]  # for each vector, what the caller wrote and its meaning


class Reader:
    """Turns what the caller wrote into text that needs only the frame.

    Whatever mentions no column is worked out now: plain values are written into the text, so that
    a fit holds on to nothing of the caller's but the functions that it calls.
    """

    def __init__(self, frame: Frame, context: Mapping[str, Any]) -> None:
        self.frame, self.context = frame, context

    @property
    def transforms(self) -> Mapping[str, Any]:
        return require("formulaic.transforms", "formula").TRANSFORMS

    def vectors(self, texts: Mapping[str, str]) -> tuple[Named, set[str]]:
        """The meaning of each text, and the columns that they read."""
        named = {
            name: (text, self.column_or_expression(text, name)) for name, text in texts.items()
        }
        return named, {name for _, tree in named.values() for name in columns_in(tree)}

    def factors(self, named: Named) -> dict[str, Factor]:
        return {name: self.factor(*pair) for name, pair in named.items()}

    def tree(self, factor: Any) -> ast.expr:
        if factor.eval_method.value == "literal":
            raise ValueError(f"the formula has the number {factor.expr}; put arithmetic in I()")
        lookup = factor.eval_method.value == "lookup"
        return expression(f"Q({factor.expr!r})" if lookup else factor.expr)

    def is_number(self, factor: Any) -> bool:
        """Whether a factor is known to be a number, before any is computed."""
        tree = self.tree(factor)
        if (name := column_of(tree)) is not None and name in self.frame:
            column = self.frame.whole().column(name)
            return not isinstance(column, Labels) and column.dtype != bool
        return getattr(getattr(tree, "func", None), "id", None) in FUNCTIONS.keys() - {"where"}

    def column_or_expression(self, text: str, name: str) -> ast.expr:
        try:
            tree = expression(f"Q({text!r})" if text in self.frame else text, self.frame.names)
        except SyntaxError:
            tree = ast.Constant(None)
        tree = self._with_columns(tree)
        if not columns_in(tree):
            raise ValueError(f"{name} is {text!r}, which is not among {self._columns()}")
        return tree

    def factor(self, term: str, tree: ast.expr) -> Factor:
        tree, names = self._with_columns(self._from_r(tree)), dict[str, Any]()
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise ValueError(f"the term {term} has ^, which in Python is no power; write **")
        if _asks_membership(tree):
            raise ValueError(
                f"the term {term} has 'in', which is not for columns; write isin(a, b)"
            )
        if not columns_in(tree):
            raise ValueError(f"the term {term} uses none of {self._columns()}")
        own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        stores = (n for n in ast.walk(tree) if isinstance(getattr(n, "ctx", None), ast.Store))
        own |= {node.id for node in stores if isinstance(node, ast.Name)}
        tree = self._settled(tree, term, own, names)
        for name in columns_in(tree):
            if name not in self.frame:
                raise ValueError(f"the formula has {name!r}, which is not among {self._columns()}")
        if (column := column_of(tree)) is not None:
            return Factor(term, column)
        text = ast.unparse(tree)
        return Factor(term, Code(text, term, names) if unknown_part(tree) else Expression(text))

    def categorical(self, term: str, arguments: list[Any], keywords: list[Any]) -> tuple[Any, Any]:
        """The levels and the contrasts that the further arguments of ``C`` ask for."""

        def options(contrasts: Any = None, *, levels: Any = None) -> tuple[Any, Any]:
            return None if levels is None else tuple(map(plain, levels)), contrasts

        call = self._from_r(ast.Call(ast.Name("C", ast.Load()), arguments, keywords))
        codings = {k: v for k, v in self.transforms.items() if k[0].isupper() or k == "contr"}
        return self._evaluate(call, term, codings | {"C": options})

    def spline(self, term: str, column: str, arguments: list[Any], keywords: list[Any]) -> Spline:
        """The smooth that the further arguments of ``s`` ask for. ``k`` is mgcv's word for df."""
        if any(column_of(self._with_columns(a)) for a in arguments):
            raise ValueError(f"the term {term} has several columns, but a smooth has one")
        keywords = [ast.keyword("df" if k.arg == "k" else k.arg, k.value) for k in keywords]
        if unknown := {k.arg for k in keywords} - {"df", "degree", "cyclic", "bounds", "knots"}:
            raise ValueError(
                f"the term {term} has {unknown.pop()}, but s() takes df, degree, cyclic, bounds "
                "and knots, as glmcore.Spline does"
            )
        call = self._from_r(ast.Call(ast.Name("s", ast.Load()), arguments, keywords))
        spline = self._evaluate(call, term, {"s": partial(Spline, column)})
        check_request("s", (), vars(spline))
        return spline

    def _with_columns(self, node: Any) -> Any:
        """Write each name of a column as ``Q('name')``, unless it is called."""
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in self.frame:
            is_read = isinstance(node.ctx, ast.Load)
            return expression(f"Q({ast.unparse(node)!r})") if is_read else node
        if isinstance(node, ast.Lambda):  # its arguments may hide columns
            return node
        called = node.func if isinstance(getattr(node, "func", None), ast.Name) else None
        return _map_children(
            node, lambda part: part if part is called else self._with_columns(part)
        )

    def _settled(self, node: Any, term: str, own: set[str], names: dict[str, Any]) -> Any:
        """Replace each part that reads no column by its value, or by a name in ``names``."""
        if column_of(node) is not None or isinstance(node, ast.Constant):
            return node
        varies = columns_in(node) or any(getattr(n, "id", None) in own for n in ast.walk(node))
        if varies or not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice):
            called = getattr(node, "func", None)
            is_ours = isinstance(called, ast.Name) and self.is_ours(called.id)
            return _map_children(
                node,
                lambda n: n if is_ours and n is called else self._settled(n, term, own, names),
            )
        value = self._evaluate(node, term)
        for name in _KNOWN:
            if name not in FROM_R and value is FUNCTIONS.get(name, self.transforms.get(name)):
                return ast.Name(name, ast.Load())
        shape = (len(value),) if is_series(value) else getattr(value, "shape", None)
        if is_dask(value) or (isinstance(shape, tuple) and shape[:1] == (self.frame.n,)):
            raise ValueError(
                f"the term {term} takes {ast.unparse(node)} from outside the frame, so it could "
                "not be found for new rows; make it a column of the frame"
            )
        if (literal := _literal(value)) is not None:
            return expression(literal)
        names[f"_{len(names)}"] = value
        return ast.Name(f"_{len(names) - 1}", ast.Load())

    def is_ours(self, name: str) -> bool:
        """Whether a call of this name is a known transform, and not the caller's own function."""
        theirs = self.context.get(name)
        module = str(getattr(theirs, "__module__", "numpy")).partition(".")[0]
        is_namesake = module in _ELSEWHERE and name not in FROM_R
        return name in _KNOWN and (not callable(theirs) or is_namesake)

    def is_callers(self, name: str) -> bool:
        """Whether the caller has a function of this name."""
        return callable(self.context.get(name))

    def _from_r(self, node: Any) -> Any:
        """Spell out R's ``c()``, and ``T`` and ``F`` as options, unless they are the caller's."""
        match node:
            case ast.Call(ast.Name("c"), parts, []) if not self.is_callers("c"):
                node = ast.Call(ast.Name("_c", ast.Load()), parts, [])
            case ast.keyword(option, ast.Name("T" | "F" as name)):
                if name not in self.context and name not in self.frame:
                    node = ast.keyword(option, ast.Constant(name == "T"))
        return _map_children(node, self._from_r)

    def _evaluate(self, node: ast.expr, term: str, first: Any = None) -> Any:
        known = {**_R_VALUES, **self.transforms, **FUNCTIONS, **self.context, **(first or {})}
        known["_c"] = _concatenated
        used = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        try:
            return eval(ast.unparse(node), {name: known[name] for name in used if name in known})
        except NameError as error:
            instead = advice(f"{error.name}()")
            raise ValueError(
                f"the term {term} has {error.name!r}, which is neither a function or variable "
                f"that is in scope nor among {self._columns()}"
                + (f". {instead}" if instead else "")
            ) from None
        except Exception as error:
            raise ValueError(f"the term {term} cannot be computed ({error!r})") from error

    def _columns(self) -> str:
        return f"the columns of {self.frame.name}: {listed(self.frame.names)}"


def written(tree: ast.expr) -> str:
    """The name of a column, or else the text of an expression."""
    return column_of(tree) or ast.unparse(tree)


def _asks_membership(tree: ast.AST) -> bool:
    """Whether it has ``column in values``, which Python answers once for the whole column."""
    tests = (node for node in ast.walk(tree) if isinstance(node, ast.Compare))
    return any(
        isinstance(test.ops[0], ast.In | ast.NotIn) and column_of(test.left) is not None
        for test in tests
    )


def _map_children(node: ast.AST, change: Any) -> Any:
    fields = {}
    for name, value in ast.iter_fields(node):
        if isinstance(value, list):
            value = [change(item) if isinstance(item, ast.AST) else item for item in value]
        fields[name] = change(value) if isinstance(value, ast.AST) else value
    return type(node)(**fields)


def _literal(value: Any) -> str | None:
    """Python text for a number, a string, or a sequence of those."""
    is_sequence = type(value) in (list, tuple, range, np.ndarray) and getattr(value, "ndim", 1) != 0
    if is_sequence and len(value) > MOST_TERMS:
        return None  # writing it out would take long
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        value = value.tolist()
    if type(value) in (list, tuple, range):
        items = [_literal(item) for item in value]
        text = "".join(f"{item}, " for item in items)
        return None if None in items else f"({text})" if type(value) is tuple else f"[{text}]"
    return repr(value) if value is None or type(value) in (bool, int, float, str) else None


def _concatenated(*parts: Any) -> list[Any]:
    """R's ``c``."""
    return [item for part in parts for item in (part if np.ndim(part) else [part])]
