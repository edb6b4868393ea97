"""A batch in which each member factorizes its own face, and only when it needs to.

Members free different coordinates, and most of them finish pivoting at once. One masked
factorization for them all would pay for every member, on the union of their faces, in every round.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..backend import Array, Space, namespace, to_numpy
from ..backend.batch import BatchIndex
from .factorizing import Solver, among_ties, factorize


class _Own(NamedTuple):
    """One member's factorization."""

    index: Array
    solver: Solver
    firm: Solver | None  # see `among_ties`


class Apiece:
    """Solves for vectors ``(..., P)``. It assigns by index, and so needs `Space.is_eager_cpu`.

    ``block`` gives the matrix of a member, by its row-major position, at some coordinates.
    """

    def __init__(
        self, block: Callable[[int, Array], Array], scales: Array, selects: Array, n: int
    ) -> None:
        self.block, self.n, self.shape = block, n, tuple(selects.shape)
        self.scales, self.selects = self._flat(scales), set(_members(self._flat(selects)))
        self.known: dict[int, _Own] = {}
        self.outdated: dict[int, _Own] = {}  # of another face, or of an earlier model
        self.free: Array | None = None

    def __call__(self, free: Array, b: Array) -> Array:
        """See `Quadratic.solve`. A member whose ``b`` is zero on its face costs nothing."""
        free, b = self._flat(free), self._flat(b)
        for member in () if self.free is None else _members(free != self.free):
            if member in self.known:
                self.outdated[member] = self.known.pop(member)
        self.free, wanted = free, _members(free & (b != 0))
        self.known |= {m: self._factorize(m, free) for m in wanted if m not in self.known}
        return self._apply({m: self.known[m] for m in wanted}, False, b)

    def succeeds(self, earlier: "Apiece") -> None:
        """Keep that one's factors for `latest`, since members that have finished get no more."""
        self.outdated = earlier.outdated | earlier.known

    def latest(self, free: Array) -> tuple[Solver, Solver | None]:
        """`among_ties`, from each member's last factor. One that has none gets that of ``free``."""
        each, free = self.outdated | self.known, self._flat(free)
        each |= {m: self._factorize(m, free) for m in _members(free) if m not in each}
        firm = partial(self._apply, each, True) if any(own.firm for own in each.values()) else None
        return partial(self._apply, each, False), firm

    def _factorize(self, member: int, free: Array) -> _Own:
        (index,) = namespace(free).nonzero(free[member])
        matrix, scales = self.block(member, index), self.scales[member][index]
        found = among_ties(matrix, scales) if member in self.selects else None
        return _Own(index, *(found or (factorize(matrix, scales, True, self.n), None)))

    def _apply(self, each: dict[int, _Own], firmly: bool, b: Array) -> Array:
        xp, b = namespace(b), self._flat(b)
        x = xp.zeros_like(b)
        for member, (index, solver, firm) in each.items():
            x[member][index] = (firm if firmly and firm else solver)(b[member][index])
        return xp.reshape(x, self.shape)

    def _flat(self, vectors: Array) -> Array:
        xp, size = namespace(vectors), self.shape[-1]
        if math.prod(vectors.shape) < math.prod(self.shape):
            vectors = xp.broadcast_to(vectors, self.shape)
        return xp.reshape(vectors, (-1, size))


def _members(mask: Array) -> list[int]:
    """The rows that have a true entry."""
    return to_numpy(namespace(mask).any(mask, axis=-1)).nonzero()[0].tolist()


def views(array: Array, batch: tuple[int, ...], axes: int = 1) -> list[Array]:
    """Each member's part of an array whose last ``axes`` are its own, with nothing copied."""
    leading, own = tuple(array.shape[:-axes]), array.shape[-axes:]
    parts = list(namespace(array).reshape(array, (math.prod(leading), *own)))
    places = BatchIndex(batch, range(math.prod(batch)), Space.of(array)).among(leading)
    return [parts[k] for k in places]
