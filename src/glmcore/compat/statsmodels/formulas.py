"""Formulas whose columns formulaic computes and names, as it does for statsmodels."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...backend import require
from ...data.findings import emit_warnings
from ...tables.frames import Frame, is_frame, read_series
from ...tables.grammar import names_in, parse
from ...tables.levels import doubts_about
from ...tables.limits import check_calls
from ...tables.quoting import expression
from ...tables.values import Labels, Stray, type_of
from ...tables.vocabulary import FROM_R

_BOOLEAN = (
    "the left side of the formula is boolean, and the model is for True. statsmodels with patsy "
    "models False, so a binomial's signs are the reverse of its own. Write I(1 * y) for True, or "
    "I(1 - y) for False"
)
_FIRST_LEVEL = (
    "the left side of the formula has two labels, and as in statsmodels the model is for the "
    "first, {}. R and glmcore.fit model the last. To choose, write I(1 * (y == label))"
)

Types = dict[str, str | None]  # of each column that the terms read


class Matrices(NamedTuple):
    """The two sides of a formula, as pandas frames of the rows that were kept."""

    endog: Any
    exog: Any
    recipe: tuple[Any, dict[str, Any], Types]  # the arguments of `through_formula`
    doubts: tuple[str, ...]


def as_pandas(data: Any, name: str) -> Any:
    """Any library's table, or a dictionary of columns, as a pandas frame."""
    pandas = require("pandas", "frames")
    if isinstance(data, pandas.DataFrame):
        return data
    if isinstance(data, dict) or not is_frame(data):
        return pandas.DataFrame(data)
    frame = Frame(data, name)
    return pandas.DataFrame({column: frame.pandas_column(column) for column in frame.names})


def matrices(
    formula: Any, data: Any, scope: dict[str, Any], drop: bool, most_responses: float
) -> Matrices:
    """Compute a formula on a pandas frame, with the caller's names in ``scope``."""
    scope = _without_shadows(scope, formula)
    parsed, doubts, types = _checked(formula, data, scope)
    endog, exog = require("formulaic", "formula").model_matrix(
        parsed, data, context=_with_transforms(scope), na_action="drop" if drop else "raise"
    )
    if not 1 <= endog.shape[1] <= most_responses:
        raise ValueError(
            f"the left side of {formula!r} must be one column of numbers"
            + ", or a binomial's successes + failures" * (most_responses > 1)
        )
    if most_responses == 2 and _is_boolean(endog, data, scope):
        doubts += (_BOOLEAN,)
    if most_responses == endog.shape[1] == 2 and _is_labels(endog):
        doubts += (_FIRST_LEVEL.format(endog.columns[0]),)
    used = {name.partition(".")[0] for name in exog.model_spec.variables} - set(data.columns)
    # formulaic knows NumPy by itself, and a module would not pickle.
    kept = {n: scope[n] for n in used & set(scope) if not (n == "np" and scope[n] is np)}
    return Matrices(endog, exog, (exog.model_spec, kept, types), doubts)


def through_formula(data: Any, spec: Any, scope: dict[str, Any], types: Types | None = None) -> Any:
    """The columns that a model's formula makes of a table, or of one row as a series.

    A row with a missing value is NaN throughout.
    """
    pandas, formulaic = require("pandas", "frames"), require("formulaic", "formula")
    if isinstance(data, pandas.Series):
        data = data.to_frame().T.infer_objects() if data.name not in spec.variables else data
    elif isinstance(data, dict):
        data = {name: np.atleast_1d(values) for name, values in data.items()}
    _check_types(data := as_pandas(data, "exog"), types or {})
    mismatch, rows = formulaic.errors.DataMismatchWarning, data.reset_index(drop=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mismatch)
        matrix = spec.get_model_matrix(rows, context=_with_transforms(scope), na_action="drop")
    for warning in caught:
        if warning.category is mismatch:  # formulaic would go on, and code it as the first level
            levels = "".join(re.findall(r"\{.*\}", str(warning.message)))
            raise ValueError(f"exog has levels {levels} that the fit never saw; drop those rows")
    emit_warnings(w.message for w in caught if isinstance(w.message, Warning))
    return matrix.reindex(rows.index).set_axis(data.index)


