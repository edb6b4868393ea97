"""Judging a categorical's levels: several spellings of one, or text that is no category.

These look at the levels and never at the rows, and at a sample of the levels where that will do.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from .frames import listed
from .values import Labels

MOSTLY = 0.9  # of a column's values, which leaves room for a few such as "see note"
SAMPLE = 1000  # values are enough to tell what kind of text a column holds
MANY = 8  # levels: fewer, such as doses of "5 mg" and "10 mg", make a sensible categorical
MOST_UNITS = 2  # "kg" and "lb" may share a column; more endings are codes, such as seat "12C"

_MONTH = (
    r"(?:jan(?:uary?)?|feb(?:ruary?)?|mar(?:ch)?|apr(?:il)?|ma[iy]|jun[ei]?|jul[iy]?|aug(?:ust)?"
    r"|sep(?:t|tember)?|o[ck]t(?:ober)?|nov(?:ember)?|de[cz](?:ember)?|märz?)\.?"
)
_DAY, _YEAR, _GAP = r"[0-3]?\d(?:st|nd|rd|th)?", r"(?:1[6-9]|2[01])\d\d", r"[-/., ]*"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
_DATES = (
    rf"{_YEAR}[-/.] ?[01]?\d[-/.] ?[0-3]?\d\.?",
    rf"[0-3]?\d[-/.] ?[0-3]?\d[-/.] ?(?:{_YEAR}|\d\d)",
    rf"{_DAY}{_GAP}(?:of )?{_MONTH}{_GAP}(?:{_YEAR}|\d\d)?",
    rf"{_MONTH}{_GAP}(?:{_DAY}{_GAP})?(?:{_YEAR}|\d\d?)",
    rf"{_YEAR}{_GAP}{_MONTH}(?:{_GAP}{_DAY})?",
    rf"{_YEAR}年\d\d?月(?:\d\d?日)?|{_YEAR}\d{{4}}(?=t)",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_DATE = re.compile(rf"{_WEEKDAY}(?:{'|'.join(_DATES)})(?:[t, ]+(?:at )?(?:\d\d?:\d\d|\d{{6}}).*)?")
# A few quarters or hours are categories, as doses are.
_PERIOD = re.compile(
    rf"{_YEAR}(?:[-/m](?:0?[1-9]|1[0-2])|[- ]?(?:q[1-4]|w\d\d(?:-\d)?))?"
    rf"|(?:q[1-4]|0?[1-9]|1[0-2])[-/ ]{_YEAR}|{_CLOCK}"
)
_NUMBER = re.compile(r"[-+−]?[.,]?\d(?:[\d.,'’ _]*\d)?")
_EXPONENT = re.compile(r"(?:(?<=m)|(?<=ft))[23]$")  # of an area or a volume
_CURRENCY = r"(?:[a-z]{0,2}[$€£¥₹₩₽]|usd|eur|gbp|chf|jpy|cad|aud|inr|rs\.?|kr\.?)"
_UNIT = r"(?:[^\W\d_]|[%°$€£¥₹₩₽'\"′″])[^#]{0,15}"
_LARGER = r"(?:['′]|ft\.?|feet|st|lbs?|h|hrs?|min)"  # which a smaller unit may follow: 5 ft 11 in
_QUANTITY = re.compile(rf"-?{_CURRENCY}?#(?:{_LARGER}#)?(?:{_UNIT})?")  # with # for a number
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
# How R, SQL, spreadsheets and ``astype(str)`` write a gap. "None" and "unknown" are often answers.
_GAPS = frozenset({"", "?", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL"})
_NUMERAL = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_BLANKS = {"", "-", ".", "?", "na", "n/a", "nan", "none", "null", "missing", "unknown"}
_DECLARE = "give it a categorical type (in Polars an Enum, in a formula C() or factor())"


def check_not_numbers(labels: Labels, what: str) -> None:
    """Refuse text that is really numbers, which would make a level of every value."""
    values = [] if labels.declared else _sample(labels.values)
    found = [value for value in values if _NUMERAL.fullmatch(value)]
    if len(found) > MOSTLY * len(values):
        odd = [v for v in labels.values if isinstance(v, str) and not _NUMERAL.fullmatch(v)]
        raise ValueError(
            f"{what} holds numbers as text, such as {listed(found, 3)}"
            + (f" (beside {listed(odd, 3)})" if odd else "")
            + f", and would become {len(labels.values)} levels; convert it to numbers, or, if "
            "these are labels, give it a categorical type (in Polars an Enum, in a formula C())"
        )


def doubts_about(labels: Labels, levels: Sequence[Any], n: int, what: str) -> list[str]:
    """Why ``levels``, which ``n`` rows of these labels have, may not be the ones that were meant.

    A declared type says that the column is a categorical, and that letter case counts. But it is
    often made from the text unseen, so only an ordered one vouches for spaces and the like.
    """
    if labels.ordered:
        return []
    cause = None if labels.declared else _other_than_categories(levels, n)
    if cause is not None:
        return [
            f"{what} holds {cause[0]}, such as {listed(_sample(levels), 3)}, and each of its "
            f"{len(levels):,} values becomes a level; {cause[1]}, or if that is meant, {_DECLARE}"
        ]
    gaps = [] if labels.declared else doubts_about_gaps(levels, what)
    return gaps + _doubts_about_spelling(levels, labels.declared, what)


def doubts_about_gaps(levels: Sequence[Any], what: str) -> list[str]:
    """Polars, for one, reads the ``NA`` of R's files as text, and no row is then missing."""
    if not (found := sorted(_GAPS.intersection(levels))):
        return []
    return [
        f"{what} has the text {listed(found)}, which becomes a level and does not count as "
        f"missing; make it null, as by read_csv's null_values or na_values, or if it is meant, "
        f"{_DECLARE}"
    ]


