"""The entry point that turns any input into checked rows and a description of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..backend import is_dask
from ..families import CLogLog, Cox, Family, Log
from .call import Call
from .checks import one_of, positive_number
from .dataset import Data
from .in_memory import read_in_memory
from .options import Options
from .survival import Survival, vectors_of

MAX_OFFSET_RANGE = 25  # real exposures never differ by a factor of exp(25), or 70 billion


def read(
    X: Any,
    y: Any,
    family: Family,
    options: Sequence[Options] = (Options(),),
    *,
    Z: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    success: Any = None,
    dispersion: Any = None,
    missing: str = "raise",
    reserved: Sequence[str] = (),
    smooth: bool = False,
    more: Mapping[str, Any] | None = None,
) -> Data:
    """Check the data of a fit. An array X is checked for finiteness later, by its column sums.

    Parameters
    ----------
    X, y
        A matrix or a frame and the response, or a formula and a frame.
    options
        One for each predictor. Categoricals drop their first level in unpenalized terms. Without
        an intercept, the first such categorical keeps all its levels and acts as one.
    Z
        The design of a second predictor, which is otherwise only an intercept.
    reserved
        Columns of a frame that the caller uses for something else. By default they are not terms.
    smooth
        Whether a formula may have ``s(...)``.
    more
        Further vectors that belong to the response.
    """
    drop = one_of(missing, "missing", ("raise", "drop")) == "drop"
    designs = {"X": X} if Z is None else {"X": X, "Z": Z}
    vectors = {"y": y, "weights": weights, "offset": offset, "exposure": exposure}
    vectors |= {} if freq_weights is None else {"freq_weights": freq_weights}
    vectors |= more or {}
    if isinstance(y, Survival):
        if not isinstance(family, Cox):
            raise ValueError(
                f"y is a Survival, but the family is {family}; pass family='cox' to fit, fit_path "
                "or cross_validate"
            )
        vectors |= {"y": None} | vectors_of(y)
    dispersion = None if dispersion is None else positive_number(dispersion, "dispersion")
    call = Call(designs, vectors, family, tuple(options), success, drop, dispersion)
    call = call.resolve(reserved, smooth)
    if call.chunked is not None or is_dask(call.designs["X"]):
        from .chunked import read_chunked  # which imports Dask

        data = read_chunked(call)
    else:
        data = read_in_memory(call)
    for _ in options[len(call.designs) :]:
        data = data.with_empty_design()
    doubts = _offset_doubts(data) if data.description.offset and not isinstance(family, Cox) else ()
    if exposure is not None and type(family.link) not in (Log, CLogLog):
        doubts += (
            f"exposure multiplies the mean only under the log link, and this is the "
            f"{family.link.name} link; pass link='log', or if it is meant, offset=log(exposure)",
        )
    return replace(data, doubts=data.doubts + doubts) if doubts else data


def _offset_doubts(data: Data) -> tuple[str, ...]:
    """Return a warning if the offset looks like an exposure whose logarithm was not taken."""
    chunk, model, xp = data.chunk, data.description, data.space.xp
    if (
        chunk is None
        or chunk.offset is None
        or model.exposure
        or type(model.family.link) is not Log
    ):
        return ()
    low, high = float(xp.min(chunk.offset)), float(xp.max(chunk.offset))
    if low < 0 or high - low < MAX_OFFSET_RANGE:
        return ()
    return (
        f"the offset runs from {low:g} to {high:g}, and the mean is multiplied by its exponential. "
        "If these are exposures, pass them as exposure; if it is meant, subtract its mean",
    )
