"""The options that many public methods share, each described once for `help`."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_KINDS = """
    The kind of standard errors: ``"model"``, from the information; ``"hc0"`` to ``"hc3"``,
    robust to a wrong variance; ``"cluster"``, robust to dependence within clusters; or
    ``"jackknife"``, the same with a correction for few clusters. ``"hc2"`` and ``"hc3"`` are
    for a `Fit` alone, and a Cox model has no ``"hc1"`` or ``"jackknife"``."""

_ENTRIES = {
    "kind": 'kind : str, default "model"' + _KINDS,
    "errors": 'errors : str, default "model"' + _KINDS,
    "clusters": """clusters : (n,) or str, or several, optional
    For ``"cluster"`` and ``"jackknife"``: a label for each training row, or the name of a column
    of the training frame. For two-way clusters, a list of two of those, an ``(n, 2)`` array or a
    frame of two columns.""",
    "terms": """terms : str or list of str, optional
    Only these terms or coefficients, in this order; by default all. A fit of more than 4,096
    parameters needs it, and then forms no matrix of them all.""",
    "level": """level : float, default 0.95
    The share of the time that an interval covers the truth.""",
    "method": """method : str, default "wald"
    How intervals are found: ``"wald"``, from the standard errors; or ``"profile"``, as the values
    that a likelihood-ratio test would not reject. Those take a few refits for each end, and under
    separation may be infinite.""",
    "member": """member : int or tuple of int, default ()
    Which fit of a batch to report on. A fit that is no batch needs none.""",
    "exponentiate": """exponentiate : bool, default False
    Whether to give odds, rate or hazard ratios in place of their logarithms.""",
    "ax": """ax : matplotlib axes, optional
    Where to draw; by default on a new figure.""",
    "X": """X : (..., n, p)
    The new rows: an array, or a frame with the columns that the model reads.""",
    "averaged X": """X : (n, p), optional
    The rows to average over, as an array or a frame. By default they are the training rows, with
    their own weights and offset.""",
    "Z": """Z : (..., n, q), optional
    The inflation's design for the rows of ``X``. It is not needed if the inflation has only an
    intercept, nor after a formula, when ``X`` is a frame with the columns of both parts.""",
    "y": """y : (..., n) or str, optional
    The response of the rows of ``X``, with the labels that it had in the fit. After a formula it
    is by default read from ``X``.""",
    "weights": """weights : (..., n) or str, optional
    Those of the rows of ``X``. If the fit named its own as a column, they are by default read
    from ``X``. Otherwise all rows count alike.""",
    "offset": """offset : (..., n) or str, optional
    That of the rows of ``X``. If the fit named its own as a column, it is by default read from
    ``X``. If the fit had it as values, leaving it out warns: pass ``offset=0`` for none.""",
    "exposure": """exposure : (..., n) or str, optional
    Adds ``log(exposure)`` to the offset, and is by default found as that is. Pass ``exposure=1``
    for a rate.""",
    "unseen": """unseen : str, default "raise"
    What a level that the fit never saw does: ``"raise"``; ``"zero"``, so that its terms add
    nothing, as at the reference level; or ``"nan"``.""",
    "missing": """missing : str, optional
    What a missing value does: ``"raise"``, ``"zero"`` or ``"nan"``. By default it follows
    ``unseen``, except that a missing number is not taken for zero.""",
    "strata": """strata : (n,) or str, optional
    A label for each row of ``X``, one for all, or a column's name. If the fit named its own as
    columns, they are by default read from ``X``.""",
}
# Those of the fitting functions.
_ENTRIES |= {
    "data": """X : (..., n, p) or str
    A dense or sparse array, a data frame or a `MatrixLike`. The results are in its library,
    device and floating dtype, and the other arguments follow it. Or a formula such as
    ``"claims ~ age + region"``, and then ``y`` is the frame; see `fit_formula`.
