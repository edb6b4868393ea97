"""The door for Dask input: each chunk is read where it lies, by the checks that any data meets."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import Array, Space, arithmetic, is_dask, require, to_numpy
from ..backend.autodiff import refuse_gradient
from ..families import Binomial, Distribution, Link
from ..operators import as_operator
from ..operators.base import Operator
from ..operators.blocks import is_array, is_table, split, template, together
from ..operators.chunked import Chunks, DaskRows, Place, survey
from ..operators.host import as_array
from ..operators.rows import Chunk
from ..tables.encoding import Table
from ..tables.frames import Frame, is_frame, is_series
from .alignment import align, check_indexes
from .checks import check_matrix, response
from .inputs import Columns, Data, dropped_note, read_rows
from .new_rows import linear_predictor
from .survey import classes_of, distinct, levels_of, recoded, take_stock

if TYPE_CHECKING:
    from ..results.fit import Fit


def read_chunked(
    X: Any,
    y: Any,
    distribution: Distribution,
    weights: Any,
    offset: Any,
    Z: Any,
    missing: str,
    penalized: bool | tuple[bool, bool],
    intercept: bool | tuple[bool, bool],
) -> Data:
    """`read`, for a Dask X. A first pass finds what no single chunk can know, if anything."""
    designs = {name: _matrix(M, name) for name, M in {"X": X, "Z": Z}.items() if M is not None}
    vectors, constants = _by_row(y=y, weights=weights, offset=offset)
    if "y" not in vectors:
        raise ValueError(f"y is {y!r}, but must have one value for each row of X")
    blocks, drop = split(designs | vectors), missing == "drop"
    is_binomial = isinstance(distribution, Binomial)
    frames = any(is_table(M) or is_frame(M) for M in designs.values())
    if frames or drop or any(b.sizes is None for b in blocks.values()):
        chunks, found = survey(blocks, partial(take_stock, distribution, drop))
        counts = [0 if stock is None else stock.rows for stock in found]
        stocks = [stock for stock in found if stock is not None and stock.rows]
        labels = [stock.y for stock in stocks]
    else:
        chunks, stocks, labels = Chunks.of(blocks), [], []
        counts = list(chunks.sizes or ())
        if is_binomial and not is_dask(y):
            labels = [distinct(vectors["y"])]
        elif is_binomial and y.dtype != bool:
            labels = chunks.only("y").each(distinct)
    n, total = sum(counts), sum(chunks.sizes or ())
    if n == 0:
        reason = "every row has a missing value" if total else "X has no rows"
        raise ValueError(f"{reason}, so there is nothing to fit")

    columns, spaces = [], []
    for k, (name, M) in enumerate(designs.items()):
        empty = template(M) if is_dask(M) else M
        if is_frame(empty):
            keep, constant = (v[k] if isinstance(v, tuple) else v for v in (penalized, intercept))
            table = Table.of(
                Frame(getattr(empty, "iloc", empty)[:0], name), levels_of(stocks, name, keep)
            )
            encoding, empty = table.learn(keep, constant)
            columns.append(Columns.of(encoding))
        else:
            columns.append(Columns(M.shape[1]))
        spaces.append(as_operator(empty, name=name).space)
    classes = classes_of(labels, distribution) if is_binomial else None
    reader = _Reader(tuple(columns), spaces[0].zeros(0), distribution, classes, drop)
    rows = DaskRows(chunks.keep(counts), partial(reader.read, **constants), reader.explain)
    notes = (dropped_note(total - n, total),) if n < total else ()
    return Data(rows, spaces[0], n, (), reader.columns, classes, notes=notes)


def _matrix(M: Any, name: str) -> Any:
    M = require("pandas", "frames").DataFrame(M) if type(M) is dict else M
    M = M if is_dask(M) or hasattr(M, "shape") else as_array(M, name)
    _check_kind(M, name)
    if len(M.shape) < 2:
        fix = f"{name}.to_frame()" if hasattr(M, "to_frame") else f"{name}[:, None]"
        raise ValueError(f"{name} has one axis, but must be (n, p); for a single column pass {fix}")
    if len(M.shape) > 2:
        raise _no_batches(name, len(M.shape))
    return M


def _by_row(**arguments: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments that have one value a row, and those that have one for all rows."""
    vectors: dict[str, Any] = {}
    constants: dict[str, Any] = {}
    for name, value in arguments.items():
        refuse_gradient(value, name)
        if is_dask(value) and getattr(value, "ndim", 0) == 0 and hasattr(value, "dtype"):
            value = value.compute()
        if value is None or isinstance(value, str):
            constants[name] = value
            continue
        if hasattr(value, "iloc") and not is_dask(value):
            value = value.copy()  # a fit reads it again for its statistics
        elif isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        elif not (is_dask(value) or (is_series(value) and hasattr(value, "to_frame"))):
            value = np.array(to_numpy(as_array(value, name)))
        _check_kind(value, name)
        if tuple(value.shape[1:]) not in ((), (1,)):
            raise _no_batches(name, len(value.shape))
        (vectors if len(value.shape) else constants)[name] = value
    return vectors, constants


