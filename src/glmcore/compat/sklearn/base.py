"""What all the estimators share: the checks of X and y, and the fitted attributes."""

import math
from dataclasses import replace
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ...backend import Array, WithSettings, compute_context, is_dask
from ...data.alignment import check_indexes
from ...data.checks import flag
from ...data.dataset import Data
from ...data.findings import emit_warnings
from ...data.new_rows import read_gaps
from ...data.options import Options
from ...families import Multinomial
from ...models.kinds import model_for
from ...models.multinomial.reading import refuse_others
from ...operators.host import as_array
from ...results.fit import Fit
from ...results.optimum import Overwritten
from ...results.statistics import Figures
from ...tables.factors import check_complete
from ...tables.frames import Frame, is_frame
from ...tables.table import Table

_FORGOTTEN = (
    "the model was fitted with an offset, but this prediction or score has none, so it is that for "
    "offset=0; pass offset, or offset=0 if that is meant. A search or cross_val_score passes it "
    "on only with metadata routing: call sklearn.set_config(enable_metadata_routing=True), and "
    "set_fit_request(offset=True).set_score_request(offset=True) on the estimator"
)


def _on_host(value: Any) -> bool:
    """Whether this is for scikit-learn to check, which would move other arrays to NumPy."""
    if isinstance(value, np.ndarray | dict) or scipy.sparse.issparse(value):
        return True
    ours = compat.is_array_api_obj(value) or is_frame(value) or is_dask(value)
    return not (ours or hasattr(value, "matvec") or "sparse" in type(value).__module__)


def unmasked(value: Any, name: str) -> Any:
    """scikit-learn would refuse an ``np.matrix``, and use the numbers under a mask."""
    return as_array(value, name) if isinstance(value, np.ndarray) else value


def _with_place(error: ValueError, X: Any) -> ValueError:
    """scikit-learn's error for NaN or infinity, which does not say where. Others are left alone."""
    if str(error).startswith("Input X contains"):
        entries = scipy.sparse.coo_array(X if scipy.sparse.issparse(X) else np.asarray(X, float))
        for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            return ValueError(
                f"X[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}, but X may hold no "
                "NaN or infinity; drop that row, or put an imputer before this estimator"
            )
    return error


class Estimator(WithSettings, BaseEstimator):
    """The input checks, and the fitted attributes."""

    link: Any
    fit_intercept: bool
    result_: Any  # a `Fit`, or of more than two classes a `MultinomialFit`
    unseen = "raise"  # for a pickle that is older than this parameter

    def _family(self) -> Any:
        raise NotImplementedError

    def _target(self, y: Any, weights: Any) -> tuple[Any, Any]:
        return y, weights

    def _matrix(self, X: Any, reset: bool) -> Any:
        if _on_host(X):
            dtypes = [np.float64, np.float32]
            try:
                return validate_data(
                    self,
                    unmasked(X, "X"),
                    reset=reset,
                    accept_sparse=("csr", "csc"),
                    dtype=dtypes,
                    ensure_all_finite=reset or self.unseen != "nan" or "allow-nan",
                )
            except ValueError as error:
                raise _with_place(error, X) from None
        if len(X.shape) != 2:
            raise ValueError(f"X has shape {tuple(X.shape)}, but must be (n, p)")
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def _read(self, X: Any, y: Any, weights: Any, offset: Any, options: Options) -> Data:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        check_indexes({"X": X, "y": y, "sample_weight": weights, "offset": offset})
        flag(self.fit_intercept, "fit_intercept")
        read_gaps(self.unseen, None)
        X = self._matrix(X, reset=True)
        if is_frame(X):  # checked here, since an estimator has no option to drop rows
            X = Table.of(Frame(X))
            check_complete(X.frame, X.factors)
        if _on_host(y) or is_frame(y):
            y = column_or_1d(unmasked(y, "y"), warn=True)
        y, weights = self._target(y, weights)
        data = model_for(self._family()).read(X, y, options, weights=weights, offset=offset)
        if data.batch:
            raise ValueError(
                f"y, sample_weight and offset make a batch of shape {data.batch}, but an estimator "
                "takes one number a row; for a batch use glmcore.fit"
            )
        return data

    def _keep(self, result: Fit) -> None:
        self.result_, self.n_iter_ = result, int(result.n_iter)
        self.coef_, self.intercept_ = result.coef, result.intercept

    def _predict(self, X: Any, offset: Any, kind: str) -> Array:
        check_is_fitted(self, "result_")
        check_indexes({"X": X, "offset": offset})
        X = self._matrix(X, reset=False)
        if isinstance(self.result_.family, Multinomial):
            refuse_others({"offset": offset})
            return self.result_.predict(X, kind, unseen=self.unseen)
        if offset is None and (source := self.result_._description.offset) and not source.factor:
            emit_warnings([], [_FORGOTTEN])
            offset = 0.0
        return self.result_.predict(X, offset, kind, unseen=self.unseen)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        try:
            if hasattr(getattr(state.get("result_"), "_statistics", None), "frozen"):
                with compute_context(self.result_._space):
                    self.result_._statistics.optimum.check_unchanged()
        except Overwritten:  # which must not cost the predictions
            unknown = Figures(*[math.nan] * 6, False, False, None)  # type: ignore[arg-type, call-arg]
            state["result_"] = replace(self.result_, _statistics=unknown)
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
