"""From a formula to its terms, by formulaic's grammar, with an eye on what its operators do.

They work on sets of terms, but look like arithmetic: ``x**2`` is ``x``, and ``x - z`` is ``x``.
"""

import ast
import copy
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from ..backend import require
from .advice import syntax_advice
from .limits import MOST_TERMS
from .quoting import Masks, expression

_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # with which formulaic marks the place of an error


class Parsed(NamedTuple):
    """A formula's terms, none of which has been computed yet."""

    formula: Any  # formulaic's
    doubts: tuple[str, ...]
    unwritten: set[str]  # the columns that only "." brings in


def parse(
    formula: str,
    columns: Sequence[str],
    available: Sequence[str],
    is_number: Callable[[Any], bool],
    quote: Callable[[str], str] = "`{}`".format,
) -> Parsed:
    """The terms of a formula, in which ``.`` is what the response leaves of ``available``.

    ``is_number`` says whether one of formulaic's factors is known to be no categorical, and
    ``quote`` how an awkward name is to be written inside a call.
    """
    formulaic = require("formulaic", "formula")
    if not isinstance(formula, str):
        raise TypeError(f"formula is a {type(formula).__name__}, but must be text like 'y ~ x'")
    masks, parser = Masks(formula, set(columns)), formulaic.parser.DefaultFormulaParser()
    try:
        tokens = list(parser.get_tokens_from_formula(masks.formula, context={}))
        for token in tokens:
            token.token = masks.restored(token.token, quote if _is(token, "python") else str)
        tilde = next((k for k, t in enumerate(tokens) if _is(t, "operator") and "~" in t.token), 0)
        left = {name for token in tokens[:tilde] for name in names_in(token)}
        dot = [name for name in available if name not in left]
        context = {"__formulaic_variables_available__": dot, "__formulaic_variables_used_lhs__": ()}
        nodes = _bottom_up(tree := parser.get_ast_from_tokens(tokens, context=context))
        _check_size(formula, nodes, len(dot))
        watch = _Watch(set(columns) - set(dot), is_number)
        watch.attach(nodes)
        terms = parser.get_terms_from_ast(tree, context=context)
        if watch.nests:
            watch.as_in_r = True
            watch.compare(terms, parser.get_terms_from_ast(tree, context=context))
        parsed = formulaic.Formula.from_spec(terms._simplify())
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        said = error.msg if isinstance(error, SyntaxError) else _COLOUR.sub("", str(error))
        reason = masks.restored(said, "`{}`".format)
        raise ValueError(
            f"formula {formula!r} cannot be read: {reason}\n{syntax_advice(formula)}"
        ) from None
    written = {token.token for token in tokens if _is(token, "name")}
    return Parsed(parsed, tuple(dict.fromkeys(watch.doubts)), set(dot) - written)


def _is(token: Any, kind: str) -> bool:
    return token.kind.value == kind


def names_in(token: Any) -> set[str]:
    """Every name that a token may read as a column."""
    if not _is(token, "python"):
        return {token.token} if _is(token, "name") else set()
    names, stack = set(), list[ast.AST]([expression(token.token)])
    while stack:
        match node := stack.pop():
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                names.add(name)
            case ast.Call(ast.Name(), arguments, keywords):
                stack += [*arguments, *keywords]
            case _:
                if isinstance(node, ast.Name | ast.Attribute):
                    names.add(ast.unparse(node))
                stack += ast.iter_child_nodes(node)
    return names


def _bottom_up(tree: Any) -> list[Any]:
    """The operators' nodes, each after its arguments. A long sum is too deep for recursion."""
    nodes = [tree] if hasattr(tree, "operator") else []
    for node in nodes:
        nodes += [part for part in node.args if hasattr(part, "operator")]
    return nodes[::-1]


def _exponent(text: Any) -> int:
    with suppress(ValueError):
        return max(int(str(text)), 1)
    return 1  # formulaic will refuse it


def _check_size(formula: str, nodes: list[Any], dot: int) -> None:
    """Count the terms that each operator can make, before any is made."""
    sizes: dict[int, int] = {}
    for node in nodes:
        symbol, parts = node.operator.symbol, [sizes.get(id(part), 1) for part in node.args]
        size = dot if symbol == "." else parts[0] if symbol == "-" else sum(parts)
        if symbol in (":", "*"):
            size = math.prod(parts) + size * (symbol == "*")
        elif symbol in ("**", "^"):
            size, exponent = 0, node.args[1]
            while hasattr(exponent, "operator"):  # formulaic takes the first of several
                exponent = exponent.args[0] if exponent.args else 1
            for degree in range(min(_exponent(exponent), parts[0])):
                size += math.comb(parts[0], degree + 1) if size <= MOST_TERMS else 0
        if symbol in (":", "*", "**", "^") and size > MOST_TERMS:
            raise ValueError(
                f"formula {formula!r} is too large: its {symbol} makes more terms than the limit "
                f"of {MOST_TERMS:,}; lower the power, or cross fewer terms"
            )
        sizes[id(node)] = size