def _check_kind(value: Any, name: str) -> None:
    if is_dask(value) and not (is_array(value) or is_table(value)):
        raise TypeError(
            f"{name} is a Dask {type(value).__name__}, but must be an array, a frame or a series"
        )
    if any(math.isnan(size) for size in value.shape[1:]):
        raise ValueError(f"{name}'s width is unknown; call {name}.compute_chunk_sizes() first")


def _no_batches(name: str, axes: int) -> Exception:
    return NotImplementedError(
        f"{name} has {axes} axes, but chunked data cannot be a batch: X must be (n, p), "
        "and y, weights and offset (n,); fit the members one at a time"
    )


@dataclass(frozen=True)
class _Reader:
    """What a worker needs in order to read any chunk as all others are read."""

    columns: tuple[Columns, ...]
    like: Array  # stands for the fit's space, which holds a module and so does not pickle
    distribution: Distribution
    classes: tuple[Any, Any] | None
    drop: bool

    def read(self, y: Any, weights: Any = None, offset: Any = None, **designs: Any) -> Chunk:
        space = Space.of(self.like)
        check_indexes(designs | {"y": y})
        y = y if self.classes is None else recoded(y, self.classes)
        vectors = {"y": y, "weights": weights, "offset": offset}
        designs, vectors, _, kept = align(designs, vectors, self.distribution, self.drop)
        X, *others = (
            _operator(M, name, columns, space)
            for (name, M), columns in zip(designs.items(), self.columns)
        )
        y, weights, offset = vectors.values()
        try:
            chunk, own_classes = read_rows(X, y, self.distribution, weights, offset)
            if own_classes is not None:  # 1 and 2, say, where other chunks have 0: show it a 0
                response(space, np.append(to_numpy(y), 0), X.shape[0] + 1, self.distribution)
        except ValueError as error:
            if kept is None:
                raise
            raise ValueError(f"{error} (counting only the rows with no missing value)") from None
        return chunk._replace(designs=(X, *others))

    def explain(self, chunk: Chunk) -> None:
        ones = Space.of(self.like).full(1.0, chunk.y.shape[-1])
        for X, name, columns in zip(chunk.designs, "XZ", self.columns):
            check_matrix(X, X.squares(ones), name, columns.names)


def _operator(block: Any, name: str, columns: Columns, space: Space) -> Operator:
    if isinstance(block, Table) and columns.encoding is not None:
        return columns.encoding.apply(block.frame, space)
    X = as_operator(block, name=name)
    if X.shape[1:] != (columns.width,):
        raise ValueError(f"{name} has shape {X.shape}, but declares {columns.width} columns")
    # Dask does not hold a block to the dtype that its array declares.
    return X if X.space.dtype == space.dtype else as_operator(block.astype(space.dtype), name=name)


def predict_chunked(fit: "Fit", X: Any, offset: Any, kind: str) -> Any:
    """`Fit.predict`, lazily: an array for an array, and for a frame a series with its index."""
    link = fit.family.link if kind == "mean" else None
    predict = partial(_predict, fit._columns, fit.coef, fit.intercept, link)
    X, (vectors, constants) = _matrix(X, "X"), _by_row(offset=offset)
    empty = template(X)
    if is_array(X):
        empty = as_operator(empty).space.zeros(0, X.shape[1])
    like = predict(empty, constants.get("offset", 0.0))  # raises now if the columns are wrong
    predict = partial(predict, like=like, **constants)
    if is_array(X) or like.ndim > 1:
        return Chunks.of(split({"X": X} | vectors)).lazy(predict, like)
    meta = _labelled(predict, kind, empty, **dict.fromkeys(vectors, 0.0))
    frame, picks = together({"X": X} | vectors)
    if vectors.keys() <= picks.keys():
        # As one of the frame's own expressions, the result can be assigned to it as a column.
        job = partial(_predict_partition, partial(_labelled, predict, kind), picks)
        return frame.map_partitions(job, meta=meta)
    return Chunks.of(split({"X": X} | vectors)).lazy_series(partial(_labelled, predict, kind), meta)


def _predict(
    columns: Columns,
    coef: Array,
    intercept: Array,
    link: Link | None,
    X: Any,
    offset: Any = None,
    like: Array | None = None,
) -> Array:
    operator, offset = columns.read(X, offset, Space.of(coef))
    eta = linear_predictor(operator, columns, coef, intercept, offset)
    with arithmetic(operator.space):
        values = eta if link is None else link.inverse(eta)
        return values if like is None else Space.of(like).asarray(values)


def _labelled(predict: Any, name: str, X: Any, **offset: Any) -> Any:
    return X[[]].assign(**{name: predict(X, **offset)})[name]


def _predict_partition(predict: Any, picks: Any, frame: Any, partition_info: Any = None) -> Any:
    with Place(partition_info["number"], None).blamed():
        return predict(**{name: pick(frame) for name, pick in picks.items()})
