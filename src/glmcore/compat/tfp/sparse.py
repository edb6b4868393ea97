"""``fit_sparse`` and its step: the elastic net by newGLMNET."""

from collections.abc import Callable
from typing import Any

from ...autodiff.on_device import WIDEST
from ...autodiff.request import Request
from ...autodiff.traced import fit_arrays
from ...backend import Array, compute_context, to_numpy, with_settings
from ...backend.autodiff import forbid_derivative
from ...backend.tracing import Arrays, is_abstract, on_host
from ...data.options import Options
from ...operators import as_operator
from ...operators.base import Operator
from ...operators.dense import Dense
from ...operators.differentiable import checkable
from ...solvers.penalty import Penalty
from ...solvers.textbook.fisher import Scores, model_minimum
from ...solvers.textbook.newglmnet import descend, sweep_until_still
from .arguments import Arguments, is_ready, limit, parameters

_NO_GRADIENT = (
    "these steps pass on no gradient; fit_sparse gives that of the optimum for a ready family, "
    "with no learning_rate and with maximum_iterations > 1"
)


class _Lasso:
    """The checked arguments of `fit_sparse_one_step`, and its sweeps."""

    def __init__(
        self,
        X: Any,
        response: Any,
        model: Any,
        start: Any,
        tolerance: Any,
        l1: Any,
        l2: Any,
        sweeps: Any,
        rate: Any,
        *more: Any,
    ) -> None:
        others = start, tolerance, l1, l2, sweeps, rate, *parameters(model), *more
        self.given = given = Arguments(X, response, *others)
        self.model, self.y = model, given.response(response, model)
        self.arrays = {
            "X": X if given.traced else given.X,
            "l1": given.penalty(l1, "l1_regularizer"),
            "l2": given.penalty(l2, "l2_regularizer"),
            "tolerance": given.number(tolerance, "tolerance", zero=True),
            "rate": given.number(rate, "learning_rate"),
            "sweeps": sweeps,
        }
        self.start = given.spread(given.coefficients(start, "model_coefficients_start"))

    def scores(self, eta: Array) -> Scores:
        return self.given.scores(self.model, self.y, eta)

    def on_model(
        self, solver: Callable[[Operator, Arrays], Arrays], coef: Array, at: Scores
    ) -> Arrays:
        """Run a solver on the quadratic model at ``coef``; on the host, if it will not trace."""
        arrays = self.arrays | {"coef": coef, "score": at.score, "information": at.information}
        if not self.given.traced:
            return solver(self.given.X, arrays)
        arrays = {name: forbid_derivative(x, _NO_GRADIENT) for name, x in arrays.items()}
        if type(X := self.given.X) is Dense and X.shape[-1] <= WIDEST:
            return solver(Dense(forbid_derivative(X.array, _NO_GRADIENT), X.space), arrays)

        def call(arrays: Arrays) -> Arrays:
            X = as_operator(arrays["X"])
            with compute_context(X.space):
                return solver(X, {k: X.space.asarray(v) for k, v in arrays.items() if k != "X"})

        shapes = {"coef": tuple(coef.shape), "settled": (), "sweeps": ()}
        return on_host(call, arrays, shapes, self.given.space)


def _sweeps(X: Operator, a: Arrays) -> Arrays:
    scores, penalty = (a["score"], a["information"]), Penalty(a["l1"], a["l2"])
    found = sweep_until_still(X, scores, a["coef"], penalty, a["rate"], a["tolerance"], a["sweeps"])
    return dict(zip(("coef", "settled", "sweeps"), found))


def _exact(X: Operator, a: Arrays) -> Arrays:
    coef = model_minimum(X, a["score"], a["information"], a["coef"], Penalty(a["l1"], a["l2"]))
    return {"coef": coef, "settled": True, "sweeps": 0}


@with_settings
def fit_sparse_one_step(
    model_matrix: Any,
    response: Any,
    model: Any,
    model_coefficients_start: Any,
    tolerance: Any,
    l1_regularizer: Any,
    l2_regularizer: Any = None,
    maximum_full_sweeps: Any = None,
    learning_rate: Any = None,
    name: str | None = None,
) -> tuple[Array, Array, Array]:
    """One outer step of newGLMNET on the objective ::

        -log-likelihood  +  l1_regularizer * |coef|_1  +  l2_regularizer * |coef|_2^2

    The gradient and the Fisher information are taken once, at the start. Then
    `glmcore.solvers.coordinate_sweep` is repeated on that quadratic model, with no line search.

    Parameters
    ----------
    model_matrix : (..., n, p)
        Dense or sparse. It gets no column of ones. The results are in its library and dtype.
    response : (..., n)
    model
        An `ExponentialFamily`, or any function from the linear response to the mean, the
        variance and the mean's derivative.
    model_coefficients_start : (..., p)
    tolerance
        The sweeps stop once ``|change in a sweep| / (1 + |start|) < sqrt(tolerance)``.
    l1_regularizer, l2_regularizer : number or (..., p)
    maximum_full_sweeps
        None means 1.
    learning_rate
        Damps each coordinate's update.

    Returns
    -------
    model_coefficients : (..., p)
    is_converged : bool
        Whether the sweeps stopped by ``tolerance``. That concerns the quadratic model only.
    iter : int32
        The number of coordinate updates, p for each sweep.

    Examples
    --------
    >>> from glmcore.compat.tfp import Normal
    >>> X = [[1.0, 1.0], [0.0, 1.0]]
    >>> coef, _, updates = fit_sparse_one_step(X, [3.0, 1.0], Normal(), [0.0, 0.0], 1e-6, 1.0)
    >>> coef, int(updates)
    (array([2. , 0.5]), 2)
    """
    lasso = _Lasso(
        *(model_matrix, response, model, model_coefficients_start, tolerance, l1_regularizer),
        *(l2_regularizer, limit(maximum_full_sweeps, "maximum_full_sweeps", 1), learning_rate),
    )
    given = lasso.given
    with compute_context(given.space):
        scores = lasso.scores(given.X.matvec(lasso.start))
        found = lasso.on_model(_sweeps, lasso.start, scores)
        settled = given.verdict(found["settled"]) & given.flag(~scores.impossible)
        return found["coef"], settled, given.count(found["sweeps"]) * given.p


