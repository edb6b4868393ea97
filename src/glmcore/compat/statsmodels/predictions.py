"""Predictions with standard errors, and predictive distributions, as NumPy arrays."""

from typing import Any

import numpy as np

from ...backend import Space, require
from ...data.checks import numbers_in, one_of
from ...data.description import estimates_shape
from ...families import Binomial, Family
from ...operators.differentiable import moved
from ...results.inference import critical_value, two_sided
from ...results.storage.records import pickled
from .estimates import Estimates
from .hypotheses import confidence, interval

STEP = 1e-5  # of a central difference in a predictor, whose natural unit is one


@pickled("statsmodels:Prediction")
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
        results: Estimates,
        exog: Any,
        options: dict[str, Any],
        which: str,
        row_labels: Any,
        average: bool,
        agg_weights: Any,
    ) -> None:
        if agg_weights is not None and not average:
            raise ValueError("agg_weights are the weights of an average; pass average=True")
        weights = numbers_in(Space(), 1.0 if agg_weights is None else agg_weights, "agg_weights")
        rows = _Rows(results, exog, which, **options)
        self.predicted, slopes = rows.value(), rows.slopes()
        if weights.shape not in ((), self.predicted.shape[:1]):
            raise ValueError(f"agg_weights has shape {weights.shape} for {rows.n} rows")
        if average:
            self.predicted = np.atleast_1d(np.mean(self.predicted.T * weights, axis=-1))
            self.se = rows.errors_of_sum([slope.T * weights / rows.n for slope in slopes])
        else:
            each = zip(*(slope.reshape(rows.n, -1).T for slope in slopes))
            self.se = np.transpose([rows.errors(own) for own in each]).reshape(self.predicted.shape)
        self.var_pred, self.row_labels = self.se**2, None if average else row_labels
        self._df, self._link, self._linear = results._df, results.model._family.link, None
        if which == "mean" and not average and len(results.model._places) == 1:
            self._linear = rows.etas[0], rows.errors([1.0] + [0.0] * (len(slopes) - 1))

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
        eta, errors = self._linear
        reach = critical_value(confidence(alpha), self._df) * errors
        with np.errstate(all="ignore"):
            return np.stack(Family(link=self._link).mean_interval(eta, reach), axis=-1)

    def t_test(
        self, value: Any = 0, alternative: str = "two-sided"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The statistics and p-values against ``value``; also ``"larger"`` or ``"smaller"``."""
        statistic = (self.predicted - numbers_in(Space(), value, "value")) / self.se
        both = two_sided(statistic, self._df)
        if one_of(alternative, "alternative", ("two-sided", "larger", "smaller")) == "two-sided":
            return statistic, both
        agrees = (statistic > 0) == (alternative == "larger")
        return statistic, np.where(agrees, both / 2, 1 - both / 2)

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """The predictions, their standard errors and their intervals, as a pandas frame."""
        if self.predicted.ndim > 1:
            raise ValueError("there are several predictions for each row; pass average=True")
        low, high = self.conf_int(alpha=alpha).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": low, "ci_upper": high}
        return require("pandas", "frames").DataFrame(columns, index=self.row_labels)


@pickled("statsmodels:MeanPrediction")
class MeanPrediction(Prediction):
    """A `Prediction` of a GLM's mean, under the further names that statsmodels gives it."""

    predicted_mean = property(lambda self: self.predicted)
    se_mean = property(lambda self: self.se)
    var_pred_mean = property(lambda self: self.var_pred)

    def summary_frame(self, alpha: float = 0.05) -> Any:
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return super().summary_frame(alpha).set_axis(names, axis=1)


class _Rows:
    """A prediction as a function of each row's predictors, and of a shape if there is one."""

    def __init__(
        self, results: Estimates, exog: Any, which: str, y_values: Any = None, **rows: Any
    ) -> None:
        self.results, self.model = results, results.model
        self.which, self.y_values = which, y_values
        found = self.model._predictors(results._params, exog, which, **rows)
        self.designs = [moved(X, Space()) for X, _ in found]
        self.etas = [Space().asarray(eta) for _, eta in found]
        self.n, self.alpha = len(self.etas[0]), results._params[-1]
        is_whole = len(found) == len(self.model._places)  # and not the count's part alone
        self.has_shape = estimates_shape(self.model._family) and is_whole

    def value(self, k: int = 0, move: float = 0.0) -> np.ndarray:
        """With predictor k moved. The shape comes after the last."""
        etas = [eta + move * (j == k) for j, eta in enumerate(self.etas)]
        alpha = self.alpha + move * (k == len(etas))
        with np.errstate(all="ignore"):
            return self.model._value(self.which, etas, alpha, self.y_values)

    def slopes(self) -> list[np.ndarray]:
        found = []
        for k in range(len(self.etas) + self.has_shape):
            slope = self.model._slope(self.which, self.etas, k) if k < len(self.etas) else None
            step = STEP if k < len(self.etas) else STEP * self.alpha
            if slope is None:
                slope = (self.value(k, step) - self.value(k, -step)) / (2 * step or 1.0)
            found.append(slope)
        return found

    def errors(self, slopes: Any) -> np.ndarray:
        """The standard error in each row: the length of its gradient times a root."""
        variance = np.zeros(self.n)
        for column in self.results._root.T:
            places = zip(self.designs, self.model._places, slopes)
            change = sum(slope * X.matvec(column[at]) for X, at, slope in places)
            variance += (change + self.has_shape * slopes[-1] * column[-1]) ** 2
        return np.sqrt(variance)

    def errors_of_sum(self, slopes: list[np.ndarray]) -> np.ndarray:
        """The standard errors of the sums over rows, for slopes ``(n,)`` or ``(m, n)``."""
        gradient = np.zeros((*slopes[0].shape[:-1], len(self.results._params)))
        for X, places, slope in zip(self.designs, self.model._places, slopes):
            gradient[..., places] = X.rmatvec(slope)
        if self.has_shape:
            gradient[..., -1] = slopes[-1].sum(axis=-1)
        return np.linalg.norm(np.atleast_2d(gradient) @ self.results._root, axis=1)


def distribution(model: Any, params: np.ndarray, mean: np.ndarray) -> Any:
    """A frozen distribution of ``scipy.stats``, with one member for each row."""
    from scipy import stats  # slow to import

    if len(model._places) > 1:
        raise NotImplementedError("with zero inflation, use predict(which='prob')")
    if isinstance(model._family.distribution, Binomial):
        return stats.bernoulli(mean)
    counts = model._counts(params[-1])
    if getattr(counts, "shape", np.inf) == np.inf:
        return stats.poisson(mean)
    size = counts.shape * (mean if counts.kind == "nb1" else 1.0)
    return stats.nbinom(size, size / (size + mean))
