"""`glmcore.fit_zero_inflated`."""

import math
from collections.abc import Callable
from typing import Any

from ...backend import Array, compute_context, concat_last, with_settings
from ...data.checks import numbers_in
from ...data.options import Options
from ...data.reading import read
from ...families import (
    Distribution,
    Family,
    Link,
    Log,
    Logit,
    NegativeBinomial,
    Poisson,
    Probit,
    as_family,
)
from ...families.family import LINKS
from ...fitting.pipeline import MAX_ITER, Progress, read_control
from ...fitting.setup import Setup
from ...results.glossary import explained
from .result import ZeroInflatedFit, solved
from .search import set_up_inflated


@with_settings
@explained
def fit_zero_inflated(
    X: Any,
    y: Any,
    Z: Any = None,
    family: Any = "poisson",
    *,
    l1: Any = 0.0,
    l1_inflation: Any = 0.0,
    l2: Any = 0.0,
    l2_inflation: Any = 0.0,
    link_inflation: Any = "logit",
    intercept: bool = True,
    intercept_inflation: bool = True,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    standardize: bool = False,
    start: "ZeroInflatedFit | None" = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    callback: Callable[[Progress], Any] | None = None,
    missing: str = "raise",
) -> ZeroInflatedFit:
    """Fit counts that have more zeros than their distribution explains.

    Each response is an excess zero with probability ``pi``, and otherwise a count::

        log(mean)          = X @ count.coef + count.intercept + offset
        link_inflation(pi) = Z @ inflation.coef + inflation.intercept

    The objective is that of `fit`, with a penalty on each part. It is not convex, so ``converged``
    certifies a local optimum. Leading axes broadcast into a batch of independent fits.

    Parameters
    ----------
    X : (..., n, p)
        The count's design: dense, sparse, a data frame, a `MatrixLike` or a Dask collection.
        Or a formula such as ``"y ~ age + region | age"``, with the inflation's terms after the
        bar, and then ``y`` is the frame.
    y : (..., n)
        The counts, or the frame of a formula.
    Z : (..., n, q), optional
        The inflation's design. By default it has only an intercept.
    family : str or NegativeBinomial, default "poisson"
        ``"poisson"``, ``"negative_binomial"``, or a `NegativeBinomial` with a kind or a shape.
        After a formula it may come third, in the place of ``Z``.
    l1, l1_inflation : number, (..., p) or dict, default 0.0
        The lasso penalty of the count, and of the inflation. A dictionary gives it by term.
    l2, l2_inflation : number, (..., p), (..., p, p) or dict, default 0.0
        The ridge penalty of each, or a positive semidefinite matrix.
    link_inflation : str or Link, default "logit"
        ``"logit"`` or ``"probit"``.
    intercept, intercept_inflation : bool, default True
        Whether each part has one. It is never penalized.
    weights, freq_weights : (..., n) or str, optional
        How many times each row's likelihood counts. Only the second adds to the number of rows.
        With a frame, these and the next two may name a column.
    offset, exposure : (..., n) or str, optional
        ``offset + log(exposure)`` is a known part of the count's log mean.
    {standardize}
    start : ZeroInflatedFit, optional
        An earlier fit. It is used if it is better than the default start.
    {tol, max_iter}
    callback : function, optional
        Called after each step with a named tuple of ``iteration``, the count's ``coef`` and
        ``intercept``, ``objective`` (up to a constant) and ``optimality``.
    {incomplete}

    Warns
    -----
    BoundaryWarning
        If there are no excess zeros. The result is then the plain count fit, and the inflation's
        intercept is minus infinity.
    ConvergenceWarning, SeparationWarning, RankWarning, ModelWarning

    Examples
    --------
    >>> X, y = [[0.0]] * 4 + [[1.0]] * 4, [0, 0, 29, 31, 0, 0, 58, 62]
    >>> fit = fit_zero_inflated(X, y)
    >>> fit.predict([[0.0], [1.0]], kind="count_mean").round(6)
    array([30., 60.])
    >>> fit.predict([[0.0]], kind="excess_zero").round(6)
    array([0.5])
    """
    if isinstance(X, str) and isinstance(Z, str | Distribution | Family) and family == "poisson":
        family, Z = Z, None  # with a formula the family comes third, as in `fit`
    if isinstance(Z, str):
        raise ValueError(f"Z is {Z!r}, but must be a matrix; did you mean family={Z!r}?")
    family, link = _count_family(family), _inflation_link(link_inflation)
    of_inflation = intercept_inflation, l1_inflation, l2_inflation
    options = [
        Options(intercept, l1, l2, standardize=standardize),
        Options(*of_inflation, standardize=standardize, part="inflation"),
    ]
    rows = {
        "weights": weights,
        "freq_weights": freq_weights,
        "offset": offset,
        "exposure": exposure,
    }
    data = read(X, y, family, options, Z=Z, **rows, missing=missing)
    for name, columns, option in zip("XZ", data.columns, data.options):
        if not columns.width and not option.intercept:
            raise ValueError(
                f"{name} has no columns and intercept{option.suffix} is False, so that part has "
                "nothing to fit"
            )
    with compute_context(data.space):
        setup = set_up_inflated(data, link)
        control = read_control(setup, tol, max_iter, callback)
        theta = None if start is None else _given_start(setup, start)
        return solved(setup, link, control, theta, data.doubts)


def _count_family(family: Any) -> Family:
    found = as_family(family)
    if type(found.distribution) not in (Poisson, NegativeBinomial) or found.link != Log():
        raise ValueError(
            f"family is ({found}), but zero inflation needs 'poisson' or 'negative_binomial', "
            "with the log link"
        )
    return found


def _inflation_link(value: Any) -> Link:
    link = LINKS.get(value) if isinstance(value, str) else value
    if type(link) not in (Logit, Probit):
        raise ValueError(f"link_inflation is {value!r}, but must be 'logit' or 'probit'")
    return link  # type: ignore[return-value]


def _given_start(setup: Setup, start: Any) -> Array:
    """theta from an earlier fit, with NaN for what that fit leaves open."""
    if not isinstance(start, ZeroInflatedFit):
        raise ValueError(f"start is a {type(start).__name__}, but must be a zero-inflated fit")
    space, pieces = setup.objective.space, []
    for name, part, layout in zip("XZ", (start.count, start.inflation), setup.layouts):
        coef = numbers_in(space, part.coef, "start")
        if tuple(coef.shape) not in ((layout.p,), (*setup.batch, layout.p)):
            raise ValueError(
                f"start has coefficients of shape {tuple(coef.shape)} for {name}, but this fit "
                f"needs {(*setup.batch, layout.p)}"
            )
        pieces.append(layout.join(coef, space.asarray(part.intercept)))
    if len(setup.layouts) == 3:
        shape = math.nan if start.shape is None else start.shape
        pieces.append(1 / space.asarray(shape)[..., None])
    return concat_last(pieces)
