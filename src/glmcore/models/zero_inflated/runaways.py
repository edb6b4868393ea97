"""Inflation coefficients that have run off to infinity.

The solver's test for separation asks that no row's loss rises. In a mixture some may: a group with
too few zeros drives its pi to 0 although each of its zeros pays for that. The sign of such a fit
is a direction of the coefficients that moves only rows whose pi is already 0 or 1.
"""

import numpy as np

from ...backend import Array, namespace, to_numpy
from ...families import Link
from ...fitting.checks.recentring import FAR_ROW_RATIO
from ...fitting.setup import Setup
from ...operators.rows import Chunk
from ...solvers.solution import Solution

SETTLED = 1e-5  # a pi this near to 0 or 1 no longer responds to its predictor
WIDEST = 1000  # more unpenalized columns than this are not examined
OF_A_ROW = 0.01  # a direction is unseen if the rows that move see it less than this much of one row
ROUNDINGS = 100  # or if their share is within this many roundings of nothing
INVOLVED = 0.01  # of such a direction's largest coordinate; a smaller one is not named


def with_runaways(setup: Setup, link: Link, found: Solution) -> Solution:
    """``found``, with such coefficients marked as diverging."""
    objective, layout, theta = setup.objective, setup.layouts[1], found.point.theta
    space, xp, penalty = objective.space, objective.space.xp, setup.penalty
    own = slice(layout.start, layout.first + layout.p)
    loose = penalty.unpenalized & (penalty.bounds[0] < penalty.bounds[1])
    if penalty.matrix is not None:
        loose = loose & (xp.linalg.diagonal(penalty.matrix) == 0)
    loose = np.broadcast_to(to_numpy(loose), theta.shape)[..., own]
    index = np.flatnonzero(loose.reshape(-1, loose.shape[-1]).any(axis=0))
    if not 0 < len(index) <= WIDEST:
        return found
    settled = to_numpy(objective.rows.sum(_count_settled, link, theta)[0])[..., 0] > 0
    if not settled.any():
        return found

    grams = objective.rows.sum(_grams, link, theta, space.indices(index))
    whole, moving = np.broadcast_arrays(*(to_numpy(gram).astype(float) for gram in grams))
    # A column's norm leaves out far rows that are fitted perfectly, and so must this comparison.
    norms = to_numpy(objective.scaling.norms).astype(float)[..., layout.start + index]
    far = np.einsum("...jj->...j", whole) > (FAR_ROW_RATIO * norms) ** 2
    whole = np.where(far[..., None] | far[..., None, :], moving, whole)
    marks = np.zeros(theta.shape, bool)
    for member in map(tuple, np.argwhere(settled)):
        kept = loose[member][index]
        block = np.ix_(kept, kept)
        least = max(ROUNDINGS * space.eps, OF_A_ROW / objective.n)
        unseen = _unseen(moving[member][block], whole[member][block], least)
        marks[member][layout.start + index[kept]] = unseen
    return found.with_diverging(space.asarray(marks) != 0)


def _unseen(part: np.ndarray, whole: np.ndarray, least: float) -> np.ndarray:
    """The coordinates of the directions d with ``d' part d < least * d' whole d``."""
    scale = np.sqrt(whole.diagonal())
    part, whole = (gram / np.outer(scale, scale) for gram in (part, whole))
    values, vectors = np.linalg.eigh(whole)
    basis = vectors[:, values > least] / np.sqrt(values[values > least])
    shares, turned = np.linalg.eigh(basis.T @ part @ basis)
    size = np.linalg.norm(basis @ turned[:, shares < least], axis=1)
    return size > INVOLVED * size.max(initial=0.0)


def _is_settled(chunk: Chunk, link: Link, theta: Array) -> Array:
    return link.inverse(-abs(chunk.predictors(theta)[1])) < SETTLED


def _count_settled(chunk: Chunk, link: Link, theta: Array) -> tuple[Array]:
    return (chunk.total(namespace(theta).astype(_is_settled(chunk, link, theta), theta.dtype)),)


def _grams(chunk: Chunk, link: Link, theta: Array, index: Array) -> tuple[Array, Array]:
    """Z' Z over all rows, and over those whose pi still moves."""
    Z, weights = chunk.designs[1].columns(index), chunk.prior()
    moving = namespace(theta).where(_is_settled(chunk, link, theta), 0.0, weights)
    return Z.gram(weights), Z.gram(moving)
