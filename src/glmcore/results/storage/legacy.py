"""All that is known of earlier formats: version 1 files, and the pickles of release 0.1.

A record of version 1 has the attributes of that release's class, so one `upgrade` serves both.
Those pickles name the modules that the classes were in, and so stand-ins for them are installed.
"""

import dataclasses
import math
import sys
from types import ModuleType
from typing import Any

from ...data import findings
from ...data.columns import Columns
from ...data.description import Description, Predictor, Source
from ...tables.encoding import Encoding
from .records import PICKLED

# Under glmcore.models: each class that has moved or changed, with its tag.
_CLASSES = {
    "additive": {"AdditiveColumns": "additive_columns"},
    "gam_result": {"GAMFit": "gam", "PartialEffect": "partial_effect"},
    "glm": {"Progress": "progress"},
    "inputs": {"Columns": "columns"},
    "predictor": {"Layout": "layout"},
    "report": {},
    "report.covariance": {"Covariance": "covariance"},
    "report.hypotheses": {"Test": "test"},
    "report.smooths": {"SmoothTest": "smooth_test"},
    "report.statistics": {"Figures": "figures"},
    "report.summary": {"Summary": "summary", "Table": "table"},
    "result": {"Fit": "fit"},
    "zero_inflated_result": {"ZeroInflatedFit": "zero_inflated_fit", "Part": "zero_inflated_part"},
}
_WARNINGS = ("BoundaryWarning", "ConvergenceWarning", "RankWarning", "SeparationWarning")
_RESHAPED = ("fit", "gam", "zero_inflated_fit", "zero_inflated_part")


def upgrade(tag: str, old: dict[str, Any]) -> dict[str, Any]:
    """A version 1 record's fields as they are now. Neither has leading underscores."""
    if tag == "figures":
        return old | {"aliased": (), "overdispersion": math.nan}
    if tag == "layout":
        return old | {"basis": None}
    if tag == "encoding":
        return old | {"products": ()}
    if tag == "zero_inflated_part":
        return old | {"predictor": Predictor(old["columns"], old["has_intercept"])}
    if tag == "zero_inflated_fit":
        parts = old["count"], old["inflation"]
        return old | {
            "coefs": tuple(part.coef for part in parts),
            "intercepts": tuple(part.intercept for part in parts),
            "description": _description(old, [part._predictor for part in parts]),
        }
    if tag in ("fit", "gam"):
        predictor = Predictor(old["columns"], old["has_intercept"])
        return old | {"description": _description(old, [predictor])}
    return old


def build(tag: str, kind: type, names: list[str], old: dict[str, Any]) -> Any:
    """The object for a record of a version 1 file."""
    fields = upgrade(tag, old)
    value = kind(**{name: fields[name.lstrip("_")] for name in names})
    if kind is Encoding:  # where a pickle has it too, and `_description` looks for it
        vars(value)["offset"] = old["offset"]
    return value


def _description(old: dict[str, Any], predictors: list[Predictor]) -> Description:
    """As much as was kept: neither the formula nor the penalty, and only an offset with a name."""
    family, columns = old["family"], predictors[0].columns
    source: Columns = getattr(columns, "source", columns)
    factor = vars(source.encoding).get("offset") if source.encoding else None
    return Description(
        family.with_shape(None) if old["estimates_shape"] else family,
        tuple(predictors),
        classes=old.get("classes"),
        offset=factor and Source(factor.name, factor),
        observed=(),  # so `deviance_of` must be given y
    )


def install_old_modules() -> None:
    """Let pickle find the classes where they were. Call it once all of them are defined."""
    names = {
        module: {n: _stand_in(tag) if tag in _RESHAPED else PICKLED[tag] for n, tag in tags.items()}
        for module, tags in _CLASSES.items()
    }
    names["diagnosis"] = {name: getattr(findings, name) for name in _WARNINGS}
    for module, classes in names.items():
        path = f"glmcore.models.{module}"
        vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)


def _stand_in(tag: str) -> type:
    """A class whose instances turn into today's when pickle gives them their attributes."""
    kind: Any = PICKLED[tag]
    names = [field.name for field in dataclasses.fields(kind)]

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        fields = upgrade(tag, {name.lstrip("_"): value for name, value in state.items()})
        new = kind(**{name: fields[name.lstrip("_")] for name in names})
        vars(self).update(vars(new))
        object.__setattr__(self, "__class__", kind)

    return type(kind.__name__, (kind,), {"__setstate__": __setstate__})
