"""Reading the constraints ``R @ params = q`` of a test: a matrix, a pair, or text."""

import ast
import re
from itertools import pairwise
from typing import Any

import numpy as np

from ...backend import Space
from ...data.checks import numbers_in


def read_constraints(r_matrix: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q, for the parameters with these names."""
    values = 0.0
    texts = [r_matrix] if isinstance(r_matrix, str) else r_matrix
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        r_matrix = _parsed(", ".join(texts), names)
    if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
        r_matrix, values = r_matrix
    R = np.atleast_2d(numbers_in(Space(), r_matrix, "r_matrix"))
    q = numbers_in(Space(), values, "q").ravel()
    if R.shape[1:] != (len(names),) or len(q) not in (1, len(R)) or not R.any(axis=1).all():
        raise ValueError(
            f"r_matrix has shape {R.shape} and q has {len(q)} values, but each constraint needs a "
            f"row of {len(names)} numbers, not all zero, and one value"
        )
    return R, q


def _parsed(text: str, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """R and q from text such as ``"x1 = x2, x3 = 1"``. A lone expression is set to zero."""
    units = np.eye(len(names) + 1)  # an expression is a weight for each name, and then a constant

    def equations(node: ast.expr) -> list[np.ndarray]:
        match node:
            case ast.Tuple(parts):
                return [row for part in parts for row in equations(part)]
            case ast.Compare(first, signs, others) if all(type(s) is ast.Eq for s in signs):
                return [linear(a) - linear(b) for a, b in pairwise([first, *others])]
        return [linear(node)]

    def linear(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Constant(int(number) | float(number)):
                return number * units[-1]
            case ast.Name(name) if name in places:
                return units[places[name]]
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                return linear(operand) * (1 if type(sign) is ast.UAdd else -1)
            case ast.BinOp(left, sign, right):
                a, b = linear(left), linear(right)
                if type(sign) in (ast.Add, ast.Sub):
                    return a + b if type(sign) is ast.Add else a - b
                if type(sign) is ast.Mult and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else a[-1] * b
                if type(sign) is ast.Div and b[-1] and not b[:-1].any():
                    return a / b[-1]
        raise SyntaxError

    # Names such as C(g)[T.a] are not Python's, so each gives way to one that is.
    places = {f"_{j}_": j for j in range(len(names))}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    source = re.sub(rf"(?<![\w.])({known})(?![\w.])", lambda m: f"_{names.index(m[0])}_", text)
    try:
        rows = np.array(equations(ast.parse(source.strip().replace("=", "=="), mode="eval").body))
        return rows[:, :-1], -rows[:, -1]
    except (SyntaxError, IndexError):
        raise ValueError(
            f"r_matrix is {text!r}, but must be linear equations in {names[:20]}"
        ) from None
