"""The door: whatever the caller holds becomes checked rows of one array library."""

from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from ..backend import Space, arithmetic, batch_shape, is_dask, library
from ..families import Distribution
from ..operators import as_operator
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.rows import Chunk, LocalRows, Rows
from ..tables.encoding import Encoding, Table
from ..tables.factors import Factor, check_complete
from ..tables.frames import Frame, is_frame
from .alignment import align, as_vector, check_indexes, numbers
from .checks import not_negative, one_of, per_row, response


@dataclass(frozen=True)
class Columns:
    """What a fit remembers of its columns, in order to predict."""

    width: int
    names: tuple[str, ...] | None = None
    prefix: str = ""  # tells the columns of a second predictor from those of the first
    encoding: Encoding | None = None  # if the fit was to a frame

    @classmethod
    def of(cls, encoding: Encoding) -> "Columns":
        names = encoding.names()
        return cls(len(names), names, encoding=encoding)

    def read(self, X: Any, offset: Any, space: Space, name: str = "X") -> tuple[Operator, Any]:
        """New rows as an operator with the training columns, and their offset."""
        offset = _loaded(offset)
        if is_frame(X):
            operator, offset = self._read_frame(Frame(X, name), offset)
        elif self.encoding is None or self.encoding.is_plain:
            if offset is None and self.encoding and self.encoding.offset:
                raise ValueError(
                    f"the model's offset is {self.encoding.offset.name}, and {name} is not a "
                    "data frame that holds it; pass offset"
                )
            operator = as_operator(X, space, name)
        else:
            raise TypeError(
                f"{name} is a {type(X).__name__}, but the model has categorical or transformed "
                "columns, which it finds by name; pass a data frame"
            )
        if operator.shape[-1] != self.width:
            raise ValueError(
                f"{name} has {operator.shape[-1]} columns, but the model was fitted on {self.width}"
            )
        return operator, numbers(as_vector(offset, "offset"), "offset")

    def _read_frame(self, frame: Frame, offset: Any) -> tuple[Operator, Any]:
        check_indexes({frame.name: frame, "offset": offset})
        encoding = self.encoding or Encoding.of_numbers(frame.names)
        named = Factor(offset, offset) if isinstance(offset, str) else None
        if factor := encoding.offset if offset is None else named:
            check_complete(frame, [factor])
            offset = factor.numbers(factor.read(frame), frame)
        return encoding.apply(frame), offset

    def label(self, j: int) -> str:
        return self.names[j] if self.names else f"x{j}"


@dataclass(frozen=True)
class Data:
    """Checked data. Its designs are the caller's matrices: no intercept, no centring."""

    rows: Rows
    space: Space
    n: int
    batch: tuple[int, ...]
    columns: tuple[Columns, ...]  # one for each design
    classes: tuple[Any, Any] | None = None  # the labels of a binomial failure and success
    chunk: Chunk | None = None  # all rows at once, if they are in memory
    notes: tuple[str, ...] = ()  # what was done to the data, for the result to report
    kept: np.ndarray | None = None  # which of the caller's rows these are, if some were dropped
    index: Any = None  # of the caller's X, if that was a pandas frame

    def check_index(self, value: Any, name: str) -> None:
        """Refuse a pandas argument, given after the data were read, that orders rows otherwise."""
        check_indexes({"X": self, name: value})

    def in_memory(self, purpose: str) -> Chunk:
        """All rows at once, for work that cannot be done a chunk at a time."""
        if self.chunk is None:
            raise NotImplementedError(
                f"{purpose} needs all rows in memory, and these are chunked; "
                "if they fit, load them first with .compute()"
            )
        return self.chunk

    @classmethod
    def of(cls, chunk: Chunk, columns: tuple[Columns, ...], **more: Any) -> "Data":
        """Data from rows in memory that have been checked."""
        named = {"X": chunk.designs[0].shape[:-2]}
        named |= dict(zip("Z", (Z.shape[:-2] for Z in chunk.designs[1:])))
        for name in ("y", "weights", "offset"):
            if getattr(chunk, name) is not None:
                named[name] = getattr(chunk, name).shape[:-1]
        X = chunk.designs[0]
        return cls(
            LocalRows.split(chunk),
            X.space,
            X.shape[-2],
            broadcast(named),
            columns,
            chunk=chunk,
            **more,
        )


