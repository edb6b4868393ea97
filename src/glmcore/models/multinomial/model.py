"""The parts in which this model differs from a GLM."""

from typing import Any

from ..model import Model


def asked_for(family: Any, link: Any) -> Model | None:
    """This model, if ``family`` names it."""
    return None
