"""What a refit leaves out: the zeros, and the reference levels that a penalty did without.

In full, a factor spans the constant and its levels other than the reference. So a term spans one
*piece* for each subset of such factors, and a column belongs to the piece of those in which it is
not at the reference. Where earlier terms span a piece, its columns add nothing.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress, product

import numpy as np

from ..backend import Array, to_numpy
from ..families import Cox
from ..tables.encoding import Encoding, Term
from ..tables.factors import Factor
from .optimum import Optimum

Piece = frozenset[int]  # positions in `Encoding.factors`


def left_out(optimum: Optimum) -> Array:
    """The parameters that a refit holds at zero. A group is kept whole, with levels too many."""
    zero = optimum.penalty.kinked & (optimum.theta == 0)
    setup, model = optimum.setup, optimum.setup.data.description
    predictor, xp = model.predictors[0], optimum.space.xp
    if optimum.penalty.groups is None or (encoding := predictor.columns.encoding) is None:
        return zero
    lower, upper = optimum.penalty.bounds
    # A cell with no rows is zero, and yet takes nothing from the span of its term.
    free = to_numpy(setup.empty | (~zero & xp.isinf(lower) & xp.isinf(upper)))
    has_constant, found = predictor.intercept or isinstance(model.family, Cox), np.zeros_like(free)
    for layout in setup.layouts if setup.single is not None else setup.layouts[:1]:  # of classes
        own = ..., slice(layout.first, layout.first + layout.p)
        found[own] = _redundant(encoding, free[own], has_constant)
    return zero | (optimum.space.asarray(1.0 * found) != 0)


def _redundant(encoding: Encoding, free: np.ndarray, has_constant: bool) -> np.ndarray:
    """The columns ``(..., p)`` that change no prediction, in terms that are ``free`` as a whole."""
    found, start = np.zeros_like(free), 0
    spanned: dict[Piece, np.ndarray] = defaultdict(lambda: np.zeros(free.shape[:-1], bool))
    spanned[Piece()] |= has_constant
    for term in encoding.terms:
        own = ..., slice(start, start := start + encoding.width(term))
        is_whole = free[own].all(axis=-1)
        contrasted = [k for k, reduced in zip(*term) if reduced and encoding.factors[k].contrasts]
        for piece, columns in _pieces(encoding, term):
            found[own] |= (is_whole & spanned[piece])[..., None] & columns
            spans = is_whole
            for k in contrasted:  # contrasts span the levels only together with the constant
                spans = spans & spanned[piece - {k}] & _is_complete(encoding.factors[k])
            spanned[piece] |= spans
    return found


def _is_complete(factor: Factor) -> bool:
    """Whether its contrasts tell all levels apart. The caller's own may be too few."""
    matrix = np.array(factor.contrasts)
    return np.linalg.matrix_rank(np.c_[np.ones(len(matrix)), matrix]) == len(matrix)


def _pieces(encoding: Encoding, term: Term) -> Iterator[tuple[Piece, np.ndarray]]:
    """Each piece that a term spans, with a mask of its columns."""
    factors, reduced = encoding.factors, dict(zip(*term))
    order = sorted(term.factors, key=lambda k: factors[k].levels is None)  # as `Encoding.names`
    widths = [factors[k].width(reduced[k]) for k in order]
    if not all(widths):
        return
    places = np.unravel_index(np.arange(encoding.width(term)), widths, order="F")
    at_reference = {
        k: place == factors[k].reference
        for k, place in zip(order, places)
        if factors[k].reference is not None and not reduced[k]
    }
    for absent in product((True, False), repeat=len(at_reference)):
        columns = np.ones(len(places[0]), bool)
        for mask, is_absent in zip(at_reference.values(), absent):
            columns &= mask == is_absent
        yield Piece(term.factors).difference(compress(at_reference, absent)), columns
