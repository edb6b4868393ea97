"""Models from formulas: each name is its class's ``from_formula``."""

from ..discrete import Logit, NegativeBinomial, Poisson, Probit
from ..glm import GLM
from ..multinomial import MNLogit

__all__ = ["glm", "logit", "mnlogit", "negativebinomial", "poisson", "probit"]

glm = GLM.from_formula
logit = Logit.from_formula
mnlogit = MNLogit.from_formula
negativebinomial = NegativeBinomial.from_formula
poisson = Poisson.from_formula
probit = Probit.from_formula
