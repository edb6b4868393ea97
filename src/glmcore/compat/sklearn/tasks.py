"""What a regressor and a classifier do with X and y, however their penalty is chosen."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets

from ...backend import Array, Space, compute_context, namespace, to_numpy
from ...data.alignment import as_vector, check_indexes, numbers
from ...data.checks import not_negative, per_row
from ...data.response import check_support, read_response
from ...families import Family, Logit, Multinomial, as_family
from ...models.multinomial.prediction import likeliest
from ...results.fit import Fit
from ...tables.frames import listed
from .base import Estimator, unmasked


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
        with compute_context(space):
            response = read_response(space, y, n, family.distribution)
            weights = _row_weights(space, sample_weight, n)
            y = check_support(response, family.distribution, weights).y
            mean = xp.sum(weights * y, keepdims=True) / xp.sum(weights)
            own, null = (
                float(xp.sum(xp.where(weights > 0, weights * family.deviance(y, at), 0.0)))
                for at in (eta, family.link(mean) + xp.zeros_like(eta))
            )
        return 1 - own / null if null > 0 else float(own == 0)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            distribution = self._family().distribution
            tags.target_tags.positive_only = not distribution.contains(np.array(-1.0))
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
            xp = namespace(y)
            y = xp.reshape(y, (-1,)) if y.shape[1:] == (1,) else y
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
        with compute_context(Space.of(eta)):  # not 1 - p, which loses a small probability
            logs = [family.log_prob(xp.full_like(eta, y), eta) for y in (0, 1)]
            return xp.exp(xp.stack(logs, axis=1))

    def predict_log_proba(self, X: Any, offset: Any = None) -> Array:
        """The logarithm of `predict_proba`."""
        probabilities = self.predict_proba(X, offset)
        with compute_context(Space.of(probabilities)):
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
        return float(accuracy_score(to_numpy(unmasked(y, "y")), predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.link in ("logit", None, Logit, Logit())
        return tags
