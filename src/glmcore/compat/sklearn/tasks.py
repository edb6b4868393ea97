"""What a regressor and a classifier do with X and y, however their penalty is chosen."""

import math
from dataclasses import replace
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ...backend import Array, Settled, Space, arithmetic, is_dask, namespace, to_numpy
from ...data.alignment import as_vector, check_indexes, numbers
from ...data.checks import flag, not_negative, per_row
from ...data.dataset import Data
from ...data.findings import announce
from ...data.new_rows import read_gaps
from ...data.options import Options
from ...data.response import in_support, read_response
from ...families import Family, Logit, Multinomial, as_family
from ...models.kinds import model_for
from ...models.multinomial.prediction import likeliest
from ...models.multinomial.reading import refuse_others
from ...operators.host import as_array
from ...results.fit import Fit
from ...results.optimum import Overwritten
from ...results.statistics import Figures
from ...tables.factors import check_complete
from ...tables.frames import Frame, is_frame, listed
from ...tables.table import Table

_FORGOTTEN = (
    "the model was fitted with an offset, but this prediction or score has none, so it is that for "
    "offset=0; pass offset, or offset=0 if that is meant. A search or cross_val_score passes it "
    "on only with metadata routing: call sklearn.set_config(enable_metadata_routing=True), and "
    "set_fit_request(offset=True).set_score_request(offset=True) on the estimator"
)


def _on_host(value: Any) -> bool:
    """Whether this is for scikit-learn to check, which would move other arrays to NumPy."""
    if isinstance(value, np.ndarray | dict) or scipy.sparse.issparse(value):
        return True
    ours = compat.is_array_api_obj(value) or is_frame(value) or is_dask(value)
    return not (ours or hasattr(value, "matvec") or "sparse" in type(value).__module__)


def _plain(value: Any, name: str) -> Any:
    """scikit-learn would refuse an ``np.matrix``, and use the numbers under a mask."""
    return as_array(value, name) if isinstance(value, np.ndarray) else value


def _with_place(error: ValueError, X: Any) -> ValueError:
    """scikit-learn's error for NaN or infinity, which does not say where. Others are left alone."""
    if str(error).startswith("Input X contains"):
        entries = scipy.sparse.coo_array(X if scipy.sparse.issparse(X) else np.asarray(X, float))
        for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            return ValueError(
                f"X[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}, but X may hold no "
                "NaN or infinity; drop that row, or put an imputer before this estimator"
            )
    return error


