"""The names in a formula that Python would refuse or alter: those in backticks, and R's."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Container

_PARTS = re.compile(
    r"""(?P<string>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`(?P<quoted>[^`]*)`"""
    r"|(?P<dotted>as\.factor(?=\()|(?:Boundary\.knots|include\.lowest|dig\.lab)(?=\s*=[^=]))"
    r"|[\w.]+"
)
_OPERATORS = {"and", "else", "for", "if", "in", "is", "lambda", "not", "or"}
_VALUES = {"False", "None", "True"}


def is_plain(name: str) -> bool:
    """Whether Python reads this name as it is. It turns a micro sign into a Greek mu, say."""
    is_word = name.isidentifier() and not keyword.iskeyword(name)
    return is_word and unicodedata.is_normalized("NFKC", name)


def _respelled(
    text: str, columns: Container[str], column: Callable[[str], str], dotted: Callable[[str], str]
) -> str:
    def change(found: re.Match[str]) -> str:
        word = found[0]
        if found["quoted"] is not None:
            return column(found["quoted"])
        if found["dotted"]:
            return dotted(word)
        reserved = keyword.iskeyword(word) and word not in _OPERATORS | _VALUES
        awkward = reserved or not unicodedata.is_normalized("NFKC", word)
        return column(word) if awkward and not found["string"] and word in columns else word

    return _PARTS.sub(change, text)


def expression(text: str, columns: Container[str] = ()) -> ast.expr:
    """The text as Python, with ``Q('name')`` for backticks and ``as_factor`` for ``as.factor``."""
    text = _respelled(text, columns, lambda name: f"Q({name!r})", lambda w: w.replace(".", "_"))
    return ast.parse(text.strip(), mode="eval").body


class Masks:
    """Hides such names from formulaic, which passes each call through Python's parser."""

    def __init__(self, formula: str, columns: Container[str]) -> None:
        self.hidden: list[tuple[str, bool]] = []  # each name, and whether it is a column's
        named = _respelled(
            formula, columns, lambda n: f"`{self._hide(n, True)}`", lambda n: self._hide(n, False)
        )
        self.formula = _PARTS.sub(self._without_brackets, named)

    def _without_brackets(self, found: re.Match[str]) -> str:
        """formulaic pairs up brackets even in a string, such as the band '(0,10]'."""
        if not found["string"]:
            return found[0]
        return re.sub(r"[][()]", lambda bracket: self._hide(bracket[0], False), found[0])

    def _hide(self, name: str, is_column: bool) -> str:
        self.hidden.append((name, is_column))
        return f"_masked{len(self.hidden) - 1}_"

    def restored(self, text: str, quote: Callable[[str], str] = str) -> str:
        """A part of the masked formula with its names, of which awkward ones are quoted."""

        def name(found: re.Match[str]) -> str:
            name, is_column = self.hidden[int(found[1])]
            return quote(name) if is_column and not is_plain(name) else name

        return re.sub(r"`?_masked(\d+)_`?", name, text)
