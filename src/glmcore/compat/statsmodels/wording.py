"""The library's errors and warnings, in statsmodels' words."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_WORDS = {"X": "exog", "y": "endog", "Z": "exog_infl"}


@contextmanager
def their_names(**words: str) -> Iterator[None]:
    """Let the library's errors name the arguments as statsmodels does."""
    words = _WORDS | words
    try:
        yield
    except ValueError as error:
        text = str(error).partition("; for counts pass")[0]  # that remedy is glmcore.fit's
        text = text.replace("Tweedie(1.5)", "Tweedie(var_power=1.5)")
        pattern = rf"(?<!['\w])({'|'.join(words)})\b"
        error.args = (re.sub(pattern, lambda found: words[found[0]], text),)
        raise


def reworded(message: str) -> str:
    """A warning of the library, with remedies that exist here."""
    for ours, theirs in (
        ("max_iter", "maxiter"),
        ("add an l1 or l2 penalty", "use fit_regularized"),
        ("add an l2 penalty", "use fit_regularized"),
        ("use family='poisson'", "use a Poisson model"),
    ):
        message = message.replace(ours, theirs)
    return re.sub("; pass success.*", "; to be sure, recode endog as 0 and 1", message)
