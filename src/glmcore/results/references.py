"""What a refit leaves out: the zeros, and the reference levels that a penalty did without."""

import numpy as np

from ..backend import Array, to_numpy
from ..families import Cox
from .optimum import Optimum


def left_out(optimum: Optimum) -> Array:
    """The parameters that a refit holds at zero. A group is kept whole, with a level too many."""
    zero = optimum.penalty.kinked & (optimum.theta == 0)
    return zero if optimum.penalty.groups is None else zero | _reference_levels(optimum, zero)


def _reference_levels(optimum: Optimum, zero: Array) -> Array:
    """Those of the main effects that have all their levels in use, though a constant is fitted.

    Holding them at zero changes no prediction, unless the term has a bound.
    """
    setup, model = optimum.setup, optimum.setup.data.description
    predictor, found = model.predictors[0], np.zeros(zero.shape, bool)
    encoding, xp = predictor.columns.encoding, optimum.space.xp
    if encoding is not None and (predictor.intercept or isinstance(model.family, Cox)):
        lower, upper = optimum.penalty.bounds
        used, start = to_numpy(~zero & xp.isinf(lower) & xp.isinf(upper)), 0
        layouts = setup.layouts if setup.single is not None else setup.layouts[:1]  # of classes
        for term in encoding.terms:
            at = np.arange(start, start := start + encoding.width(term))
            factor = encoding.factors[term.factors[0]]
            if len(term.factors) == 1 and len(at) > factor.width(True):
                for own in (layout.first + at for layout in layouts):
                    found[..., own[factor.reference or 0]] = used[..., own].all(axis=-1)
    return optimum.space.asarray(1.0 * found) != 0
