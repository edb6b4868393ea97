"""The collinear columns of a fit too wide for a Gram matrix, which its degrees of freedom omit.

The fit does not look for them, since it finds an optimum anyway. Two sets of dummies have one for
each group of levels that no row connects with the rest, and a graph finds all those at once. Any
others are found one at a time, as directions that the Gram matrix takes to zero.
"""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...backend import Array, namespace, to_numpy
from ...backend.linalg import dot
from ...data.findings import emit_warnings
from ...families import Terms
from ...families.base import Loss
from ...fitting.setup import Setup
from ...solvers.penalty import Penalty
from .dummies import Dummies, dummy_sets
from .inverse import ROUNDS, Information

MOST_PROBES = 100  # each costs a solve or two


def independent(setup: Setup, theta: Array, free: Array) -> Array:
    """As many of the parameters ``free`` as have independent columns."""
    objective, space, xp = setup.objective, setup.objective.space, setup.objective.space.xp
    free = _connected(setup, free)
    gram = Information(objective, Penalty(0 * theta), theta, _unit_curvature)
    random = np.random.default_rng(0)
    for _ in range(MOST_PROBES):
        probe = xp.where(free, space.asarray(random.normal(size=objective.size)) / gram.units, 0.0)
        direction, null, decided = _null_part(gram, probe, free)
        if not bool(xp.any(null)):
            if bool(xp.all(decided)):
                return free
            break
        free = free & ~(null & gram.largest(abs(direction) * gram.units))
    doubt = (
        "not all collinear columns of this wide fit could be counted, so df_residual may be too "
        "small, and an estimated dispersion and hc1 errors too large; leave out redundant terms"
    )
    emit_warnings([], [doubt])
    return free


def _unit_curvature(loss: Loss, terms: Terms) -> list[list[Array]]:
    """Rank is a matter of the columns alone, and those of different predictors are independent."""
    ones, order = namespace(terms.loss).ones_like(terms.loss), range(len(terms.gradient))
    return [[ones * float(k == m) for m in order] for k in order]


def _null_part(gram: Information, v: Array, free: Array) -> tuple[Array, Array, Array]:
    """What regression leaves of v; whether that is a null direction; and whether this is sure."""
    xp, eps = gram.space.xp, gram.space.eps
    for round_ in range(ROUNDS + 1):
        image, size = gram.times(v), gram.size(v)
        gone = size < eps ** (1 / 3)  # a null direction keeps about one, from the random start
        null = ~gone & (dot(v, image) <= eps * size**2)
        if round_ == ROUNDS or bool(xp.all(gone | null)):
            break
        slack = gram.slack(max(eps**0.75, 10 * eps) * size)
        v = v - gram.solve(free & ~gone & ~null, image, slack)
    return v, null, gone | null


def _connected(setup: Setup, free: Array) -> Array:
    """``free``, less one dummy for each group of levels that is cut off from the base levels."""
    chunk = setup.data.chunk
    if chunk is None or setup.batch or setup.has_basis:
        return free
    kept, live = to_numpy(free).copy(), to_numpy(chunk.prior()) > 0
    for X, layout in zip(chunk.designs, setup.layouts):
        own = kept[layout.first : layout.first + layout.p]
        for a, b in combinations(dummy_sets(X, 2) if layout.p else [], 2):
            own[_cut_off(a, b, own, live)] = False
    return setup.objective.space.asarray(kept) != 0


def _cut_off(a: Dummies, b: Dummies, free: np.ndarray, live: np.ndarray) -> np.ndarray:
    """A column of each such group. Within it, the dummies of a and those of b have one sum."""
    base = len(free)  # the node of all that is held fixed
    node = np.r_[np.where(free, np.arange(base), base), base]
    edges = node[a.columns[live]], node[b.columns[live]]
    graph = sparse.coo_array((np.ones(len(edges[0]), bool), edges), shape=(base + 1, base + 1))
    _, group = connected_components(graph, directed=False)
    loose = b.start + np.flatnonzero((free & (group[:base] != group[base]))[b.start : b.stop])
    return loose[np.unique(group[loose], return_index=True)[1]]
