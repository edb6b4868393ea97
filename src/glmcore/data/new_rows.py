"""Linear predictors for new rows, which may be in another library than the fit."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Space, compute_context, is_traced
from ..backend.autodiff import carries_gradient, gradient_space, stop_gradient
from ..backend.tracing import is_jax
from ..operators.base import Operator
from ..operators.differentiable import checkable, differentiable_operator
from ..tables.factors import STRICT, Factor, Gaps, check_complete
from ..tables.frames import Frame, is_frame
from .alignment import as_vector, check_indexes, numbers
from .checks import broadcast, check_matrix, first_where, not_negative, one_of, per_row
from .columns import Columns
from .description import Description
from .in_memory import loaded

_MISSING_POLICIES = ("raise", "zero", "nan")


def read_gaps(unseen: Any, missing: Any) -> Gaps:
    missing = None if missing is None else one_of(missing, "missing", _MISSING_POLICIES)
    return Gaps(one_of(unseen, "unseen", _MISSING_POLICIES), missing)


def choose_shifts(description: Description, **given: Any) -> tuple[dict[str, Any], list[str]]:
    """Return the offset and exposure of new rows, as values or factors, and any warnings.

    An exposure is a kind of offset, so if the model has only one, either argument replaces it.
    """
    own = {name: source for name in given if (source := getattr(description, name)) is not None}
    if len(own) == 1 and any(value is not None for value in given.values()):
        return given, []
    doubts = []
    for name, source in own.items():
        if given[name] is None and source.factor is not None:
            given[name] = source.factor
        elif given[name] is None:
            neutral = f"{name}={int(name == 'exposure')}"
            doubts.append(
                f"the model was fitted with an {name}, but this prediction has none, so it is "
                f"that for {neutral}; pass the new rows' {name}, or {neutral} if that is meant"
            )
    return given, doubts


def read_design(
    columns: Columns, X: Any, name: str, gaps: Gaps, coef: Array, *others: Any
) -> tuple[Operator, Array | None]:
    """Like `Columns.read`, but the operator propagates the gradients of all these arrays."""
    space = gradient_space(X, coef, *others)
    if space is None:
        return columns.read(X, Space.of(coef), name, gaps)
    operator, void = columns.read(checkable(X), Space.of(coef), name, gaps)
    return differentiable_operator(X if carries_gradient(X) or is_jax(X) else operator, space), void


def linear_predictor(
    X: Operator, columns: Columns, coef: Array, intercept: Array, name: str = "X"
) -> Array:
    """``X @ coef + intercept`` in X's library, device and dtype."""
    space, xp, n = X.space, X.space.xp, X.shape[-2]
    broadcast({name: X.shape[:-2], "the fit": coef.shape[:-1]})
    with compute_context(space):
        eta = X.matvec(space.asarray(coef)) + space.asarray(intercept)[..., None]
        if not is_traced(eta) and not bool(xp.all(xp.isfinite(stop_gradient(eta)))):
            check_matrix(X, stop_gradient(X.rmatvec(space.full(1.0, n))), name, columns.names)
        return eta


def shift_of(
    space: Space, n: int, offset: Any, exposure: Any, X: Any = None, gaps: Gaps = STRICT
) -> Array | float:
    """Return ``offset + log(exposure)``, keeping gradients. Either may name a column of X."""
    total: Any = 0.0
    with compute_context(space):
        if offset is not None:
            offset, void = _resolve_vector(offset, "offset", X, gaps)
            total = live(lambda at, value: _offset(at, value, n), space, offset)
            total = total if void is None else total + space.asarray(void)
        if exposure is not None:
            exposure, void = _resolve_vector(exposure, "exposure", X, gaps)
            exposure = live(lambda at, value: _exposure(at, value, n), space, exposure, 1)
            total = total + space.xp.log(
                exposure if void is None else exposure + space.asarray(void)
            )
    return total


def _offset(space: Space, value: Any, n: int) -> Array:
    """Check an offset. Minus infinity is allowed, since it is the log of zero exposure."""
    offset = per_row(space, value, "offset", n, infinite=True)
    if bool(space.xp.any(bad := offset == math.inf)):
        raise ValueError(f"{first_where(bad, offset, 'offset')}; drop that row or fill it in")
    return offset


def _exposure(space: Space, value: Any, n: int) -> Array:
    return not_negative(per_row(space, value, "exposure", n), "exposure")


def _resolve_vector(value: Any, name: str, X: Any, gaps: Gaps) -> tuple[Any, np.ndarray | None]:
    """Return a vector's values and, if missing values are allowed, NaN for the rows with one."""
    if not isinstance(value, str | Factor):
        check_indexes({"X": X, name: (value := loaded(value, name))})
        return numbers(as_vector(value, name), name), None
    if isinstance(value, str) and not (is_frame(X) and value in Frame(X)):
        raise ValueError(
            f"{name} is {value!r}, but X has no column of that name; pass the {name}'s values or "
            f"column"
            + f", or if this is the kind of prediction, kind={value!r}"
            * (name == "offset")
        )
    factor = Factor(value, value) if isinstance(value, str) else value
    if not is_frame(X):
        raise ValueError(
            f"the model's {name} is {factor.name}, and X is not a data frame that holds it; "
            f"pass {name} as values"
        )
    frame = Frame(X)
    if gaps.for_missing(False) == "nan":
        values, void = factor.lenient_values(frame, gaps)
        return values, np.where(void, math.nan, 0.0)
    check_complete(frame, [factor])
    return factor.numbers(factor.read(frame), frame, infinite=True), None


def live(check: Callable[[Space, Any], Array], space: Space, value: Any, fill: float = 0) -> Array:
    """Return ``check(space, value)`` with its gradient. Abstract values are checked as ``fill``."""
    if gradient_space(value, space.zeros(0)) is None:
        return check(space, value)
    checked = check(Space(), checkable(value, fill))
    return like(space, value, checked) if carries_gradient(value) else space.asarray(checked)


def like(space: Space, value: Array, checked: Array) -> Array:
    """Give ``value`` the shape of ``checked``, its constant copy that went through a check."""
    same_size = math.prod(value.shape) == math.prod(checked.shape)
    reshape = space.xp.reshape if same_size else space.xp.broadcast_to
    return reshape(space.asarray(value), tuple(checked.shape))