class Estimator(Settled, BaseEstimator):
    """The checks at the door, and the fitted attributes."""

    link: Any
    fit_intercept: bool
    result_: Any  # a `Fit`, or of more than two classes a `MultinomialFit`
    unseen = "raise"  # for a pickle that is older than this parameter

    def _family(self) -> Any:
        raise NotImplementedError

    def _target(self, y: Any, weights: Any) -> tuple[Any, Any]:
        return y, weights

    def _matrix(self, X: Any, reset: bool) -> Any:
        if _on_host(X):
            dtypes = [np.float64, np.float32]
            try:
                return validate_data(
                    self,
                    _plain(X, "X"),
                    reset=reset,
                    accept_sparse=("csr", "csc"),
                    dtype=dtypes,
                    ensure_all_finite=reset or self.unseen != "nan" or "allow-nan",
                )
            except ValueError as error:
                raise _with_place(error, X) from None
        if len(X.shape) != 2:
            raise ValueError(f"X has shape {tuple(X.shape)}, but must be (n, p)")
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def _read(self, X: Any, y: Any, weights: Any, offset: Any, options: Options) -> Data:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        check_indexes({"X": X, "y": y, "sample_weight": weights, "offset": offset})
        flag(self.fit_intercept, "fit_intercept")
        read_gaps(self.unseen, None)
        X = self._matrix(X, reset=True)
        if is_frame(X):  # checked here, since an estimator has no option to drop rows
            X = Table.of(Frame(X))
            check_complete(X.frame, X.factors)
        if _on_host(y) or is_frame(y):
            y = column_or_1d(_plain(y, "y"), warn=True)
        y, weights = self._target(y, weights)
        data = model_for(self._family()).read(X, y, options, weights=weights, offset=offset)
        if data.batch:
            raise ValueError(
                f"y, sample_weight and offset make a batch of shape {data.batch}, but an estimator "
                "takes one number a row; for a batch use glmcore.fit"
            )
        return data

    def _keep(self, result: Fit) -> None:
        self.result_, self.n_iter_ = result, int(result.n_iter)
        self.coef_, self.intercept_ = result.coef, result.intercept

    def _predict(self, X: Any, offset: Any, kind: str) -> Array:
        check_is_fitted(self, "result_")
        check_indexes({"X": X, "offset": offset})
        X = self._matrix(X, reset=False)
        if isinstance(self.result_.family, Multinomial):
            refuse_others({"offset": offset})
            return self.result_.predict(X, kind, unseen=self.unseen)
        if offset is None and (source := self.result_._description.offset) and not source.factor:
            announce([], [_FORGOTTEN])
            offset = 0.0
        return self.result_.predict(X, offset, kind, unseen=self.unseen)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        try:
            if hasattr(getattr(state.get("result_"), "_statistics", None), "frozen"):
                with arithmetic(self.result_._space):
                    self.result_._statistics.optimum.check_unchanged()
        except Overwritten:  # which must not cost the predictions
            unknown = Figures(*[math.nan] * 6, False, False, None)  # type: ignore[arg-type, call-arg]
            state["result_"] = replace(self.result_, _statistics=unknown)
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _row_weights(space: Space, weights: Any, n: int) -> Array:
    weights = numbers(as_vector(1.0 if weights is None else weights, "weights"), "weights")
    return not_negative(per_row(space, weights, "sample_weight", n), "sample_weight")


class Regressor(RegressorMixin, Estimator):
    """Predicts the mean of any family."""

    family: Any

    def _family(self) -> Family:
        return as_family(self.family, self.link)

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The mean of each row, ``(n,)``, in the library, device and dtype of ``X``."""
        return self._predict(X, offset, "mean")

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D², the share of the deviance about the mean that is explained. For the Gaussian, R²."""
        check_indexes({"X": X, "y": y, "sample_weight": sample_weight})
        eta, family = self._predict(X, offset, "linear"), self.result_.family
        space, xp, n = Space.of(eta), namespace(eta), eta.shape[0]
        with arithmetic(space):
            response = read_response(space, y, n, family.distribution)
            weights = _row_weights(space, sample_weight, n)
            y = in_support(response, family.distribution, weights).y
            mean = xp.sum(weights * y, keepdims=True) / xp.sum(weights)
            own, null = (
                float(xp.sum(xp.where(weights > 0, weights * family.deviance(y, at), 0.0)))
                for at in (eta, family.link(mean) + xp.zeros_like(eta))
            )
        return 1 - own / null if null > 0 else float(own == 0)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            tags.target_tags.positive_only = not self._family().distribution.contains(
                np.array(-1.0)
            )
        except (TypeError, ValueError):  # a wrong family is for `fit` to report
            tags.target_tags.positive_only = False
        return tags


