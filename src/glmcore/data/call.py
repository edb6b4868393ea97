"""The arguments of a fitting function, and how its formula and column names are resolved."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, NamedTuple

from ..backend import is_dask, require
from ..families import Binomial, Cox, Family
from ..tables.expressions import Code
from ..tables.factors import Factor
from ..tables.formulas import read_columns, read_formula
from ..tables.frames import Frame, is_frame, is_series
from .checks import flag
from .classes import COUNT
from .columns import Columns
from .description import Description, Predictor, Source
from .findings import caller
from .options import Options

_NEUTRAL_VALUES = {"weights": 1, "freq_weights": 1, "offset": 0, "exposure": 1}


class Formula(NamedTuple):
    """A formula, with the functions and constants that it may use (by default, the caller's)."""

    text: str
    context: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Call:
    designs: dict[str, Any]  # X, and Z if there is one
    vectors: dict[str, Any]  # y, weights, offset and exposure; None where a table holds them
    family: Family
    options: tuple[Options, ...]  # for each predictor
    success: Any = None
    drop: bool = False  # whether incomplete rows are left out
    dispersion: float | None = None
    formula: str | None = None
    chunked: Any = None  # the Dask frame with the rows; the tables then have only its columns

    def resolve(self, reserved: Sequence[str], smooth: bool) -> "Call":
        """Return the call with its formula or column names resolved into tables."""
        X, texts = self.designs["X"], {k: v for k, v in self.vectors.items() if isinstance(v, str)}
        if isinstance(X, str | Formula):
            return self._from_formula(Formula(X) if isinstance(X, str) else X, reserved, smooth)
        if "~" in texts.get("y", ""):
            raise ValueError(
                f"y is the formula {texts['y']!r}; pass it first, and the frame second"
            )
        if "y" in texts:
            raise ValueError(
                f"y is the name {texts['y']!r}, but must be values: pass that column, and leave it "
                "out of X; or pass a formula and the frame"
            )
        if not texts and not reserved:
            return self
        if not is_frame(head := _schema(X)):
            for name, text in texts.items():
                raise ValueError(
                    f"{name} is {text!r}, but X is no data frame with such a column; pass values"
                )
            return self
        table = read_columns(Frame(head), _context(None), texts, reserved)
        vectors = self.vectors | dict.fromkeys(texts)
        designs, chunked = self.designs | {"X": table}, X if is_dask(X) else None
        return replace(self, designs=designs, vectors=vectors, chunked=chunked)

    def _from_formula(self, formula: Formula, reserved: Sequence[str], smooth: bool) -> "Call":
        require("formulaic", "formula")  # check first: this extra installs all other dependencies
        given, vectors = self.vectors["y"], self.vectors | {"y": None}
        frame = _checked_frame(given)
        if "Z" in self.designs:
            raise ValueError("Z is given beside a formula; write its terms after '|' instead")
        texts = {name: text for name, text in vectors.items() if isinstance(text, str)}
        context, parts = _context(formula.context), len(self.options)
        tables = read_formula(formula.text, frame, context, texts, reserved, parts, smooth)
        vectors, named = vectors | dict.fromkeys(texts), tables[0].vectors
        if "offset" in named and vectors.get("offset") is not None:
            raise ValueError(
                f"the formula has {named['offset'].name} as its offset, and offset holds values "
                "too; make those a column of the frame, and pass its name"
            )
        is_pair = "trials" in named and not any(name.startswith(COUNT) for name in named)
        if is_pair and not isinstance(self.family.distribution, Binomial):
            raise ValueError("cbind(successes, failures) is a binomial response; pass 'binomial'")
        if is_pair and self.success is not None:
            raise ValueError("cbind() has the successes first, so leave out success")
        if ("time" in named) != isinstance(self.family, Cox):
            raise ValueError(
                f"the response is {named['y'].name} and the family is {self.family}, but "
                "Surv(time, event) or Surv(start, stop, event) goes with family='cox', and only so"
            )
        options = list(self.options)
        for k, table in enumerate(tables):
            options[k] = options[k] if table.intercept else replace(options[k], intercept=False)
        changes = {"designs": dict(zip("XZ", tables)), "vectors": vectors, "formula": formula.text}
        changes["chunked"] = given if is_dask(given) else None
        return replace(self, **changes, options=tuple(options))  # type: ignore[arg-type]

    def describe(
        self, columns: Sequence[Columns], classes: Any, named: Mapping[str, Factor]
    ) -> Description:
        """Build the model's description. A predictor with no design is a constant."""
        predictors = []
        for k, option in enumerate(self.options):
            own = columns[k] if k < len(columns) else Columns(0, prefix=option.prefix)
            intercept = flag(option.intercept, "intercept" + option.suffix)
            predictors.append(Predictor(own, intercept, option.settings()))
        sources = {name: _source(name, self.vectors.get(name), named) for name in _NEUTRAL_VALUES}
        response = named["y"].name if "y" in named else _series_name(self.vectors["y"])
        rest: dict[str, Any] = {
            **sources,
            "observed": _observed_factors(named),
            "dispersion": self.dispersion,
        }
        return Description(self.family, tuple(predictors), self.formula, response, classes, **rest)


def _observed_factors(named: Mapping[str, Factor]) -> tuple[tuple[str, Factor | None], ...]:
    """Return how to read the response and weights again. Omit `Code`, which cannot be saved."""
    names = ("y", "weights", "freq_weights", "trials", "time", "event", "start")
    counts = (name for name in named if name.startswith(COUNT))
    found = ((k, named[k]) for k in (*names, *counts) if k in named)
    return tuple((name, None if isinstance(f.source, Code) else f) for name, f in found)


def _source(name: str, value: Any, named: Mapping[str, Factor]) -> Source | None:
    if name in named:  # new rows need no weights
        return Source(named[name].name, None if name.endswith("weights") else named[name])
    if value is None or (isinstance(value, float | int) and value == _NEUTRAL_VALUES[name]):
        return None
    return Source(_series_name(value))


def _series_name(value: Any) -> str | None:
    name = getattr(value, "name", None) if is_series(value) or hasattr(value, "to_frame") else None
    return name if isinstance(name, str) and name else None


def _context(given: Mapping[str, Any] | None) -> Mapping[str, Any]:
    frame = caller()[0]
    return ChainMap(frame.f_locals, frame.f_globals) if given is None else given


def _schema(X: Any) -> Any:
    """Return a Dask frame's columns with no rows. Return anything else unchanged."""
    return X._meta if is_dask(X) and hasattr(X, "columns") else X


def _checked_frame(frame: Any) -> Frame:
    if not is_frame(head := _schema(frame)):
        remedy = "for an array use glmcore.fit(X, y)"
        if isinstance(frame, str | PathLike):
            remedy = "read a file first, as with pandas.read_csv"
        raise TypeError(
            f"frame is a {type(frame).__name__}, but must be a pandas, Polars or Arrow table, or a "
            f"Dask data frame; {remedy}"
        )
    return Frame(head, "frame")
