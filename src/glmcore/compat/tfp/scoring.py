"""``fit`` and its parts: plain Fisher scoring."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...backend import Array, compute_context, namespace, repeat, with_settings
from ...solvers.textbook.fisher import FisherScoring
from .arguments import Arguments, limit, parameters

UNLIMITED = 1000  # the steps after which a fit with no maximum_iterations gives up


@with_settings
def compute_predicted_linear_response(
    model_matrix: Any, model_coefficients: Any, offset: Any = None, name: str | None = None
) -> Array:
    """``model_matrix (..., n, p) @ model_coefficients (..., p) + offset``, of shape ``(..., n)``.

    Examples
    --------
    >>> compute_predicted_linear_response([[1.0, 2.0]], [3.0, 4.0], offset=0.5)
    array([11.5])
    """
    given = Arguments(model_matrix, model_coefficients, offset)
    coef = given.coefficients(model_coefficients, "model_coefficients")
    shift = 0.0 if offset is None else given.rows(offset, "offset")
    with compute_context(given.space):
        return given.X.matvec(given.spread(coef)) + shift


def convergence_criteria_small_relative_norm_weights_change(
    tolerance: Any = 1e-5, norm_order: Any = 2
) -> Callable[..., Array]:
    """The default ``convergence_criteria_fn`` of `fit`.

    After any step but the first, it holds if ``|new - old| / (1 + |old|) < tolerance`` for the
    coefficients of every member of the batch, in the vector norm of order ``norm_order``.

    Examples
    --------
    >>> from glmcore.compat.tfp import Poisson
    >>> rough = convergence_criteria_small_relative_norm_weights_change(0.5)
    >>> int(fit([[1.0]], [2.0], Poisson(), convergence_criteria_fn=rough)[3])
    2
    """
    order = 2 if norm_order == "euclidean" else norm_order

    def convergence_criteria_fn(
        is_converged_previous: Any,
        iter_: Any,
        model_coefficients_previous: Array,
        predicted_linear_response_previous: Any,
        model_coefficients_next: Array,
        predicted_linear_response_next: Any,
        response: Any,
        model: Any,
        dispersion: Any,
    ) -> Array:
        old, xp = model_coefficients_previous, namespace(model_coefficients_previous)
        change, size = (
            xp.linalg.vector_norm(v, axis=-1, ord=order)
            for v in (model_coefficients_next - old, old)
        )
        return xp.all(change / (1 + size) < tolerance) & (iter_ > 0)

    return convergence_criteria_fn


class _Iterate(NamedTuple):
    coef: Array
    eta: Array
    gap: Array  # eta less the linear response of coef; zero unless the caller gave both
    is_converged: Array
    sound: Array  # whether the last step had something to go on, and stayed finite
    n_iter: Array


class _Scoring:
    """The checked arguments of `fit_one_step`, and its step."""

    def __init__(
        self,
        X: Any,
        response: Any,
        model: Any,
        coef: Any,
        eta: Any,
        l2: Any,
        dispersion: Any,
        offset: Any,
        rate: Any,
        fast: bool,
        factor: Any,
        *more: Any,
    ) -> None:
        others = coef, eta, l2, dispersion, offset, rate, factor, *parameters(model), *more
        self.given = given = Arguments(X, response, *others)
        self.model, self.y, space = model, given.response(response, model), given.space
        self.offset = 0.0 if offset is None else given.rows(offset, "offset")
        self.dispersion = None if dispersion is None else given.rows(dispersion, "dispersion", True)
        self.rate = given.number(rate, "learning_rate")
        factor = given.penalty(factor, "l2_regularization_penalty_factor", 1.0)
        ridge = None if l2 is None else given.penalty(l2, "l2_regularizer") * factor**2
        self.solver = FisherScoring(given.X, ridge, not fast, given.carrying)
        start = space.zeros(given.p)
        if coef is not None:
            start = given.coefficients(coef, "model_coefficients_start")
        eta = None if eta is None else given.rows(eta, "predicted_linear_response_start")
        with compute_context(space):
            fitted = space.zeros(given.n) if coef is None else given.X.matvec(given.spread(start))
            fitted = given.spread(fitted + self.offset)
            eta = fitted if eta is None else given.spread(eta)
            flags = given.flag(0), given.flag(1), given.count(0)
            self.start = _Iterate(given.spread(start), eta, eta - fitted, *flags)

    def step(self, old: _Iterate) -> tuple[Array, Array, Array]:
        """The next coefficients, which members had any information, and if all rows were finite."""
        xp = self.given.space.xp
        score, information, impossible = self.given.scores(
            self.model, self.y, old.eta, self.dispersion
        )
        score = self.rate * score + information * old.gap
        coef = self.solver.step(old.coef, score, information, self.rate)
        return coef, xp.any(information > 0, axis=-1, keepdims=True), ~xp.any(impossible)

    def linear_response(self, coef: Array) -> Array:
        return self.given.X.matvec(coef) + self.offset


@with_settings
def fit(
    model_matrix: Any,
    response: Any,
    model: Any,
    model_coefficients_start: Any = None,
    predicted_linear_response_start: Any = None,
    l2_regularizer: Any = None,
    dispersion: Any = None,
    offset: Any = None,
    convergence_criteria_fn: Callable[..., Any] | None = None,
    learning_rate: Any = None,
    fast_unsafe_numerics: bool = True,
    maximum_iterations: Any = None,
    l2_regularization_penalty_factor: Any = None,
    name: str | None = None,
) -> tuple[Array, Array, Array, Array]:
    """Repeat `fit_one_step`, which describes most of the arguments, until a criterion holds.

    The steps are not guarded, and a small step does not prove an optimum. `glmcore.fit` does both.

    Parameters
    ----------
    convergence_criteria_fn
        Called after each step with the keywords ``is_converged_previous``, ``iter_`` (from 0),
        ``model_coefficients_previous``, ``predicted_linear_response_previous``,
        ``model_coefficients_next``, ``predicted_linear_response_next``, ``response``, ``model``
        and ``dispersion``. The default is
        `convergence_criteria_small_relative_norm_weights_change`.
    maximum_iterations
        The most steps. With None, the fit gives up after 1000.

    Returns
    -------
    model_coefficients : (..., p)
    predicted_linear_response : (..., n)
        With the offset.
    is_converged : bool
        Whether the criterion held for the whole batch, with no row's mean overflowed.
    iter_ : int32
        The number of steps.

    Examples
    --------
    >>> from glmcore.compat.tfp import Bernoulli
    >>> coef, _, is_converged, _ = fit([[1.0]] * 4, [0, 1, 1, 1], Bernoulli())
    >>> coef.round(4), bool(is_converged)
    (array([1.0986]), True)
    """
    scoring = _Scoring(
        *(model_matrix, response, model, model_coefficients_start, predicted_linear_response_start),
        *(l2_regularizer, dispersion, offset, learning_rate, fast_unsafe_numerics),
        *(l2_regularization_penalty_factor, maximum_iterations),
    )
    given, most = scoring.given, limit(maximum_iterations, "maximum_iterations", UNLIMITED)
    criteria = convergence_criteria_fn or convergence_criteria_small_relative_norm_weights_change()
    xp = given.space.xp

    def advance(_: Any, old: _Iterate) -> _Iterate:
        coef, informed, possible = scoring.step(old)
        moves = informed & xp.all(xp.isfinite(coef), axis=-1, keepdims=True)
        coef = xp.where(moves, coef, old.coef)
        eta = scoring.linear_response(coef)
        is_converged = criteria(
            is_converged_previous=old.is_converged,
            iter_=old.n_iter,
            model_coefficients_previous=old.coef,
            predicted_linear_response_previous=old.eta,
            model_coefficients_next=coef,
            predicted_linear_response_next=eta,
            response=scoring.y,
            model=model,
            dispersion=dispersion,
        )
        sound = xp.all(moves) & possible
        return _Iterate(coef, eta, 0 * old.gap, given.flag(is_converged), sound, old.n_iter + 1)

    def examine(_: Any, state: _Iterate) -> tuple[_Iterate, Array]:
        return state, ~state.is_converged & (state.n_iter < most)

    with compute_context(given.space):
        last = repeat(examine, advance, scoring.start, traced=given.traced)
    return last.coef, last.eta, given.verdict(last.is_converged & last.sound), last.n_iter


@with_settings
def fit_one_step(
    model_matrix: Any,
    response: Any,
    model: Any,
    model_coefficients_start: Any = None,
    predicted_linear_response_start: Any = None,
    l2_regularizer: Any = None,
    dispersion: Any = None,
    offset: Any = None,
    learning_rate: Any = None,
    fast_unsafe_numerics: bool = True,
    l2_regularization_penalty_factor: Any = None,
    name: str | None = None,
) -> tuple[Array, Array]:
    """One step of Fisher scoring on the objective ::

        -log-likelihood / dispersion  +  (l2_regularizer / 2) * |penalty_factor * coef|^2

    Parameters
    ----------
    model_matrix : (..., n, p)
        Dense or sparse. It gets no column of ones. The results are in its library and dtype.
    response : (..., n)
    model
        An `ExponentialFamily`, or any function from the linear response to the mean, the
        variance and the mean's derivative. Rows with no finite, positive variance sit out a step.
    model_coefficients_start : (..., p)
        Zeros by default.
    predicted_linear_response_start : (..., n)
        Where the model is evaluated. By default it is that of the start, with the offset.
    l2_regularizer
        Note the half, which `fit_sparse` does not have.
    dispersion : number or (..., n)
        Multiplies the variance.
    offset : number or (..., n)
    learning_rate : number or (...)
        The share of the step that is taken.
    fast_unsafe_numerics
        Whether the normal equations may be used. If not, a dense matrix is decomposed by its
        singular values, and a sparse one is solved for iteratively.
    l2_regularization_penalty_factor : (..., p)
    name
        Ignored, here and in all of this module's functions.

    Returns
    -------
    model_coefficients : (..., p)
    predicted_linear_response : (..., n)

    Examples
    --------
    >>> from glmcore.compat.tfp import Poisson
    >>> fit_one_step([[1.0], [1.0]], [1.0, 3.0], Poisson())[0].round(6)
    array([1.])
    """
    scoring = _Scoring(
        *(model_matrix, response, model, model_coefficients_start, predicted_linear_response_start),
        *(l2_regularizer, dispersion, offset, learning_rate, fast_unsafe_numerics),
        l2_regularization_penalty_factor,
    )
    with compute_context(scoring.given.space):
        coef = scoring.step(scoring.start)[0]
        return coef, scoring.linear_response(coef)
