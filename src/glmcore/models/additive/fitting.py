"""`glmcore.fit_gam`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import Space, compute_context, is_dask, with_settings
from ...data.checks import check_labels, not_negative, numbers_in, per_coefficient
from ...data.findings import emit_warnings
from ...data.options import Options, by_term
from ...data.reading import read
from ...families import as_family
from ...fitting.pipeline import MAX_ITER, read_control, set_up_glm
from ...results.glossary import explained
from .design import AdditiveColumns, read_smooth, with_smooths
from .result import GAMFit, gam_result
from .solving import solve_gam


@with_settings
@explained
def fit_gam(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    smooth: Any = None,
    smoothing: Any = None,
    link: Any = None,
    l1: Any = 0.0,
    l2: Any = 0.0,
    intercept: bool = True,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    success: Any = None,
    dispersion: float | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    missing: str = "raise",
) -> GAMFit:
    """Fit a generalized additive model: a GLM in which some columns act through smooth curves.

    Each column in ``smooth`` adds a spline f, centred on the training rows, to the linear
    predictor. The other columns are linear terms. To the objective of `fit`, each spline adds ::

        smoothing * integral of f''(u)^2 du,    u being the column rescaled to [0, 1]

    Parameters
    ----------
    X : (n, p)
        A dense or sparse array, a data frame or a `MatrixLike`, in memory. Or a formula such as
        ``"y ~ s(age, df=12) + region"``, whose ``s`` takes the options of `Spline`, and then ``y``
        is the frame.
    y : (n,)
        The response, or the frame of a formula.
    family : str, Distribution or Family, default "gaussian"
        Any that `fit` takes, such as ``"binomial"`` or ``"poisson"``, but Cox and the multinomial.
    smooth : list, optional
        The columns to smooth: positions, names or `Spline` objects. They follow a formula's.
    smoothing : number or one for each smooth, optional
        The weight of the roughness penalty. Wherever it is None, REML chooses it.
    {link}
    l1, l2 : number, (p,) or dict, default 0.0
        A further lasso and ridge, by column or by term. A smoothed column's value applies to each
        coefficient of its spline, whose basis functions are uncorrelated and have unit variance.
    {intercept, rows, dispersion, tol}
    max_iter : int, default 200
        The most Newton steps for one value of the smoothing.
    {incomplete}

    Warns
    -----
    ConvergenceWarning, SeparationWarning, RankWarning, BoundaryWarning, ModelWarning

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-3, 3, (500, 2))
    >>> y = np.sin(X[:, 0]) + 2 * X[:, 1] + 0.1 * rng.normal(size=500)
    >>> gam = fit_gam(X, y, smooth=[0])
    >>> gam.predict([[np.pi / 2, 0.0], [-np.pi / 2, 1.0]]).round(1)
    array([1., 1.])
    """
    family, splines = as_family(family, link), read_smooth(smooth)
    if is_dask(y if isinstance(X, str) else X):  # say so before reading it, which takes a pass
        raise NotImplementedError(
            "fit_gam needs all rows in memory, and these are a Dask collection's; "
            "if they fit, load them first with .compute()"
        )
    rows = {
        "weights": weights,
        "freq_weights": freq_weights,
        "offset": offset,
        "exposure": exposure,
        "success": success,
    }
    data = read(
        X,
        y,
        family,
        [Options(intercept, l1, l2)],
        **rows,
        dispersion=dispersion,
        missing=missing,
        smooth=True,
    )
    if not (splines := [*data.smooths, *splines]):
        raise ValueError(
            "smooth is empty; name at least one column, write s() in a formula, or use glmcore.fit"
        )
    smoothing = _read_smoothing(smoothing, len(splines))
    with compute_context(data.space):
        data, columns = with_smooths(data, splines)
        l1, l2 = (_spread(v, name, columns, data.space) for v, name in ((l1, "l1"), (l2, "l2")))
        setup = set_up_glm(replace(data, options=(replace(data.options[0], l1=l1, l2=l2),)))
        control = read_control(setup, tol, max_iter)
        setup, solution, smoothing, findings = solve_gam(setup, columns, smoothing, control)
        return gam_result(setup, solution, emit_warnings(findings, data.doubts), smoothing)


def _read_smoothing(smoothing: Any, count: int) -> np.ndarray:
    """One number for each smooth, NaN where it is to be chosen."""
    if smoothing is None:
        return np.full(count, math.nan)
    labels = smoothing.keys() if hasattr(smoothing, "keys") else ()
    if any(isinstance(label, str) for label in labels):
        raise ValueError("smoothing has labels, but is read in the order of smooth; pass a list")
    absent: Any = False
    if isinstance(smoothing, list | tuple):
        absent = [value is None for value in smoothing]
        smoothing = [0.0 if value is None else value for value in smoothing]
    values = not_negative(numbers_in(Space(), smoothing, "smoothing"), "smoothing")
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"smoothing has shape {values.shape}, but smooth has {count} terms; "
            "pass None, a number, or one of those for each term"
        )
    return np.where(absent, math.nan, values) + np.zeros(count)


def _spread(value: Any, name: str, columns: AdditiveColumns, space: Space) -> Any:
    """A penalty for each column of X, as one for each coefficient."""
    if isinstance(value, Mapping):
        return by_term(value, name, columns, 0.0)
    check_labels(value, name, columns.source.names)
    values = not_negative(per_coefficient(space, value, name, columns.source.width), name)
    if values.ndim > 1:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but fit_gam takes a number, "
            f"or one for each of the {columns.source.width} columns"
        )
    return space.xp.take(values, space.indices(columns.origins))
