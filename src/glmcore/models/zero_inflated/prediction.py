"""A zero-inflated model on new rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from ...backend import Array, Space, compute_context, is_dask
from ...data.alignment import check_indexes
from ...data.checks import counts_in
from ...data.findings import emit_warnings
from ...families import Family, Link
from ...families.calculus import Jet
from ...families.zero_inflated import mixed_probabilities
from ...operators.dense import Dense
from ...operators.differentiable import moved
from ...results.part import Evaluated, Part
from ...results.spans import Direction
from ...tables.factors import Gaps


def value_of(link: Link, kind: str, t: Array, z: Array = None) -> Array:
    """A mean or the chance of an excess zero, from the count's and the inflation's predictors."""
    xp = Space.of(t).xp
    if kind == "excess_zero":
        return link.inverse(xp.broadcast_arrays(t, z)[1])
    return xp.exp(t) if kind == "count_mean" else link.inverse(-z) * xp.exp(t)


def mixed_mean(link: Link, etas: Sequence[Array]) -> Jet:
    """``exp(t) (1 - pi(z))``, with its derivatives in t and z."""
    (t, z), xp = etas, Space.of(etas[0]).xp
    count, share = xp.exp(t), link.mean(-z)
    mean = count * share.value
    slope, bend = (count * xp.where(xp.isinf(z), 0.0, d) for d in (-share.first, share.second))
    return Jet(mean, [mean, slope], [[mean, slope], [slope, bend]])


class Mixture(NamedTuple):
    """As much of a fit as new rows need, which is little enough to send to a worker."""

    parts: Sequence[Part]
    aliased: Sequence[Direction | None]
    family: Family
    link: Link
    by_formula: bool

    def evaluate(
        self, kind: str, gaps: Gaps, X: Any, Z: Any, doubts: Sequence[str], **shifts: Any
    ) -> list[Evaluated]:
        """The count's predictor and, if this kind of prediction needs it, the inflation's."""
        for name in (name for name, M in (("X", X), ("Z", Z)) if is_dask(M)):
            raise NotImplementedError(
                f"this prediction needs all rows of {name} in memory; use .compute(), or call "
                "predict with a Dask X"
            )
        check_indexes({"X": X, "Z": Z})
        (count, inflation), width = self.parts, self.parts[1].coef.shape[-1]
        found = [count._evaluate(X, "X", gaps, self.aliased[0], **shifts)]
        space, n = found[0].design.space, found[0].eta.shape[-1]
        if kind != "count_mean":
            if Z is None and width and not self.by_formula:
                raise ValueError(
                    f"Z is None, but the inflation was fitted on {width} columns; pass Z"
                )
            Z = Z if Z is not None else X if width else Dense(space.zeros(n, 0), space)
            design, z, more = inflation._evaluate(Z, "Z", gaps, self.aliased[1])
            if z.shape[-1] != n:
                raise ValueError(f"Z has {z.shape[-1]} rows, but X has {n}")
            found.append(Evaluated(moved(design, space), space.asarray(z), more))
        emit_warnings([], [*doubts, *(doubt for part in found for doubt in part.doubts)])
        return found

    def predict(
        self,
        kind: str,
        counts: Any,
        gaps: Gaps,
        X: Any,
        Z: Any = None,
        doubts: Sequence[str] = (),
        **shifts: Any,
    ) -> Array:
        found = self.evaluate(kind, gaps, X, Z, doubts, **shifts)
        space, etas = found[0].design.space, [part.eta for part in found]
        with compute_context(space):
            if kind != "probability":
                return value_of(self.link, kind, *etas)
            counts, (t, z) = counts_in(space, counts, "counts"), space.xp.broadcast_arrays(*etas)
            return mixed_probabilities(self.family.distribution, self.link, counts, t, z)

    def predict_chunked(
        self, kind: str, counts: Any, gaps: Gaps, X: Any, Z: Any, **shifts: Any
    ) -> Any:
        """`predict` for a Dask X, as a lazy array or series."""
        from ...data.chunked_prediction import predict_chunked  # which imports Dask

        predict = partial(Mixture.predict, self, kind, counts, gaps)
        if kind != "probability":
            return predict_chunked(predict, X, kind, Z, **shifts)
        return predict_chunked(partial(_rows_last, predict), X, kind, Z, **shifts).swapaxes(-1, -2)


def _rows_last(predict: Any, X: Any, **given: Any) -> Array:
    return predict(X, **given).mT