def _doubts_about_spelling(levels: Sequence[Any], declared: bool, what: str) -> list[str]:
    groups = _spellings(levels, fold=not declared)
    if not groups:
        return []
    by_case = not declared and not _spellings(levels, fold=False)
    remedy = _DECLARE if by_case else "list them in an ordered categorical, an Enum or C(levels=)"
    shown = "; ".join(" and ".join(map(_shown(group), group[:5])) for group in groups[:5])
    more = f"; and {len(groups) - 5:,} more" if len(groups) > 5 else ""
    return [
        f"{what} has levels that differ only in their spelling ({shown}{more}), and each gets its "
        f"own coefficient; spell them alike, or if they do differ, {remedy}"
    ]


def _other_than_categories(levels: Sequence[Any], n: int) -> tuple[str, str] | None:
    """What else the text is, and what to do with it."""
    texts = [" ".join(text.split()) for text in _normalized(_sample(levels), fold=True)]
    most, unique = MOSTLY * len(texts), len(levels) > MOSTLY * n
    many = len(levels) >= MANY
    dates = sum(bool(_DATE.fullmatch(t) or (many and _PERIOD.fullmatch(t))) for t in texts)
    if dates > most and not all(map(str.isdigit, texts)):
        return "dates or times as text", "convert it to a number, such as the days since a start"
    shapes = [_NUMBER.sub("#", _EXPONENT.sub("", text)).replace(" ", "") for text in texts]
    shapes = [shape for shape in shapes if _QUANTITY.fullmatch(shape)]
    units = {shape.strip("-").removesuffix("s") for shape in shapes} - {"#"}
    if len(shapes) > most and len(units) <= MOST_UNITS and (many or 2 * len(levels) > n):
        return "numbers as text", "convert it to numbers, without units or spaces"
    if many and unique:
        return f"a different label in {'nearly ' * (len(levels) < n)}every row", "leave it out"
    return None


def _sample(values: Sequence[Any]) -> list[str]:
    """Some of these labels from end to end, as text, without those that stand for no value."""
    texts = map(str, values[:: max(len(values) // SAMPLE, 1)])
    return [text for text in texts if text.strip().lower() not in _BLANKS]


def _normalized(levels: Sequence[Any], fold: bool) -> list[str]:
    """Each level in Unicode's plainest form. As one text, 100,000 of them take milliseconds."""
    text = "\0".join(map(str, levels))
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    text = " ".join((text.casefold() if fold else text).split())
    return text.replace(" \0", "\0").replace("\0 ", "\0").split("\0")


def _spellings(levels: Sequence[Any], fold: bool) -> list[list[Any]]:
    """The groups of levels that read alike, letter case aside if it is to ``fold``."""
    keys = _normalized(levels, fold) if any(isinstance(level, str) for level in levels) else []
    if len(set(keys)) == len(keys) or len(keys) != len(levels):
        return []
    groups: dict[str, list[Any]] = {}
    for key, level in zip(keys, levels):
        groups.setdefault(key, []).append(level)
    return [group for group in groups.values() if len(group) > 1]


def _shown(group: list[Any]) -> Any:
    """How to print spellings so that their difference can be seen."""
    composed = {unicodedata.normalize("NFC", repr(level)) for level in group}
    return repr if len(composed) == len(group) else ascii
