"""Densities and links as the textbooks write them, with nothing from glmcore.

Each function takes ``m``, the elementary functions of some library, so that
PyTorch and JAX can differentiate the same lines that SciPy integrates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import special

from .cases import POWER, SHAPE


def functions(xp, lgamma, ndtr):
    basic = {name: getattr(xp, name) for name in ("asarray", "exp", "log", "atan")}
    return SimpleNamespace(**basic, lgamma=lgamma, ndtr=ndtr)


HOST = functions(np, special.gammaln, special.ndtr)

INVERSE_LINKS = {
    "identity": lambda m, eta: eta,
    "log": lambda m, eta: m.exp(eta),
    "inverse": lambda m, eta: 1 / eta,
    "sqrt": lambda m, eta: eta * eta,
    "softplus": lambda m, eta: m.log(1 + m.exp(eta)),
    "logit": lambda m, eta: 1 / (1 + m.exp(-eta)),
    "probit": lambda m, eta: m.ndtr(eta),
    "cloglog": lambda m, eta: 1 - m.exp(-m.exp(eta)),
    "cauchit": lambda m, eta: 0.5 + m.atan(eta) / math.pi,
}


def _gaussian(m, y, mean, phi):
    return -((y - mean) ** 2) / (2 * phi) - math.log(2 * math.pi * phi) / 2


def _binomial(m, y, mean, phi):
    return y * m.log(mean) + (1 - y) * m.log(1 - mean)


def _poisson(m, y, mean, phi):
    return y * m.log(mean) - mean - m.lgamma(y + 1)


def _gamma(m, y, mean, phi):
    shape, scale = 1 / phi, mean * phi
    return (shape - 1) * m.log(y) - y / scale - shape * m.log(scale) - math.lgamma(shape)


def _inverse_gaussian(m, y, mean, phi):
    return -((y - mean) ** 2) / (2 * phi * mean**2 * y) - m.log(2 * math.pi * phi * y**3) / 2


def negative_binomial(m, y, mean, size):
    ways = m.lgamma(y + size) - m.lgamma(size) - m.lgamma(y + 1)
    return ways + size * m.log(size / (size + mean)) + y * m.log(mean / (size + mean))


def _compound(mean, phi):
    """A Tweedie variable is a sum of gammas: the Poisson rate of their number, and their law."""
    rate = mean ** (2 - POWER) / (phi * (2 - POWER))
    return rate, (2 - POWER) / (POWER - 1), phi * (POWER - 1) * mean ** (POWER - 1)


def _tweedie(m, y, mean, phi):
    rate, shape, scale = _compound(mean, phi)
    zero = y == 0
    positive = y + zero
    j = m.asarray(np.arange(1.0, 161))
    # Each term is P(j summands) times the gamma density of their sum, less the common factors.
    constant = m.lgamma(j + 1) + m.lgamma(j * shape)
    growth = m.log(rate) + shape * m.log(positive / scale)
    series = m.exp(j * growth[..., None] - constant).sum(-1)
    return -rate + ~zero * (m.log(series / positive) - positive / scale)


def _draw_tweedie(rng, mean, phi, size):
    rate, shape, scale = _compound(mean, phi)
    return rng.gamma(shape * rng.poisson(rate, size), scale)


def _counts(mean, phi):
    return np.arange(600.0), 1.0


def _line(mean, phi):
    """The trapezoid rule, whose error falls exponentially for smooth, fast-decaying integrands."""
    step = math.sqrt(phi) / 4
    return mean + step * np.arange(-48.0, 49), step


def _half_line(low, high):
    """The trapezoid rule in log y."""
    y = np.exp(np.arange(low, high, 0.05))
    return y, 0.05 * y


def _zero_and_half_line(mean, phi):
    y, weights = _half_line(-30, math.log(mean + 50 * phi * mean ** (POWER - 1)))
    return np.append(0.0, y), np.append(1.0, weights)


@dataclass(frozen=True)
class Density:
    log_prob: Callable  # (m, y, mean, phi)
    rule: Callable  # (mean, phi) -> the nodes and weights of a sum or an integral over y
    draw: Callable  # (rng, mean, phi, size)
    natural: Callable | None = None  # (m, mean) -> theta
    log_partition: Callable | None = None  # (m, theta)
    has_dispersion: bool = True


DENSITIES = {
    "gaussian": Density(
        _gaussian,
        _line,
        lambda rng, mean, phi, size: rng.normal(mean, math.sqrt(phi), size),
        lambda m, mean: mean,
        lambda m, theta: theta**2 / 2,
    ),
    "binomial": Density(
        _binomial,
        lambda mean, phi: (np.arange(2.0), 1.0),
        lambda rng, mean, phi, size: rng.binomial(1, mean, size),
        lambda m, mean: m.log(mean / (1 - mean)),
        lambda m, theta: m.log(1 + m.exp(theta)),
        has_dispersion=False,
    ),
    "poisson": Density(
        _poisson,
        _counts,
        lambda rng, mean, phi, size: rng.poisson(mean, size),
        lambda m, mean: m.log(mean),
        lambda m, theta: m.exp(theta),
        has_dispersion=False,
    ),
    "gamma": Density(
        _gamma,
        lambda mean, phi: _half_line(-70, math.log(mean * 100)),
        lambda rng, mean, phi, size: rng.gamma(1 / phi, mean * phi, size),
        lambda m, mean: -1 / mean,
        lambda m, theta: -m.log(-theta),
    ),
    "inverse_gaussian": Density(
        _inverse_gaussian,
        lambda mean, phi: _half_line(-8, 9),
        lambda rng, mean, phi, size: rng.wald(mean, 1 / phi, size),
        lambda m, mean: -1 / (2 * mean**2),
        lambda m, theta: -((-2 * theta) ** 0.5),
    ),
    "tweedie": Density(
        _tweedie,
        _zero_and_half_line,
        _draw_tweedie,
        lambda m, mean: mean ** (1 - POWER) / (1 - POWER),
        lambda m, theta: ((1 - POWER) * theta) ** ((2 - POWER) / (1 - POWER)) / (2 - POWER),
    ),
    "nb2": Density(
        lambda m, y, mean, phi: negative_binomial(m, y, mean, SHAPE + 0 * mean),
        _counts,
        lambda rng, mean, phi, size: rng.negative_binomial(SHAPE, SHAPE / (SHAPE + mean), size),
        lambda m, mean: m.log(mean / (mean + SHAPE)),
        lambda m, theta: -SHAPE * m.log(1 - m.exp(theta)),
        has_dispersion=False,
    ),
    "nb1": Density(  # not an exponential family
        lambda m, y, mean, phi: negative_binomial(m, y, mean, SHAPE * mean),
        _counts,
        lambda rng, mean, phi, size: rng.negative_binomial(SHAPE * mean, SHAPE / (SHAPE + 1), size),
        has_dispersion=False,
    ),
}


def log_prob(m, name, link, y, eta, phi=1.0):
    return DENSITIES[name].log_prob(m, y, INVERSE_LINKS[link](m, eta), phi)
