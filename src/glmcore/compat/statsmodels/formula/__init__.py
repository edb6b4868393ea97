"""Models from formulas: each name is its class's ``from_formula``."""

from ..discrete import Logit, NegativeBinomial, Poisson, Probit
from ..glm import GLM

__all__ = ["glm", "logit", "negativebinomial", "poisson", "probit"]

glm = GLM.from_formula
logit = Logit.from_formula
negativebinomial = NegativeBinomial.from_formula
poisson = Poisson.from_formula
probit = Probit.from_formula