y : (..., n)
    The response. For the binomial it is a share of successes, or labels: -1 and 1, 1 and 2, or
    two strings. The multinomial takes labels, and the Cox model a `Survival`.""",
    "family": """family : str, Distribution or Family, default "gaussian"
    ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"``, ``"inverse_gaussian"``,
    ``"negative_binomial"``, ``"tweedie"`` (power 1.5), ``"quasipoisson"``, ``"quasibinomial"``,
    ``"multinomial"`` or ``"cox"``; or an object such as ``Tweedie(1.2)``.""",
    "link": """link : str or Link, optional
    ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"cauchit"``,
    ``"inverse"``, ``"inverse_square"``, ``"sqrt"`` or ``"softplus"``. The default is identity for
    the Gaussian, logit for the binomial and log for the rest.""",
    "groups": """groups : (p,), "terms" or dict, optional
    For the group lasso, a label of any type for each coefficient. ``"terms"`` makes a group of
    each term, such as a categorical or a spline. A dictionary gives labels to some terms, and
    leaves each of the others a group under its own name.""",
    "intercept": """intercept : bool, default True
    Whether to fit one. It is never penalized.""",
    "rows": """weights : (..., n) or str, optional
    R's prior weights. For a binomial share they are the trials. With a frame, this and the next
    three may name a column, or be an expression in its columns. Those are then no terms.
freq_weights : (..., n) or str, optional
    How many times each row occurs. Errors and degrees of freedom are those of repeated rows.
offset : (..., n) or str, optional
    A known part of the linear predictor.
exposure : (..., n) or str, optional
    Adds ``log(exposure)`` to the offset, so that the model is for a rate.
success : label, optional
    Which of a binomial's two labels the probability is for. By default it is the greater.""",
    "dispersion": """dispersion : float, optional
    The dispersion, if it is known. It is then not estimated, and tests use z and not t.""",
    "standardize": """standardize : bool, default False
    Penalize the coefficients that columns of unit standard deviation would have. The results,
    and any bounds, stay on the original scale.""",
    "bounds": """lower, upper : number, (..., p) or dict, optional
    Bounds on the coefficients.""",
    "tol": """tol : float, optional
    The largest ``optimality`` that counts as converged: by default 1e-8, or 1e-5 in float32.""",
    "max_iter": """max_iter : int, default 200
    The most Newton steps of one fit.""",
    "incomplete": """missing : str, default "raise"
    What a missing value in a data frame does: ``"raise"``, or ``"drop"`` its row.""",
    "grid": """l1 : (k,), optional
    The grid, which is solved in full and reported in the order given. The default falls
    geometrically from the least penalty at which every penalized coefficient is zero.
l1_ratio : float, default 1.0
    The elastic net's mixing, from 0 to 1, as glmnet's ``alpha``. At 0 the path is the ridge's:
    there is no L1 penalty, and the L2 penalty is ``l2`` plus ``t * penalty_factor[j]``.
penalty_factor : number, (p,) or dict, default 1.0
    Zero leaves a column unpenalized. The factors are not rescaled. The terms that a dictionary
    leaves out have the factor 1. With ``groups`` they are by group, and `fit`'s ``l1_group`` is
    ``t * penalty_factor``.
group_ratio : float, default 1.0
    For the sparse-group lasso: the groups get this share of t, and the L1 penalty the rest.
l2 : number, (p,), (p, p) or dict, default 0.0
    A ridge penalty that stays the same along the path.
n_penalties : int, default 100
    The length of the default grid.
min_ratio : float, optional
    Its last value as a share of its first. By default 1e-3, or 1e-2 if there are more columns
    than rows; less, if the L2 part would still shrink there.""",
    "progress": """progress : bool, default False
    Whether to show a progress bar.""",
}


def explained(function: Function) -> Function:
    """Put the entries in the place of each docstring line such as ``{kind, clusters}``."""

    def entries(line: re.Match[str]) -> str:
        return textwrap.indent("\n".join(_ENTRIES[name] for name in line[2].split(", ")), line[1])

    if function.__doc__ is not None:  # python -OO keeps none
        function.__doc__ = re.sub(r"(?m)^( *)\{(.+)\}$", entries, function.__doc__)
    return function
