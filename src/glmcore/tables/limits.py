"""How much a formula may ask for. A few characters can ask for more than any machine holds."""

import ast
import numbers
import os
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

MOST_TERMS = 100_000  # of a product or power: their Gram matrix alone would take 80 GB
MOST_COLUMNS = 10**7  # of a design: beyond this, its names alone take gigabytes
MOST_PIECES = 2_000  # df, knots or bands of one transform, whose set-up can be cubic in them
MOST_DEGREE = 100  # of a polynomial or spline: far beyond what float64 tells apart

# The arguments that follow the column, as far as the last that sets a size.
_SIZES = dict.fromkeys(("cc", "cr", "cs", "ns"), ("df", "knots")) | {
    "bs": ("df", "knots", "degree"),
    "cut": ("breaks",),
    "poly": ("degree",),
    "s": ("df",),
}


def check_request(function: str, arguments: Sequence[Any], options: Mapping[Any, Any]) -> None:
    """Refuse the call ``function(column, *arguments, **options)`` if it is too large."""
    given = dict(zip(_SIZES.get(function, ()), arguments)) | dict(options)
    for name in ("df", "knots", "breaks", "degree") if function in _SIZES else ():
        value, most = given.get(name), MOST_DEGREE if name == "degree" else MOST_PIECES
        value = value.tolist() if getattr(value, "ndim", None) == 0 else value  # type: ignore[union-attr]
        size: Any = len(value) if isinstance(value, Sized) else value
        if isinstance(size, numbers.Real) and not size <= most:
            asked = f"{size:,} {name}" if isinstance(value, Sized) else f"{name}={value!r}"
            raise ValueError(f"{function}() has {asked}, but the limit is {most:,}; ask for less")


def check_calls(tree: ast.AST, evaluate: Callable[[ast.expr], Any] = ast.literal_eval) -> None:
    """`check_request` for each call in an expression, as far as its arguments are known yet."""

    def known(node: ast.expr) -> Any:
        try:
            return evaluate(node)
        except Exception:  # it is reported when the term is computed
            return None

    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name(name), arguments, keywords) if name in _SIZES:
                options = {keyword.arg: known(keyword.value) for keyword in keywords}
                check_request(name, [known(argument) for argument in arguments[1:]], options)


def check_room(rows: int, columns: int) -> None:
    """Refuse a dense matrix that is larger than the machine's memory, before allocating it."""
    if hasattr(os, "sysconf"):
        needed, room = 8 * rows * columns, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if needed > room:
            raise MemoryError(
                f"the design needs a dense {rows:,} x {columns:,} matrix, {needed / 1e9:,.0f} GB; "
                "pass categorical columns in place of their dummies, or a sparse matrix"
            )
