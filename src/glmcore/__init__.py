"""Generalized linear models with certified optima, on any array library, dense or sparse."""

from . import families
from .data.findings import BoundaryWarning, ConvergenceWarning, RankWarning, SeparationWarning
from .families import Distribution, Family, Link, NegativeBinomial, Tweedie
from .models.additive.fitting import GAMFit, fit_gam
from .models.cross_validation import CrossValidation, cross_validate
from .models.formula import fit_formula
from .models.glm import fit
from .models.path import Path, fit_path
from .models.zero_inflated.fitting import ZeroInflatedFit, fit_zero_inflated
from .operators import MatrixLike, register_adapter
from .results.fit import Fit
from .results.storage import load
from .tables.splines import Spline

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "CrossValidation",
    "Distribution",
    "Family",
    "Fit",
    "GAMFit",
    "Link",
    "MatrixLike",
    "NegativeBinomial",
    "Path",
    "RankWarning",
    "SeparationWarning",
    "Spline",
    "Tweedie",
    "ZeroInflatedFit",
    "cross_validate",
    "families",
    "fit",
    "fit_formula",
    "fit_gam",
    "fit_path",
    "fit_zero_inflated",
    "load",
    "register_adapter",
]
