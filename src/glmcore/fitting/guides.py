"""What the path on all rows can tell a fold: where to start, and a quadratic loss's matrix."""

from dataclasses import dataclass

import numpy as np

from ..backend import Array, concat_last
from ..backend.linalg import diagonal
from ..solvers.costs import CAP
from ..solvers.rank import plain_gram
from .setup import Setup

CANCELLING = 10  # a fold's sum of squares may be this much less than the whole that it comes from


@dataclass(frozen=True)
class Guide:
    setup: Setup
    estimates: list[tuple[Array, Array]]  # each predictor's coef and intercept, by grid value
    gram: Array | None  # of a quadratic loss, in the setup's parameters
    left_out: np.ndarray | None = None  # the rows that the fold lacks, if that is all that differs

    @property
    def most_used(self) -> int:
        """The most coefficients of the first predictor that are not zero at any one penalty."""
        xp = self.setup.objective.space.xp
        return int(xp.max(xp.count_nonzero(self.estimates[0][0], axis=-1)))

    def guesses(self, fold: Setup, places: list[int]) -> Array:
        """The fold's theta for the estimates at these places of the grid."""
        space, parts = fold.objective.space, []
        index, axes = space.indices(places), (slice(None), *[None] * len(fold.batch), ...)
        for layout, own in zip(fold.layouts, self.estimates):
            parts.append(layout.join(*(space.xp.take(v, index, axis=0)[axes] for v in own)))
        return concat_last(parts)

    def gram_of(self, fold: Setup) -> Array | None:
        """The whole matrix less the part that is left out, unless that would cancel."""
        if self.gram is None or self.left_out is None or fold.has_basis:
            return None
        space, xp, size = fold.objective.space, fold.objective.space.xp, fold.objective.size
        chunk, gram = self.setup.centred_rows("cross_validate"), self.gram
        if not chunk.can_take_rows:
            return None
        for rows in np.array_split(self.left_out, 1 + len(self.left_out) * size // CAP):
            gram = gram - plain_gram(chunk.rows(space.indices(rows)))[0]
        if fold.layouts[0].center is not None:  # centre anew, which sweeps out the first column
            sums = xp.where(space.arange(0, size) > 0, gram[0, :], 0.0)
            change = (gram[0, :] - sums / 2)[:, None] * (sums / gram[0, 0])
            gram = gram - change - change.mT
        if not bool(xp.all((diagonal(gram) * CANCELLING > diagonal(self.gram)) | fold.empty)):
            return None
        return xp.where(fold.empty[:, None] | fold.empty, 0.0, gram)
