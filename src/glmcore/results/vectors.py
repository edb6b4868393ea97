"""The vectors that go with new rows: the caller's, or those of the frame that the fit named."""

from typing import Any

from ..backend import Array, Space
from ..data.alignment import as_vector, check_indexes, numbers
from ..data.checks import not_negative, per_row
from ..data.description import Description
from ..data.in_memory import loaded
from ..tables.factors import Factor, check_complete
from ..tables.frames import Frame, is_frame


def weights_of(
    model: Description,
    X: Any,
    given: Any,
    space: Space,
    n: int,
    from_frame: bool,
    with_trials: bool = True,
) -> Array | None:
    """The weights of new rows, times their trials. Those that the fit named may be read from X."""
    named = dict(model.observed) if from_frame else {}
    parts = {"weights": named.get("weights") if given is None else given}
    if given is None:
        parts["freq_weights"] = named.get("freq_weights")
    if with_trials or given is None:
        parts["trials"] = named.get("trials")
    total = None
    for name, value in parts.items():
        if value is not None:
            values = per_row(space, numbers(vector_of(value, name, X), name), name, n)
            total = not_negative(values, name) * (1.0 if total is None else total)
    return total


def vector_of(value: Any, name: str, X: Any) -> Any:
    """The caller's values, or those of the frame X that a name or a factor stands for."""
    if not isinstance(value, str | Factor):
        check_indexes({"X": X, name: (value := loaded(value, name))})
        return as_vector(value, name)
    factor = Factor(value, value) if isinstance(value, str) else value
    if not is_frame(X):
        raise ValueError(
            f"the model reads {name} from {factor.name}, and X is not a data frame that holds it; "
            f"pass {'weights' if name.endswith(('weights', 'trials')) else name} as values"
        )
    check_complete(frame := Frame(X), [factor])
    return factor.read(frame)


def refuse_without_rows(**given: Any) -> None:
    """For a call with no X, which is about the training rows."""
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} is given without X, but belongs to its rows; pass X too")
