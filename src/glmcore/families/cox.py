"""The name of the proportional hazards model. Its loss compares rows, and is in models/cox."""

from dataclasses import dataclass
from typing import ClassVar

from .distributions import Poisson
from .links import Log


@dataclass(frozen=True)
class Cox:
    """Cox's proportional hazards model, as the ``family`` of a fit to a `Survival`.

    Parameters
    ----------
    ties
        How events at the same time count: ``"efron"``, as in R's ``coxph``, or ``"breslow"``, as in
        glmnet.

    Examples
    --------
    >>> print(Cox(ties="breslow"))
    cox, Breslow's ties
    """

    ties: str = "efron"

    # It is a Poisson model of the events, with a free rate for each time.
    distribution: ClassVar[Poisson] = Poisson()
    link: ClassVar[Log] = Log()

    def __post_init__(self) -> None:
        if not isinstance(self.ties, str) or self.ties not in ("efron", "breslow"):
            raise ValueError(f"ties is {self.ties!r}, but must be 'efron' or 'breslow'")

    def __str__(self) -> str:
        return f"cox, {self.ties.capitalize()}'s ties"
