"""Generalized linear models with certified optima, on any array library, dense or sparse."""

from . import families
from .families import Distribution, Family, Link, NegativeBinomial, Tweedie
from .models.cross_validation import CrossValidation, cross_validate
from .models.diagnosis import BoundaryWarning, ConvergenceWarning, RankWarning, SeparationWarning
from .models.fit import fit
from .models.path import Path, fit_path
from .models.result import Fit
from .operators import MatrixLike, register_adapter

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "CrossValidation",
    "Distribution",
    "Family",
    "Fit",
    "Link",
    "MatrixLike",
    "NegativeBinomial",
    "Path",
    "RankWarning",
    "SeparationWarning",
    "Tweedie",
    "cross_validate",
    "families",
    "fit",
    "fit_path",
    "register_adapter",
]
