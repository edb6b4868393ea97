"""The types that files and pickles may hold. Each is known by a tag, and not by where it lives."""

import copyreg
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ...data.columns import Columns
from ...data.description import Description, Predictor, Source, Strata
from ...families import Cox, Family
from ...families.family import DISTRIBUTIONS, LINKS
from ...fitting.layout import Layout
from ...fitting.pipeline import Progress
from ...operators.basis import Basis as ColumnBasis
from ...tables.encoding import Encoding, Term
from ...tables.expressions import Code, Expression
from ...tables.factors import Factor
from ...tables.piecewise import Piecewise
from ...tables.splines import Basis, Spline

VERSION = 2
Class = TypeVar("Class", bound=type)

PICKLED: dict[str, type] = {}
STORED: dict[str, type] = {}


def pickled(tag: str) -> Callable[[Class], Class]:
    """Let pickles name a class by a tag. Those of a `compat` layer begin as ``"sklearn:"`` does."""

    def admit(kind: Class) -> Class:
        PICKLED[tag] = kind
        copyreg.pickle(kind, partial(reduce, tag))
        return kind

    return admit


def stored(tag: str) -> Callable[[Class], Class]:
    """Admit a frozen dataclass to files too. Its tag and its field names are the format."""

    def admit(kind: Class) -> Class:
        STORED[tag] = kind
        return pickled(tag)(kind)

    return admit


def reduce(tag: str, value: Any) -> tuple[Any, ...]:
    """What pickle would write, with `_revive` and the tag in place of the class."""
    _, (_, *arguments), *state = object.__reduce_ex__(value, 2)  # type: ignore[str-unpack]
    return _revive, (tag, VERSION, *arguments), *state


def _revive(tag: str, version: int, *arguments: Any) -> Any:
    """The one name of ours in a pickle, as ``glmcore._revive``. It must never move."""
    if version > VERSION:
        raise ValueError(
            f"this pickle has format version {version}, which is newer than the {VERSION} that "
            "this glmcore reads; upgrade glmcore"
        )
    if ":" in tag:
        importlib.import_module("glmcore.compat." + tag.partition(":")[0])
    kind: Any = PICKLED[tag]
    return kind.__new__(kind, *arguments)


_revive.__module__ = "glmcore"

# The records of the floors below, which know nothing of files.
_kind: type
for _kind in (Family, Columns, Layout, Description, Predictor, Source, Cox, Strata):
    stored(_kind.__name__.lower())(_kind)
for _kind in (Encoding, Factor, Term, Expression):
    stored(_kind.__name__.lower())(_kind)
for _kind in (Code, Spline, Piecewise, Progress):
    pickled(_kind.__name__.lower())(_kind)
stored("spline_basis")(Basis)
stored("column_basis")(ColumnBasis)
for _prefix, _known in (("distribution", DISTRIBUTIONS), ("link", LINKS)):
    for _name, _value in _known.items():
        stored(f"{_prefix}.{_name}")(type(_value))
