"""Which of a frame's rows a factor must see in order to learn what it would from them all."""

import ast
from enum import IntEnum

from .expressions import Code
from .factors import Factor
from .vocabulary import STATEFUL


class Reach(IntEnum):
    ANY = 0  # it learns nothing from the rows
    DISTINCT = 1  # it learns which values occur, but not how often
    ALL = 2


def reach_of(factor: Factor) -> Reach:
    """Nothing is known about the caller's own code, so it must see all rows."""
    if isinstance(factor.source, str):
        return Reach.ANY
    if isinstance(factor.source, Code):
        return Reach.ALL
    return max(map(_reach, ast.walk(ast.parse(factor.source.text))))  # type: ignore[attr-defined]


def _reach(node: ast.AST) -> Reach:
    match node:
        case ast.Call(ast.Name(name), arguments, keywords) if name in STATEFUL:
            options = {keyword.arg: keyword.value for keyword in keywords}
            if name in ("factor", "as_factor", "relevel"):
                plain = name != "relevel" and len(arguments) < 3 and "labels" not in options
                return Reach.ANY if plain else Reach.DISTINCT
            breaks = arguments[1] if len(arguments) > 1 else options.get("breaks")
            given = name == "cut" and len(getattr(breaks, "elts", ())) > 1
            return Reach.ANY if given else Reach.ALL
        case ast.Call(ast.Name("isin"), arguments, keywords):  # one column's values among another's
            among = (*arguments[1:], *keywords)
            if any(isinstance(part, ast.Call) for side in among for part in ast.walk(side)):
                return Reach.ALL
    return Reach.ANY
