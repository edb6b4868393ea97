"""Predictions with standard errors, and predictive distributions, as NumPy arrays."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backend import Space, require, to_numpy
from ...data.checks import numbers_in, one_of
from ...families import Binomial
from ...fitting.steps import estimates_shape
from .hypotheses import interval

if TYPE_CHECKING:
    from .results import DiscreteResults

Predict = Callable[[np.ndarray, str], np.ndarray]  # from params and ``which``


class Prediction:
    """Predictions, with standard errors by the delta method.

    Attributes
    ----------
    predicted, se, var_pred, tvalues
        One for each row, unless they were averaged, and for each count with ``which="prob"``.
    row_labels
    """

    def __init__(
        self,
        results: "DiscreteResults",
        predict: Predict,
        which: str,
        row_labels: Any,
        average: bool,
        agg_weights: Any,
    ) -> None:
        if agg_weights is not None and not average:
            raise ValueError("agg_weights are the weights of an average; pass average=True")
        weights = numbers_in(Space(), 1.0 if agg_weights is None else agg_weights, "agg_weights")

        def value(params: np.ndarray) -> np.ndarray:
            rows = predict(params, which)
            if weights.shape not in ((), rows.shape[:1]):
                raise ValueError(f"agg_weights has shape {weights.shape} for {len(rows)} rows")
            return np.atleast_1d(np.mean(rows.T * weights, axis=-1)) if average else rows

        self.predicted, self.se = _delta_method(results, value)
        self.var_pred, self.row_labels = self.se**2, None if average else row_labels
        self._df, self._link, self._linear = results._df, results.model._family.link, None
        if which == "mean" and not average and len(results.model._places) == 1:
            self._linear = _delta_method(results, lambda params: predict(params, "linear"))

    @property
    def tvalues(self) -> np.ndarray:
        return self.predicted / self.se

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05) -> np.ndarray:
        """Intervals at the level ``1 - alpha``, with their ends along a last axis.

        ``"endpoint"`` maps the linear predictor's interval through the link, where the prediction
        is a function of that alone. ``"delta"`` is symmetric about the prediction.
        """
        if one_of(method, "method", ("endpoint", "delta")) == "delta" or self._linear is None:
            return interval(self.predicted, self.se, alpha, self._df)
        return self._link.inverse(interval(*self._linear, alpha, self._df))

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """The predictions, their standard errors and their intervals, as a pandas frame."""
        if self.predicted.ndim > 1:
            raise ValueError("there are several predictions for each row; pass average=True")
        low, high = self.conf_int(alpha=alpha).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": low, "ci_upper": high}
        return require("pandas", "frames").DataFrame(columns, index=self.row_labels)


def _delta_method(
    results: "DiscreteResults", value: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """A function of the parameters, and its standard error.

    With the covariance L L', the variance is the sum of the squared slopes along L's columns.
    Those are one standard error long, so one step suits every column, whatever its units.
    """
    params, center = results._params, value(results._params)
    if not np.isfinite(results._root).all():
        return center, center * np.nan
    variance = np.zeros(center.shape)
    for direction in results._root.T:
        step = 0.01 if center.dtype == np.float64 else 0.05
        if estimates_shape(results.model._family) and direction[-1]:
            step = min(step, params[-1] / abs(2 * direction[-1]))  # alpha stays positive
        rise = value(params + step * direction) - value(params - step * direction)
        variance += (rise / (2 * step)) ** 2
    return center, np.sqrt(variance)


def distribution(results: "DiscreteResults", predict: Predict) -> Any:
    """A frozen distribution of ``scipy.stats``, with one member for each row."""
    from scipy import stats  # slow to import

    model, params = results.model, results._params
    if len(model._places) > 1:
        raise NotImplementedError("with zero inflation, use predict(which='prob')")
    mean = to_numpy(predict(params, "mean"))
    if isinstance(model._family.distribution, Binomial):
        return stats.bernoulli(mean)
    counts = model._counts(params)
    if getattr(counts, "shape", np.inf) == np.inf:
        return stats.poisson(mean)
    size = counts.shape * (mean if counts.kind == "nb1" else 1.0)
    return stats.nbinom(size, size / (size + mean))
