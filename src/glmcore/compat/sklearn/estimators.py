"""The four estimators: each is a task, and a way to set the penalty."""

from typing import Any

from ...fitting.pipeline import MAX_ITER
from ...results.storage.records import pickled
from .penalties import ChosenPenalty, GivenPenalty
from .tasks import Classifier, Regressor


@pickled("sklearn:GLMRegressor")
class GLMRegressor(Regressor, GivenPenalty):
    """A generalized linear model with an elastic net penalty.

    With the loss averaged over ``sample_weight``, it minimizes ::

        mean(deviance) / 2 + alpha l1_ratio |coef|_1 + alpha (1 - l1_ratio) / 2 |coef|^2

    Parameters
    ----------
    family, link, standardize, lower, upper, tol, max_iter
        As in `glmcore.fit`.
    alpha
        The penalty's strength. The default is that of scikit-learn's ``PoissonRegressor``.
    l1_ratio
        From 0, the ridge, to 1, the lasso.
    fit_intercept
        Whether to fit an intercept. It is never penalized.
    warm_start
        Whether to start from the last fit. The result is the same.
    unseen
        What a prediction makes of a level that the fit never saw, or of a missing value:
        ``"raise"``, ``"zero"`` or ``"nan"``, as in `glmcore.Fit.predict`.

    Attributes
    ----------
    coef_ : (p,)
        In the library, device and dtype of ``X``. A frame's categoricals have one for each level.
    intercept_, n_iter_, n_features_in_, feature_names_in_
    result_ : glmcore.Fit
        For the coefficients' names, summaries and saving.

    Examples
    --------
    >>> model = GLMRegressor("poisson", alpha=0).fit([[0], [0], [1], [1]], [1, 3, 5, 7])
    >>> model.predict([[0], [1]]).round(6)
    array([2., 6.])
    """

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        link: Any = None,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        lower: Any = None,
        upper: Any = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
        unseen: str = "raise",
    ) -> None:
        self.family = family
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.lower = lower
        self.upper = upper
        self.tol = tol
        self.max_iter = max_iter
        self.unseen = unseen
        self.warm_start = warm_start


@pickled("sklearn:GLMClassifier")
class GLMClassifier(Classifier, GivenPenalty):
    """A binomial model for two classes, and a multinomial one for more.

    Other parameters are as in `GLMRegressor`.

    Parameters
    ----------
    link
        ``"logit"``, ``"probit"``, ``"cloglog"``, ``"cauchit"`` or a `glmcore.Link`. More than two
        classes have only the logit, and take no ``offset``.
    alpha
        The penalty on the mean log loss. The default is that of scikit-learn's ``SGDClassifier``;
        ``LogisticRegression`` has ``C = 1 / (n * alpha)``.
    class_weight
        ``"balanced"``, or a dictionary with a weight for each class.

    Attributes
    ----------
    classes_ : (K,)
        Of two, the model is for the probability of the second.
    coef_ : (K, p), or (1, p) for two classes
    intercept_ : (K,) or (1,)

    Examples
    --------
    >>> model = GLMClassifier().fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [2.5]]).tolist()
    ['no', 'yes']
    """

    def __init__(
        self,
        *,
        link: Any = "logit",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        class_weight: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        lower: Any = None,
        upper: Any = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        warm_start: bool = False,
        unseen: str = "raise",
    ) -> None:
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.lower = lower
        self.upper = upper
        self.tol = tol
        self.max_iter = max_iter
        self.unseen = unseen
        self.warm_start = warm_start


@pickled("sklearn:GLMRegressorCV")
class GLMRegressorCV(Regressor, ChosenPenalty):
    """A `GLMRegressor` whose penalty has the least cross-validated deviance.

    Parameters
    ----------
    alphas
        The values to try, or their number. Those then fall from the least ``alpha`` that makes
        every coefficient zero to ``eps`` times that. For the ridge they fall from 100 times the
        loss's largest curvature in a coefficient to ``eps`` times its least.
    l1_ratio
        A number from 0 to 1, or a list of them to choose from.
    cv
        A number of folds (5 by default), a splitter, or ``(train, test)`` index pairs.

    Attributes
    ----------
    alpha_, l1_ratio_
        The choice.
    alphas_, mean_deviance_ : (k,), or (ratios, k) if ``l1_ratio`` is a list
        The grid, from the largest down, and the held-out deviance for each unit of weight.

    Examples
    --------
    >>> X, y = [[x] for x in range(10)], [2 * x + x % 2 for x in range(10)]
    >>> GLMRegressorCV(alphas=[0.01, 10]).fit(X, y).alpha_
    0.01
    """

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        link: Any = None,
        alphas: Any = 100,
        l1_ratio: Any = 1.0,
        eps: float = 1e-3,
        cv: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        lower: Any = None,
        upper: Any = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        unseen: str = "raise",
    ) -> None:
        self.family = family
        self.link = link
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.lower = lower
        self.upper = upper
        self.tol = tol
        self.max_iter = max_iter
        self.unseen = unseen


@pickled("sklearn:GLMClassifierCV")
class GLMClassifierCV(Classifier, ChosenPenalty):
    """A `GLMClassifier` whose penalty is chosen as in `GLMRegressorCV`, on stratified folds.

    Examples
    --------
    >>> X, y = [[x] for x in range(10)], [0, 0, 0, 0, 0, 1, 1, 1, 1, 1]
    >>> GLMClassifierCV(alphas=[0.01, 10]).fit(X, y).alpha_
    0.01
    """

    def __init__(
        self,
        *,
        link: Any = "logit",
        alphas: Any = 100,
        l1_ratio: Any = 1.0,
        eps: float = 1e-3,
        cv: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        lower: Any = None,
        upper: Any = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        unseen: str = "raise",
    ) -> None:
        self.link = link
        self.alphas = alphas
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.cv = cv
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.lower = lower
        self.upper = upper
        self.tol = tol
        self.max_iter = max_iter
        self.unseen = unseen
