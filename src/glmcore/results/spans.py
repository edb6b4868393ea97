"""Questions about what a design's columns span, answered by least squares in the one solver."""

import math
from dataclasses import replace

import numpy as np

from ..backend import Array
from ..data.dataset import Data
from ..data.options import Options
from ..families import Family
from ..fitting.pipeline import MAX_ITER, read_control, solve_glm
from ..fitting.rank import unrestrained
from ..fitting.setup import Setup, set_up
from ..operators.rows import Chunk
from ..solvers.objective import Point

_LEAST_SQUARES = Family("gaussian")
Direction = tuple[Array, Array]  # a change of one predictor's coef and intercept


def negligible(eps: float) -> float:
    """The share of a predictor that may lie outside a span by rounding and tolerance alone."""
    return eps ** (1 / 3)


def aliased_directions(setup: Setup) -> tuple[Direction | None, ...]:
    """For each predictor that lost collinear columns, a change that no training row can see.

    It is a random one among all such, so a new row that does not see it sees none of them: the
    data determine that row's prediction. It is scaled so that its terms have size one.
    """
    if setup.dropped is None:
        return ()
    objective, penalty, xp = setup.objective, setup.penalty, setup.objective.space.xp
    loose = unrestrained(penalty)
    push = xp.where(setup.dropped, _random_theta(setup), 0.0)
    found: list[Direction | None] = []
    for k, layout in enumerate(setup.layouts[: len(setup.data.columns)]):
        own = (..., slice(layout.first, layout.first + layout.p))
        if not bool(xp.any(setup.dropped[own])):
            found.append(None)
            continue
        bounds = (xp.where(loose, end, push)[own] for end in (-math.inf, math.inf))
        data = _only(setup.data, k)
        posed, point = _solved(data, Options(layout.center is not None, 0.0, 0.0, *bounds))
        size = xp.sqrt(
            xp.sum((point.theta * posed.objective.scaling.rms) ** 2, axis=-1, keepdims=True)
        )
        found.append(posed.layouts[0].split(point.theta / (size + objective.space.tiny)))
    return tuple(found)


def is_nested(reduced: Setup, full: Setup, free: Array) -> bool:
    """Whether ``full`` can give every predictor that ``reduced`` can, on the same rows in memory.

    One random predictor is tried, with its ``free`` parameters, and must lie in the span.
    """
    xp, rows = full.objective.space.xp, reduced.centred_rows("comparing fits")
    etas = list(rows.predictors(xp.where(free, _random_theta(reduced), 0.0)))
    offset = full.data.in_memory("comparing fits").offset
    etas[0] = etas[0] if offset is None else etas[0] - offset
    for k, eta in enumerate(etas[: len(full.data.columns)]):
        data = _only(full.data, k)
        centring = getattr(data.chunk and data.chunk.designs[0], "centring", None)
        if centring is not None:
            eta = centring.centred(eta)  # a Cox model sees no more than that
        chunk = data.in_memory("comparing fits")._replace(y=eta)
        data = replace(data.with_chunk(chunk), batch=tuple(eta.shape[:-1]))
        _, point = _solved(data, Options(full.layouts[k].center is not None))
        if bool(xp.any(2 * point.loss > negligible(data.space.eps) ** 2 * chunk.total(eta**2))):
            return False
    return True


def _random_theta(setup: Setup) -> Array:
    draws = np.random.default_rng(0).uniform(1, 2, setup.objective.size)
    return setup.objective.space.asarray(draws) / setup.objective.scaling.rms


def _only(data: Data, k: int) -> Data:
    """Design k, with a response of zero."""
    return replace(
        data,
        rows=data.rows.map(_keep_design, k),
        chunk=None if data.chunk is None else _keep_design(data.chunk, k),
        description=replace(data.description, predictors=data.description.predictors[k : k + 1]),
    )


def _keep_design(chunk: Chunk, k: int) -> Chunk:
    zeros = chunk.designs[k].space.zeros(chunk.y.shape[-1])
    return chunk._replace(designs=chunk.designs[k : k + 1], y=zeros, offset=None)


def _solved(data: Data, options: Options) -> tuple[Setup, Point]:
    setup = set_up(_LEAST_SQUARES, data, [options])
    setup, solution, _ = solve_glm(setup, _LEAST_SQUARES, read_control(setup, None, MAX_ITER))
    return setup, solution.point
