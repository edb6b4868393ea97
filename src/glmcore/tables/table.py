"""Learning an `Encoding` from a frame: the levels, and which columns each term keeps."""

import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..backend import Space
from ..operators.base import Operator
from .encoding import Encoding, Term
from .factors import Factor
from .frames import Frame
from .levels import check_not_numbers, doubts_about
from .limits import MOST_TERMS, check_room
from .splines import Spline
from .values import Column, Labels, as_labels


@dataclass(frozen=True)
class Table:
    """A frame, and the model that is to be learned from it."""

    frame: Frame
    factors: tuple[Factor, ...]
    products: tuple[tuple[int, ...], ...]  # each term's positions in ``factors``
    # Factors that are categorical whatever their type, with their levels unless the rows tell.
    levels: Mapping[int, Sequence[Any] | None] = field(default_factory=dict)
    codings: Mapping[int, Any] = field(default_factory=dict)  # functions that set its contrasts
    vectors: Mapping[str, Factor] = field(default_factory=dict)  # y, weights and so on, if named
    intercept: bool = True  # False if a formula takes it away
    smooths: tuple[Spline, ...] = ()
    doubts: tuple[str, ...] = ()  # about the formula

    @classmethod
    def of(cls, frame: Frame, without: Container[str] = ()) -> "Table":
        """Each column as a term."""
        names = [name for name in frame.names if name not in without]
        check_room(frame.n, len(names) // 2)  # pandas can hold more, as sparse columns
        factors = tuple(Factor(name, name) for name in names)
        return cls(frame, factors, tuple((k,) for k in range(len(factors))))

    def learn(
        self,
        penalizes: Callable[[Sequence[str]], bool],
        intercept: bool = True,
        space: Space | None = None,
    ) -> tuple[Encoding, Operator, list[str]]:
        """The encoding of these rows, which must be complete, their design, and any doubts.

        ``penalizes`` says whether the product of the factors with these names has a penalty.
        """
        found = [factor.learn(self.frame) for factor in self.factors]
        encoding, columns, doubts = self.encode(found, self.frame.n, penalizes, intercept)
        values = [f.values(column, self.frame) for f, column in zip(encoding.factors, columns)]
        return encoding, encoding.design(self.frame.n, values, space), doubts

    def encode(
        self,
        found: Sequence[tuple[Factor, Column]],
        n: int,
        penalizes: Callable[[Sequence[str]], bool],
        intercept: bool,
    ) -> tuple[Encoding, list[Column], list[str]]:
        """`learn`, from each learned factor and the values, or just the levels, of ``n`` rows."""
        penalized = {p for p in self.products if penalizes([self.factors[k].name for k in p])}
        free = {k for product in self.products if product not in penalized for k in product}
        learned = [self._with_levels(k, *pair, k not in free) for k, pair in enumerate(found)]
        factors = tuple(factor for factor, _ in learned)
        reducible = {k for k, factor in enumerate(factors) if factor.reference is not None}
        coded = _independent_terms(self.products, penalized, reducible, self.codings, intercept)
        encoding = Encoding(factors, tuple(t for t, _ in coded), tuple(p for _, p in coded))
        doubts = list(self.doubts)
        for k, (factor, column) in enumerate(learned):
            if isinstance(column, Labels) and self.levels.get(k) is None:
                labels = column._replace(declared=column.declared or k in self.levels)
                what = factor.describe(self.frame)
                doubts += doubts_about(labels, factor.levels or (), n, what)
        return encoding, [column for _, column in learned], doubts

    def _with_levels(
        self, k: int, factor: Factor, column: Column, penalized: bool
    ) -> tuple[Factor, Column]:
        if k not in self.levels:
            if not isinstance(column, Labels):
                return factor, column
            check_not_numbers(column, factor.describe(self.frame))
        elif factor.basis is not None:
            raise ValueError(f"the term {factor.name} has several columns, but C() takes one")
        elif not isinstance(column, Labels) and column.dtype.kind not in "Mm":
            column = factor.numbers(column, self.frame)
        labels, levels = as_labels(column), self.levels.get(k)
        if levels is None:  # with no penalty, a level that no row has cannot be estimated
            levels = labels.values if labels.declared and penalized else labels.present()
        factor = replace(factor, levels=tuple(dict.fromkeys(levels)), reference=0)
        return self.codings[k](factor) if k in self.codings else factor, labels


def _independent_terms(
    products: Sequence[tuple[int, ...]],
    penalized: set[tuple[int, ...]],
    reducible: set[int],
    contrasted: Container[int],
    intercept: bool,
) -> list[tuple[Term, tuple[int, ...]]]:
    """Code each product so that it adds only what the earlier ones do not span.

    In full, a reducible factor spans the constant and its reduced columns. So a product spans one
    piece for each subset of its reducible factors. The new pieces are kept, and two that differ
    in one reduced factor are joined into one that has that factor in full.

    A penalty tells redundant columns apart, and treats all levels alike only if all stay. So a
    penalized product reduces only the factors whose contrasts the caller chose.
    """
    coded: set[frozenset[int]] = {frozenset()} if intercept else set()
    spanned, terms = set(coded), []
    for product in products:
        optional, known = [k for k in product if k in reducible], spanned
        if product in penalized:
            if len(penalized) < len(products):
                spanned.update(map(frozenset, _pieces_of(product, optional)))
            optional, known = [k for k in optional if k in contrasted], coded
        pieces: list[dict[int, bool]] = []
        for piece in _pieces_of(product, optional):
            if frozenset(piece) not in known:
                coded.add(frozenset(piece))
                spanned.add(frozenset(piece))
                _join(pieces, piece)
        terms += [(Term(tuple(piece), tuple(piece.values())), product) for piece in pieces]
    return terms


def _pieces_of(product: tuple[int, ...], optional: list[int]) -> Iterator[dict[int, bool]]:
    if 2 ** len(optional) > MOST_TERMS:
        raise MemoryError(
            f"a term crosses {len(optional)} categoricals, and so holds more interactions than the "
            f"limit of {MOST_TERMS:,}; cross fewer"
        )
    for size in range(len(optional) + 1):
        for subset in itertools.combinations(optional, size):
            yield {k: k in subset for k in product if k in subset or k not in optional}


def _join(pieces: list[dict[int, bool]], piece: dict[int, bool]) -> None:
    for k in [k for k, reduced in piece.items() if reduced]:
        without = {m: reduced for m, reduced in piece.items() if m != k}
        if without in pieces:
            pieces.remove(without)
            return _join(pieces, piece | {k: False})
    return pieces.append(piece)
