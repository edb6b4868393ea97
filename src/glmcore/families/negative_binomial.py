"""The negative binomial, written in alpha = 1 / shape so that alpha = 0 is exactly the Poisson."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..backend import Array, Space, anywhere, namespace
from ..backend.autodiff import refuse_gradient
from ..backend.indexing import apply_where, unbroadcast
from ..backend.special import gammaln, polynomial
from .base import PositiveMean, Terms
from .calculus import Jet, stirling_remainder
from .distributions import Poisson
from .links import Link, Log


@dataclass(frozen=True)
class NegativeBinomial(PositiveMean):
    """Overdispersed counts.

    Parameters
    ----------
    shape
        The shape (R's ``theta``), or None to estimate it. Infinity gives the Poisson.
    kind
        ``"nb2"`` has variance ``mean + mean**2 / shape``; ``"nb1"`` has ``mean + mean / shape``.
    """

    shape: Any = None
    kind: str = "nb2"
    name = "negative_binomial"
    has_dispersion = False

    def __post_init__(self) -> None:
        if self.kind not in ("nb1", "nb2"):
            raise ValueError(f"kind is {self.kind!r}, but must be 'nb1' or 'nb2'")
        if self.shape is not None and getattr(self.shape, "ndim", 0) == 0:
            refuse_gradient(self.shape, "shape")
            if not self.shape > 0:
                raise ValueError(f"shape is {self.shape}, but must be positive, or None to fit it")
            object.__setattr__(self, "shape", float(self.shape))

    @property
    def convex_links(self) -> tuple[type[Link], ...]:  # type: ignore[override]
        return (Log,) if self.kind == "nb2" else ()

    def variance(self, mean: Array) -> Array:
        return mean * (1 + self._alpha(mean) * (mean if self.kind == "nb2" else 1))

    def log_terms(self, y: Array, t: Array) -> Terms:
        if self.kind == "nb2":
            return _nb2_terms(y, t, self._alpha(t))
        loss, gradient, hessian, information = joint_terms(y, t, self._alpha(t), self.kind)
        return Terms(loss, gradient[0], hessian[0][0], information[0][0])

    def least_loss(self, y: Array) -> Array:
        # NB1 is no exponential family: mean = y does not minimize its loss, but alpha = 0 does.
        return super().least_loss(y) if self.kind == "nb2" else Poisson().least_loss(y)

    def saturated(self, y: Array, dispersion: Array) -> Array:
        if self.kind == "nb1":
            return Poisson().saturated(y, dispersion)
        return Poisson().saturated(y, 1 + 0 * y) - _widening(y, self._alpha(y)).value

    def _alpha(self, like: Array) -> Array:
        if self.shape is None:
            raise ValueError("this needs a shape: pass NegativeBinomial(shape=...)")
        return Space.of(like).asarray(1 / self.shape)


def _nb2_terms(y: Array, t: Array, alpha: Array) -> Terms:
    """In t = log(mean), of the loss (y + 1 / alpha) log(1 + alpha mean) - y t."""
    space = Space.of(t)
    xp, limit = space.xp, -math.log(space.tiny) / 2
    capped = xp.minimum(t, limit)
    mean = xp.exp(capped)
    x = alpha * mean
    log1p, shrink = xp.log1p(x), 1 / (1 + x)
    loss = y * (log1p - capped) + mean * xp.where(x > 0, log1p / xp.where(x > 0, x, 1.0), 1.0)
    information = mean * shrink
    hessian = information * (1 + alpha * y) * shrink
    if anywhere(t > limit):  # out there the loss is a straight line, to rounding
        loss = loss + xp.where(t > limit, (t - capped) / alpha, 0.0)
        hessian = hessian * xp.exp(capped - t)
    return Terms(loss, (mean - y) * shrink, hessian, information)


def joint_terms(y: Array, t: Array, alpha: Array, kind: str) -> Terms:
    """-log p(y) - log y!, with derivatives in the pair (t, alpha).

    The information in alpha has no closed form. Its value for a normal with the same mean and
    variance stands in, which is exact at alpha = 0 and only ever steers the early steps.
    """
    mean = namespace(t).exp(t)
    a = alpha if kind == "nb2" else alpha / mean  # NB1 is NB2 with its own alpha in each row
    loss, f_t, f_tt, i_tt = _nb2_terms(y, t, a)
    # In a, the loss is half the deviance plus `_widening`. Each is of the size of their sum, where
    # the gamma functions of the usual formula are larger by a factor y and cancel.
    shrink = 1 / (1 + a * mean)
    widening, (k, k_u) = _widening(y, a), _log1p_remainder(-a * f_t, (1 + a * y) * shrink)
    f_a = f_t**2 * k + widening.first
    f_aa = widening.second - f_t**2 * (2 * i_tt * k + f_t * shrink * k_u)
    f_ta, i_ta, i_aa = -f_t * i_tt, 0 * i_tt, i_tt**2 / 2
    if kind == "nb1":  # the chain rule through a = alpha exp(-t)
        f_t, f_tt = f_t - a * f_a, f_tt + a * (f_a - 2 * f_ta + a * f_aa)
        f_a, f_ta, f_aa = f_a / mean, (f_ta - f_a - a * f_aa) / mean, f_aa / mean**2
        i_tt, i_ta, i_aa = i_tt + a**2 * i_aa, -a * i_aa / mean, i_aa / mean**2
    hessian, information = [[f_tt, f_ta], [f_ta, f_aa]], [[i_tt, i_ta], [i_ta, i_aa]]
    return Terms(loss - _log_rising(y, a, widening), [f_t, f_a], hessian, information)


_REMAINDER_SERIES = [(-1) ** k * (k + 1) / (k + 3) for k in range(18)]


def _log1p_remainder(u: Array, total: Array) -> tuple[Array, Array]:
    """K(u) = (log(1 + u) - u) / u^2 and its derivative, given ``total = 1 + u`` in full precision.

    They are linked by ``2 K + u K' = -1 / (1 + u)``, which is solved for K when u is small.
    """
    xp, small = namespace(u), abs(u) < 0.125
    near, far = xp.where(small, u, 0.0), xp.where(small, 1.0, u)
    series, value = polynomial(_REMAINDER_SERIES, near), (xp.log(total) / far - 1) / far
    first = xp.where(small, series, -(1 / total + 2 * value) / far)
    return xp.where(small, -(1 / total + near * series) / 2, value), first


def _widening(y: Array, a: Array) -> Jet:
    """How far log p(y) is below the Poisson's when both have the mean y, as a function of a."""
    xp, q = namespace(y), 1 / (1 + a * y)
    with_y, without, yq = _stirling_error(a * q), _stirling_error(unbroadcast(a)), y * q
    return Jet(
        xp.log1p(a * y) / 2 + (without.value - with_y.value),
        yq / 2 + (without.first - q**2 * with_y.first),
        (without.second - (q**2) ** 2 * with_y.second) + yq * (2 * q**2 * with_y.first - yq / 2),
    )


def _stirling_error(u: Array) -> Jet:
    """log Gamma(x) less Stirling's formula at x = 1 / u, as a function of u >= 0."""
    steps = 10 if Space.of(u).is_double else 3
    large = u * steps > 1
    if not anywhere(large):
        return stirling_remainder(u)
    series = stirling_remainder(namespace(u).where(large, 0.0, u))
    return Jet(*apply_where(large, partial(_moved_up, steps), u, series))


def _moved_up(steps: int, u: Array) -> Jet:
    """Gamma(x + 1) = x Gamma(x) moves x up to where the series holds."""
    xp, x = namespace(u), 1 / u
    v = 1 / (x + steps)
    series, log_ratio = stirling_remainder(v), xp.log1p(steps / x)
    product, sum1, sum2 = 1.0, 0.0, 0.0
    for k in range(steps):
        inverse = 1 / (x + k)
        product, sum1, sum2 = product * (inverse / v), sum1 + inverse, sum2 + inverse**2
    value = series.value + (x - 0.5) * log_ratio - steps + xp.log(product)
    in_x = log_ratio + (u - v) / 2 - sum1 - v**2 * series.first
    in_xx = sum2 - (u - v) * (1 + (u + v) / 2)
    in_xx = in_xx + v**2 * v * (2 * series.first + v * series.second)
    return Jet(value, -(x**2) * in_x, x**2 * x * (2 * in_x + x * in_xx))


def _log_rising(y: Array, a: Array, widening: Jet | None = None) -> Array:
    """log Gamma(y + 1 / a) - log Gamma(1 / a) + y log a, which is 0 at a = 0."""
    xp, x = namespace(y), a * y
    growth = xp.where(x > 0, (1 + x) * xp.log1p(x) / xp.where(x > 0, x, 1.0), 1.0)
    return y * (growth - 1) - (widening or _widening(y, a)).value


@dataclass(frozen=True)
class EstimatedShape:
    """The `Loss` of two predictors: the mean's, and alpha itself, which must be kept >= 0."""

    link: Link
    kind: str
    unit = 1.0
    convex = False

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        t = self.link.log_mean(etas[0])
        loss, (f_t, f_a), hessian, information = joint_terms(y, t.value, etas[1], self.kind)
        _, f_eta, f_ee, i_ee = Terms(loss, f_t, hessian[0][0], information[0][0]).through(t)
        for matrix, corner in ((hessian, f_ee), (information, i_ee)):
            matrix[0][0] = corner
            matrix[0][1] = matrix[1][0] = matrix[0][1] * t.first
        return Terms(loss, [f_eta, f_a], hessian, information)

    def escape(self, y: Array) -> Sequence[Array]:
        return [self.link.escape(y), namespace(y).astype(y == 0, y.dtype)]

    def least_loss(self, y: Array) -> Array:
        """The least loss over both predictors, which the Poisson attains."""
        return Poisson().least_loss(y)


def log_normalizer(distribution: Any, y: Array) -> Array:
    """log p(y) plus the loss, for a Poisson or a negative binomial whose shape may be unknown."""
    constant = -gammaln(y + 1)
    if getattr(distribution, "shape", None) is None or distribution.kind == "nb1":
        return constant
    return constant + _log_rising(y, distribution._alpha(y))


def count_probabilities(distribution: Any, counts: Array, t: Array) -> Array:
    """The probabilities of ``counts (m,)`` at the log means ``t (..., n)``: ``(..., n, m)``."""
    xp = namespace(t)
    y = xp.reshape(counts, (-1, *[1] * t.ndim))  # in front, where a batch of shapes is not
    logs = log_normalizer(distribution, y) - distribution.log_terms(y, t).loss
    return xp.moveaxis(xp.exp(logs), 0, -1)
