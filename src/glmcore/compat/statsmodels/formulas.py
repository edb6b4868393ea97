"""Formulas whose columns formulaic computes and names: their checks, and R's transforms."""

import ast
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...backend import require
from ...tables.expressions import FROM_R
from ...tables.frames import Labels, Stray, read_series, type_of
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
            if hidden := sorted(_transforms_in(factor.expr) & set(names)):
                raise ValueError(f"the column {hidden[0]!r} hides {hidden[0]}(); rename the column")
        elif isinstance(labels := columns.get(factor.expr), Labels):
            what = f"column {factor.expr!r} of data"
            doubts += doubts_about(labels, labels.present(), len(data), what)
    types = {name: type_of(column) for name, column in columns.items()}
    return Checked(parsed.formula, tuple(doubts), types)


def is_boolean(endog: Any, data: Any, scope: Mapping[str, Any]) -> bool:
    """Whether a left side was boolean before formulaic made it 0 and 1. Its levels tell."""
    factors = [factor for term in endog.model_spec.formula for factor in term.factors]
    if len(factors) != 1 or endog.shape[1] != 1 or not endog.isin([0, 1]).all(axis=None):
        return False
    (factor,) = factors
    text = factor.expr if factor.eval_method.value == "python" else _quoted(factor.expr)
    levels = require("formulaic", "formula").model_matrix(
        f"C({text}) - 1", data, context=with_transforms(scope)
    )
    return levels.columns[0].endswith(("False]", "True]"))


def is_labels(endog: Any) -> bool:
    """Whether the columns of a left side are the dummies of a categorical."""
    return any(kind.value == "categorical" for kind, _ in endog.model_spec.encoder_state.values())


def check_types(data: Any, types: Mapping[str, str | None]) -> None:
    """Refuse a column that has changed its type since the fit: "2" is not equal to 2."""
    for name, fitted in types.items():
        found = type_of(read_series(data[name])) if name in data else None
        if found and fitted and found != fitted:
            raise ValueError(
                f"column {name!r} of exog holds {found}, but the model was fitted on {fitted}; "
                "convert it to the type that it had in the fit"
            )


def with_transforms(scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's names, and behind them R's ``factor``, ``relevel``, ``cut`` and ``ns``."""
    transforms = {name: _for_formulaic(function) for name, function in FROM_R.items()}
    return {"Inf": math.inf, **transforms, **scope}


def without_shadows(scope: dict[str, Any], formula: Any) -> dict[str, Any]:
    """Less any mere variable, such as ``ns = 3``, that has the name of a transform being called."""
    called = _transforms_in(str(formula))
    return {name: value for name, value in scope.items() if name not in called or callable(value)}


def _transforms_in(text: str) -> set[str]:
    return set(re.findall(r"(?<![\w.])(\w+)\s*\(", text)) & set(FROM_R)


def _for_formulaic(function: Callable[..., Any]) -> Any:
    def transform(x: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        pandas, found = (
            require("pandas", "frames"),
            function(x, *arguments, _state=_state, **options),
        )
        if not isinstance(found, Labels):
            return found
        codes = np.where(pandas.isna(x), -1, found.codes)
        levels = pandas.Categorical.from_codes(codes, list(found.values)).remove_unused_categories()
        for level in found._replace(codes=codes).present():
            if isinstance(level, Stray):
                raise ValueError(f"{function.__name__}() has no level for {level}")
        return pandas.Series(levels, index=getattr(x, "index", None))

    return require("formulaic.transforms", "formula").stateful_transform(transform)


def _quoted(name: str) -> str:
    """Inside a call, formulaic's backticks hold neither a keyword nor a name that NFKC changes."""
    holds = not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
    return f"`{name}`" if holds else f"Q({name!r})"
