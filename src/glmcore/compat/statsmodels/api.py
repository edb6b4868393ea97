"""Stands in for ``statsmodels.api``."""

from . import *  # noqa: F403
from . import __all__ as __all__
