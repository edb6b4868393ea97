"""The door for Dask input: each chunk is read where it lies, by the checks that any data meets."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, Space, is_dask, require, to_numpy
from ..backend.autodiff import refuse_gradient
from ..families import Binomial, Distribution
from ..operators import as_operator
from ..operators.base import Operator
from ..operators.blocks import is_array, is_table, split, template
from ..operators.chunked import Chunks, DaskRows, survey
from ..operators.host import as_array
from ..operators.rows import Chunk
from ..operators.shuffles import in_one_order
from ..tables.encoding import Table
from ..tables.factors import Factor
from ..tables.frames import Frame, is_frame, is_series
from .alignment import align, check_indexes, numbers
from .call import Call
from .checks import check_matrix
from .columns import Columns
from .dataset import Data
from .in_memory import dropped_note, read_rows
from .response import COUNTS_OR_LABELS, Response, in_support
from .survey import classes_of, distinct, level_doubts, levels_of, recoded, take_stock


def read_chunked(call: Call) -> Data:
    """`read`, for a Dask X. A first pass finds what no single chunk can know, if anything."""
    designs = {name: matrix(M, name) for name, M in call.designs.items()}
    distribution, y, drop = call.family.distribution, call.vectors["y"], call.drop
    vectors, constants = by_row(**call.vectors)
    if "y" not in vectors:
        raise ValueError(f"y is {y!r}, but must have one value for each row of X")
    blocks = in_one_order(split(designs | vectors))
    is_binomial = isinstance(distribution, Binomial)
    frames = any(is_table(M) or is_frame(M) for M in designs.values())
    if frames or drop or any(b.sizes is None for b in blocks.values()):
        chunks, found = survey(blocks, partial(take_stock, is_binomial, drop))
        counts = [0 if stock is None else stock.rows for stock in found]
        stocks = [stock for stock in found if stock is not None and stock.rows]
        labels = [stock.y for stock in stocks]
    else:
        chunks, stocks, labels = Chunks.of(blocks), [], []
        counts = list(chunks.sizes or ())
        if is_binomial and not is_dask(y):
            labels = [distinct(vectors["y"])]
        elif is_binomial and (y.dtype != bool or call.success is not None):
            labels = chunks.only("y").each(distinct)
    n, total = sum(counts), sum(chunks.sizes or ())
    if n == 0:
        reason = "every row has a missing value" if total else "X has no rows"
        raise ValueError(f"{reason}, so there is nothing to fit")

    columns, spaces = [], []
    for (name, M), option in zip(designs.items(), call.options):
        empty = template(M) if is_dask(M) else M
        if is_frame(empty):
            levels = levels_of(stocks, name, option.penalizes)
            table = Table.of(Frame(getattr(empty, "iloc", empty)[:0], name), levels)
            encoding, empty, _ = table.learn(option.penalizes, option.intercept)
            columns.append(Columns.of(encoding, option.prefix))
        else:
            columns.append(Columns(M.shape[1], prefix=option.prefix))
        spaces.append(as_operator(empty, name=name).space)
    _, classes, doubts = classes_of(labels if is_binomial else [], distribution, call.success)
    if classes == (1, 2) and call.success is None and call.vectors["weights"] is not None:
        doubts += (COUNTS_OR_LABELS,)
    doubts = (*level_doubts(stocks), *doubts)
    reader = _Reader(tuple(columns), spaces[0].zeros(0), distribution, classes, drop)
    rows = DaskRows(chunks.keep(counts), partial(reader.read, **constants), reader.explain)
    notes = (dropped_note(total - n, total),) if n < total else ()
    description = call.describe(columns, classes, {})
    return Data(rows, spaces[0], n, (), description, call.options, None, notes, doubts)


def matrix(M: Any, name: str) -> Any:
    M = require("pandas", "frames").DataFrame(M) if type(M) is dict else M
    M = M if is_dask(M) or hasattr(M, "shape") else as_array(M, name)
    _check_kind(M, name)
    if len(M.shape) < 2:
        fix = f"{name}.to_frame()" if hasattr(M, "to_frame") else f"{name}[:, None]"
        raise ValueError(f"{name} has one axis, but must be (n, p); for a single column pass {fix}")
    if len(M.shape) > 2:
        raise _no_batches(name, len(M.shape))
    return M


def by_row(**arguments: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments that have one value a row, and those that have one for all rows."""
    vectors: dict[str, Any] = {}
    constants: dict[str, Any] = {}
    for name, value in arguments.items():
        refuse_gradient(value, name)
        if is_dask(value) and getattr(value, "ndim", 0) == 0 and hasattr(value, "dtype"):
            value = value.compute()
        if value is None or isinstance(value, str | Factor):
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

    def read(self, y: Any, **vectors: Any) -> Chunk:
        space = Space.of(self.like)
        designs: dict[str, Any] = {
            name: vectors.pop(name) for name in ("X", "Z") if name in vectors
        }
        check_indexes(designs | {"y": y})
        y = y if self.classes is None else recoded(y, self.classes)
        designs, vectors, _, kept = align(designs, {"y": y} | vectors, self.drop)
        operators = tuple(
            _operator(M, name, columns, space)
            for (name, M), columns in zip(designs.items(), self.columns)
        )
        chunk, response = read_rows(operators, vectors, self.distribution, None, kept)
        if response.classes is not None:  # 1 and 2, say, where other chunks have 0: show it a 0
            y = np.append(to_numpy(numbers(vectors["y"], "y")), 0)
            in_support(Response(space.asarray(y)), self.distribution)
        return chunk

    def explain(self, chunk: Chunk) -> None:
        ones = Space.of(self.like).full(1.0, chunk.y.shape[-1])
        for X, name, columns in zip(chunk.designs, "XZ", self.columns):
            check_matrix(X, X.squares(ones), name, columns.names)


def _operator(block: Any, name: str, columns: Columns, space: Space) -> Operator:
    if isinstance(block, Table) and columns.encoding is not None:
        return columns.encoding.apply(block.frame, space)[0]
    X = as_operator(block, name=name)
    if X.shape[1:] != (columns.width,):
        raise ValueError(f"{name} has shape {X.shape}, but declares {columns.width} columns")
    # Dask does not hold a block to the dtype that its array declares.
    return X if X.space.dtype == space.dtype else as_operator(block.astype(space.dtype), name=name)
