"""The response: its support, and which of two labels is the success."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Space, namespace, to_numpy
from ..families import Binomial, Distribution
from ..families.multinomial import Multinomial
from ..operators.host import as_array, place
from ..tables.frames import listed
from ..tables.values import Labels, plain, sort_key
from .alignment import numbers
from .checks import first_where, per_row
from .classes import COUNT, class_doubts, coded, read_counts

Classes = tuple[Any, ...]  # the labels of a failure and a success, or of a multinomial
COUNTS_OR_LABELS_MESSAGE = (
    "y holds only 1 and 2, so those are read as the labels of a failure and a success. If they "
    "count successes, pass the shares y / weights; if they are labels, pass success=2"
)
_NEGATION = re.compile(r"(no|not|non|none|never|without)(?![a-z])")


class Response(NamedTuple):
    y: Array
    classes: Classes | None = None
    doubts: tuple[str, ...] = ()
    counts: Array | None = None  # see `Chunk`


def read_response(
    space: Space,
    y: Any,
    n: int,
    distribution: Distribution,
    success: Any = None,
    vectors: Mapping[str, Any] | None = None,
) -> Response:
    """Read ``y (..., n)`` as numbers, before `check_support`. Class counts are in ``vectors``."""
    is_binomial = isinstance(distribution, Binomial)
    if success is not None and not is_binomial:
        raise ValueError(f"success is {success!r}, but only the binomial family has one")
    if vectors and any(name.startswith(COUNT) for name in vectors):
        return _from_counts(space, vectors, n, distribution)
    if isinstance(distribution, Multinomial):
        codes, classes = coded(y, distribution.classes)
        return Response(
            _codes_per_row(space, codes, n), classes, class_doubts(y, classes, distribution)
        )
    found = _from_labels(y, success) if is_binomial else Response(numbers(y, "y"))
    if is_binomial and n != 2 and np.shape(found.y) == (n, 2):
        raise ValueError(
            f"y has shape ({n}, 2), but must have one number a row. For successes and failures "
            "pass y = successes / trials with weights = trials, or write cbind() in a formula"
        )
    return found._replace(y=per_row(space, found.y, "y", n))


def _from_counts(space: Space, vectors: Mapping[str, Any], n: int, distribution: Any) -> Response:
    """Read class counts. Each row's y is its most frequent class, as used to assign folds."""
    if not isinstance(distribution, Multinomial):
        raise ValueError("cbind() of more than two counts is a response of 'multinomial' alone")
    counts, classes = read_counts(space, vectors, n, distribution.classes)
    return Response(space.asarray(space.xp.argmax(counts, axis=0)), classes, (), counts)


def _codes_per_row(space: Space, codes: np.ndarray, n: int) -> Array:
    if codes.shape[-1:] != (n,) and codes.shape != (n, 1):
        raise ValueError(
            f"y has shape {codes.shape}, but X has {n} rows, so it must be {n} labels, or counts "
            f"of shape ({n}, K)"
        )
    return per_row(space, codes, "y", n)


def check_support(response: Response, distribution: Distribution, weights: Any = None) -> Response:
    """Check y in rows of positive weight. Read a binomial -1 and 1, or 1 and 2, as labels."""
    y, xp, is_binomial = response.y, namespace(response.y), isinstance(distribution, Binomial)
    good = distribution.contains(y)
    if weights is not None and not bool(xp.all(good)):
        good = good | weightless(weights)
    for failure, label in ((-1, 1), (1, 2)) if is_binomial and not bool(xp.all(good)) else ():
        if bool(xp.all((y == failure) | (y == label)) & xp.any(y == 1)):
            counts = label == 2 and weights is not None and _could_be_trials(weights, y)
            doubts = (COUNTS_OR_LABELS_MESSAGE,) * counts
            return Response(xp.astype(y == label, y.dtype), (failure, label), doubts)
    if not bool(xp.all(good)):
        raise ValueError(
            f"{first_where(~good, y, 'y')}, but the {family_name(distribution)} family needs "
            f"{distribution.support}"
        )
    return response


