"""statsmodels' discrete models, with its signatures and glmcore's solver.

statsmodels itself is never imported.
"""

from .arrays import add_constant
from .discrete import Logit, NegativeBinomial, Poisson, Probit
from .gam import LogitGam
from .smoothers import BSplines, CyclicCubicSplines
from .zero_inflated import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson

__all__ = [
    "BSplines",
    "CyclicCubicSplines",
    "Logit",
    "LogitGam",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "ZeroInflatedNegativeBinomialP",
    "ZeroInflatedPoisson",
    "add_constant",
]
