"""Reading rows that are in memory, either a whole data set or one chunk."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import array_api_compat as compat
import numpy as np

from ..backend import Array, Space, compute_context, is_dask, library
from ..families import Distribution
from ..operators import as_operator
from ..operators.base import Operator
from ..operators.dense import Dense
from ..operators.rows import Chunk, LocalRows
from ..tables.frames import is_series
from ..tables.table import Table
from ..tables.values import Labels
from .alignment import align
from .call import Call
from .checks import broadcast, first_where, not_negative, per_row
from .columns import Columns
from .dataset import Data
from .response import Response, check_support, read_response, weightless
from .survival import event_code, read_spells


def read_in_memory(call: Call) -> Data:
    vectors = {name: loaded(value, name) for name, value in call.vectors.items()}
    designs, vectors, learned, kept = align(call.designs, vectors, call.drop)
    operators: list[Operator] = []
    columns, doubts = [], list[str]()
    for key in ("y", "time", "event") if "time" in vectors else ("y",):
        if is_series(series := call.vectors.get(key)):
            doubts += leakage_doubts(designs, getattr(series, "name", None), vectors[key])
    for design, option in zip(designs.values(), call.options):
        encoding, first, y = None, operators[0] if operators else None, vectors["y"]
        y = vectors.get("event", y)
        if isinstance(design, Table):
            space = first.space if first and library(first.space.xp) == "numpy" else None
            encoding, design, found = design.learn(option.penalizes, option.intercept, space)
            doubts += found
        if first is None:
            operators.append(as_operator(design, Space.of(y) if _is_numeric_array(y) else None))
        else:
            operators.append(_second_design(design, first))
        plain = Columns(operators[-1].shape[-1], prefix=option.prefix)
        columns.append(plain if encoding is None else Columns.of(encoding, option.prefix))
    X, table = operators[0], designs["X"] if isinstance(designs["X"], Table) else None
    spells, notes = None, [] if kept is None else [dropped_note(int(np.sum(~kept)), len(kept))]
    if "time" in vectors:
        with _explain_row_numbers(kept):
            n, code = X.shape[-2], 1
            if call.formula and n:
                code = event_code(vectors["event"], status := learned["event"].name, n)
                notes += [f"{status} is read as in R: 2 is an event, and 1 censored"] * (code == 2)
            spells, strata, more = read_spells(vectors, learned, n, code)
        vectors["y"] = spells.event
    distribution = call.family.distribution
    chunk, response = read_rows(tuple(operators), vectors, distribution, call.success, kept)
    description = call.describe(columns, response.classes, learned)
    if spells is not None:
        chunk, notes = chunk._replace(spells=spells), [*notes, *more]
        description = replace(description, strata=strata, event_code=code)
    return Data(
        LocalRows.split(chunk),
        X.space,
        X.shape[-2],
        _batch(chunk),
        description,
        call.options,
        chunk,
        tuple(notes),
        (*dict.fromkeys(doubts), *response.doubts),
        kept,
        table.frame if table else None,
        table.smooths if table else (),
    )


def leakage_doubts(designs: dict[str, Any], name: Any, y: Any) -> Iterator[str]:
    """Yield a warning for each frame that still contains the column that was passed as y."""
    for table in designs.values() if name is not None else ():
        if isinstance(table, Table) and any(f.source == str(name) for f in table.factors):
            pair = table.frame.column(str(name)), y
            ours, theirs = (c.decoded() if isinstance(c, Labels) else c for c in pair)
            if np.array_equal(ours, theirs):
                yield (
                    f"column {name!r} of {table.frame.name} is y itself, which so predicts itself; "
                    "leave it out, or if that is meant, rename it"
                )


def loaded(vector: Any, name: str) -> Any:
    """Compute a Dask vector. If X fits in memory, so does one number per row."""
    if not is_dask(vector):
        return vector
    from ..operators.shuffles import computed  # which imports Dask

    return computed(vector, name)


def dropped_note(count: int, n: int) -> str:
    return f"dropped {count} of {n} rows for missing values"


def _batch(chunk: Chunk) -> tuple[int, ...]:
    named = {name: X.shape[:-2] for name, X in zip("XZ", chunk.designs)}
    for name in ("y", "weights", "offset"):
        if getattr(chunk, name) is not None:
            named[name] = getattr(chunk, name).shape[:-1]
    return broadcast(named)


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
    designs: tuple[Operator, ...],
    vectors: dict[str, Any],
    distribution: Distribution,
    success: Any,
    kept: np.ndarray | None,
) -> tuple[Chunk, Response]:
    """Check the per-row vectors and build a chunk. They are copied, since a result keeps them."""
    space, n = designs[0].space, designs[0].shape[-2]
    if n == 0:
        raise ValueError("X has no rows, so there is nothing to fit")
    with compute_context(space), _explain_row_numbers(kept):
        response = read_response(space, vectors["y"], n, distribution, success, vectors)
        names = ("weights", "freq_weights", "trials")
        _, copies, trials = given = [_weights(space, vectors.get(k), k, n) for k in names]
        weights = _product(dict(zip(names, given)))
        response = check_support(response, distribution, weights)
        offset = _offset(space, vectors.get("offset"), vectors.get("exposure"), weights, n)
        chunk = Chunk(designs, 1.0 * response.y, offset=offset, copies=copies, trials=trials)
        return chunk._replace(counts=response.counts).weighted(weights), response


@contextmanager
def _explain_row_numbers(kept: np.ndarray | None) -> Iterator[None]:
    """If rows were dropped, add to any error that its row numbers count only the kept rows."""
    try:
        yield
    except ValueError as error:
        if kept is None:
            raise
        raise ValueError(f"{error} (counting only the rows with no missing value)") from None


def _weights(space: Space, value: Any, name: str, n: int) -> Array | None:
    return None if value is None else 1.0 * not_negative(per_row(space, value, name, n), name)


def _product(factors: dict[str, Array | None]) -> Array | None:
    given = {name: factor for name, factor in factors.items() if factor is not None}
    if len(given) > 1:
        broadcast({name: factor.shape[:-1] for name, factor in given.items()})
        return math.prod(given.values())
    return next(iter(given.values()), None)


def _offset(
    space: Space, offset: Any, exposure: Any, weights: Array | None, n: int
) -> Array | None:
    """Return ``offset + log(exposure)``, which may be infinite only in rows of weight zero."""
    xp, parts = space.xp, {}
    if offset is not None:
        parts["offset"] = (offset := per_row(space, offset, "offset", n, infinite=True)), offset
    if exposure is not None:
        parts["exposure"] = (exposure := _weights(space, exposure, "exposure", n)), xp.log(exposure)
    total = None
    for name, (given, shift) in parts.items():
        if bool(xp.any(infinite := xp.isinf(shift))):
            bad = infinite if weights is None else infinite & ~weightless(weights)
            if bool(xp.any(bad)):
                needed = "a finite number" if name == "offset" else "positive"
                raise ValueError(
                    f"{first_where(bad, given, name)}, but must be {needed}; drop that row, or "
                    "give it weight 0"
                )
            shift = xp.where(infinite, xp.sign(shift) * -math.log(space.tiny) / 4, shift)
        if total is not None:
            broadcast({"offset": total.shape[:-1], name: shift.shape[:-1]})
        total = 1.0 * shift if total is None else total + shift
    return total


def _is_numeric_array(value: Any) -> bool:
    return compat.is_array_api_obj(value) and getattr(value.dtype, "kind", "f") in "biuf"
