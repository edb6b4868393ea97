"""The multinomial logit. Its parameters are a matrix with a column for each class but the first."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...backend import Array, Space, compute_context, concat_last, namespace, require, to_numpy
from ...data.checks import one_of
from ...data.dataset import Data
from ...data.options import Options
from ...families import Multinomial, Terms
from ...families.multinomial import Softmax, log_softmax
from ...fitting.pipeline import solve_model
from ...fitting.setup import Setup
from ...models.multinomial.diagnosis import diagnose_classes
from ...models.multinomial.posing import for_classes, shares_of, single_design
from ...models.multinomial.prediction import probability
from ...models.multinomial.reading import read_classes
from ...operators.shared import Stacked
from ...results.fitted import Mean
from ...results.storage.records import pickled
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from ...tables.frames import read_series
from ...tables.values import as_labels
from . import arrays
from .estimation import Estimate
from .hypotheses import interval
from .likelihood import Evaluated
from .model import DiscreteModel
from .results import DiscreteResults


@pickled("statsmodels:MultinomialResults")
class MultinomialResults(DiscreteResults):
    """``params``, ``bse``, ``tvalues`` and ``pvalues`` are ``(K, J - 1)``.

    ``cov_params()``, ``trimmed`` and the constraints of a test run class by class.
    """

    def __init__(
        self, model: Any, found: Estimate, settings: dict[str, Any], trimmed: np.ndarray | None
    ) -> None:
        super().__init__(model, found, settings, trimmed)
        self.J, self.K = model.J, model.K
        count = (self.df_model + 1) * (1 if trimmed is not None else self.J - 1)
        self.df_model, self.df_resid = count - (self.J - 1), model._n_rows - count
        if trimmed is not None:
            self.trimmed = self._space.asarray(trimmed) != 0

    def info_criteria(self, crit: str, dk_params: int = 0) -> Array:
        """``"aic"`` or ``"bic"``, counting ``dk_params`` more parameters."""
        return super().info_criteria(crit, dk_params + self.J - 2)

    def cov_params(self) -> Any:
        """The covariance of the parameters, with NaN where one is trimmed."""
        matrix, names = self._space.asarray(self._cov.copy()), self._flat_index
        return arrays.labelled(matrix, names, names)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Wald intervals at the level ``1 - alpha``: ``(J - 1, K, 2)``, or a frame of them."""
        ends = interval(self._params, self._errors, alpha, self._df)
        if self._flat_index is None:
            return self._space.asarray(ends.reshape(self.J - 1, self.K, 2))
        return arrays.labelled(ends, self._flat_index, ["lower", "upper"])

    def pred_table(self) -> np.ndarray:
        """How often class i (the row) was predicted as j (the column), ``(J, J)``."""
        cells = self.J * to_numpy(self.model.endog) + self._likeliest
        return np.bincount(cells, minlength=self.J**2).reshape(self.J, self.J).astype(float)

    @property
    def fittedvalues(self) -> Any:
        """``exog @ params``, ``(n, J - 1)``."""
        return self._by_row(self.predict(which="linear")[:, 1:])

    @property
    def resid_misclassified(self) -> Any:
        """1 where the likeliest class is not the one seen, and else 0."""
        return self._by_row(self._space.asarray(to_numpy(self.model.endog) != self._likeliest))

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """As in statsmodels, there is none; `glmcore.fit` has ``predict_interval``."""
        raise NotImplementedError("MNLogit has no get_prediction; see glmcore's predict_interval")

    @property
    def _observed(self) -> Array:
        return self.model.wendog

    @property
    def _likeliest(self) -> np.ndarray:
        return to_numpy(self.predict()).argmax(axis=1)

    @property
    def _flat_index(self) -> Any:
        model = self.model
        if model._index is None:
            return None
        levels, names = (model._labels[1:], model.exog_names), (model.endog_names, None)
        return require("pandas", "frames").MultiIndex.from_product(levels, names=names)

    def _labelled(self, values: Array, columns: Any = None) -> Any:
        table = self._space.xp.reshape(values, (self.model.J - 1, self.model.K)).mT
        return super()._labelled(table)


