"""The design of an additive model: the linear columns as they are, and then each smooth's basis."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Array, Space, compute_context, concat_last, detach, is_traced
from ...data.checks import check_matrix
from ...data.columns import Columns
from ...data.dataset import Data
from ...operators.base import Operator
from ...operators.dense import Dense
from ...operators.stack import Stack
from ...results.storage.records import stored
from ...tables.factors import STRICT, Gaps
from ...tables.splines import Basis, Spline, build_basis


@stored("additive_columns")
@dataclass(frozen=True, kw_only=True)
class AdditiveColumns(Columns):
    """`Columns` that expand the caller's, so that a `Fit` needs no change to read new rows."""

    source: Columns
    bases: tuple[Basis, ...]

    @cached_property
    def linear(self) -> np.ndarray:
        """The columns of the source that are not smoothed."""
        return np.delete(np.arange(self.source.width), [basis.column for basis in self.bases])

    @cached_property
    def origins(self) -> np.ndarray:
        """For each coefficient, the column of the source that it belongs to."""
        return np.concatenate([self.linear, *([b.column] * b.width for b in self.bases)])

    @cached_property
    def blocks(self) -> list[slice]:
        """The coefficients of each smooth."""
        ends = np.cumsum([len(self.linear), *(basis.width for basis in self.bases)]).tolist()
        return [slice(start, stop) for start, stop in zip(ends, ends[1:])]

    @property
    def smooth_names(self) -> tuple[str, ...]:
        return tuple(f"s({self.source.label(basis.column)})" for basis in self.bases)

    def label(self, j: int) -> str:
        if j < len(self.linear):
            return self.source.label(int(self.linear[j]))
        k = sum(j >= block.stop for block in self.blocks)
        return f"{self.smooth_names[k]}.{j - self.blocks[k].start + 1}"

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The linear terms, and then the smooths."""
        place = {int(j): k for k, j in enumerate(self.linear)}
        own = {name: at for name, at in self.source.terms.items() if set(at) <= place.keys()}
        linear = {name: [place[j] for j in at] for name, at in own.items()}
        blocks = ([*range(block.start, block.stop)] for block in self.blocks)
        return linear | dict(zip(self.smooth_names, blocks))

    @cached_property
    def known(self) -> dict[str, list[int]]:
        """A smooth also goes by the name of its column."""
        sources = self.source.known.items()
        known = {name: np.flatnonzero(np.isin(self.origins, at)).tolist() for name, at in sources}
        return known | super().known

    def references(self) -> dict[str, Any]:
        return self.source.references()

    def read(
        self, X: Any, space: Space, name: str = "X", gaps: Gaps = STRICT
    ) -> tuple[Operator, Array | None]:
        operator, void = self.source.read(X, space, name, gaps)
        with compute_context(operator.space):
            _check_finite(operator, self.source, name)
            return self.expand(operator), void

    def expand(self, X: Operator) -> Operator:
        curves = [basis(_column(X, basis.column)) for basis in self.bases]
        if len(self.linear) == 0:
            return Dense(concat_last(curves), X.space)
        linear = X.columns(X.space.indices(self.linear))
        if type(linear) is Dense:
            return Dense(concat_last([linear.array, *curves]), X.space)
        return Stack([linear, Dense(concat_last(curves), X.space)])


def _column(X: Operator, j: int) -> Array:
    return X.values(X.space.arange(j, j + 1))[..., 0]


def _check_finite(X: Operator, columns: Columns, name: str) -> None:
    """Before expanding, while a message can still name the caller's own column."""
    sums = detach(X.rmatvec(X.space.full(1.0, X.shape[-2])))
    if not is_traced(sums):
        check_matrix(X, sums, name, columns.names)


def read_smooth(smooth: Any) -> list[Spline]:
    """The ``smooth`` argument as a list of splines."""
    if isinstance(smooth, Mapping | Set):  # its values would be ignored, or its order arbitrary
        raise ValueError(
            f"smooth is a {type(smooth).__name__}, but must be a list, such as [Spline(0, df=5), 2]"
        )
    several = isinstance(smooth, Iterable) and not isinstance(smooth, str)
    given = smooth if several else [] if smooth is None else [smooth]
    return [s if isinstance(s, Spline) else Spline(s) for s in given]


def find_column(columns: Columns, key: Any, argument: str) -> int:
    """Where the design holds the column of X with this position or name."""
    factors = {f.name: f for f in columns.encoding.factors} if columns.encoding else {}
    if not isinstance(key, str):
        count = len(factors) or columns.width
        if not isinstance(key, int | np.integer) or not -count <= key < count:
            raise ValueError(f"{argument} names {key!r}, but X has columns 0 to {count - 1}")
        if not factors:
            return int(key) % count
        key = list(factors)[key]
    if columns.names is None:
        raise ValueError(
            f"{argument} names {key!r}, but X has no column names; pass a position, or a data frame"
        )
    if key not in factors or key not in columns.terms:
        raise ValueError(f"{argument} names {key!r}, which is not among {list(columns.terms)[:20]}")
    if factors[key].levels is not None or factors[key].basis is not None:
        kind = (
            "categorical: it has a coefficient for each level" if factors[key].levels else "a basis"
        )
        raise ValueError(
            f"{argument} names {key!r}, which is {kind}, and no curve; choose a numeric column"
        )
    return columns.terms[key][0]


def with_smooths(data: Data, splines: Sequence[Spline]) -> tuple[Data, AdditiveColumns]:
    """The data with each smoothed column replaced by its basis."""
    chunk, source, xp = data.in_memory("fit_gam"), data.columns[0], data.space.xp
    if data.batch:
        raise ValueError(
            f"the data make a batch of shape {data.batch}, but fit_gam fits one model; "
            "pass X as (n, p) and y as (n,), and loop over the members"
        )
    X, weights, notes = chunk.designs[0], chunk.prior(), data.notes
    _check_finite(X, source, "X")
    if not bool(xp.any(weights > 0)):
        raise ValueError("the sum of weights is 0, so there is nothing to fit; give some row one")
    bases: list[Basis] = []
    for spline in splines:
        j = find_column(source, spline.column, "smooth")
        if any(basis.column == j for basis in bases):
            raise ValueError(f"smooth has column {source.label(j)} twice; keep one")
        bases.append(build_basis(spline, j, source.label(j), _column(X, j), weights))
        if spline.df is not None and bases[-1].width + 1 < spline.df:
            notes += (
                f"{source.label(j)} has {bases[-1].width + 1} distinct values, so its df is that "
                f"and not {spline.df}",
            )
    width = source.width + sum(basis.width - 1 for basis in bases)
    columns = AdditiveColumns(width, source=source, bases=tuple(bases))
    expanded = data.with_design(0, columns.expand(X), columns)
    return replace(expanded, notes=notes, source=X), columns
