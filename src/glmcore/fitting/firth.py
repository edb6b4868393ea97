"""Firth's penalty: Jeffreys's prior, which adds ``-log det(X' W X) / 2`` to the objective.

The information vanishes along any way out to infinity, so the optimum is finite even under
separation. The penalty's derivative in a row's predictor is ``-W' q / 2``, where W' is the slope of
that row's information and ``q = x' (X' W X)^-1 x``. For the logit link, it is as if half of each
row's leverage were added to its successes and half to its failures.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

from ..backend import Array, namespace
from ..backend.linalg import diagonal
from ..families import Binomial, Family, Poisson
from ..families.calculus import central_difference
from ..operators.base import GRAM_LIMIT
from ..operators.dense import densify
from ..operators.forms import quadratic_forms
from ..operators.rows import Chunk
from ..solvers.objective import Objective, Point
from ..solvers.penalty import Penalty
from .rank import find_collinear, plain_gram
from .setup import Setup

MAX_HESSIAN_WORK = 2e9  # the most multiplications that the exact Hessian is worth


def can_be_firth(setup: Setup) -> bool:
    """Whether this is a generalized linear model that the penalty suits."""
    family = setup.objective.loss
    return (
        isinstance(family, Family)
        and type(family.distribution) in (Binomial, Poisson)
        and bool(family.unit and not family.edges)
        and setup.data.source is None
    )


def with_jeffreys(setup: Setup) -> Setup:
    """The same setup, with Firth's penalty if its description asks for that."""
    model, objective, penalty = setup.data.description, setup.objective, setup.penalty
    if not model.firth:
        return setup
    family, xp = model.family, objective.space.xp
    if not can_be_firth(setup) or model.dispersion is not None:
        raise ValueError(
            f"firth is True, which does not suit this model ({family}); it needs the binomial or "
            "the Poisson, with no dispersion, and a link under which every predictor is valid"
        )
    if penalty.matrix is not None or not bool(xp.all(penalty.unpenalized)):
        raise ValueError("firth is True, and takes the place of l1 and l2; leave those out")
    if objective.size > GRAM_LIMIT:
        raise MemoryError(
            f"Firth's penalty needs a Gram matrix of {objective.size} columns, and the limit is "
            f"{GRAM_LIMIT}; use l2"
        )
    jeffreys = Jeffreys(**objective.fields(), family=family, empty=setup.empty)
    return replace(setup, objective=jeffreys)


@dataclass(frozen=True, kw_only=True)
class Jeffreys(Objective):
    """An objective with that penalty. Each evaluation takes two passes."""

    family: Family
    empty: Array  # see Setup
    is_row_sum = False

    def evaluate(self, theta: Array, hessian: bool = False, observed: Array | None = None) -> Point:
        inverse, volume = self._inverted(self.rows.sum(_information, self.family, theta)[0])
        gradient, matrix = self.rows.sum(_adjustments, self.family, theta, inverse)
        if hessian and observed is not None and self.n * self.size**3 <= MAX_HESSIAN_WORK:
            matrix = self.space.xp.where(observed[..., None], self._hessian(theta, inverse), matrix)
        point = super().evaluate(theta, hessian, observed)
        return point._replace(
            loss=point.loss - (volume - self._plain_volume) / 2,
            gradient=point.gradient + gradient,
            hessian=point.hessian + matrix if hessian else None,
        )

    def gram(self, theta: Array, observed: Array | None = None) -> Array:
        return self.evaluate(theta, True, observed).hessian

    def _hessian(self, theta: Array, inverse: Array) -> Array:
        """The penalty's exact Hessian. Without it the last steps gain digits only slowly."""
        xp = self.space.xp
        own, changes = self.rows.sum(_second_order, self.family, theta, inverse)
        turned = xp.moveaxis(inverse @ changes, 0, -3)
        flat = (xp.reshape(M, (*M.shape[:-2], -1)) for M in (turned, turned.mT))
        return (next(flat) @ next(flat).mT - own) / 2

    @cached_property
    def _counted(self) -> Array:
        """The determinant is over independent columns, whichever of them are held."""
        return ~find_collinear(self, Penalty(0 * self.scaling.norms), self.empty)[0]

    @cached_property
    def _plain_volume(self) -> Array:
        """Taking this off makes the penalty the same in every basis, so that fits compare."""
        return self._inverted(self.rows.sum(plain_gram)[0])[1]

    def _inverted(self, matrix: Array) -> tuple[Array, Array]:
        """The inverse and the log determinant, which is minus infinity if it is singular."""
        xp, identity = self.space.xp, self.space.eye(self.size)
        entries = xp.where(self._counted, diagonal(matrix), 1.0)
        scale = xp.where(self._counted, 1 / xp.sqrt(entries), 0.0)
        outer = scale[..., None] * scale[..., None, :]
        scaled = xp.where(identity == 1, 1.0, matrix * outer)
        values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
        volume = xp.sum(xp.log(values) + xp.log(entries), axis=-1, keepdims=True)
        inverse = (vectors / values[..., None, :]) @ vectors.mT * outer
        known = xp.isfinite(volume)
        return xp.where(known[..., None], inverse, 0.0), xp.where(known, volume, -math.inf)


def _information(chunk: Chunk, family: Family, theta: Array) -> tuple[Array]:
    information = family.terms(chunk.y, chunk.predictors(theta)[0]).information
    return (chunk.designs[0].gram(chunk.weigh(information)),)


def _adjustments(chunk: Chunk, family: Family, theta: Array, inverse: Array) -> tuple[Array, Array]:
    """The penalty's gradient, and for the steps the curvature of the added trials."""
    (X,), (eta,) = chunk.designs, chunk.predictors(theta)
    forms, information = quadratic_forms(X, inverse), family.terms(chunk.y, eta).information
    bend = information**2 * float(isinstance(family.distribution, Binomial))
    gradient = X.rmatvec(chunk.weigh(-_slope(family, eta) * forms / 2))
    return gradient, X.gram(chunk.weigh(bend * forms))


def _second_order(chunk: Chunk, family: Family, theta: Array, inverse: Array) -> tuple[Array, ...]:
    """``X' diag(W'' q) X``, and along a first axis the derivative of X' W X in each parameter."""
    (X,), (eta,) = chunk.designs, chunk.predictors(theta)
    bend = central_difference(partial(_slope, family), eta, 1.0)
    slopes = densify(X).array * chunk.weigh(_slope(family, eta))[..., None]
    own = X.gram(chunk.weigh(bend * quadratic_forms(X, inverse)))
    return own, X.gram(X.space.xp.moveaxis(slopes, -1, 0))


def _slope(family: Family, eta: Array) -> Array:
    """The derivative in eta of a row's information."""
    xp, link = namespace(eta), family.link
    if isinstance(family.distribution, Poisson):
        log_mean, first, second = link.log_mean(eta)
        return xp.exp(log_mean) * first * (first**2 + 2 * second)
    sign = 1 - 2 * xp.astype(eta > 0, eta.dtype) if link.symmetric else 1.0
    lower, upper = link.tails(sign * eta)
    return -sign * (lower.second * upper.first + lower.first * upper.second)
