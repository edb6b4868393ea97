"""Reading a formula: formulaic finds its terms, and each factor is tied to the frame's columns."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..backend import require
from .expressions import Code, Expression
from .factors import Factor
from .frames import Frame
from .grammar import parse
from .left_side import read_left_side
from .reader import Reader
from .right_side import read_right_side
from .table import Table


def read_formula(
    formula: str,
    frame: Frame,
    context: Mapping[str, Any],
    texts: Mapping[str, str],
    reserved: Sequence[str] = (),
    parts: int = 1,
    smooth: bool = False,
) -> list[Table]:
    """The design of each of a formula's parts, of which there may be ``parts``, between ``|``.

    ``texts`` names vectors such as the weights, which the first design holds. Their columns, and
    the ``reserved`` ones, are no part of ``.``. ``smooth`` allows ``s(...)``.
    """
    reader = Reader(frame, context)
    named, taken = reader.vectors(texts)
    available = [name for name in frame.names if name not in {*taken, *reserved}]
    parsed = parse(formula, frame.names, available, reader.is_number)
    response, sides = _sides(formula, parsed.formula, parts)
    read_left_side(reader, response, named)
    first, *others = (
        read_right_side(reader, terms, None if k else named, smooth)
        for k, terms in enumerate(sides)
    )
    vectors = reader.factors(named) | _labelling(frame, reserved)
    factors = [factor for table in (first, *others) for factor in table.factors]
    doubts = (*parsed.doubts, *_doubts(factors, vectors, parsed.unwritten))
    # A baseline hazard does an intercept's work, and no formula takes that away.
    intercept = first.intercept or "time" in named
    return [replace(first, vectors=vectors, doubts=doubts, intercept=intercept), *others]


def read_columns(
    frame: Frame, context: Mapping[str, Any], texts: Mapping[str, str], reserved: Sequence[str] = ()
) -> Table:
    """`read_formula` for a frame alone: each column that has no other use is a term."""
    reader = Reader(frame, context)
    named, taken = reader.vectors(texts)
    vectors = reader.factors(named) | _labelling(frame, reserved)
    return replace(Table.of(frame, without={*taken, *reserved}), vectors=vectors)


def _labelling(frame: Frame, reserved: Sequence[str]) -> dict[str, Factor]:
    """Reserved columns, such as the folds, count as vectors: a row that lacks one is incomplete."""
    return {f"labels {name}": Factor(name, name) for name in reserved if name in frame}


def _doubts(
    factors: list[Factor], vectors: dict[str, Factor], unwritten: set[str]
) -> Iterator[str]:
    """What is odd about the terms, beside the response and the offset."""
    parts = [vectors[k].columns for k in ("y", "time") if k in vectors]
    responses = [columns[0] for columns in parts if len(columns) == 1]
    offset = vectors["offset"].columns if "offset" in vectors else []
    for factor in factors:
        is_code = isinstance(factor.source, Code)  # which may take an earlier row's response
        for response in (name for name in responses if name in factor.columns and not is_code):
            yield (
                f"the term {factor.name} is made of the response, {response!r}, which so "
                "predicts itself; leave it out, or if that is meant, use a copy of the column"
            )
        if factor.source in offset and factor.source in unwritten:
            yield (
                f"'.' makes a term of {factor.name!r}, which is also in offset(); write "
                f"'. - {factor.name}', or if that is meant, '. + {factor.name}'"
            )
    for factor in (*factors, *vectors.values()):
        if isinstance(factor.source, Expression | Code):
            for node in ast.walk(ast.parse(factor.source.text)):
                if (misreading := _misreading(node)) is not None:
                    yield f"in {factor.name}, {misreading}"


def _misreading(node: ast.AST) -> str | None:
    """What Python makes of a part that means something else in R."""
    match node:
        case ast.Compare(_, _, [ast.BinOp(left, ast.BitAnd() | ast.BitOr()), *_]):
            if not isinstance(left, ast.Compare):
                return (
                    "& and | come before the comparisons, as always in Python; put each "
                    "comparison in parentheses, as in (a > 1) & (b < 2)"
                )
        case ast.Call(ast.Name("log"), [_, _]):
            return "the second argument of log() is not its base; write I(log(a) / log(base))"
    return None


def _sides(formula: str, parsed: Any, parts: int) -> tuple[Any, list[list[list[Any]]]]:
    """The response and each part's terms, as formulaic's factors. The intercept has none."""
    formulaic = require("formulaic", "formula")
    lhs, rhs = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    sides = rhs if isinstance(rhs, tuple) else (rhs,)
    if len(sides) > parts or not all(isinstance(s, formulaic.SimpleFormula) for s in (lhs, *sides)):
        bars = "no '|', which is for fit_zero_inflated" if parts == 1 else "at most one '|'"
        raise ValueError(f"formula is {formula!r}, but must be 'response ~ terms', with {bars}")
    responses = [factor for term in lhs or () for factor in term.factors]
    if len(responses) != 1:
        raise ValueError(
            f"formula {formula!r} has {len(responses)} responses, but needs one; write a sum as "
            "I(a + b), and binomial counts as cbind(successes, failures)"
        )
    terms = [[[f for f in t.factors if f.expr != "1"] for t in side or ()] for side in sides]
    return responses[0], terms
