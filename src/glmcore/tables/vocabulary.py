"""The functions and operators that a formula may use and still be saved."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import require
from .categories import cut, factor, relevel
from .limits import check_request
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
CONSTANTS = {"inf": np.inf, "nan": np.nan}
OPERATORS: dict[type, Callable[..., Any]] = {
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
            known = name in CONSTANTS
        case ast.Constant(value):
            known = isinstance(value, str | int | float | None)
        case _:
            known = isinstance(node, (ast.keyword, *_STRUCTURE, *OPERATORS))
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
        return unwrapped(bs(x, df, knots, degree, *more, **options))
    basis = unwrapped(bs(x, df, knots, degree, *more, extrapolation="clip", **options))
    knots, x = np.asarray(options["_state"]["knots"], dtype=float), np.asarray(x)
    beyond = x - np.clip(x, knots[0], knots[-1])
    if degree == 0 or not beyond.any():
        return basis
    slopes = b_splines(knots, degree)(knots[[0, -1]], nu=1)
    return basis + beyond[:, None] * slopes[(beyond > 0).astype(int), -basis.shape[1] :]


def unwrapped(value: Any) -> Any:
    """formulaic's dictionary of columns as one array. Other values only lose their wrapper."""
    value = getattr(value, "__wrapped__", value)
    return np.stack(list(value.values()), axis=1) if isinstance(value, dict) else value
