"""statsmodels' discrete models, with its signatures and glmcore's solver.

statsmodels itself is never imported.
"""

from .arrays import add_constant
from .discrete import Logit, NegativeBinomial, Poisson, Probit

__all__ = ["Logit", "NegativeBinomial", "Poisson", "Probit", "add_constant"]
