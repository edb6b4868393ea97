"""The counts whose probabilities a prediction is asked for."""

from typing import Any

from ..backend import Array, Space
from .checks import first_where, numbers_in


def counts_in(space: Space, value: Any, name: str) -> Array:
    """``value`` as a vector of whole numbers >= 0."""
    xp, counts = space.xp, numbers_in(space, value, name)
    if counts.ndim > 1:
        raise ValueError(f"{name} has shape {tuple(counts.shape)}, but must be a list of counts")
    counts = xp.reshape(counts, (-1,))
    bad = (counts < 0) | (counts != xp.round(counts))
    if bool(xp.any(bad)):
        raise ValueError(f"{first_where(bad, counts, name)}, but must be a whole number >= 0")
    return counts