@pickled("statsmodels:MNLogit")
class MNLogit(DiscreteModel):
    """The multinomial logit, as ``statsmodels.api.MNLogit``. The first class is the reference.

    It stays so in `fit_regularized`, whose ``alpha`` is a number or has the shape of ``params``.

    Parameters
    ----------
    endog : (n,) or (n, J)
        Labels of any type, or a column of zeros and ones for each class.
    exog : (n, K)
    check_rank, missing
        See `Logit`.

    Attributes
    ----------
    J, K : int
        The numbers of classes and of columns.
    endog : (n,)
        The position of each row's class.
    wendog : (n, J)
        The same as dummies.

    Examples
    --------
    >>> result = MNLogit(["a", "a", "b", "c"], [1, 1, 1, 1]).fit(disp=0)
    >>> result.params.round(4), result.predict([1]).round(6)
    (array([[-0.6931, -0.6931]]), array([[0.5 , 0.25, 0.25]]))
    """

    _results = MultinomialResults
    _most_responses = math.inf
    _family: Any

    def __init__(self, endog: Any, exog: Any, check_rank: bool = True, **kwargs: Any) -> None:
        self._check_keywords(kwargs)
        is_series = arrays.is_pandas(endog) and endog.ndim == 1
        declared = as_labels(read_series(endog)) if is_series else None
        self._family = Multinomial(
            classes=declared.present() if declared and declared.declared else None
        )
        super().__init__(endog, exog, check_rank=check_rank, **kwargs)
        space, chunk = self._data.space, self._chunk
        if chunk.trials is not None and not bool(space.xp.all(abs(chunk.trials - 1) < 1e-6)):
            raise ValueError(
                "endog has several columns, so each row must sum to 1; for counts use glmcore.fit"
            )
        self.J, self.K = len(self._classes), len(self.exog_names)
        self.wendog = shares_of(chunk, self.J).mT
        self.endog = space.xp.astype(chunk.y, space.arange(0, 0).dtype)
        columns = arrays.column_names(endog) if chunk.counts is not None else None
        self._labels = [str(label) for label in columns or self._classes]
        self.endog_names = "y" if columns else self.endog_names

    @property
    def df_model(self) -> float:
        """The rank of ``exog`` less one, for each class but the first."""
        return (self._rank - 1.0) * (self.J - 1)

    @property
    def df_resid(self) -> float:
        return self._n_rows - self._rank * (self.J - 1)

    def cdf(self, X: Any) -> Array:
        """The probabilities ``(n, J)`` at the linear predictors ``X (n, J - 1)``."""
        etas = arrays.real(X, "X").mT
        return namespace(etas).exp(log_softmax(Softmax(True).whole(Stacked(etas)))).mT

    def predict(self, params: Any, exog: Any = None, which: str = "mean") -> Array:
        """The ``"mean"``, ``"linear"`` predictor or ``"var"`` of each class, ``(n, J)``."""
        return self._predict(params, exog, which)

    def loglikeobs(self, params: Any) -> Array:
        """Each row's share of `loglike`, in the column of its class, ``(n, J)``."""
        etas = self.predict(params, which="linear").mT
        with compute_context(self._data.space):
            return self.wendog * log_softmax(etas).mT

    def loglike_and_score(self, params: Any) -> tuple[Array, Array]:
        return self.loglike(params), self.score(params)

    def score_obs(self, params: Any) -> Array:
        """Each row's share of `score`, ``(n, K (J - 1))``."""
        X, factor = self._data.space.asarray(self._dense_exog()), self.score_factor(params)
        return concat_last([X * factor[:, k : k + 1] for k in range(self.J - 1)])

    def score_factor(self, params: Any) -> Array:
        """The derivative of a row's log-likelihood in its predictors, ``(n, J - 1)``."""
        with compute_context(self._data.space):
            return -self._terms(self._read_params(params)).gradient.array.mT

    def hessian_factor(self, params: Any) -> Array:
        """The derivative of `score_factor`, ``(n, J - 1, J - 1)``."""
        xp = self._data.space.xp
        with compute_context(self._data.space):
            rows = self._terms(self._read_params(params)).hessian
            return -xp.stack([xp.stack(list(row), axis=1) for row in rows], axis=1)

    def get_distribution(self, params: Any, exog: Any = None, **kwargs: Any) -> Any:
        """As in statsmodels, there is none."""
        raise NotImplementedError("MNLogit has no get_distribution; use predict")

    @property
    def _classes(self) -> tuple[Any, ...]:
        return self._data.description.family.classes  # type: ignore[attr-defined]

    @property
    def _copies(self) -> int:
        return len(self._classes) - 1

    @property
    def _names(self) -> list[Any]:
        return [f"y{label}_{name}" for label in self._labels[1:] for name in self.exog_names]

    @cached_property
    def _order(self) -> np.ndarray:
        return np.arange(self.K * self._copies)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.ravel("F") if values.shape == (self.K, self._copies) else values

    def _read(self, X: Any, y: Any, options: list[Options], **more: Any) -> Data:
        return read_classes(X, y, self._family, options[0])

    def _set_up(self, data: Data) -> Setup:
        return for_classes(single_design(data), True)

    def _solve(
        self, setup: Setup, control: Control, start: Array | None
    ) -> tuple[Setup, Solution, list[Warning]]:
        given = None if start is None else lambda _: start
        setup, solution = solve_model(setup, self._family, control, given)
        return setup, solution, diagnose_classes(setup, solution, control)

    def _terms(self, params: np.ndarray) -> Terms:
        return Softmax(True).evaluate(
            self.wendog.mT, [eta for _, eta in self._predictors(params, None, "")]
        )

    def _predictors(
        self, params: Any, exog: Any, which: str, offset: Any = None, exposure: Any = None
    ) -> list[Evaluated]:
        params = self._read_params(params)  # each class's are brought to the front in turn
        return [self._linear(np.roll(params, -k * self.K), exog) for k in range(self._copies)]

    def _value(
        self, which: str, etas: Sequence[Array], alpha: float, y_values: Any = None
    ) -> Array:
        whole = Softmax(True).whole(etas)
        if one_of(which, "which", ("mean", "linear", "var")) == "linear":
            return whole.mT
        p = Space.of(whole).xp.exp(log_softmax(whole)).mT
        return p if which == "mean" else p * (1 - p)

    def _means(self, logarithm: bool) -> dict[str, Mean]:
        each = partial(probability, Softmax(True), logarithm)
        return {f"{self.endog_names}={k}": partial(each, j) for j, k in enumerate(self._labels)}

    def _with_exog(self, exog: Array) -> DiscreteModel:
        return MNLogit(self.wendog, exog)
