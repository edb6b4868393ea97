"""The logistic additive model."""

from typing import Any, Self

import numpy as np
from scipy import linalg

from ...backend import Space, to_numpy
from ...data.checks import not_negative, numbers_in, positive_number
from ...results.storage.records import pickled
from .discrete import Logit
from .estimation import HOLDING
from .results import DiscreteResults

_SHARED = ("maxiter", "disp", "callback", "fargs", "retall", "cov_type", "cov_kwds", "use_t")


@pickled("statsmodels:LogitGam")
class LogitGam(Logit):
    """A logit model on a smoother's basis, as statsmodels' ``LogitGam``.

    Its ``loglike`` is the logit's less ``sum_k alpha_k b_k' S_k b_k``, where S_k is the penalty
    matrix of the k-th variable. No constant is added. To predict, pass
    ``smoother.transform(x_new)`` as ``exog``.

    Parameters
    ----------
    endog : (n,)
    smoother
        `BSplines`, `CyclicCubicSplines`, or any of statsmodels' additive smoothers.
    alpha : number or one for each variable
        The smoothing weights. They are not the ``alpha`` of `fit_regularized`, which adds L1.
    pen_weight
        Multiplies the penalty by ``pen_weight / n``.
    *args, **kwargs
        ``offset``, ``check_rank`` and ``missing``, as in `Logit`.

    Examples
    --------
    >>> from glmcore.compat.statsmodels import BSplines
    >>> x = np.linspace(-2, 2, 200)
    >>> splines = BSplines(x, df=8, degree=3, include_intercept=True)
    >>> result = LogitGam(abs(x) < 1, splines, alpha=0.1).fit(disp=0)
    >>> result.predict(splines.transform([-2.0, 0.0, 2.0])).round(1)
    array([0., 1., 0.])
    """

    def __init__(
        self,
        endog: Any,
        smoother: Any,
        alpha: Any,
        *args: Any,
        pen_weight: float | None = None,
        **kwargs: Any,
    ) -> None:
        if not hasattr(smoother, "penalty_matrices"):
            raise TypeError(
                f"smoother is a {type(smoother).__name__}, but must be an additive smoother, "
                "such as BSplines(x, df=[10], degree=[3])"
            )
        count = len(smoother.penalty_matrices)
        weights = not_negative(numbers_in(Space(), alpha, "alpha"), "alpha")
        if weights.shape not in ((), (count,)):
            raise ValueError(
                f"alpha has shape {weights.shape}, but the smoother has {count} variables; "
                "pass a number, or one for each"
            )
        super().__init__(endog, smoother.basis, *args, **kwargs)
        self.smoother, self.alpha = smoother, weights + np.zeros(count)
        self.pen_weight = self._data.n if pen_weight is None else pen_weight

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **kwargs: Any) -> Self:
        """Not available: the smoother is the whole design."""
        raise NotImplementedError("LogitGam takes no formula; for linear terms use glmcore.fit_gam")

    def fit(  # type: ignore[override]
        self, method: str | None = None, trim: bool | float | None = None, **kwds: Any
    ) -> DiscreteResults:
        """Maximize `loglike`. The keywords are those of `Logit.fit`.

        With ``trim``, parameters smaller than it (1e-4 for True) are then held at zero, and the
        rest are fitted again.
        """
        result = super().fit(method=method or "bfgs", **kwds)
        if not trim:
            return result
        threshold = 1e-4 if trim is True else positive_number(trim, "trim")
        small = abs(to_numpy(result.params)) < threshold
        if not small.any():
            return result
        shared = {key: result.mle_settings[key] for key in _SHARED}
        return self.fit_regularized(alpha=np.where(small, HOLDING, 0.0), **shared)

    def _quadratic(self, pen_weight: float | None = None) -> np.ndarray:
        weight = self.pen_weight if pen_weight is None else pen_weight
        share = not_negative(numbers_in(Space(), weight, "pen_weight"), "pen_weight") / self._data.n
        blocks = zip(self.alpha, self.smoother.penalty_matrices)
        matrix = share * linalg.block_diag(*(alpha * block for alpha, block in blocks))
        return (matrix + matrix.T) / 2
