"""Counts that are replaced by an excess zero with probability pi."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..backend import Array, Space, namespace
from .base import Terms
from .calculus import Jet, log1p_ratio
from .links import Link
from .negative_binomial import NegativeBinomial, count_probabilities, joint_terms


@dataclass(frozen=True)
class ZeroInflated:
    """The `Loss` of the log mean t, the inflation's predictor z and, if it is estimated, alpha.

    With f the count's own loss, a positive count costs ``f - log(1 - pi)`` and a zero costs
    ``-log(pi + (1 - pi) exp(-f))``. Given a zero, ``excess`` is the probability that it is an
    excess one, and ``ordinary`` that it is not.
    """

    distribution: Any  # a Poisson or a NegativeBinomial
    link: Link  # symmetric, from z to pi
    unit = 1.0
    convex = False

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        xp, zero, (t, z, *alpha) = namespace(y), y == 0, etas
        # A zero with an enormous mean is simply an excess zero; it must not overflow.
        limit = -math.log(Space.of(t).tiny) / 4
        t = xp.where(zero, xp.maximum(xp.minimum(t, limit), -limit), t)
        f, slopes, bends, information = self._count_terms(y, t, *alpha)
        f0, slopes0 = self._at_zero(t, *alpha)
        log_pi, log_rest = _tails(self.link, z)

        log_odds = log_pi.value - log_rest.value + f0
        odds, likely = xp.exp(-abs(log_odds)), log_odds > 0
        larger = 1 / (1 + odds)
        smaller = odds * larger
        excess, ordinary = xp.where(likely, larger, smaller), xp.where(likely, smaller, larger)
        empty, filled = xp.exp(-f0), -xp.expm1(-f0)  # the count's P(0) and P(y > 0)
        loss = xp.where(zero & likely, -log_pi.value, f - log_rest.value)
        loss = loss - xp.where(zero, xp.log1p(odds), 0.0)

        pull, order = excess * filled, range(len(slopes))
        in_z = xp.where(zero, -pull * log_pi.first, -log_rest.first)
        in_zz = -pull * (log_pi.second + log_pi.first**2 * (ordinary + excess * empty))
        share, doubt = xp.where(zero, ordinary, 1.0), xp.where(zero, excess * ordinary, 0.0)
        hessian = _bordered(
            [[share * bends[i][j] - doubt * slopes0[i] * slopes0[j] for j in order] for i in order],
            [doubt * (log_rest.first - log_pi.first) * slope for slope in slopes0],
            xp.where(zero, in_zz, -log_rest.second),
        )

        rest = xp.exp(log_rest.value)
        lost = empty * excess - _shortfall(information, slopes0, empty / filled)
        expected = _bordered(
            [
                [rest * (information[i][j] - lost * slopes0[i] * slopes0[j]) for j in order]
                for i in order
            ],
            [ordinary * log_rest.first * slope for slope in slopes0],
            -log_pi.first * log_rest.first * pull,
        )
        first, *others = (share * slope for slope in slopes)
        return Terms(loss, [first, in_z, *others], hessian, expected)

    def escape(self, y: Array) -> Sequence[Array]:
        zero = namespace(y).astype(y == 0, y.dtype)
        return [-zero, 2 * zero - 1, 0 * y]

    def _count_terms(self, y: Array, t: Array, alpha: Array | None = None) -> Terms:
        if alpha is not None:
            return joint_terms(y, t, alpha, self.distribution.kind)
        loss, gradient, hessian, information = self.distribution.log_terms(y, t)
        return Terms(loss, [gradient], [[hessian]], [[information]])

    def _at_zero(self, t: Array, alpha: Array | None = None) -> tuple[Array, list[Array]]:
        """The count's loss at y = 0 and its gradient, at a fraction of the general cost."""
        mean, size = namespace(t).exp(t), 1 if alpha is None else 2
        if not isinstance(self.distribution, NegativeBinomial):
            return mean, [mean]
        alpha = self.distribution._alpha(t) if alpha is None else alpha
        if self.distribution.kind == "nb1":
            ratio = log1p_ratio(alpha)
            return mean * ratio.value, [mean * ratio.value, mean * ratio.first][:size]
        ratio = log1p_ratio(alpha * mean)
        return mean * ratio.value, [mean / (1 + alpha * mean), mean**2 * ratio.first][:size]


def _tails(link: Link, z: Array) -> tuple[Jet, Jet]:
    """log pi and log(1 - pi). A symmetric link is asked only about its lower tail."""
    xp, upper = namespace(z), z > 0
    sign = 1 - 2 * xp.astype(upper, z.dtype)
    near, far = (jet._replace(first=sign * jet.first) for jet in link.tails(sign * z))
    return (
        Jet(*(xp.where(upper, b, a) for a, b in zip(near, far))),
        Jet(*(xp.where(upper, a, b) for a, b in zip(near, far))),
    )


def _bordered(block: list[list[Array]], edge: list[Array], corner: Array) -> list[list[Array]]:
    """The count's matrix with z's row and column inserted as the second."""
    rows = [[row[0], entry, *row[1:]] for row, entry in zip(block, edge)]
    return [rows[0], [edge[0], corner, *edge[1:]], *rows[1:]]


def _shortfall(information: list[list[Array]], d: list[Array], odds: Array) -> Array:
    """The multiple of d d' that makes the whole information positive semidefinite.

    Eliminating z leaves ``information - odds d d'``, that of the count given y > 0. So nothing is
    lacking unless ``information`` is only a stand-in, as it is for a negative binomial's alpha.
    """
    xp = namespace(odds)
    form = d[0] / information[0][0] * d[0]  # d' information^-1 d
    if len(d) == 2:
        slope = information[0][1] / information[0][0]
        form = form + (d[1] - slope * d[0]) ** 2 / abs(
            information[1][1] - slope * information[0][1]
        )
    lacking = odds - 1 / form
    return xp.where((lacking > 0) & (lacking < math.inf), lacking, 0.0)


def mixed_probabilities(distribution: Any, link: Link, counts: Array, t: Array, z: Array) -> Array:
    """The probability of each of ``counts (m,)`` in each row: ``(..., n, m)``."""
    ordinary = link.inverse(-z)[..., None] * count_probabilities(distribution, counts, t)
    return namespace(t).where(counts == 0, ordinary + link.inverse(z)[..., None], ordinary)


def mixed_variance(distribution: Any, link: Link, t: Array, z: Array) -> Array:
    mean = namespace(t).exp(t)
    return link.inverse(-z) * (distribution.variance(mean) + link.inverse(z) * mean**2)
