"""The deviance of rows that a multinomial model was not fitted to."""

from dataclasses import replace
from functools import partial
from typing import Any

from ...backend import Array, compute_context, is_dask, scalar
from ...data.classes import COUNT
from ...data.description import Description
from ...data.findings import emit_warnings
from ...data.response import read_response
from ...families.multinomial import Softmax
from ...operators.rows import Chunk
from ...operators.shared import Stacked
from ...results.reports.held_out import check_response, in_chunks, missing_weights
from ...results.vectors import vector_of, weights_of
from .posing import shares_of
from .prediction import Classifier
from .reading import by_class


def deviance_of(model: Classifier, description: Description, X: Any, y: Any, weights: Any) -> Array:
    named = dict(description.observed)
    check_response(description, y)
    emit_warnings([], missing_weights(description, weights, ("weights", "freq_weights")))
    vectors = {"y": named.get("y")} | _counts(named)
    vectors = vectors if y is None else by_class(X, y, description.family)[0]  # type: ignore[arg-type]
    vectors.pop("trials", None)
    total = partial(_deviance, model, description)
    given = vectors | {"weights": weights}
    return in_chunks(total, X, given) if is_dask(X) else total(X, **given)


def _counts(named: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if name.startswith(COUNT)}


def _deviance(
    model: Classifier, description: Description, X: Any, weights: Any, **given: Any
) -> Array:
    design, etas, _ = model.evaluate(X)
    space, n, family = design.space, design.shape[-2], description.family
    with compute_context(space):
        vectors = {name: vector_of(value, name, X) for name, value in given.items()}
        response = read_response(space, vectors["y"], n, family.distribution, None, vectors)
        bare = replace(
            description, observed=tuple(i for i in description.observed if i[0] != "trials")
        )
        weights = weights_of(bare, X, weights, space, n, True)
        if response.counts is not None:
            weights = space.xp.sum(response.counts, axis=0) * (1.0 if weights is None else weights)
        rows = Chunk((design,), response.y, counts=response.counts).weighted(weights)
        each = Softmax(False).deviance(shares_of(rows, len(model.classes)), Stacked(etas))
        return scalar(rows.total(each)[..., 0])
