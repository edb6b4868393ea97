"""One linear predictor: the caller's options for it, and their meaning in the solver's terms."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import array_api_extra as xpx

from ..backend import Array, Space, fused, scalar, side_by_side
from ..backend.linalg import cholesky, dot
from ..data.checks import check_labels, first_where, not_negative, numbers_in, per_coefficient
from ..operators.host import as_real
from ..solvers.penalty import Penalty


@dataclass(frozen=True)
class Options:
    """The unchecked arguments that concern one predictor's coefficients."""

    intercept: bool = True
    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = None
    upper: Any = None
    standardize: bool = False
    suffix: str = ""  # what the arguments' names end in, as in l1_inflation
    least_intercept: float = -math.inf  # only for a predictor with no columns

    @property
    def penalized(self) -> bool:
        return not (is_zero(self.l1, "l1") and is_zero(self.l2, "l2"))

    def check_labels(self, names: tuple[str, ...] | None) -> None:
        for name in ("l1", "l2", "lower", "upper"):
            check_labels(getattr(self, name), name + self.suffix, names)


class Layout(NamedTuple):
    """Where a predictor's parameters sit in theta: its centred intercept, if any, and then coef."""

    start: int
    p: int
    center: Array | None  # what was subtracted from each column; None without an intercept

    @property
    def first(self) -> int:
        """The position of the first coefficient."""
        return self.start + (self.center is not None)

    @fused
    def split(self, theta: Array) -> tuple[Array, Array]:
        """The caller's coef ``(..., p)`` and intercept ``(...)``."""
        coef = theta[..., self.first : self.first + self.p]
        if self.center is None:
            return coef, scalar(Space.of(theta).zeros(*theta.shape[:-1]))
        return coef, scalar((theta[..., self.start : self.first] - dot(coef, self.center))[..., 0])


def is_zero(value: Any, name: str) -> bool:
    if isinstance(value, float | int):
        return value == 0
    array = as_real(value.toarray() if hasattr(value, "toarray") else value, name)
    return not bool(Space.of(array).xp.any(Space.of(array).asarray(array) != 0))


def read_penalty(options: Options, space: Space, p: int, batch: tuple[int, ...]) -> Penalty:
    """The checked penalty on a predictor's ``p`` coefficients."""
    xp, name = space.xp, "l1" + options.suffix
    l1 = not_negative(per_coefficient(space, options.l1, name, p), name)
    l2, matrix = _read_l2(options.l2, "l2" + options.suffix, space, p, batch)
    if options.lower is None and options.upper is None:
        return Penalty(l1, l2, matrix)
    lower, upper = (
        per_coefficient(space, default if bound is None else bound, name, p, infinite=True)
        for bound, name, default in (
            (options.lower, "lower", -math.inf),
            (options.upper, "upper", math.inf),
        )
    )
    lower, upper = xp.broadcast_arrays(lower, upper)
    crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if bool(xp.any(crossed)):
        raise ValueError(
            f"{first_where(crossed, lower, 'lower')} and {first_where(crossed, upper, 'upper')}, "
            "so no coefficient lies between them; lower must not exceed upper"
        )
    return Penalty(l1, l2, matrix, lower, upper)


def _read_l2(
    value: Any, name: str, space: Space, p: int, batch: tuple[int, ...]
) -> tuple[Array | None, Array | None]:
    if is_zero(value, name) and getattr(value, "ndim", 0) == 0:
        return None, None
    xp, l2 = (
        space.xp,
        numbers_in(space, value.toarray() if hasattr(value, "toarray") else value, name),
    )
    if tuple(l2.shape[-2:]) != (p, p) or (p == 1 and l2.ndim <= len(batch) + 1 and batch):
        return not_negative(per_coefficient(space, l2, name, p), name), None
    if l2.ndim <= len(batch) + 1 and batch[-1] == p:
        raise ValueError(
            f"{name} has shape {tuple(l2.shape)}, which in a batch of shape {batch} could be a "
            f"matrix or a vector for each member; pass matrices with {len(batch) + 2} axes, "
            f"such as {name}[None] for one that all members share"
        )
    matrix = (l2 + l2.mT) / 2  # the quadratic form sees only the symmetric part
    diagonal = xp.abs(xp.linalg.diagonal(matrix))
    margin = math.sqrt(space.eps) * diagonal + p * space.eps * xp.max(diagonal) + space.tiny
    if cholesky(matrix + margin[..., None] * space.eye(p)) is None:
        raise ValueError(
            f"{name} has a negative eigenvalue, so the objective may have no minimum; "
            "pass a positive semidefinite matrix"
        )
    return None, matrix


def standardized(penalty: Penalty, scale: Array) -> Penalty:
    """Penalizing the coefficients of ``X / scale`` is penalizing ``scale * coef``."""
    l2, matrix = penalty.l2, penalty.matrix
    l2 = None if l2 is None else l2 * scale**2
    matrix = None if matrix is None else matrix * scale[..., None] * scale[..., None, :]
    return Penalty(penalty.l1 * scale, l2, matrix, penalty.lower, penalty.upper)


def join_penalties(space: Space, penalties: list[Penalty]) -> Penalty:
    """The penalty on several blocks of parameters, one after another."""
    sizes = [penalty.l1.shape[-1] for penalty in penalties]

    def joined(field: str, absent: float) -> Array | None:
        pieces = [getattr(penalty, field) for penalty in penalties]
        if all(piece is None for piece in pieces):
            return None
        filled = [space.full(absent, n) if v is None else v for v, n in zip(pieces, sizes)]
        return side_by_side(filled)

    matrix = None
    for k, penalty in enumerate(penalties):
        if penalty.matrix is not None:
            margins = (sum(sizes[:k]), sum(sizes[k + 1 :]))
            block = xpx.pad(penalty.matrix, [(0, 0)] * (penalty.matrix.ndim - 2) + [margins] * 2)
            matrix = block if matrix is None else matrix + block
    bounds = joined("lower", -math.inf), joined("upper", math.inf)
    return Penalty(joined("l1", 0.0), joined("l2", 0.0), matrix, *bounds)
