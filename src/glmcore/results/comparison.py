"""Whether two fits can be compared by their likelihoods."""

import numpy as np

from ..backend import Array, arithmetic, to_numpy
from ..data.description import Description
from .optimum import Optimum
from .spans import is_nested

SAME_MEAN = 1e-4  # allows for one fit in float32
NOT_ALIKE = "a likelihood-ratio test needs two fits of one family to the same rows"
NOT_NESTED = "the reduced model is not nested in the full one, which cannot give its predictors"
_WEIGHTS = "the two fits have different weights"
_OFFSETS = "only one of the two fits has an offset, or their offsets differ"


def why_incomparable(
    full: Optimum | None, reduced: Optimum | None, models: tuple[Description, Description]
) -> str | None:
    """The reason, if a test of ``full`` against ``reduced`` would mean nothing.

    Where both fits still have their rows, in memory, those decide. Otherwise the descriptions do.
    """
    if full is None or reduced is None:
        return _by_description(*models)
    a, b, tol = full.setup, reduced.setup, 1000 * max(full.space.eps, reduced.space.eps)

    def close(first: Array, second: Array, tol: float = tol, floor: float = 0.0) -> bool:
        return bool(np.allclose(to_numpy(first), to_numpy(second), tol, floor))

    kept = [setup.data.kept for setup in (a, b) if setup.data.kept is not None]
    if len(kept) == 2 and not np.array_equal(kept[0], kept[1]):
        return "the two fits dropped different rows for missing values; drop them beforehand"
    if not close(a.problem.root_weight, b.problem.root_weight):
        return _WEIGHTS
    one, other = a.data.chunk, b.data.chunk
    if one is None or other is None or not close(one.y, other.y):
        if not close(a.average_y, b.average_y, SAME_MEAN, SAME_MEAN):
            raise ValueError(NOT_ALIKE)
        if one and other and not close(np.sort(to_numpy(one.y)), np.sort(to_numpy(other.y))):
            return "the two fits have different responses, or different rows"
        return _by_description(*models)  # the rows may be the same, in another order
    if not close(one.prior(), other.prior()):
        return _WEIGHTS
    if full.space != reduced.space:
        return _by_description(*models)
    with arithmetic(full.space):
        full.check_unchanged()
        reduced.check_unchanged()
        if is_nested(b, a, reduced.estimated):
            return None
    first, second = (0.0 if chunk.offset is None else chunk.offset for chunk in (one, other))
    return NOT_NESTED if close(first, second) else _OFFSETS


def _by_description(full: Description, reduced: Description) -> str | None:
    if len({(model.weights is None, model.freq_weights is None) for model in (full, reduced)}) > 1:
        return _WEIGHTS
    if len({model.offset is None and model.exposure is None for model in (full, reduced)}) > 1:
        return _OFFSETS
    for large, small in zip(full.predictors, reduced.predictors):
        names = large.columns.encoding is not None and small.columns.encoding is not None
        if names and (lacking := [t for t in small.columns.terms if t not in large.columns.known]):
            return (
                f"the full model lacks the reduced one's term {lacking[0]}, and without the rows "
                "in memory it cannot be checked that they are nested"
            )
    return None
