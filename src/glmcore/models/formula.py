"""`glmcore.fit_formula`."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from ..backend import is_dask, require
from ..families import Binomial, as_family
from ..results.fit import Fit
from ..results.storage import stored
from ..tables.encoding import Encoding, Term
from ..tables.expressions import Expression
from ..tables.factors import Factor
from ..tables.formulas import read_formula
from ..tables.frames import Frame, is_frame
from .glm import fit

# The records of a fit to a frame. They belong to a lower layer, which knows nothing of files.
for _record in (Encoding, Factor, Term, Expression):
    stored(_record.__name__.lower())(_record)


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

    The result predicts from any frame with the columns that the terms read. Transforms are
    replayed with the knots, means and levels of the training rows.

    Parameters
    ----------
    formula
        ``"response ~ terms"``, in formulaic's grammar: ``a + b``, ``a:b``, ``a * b``, ``- 1``,
        ``C(a)``, ``I(a ** 2)``, ``log(a)``, ``bs(a, df=5)`` and so on. As in R, a term may be
        ``offset(...)``, and a binomial response ``cbind(successes, failures)``.
    frame
        A pandas, Polars or Arrow table, or a dictionary of columns.
    family
        As in `fit`.
    weights, offset : str or (..., n)
        A column's name, an expression such as ``"log(exposure)"``, or values. An offset given as
        text is also computed for a prediction, unless that is given its own.
    context
        The functions and constants that the formula may use; by default, those of the caller.
    **options
        Any other argument of `fit`, such as ``link``, ``l2`` or ``missing``.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"claims": [1, 3, 5, 7], "region": ["n", "n", "s", "s"]})
    >>> model = fit_formula("claims ~ region", frame, "poisson")
    >>> model.names, model.predict(frame).round(6)
    (('region[s]',), array([2., 2., 6., 6.]))
    """
    require("formulaic", "formula")
    if "intercept" in options:
        raise TypeError("the formula says whether there is an intercept; add '- 1' for none")
    if context is None:
        caller = sys._getframe(1)
        context = ChainMap(caller.f_locals, caller.f_globals)
    if is_dask(frame):
        raise NotImplementedError(
            "a formula needs all rows in memory, and frame is chunked; load it with .compute(), "
            "or compute the terms as columns and use glmcore.fit"
        )
    if not is_frame(frame):
        raise TypeError(
            f"frame is a {type(frame).__name__}, but must be a pandas, Polars or Arrow table; "
            "for an array use glmcore.fit"
        )
    given = {"weights": weights, "offset": offset}
    texts = (value if isinstance(value, str) else None for value in given.values())
    table, intercept = read_formula(formula, Frame(frame, "frame"), context, *texts)
    given = {name: value for name, value in given.items() if not isinstance(value, str | None)}
    for name in given.keys() & table.vectors.keys():
        raise ValueError(
            f"the formula has {table.vectors[name].name} as its {name}, and {name} holds values "
            "too; make those a column of the frame, and pass its name"
        )
    is_binomial = isinstance(as_family(family, options.get("link")).distribution, Binomial)
    if table.vectors["y"].name.startswith("cbind(") and not is_binomial:
        raise ValueError("cbind(successes, failures) is a binomial response; pass 'binomial'")
    return fit(table, None, family, intercept=intercept, **given, **options)
