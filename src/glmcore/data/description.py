"""The specification of a model. `read` builds it once, and every result holds it."""

from dataclasses import dataclass, replace
from typing import Any

from ..families import Family, NegativeBinomial, Tweedie
from ..tables.factors import Factor
from .columns import Columns
from .options import Settings


@dataclass(frozen=True)
class Source:
    """Where a vector such as the offset came from."""

    name: str | None = None  # as the caller wrote it, or the name of a series
    factor: Factor | None = None  # how to read it from new rows; None if passed as values


@dataclass(frozen=True)
class Strata:
    """The groups of rows that each have their own baseline hazard."""

    levels: tuple[Any, ...]  # tuples, if several variables are crossed
    factors: tuple[Factor, ...] = ()  # how to read them from new rows; empty if passed as values


@dataclass(frozen=True)
class Predictor:
    """One linear predictor."""

    columns: Columns
    intercept: bool
    penalty: Settings = ()  # includes the bounds

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.columns.parameter_names(self.intercept)


@dataclass(frozen=True)
class Description:
    """A model without its rows. An option is None if it was not given or has no effect."""

    family: Family  # as requested, so a shape that is to be estimated is None
    predictors: tuple[Predictor, ...]
    formula: str | None = None
    response: str | None = None
    classes: tuple[Any, ...] | None = None  # a binomial failure and success, or a multinomial's
    weights: Source | None = None
    offset: Source | None = None
    exposure: Source | None = None
    # How to read the named y, trials and weights from new rows; None if that needs the user's code.
    observed: tuple[tuple[str, Factor | None], ...] = ()
    freq_weights: Source | None = None
    dispersion: float | None = None  # if the caller gave it
    fitted_power: bool = False  # whether the family's Tweedie power came from the data
    firth: bool = False
    strata: Strata | None = None
    event_code: int = 1  # the value that marks an event; a censored row has one less

    @property
    def estimates_dispersion(self) -> bool:
        return self.dispersion is None and self.family.distribution.has_dispersion

    @property
    def scales_variance(self) -> bool:
        """Whether the dispersion may be other than 1."""
        return self.dispersion is not None or self.family.distribution.has_dispersion

    def with_predictor(self, k: int, **changes: Any) -> "Description":
        predictors = list(self.predictors)
        predictors[k] = replace(predictors[k], **changes)
        return replace(self, predictors=tuple(predictors))

    def without_penalties(self, names: tuple[str, ...]) -> "Description":
        predictors = tuple(
            replace(p, penalty=tuple(item for item in p.penalty if item[0] not in names))
            for p in self.predictors
        )
        return replace(self, predictors=predictors)


def estimates_shape(family: Family) -> bool:
    return isinstance(family.distribution, NegativeBinomial) and family.distribution.shape is None


def estimates_power(family: Family) -> bool:
    return isinstance(family.distribution, Tweedie) and family.distribution.power is None
