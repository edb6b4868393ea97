"""Reading a formula: formulaic finds its terms, and each factor is tied to the frame's columns."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import require
from .encoding import Table, check_room
from .expressions import FUNCTIONS, STATEFUL, Code, Expression, column_of, unknown_part
from .factors import Factor
from .frames import Frame, is_series, listed, plain
from .splines import Spline

_QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")
_KNOWN = ("I", *FUNCTIONS, *STATEFUL)
_ELSEWHERE = ("builtins", "math", "numpy", "formulaic", "patsy")  # their log or bs is ours


Named = dict[str, tuple[str, ast.expr]]  # for each vector, what the caller wrote and its meaning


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
    reader = _Reader(frame, context)
    named, taken = reader.vectors(texts)
    available = [name for name in frame.names if name not in {*taken, *reserved}]
    response, sides = _parse(formula, available, parts)
    _read_response(response.expr, reader.tree(response), named)
    first, *others = (
        _read_terms(reader, terms, None if k else named, smooth) for k, terms in enumerate(sides)
    )
    return [replace(first, vectors=reader.factors(named)), *others]


def read_columns(
    frame: Frame, context: Mapping[str, Any], texts: Mapping[str, str], reserved: Sequence[str] = ()
) -> Table:
    """`read_formula` for a frame alone: each column that has no other use is a term."""
    reader = _Reader(frame, context)
    named, taken = reader.vectors(texts)
    return replace(Table.of(frame, without={*taken, *reserved}), vectors=reader.factors(named))


def _read_terms(
    reader: "_Reader", terms: list[list[Any]], named: Named | None, smooth: bool
) -> Table:
    positions: dict[str, int] = {}
    factors: list[Factor] = []
    products, levels, codings, smooths = [], {}, {}, []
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
                case ast.Call(ast.Name("s"), [inner, *arguments], keywords) if (
                    smooth or not callable(reader.context.get("s"))
                ):
                    _check_smooth(name, smooth, len(term))
                    tree, written = inner, column_of(inner) or ast.unparse(inner)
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


def _parse(formula: str, available: list[str], parts: int) -> tuple[Any, list[list[list[Any]]]]:
    """The response and each part's terms, as formulaic's factors. The intercept has none."""
    formulaic = require("formulaic", "formula")
    if not isinstance(formula, str):
        raise TypeError(f"formula is a {type(formula).__name__}, but must be text like 'y ~ x'")
    try:
        context = {"__formulaic_variables_available__": available}
        parsed = formulaic.Formula.from_spec(formula, context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ValueError(
            f"formula {formula!r} cannot be read: {reason}\n"
            "A column with an unusual name goes in backticks, or in Q('...')"
        ) from None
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


def _read_response(text: str, tree: ast.expr, named: Named) -> None:
    match tree:
        case ast.Call(ast.Name("C"), [inner], []):
            tree = inner
        case ast.Call(ast.Name("cbind"), [successes, failures], []):
            s, f = (f"({ast.unparse(side)})" for side in (successes, failures))
            tree = _expression(f"{s} / where({s} + {f} == 0, 1, {s} + {f})")
            named["trials"] = text, _expression(f"{s} + {f}")
    named["y"] = text, tree


def _add_offset(named: Named, text: str, tree: ast.expr) -> None:
    if "offset" in named:
        text, tree = (
            f"{named['offset'][0]} + {text}",
            ast.BinOp(named["offset"][1], ast.Add(), tree),
        )
    named["offset"] = text, tree


def _expression(text: str) -> ast.expr:
    text = _QUOTED.sub(lambda found: found[1] or f"Q({found[2]!r})", text)
    return ast.parse(text.strip(), mode="eval").body


class _Reader:
    """Turns what the caller wrote into text that needs only the frame.

    Whatever mentions no column is worked out now: plain values are written into the text, so that
    a fit holds on to nothing of the caller's but the functions that it calls.
    """

    def __init__(self, frame: Frame, context: Mapping[str, Any]) -> None:
        self.frame, self.context = frame, context

    @property
    def transforms(self) -> Mapping[str, Any]:
        return require("formulaic.transforms", "formula").TRANSFORMS

    def vectors(self, texts: Mapping[str, str]) -> tuple[Named, set[Any]]:
        """The meaning of each text, and the columns that they read."""
        named = {
            name: (text, self.column_or_expression(text, name)) for name, text in texts.items()
        }
        return named, {column_of(node) for _, tree in named.values() for node in ast.walk(tree)}

    def factors(self, named: Named) -> dict[str, Factor]:
        return {name: self.factor(*pair) for name, pair in named.items()}

    def tree(self, factor: Any) -> ast.expr:
        if factor.eval_method.value == "literal":
            raise ValueError(f"the formula has the number {factor.expr}; put arithmetic in I()")
        lookup = factor.eval_method.value == "lookup"
        return _expression(f"Q({factor.expr!r})" if lookup else factor.expr)

    def column_or_expression(self, text: str, name: str) -> ast.expr:
        try:
            tree = _expression(f"Q({text!r})" if text in self.frame else text)
        except SyntaxError:
            tree = ast.Constant(None)
        tree = self._with_columns(tree)
        if not any(map(column_of, ast.walk(tree))):
            raise ValueError(f"{name} is {text!r}, which is not among {self._columns()}")
        return tree

    def factor(self, term: str, tree: ast.expr) -> Factor:
        tree, names = self._with_columns(tree), dict[str, Any]()
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise ValueError(f"the term {term} has ^, which in Python is no power; write **")
        if not any(map(column_of, ast.walk(tree))):
            raise ValueError(f"the term {term} uses none of {self._columns()}")
        own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        stores = (n for n in ast.walk(tree) if isinstance(getattr(n, "ctx", None), ast.Store))
        own |= {node.id for node in stores if isinstance(node, ast.Name)}
        tree = self._settled(tree, term, own, names)
        for name in filter(None, map(column_of, ast.walk(tree))):
            if name not in self.frame:
                raise ValueError(f"the formula has {name!r}, which is not among {self._columns()}")
        if (column := column_of(tree)) is not None:
            return Factor(term, column)
        text = ast.unparse(tree)
        return Factor(term, Code(text, term, names) if unknown_part(tree) else Expression(text))

    def categorical(self, term: str, arguments: list[Any], keywords: list[Any]) -> tuple[Any, Any]:
        """The levels and the contrasts that the further arguments of ``C`` ask for."""

        def options(contrasts: Any = None, *, levels: Any = None) -> tuple[Any, Any]:
            return None if levels is None else tuple(map(plain, levels)), contrasts

        call = ast.Call(ast.Name("C", ast.Load()), arguments, keywords)
        codings = {k: v for k, v in self.transforms.items() if k[0].isupper() or k == "contr"}
        return self._evaluate(call, term, codings | {"C": options})

    def spline(self, term: str, column: str, arguments: list[Any], keywords: list[Any]) -> Spline:
        """The smooth that the further arguments of ``s`` ask for. ``k`` is mgcv's word for df."""
        if any(column_of(self._with_columns(a)) for a in arguments):
            raise ValueError(f"the term {term} has several columns, but a smooth has one")
        keywords = [ast.keyword("df" if k.arg == "k" else k.arg, k.value) for k in keywords]
        if unknown := {k.arg for k in keywords} - {"df", "degree", "cyclic", "bounds", "knots"}:
            raise ValueError(
                f"the term {term} has {unknown.pop()}, but s() takes df, degree, cyclic, bounds "
                "and knots, as glmcore.Spline does"
            )
        call = ast.Call(ast.Name("s", ast.Load()), arguments, keywords)
        return self._evaluate(call, term, {"s": partial(Spline, column)})

    def _with_columns(self, node: Any) -> Any:
        """Write each name of a column as ``Q('name')``, unless it is called."""
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in self.frame:
            is_read = isinstance(node.ctx, ast.Load)
            return _expression(f"Q({ast.unparse(node)!r})") if is_read else node
        if isinstance(node, ast.Lambda):  # its arguments may hide columns
            return node
        called = node.func if isinstance(getattr(node, "func", None), ast.Name) else None
        return _map_children(
            node, lambda part: part if part is called else self._with_columns(part)
        )

    def _settled(self, node: Any, term: str, own: set[str], names: dict[str, Any]) -> Any:
        """Replace each part that reads no column by its value, or by a name in ``names``."""
        if column_of(node) is not None or isinstance(node, ast.Constant):
            return node
        varies = any(column_of(n) or getattr(n, "id", None) in own for n in ast.walk(node))
        if varies or not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice):
            called = getattr(node, "func", None)
            is_ours = isinstance(called, ast.Name) and self._is_ours(called.id)
            return _map_children(
                node,
                lambda n: n if is_ours and n is called else self._settled(n, term, own, names),
            )
        value = self._evaluate(node, term)
        for name in _KNOWN:
            if value is FUNCTIONS.get(name, self.transforms.get(name)):
                return ast.Name(name, ast.Load())
        shape = (len(value),) if is_series(value) else getattr(value, "shape", None)
        if isinstance(shape, tuple) and shape[:1] == (self.frame.n,):
            raise ValueError(
                f"the term {term} takes {ast.unparse(node)} from outside the frame, so it could "
                "not be found for new rows; make it a column of the frame"
            )
        if (literal := _literal(value)) is not None:
            return _expression(literal)
        names[f"_{len(names)}"] = value
        return ast.Name(f"_{len(names) - 1}", ast.Load())

    def _is_ours(self, name: str) -> bool:
        """Whether a call of this name is a known transform, and not the caller's own function."""
        theirs = self.context.get(name)
        module = str(getattr(theirs, "__module__", "numpy")).partition(".")[0]
        return name in _KNOWN and (not callable(theirs) or module in _ELSEWHERE)

    def _evaluate(self, node: ast.expr, term: str, first: Any = None) -> Any:
        known = {**self.transforms, **FUNCTIONS, **self.context, **(first or {})}
        used = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
        try:
            return eval(ast.unparse(node), {name: known[name] for name in used if name in known})
        except NameError as error:
            raise ValueError(
                f"the term {term} has {error.name!r}, which is neither a function or variable "
                f"that is in scope nor among {self._columns()}"
            ) from None
        except Exception as error:
            raise ValueError(f"the term {term} cannot be computed ({error!r})") from error

    def _columns(self) -> str:
        return f"the columns of {self.frame.name}: {listed(self.frame.names)}"


def _map_children(node: ast.AST, change: Any) -> Any:
    fields = {}
    for name, value in ast.iter_fields(node):
        if isinstance(value, list):
            value = [change(item) if isinstance(item, ast.AST) else item for item in value]
        fields[name] = change(value) if isinstance(value, ast.AST) else value
    return type(node)(**fields)


def _literal(value: Any) -> str | None:
    """Python text for a number, a string, or a sequence of those."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        value = value.tolist()
    if type(value) in (list, tuple, range):
        items = [_literal(item) for item in value]
        text = "".join(f"{item}, " for item in items)
        return None if None in items else f"({text})" if type(value) is tuple else f"[{text}]"
    return repr(value) if value is None or type(value) in (bool, int, float, str) else None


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