def family_name(distribution: Distribution) -> str:
    return distribution.name.replace("_", " ").replace("poisson", "Poisson")


def weightless(weights: Array) -> Array:
    """Return a mask ``(n,)`` of the rows that have weight zero in every member of a batch."""
    xp = namespace(weights)
    return xp.all(xp.reshape(weights, (-1, weights.shape[-1])) == 0, axis=0)


def _could_be_trials(weights: Array, y: Array) -> bool:
    xp = namespace(y)
    return bool(xp.all((weights == xp.round(weights)) & ((weights >= y) | (weights == 0))))


def _from_labels(y: Any, success: Any) -> Response:
    """Encode two labels as 0 and 1. Leave numbers unchanged, unless ``success`` names one."""
    labels = y if isinstance(y, Labels) else _as_labels(as_array(y, "y"), success is not None)
    if labels is None:
        return Response(as_array(y, "y"))
    declared = labels.declared and len(labels.values) == 2
    found = labels.values if declared else labels._replace(codes=labels.codes.ravel()).present()
    if success is None and not any(isinstance(label, str) for label in found):
        doubts = _success_doubts(found[::-1], found) if declared and found[0] > found[1] else ()
        return Response(numbers(y, "y"), None, doubts)
    if len(found) != 2:
        raise ValueError(
            f"y has {len(found)} different labels, [{listed(found, 5)}], but the binomial family "
            "needs exactly two; recode y as 0 and 1" + ", or use 'multinomial'" * (len(found) > 2)
        )
    if success is None:
        classes = found if labels.ordered else tuple(sorted(found, key=sort_key))
        doubts = (
            () if labels.ordered else _success_doubts(classes, found if labels.declared else None)
        )
    elif (chosen := plain(success)) in found:
        classes, doubts = found if chosen == found[1] else found[::-1], ()
    else:
        raise ValueError(f"success is {success!r}, but the labels of y are {listed(found)}")
    is_success = np.array([label == classes[1] for label in labels.values])[labels.codes]
    return Response(is_success, (classes[0], classes[1]), doubts)


def _as_labels(y: Array, numbers_too: bool) -> Labels | None:
    """Convert an array of text to `Labels`, whose codes have the array's shape."""
    is_text = np.False_
    if isinstance(y, np.ndarray) and y.dtype.kind in "OUST":
        is_text = np.vectorize(lambda item: isinstance(item, str | bytes), otypes=[bool])(y)
    if not is_text.any():
        if not numbers_too:
            return None
        y = to_numpy(y)
        if y.dtype.kind != "b":
            y = per_row(Space(), y, "y", y.shape[-1] if y.ndim else 0)  # raises if there is a NaN
    elif not is_text.all():
        position = tuple(np.argwhere(~is_text)[0])
        raise ValueError(
            f"{place('y', position)} is {y[position]!r}, but the other labels are text; "
            "drop that row or fill it in"
        )
    values, codes = np.unique(y.astype(str) if y.dtype.kind in "OS" else y, return_inverse=True)
    return Labels(codes.reshape(y.shape), tuple(map(plain, values)))


def _success_doubts(classes: tuple[Any, ...], declared: tuple[Any, ...] | None) -> tuple[str, ...]:
    """Return a warning if declared order, letter case or meaning suggests the other success."""
    failure, success = (str(label).strip().casefold() for label in classes)
    if declared is not None:
        return _success_message(classes, "the declared order") * (declared != classes)
    if success < failure:
        return _success_message(classes, "the alphabet, letter case aside,")
    negated = bool(_NEGATION.match(success)) and not _NEGATION.match(failure)
    return _success_message(classes, "the sense") * (
        negated or success in ("un" + failure, "non" + failure)
    )


def _success_message(classes: tuple[Any, ...], evidence: str) -> tuple[str]:
    return (
        f"the model is for the probability of {classes[1]!r}, which sorts last, but {evidence} "
        f"points to {classes[0]!r}, for which every sign would flip; pass success={classes[0]!r} "
        f"or success={classes[1]!r}",
    )
