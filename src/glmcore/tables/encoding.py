"""From a frame to an operator, in two steps: learn an `Encoding` once, and apply it to any rows."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..backend import Space
from ..operators.base import Operator
from ..operators.categorical import Categorical, Contrasts
from ..operators.dense import Dense
from ..operators.stack import Stack
from .factors import Factor, check_complete
from .frames import Column, Frame, Labels, as_labels, check_not_numbers

MOST_COLUMNS = 10**7  # of one term: beyond this, its names alone take gigabytes


class Term(NamedTuple):
    """A product of factors."""

    factors: tuple[int, ...]  # positions in `Encoding.factors`
    reduced: tuple[bool, ...]  # whether each leaves out its reference, or uses its contrasts


@dataclass(frozen=True)
class Encoding:
    """How a frame becomes a design. It holds plain values, and no rows."""

    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    offset: Factor | None = None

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

    def check_size(self) -> None:
        for term in self.terms:
            width = math.prod(len(self.factors[k].labels(reduced)) for k, reduced in zip(*term))
            if width > MOST_COLUMNS:
                name = ":".join(self.factors[k].name for k in term.factors)
                raise MemoryError(f"the term {name} would have {width:,} columns; merge levels")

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

    def apply(self, frame: Frame, space: Space | None = None) -> Operator:
        """The design of any rows. Columns are matched by name, and levels by value.

        Unless ``space`` says, it is in float32 if all of its numbers are, and else in float64.
        """
        check_complete(frame, self.factors)
        return self._design(frame, [factor.read(frame) for factor in self.factors], space)

    def _design(self, frame: Frame, columns: Sequence[Column], space: Space | None) -> Operator:
        values = [
            factor.numbers(column, frame) if factor.levels is None else factor.codes(column, frame)
            for factor, column in zip(self.factors, columns)
        ]
        dtypes = {v.dtype for f, v in zip(self.factors, values) if f.levels is None}
        dtypes -= {np.dtype(bool)}
        single = dtypes and dtypes <= {np.dtype(np.float32), np.dtype(np.float16)}
        space = space or Space.of(np.empty(0, dtype=np.float32 if single else np.float64))
        pieces = [piece for term in self.terms for piece in self._pieces(term, values, space)]
        blocks: list[Operator] = []
        for is_operator, run in itertools.groupby(pieces, lambda p: isinstance(p, Operator)):
            members = list(run)
            blocks += members if is_operator else [_dense(members, frame.n, space)]
        if len(blocks) > 1:
            return Stack(blocks)
        return blocks[0] if blocks else _dense([], frame.n, space)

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
    width, outside, codings = 1, np.False_, []
    for factor, codes, reduced in parts:
        size = len(factor.levels or ())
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


def check_room(rows: int, columns: int) -> None:
    """Refuse a dense matrix that is larger than the machine's memory, before allocating it."""
    if hasattr(os, "sysconf"):
        needed, room = 8 * rows * columns, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if needed > room:
            raise MemoryError(
                f"the design needs a dense {rows:,} x {columns:,} matrix, {needed / 1e9:,.0f} GB; "
                "pass categorical columns in place of their dummies, or a sparse matrix"
            )


@dataclass(frozen=True)
class Table:
    """A frame, and the model that is to be learned from it."""

    frame: Frame
    factors: tuple[Factor, ...]
    products: tuple[tuple[int, ...], ...]  # each term's positions in ``factors``
    # Factors that are categorical whatever their type, with their levels unless the rows tell.
    levels: Mapping[int, Sequence[Any] | None] = field(default_factory=dict)
    codings: Mapping[int, Any] = field(default_factory=dict)  # functions that set its contrasts
    vectors: Mapping[str, Factor] = field(default_factory=dict)  # y, weights and offset, if named

    @classmethod
    def of(cls, frame: Frame, levels: Mapping[str, Sequence[Any]] | None = None) -> "Table":
        """Every column as a term. ``levels`` fixes those of some columns, whatever the rows."""
        check_room(frame.n, len(frame.names) // 2)  # pandas can hold more, as sparse columns
        factors = tuple(Factor(name, name) for name in frame.names)
        known = {frame.names.index(name): values for name, values in (levels or {}).items()}
        return cls(frame, factors, tuple((k,) for k in range(len(factors))), known)

    def learn(
        self, penalized: bool, intercept: bool = True, space: Space | None = None
    ) -> tuple[Encoding, Operator]:
        """The encoding of these rows, which must be complete, and their design."""
        learned = [self._learn_factor(k, penalized) for k in range(len(self.factors))]
        factors = tuple(factor for factor, _ in learned)
        # A penalty tells redundant columns apart, and treats all levels alike only if all stay.
        reducible = {
            k
            for k, factor in enumerate(factors)
            if factor.reference is not None and (not penalized or k in self.codings)
        }
        terms = _independent_terms(self.products, reducible, intercept)
        offset = self.vectors["offset"].learn(self.frame)[0] if "offset" in self.vectors else None
        encoding = Encoding(factors, terms, offset)
        encoding.check_size()
        return encoding, encoding._design(self.frame, [column for _, column in learned], space)

    def _learn_factor(self, k: int, penalized: bool) -> tuple[Factor, Column]:
        factor, column = self.factors[k].learn(self.frame)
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
    products: Sequence[tuple[int, ...]], reducible: set[int], intercept: bool
) -> tuple[Term, ...]:
    """Code each product so that it adds only what the earlier ones do not span.

    In full, a reducible factor spans the constant and its reduced columns. So a product spans one
    piece for each subset of its reducible factors. The new pieces are kept, and two that differ
    in one reduced factor are joined into one that has that factor in full.
    """
    spanned: set[frozenset[int]] = {frozenset()} if intercept else set()
    terms = []
    for product in products:
        optional = [k for k in product if k in reducible]
        pieces: list[dict[int, bool]] = []
        for size in range(len(optional) + 1):
            for subset in itertools.combinations(optional, size):
                piece = {k: k in subset for k in product if k in subset or k not in optional}
                if frozenset(piece) not in spanned:
                    spanned.add(frozenset(piece))
                    _join(pieces, piece)
        terms += [Term(tuple(piece), tuple(piece.values())) for piece in pieces]
    return tuple(terms)


def _join(pieces: list[dict[int, bool]], piece: dict[int, bool]) -> None:
    for k in [k for k, reduced in piece.items() if reduced]:
        without = {m: reduced for m, reduced in piece.items() if m != k}
        if without in pieces:
            pieces.remove(without)
            return _join(pieces, piece | {k: False})
    return pieces.append(piece)
