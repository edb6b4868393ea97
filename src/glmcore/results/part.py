"""One fitted linear predictor."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, concat_last, is_traced, to_numpy, with_settings
from ..backend.autodiff import stop_gradient
from ..data.description import Predictor
from ..data.new_rows import linear_predictor, read_design, shift_of
from ..operators.base import Operator
from ..tables.factors import Gaps, first_of
from .spans import Direction, negligible
from .storage.records import stored


class Evaluated(NamedTuple):
    """A predictor on new rows."""

    design: Operator
    eta: Array
    doubts: tuple[str, ...]


@stored("zero_inflated_part")
@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """One linear predictor of a fit: ``coef (..., p)`` and ``intercept (...)``."""

    coef: Array
    intercept: Array
    _predictor: Predictor

    def __repr__(self) -> str:
        return f"Part(coef={self.coef!r}, intercept={self.intercept!r})"

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each coefficient."""
        return self._predictor.columns.labels

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """For each term, the positions of its coefficients in `coef`."""
        return {name: np.array(at, int) for name, at in self._predictor.columns.terms.items()}

    @property
    def _estimates(self) -> Array:
        return concat_last([self.intercept[..., None]] * self._predictor.intercept + [self.coef])

    @with_settings
    def _evaluate(
        self,
        X: Any,
        name: str,
        gaps: Gaps,
        aliased: Direction | None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Evaluated:
        columns, others = self._predictor.columns, (self.intercept, offset, exposure)
        design, void = read_design(columns, X, name, gaps, self.coef, *others)
        eta = linear_predictor(design, columns, self.coef, self.intercept, name)
        if offset is not None or exposure is not None:
            eta = eta + shift_of(design.space, design.shape[-2], offset, exposure, X, gaps)
        eta = eta if void is None else eta + design.space.asarray(void)
        if aliased is None or is_traced(eta):
            return Evaluated(design, eta, ())
        seen = to_numpy(stop_gradient(linear_predictor(design, columns, *aliased, name)))
        eps = max(design.space.eps, float(np.finfo(to_numpy(aliased[0]).dtype).eps))
        rows: Any = (abs(seen) > negligible(eps)).reshape(-1, seen.shape[-1] or 1).any(axis=0)
        return Evaluated(design, eta, (not_estimable(rows, name),) if rows.any() else ())


def not_estimable(rows: np.ndarray, name: str) -> str:
    return (
        f"the prediction for {first_of(rows, None)} of {name} is not estimable: the training data "
        "had no such combination of values, so it depends on which collinear columns were left "
        "out. Leave out those rows, or fit with fewer terms or an l2 penalty"
    )