def broadcast(named: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The batch shape that these arguments' leading axes make."""
    try:
        batch = batch_shape(*named.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in named.items() if shape)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None
    if 0 in batch:
        raise ValueError(f"the batch has shape {batch}, so there is nothing to fit")
    return batch


def read(
    X: Any,
    y: Any,
    distribution: Distribution,
    weights: Any = None,
    offset: Any = None,
    *,
    Z: Any = None,
    missing: str = "raise",
    penalized: bool | tuple[bool, bool] = False,
    intercept: bool | tuple[bool, bool] = True,
) -> Data:
    """Check the data of a fit. Whether an array X is finite shows later, in its column sums.

    ``Z`` is the design of a second predictor. A frame's categoricals lose their first level unless
    the fit is ``penalized``; with no ``intercept``, the first of them stands in for one and keeps
    it. Either may be a pair, for X and for Z.
    """
    one_of(missing, "missing", ("raise", "drop"))
    if is_dask(X):
        from .chunked import read_chunked

        return read_chunked(X, y, distribution, weights, offset, Z, missing, penalized, intercept)
    designs = {"X": X} if Z is None else {"X": X, "Z": Z}
    vectors = {"y": _loaded(y), "weights": _loaded(weights), "offset": _loaded(offset)}
    designs, vectors, labels, kept = align(designs, vectors, distribution, missing == "drop")
    (y, weights, offset), encodings = vectors.values(), {}

    def encoded(k: int, design: Any, space: Space | None = None) -> Any:
        if isinstance(design, Table):
            keep, constant = (v[k] if isinstance(v, tuple) else v for v in (penalized, intercept))
            encodings[k], design = design.learn(keep, constant, space)
        return design

    X = encoded(0, designs["X"])
    operator = as_operator(X, Space.of(y) if _is_numeric_array(y) else None)
    try:
        chunk, classes = read_rows(operator, y, distribution, weights, offset)
    except ValueError as error:
        if kept is None:
            raise
        raise ValueError(f"{error} (counting only the rows with no missing value)") from None
    if Z is not None:
        on_host = library(operator.space.xp) == "numpy"
        Z = encoded(1, designs["Z"], operator.space if on_host else None)
        chunk = chunk._replace(designs=(operator, _second_design(Z, operator)))
    columns = tuple(
        Columns.of(encodings[k]) if k in encodings else Columns(design.shape[-1])
        for k, design in enumerate(chunk.designs)
    )
    notes = () if kept is None else (dropped_note(int(np.sum(~kept)), len(kept)),)
    index = designs["X"].frame.index if 0 in encodings else None
    return Data.of(chunk, columns, classes=labels or classes, notes=notes, kept=kept, index=index)


def _loaded(vector: Any) -> Any:
    """Beside an X in memory, one number a row fits there too."""
    return vector.compute() if is_dask(vector) else vector


def dropped_note(count: int, n: int) -> str:
    return f"dropped {count} of {n} rows for missing values"


def _second_design(Z: Any, X: Operator) -> Operator:
    design = as_operator(Z, X.space, "Z")
    if type(design) is Dense:
        design = Dense(X.space.asarray(design.array), X.space)
    if design.space != X.space:
        raise ValueError("Z is sparse, so it must have X's library, device and dtype; convert it")
    if design.shape[-2] != X.shape[-2]:
        raise ValueError(f"Z has {design.shape[-2]} rows, but X has {X.shape[-2]}")
    return design


def read_rows(
    X: Operator, y: Any, distribution: Distribution, weights: Any, offset: Any
) -> tuple[Chunk, tuple[Any, Any] | None]:
    """Check what goes with each row of X. The vectors are copied, since a result keeps them."""
    space, n = X.space, X.shape[-2]
    if n == 0:
        raise ValueError("X has no rows, so there is nothing to fit")
    with arithmetic(space):
        y, classes = response(space, y, n, distribution)
        if weights is not None:
            weights = 1.0 * not_negative(per_row(space, weights, "weights", n), "weights")
        if offset is not None:
            offset = 1.0 * per_row(space, offset, "offset", n)
        return Chunk((X,), 1.0 * y, offset=offset).weighted(weights), classes


def _is_numeric_array(value: Any) -> bool:
    return compat.is_array_api_obj(value) and getattr(value.dtype, "kind", "f") in "biuf"
