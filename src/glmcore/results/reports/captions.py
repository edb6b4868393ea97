"""A description of a model, in words."""

from typing import Any

from ...data.description import Description, Predictor, Source
from ...data.options import SPARSITY_SETTINGS
from ...families import NegativeBinomial, Tweedie

MOST_LISTED = 20  # reference levels, or penalized terms
_PENALTY = (*SPARSITY_SETTINGS, "l2", "standardize")


def caption(model: Description) -> list[tuple[str, str]]:
    """A label and a line of text for each part that the model has."""
    lines = {"Formula": model.formula, "Response": model.response}
    if model.classes is not None:
        lines["Success"] = f"{model.classes[1]!r}, against {model.classes[0]!r}"
    distribution = model.family.distribution
    if isinstance(distribution, Tweedie):
        lines["Tweedie power"] = f"{distribution.power:g}" + ", estimated" * model.fitted_power
    if isinstance(distribution, NegativeBinomial):
        shape = "estimated" if distribution.shape is None else "given"
        lines["Variance"] = f"{distribution.kind.upper()}, with the shape {shape}"
    lines["Dispersion"] = None if model.dispersion is None else f"{model.dispersion:g}, as given"
    lines["Prior"] = "Jeffreys's, which is Firth's penalty" if model.firth else None
    lines["Frequencies"] = _source(model.freq_weights)
    for name in ("weights", "offset", "exposure"):
        lines[name.capitalize()] = _source(getattr(model, name))
    references: dict[str, Any] = {}
    for predictor in model.predictors:
        references = predictor.columns.references() | references
    lines["Reference levels"] = in_brief([f"{name} = {at}" for name, at in references.items()])
    for predictor in model.predictors:
        for label, names in (("penalty", _PENALTY), ("bounds", ("lower", "upper"))):
            lines[(predictor.columns.prefix + label).capitalize()] = _settings(predictor, names)
    return [(label, text) for label, text in lines.items() if text]


def success_notes(model: Description) -> list[str]:
    if (classes := model.classes) is None:
        return []
    return [f"the model is for the probability of {classes[1]!r}, not {classes[0]!r}"]


def _source(source: Source | None) -> str | None:
    return None if source is None else source.name or "given as values"


def _settings(predictor: Predictor, names: tuple[str, ...]) -> str:
    found = {name: value for name, value in predictor.penalty if name in names}
    if found.keys() == {"standardize"}:  # with no penalty it changes nothing
        return ""
    return "; ".join(f"{name} = {_setting(value)}" for name, value in found.items())


def _setting(value: Any) -> str:
    if isinstance(value, tuple):
        return in_brief([f"{_setting(amount)} for {term}" for term, amount in value])
    return value if isinstance(value, str) else f"{value:.6g}"


def in_brief(items: list[str]) -> str:
    rest = len(items) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")
