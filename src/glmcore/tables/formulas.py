"""Reading a formula: formulaic finds its terms, and each factor is tied to the frame's columns."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import require
from .encoding import Table
from .expressions import Code, Expression, column_of
from .factors import Factor
from .frames import Frame, listed
from .grammar import parse
from .limits import check_room
from .quoting import expression
from .reader import Named, Reader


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
    _read_response(reader, response, named)
    first, *others = (
        _read_terms(reader, terms, None if k else named, smooth) for k, terms in enumerate(sides)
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


def _read_terms(reader: Reader, terms: list[list[Any]], named: Named | None, smooth: bool) -> Table:
    positions: dict[str, int] = {}
    factors: list[Factor] = []
    levels: dict[int, Any] = {}
    products, codings, smooths, is_survival = [], {}, [], "time" in (named or {})
    for term in terms:
        product = []
        for part in term:
            name, tree, k = part.expr, reader.tree(part), len(factors)
            match tree:
                case ast.Call(ast.Name("offset"), [inner], []) if len(term) == 1:
                    if named is None:
                        raise ValueError(f"{name} comes after '|', but belongs to the first part")
                    _add_offset(named, name[len("offset(") : -1], inner)
                    break
                case ast.Call(ast.Name("strata"), arguments, keywords) if (
                    is_survival or not callable(reader.context.get("strata"))
                ):
                    _add_strata(named if is_survival else None, name, arguments, keywords)
                    if len(term) == 1:
                        break
                    if len(arguments) > 1:
                        raise ValueError(
                            f"{name} is in an interaction, where it takes one variable; write "
                            "strata(a):strata(b) for strata(a, b)"
                        )
                    if name not in positions:  # each stratum gets a coefficient of its own
                        tree, levels[k] = arguments[0], None
                case ast.Call(ast.Name("cluster"), [inner], []) if is_survival:
                    raise ValueError(
                        f"the formula has {name}, but clusters change only the errors; leave it "
                        f"out, and ask for summary(kind='cluster', clusters={ast.unparse(inner)!r})"
                    )
                case ast.Call(ast.Name("s"), [inner, *arguments], keywords) if (
                    smooth or not callable(reader.context.get("s"))
                ):
                    _check_smooth(name, smooth, len(term))
                    tree, written = inner, _written(inner)
                    smooths.append(reader.spline(name, written, arguments, keywords))
                    name = written
                case ast.Call(ast.Name("C"), [inner, *arguments], keywords):
                    if name not in positions:
                        tree, (levels[k], contrasts) = (
                            inner,
                            reader.categorical(name, arguments, keywords),
                        )
                        if contrasts is not None:
                            codings[k] = partial(_with_contrasts, contrasts)
                case ast.Call(ast.Name("relevel")) if reader.is_ours("relevel"):
                    if name not in positions:  # a reference that was chosen stays under a penalty
                        codings[k] = partial(replace, reference=0)
            if name not in positions:
                positions[name] = k
                factors.append(reader.factor(name, tree))
            product.append(positions[name])
        else:
            products.append(tuple(product))
    kept = tuple(filter(None, dict.fromkeys(products)))  # s(a) takes the place of a
    return Table(
        reader.frame, tuple(factors), kept, levels, codings, {}, () in products, tuple(smooths)
    )


def _check_smooth(term: str, allowed: bool, degree: int) -> None:
    if not allowed:
        raise ValueError(
            f"the term {term} is a penalized smooth, which needs glmcore.fit_gam; "
            "for a spline with no penalty write ns() or bs()"
        )
    if degree > 1:
        raise ValueError(f"{term} is in an interaction, but a smooth must be a term of its own")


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


def _read_response(reader: Reader, response: Any, named: Named) -> None:
    text, tree = response.expr, reader.tree(response)
    match tree:
        case ast.Call(ast.Name("factor" | "as_factor" as name), [inner], []) if reader.is_ours(
            name
        ):
            tree = inner
        case ast.Call(ast.Name("C"), [inner], []):
            tree = inner
        case ast.Call(ast.Name("cbind"), [successes, failures], []):
            s, f = (f"({ast.unparse(side)})" for side in (successes, failures))
            tree = expression(f"{s} / where({s} + {f} == 0, 1, {s} + {f})")
            named["trials"] = text, expression(f"{s} + {f}")
        case ast.Call(ast.Name("cbind"), [first, _, _, *_] as counts, []):
            tree = first
            named |= {f"count of {_written(count)}": (text, count) for count in counts}
            named["trials"] = text, expression(" + ".join(f"({ast.unparse(c)})" for c in counts))
        case ast.Call(ast.Name("Surv"), arguments, keywords):
            parts = _survival_parts(text, arguments, keywords)
            named |= {name: (_written(part), part) for name, part in parts.items()}
            tree = parts["event"]
    named["y"] = text, tree


def _survival_parts(text: str, arguments: list[Any], keywords: list[Any]) -> dict[str, ast.expr]:
    """The arguments of ``Surv``, which may have R's names or those of `Survival`."""
    given = {keyword.arg: keyword.value for keyword in keywords}
    count = len(arguments) + len(keywords)
    names = ("time", "event") if count == 2 else ("start", "time", "event")
    if count == 3 and given.keys() & {"time2", "stop"}:
        in_r = {"time": "start", "time2": "time", "stop": "time"}
        given = {in_r.get(name, name): value for name, value in given.items()}
    given |= dict(zip([name for name in names if name not in given], arguments))
    if count not in (2, 3) or given.keys() != set(names):
        raise ValueError(
            f"the response is {text}, but must be Surv(time, event) or Surv(start, stop, event); "
            "only right censoring can be fitted"
        )
    return given


def _add_strata(named: Named | None, text: str, arguments: list[Any], keywords: list[Any]) -> None:
    if named is None:
        raise ValueError(
            f"the formula has {text}, which goes with a response Surv(...) and family='cox'; in "
            "other models write C() for an intercept in each group"
        )
    if keywords or not arguments:
        raise ValueError(f"the term {text} must have variables and nothing else, as strata(a, b)")
    named |= {f"strata {_written(part)}": (_written(part), part) for part in arguments}


def _written(tree: ast.expr) -> str:
    return column_of(tree) or ast.unparse(tree)


def _add_offset(named: Named, text: str, tree: ast.expr) -> None:
    if "offset" in named:
        text, tree = (
            f"{named['offset'][0]} + {text}",
            ast.BinOp(named["offset"][1], ast.Add(), tree),
        )
    named["offset"] = text, tree


def _with_contrasts(contrasts: Any, factor: Factor) -> Factor:
    """A categorical with the reference level or the contrasts that formulaic's object gives it."""
    module, levels = require("formulaic.transforms.contrasts", "formula"), list(factor.levels or ())
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    try:
        if not isinstance(contrasts, module.Contrasts):
            contrasts = module.CustomContrasts(contrasts)
        names = contrasts.get_coding_column_names(levels)
        if isinstance(contrasts, module.TreatmentContrasts):
            (reference,) = set(levels) - set(names)
            return replace(factor, reference=levels.index(reference))
        check_room(len(levels), len(levels))
        matrix = np.asarray(contrasts.get_coding_matrix(levels), dtype=float)
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"the contrasts of {factor.name} do not suit its levels, {listed(levels)}: {error}"
        ) from None
    pattern = contrasts.get_factor_format(levels).partition("[")[2].removesuffix("]")
    basis = tuple(pattern.format(field=name) for name in names)
    return replace(factor, basis=basis, contrasts=tuple(map(tuple, matrix.tolist())))
