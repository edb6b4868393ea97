"""The deviance of new rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...backend import Array, compute_context, is_dask, scalar, to_numpy
from ...data.alignment import numbers
from ...data.checks import first_where, per_row
from ...data.description import Description
from ...data.findings import emit_warnings
from ...data.new_rows import choose_shifts
from ...data.response import Response, check_support, family_name
from ...families import Family
from ...tables.factors import Gaps
from ...tables.frames import listed
from ...tables.values import Labels, as_labels, read_array
from ..fitted import Fitted
from ..part import Part
from ..spans import Direction
from ..vectors import vector_of, weights_of


def deviance_of(
    fit: Fitted, X: Any, y: Any, weights: Any, offset: Any, exposure: Any, gaps: Gaps
) -> Array:
    model = fit._description
    shifts, doubts = choose_shifts(model, offset=offset, exposure=exposure)
    check_response(model, y)
    emit_warnings(
        [], doubts + missing_weights(model, weights, ("weights", "freq_weights", "trials"))
    )
    total = partial(_deviance, fit._parts[0], fit.family, model, fit._aliased(0), gaps)
    given = {"y": y, "weights": weights, **shifts}
    return in_chunks(total, X, given) if is_dask(X) else total(X, **given)


def check_response(model: Description, y: Any) -> None:
    if y is None and dict(model.observed).get("y") is None:
        raise ValueError("y is None, but the fit does not know how to find it in X; pass y")


def missing_weights(model: Description, given: Any, kinds: Sequence[str]) -> list[str]:
    """A doubt if the fit had one of these kinds of weight, which the new rows lack."""
    named = dict(model.observed)
    had = [name for name in kinds if name in named or getattr(model, name, None)]
    if given is not None or all(named.get(name) is not None for name in had):
        return []
    return [
        "the model was fitted with weights, but this deviance has none; pass the new rows' "
        "weights, or weights=1 if that is meant"
    ]


def in_chunks(total: Callable[..., Array], X: Any, given: dict[str, Any]) -> Array:
    """The sum of ``total(X, **given)`` over the chunks of a Dask X."""
    from ...data.chunked import by_row, matrix  # which import Dask
    from ...operators.blocks import split
    from ...operators.chunked import Chunks
    from ...operators.shuffles import check_row_order

    vectors, constants = by_row(**given)
    chunks = Chunks.of(check_row_order(split({"X": matrix(X, "X")} | vectors)))
    return sum(chunks.each(partial(total, **constants)))


def _deviance(
    part: Part,
    family: Family,
    model: Description,
    aliased: Direction | None,
    gaps: Gaps,
    X: Any,
    y: Any,
    weights: Any,
    **shifts: Any,
) -> Array:
    design, eta, doubts = part._evaluate(X, "X", gaps, aliased, **shifts)
    emit_warnings([], doubts)
    space, xp, n = design.space, design.space.xp, design.shape[-2]
    with compute_context(space):
        # Shares that are passed as y come with their trials as weights, as in a fit to arrays.
        weights = weights_of(model, X, weights, space, n, True, with_trials=y is None)
        y = vector_of(dict(model.observed)["y"] if y is None else y, "y", X)
        y = per_row(space, _recoded(y, model.classes), "y", n)
        if check_support(Response(y), family.distribution, weights).classes is not None:
            raise ValueError(
                f"{first_where((y < 0) | (y > 1), y, 'y')}, but this "
                f"{family_name(family.distribution)} model was fitted to values from 0 to 1; "
                "recode y"
            )
        each = family.deviance(y, eta)
        # No exposure at all gives a mean of zero, which a count of zero fits exactly.
        each = xp.where(xp.isinf(eta) & (y == family.link.inverse(eta)), 0.0, each)
        each = each if weights is None else xp.where(weights > 0, weights * each, 0.0)
        return scalar(xp.sum(each, axis=-1))


def _recoded(y: Any, classes: tuple[Any, Any] | None) -> Any:
    """Labels mean what they meant in the fit, even if the new rows have only one of them."""
    if classes is None:
        return numbers(y, "y")
    shape = y.codes.shape if isinstance(y, Labels) else (y := to_numpy(y)).shape
    labels = y if isinstance(y, Labels) else as_labels(read_array(y.ravel()))
    meaning = [classes.index(v) if v in classes else np.nan for v in labels.values]
    found = np.array([*meaning, np.nan])[labels.codes]
    if np.isnan(found).any():
        row = int(np.argmax(np.isnan(found)))
        raise ValueError(
            f"y[{row}] is {(*labels.values, None)[labels.codes[row]]!r}, but the model's labels "
            f"are {listed(classes)}; recode it, or drop that row"
        )
    return found.reshape(shape)
