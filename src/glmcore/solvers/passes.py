"""What one chunk of rows does in a pass. `Objective` hands these functions to `Rows`."""

from typing import Any

from ..backend import Array, concat_last, jitted, namespace
from ..backend.linalg import dot, total
from ..families.base import Coupled, Loss, Terms
from ..operators.rows import Chunk
from ..operators.shared import Shared, Stacked, join_predictors

MISFIT = 10  # a row whose Hessian is more than this many times its information is fitted badly


def curvature_of(loss: Loss, terms: Terms, observed: Array | None) -> list[list[Array]]:
    """The exact Hessian where it is safe or ``observed`` asks for it, else the information."""
    if loss.convex:
        return terms.hessian
    if observed is None:
        return terms.information
    xp, pairs = namespace(observed), zip(terms.hessian, terms.information)
    return [[xp.where(observed, h, i) for h, i in zip(*pair)] for pair in pairs]


def model_curvature(loss: Loss, terms: Terms, observed: Array | None) -> list[list[Array]]:
    """`curvature_of`, raised where the information would throw a badly fitted row far past its y.

    The loss may be flat out there, and then no gradient leads back.
    """
    if type(terms.gradient) is Stacked:  # whose Hessian may be singular
        return terms.information
    if not loss.convex and len(terms.gradient) == 1:
        raised = namespace(terms.loss).maximum(
            terms.information[0][0], terms.hessian[0][0] / MISFIT
        )
        terms = terms._replace(information=[[raised]])
    return curvature_of(loss, terms, observed)


def gram_of(chunk: Chunk, curvature: list[list[Array]] | Coupled) -> Array:
    """X' W X."""
    if not isinstance(curvature, list):
        return curvature.gram(chunk)
    if len(chunk.designs) == 1:
        return chunk.designs[0].gram(chunk.weigh(curvature[0][0]))
    return chunk.gram(curvature)


@jitted
def evaluate_chunk(
    chunk: Chunk, loss: Loss, theta: Array, whole: bool, gram: int, observed: Array | None
) -> tuple[Array, ...]:
    """The sums that make a `Point`. The gradient may be that of the ``whole`` designs."""
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    columns = chunk._replace(designs=chunk.whole) if whole else chunk
    if type(terms.gradient) is Stacked:
        sums = _stacked_sums(columns, terms)
    else:
        bends = [terms.hessian[k][k] for k in range(len(chunk.designs))]
        bends = bends if loss.convex else [abs(bend) for bend in bends]
        sums = (
            chunk.total(terms.loss),
            concat_last([_square(chunk, g) for g in terms.gradient]),
            concat_last([chunk.total(bend) for bend in bends]),
            columns.pull_back(chunk.weigh_each(terms.gradient)),
        )
    if gram > 1 and chunk.sliceable:
        return *sums, *gram_of_chunk(sample_chunk(chunk, gram), loss, theta, observed, True)
    return (*sums, gram_of(chunk, model_curvature(loss, terms, observed))) if gram else sums


def _stacked_sums(chunk: Chunk, terms: Terms) -> tuple[Array, ...]:
    """The same sums with a few calls, however many predictors there are."""
    score, bend = _square(chunk, terms.gradient.array), chunk.total(terms.hessian.diagonal().array)
    gradient = chunk.pull_back(chunk.weigh_each(terms.gradient))
    return chunk.total(terms.loss), join_predictors(score), join_predictors(bend), gradient


def evenly_weighted(chunk: Chunk) -> Chunk:
    return chunk._replace(weights=namespace(chunk.y).sign(chunk.prior()))


def live_rows(chunk: Chunk) -> tuple[Array]:
    """How many have a positive weight."""
    return (total(namespace(chunk.y).sign(chunk.prior())),)


def inverse_weights(chunk: Chunk) -> tuple[Array, Array]:
    """`live_rows`, and the sum of one over their weights."""
    xp, weights = namespace(chunk.y), chunk.prior()
    return *live_rows(chunk), total(xp.where(weights > 0, 1 / weights, 0.0))


def _square(chunk: Chunk, values: Array) -> Array:
    return dot(values, values) if chunk.weights is None else chunk.total(values * values)


@jitted
def gram_of_chunk(
    chunk: Chunk, loss: Loss, theta: Array, observed: Array | None, model: bool
) -> tuple[Array]:
    terms = loss.evaluate(chunk.y, chunk.predictors(theta))
    return (gram_of(chunk, (model_curvature if model else curvature_of)(loss, terms, observed)),)


def sample_chunk(chunk: Chunk, stride: int) -> Chunk:
    sample = chunk.rows(slice(0, chunk.y.shape[-1], stride))
    share = max(chunk.y.shape[-1], 1) / max(sample.y.shape[-1], 1)
    return sample._replace(weights=share * sample.prior())


def restrict_chunk(chunk: Chunk, pieces: list[Any]) -> Chunk:
    if isinstance(shared := chunk.designs, Shared):
        return chunk._replace(designs=shared.columns(pieces), whole=shared)
    designs = tuple(X.columns(piece) for X, piece in zip(chunk.designs, pieces))
    return chunk._replace(designs=designs, whole=chunk.designs)
