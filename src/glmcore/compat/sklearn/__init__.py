"""scikit-learn estimators, with its ``alpha`` and ``l1_ratio`` on the mean loss."""

from ...backend import require

require("sklearn", "sklearn")

from .estimators import GLMClassifier, GLMClassifierCV, GLMRegressor, GLMRegressorCV  # noqa: E402

__all__ = ["GLMClassifier", "GLMClassifierCV", "GLMRegressor", "GLMRegressorCV"]
