"""From a frame to an operator, in two steps: learn an `Encoding` once, and apply it to any rows."""

import itertools
import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..backend import Space
from ..operators.base import Operator
from ..operators.categorical import Categorical, Contrasts
from ..operators.dense import Dense
from ..operators.stack import Stack
from .factors import STRICT, Factor, Gaps
from .frames import Column, Frame, Labels, as_labels, check_not_numbers
from .levels import doubts_about
from .limits import MOST_COLUMNS, MOST_TERMS, check_room
from .splines import Spline

MOST_REORDERED = 5  # factors in a term that may be named in any order; there are k! orders


class Term(NamedTuple):
    """A product of factors."""

    factors: tuple[int, ...]  # positions in `Encoding.factors`
    reduced: tuple[bool, ...]  # whether each leaves out its reference, or uses its contrasts


@dataclass(frozen=True)
class Encoding:
    """How a frame becomes a design. It holds plain values, and no rows."""

    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    # For each of those, the product in the formula that it helps to code, if that is another.
    products: tuple[tuple[int, ...], ...] = ()

    def __post_init__(self) -> None:
        widths = [self.width(term) for term in self.terms]
        if sum(widths) > MOST_COLUMNS:
            widest = self.terms[widths.index(max(widths))]
            name = ":".join(self.factors[k].name for k in widest.factors)
            raise MemoryError(
                f"the term {name} would have {max(widths):,} columns, and the limit for all terms "
                f"together is {MOST_COLUMNS:,}; merge levels"
            )

    @classmethod
    def of_numbers(cls, names: Sequence[str]) -> "Encoding":
        """These columns as they are."""
        terms = tuple(Term((k,), (False,)) for k in range(len(names)))
        return cls(tuple(Factor(name, name) for name in names), terms)

    @property
    def is_plain(self) -> bool:
        """Whether the design is the frame's own columns, so that an array can stand for it."""
        as_is = all(isinstance(f.source, str) and f.levels is None for f in self.factors)
        return as_is and all(len(term.factors) == 1 for term in self.terms)

    def width(self, term: Term) -> int:
        return math.prod(self.factors[k].width(reduced) for k, reduced in zip(*term))

    def positions(self, coded: bool = False) -> dict[tuple[int, ...], list[int]]:
        """The columns of each product of factors: as the formula has it, or as it is ``coded``."""
        products = [term.factors for term in self.terms]
        found: dict[tuple[int, ...], list[int]] = {}
        start = 0
        for product, term in zip(products if coded else self.products or products, self.terms):
            found.setdefault(product, []).extend(range(start, start := start + self.width(term)))
        return found

    def names(self) -> tuple[str, ...]:
        """A name for each column. In a term, earlier factors vary faster, and levels fastest."""
        names = []
        for term in self.terms:
            labels = [self.factors[k].labels(reduced) for k, reduced in zip(*term)]
            numeric = [self.factors[k].levels is None for k in term.factors]
            order = sorted(range(len(labels)), key=numeric.__getitem__)[::-1]
            for parts in itertools.product(*(labels[i] for i in order)):
                names.append(":".join(part for _, part in sorted(zip(order, parts))))
        return tuple(names)

    def apply(
        self, frame: Frame, space: Space | None = None, gaps: Gaps = STRICT
    ) -> tuple[Operator, np.ndarray]:
        """The design of any rows, and those of them whose ``gaps`` leave nothing to predict.

        Columns are matched by name, and levels by value. Unless ``space`` says, the design is in
        float32 if all of its numbers are, and else in float64.
        """
        found = [factor.lenient_values(frame, gaps) for factor in self.factors]
        void = np.any([np.zeros(frame.n, bool), *(rows for _, rows in found)], axis=0)
        return self._design(frame.n, [values for values, _ in found], space), void

    def part(self, factors: set[int], values: list[np.ndarray]) -> tuple[np.ndarray, Operator]:
        """The terms that have any of these factors: their positions, and their columns."""
        chosen = [not factors.isdisjoint(term.factors) for term in self.terms]
        at = np.flatnonzero(np.repeat(chosen, [self.width(term) for term in self.terms]))
        terms = tuple(itertools.compress(self.terms, chosen))
        return at, Encoding(self.factors, terms)._design(len(values[min(factors)]), values, Space())

    def _design(self, n: int, values: list[np.ndarray], space: Space | None) -> Operator:
        dtypes = {v.dtype for f, v in zip(self.factors, values) if f.levels is None}
        dtypes -= {np.dtype(bool)}
        single = dtypes and dtypes <= {np.dtype(np.float32), np.dtype(np.float16)}
        space = space or Space.of(np.empty(0, dtype=np.float32 if single else np.float64))
        pieces = [piece for term in self.terms for piece in self._pieces(term, values, space)]
        blocks: list[Operator] = []
        for is_operator, run in itertools.groupby(pieces, lambda p: isinstance(p, Operator)):
            members = list(run)
            blocks += members if is_operator else [_dense(members, n, space)]
        if len(blocks) > 1:
            return Stack(blocks)
        return blocks[0] if blocks else _dense([], n, space)

    def _pieces(self, term: Term, values: list[np.ndarray], space: Space) -> Iterator[Any]:
        """A term's columns: vectors if it has only numbers, and otherwise operators."""
        numeric, categorical = [], []
        for k, reduced in zip(*term):
            factor, value = self.factors[k], values[k]
            if factor.levels is not None:
                categorical.append((factor, value, reduced))
            else:
                skip = factor.reference if reduced else None
                numeric.append([v for j, v in enumerate(np.atleast_2d(value.T)) if j != skip])
        check_room(len(values[term.factors[0]]), math.prod(map(len, numeric)))
        codes, width, coding = _cells(categorical) if categorical else (None, 1, None)
        for vectors in itertools.product(*numeric[::-1]) if width else ():
            product = reduce(np.multiply, map(space.asarray, vectors)) if vectors else None
            if codes is None:
                yield product
            else:
                onehot = Categorical(codes, width, space, None if product is None else 1 * product)
                yield onehot if coding is None else Contrasts(onehot, space.asarray(coding))


