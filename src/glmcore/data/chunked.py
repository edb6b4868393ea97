"""Reading Dask input. Each chunk is read on its worker, with the same checks as in memory."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Space, is_dask, to_numpy
from ..backend.autodiff import refuse_gradient
from ..families import Binomial, Distribution
from ..families.multinomial import Multinomial
from ..operators import as_operator
from ..operators.base import Operator
from ..operators.blocks import is_array, is_table, split, template
from ..operators.chunked import Chunks, DaskRows, survey
from ..operators.host import as_array
from ..operators.rows import Chunk
from ..operators.shuffles import check_row_order
from ..tables.factors import Factor
from ..tables.frames import Frame, from_dict, is_frame, is_series
from ..tables.table import Table
from .alignment import check_indexes, numbers
from .call import Call
from .checks import check_matrix
from .chunked_terms import MAX_BINOMIAL_LABELS, Learned, Terms, merge_labels
from .classes import COUNT, MAX_CLASSES, check_class_count, class_doubts
from .columns import Columns
from .dataset import Data
from .in_memory import dropped_note, read_rows
from .response import COUNTS_OR_LABELS_MESSAGE, Response, check_support
from .survey import ChunkSummary, classes_of, complete_rows, distinct, recoded, summarize_chunk


class Chunked(NamedTuple):
    """The caller's Dask collections, for work that needs more than a `Chunk` holds."""

    whole: Any  # X, including the columns that the model does not read
    arguments: dict[str, Any]  # the arguments that have rows
    reader: "Reader"


def read_chunked(call: Call) -> Data:
    """Implement `read` for a Dask X. If needed, a first pass gathers row counts and levels."""
    distribution, (vectors, constants) = call.family.distribution, by_row(**call.vectors)
    designs, tables = _designs(call)
    if "y" not in vectors and call.formula is None:
        raise ValueError(f"y is {call.vectors['y']!r}, but must have one value for each row of X")
    most = _max_labels(call, tables)
    terms, whole = Terms.of(tables, most, call.drop), designs["X"]
    if call.chunked is not None:  # so that Dask reads no other columns
        designs["X"] = whole[terms.columns_of(whole)]
    chunks, counts, summaries = _first_pass(call, terms, designs | vectors, most)
    n, total = sum(counts), sum(chunks.sizes or ())
    if n == 0:
        reason = "every row has a missing value" if total else "X has no rows"
        raise ValueError(f"{reason}, so there is nothing to fit")

    learned = terms.learn([s.terms for s in summaries], chunks, partial(complete_rows, terms))
    doubts = [d for s in summaries[:1] for d in s.doubts if all(d in s.doubts for s in summaries)]
    columns, space, named, found = _encode_designs(call, designs, tables, learned, n)
    labels = [distinct(named["y"][1], most)] if "y" in named else [report.y for report in summaries]
    classes: Any
    more: tuple[str, ...]
    if isinstance(distribution, Multinomial):
        counted = tuple(k.removeprefix(COUNT) for k in named if k.startswith(COUNT))
        classes, more = distribution.classes or counted, ()
        if not classes:
            classes = (y := merge_labels(labels)).present()
            check_class_count(classes, n)
            more = class_doubts(y, classes, distribution)
        distribution = replace(distribution, classes=classes) if len(classes) > 1 else distribution
    else:
        _, classes, more, _ = classes_of(labels if most > 1 else [], distribution, call.success)
    factors = {name: factor for name, (factor, _) in named.items()}
    description = call.describe(columns, classes, factors)
    if (
        classes == (1, 2)
        and most == MAX_BINOMIAL_LABELS
        and call.success is None
        and description.weights
    ):
        more += (COUNTS_OR_LABELS_MESSAGE,)
    pair = classes if isinstance(distribution, Binomial) else None
    reader = Reader(terms, columns, factors, constants, space.zeros(0), distribution, pair)
    kept = chunks.keep(counts)
    rows = DaskRows(kept, [reader.read] * len(kept.parts), reader.explain)
    notes = (dropped_note(total - n, total),) if n < total else ()
    data = Data(rows, space, n, (), description, call.options, None, notes)
    chunked = Chunked(whole, designs | vectors, reader)
    return replace(data, doubts=(*dict.fromkeys(doubts + found), *more), chunked=chunked)


def _encode_designs(
    call: Call,
    designs: dict[str, Any],
    tables: dict[str, Table],
    learned: dict[str, list[Learned]],
    n: int,
) -> tuple[tuple[Columns, ...], Space, dict[str, Learned], list[str]]:
    """Return each design's columns, X's space, the vectors in its frame, and any warnings."""
    columns, spaces, named, doubts = [], [], dict[str, Learned](), []
    for name, option in zip(call.designs, call.options):
        if (table := tables.get(name)) is None:
            empty = template(M) if is_dask(M := designs[name]) else M
            columns.append(Columns(M.shape[1], prefix=option.prefix))
        else:
            own, beside = learned[name][: len(table.factors)], learned[name][len(table.factors) :]
            encoding, values, found = table.encode(own, n, option.penalizes, option.intercept)
            some = [f.values(v, table.frame)[:0] for f, v in zip(encoding.factors, values)]
            empty = encoding.design(0, some, None)
            columns.append(Columns.of(encoding, option.prefix))
            named |= dict(zip(table.vectors, beside))
            doubts += found
        spaces.append(as_operator(empty, name=name).space)
    return tuple(columns), spaces[0], named, doubts


