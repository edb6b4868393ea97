"""Distributions and links: the loss, its gradient and its curvature in the linear predictor."""

from .base import Distribution, Terms
from .cox import Cox
from .distributions import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
    Tweedie,
)
from .family import Family
from .family import as_family as as_family
from .links import (
    Cauchit,
    CLogLog,
    Identity,
    Inverse,
    InverseSquare,
    Link,
    Log,
    Logit,
    Probit,
    Softplus,
    Sqrt,
)
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial

__all__ = [
    "Binomial",
    "CLogLog",
    "Cauchit",
    "Cox",
    "Distribution",
    "Family",
    "Gamma",
    "Gaussian",
    "Identity",
    "Inverse",
    "InverseGaussian",
    "InverseSquare",
    "Link",
    "Log",
    "Logit",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "QuasiBinomial",
    "QuasiPoisson",
    "Softplus",
    "Sqrt",
    "Terms",
    "Tweedie",
]