def _checked(
    formula: Any, data: Any, scope: Mapping[str, Any]
) -> tuple[Any, tuple[str, ...], Types]:
    """Parse a formula for the pandas frame ``data``, and refuse one that asks for too much."""
    if not isinstance(formula, str):
        return formula, (), {}
    names = [name for name in data.columns if isinstance(name, str)]

    def is_number(factor: Any) -> bool:
        return factor.expr in names and data[factor.expr].dtype.kind in "iuf"

    parsed = parse(formula, names, names, is_number, _quoted)
    terms = getattr(parsed.formula, "rhs", None)
    terms = terms if isinstance(terms, require("formulaic", "formula").SimpleFormula) else ()
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    read = {name for f in factors for name in (names_in(f.token) if f.token else [f.expr])}
    columns = {name: read_series(data[name]) for name in names if name in read}
    types = {name: type_of(column) for name, column in columns.items()}
    doubts = list(parsed.doubts)
    for factor in factors:
        if factor.eval_method.value == "python":
            check_calls(expression(factor.expr), lambda n: eval(ast.unparse(n), dict(scope)))
            if hidden := sorted(_transforms_in(factor.expr) & set(names)):
                raise ValueError(f"the column {hidden[0]!r} hides {hidden[0]}(); rename the column")
        elif types.get(factor.expr) == "dates":
            raise ValueError(
                f"column {factor.expr!r} of data holds dates; convert it to numbers, or write "
                "C() for a level each"
            )
        elif isinstance(labels := columns.get(factor.expr), Labels):
            what = f"column {factor.expr!r} of data"
            doubts += doubts_about(labels, labels.present(), len(data), what)
    return parsed.formula, tuple(doubts), types


def _is_boolean(endog: Any, data: Any, scope: Mapping[str, Any]) -> bool:
    """Whether a left side was boolean before formulaic made it 0 and 1. Its levels tell."""
    factors = [factor for term in endog.model_spec.formula for factor in term.factors]
    if len(factors) != 1 or endog.shape[1] != 1 or not endog.isin([0, 1]).all(axis=None):
        return False
    (factor,) = factors
    text = factor.expr if factor.eval_method.value == "python" else _quoted(factor.expr)
    levels = require("formulaic", "formula").model_matrix(
        f"C({text}) - 1", data, context=_with_transforms(scope)
    )
    return levels.columns[0].endswith(("False]", "True]"))


def _is_labels(endog: Any) -> bool:
    """Whether the columns of a left side are the dummies of a categorical."""
    return any(kind.value == "categorical" for kind, _ in endog.model_spec.encoder_state.values())


def _check_types(data: Any, types: Mapping[str, str | None]) -> None:
    """Refuse a column that has changed its type since the fit: "2" is not equal to 2."""
    for name, fitted in types.items():
        found = type_of(read_series(data[name])) if name in data else None
        if found and fitted and found != fitted:
            raise ValueError(
                f"column {name!r} of exog holds {found}, but the model was fitted on {fitted}; "
                "convert it to the type that it had in the fit"
            )


def _with_transforms(scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's names, and behind them R's ``factor``, ``relevel``, ``cut`` and ``ns``."""
    transforms = {name: _for_formulaic(function) for name, function in FROM_R.items()}
    return {"Inf": math.inf, **transforms, **scope}


def _without_shadows(scope: dict[str, Any], formula: Any) -> dict[str, Any]:
    """Less any mere variable, such as ``ns = 3``, that has the name of a transform being called."""
    called = _transforms_in(str(formula))
    return {name: value for name, value in scope.items() if name not in called or callable(value)}


def _transforms_in(text: str) -> set[str]:
    return set(re.findall(r"(?<![\w.])(\w+)\s*\(", text)) & set(FROM_R)


def _for_formulaic(function: Callable[..., Any]) -> Any:
    def transform(x: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        pandas = require("pandas", "frames")
        found = function(x, *arguments, _state=_state, **options)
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
