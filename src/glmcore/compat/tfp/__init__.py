"""TensorFlow Probability's ``tfp.glm``, for any array library and without TensorFlow.

>>> from glmcore.compat import tfp as glm
>>> coef, linear_response, is_converged, _ = glm.fit([[1.0], [1.0]], [1.0, 3.0], glm.Normal())
>>> coef.round(6), bool(is_converged)
(array([2.]), True)
"""

from .families import (
    Bernoulli,
    BernoulliNormalCDF,
    Binomial,
    GammaExp,
    GammaSoftplus,
    LogNormal,
    LogNormalSoftplus,
    NegativeBinomial,
    NegativeBinomialSoftplus,
    Normal,
    NormalReciprocal,
    Poisson,
    PoissonSoftplus,
)
from .family import CustomExponentialFamily, ExponentialFamily
from .scoring import (
    compute_predicted_linear_response,
    convergence_criteria_small_relative_norm_weights_change,
    fit,
    fit_one_step,
)
from .sparse import fit_sparse, fit_sparse_one_step

__all__ = [
    "Bernoulli",
    "BernoulliNormalCDF",
    "Binomial",
    "CustomExponentialFamily",
    "ExponentialFamily",
    "GammaExp",
    "GammaSoftplus",
    "LogNormal",
    "LogNormalSoftplus",
    "NegativeBinomial",
    "NegativeBinomialSoftplus",
    "Normal",
    "NormalReciprocal",
    "Poisson",
    "PoissonSoftplus",
    "compute_predicted_linear_response",
    "convergence_criteria_small_relative_norm_weights_change",
    "fit",
    "fit_one_step",
    "fit_sparse",
    "fit_sparse_one_step",
]
