"""statsmodels' families and links, for `GLM`."""

from . import links
from .base import Family
from .members import Binomial, Gamma, Gaussian, InverseGaussian, NegativeBinomial, Poisson, Tweedie

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "Poisson",
    "Tweedie",
    "links",
]
