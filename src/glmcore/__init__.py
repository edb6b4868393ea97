"""Generalized linear models with certified optima, on any array library, dense or sparse."""

from . import families
from .families import Distribution, Family, Link, NegativeBinomial, Tweedie
from .models.cross_validation import CrossValidation, cross_validate
from .models.diagnosis import BoundaryWarning, ConvergenceWarning, RankWarning, SeparationWarning
from .models.fit import fit
from .models.formula import fit_formula
from .models.gam import GAMFit, fit_gam
from .models.path import Path, fit_path
from .models.report.storage import load
from .models.result import Fit
from .models.zero_inflated import ZeroInflatedFit, fit_zero_inflated
from .operators import MatrixLike, register_adapter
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
