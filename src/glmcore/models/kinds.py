"""Which model the arguments ``family`` and ``link`` ask for."""

from typing import Any

from ..families import as_family
from .cox import model as cox
from .model import Model
from .multinomial import model as multinomial


def model_for(family: Any, link: Any = None) -> Model:
    other = multinomial.asked_for(family, link) or cox.asked_for(family, link)
    return other or Model(as_family(family, link))
