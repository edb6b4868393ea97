"""`glmcore.fit` and `glmcore.fit_formula`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ..autodiff.request import Request
from ..backend import with_settings
from ..backend.autodiff import gradient_space
from ..data.call import Formula
from ..data.checks import flag, one_of
from ..data.options import Options
from ..fitting.pipeline import MAX_ITER, Progress
from ..results.base import Result
from ..results.fit import Fit
from ..results.glossary import explained
from .kinds import model_for


@with_settings
@explained
def fit(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    l1: Any = 0.0,
    l2: Any = 0.0,
    groups: Any = None,
    l1_group: Any = None,
    intercept: bool = True,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    success: Any = None,
    dispersion: float | None = None,
    firth: bool = False,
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

    and with ``groups``, also ``sum_g l1_group_g * sqrt(size_g) * norm(coef[g])``.

    Leading axes of the arguments broadcast into a batch of independent fits. If arrays
    carry gradients in PyTorch or JAX, so do ``coef``, ``intercept`` and ``predict``; the function
    also works under ``jax.jit`` and ``jax.vmap``.

    Parameters
    ----------
    {data, family, link}
    l1 : number, (..., p) or dict, default 0.0
        The lasso penalty. A dictionary gives it by term, as in ``{"region": 5}``; the terms that
        it leaves out have none. Shape ``(..., 1)`` gives each member of a batch its own.
    l2 : number, (..., p), (..., p, p) or dict, default 0.0
        The ridge penalty, or a positive semidefinite matrix.
    {groups}
    l1_group : number, (..., number of groups) or dict, optional
        The penalty on the groups. An array is in the order of the sorted labels, or of the terms.
        A dictionary gives it by label; the groups that it leaves out have none.
    {intercept, rows, dispersion}
    firth : bool, default False
        Add Firth's penalty, for the binomial and the Poisson. It reduces the bias of small samples,
        and keeps the estimates finite under separation.
    {standardize, bounds}
    start : Fit or (..., p), optional
        An earlier fit, coefficients, or the intercept followed by coefficients. A start that is
        worse than the null model is not used.
    {tol, max_iter}
    callback : function, optional
        Called after each step with a named tuple of ``iteration``, ``coef``, ``intercept``,
        ``objective`` (up to a constant) and ``optimality``.
    {incomplete}

    Warns
    -----
    ConvergenceWarning, SeparationWarning, RankWarning, BoundaryWarning, ModelWarning

    Examples
    --------
    >>> fit([[0.0], [0.0], [1.0], [1.0]], [1, 3, 5, 7], "poisson").predict([[0.0], [1.0]]).round(6)
    array([2., 6.])
    """
    model = model_for(family, link)
    if isinstance(start, Result) and not hasattr(start, "intercept"):
        raise ValueError(
            f"start is a {type(start).__name__}, which has more than one predictor; "
            "pass the part that you mean, such as start.count"
        )
    if (
        groups is None
        and l1_group is not None
        and not (isinstance(l1_group, Real) and l1_group == 0)
    ):
        raise ValueError(
            "l1_group is given without groups; pass a label for each column, or 'terms'"
        )
    if groups is not None and l1_group is None:
        raise ValueError("groups is given without l1_group, which is their penalty; pass both")
    shape = getattr(getattr(model.family, "distribution", None), "shape", None)
    begun = getattr(start, "coef", start)
    rows = {
        "weights": weights,
        "freq_weights": freq_weights,
        "offset": offset,
        "exposure": exposure,
    }
    if (
        gradient_space(X, y, *rows.values(), l1, l2, l1_group, lower, upper, shape, begun)
        is not None
    ):
        one_of(missing, "missing", ("raise", "drop"))
        if flag(firth, "firth"):
            raise NotImplementedError("firth is True, which has no gradient and cannot be traced")
        arrays = {
            "X": X,
            "y": y,
            "l1": l1,
            "l2": l2,
            "l1_group": l1_group,
            "lower": lower,
            "upper": upper,
            "start": start,
        }
        options = Options(intercept, standardize=standardize, groups=groups)
        request = Request(model.family, options, tol, max_iter, callback, success, dispersion)
        return model.fit_carried(request, arrays | rows)
    options = Options(
        intercept, l1, l2, lower, upper, standardize, groups=groups, l1_group=l1_group
    )
    data = model.read(
        X, y, options, **rows, success=success, dispersion=dispersion, missing=missing
    )
    if flag(firth, "firth"):
        data = replace(data, description=replace(data.description, firth=True))
    return model.fit(data, start, tol, max_iter, callback)


@explained
def fit_formula(
    formula: str,
    frame: Any,
    family: Any = "gaussian",
    *,
    weights: Any = None,
    offset: Any = None,
    context: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit the generalized linear model that a formula describes.

    This is ``fit(formula, frame, ...)``, with a choice of ``context``. The result predicts from
    any frame with the columns that the terms read. Transforms are replayed with the knots, means
    and levels of the training rows.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``, in formulaic's grammar: ``a + b``, ``a:b``, ``a * b``, ``- 1``,
        ``C(a)``, ``I(a ** 2)``, ``log(a)``, ``bs(a, df=5)`` and so on. As in R, a term may be
        ``offset(...)``, and a binomial response ``cbind(successes, failures)``.
    frame : data frame
        A pandas, Polars or Arrow table, a Dask data frame, or a dictionary of columns.
    {family}
    weights, offset : str or (..., n), optional
        A column's name, an expression such as ``"log(exposure)"``, or values. An offset given as
        text is also computed for a prediction, unless that is given its own.
    context : mapping, optional
        The functions and constants that the formula may use; by default, those of the caller.
    **options : keywords
        Those of `fit`, which describes them: ``link``, ``l1``, ``l2``, ``groups``, ``l1_group``,
        ``freq_weights``, ``exposure``, ``success``, ``dispersion``, ``firth``, ``standardize``,
        ``lower``, ``upper``, ``start``, ``tol``, ``max_iter``, ``callback`` and ``missing``.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"claims": [1, 3, 5, 7], "region": ["n", "n", "s", "s"]})
    >>> model = fit_formula("claims ~ region", frame, "poisson")
    >>> model.names, model.predict(frame).round(6)
    (('region[s]',), array([2., 2., 6., 6.]))
    """
    if "intercept" in options:
        raise TypeError("the formula says whether there is an intercept; add '- 1' for none")
    return fit(Formula(formula, context), frame, family, weights=weights, offset=offset, **options)
