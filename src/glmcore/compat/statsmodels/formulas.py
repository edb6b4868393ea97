"""The checks of a formula whose columns formulaic computes, under the names that it gives them."""

import ast
import keyword
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...backend import require
from ...tables.frames import Labels, read_series, type_of
from ...tables.grammar import names_in, parse
from ...tables.levels import doubts_about
from ...tables.limits import check_calls
from ...tables.quoting import expression


class Checked(NamedTuple):
    formula: Any  # formulaic's
    doubts: tuple[str, ...]
    types: dict[str, str | None]  # of each column that the terms read


def checked(formula: Any, data: Any, scope: Mapping[str, Any]) -> Checked:
    """Parse a formula for the pandas frame ``data``, and refuse one that asks for too much."""
    if not isinstance(formula, str):
        return Checked(formula, (), {})
    names = [name for name in data.columns if isinstance(name, str)]

    def is_number(factor: Any) -> bool:
        return factor.expr in names and data[factor.expr].dtype.kind in "iuf"

    parsed = parse(formula, names, names, is_number, _quoted)
    terms = getattr(parsed.formula, "rhs", None)
    terms = terms if isinstance(terms, require("formulaic", "formula").SimpleFormula) else ()
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    read = {name for f in factors for name in (names_in(f.token) if f.token else [f.expr])}
    columns = {name: read_series(data[name]) for name in names if name in read}
    doubts = list(parsed.doubts)
    for factor in factors:
        if factor.eval_method.value == "python":
            check_calls(expression(factor.expr), lambda n: eval(ast.unparse(n), dict(scope)))
        elif isinstance(labels := columns.get(factor.expr), Labels):
            what = f"column {factor.expr!r} of data"
            doubts += doubts_about(labels, labels.present(), len(data), what)
    types = {name: type_of(column) for name, column in columns.items()}
    return Checked(parsed.formula, tuple(doubts), types)


def check_types(data: Any, types: Mapping[str, str | None]) -> None:
    """Refuse a column that has changed its type since the fit: "2" is not equal to 2."""
    for name, fitted in types.items():
        found = type_of(read_series(data[name])) if name in data else None
        if found and fitted and found != fitted:
            raise ValueError(
                f"column {name!r} of exog holds {found}, but the model was fitted on {fitted}; "
                "convert it to the type that it had in the fit"
            )


def _quoted(name: str) -> str:
    """Inside a call, formulaic's backticks hold neither a keyword nor a name that NFKC changes."""
    holds = not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return f"`{name}`" if holds else f"Q({name!r})"
