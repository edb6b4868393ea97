"""`glmcore.fit`."""

from collections.abc import Callable
from typing import Any

from ..autodiff.request import Request, solve_glm
from ..autodiff.traced import fit_arrays
from ..backend import arithmetic
from ..backend.autodiff import carrier
from ..data.checks import one_of
from ..data.findings import announce
from ..data.inputs import Data, read
from ..families import Family, as_family
from ..fitting.options import Options
from ..fitting.steps import MAX_ITER, Progress, diagnose_glm, read_control, set_up_glm
from ..results.fit import Fit, result_of


def fit(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    l1: Any = 0.0,
    l2: Any = 0.0,
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    standardize: bool = False,
    lower: Any = None,
    upper: Any = None,
    start: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    callback: Callable[[Progress], Any] | None = None,
    missing: str = "raise",
) -> Fit:
    """Fit a generalized linear model, and certify that the result is the optimum.

    With ``eta = X @ coef + intercept + offset`` and unit dispersion, it minimizes ::

        -sum_i weights_i log p(y_i | eta_i)  +  sum_j l1_j |coef_j|  +  coef' L2 coef

    Leading axes of the arguments broadcast into a batch of independent fits. If arrays
    carry gradients in PyTorch or JAX, so do ``coef``, ``intercept`` and ``predict``; the function
    also works under ``jax.jit`` and ``jax.vmap``, by a callback to the host.

    Parameters
    ----------
    X : (..., n, p)
        A dense or sparse array, a data frame or a `MatrixLike`. The results are in its library,
        device and floating dtype, and the other arguments follow it.
    y : (..., n)
        The response. For the binomial it is a share of successes, or labels: -1 and 1, 1 and 2,
        or two strings, of which the greater is the success.
    family
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"``, ``"inverse_gaussian"``,
        ``"negative_binomial"``, ``"tweedie"`` (power 1.5), a `Distribution` or a `Family`.
    link
        ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"cauchit"``,
        ``"inverse"``, ``"sqrt"``, ``"softplus"`` or a `Link`. The default is identity for the
        Gaussian, logit for the binomial and log for the rest.
    l1 : number or (..., p)
        The lasso penalty. Shape ``(..., 1)`` gives each member of a batch its own.
    l2 : number, (..., p) or (..., p, p)
        The ridge penalty, or a positive semidefinite matrix.
    intercept
        Whether to fit one. It is never penalized.
    weights : (..., n)
        R's prior weights. For a binomial share they are the trials.
    offset : (..., n)
        A known part of the linear predictor.
    standardize
        Penalize the coefficients that columns of unit standard deviation would have. The results
        and the bounds stay on the original scale.
    lower, upper : number or (..., p)
        Bounds on the coefficients.
    start
        An earlier fit, coefficients, or the intercept followed by coefficients. A start that is
        worse than the null model is not used.
    tol
        The largest `Fit.optimality` that counts as converged: 1e-8, or 1e-5 in float32.
    max_iter
        The most Newton steps.
    callback
        Called after each step with a named tuple of ``iteration``, ``coef``, ``intercept``,
        ``objective`` (up to a constant) and ``optimality``.
    missing
        What a missing value in a data frame does: ``"raise"``, or ``"drop"`` its row.

    Warns
    -----
    ConvergenceWarning, SeparationWarning, RankWarning, BoundaryWarning

    Examples
    --------
    >>> fit([[0.0], [0.0], [1.0], [1.0]], [1, 3, 5, 7], "poisson").predict([[0.0], [1.0]]).round(6)
    array([2., 6.])
    """
    family = as_family(family, link)
    shape, begun = getattr(family.distribution, "shape", None), getattr(start, "coef", start)
    if carrier(X, y, weights, offset, l1, l2, lower, upper, shape, begun) is not None:
        one_of(missing, "missing", ("raise", "drop"))
        arrays = {"X": X, "y": y, "weights": weights, "offset": offset, "start": start}
        arrays |= {"l1": l1, "l2": l2, "lower": lower, "upper": upper}
        options = Options(intercept, standardize=standardize)
        return fit_arrays(Request(family, options, tol, max_iter, callback), arrays)
    options = Options(intercept, l1, l2, lower, upper, standardize)
    coding: dict[str, Any] = {"penalized": options.penalized, "intercept": intercept}
    data = read(X, y, family.distribution, weights, offset, missing=missing, **coding)
    return fit_data(data, family, options, start, tol, max_iter, callback)


def fit_data(
    data: Data,
    family: Family,
    options: Options,
    start: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    callback: Callable[[Progress], Any] | None = None,
) -> Fit:
    """`fit`, for data that has been read."""
    with arithmetic(data.space):
        setup = set_up_glm(data, family, options)
        control = read_control(setup, tol, max_iter, callback)
        setup, solution = solve_glm(setup, family, start, control)
        notes = announce(diagnose_glm(setup, family, solution, control))
        return result_of(setup, lambda: setup.penalty, family, solution, notes)