def _cells(parts: list[tuple[Factor, np.ndarray, bool]]) -> tuple[np.ndarray, int, Any]:
    """Each row's cell in a table of several categoricals, the cells' number, and any contrasts."""
    joint: Any = 0
    outside: Any = np.False_
    width, codings = 1, []
    for factor, codes, reduced in parts:
        size, outside = len(factor.levels or ()), outside | (codes < 0)
        if reduced and not factor.contrasts:
            outside = outside | (codes == factor.reference)
            codes, size = codes - (codes > factor.reference), size - 1
        codings.append((size, factor.contrasts if reduced else None))
        joint, width = joint + width * codes, width * size
    joint = np.where(outside, width, joint) if outside.any() else joint
    if not any(contrasts for _, contrasts in codings):
        return np.asarray(joint, dtype=np.intp), width, None
    check_room(width, width)
    matrices = [np.array(contrasts) if contrasts else np.eye(size) for size, contrasts in codings]
    return np.asarray(joint, dtype=np.intp), width, reduce(np.kron, matrices[::-1])


def _dense(vectors: list[np.ndarray], n: int, space: Space) -> Dense:
    check_room(n, len(vectors))
    return Dense(np.stack(vectors).T if vectors else space.zeros(n, 0), space)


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
        return encoding, encoding._design(self.frame.n, values, space), doubts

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


def spellings(names: Sequence[str]) -> set[str]:
    """The ways to write the product of these factors: in any order, and without spaces."""
    orders = itertools.permutations(names) if len(names) <= MOST_REORDERED else [names]
    return {squeezed(":".join(order)) for order in orders}


def squeezed(name: str) -> str:
    return "".join(name.split())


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
