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


def explained(function: Function) -> Function:
    """Put the entries in the place of each docstring line such as ``{kind, clusters}``."""

    def entries(line: re.Match[str]) -> str:
        return textwrap.indent("\n".join(_ENTRIES[name] for name in line[2].split(", ")), line[1])

    if function.__doc__ is not None:  # python -OO keeps none
        function.__doc__ = re.sub(r"(?m)^( *)\{(.+)\}$", entries, function.__doc__)
    return function
