"""statsmodels' GLM and discrete models, with its signatures and glmcore's solver.

statsmodels itself is never imported.
"""

from . import families, formula
from .arrays import add_constant
from .discrete import Logit, NegativeBinomial, Poisson, Probit
from .gam import LogitGam
from .glm import GLM
from .multinomial import MNLogit
from .smoothers import BSplines, CyclicCubicSplines
from .zero_inflated import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson

__all__ = [
    "GLM",
    "BSplines",
    "CyclicCubicSplines",
    "Logit",
    "LogitGam",
    "MNLogit",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "ZeroInflatedNegativeBinomialP",
    "ZeroInflatedPoisson",
    "add_constant",
    "families",
    "formula",
]
