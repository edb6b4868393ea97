"""From a frame to an operator: an `Encoding` is learned once, and applied to any rows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..backend import Space
from ..operators.base import Operator
from ..operators.categorical import Categorical, Contrasts
from ..operators.dense import Dense
from ..operators.stack import Stack
from .factors import STRICT, Factor, Gaps
from .frames import Frame
from .limits import MOST_COLUMNS, check_room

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
        return self.design(frame.n, [values for values, _ in found], space), void

    def part(self, factors: set[int], values: list[np.ndarray]) -> tuple[np.ndarray, Operator]:
        """The terms that have any of these factors: their positions, and their columns."""
        chosen = [not factors.isdisjoint(term.factors) for term in self.terms]
        at = np.flatnonzero(np.repeat(chosen, [self.width(term) for term in self.terms]))
        terms = tuple(itertools.compress(self.terms, chosen))
        return at, Encoding(self.factors, terms).design(len(values[min(factors)]), values, Space())

    def design(self, n: int, values: list[np.ndarray], space: Space | None) -> Operator:
        """The design of ``n`` rows, from each factor's `Factor.values`."""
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


def spellings(names: Sequence[str]) -> set[str]:
    """The ways to write the product of these factors: in any order, and without spaces."""
    orders = itertools.permutations(names) if len(names) <= MOST_REORDERED else [names]
    return {squeezed(":".join(order)) for order in orders}


def squeezed(name: str) -> str:
    return "".join(name.split())