@with_settings
def fit_sparse(
    model_matrix: Any,
    response: Any,
    model: Any,
    model_coefficients_start: Any,
    tolerance: Any,
    l1_regularizer: Any,
    l2_regularizer: Any = None,
    maximum_iterations: Any = None,
    maximum_full_sweeps_per_iteration: Any = 1,
    learning_rate: Any = None,
    name: str | None = None,
) -> tuple[Array, Array, Array]:
    """Minimize the objective of `fit_sparse_one_step`, which describes the other arguments.

    Every step is shortened until it lowers the objective. With a learning rate other than 1, or
    a single iteration, a step is `fit_sparse_one_step`. Otherwise each quadratic model is solved
    in full by the solver of `glmcore.fit`, and ``tolerance`` and the sweeps' limit play no part.

    Parameters
    ----------
    maximum_iterations
        The most outer steps. None means 1, which is seldom enough.

    Returns
    -------
    model_coefficients : (..., p)
    is_converged : bool
        Whether the whole batch meets the optimality conditions, as `glmcore.fit` measures them.
    iter : int32
        The number of outer steps.

    Examples
    --------
    >>> from glmcore.compat.tfp import Poisson
    >>> X = [[1.0, 1.0], [1.0, -1.0]]
    >>> coef, is_converged, _ = fit_sparse(
    ...     X, [500.0, 504.0], Poisson(), [0.0, 0.0], 1e-6, 10.0, maximum_iterations=20
    ... )
    >>> coef.round(4), bool(is_converged)
    (array([6.2086, 0.    ]), True)
    """
    most = limit(maximum_iterations, "maximum_iterations", 1)
    sweeps = limit(maximum_full_sweeps_per_iteration, "maximum_full_sweeps_per_iteration", 1)
    lasso = _Lasso(
        *(model_matrix, response, model, model_coefficients_start, tolerance, l1_regularizer),
        *(l2_regularizer, sweeps, learning_rate, most),
    )
    given, rate = lasso.given, 1 if learning_rate is None else checkable(learning_rate, 0.0)
    by_sweeps = bool((to_numpy(rate) != 1).any()) or (not is_abstract(most) and most <= 1)
    if not by_sweeps and not is_abstract(most) and _suits_core(model):
        return _by_core(lasso, model_matrix, most)

    if given.carrying and not given.traced:
        raise NotImplementedError(_NO_GRADIENT)

    def propose(coef: Array, scores: Scores) -> Array:
        return lasso.on_model(_sweeps if by_sweeps else _exact, coef, scores)["coef"]

    l1, l2 = lasso.arrays["l1"], lasso.arrays["l2"]
    with compute_context(given.space):
        found = descend(given.X, lasso.scores, propose, lasso.start, l1, l2, most, given.traced)
        return found[0], given.verdict(found[1]), found[2]


def _suits_core(model: Any) -> bool:
    """A ready family does, unless it has a negative binomial's shape for each row."""
    if not is_ready(model):
        return False
    shape = getattr(checkable(model._parameter), "shape", ())
    return model._distribution.name != "negative_binomial" or shape[-1:] in ((), (1,))


def _by_core(lasso: _Lasso, X: Any, most: int) -> tuple[Array, Array, Array]:
    given, xp, y = lasso.given, lasso.given.space.xp, lasso.y
    size, weight = lasso.model._size_and_weight(y)
    arrays = {
        "X": X if given.carrying else given.X,
        "y": given.spread(y if size is None else y / xp.where(size > 0, size, 1.0)),
        "weights": None if weight is None else weight + given.space.zeros(given.n),
        "l1": lasso.arrays["l1"],
        "l2": lasso.arrays["l2"],
        "start": lasso.start,
    }
    request = Request(lasso.model._core_family(y), Options(intercept=False), max_iter=most)
    fit = fit_arrays(request, arrays, quiet=True)
    return fit.coef, given.verdict(fit.converged), given.count(xp.max(fit.n_iter))
