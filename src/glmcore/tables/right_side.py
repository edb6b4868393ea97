"""The right side of a formula: its factors, and the calls that say more than a value."""

import ast
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend import require
from .factors import Factor
from .frames import listed
from .limits import check_room
from .reader import Named, Reader, written
from .splines import Spline
from .table import Table


def read_right_side(
    reader: Reader, terms: list[list[Any]], named: Named | None, smooth: bool
) -> Table:
    """The table of these terms. Offsets and strata go to ``named``, which only a first part has."""
    side = _Side(reader, named, smooth)
    found = ([side.position(part, len(term)) for part in term] for term in terms)
    products = [tuple(product) for product in found if None not in product]
    kept: Any = tuple(filter(None, dict.fromkeys(products)))  # s(a) takes the place of a
    return Table(
        reader.frame,
        tuple(side.factors),
        kept,
        side.levels,
        side.codings,
        intercept=() in products,
        smooths=tuple(side.smooths),
    )


class _Side:
    """Gathers the fields of a `Table`, a factor at a time."""

    def __init__(self, reader: Reader, named: Named | None, smooth: bool) -> None:
        self.reader, self.named, self.allows_smooths = reader, named, smooth
        self.is_survival = "time" in (named or {})
        self.positions: dict[str, int] = {}
        self.factors: list[Factor] = []
        self.levels: dict[int, Any] = {}
        self.codings: dict[int, Callable[[Factor], Factor]] = {}
        self.smooths: list[Spline] = []

    def position(self, part: Any, degree: int) -> int | None:
        """Of one of a term's ``degree`` factors. None if the term has no coefficient."""
        name, tree = part.expr, self.reader.tree(part)
        match tree:
            case ast.Call(ast.Name("offset"), [inner], []) if degree == 1:
                _add_offset(self.named, name, inner)
                return None
            case ast.Call(ast.Name("strata"), arguments, keywords) if (
                self.is_survival or not self.reader.is_callers("strata")
            ):
                _add_strata(self.named if self.is_survival else None, name, arguments, keywords)
                return None if degree == 1 else self._by_stratum(name, arguments)
            case ast.Call(ast.Name("cluster"), [inner], []) if self.is_survival:
                raise ValueError(
                    f"the formula has {name}, but clusters change only the errors; leave it "
                    f"out, and ask for summary(kind='cluster', clusters={ast.unparse(inner)!r})"
                )
            case ast.Call(ast.Name("s"), [inner, *arguments], keywords) if (
                self.allows_smooths or not self.reader.is_callers("s")
            ):
                self._check_smooth(name, degree)
                self.smooths.append(self.reader.spline(name, written(inner), arguments, keywords))
                return self._add(written(inner), inner)
            case ast.Call(ast.Name("C"), [inner, *arguments], keywords) if (
                name not in self.positions
            ):
                levels, contrasts = self.reader.categorical(name, arguments, keywords)
                self.levels[k := self._add(name, inner)] = levels
                if contrasts is not None:
                    self.codings[k] = partial(_with_contrasts, contrasts)
            case ast.Call(ast.Name("relevel")) if self.reader.is_ours("relevel"):
                # A reference that was chosen stays under a penalty.
                self.codings[self._add(name, tree)] = partial(replace, reference=0)
        return self._add(name, tree)

    def _add(self, name: str, tree: ast.expr) -> int:
        """The position of the factor with this name, which is made if it is new."""
        if name not in self.positions:
            self.positions[name] = len(self.factors)
            self.factors.append(self.reader.factor(name, tree))
        return self.positions[name]

    def _by_stratum(self, name: str, arguments: list[ast.expr]) -> int:
        """In an interaction the strata are a categorical, so that each gets a coefficient."""
        if len(arguments) > 1:
            raise ValueError(
                f"{name} is in an interaction, where it takes one variable; write "
                "strata(a):strata(b) for strata(a, b)"
            )
        self.levels[k := self._add(name, arguments[0])] = None
        return k

    def _check_smooth(self, term: str, degree: int) -> None:
        if not self.allows_smooths:
            raise ValueError(
                f"the term {term} is a penalized smooth, which needs glmcore.fit_gam; "
                "for a spline with no penalty write ns() or bs()"
            )
        if degree > 1:
            raise ValueError(f"{term} is in an interaction, but a smooth must be a term of its own")


def _add_strata(named: Named | None, text: str, arguments: list[Any], keywords: list[Any]) -> None:
    if named is None:
        raise ValueError(
            f"the formula has {text}, which goes with a response Surv(...) and family='cox'; in "
            "other models write C() for an intercept in each group"
        )
    if keywords or not arguments:
        raise ValueError(f"the term {text} must have variables and nothing else, as strata(a, b)")
    named |= {f"strata {written(part)}": (written(part), part) for part in arguments}


def _add_offset(named: Named | None, term: str, tree: ast.expr) -> None:
    if named is None:
        raise ValueError(f"{term} comes after '|', but belongs to the first part")
    text = term[len("offset(") : -1]
    if "offset" in named:
        earlier_text, earlier = named["offset"]
        text, tree = f"{earlier_text} + {text}", ast.BinOp(earlier, ast.Add(), tree)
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