def _max_labels(call: Call, tables: dict[str, Table]) -> int:
    """Return how many distinct values of y the first pass must find, or 1 if none are needed."""
    distribution = call.family.distribution
    if not isinstance(distribution, Multinomial):
        return MAX_BINOMIAL_LABELS if isinstance(distribution, Binomial) else 1
    names = [*call.vectors, *(name for table in tables.values() for name in table.vectors)]
    return 1 if distribution.classes or any(k.startswith(COUNT) for k in names) else MAX_CLASSES


def _designs(call: Call) -> tuple[dict[str, Any], dict[str, Table]]:
    """Return the designs that have their own rows, and an empty table for each frame."""
    tables = {name: M for name, M in call.designs.items() if isinstance(M, Table)}
    designs = {"X": call.chunked} if tables else {}
    for name in (name for name in call.designs if name not in tables):
        M = designs[name] = matrix(call.designs[name], name)
        if is_frame(head := template(M) if is_dask(M) else M):
            tables[name] = Table.of(Frame(getattr(head, "iloc", head)[:0], name))
    return designs, tables


def _first_pass(
    call: Call, terms: Terms, arguments: dict[str, Any], most: int
) -> tuple[Chunks, list[int], list[ChunkSummary]]:
    """Return the chunks, the number of kept rows in each, and their summaries."""
    blocks, y = check_row_order(split(arguments)), arguments.get("y")
    if terms.frames or call.drop or any(b.sizes is None for b in blocks.values()):
        head = template(y) if is_dask(y) else y
        response = getattr(head, "name", None) if is_series(head) else None
        chunks, found = survey(blocks, partial(summarize_chunk, terms, most, response))
        counts = [0 if report is None else report.rows for report in found]
        return chunks, counts, [report for report, count in zip(found, counts) if count]
    chunks, labels = Chunks.of(blocks), []
    if most > 1 and not is_dask(y):
        labels = [distinct(y, most)]
    elif most > MAX_BINOMIAL_LABELS or (
        most > 1 and (arguments["y"].dtype != bool or call.success is not None)
    ):
        labels = chunks.only("y").each(partial(distinct, most=most))
    return chunks, list(chunks.sizes or ()), [ChunkSummary(0, some) for some in labels]


def matrix(M: Any, name: str) -> Any:
    M = from_dict(M, name) if type(M) is dict else M
    M = M if is_dask(M) or hasattr(M, "shape") else as_array(M, name)
    _check_kind(M, name)
    if len(M.shape) < 2:
        fix = f"{name}.to_frame()" if hasattr(M, "to_frame") else f"{name}[:, None]"
        raise ValueError(f"{name} has one axis, but must be (n, p); for a single column pass {fix}")
    if len(M.shape) > 2:
        raise _batch_error(name, len(M.shape))
    return M


def by_row(**arguments: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the arguments into those with one value per row and those that are constant."""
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
            raise _batch_error(name, len(value.shape))
        (vectors if len(value.shape) else constants)[name] = value
    return vectors, constants


def _check_kind(value: Any, name: str) -> None:
    if is_dask(value) and not (is_array(value) or is_table(value)):
        raise TypeError(
            f"{name} is a Dask {type(value).__name__}, but must be an array, a frame or a series"
        )
    if any(math.isnan(size) for size in value.shape[1:]):
        raise ValueError(f"{name}'s width is unknown; call {name}.compute_chunk_sizes() first")


def _batch_error(name: str, axes: int) -> Exception:
    return NotImplementedError(
        f"{name} has {axes} axes, but chunked data cannot be a batch: X must be (n, p), "
        "and y, weights and offset (n,); fit the members one at a time"
    )


@dataclass(frozen=True)
class Reader:
    """Everything a worker needs to read a chunk consistently with all the others."""

    terms: Terms
    columns: tuple[Columns, ...]
    named: dict[str, Factor]  # the vectors that X's frame holds
    constants: dict[str, Any]
    like: Array  # represents the fit's `Space`, which holds a module and so cannot be pickled
    distribution: Distribution
    classes: tuple[Any, Any] | None

    def read(self, **blocks: Any) -> Chunk:
        return self.parse(**blocks)[0]

    def parse(self, **blocks: Any) -> tuple[Chunk, dict[str, Any], np.ndarray | None]:
        """Return the chunk, the tables or matrices it was built from, and the mask of kept rows."""
        space = Space.of(self.like)
        check_indexes({name: blocks.get(name) for name in ("X", "Z", "y")})
        if self.classes is not None and "y" in blocks:
            blocks["y"] = recoded(blocks["y"], self.classes)
        designs, vectors, _, kept = self.terms.align(self.constants | blocks, self.named)
        if self.classes is not None and "y" in self.named:
            vectors["y"] = recoded(vectors["y"], self.classes)
        operators = tuple(
            _operator(M, name, columns, space)
            for (name, M), columns in zip(designs.items(), self.columns)
        )
        chunk, response = read_rows(operators, vectors, self.distribution, None, kept)
        # This chunk's y looks like labels (1 and 2, say), but the whole y does not. Append a 0, so
        # that the support check reports the invalid value.
        if response.classes is not None and isinstance(self.distribution, Binomial):
            y = np.append(to_numpy(numbers(vectors["y"], "y")), 0)
            check_support(Response(space.asarray(y)), self.distribution)
        return chunk, designs, kept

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
    # Dask does not enforce the dtype that an array declares for its blocks.
    return X if X.space.dtype == space.dtype else as_operator(block.astype(space.dtype), name=name)
