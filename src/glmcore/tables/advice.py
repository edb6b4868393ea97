"""What to write in place of a formula that cannot be read, most often because it is R's."""

import re

# The first pattern that the text has decides.
_INSTEAD = {
    r"\([^()|]*\b[01]\b[^()|]*\|[^()]*\)": (
        "glmcore has no random effects, as in (1 | g); for an intercept in each group write C(g), "
        "which l2={'C(g)': ...} shrinks"
    ),
    r"\w\([^()]*(%in%| in )": "Inside a call, write isin(a, ['b', 'c']) for a %in% c('b', 'c')",
    r"\bis\.na\(": "Write a.isna() for is.na(a)",
    r"\bas\.(numeric|double|integer)\(": "Convert the column to numbers in the frame",
    r"!(?!=)": "Inside a call, write ~ for R's !",
    r"\bifelse\(": "Write where(test, yes, no) for ifelse()",
    r"\bp(min|max)\(": "Write minimum() and maximum() for pmin() and pmax()",
    r"\binteraction\(": "Write a:b for interaction(a, b)",
    r"\bordered\(": "For the contrasts of an ordered factor write C(a, Poly, levels=[...])",
    r"\b(te|ti|t2)\(": "There are no tensor products: a smooth has one variable, as in s(a) + s(b)",
}
_NAMES = re.compile(r"""([`'"]).*?\1""")
_CALL = re.compile(r"\w\([^()]*\)")


def advice(text: str) -> str | None:
    """A sentence on what was probably meant by a formula or a term, if that is known."""
    text = _NAMES.sub("a", text)
    return next((words for pattern, words in _INSTEAD.items() if re.search(pattern, text)), None)


def syntax_advice(formula: str) -> str:
    """`advice` for a formula that the grammar refuses, for which there is always some."""
    if known := advice(formula):
        return known
    if re.search("[<=>]", _CALL.sub("", _NAMES.sub("a", formula))):
        return "A comparison goes in I(), as in I(a == 'yes')"
    return "A column with an unusual name goes in backticks, or in Q('...')"
