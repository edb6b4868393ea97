"""Generalized linear models with certified optima, on any array library, dense or sparse."""

from . import families
from .data.findings import (
    BoundaryWarning,
    ConvergenceWarning,
    ModelWarning,
    RankWarning,
    SeparationWarning,
)
from .data.survival import Survival
from .families import Cox, Distribution, Family, Link, Multinomial, NegativeBinomial, Tweedie
from .models.additive.fitting import fit_gam
from .models.additive.result import GAMFit
from .models.cox.result import CoxFit
from .models.cross_validation import CrossValidation, cross_validate
from .models.glm import fit, fit_formula
from .models.multinomial.result import MultinomialFit
from .models.path import Path, fit_path
from .models.zero_inflated.fitting import fit_zero_inflated
from .models.zero_inflated.result import ZeroInflatedFit
from .operators import MatrixLike, register_adapter
from .results.fit import Fit
from .results.storage import legacy as _legacy
from .results.storage.files import load
from .results.storage.records import _revive as _revive
from .tables.splines import Spline

_legacy.install_old_modules()

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "Cox",
    "CoxFit",
    "CrossValidation",
    "Distribution",
    "Family",
    "Fit",
    "GAMFit",
    "Link",
    "MatrixLike",
    "ModelWarning",
    "Multinomial",
    "MultinomialFit",
    "NegativeBinomial",
    "Path",
    "RankWarning",
    "SeparationWarning",
    "Spline",
    "Survival",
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