class Classifier(ClassifierMixin, Estimator):
    """Tells two classes apart with the binomial family, and more with the multinomial."""

    class_weight: Any
    classes_: np.ndarray

    def _family(self) -> Family | Multinomial:
        binomial = as_family("binomial", self.link)
        if len(self.classes_) == 2:
            return binomial
        if binomial.link != Logit():
            raise ValueError(
                f"Only binary classification is supported with link={self.link!r}, and y has "
                f"{len(self.classes_)} classes; use link='logit', or OneVsRestClassifier"
            )
        return Multinomial(classes=range(len(self.classes_)))

    def _target(self, y: Any, weights: Any) -> tuple[Any, Any]:
        """The position of each row's class, and the weights with those of the classes."""
        codes: Array
        if isinstance(y, np.ndarray):
            check_classification_targets(y)
            classes, codes = np.unique(y, return_inverse=True)
        else:
            xp, y = namespace(y), namespace(y).reshape(y, (-1,)) if y.shape[1:] == (1,) else y
            classes = np.sort(to_numpy(xp.unique_values(y)))
            codes = sum(
                Space.of(y).asarray(y >= label) for label in [*classes.tolist(), math.inf][1:]
            )
        if len(classes) < 2:
            raise ValueError(
                f"y has {len(classes)} class{'es' * (len(classes) != 1)}, "
                f"{listed(classes.tolist())}, but a classifier needs at least two"
            )
        space, xp = Space.of(codes), namespace(codes)
        if weights is not None or self.class_weight is not None:
            weights = _row_weights(space, weights, codes.shape[-1])
            totals = [
                float(xp.sum(xp.where(codes == k, weights, 0.0))) for k in range(len(classes))
            ]
            if min(totals) == 0 < max(totals):
                raise ValueError(
                    "sample_weight is zero for all of one class, "
                    f"{classes.tolist()[totals.index(0)]!r}, but each needs some; drop those rows"
                )
            for k, factor in enumerate(self._class_weights(classes.tolist(), totals)):
                weights = xp.where(codes == k, factor * weights, weights)
        self.classes_ = classes
        return codes, weights

    def _class_weights(self, classes: list[Any], totals: list[float]) -> list[float]:
        given = {} if self.class_weight is None else self.class_weight
        if given == "balanced":
            return [sum(totals) / (len(totals) * total) if total else 1.0 for total in totals]
        if not isinstance(given, dict) or not set(given) <= set(classes):
            raise ValueError(
                f"class_weight is {given!r}, but must be None, 'balanced', or a dictionary whose "
                f"keys are among the classes {classes}"
            )
        return [float(given.get(label, 1.0)) for label in classes]

    def _keep(self, result: Fit) -> None:
        labels = tuple(self.classes_.tolist())
        if len(labels) > 2:
            family: Any = Multinomial(classes=labels)
            model = replace(result._description, family=family)
            super()._keep(replace(result, family=family, _description=model))
            return
        super()._keep(replace(result, _description=replace(result._description, classes=labels)))
        self.coef_, self.intercept_ = result.coef[None, :], result.intercept[None]

    def decision_function(self, X: Any, offset: Any = None) -> Array:
        """Each class's linear predictor, ``(n, K)``.

        For two classes it is the second's less its value at even odds, ``(n,)``.
        """
        eta = self._predict(X, offset, "linear")
        return eta if eta.ndim > 1 else eta - float(self.result_.family.link(np.array(0.5)))

    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        """The probability of each class, ``(n, K)``, in the library, device and dtype of ``X``."""
        if len(getattr(self, "classes_", ())) > 2:
            return self._predict(X, offset, "mean")
        eta = self._predict(X, offset, "linear")
        xp, family = namespace(eta), self.result_.family
        with arithmetic(Space.of(eta)):  # not 1 - p, which loses a small probability
            logs = [family.log_prob(xp.full_like(eta, y), eta) for y in (0, 1)]
            return xp.exp(xp.stack(logs, axis=1))

    def predict_log_proba(self, X: Any, offset: Any = None) -> Array:
        """The logarithm of `predict_proba`."""
        probabilities = self.predict_proba(X, offset)
        with arithmetic(Space.of(probabilities)):
            return namespace(probabilities).log(probabilities)

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The likeliest class of each row: in the library of ``X``, unless the labels are text."""
        decision = self.decision_function(X, offset)
        xp = namespace(decision)
        scores = decision.mT if decision.ndim > 1 else xp.stack([xp.zeros_like(decision), decision])
        return likeliest(scores, self.classes_)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The share of rows whose class is predicted."""
        from sklearn.metrics import accuracy_score

        check_indexes({"X": X, "y": y, "sample_weight": sample_weight})
        weights = None if sample_weight is None else to_numpy(sample_weight)
        predicted = to_numpy(self.predict(X, offset))
        return float(accuracy_score(to_numpy(_plain(y, "y")), predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.link in ("logit", None, Logit, Logit())
        return tags
