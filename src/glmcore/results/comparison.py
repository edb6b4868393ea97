"""The likelihood-ratio test of two fits, and whether they can be compared at all."""

import math

import numpy as np

from ..backend import Array, compute_context, to_numpy
from ..data.description import Description
from ..data.findings import emit_warnings
from .fitted import Fitted
from .inference import Test, chi_squared
from .optimum import Optimum
from .spans import is_nested
from .statistics import Statistics

ROUNDINGS = 1000  # the same values may differ by this many, after a sum or a change of dtype
SAME_MEAN = 1e-4  # allows for one fit in float32
NOT_ALIKE = "a likelihood-ratio test needs two fits of one family to the same rows"
_NOT_NESTED = "the reduced model is not nested in the full one, which cannot give its predictors"
_WEIGHTS = "the two fits have different weights"
_OFFSETS = "only one of the two fits has an offset, or their offsets differ"


def likelihood_ratio_test(full: Fitted, reduced: Fitted) -> Test:
    """What is certainly no test is an error, and what is probably none gets a warning."""
    _check_alike(full, reduced)
    xp, models = full._space.xp, (full._description, reduced._description)
    if not bool(xp.all((df := reduced.df_residual - full.df_residual) > 0)):
        raise ValueError(
            "the reduced model must have fewer coefficients; call larger.lr_test(smaller)"
        )
    if all(isinstance(fit._statistics, Statistics) for fit in (full, reduced)):
        reason = _by_rows(full._statistics.optimum, reduced._statistics.optimum, models)
    else:
        reason = _by_description(*models)
    statistic, size = full._likelihood_ratio(reduced)
    worse = bool(xp.any(statistic < -math.sqrt(full._space.eps) * (1 + size)))
    if worse and reason in (None, _NOT_NESTED):
        raise ValueError("the reduced model fits better than the full one, so they are not nested")
    doubts = [f"this test means nothing: {reason}"] if reason else []
    if models[0].dispersion != models[1].dispersion:
        doubts.append(
            f"the full fit has dispersion={models[0].dispersion} and the reduced one "
            f"dispersion={models[1].dispersion}. The test uses the first; give both the same"
        )
    emit_warnings([], doubts)
    return chi_squared(statistic, df)


def _check_alike(full: Fitted, reduced: Fitted) -> None:
    if not isinstance(reduced, Fitted):
        raise TypeError(f"reduced is a {type(reduced).__name__}, but must be a fit")
    if type(reduced) is type(full):
        full._check_same_rows(reduced)
    fits = full, reduced
    if any(fit._statistics.has_l1 or fit._statistics.has_l2 for fit in fits):
        raise ValueError("a likelihood-ratio test needs two unpenalized fits; see Fit.refit")
    if any(fit._description.firth for fit in fits):
        raise ValueError("each Firth fit has a penalty of its own; use anova(), which keeps one")
    if full._law != reduced._law and all(fit._description.fitted_power for fit in fits):
        raise ValueError(
            "each fit has estimated its own Tweedie power, so their deviances do not compare; "
            "fit the reduced model with family=full.family, or use anova()"
        )
    if full._law != reduced._law:
        raise ValueError(f"{NOT_ALIKE}, but these differ in their family, its shape or its link")
    if not bool(full._space.xp.all(full.n_obs == reduced.n_obs)):
        counts = " and ".join(f"{float(fit._space.xp.max(fit.n_obs)):g}" for fit in fits)
        raise ValueError(
            f"{NOT_ALIKE}, but these have {counts} rows; drop incomplete rows before both fits"
        )


def _by_rows(
    full: Optimum, reduced: Optimum, models: tuple[Description, Description]
) -> str | None:
    """The reason, if a test of ``full`` against ``reduced`` would mean nothing.

    Rows that are in memory, and in one order, decide. Otherwise the descriptions do.
    """
    a, b, tol = full.setup, reduced.setup, ROUNDINGS * max(full.space.eps, reduced.space.eps)

    def close(first: Array, second: Array, tol: float = tol, floor: float = 0.0) -> bool:
        return bool(np.allclose(to_numpy(first), to_numpy(second), tol, floor))

    kept = [setup.data.kept for setup in (a, b) if setup.data.kept is not None]
    if len(kept) == 2 and not np.array_equal(kept[0], kept[1]):
        return "the two fits dropped different rows for missing values; drop them beforehand"
    if not close(a.objective.scaling.sqrt_weight, b.objective.scaling.sqrt_weight):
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
    with compute_context(full.space):
        full.check_unchanged()
        reduced.check_unchanged()
        if is_nested(b, a, reduced.estimated):
            return None
    first, second = (0.0 if chunk.offset is None else chunk.offset for chunk in (one, other))
    return _NOT_NESTED if close(first, second) else _OFFSETS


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