class _Watch:
    """Stands between formulaic and its operators, and notes those that were probably arithmetic."""

    def __init__(self, left_out: set[str], is_number: Callable[[Any], bool]) -> None:
        self.left_out, self.is_number = left_out, is_number  # columns that "." does not have
        self.doubts: list[str] = []
        self.nests = self.as_in_r = False

    def attach(self, nodes: list[Any]) -> None:
        rules = {"**": self.power, "^": self.power, "*": self.product, ":": self.product}
        rules |= {"-": self.difference, "/": self.quotient, "in": self.within}
        for node in nodes:
            if len(node.args) == 2 and (rule := rules.get(node.operator.symbol)):
                usual, node.operator = node.operator.to_terms, copy.copy(node.operator)
                node.operator.to_terms = partial(rule, usual)

    def power(self, usual: Any, base: Any, power: Any, context: Any = None) -> Any:
        exponent = _exponent(next(iter(power), 1))
        if exponent == 1:
            return usual(base, power)
        if len(terms := _without_intercept(base)) == 1:
            self.vanishes(_written(terms[0].factors), exponent)
        found = base  # one factor at a time, where formulaic tries every tuple
        for _ in range(min(exponent, len(base) + 1) - 1):
            found = type(base)(a * b for a in found for b in base)
        return found

    def product(self, usual: Any, left: Any, right: Any, context: Any = None) -> Any:
        if min(len(left), len(right)) == 1:  # (a + b) * (a + b) is a way to write (a + b) ** 2
            first, second = (
                {f for term in _without_intercept(side) for f in term.factors if f.token}
                for side in (left, right)
            )
            for factor in sorted(first & second):
                self.vanishes(_written([factor]), 2)
        return usual(left, right)

    def vanishes(self, term: str, exponent: int) -> None:
        self.doubts.append(
            f"the formula crosses {term} with itself, which gives {term} and no power of it; "
            f"write I({term}**{exponent}) for the power, or else {term} alone"
        )

    def difference(self, usual: Any, left: Any, right: Any, context: Any = None) -> Any:
        for term in _without_intercept(right):
            if term not in left and not any(f.expr in self.left_out for f in term.factors):
                name = _written(term.factors)
                self.doubts.append(
                    f"the formula removes {name}, which is not among the terms before it, so that "
                    f"does nothing; write a difference as I(a - {name}), check the spelling, or "
                    f"leave out '- {name}'"
                )
        return usual(left, right)

    def quotient(self, usual: Any, left: Any, right: Any, context: Any = None) -> Any:
        factors = [f for term in _without_intercept(left) for f in term.factors]
        nested = [f for term in _without_intercept(right) for f in term.factors]
        if factors and nested and all(map(self.is_number, factors)):
            a, b = _written(factors), _written(nested)
            self.doubts.append(
                f"{a} / {b} in a formula is no ratio, but nests {b} in the number {a}; write "
                f"I({a} / {b}) for the ratio, or else {a} + {a}:{b}"
            )
        return usual(left, right)

    def within(self, usual: Any, inner: Any, outer: Any, context: Any = None) -> Any:
        self.nests, found = True, usual(inner, outer)
        return found - outer if self.as_in_r else found

    def compare(self, ours: Any, in_r: Any) -> None:
        for terms, others in zip(ours._flatten(), in_r._flatten()):
            for name in (_written(term.factors) for term in terms - others):
                self.doubts.append(
                    f"%in% adds the term {name}, which in R it does not; write : in its place "
                    f"for R's model, or add {name} to the formula"
                )


def _without_intercept(terms: Any) -> list[Any]:
    return [term for term in terms if term.degree]


def _written(factors: Sequence[Any]) -> str:
    """A term as it would be typed."""
    bare = [f.eval_method.value != "lookup" or re.fullmatch(r"[\w.]+", f.expr) for f in factors]
    return ":".join(f.expr if is_bare else f"`{f.expr}`" for f, is_bare in zip(factors, bare))
