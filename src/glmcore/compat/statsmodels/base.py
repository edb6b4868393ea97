"""What every model has besides a likelihood: a formula, a rank, and siblings on other columns."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ...backend import Array, compute_context, require, to_numpy
from ...data.findings import emit_warnings
from ...fitting.reparametrize import reparametrize
from ...operators import as_operator
from ...results.part import not_estimable
from ...results.spans import negligible
from . import arrays
from .estimation import pose
from .formulas import as_pandas, matrices, through_formula
from .likelihood import Likelihood
from .wording import their_names

_BY_ROW = {"offset", "exposure", "exog_infl", "var_weights", "freq_weights"}


class Model(Likelihood):
    """The base of the models."""

    predict: Callable[..., Array]
    _formula: Any = None  # see `Matrices.recipe`
    _most_responses: ClassVar[float] = 1  # the columns that the left side of a formula may make

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **kwargs: Any) -> Self:
        """The model of a formula such as ``"y ~ x + C(group)"`` on the frame ``data``.

        Rows with missing values are dropped, unless ``missing="raise"``. ``subset`` picks rows,
        and other keywords go to the constructor.
        """
        data, caller = as_pandas(data, "data"), sys._getframe(1)
        rows = require("pandas", "frames").Series(range(len(data)), index=data.index)
        rows = (rows if subset is None else rows.loc[subset]).to_numpy()
        endog, exog, recipe, doubts = matrices(
            formula,
            data.reset_index(drop=True).iloc[rows],
            {**caller.f_globals, **caller.f_locals},
            kwargs.setdefault("missing", "drop") == "drop",
            cls._most_responses,
        )
        rows = exog.index.to_numpy()
        for name in _BY_ROW & set(kwargs):
            value = kwargs[name]
            if np.shape(value)[:1] == (len(data),):
                kwargs[name] = (
                    value.iloc[rows] if arrays.is_pandas(value) else np.array(value)[rows]
                )
        model = cls(*(part.set_axis(data.index[rows]) for part in (endog, exog)), **kwargs)
        model._formula, model._doubts = recipe, doubts
        emit_warnings([], doubts)
        return model

    @property
    def df_model(self) -> float:
        """The rank of ``exog``, less one."""
        return self._rank - 1.0

    @property
    def df_resid(self) -> float:
        """The number of rows less the rank of ``exog``."""
        return self._n_rows - self._rank

    def _new_rows(
        self, exog: Any, transform: bool, others: dict[str, Any], aliased: Any = None
    ) -> tuple[Any, Any]:
        """The rows to predict, through the formula if there is one, and their labels.

        ``aliased`` is a change of the parameters that no training row sees. A row that does warns.
        """
        index = None
        if exog is not None:
            if transform and self._formula is not None:
                exog = through_formula(exog, *self._formula)
            exog, index = arrays.new_rows(exog, self._frame_names[0], len(self._places[0]), "exog")
            if aliased is not None:
                emit_warnings(
                    [], _not_estimable(exog, aliased[self._places[0]], self._data.space.eps)
                )
        arrays.check_rows(self._index if exog is None else index, others | {"y_values": None})
        return exog, index

    def _labelled_prediction(
        self,
        params: np.ndarray,
        exog: Any,
        transform: bool,
        args: Any,
        kwargs: dict[str, Any],
        aliased: Any = None,
    ) -> Any:
        """As in statsmodels, a row that the formula cannot complete has the prediction NaN."""
        absent = np.False_
        if exog is not None and transform and self._formula is not None:
            exog = through_formula(exog, *self._formula)
            absent, exog = exog.isna().any(axis=1).to_numpy(), exog.fillna(0.0)
        named = {f"argument {k + 3}": value for k, value in enumerate(args)}
        exog, index = self._new_rows(exog, False, named | kwargs, aliased)
        predicted = arrays.labelled(self.predict(params, exog, *args, **kwargs), index)
        if absent.any():
            predicted.loc[absent] = np.nan
        return predicted

    def _with_exog(self, exog: Array) -> Any:
        """The same model of other columns, with no penalty, and a constant for any inflation."""
        raise NotImplementedError

    @cached_property
    def _rank(self) -> int:
        space, p = self._data.space, len(self._places[0])
        if not self._check_rank:
            return p
        with compute_context(space):
            setup = pose(self, np.zeros(len(self._names)), None).setup
            _, dropped = reparametrize(setup)
        return p - int(to_numpy(dropped)[:p].sum())


def _not_estimable(exog: Any, aliased: np.ndarray, eps: float) -> list[str]:
    with their_names():
        X = as_operator(exog, name="exog")
    if X.shape[-1] != len(aliased):
        return []  # the prediction itself will say so
    with compute_context(X.space):
        seen = to_numpy(X.matvec(X.space.asarray(aliased)))
    rows = abs(seen) > negligible(max(eps, X.space.eps))
    return [not_estimable(rows, "exog")] if rows.any() else []
