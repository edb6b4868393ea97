"""The caller's penalties and bounds, checked, as the solver's `Penalty`."""

import math
from dataclasses import replace
from typing import Any

import array_api_extra as xpx

from ..backend import Array, Space, anywhere, concat_last
from ..backend.linalg import cholesky
from ..data.checks import broadcast, first_where, not_negative, numbers_in, per_coefficient
from ..data.options import Options, is_zero
from ..solvers.group_norm import Groups
from ..solvers.penalty import Penalty


def read_penalty(options: Options, space: Space, p: int, batch: tuple[int, ...]) -> Penalty:
    """The checked penalty on a predictor's ``p`` coefficients."""
    xp, name = space.xp, options.given()["l1"][0] + options.suffix
    if options.weighs_groups:
        l1 = options.groups.spread(options.l1, name, 1.0, space)
    else:
        l1 = not_negative(per_coefficient(space, options.l1, name, p), name)
    groups = None if options.groups is None else read_groups(options, space)
    if groups is not None:  # l1 speaks for the batch of both
        own = {name: l1.shape[:-1], options.group_weights()[0]: groups.weights.shape[:-1]}
        broadcast({"the data": batch} | own)
        l1 = l1 + 0 * groups.weights
    l2, matrix = _read_l2(options.l2, "l2" + options.suffix, space, p, batch)
    if options.lower is None and options.upper is None:
        return Penalty(l1, l2, matrix, groups=groups)
    lower = -math.inf if options.lower is None else options.lower
    upper = math.inf if options.upper is None else options.upper
    lower = per_coefficient(space, lower, "lower", p, infinite=True)
    upper = per_coefficient(space, upper, "upper", p, infinite=True)
    lower, upper = xp.broadcast_arrays(lower, upper)
    crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if bool(xp.any(crossed)):
        raise ValueError(
            f"{first_where(crossed, lower, 'lower')} and {first_where(crossed, upper, 'upper')}, "
            "so no coefficient lies between them; lower must not exceed upper"
        )
    return Penalty(l1, l2, matrix, lower, upper, groups)


def read_groups(options: Options, space: Space) -> Groups | None:
    """Each group's weight times the root of its size. None if all are zero."""
    grouping, (name, value, unnamed) = options.groups, options.group_weights()
    weights = grouping.spread(value, name, unnamed, space) * space.asarray(grouping.sizes**0.5)
    if weights.ndim == 1 and not anywhere(weights > 0):
        return None
    return Groups(weights, space.indices(grouping.codes), len(grouping.labels))


def _read_l2(
    value: Any, name: str, space: Space, p: int, batch: tuple[int, ...]
) -> tuple[Array | None, Array | None]:
    if is_zero(value, name) and getattr(value, "ndim", 0) == 0:
        return None, None
    l2 = numbers_in(space, value.toarray() if hasattr(value, "toarray") else value, name)
    if tuple(l2.shape[-2:]) != (p, p) or (p == 1 and l2.ndim <= len(batch) + 1 and batch):
        return not_negative(per_coefficient(space, l2, name, p), name), None
    if l2.ndim <= len(batch) + 1 and batch[-1] == p:
        raise ValueError(
            f"{name} has shape {tuple(l2.shape)}, which in a batch of shape {batch} could be a "
            f"matrix or a vector for each member; pass matrices with {len(batch) + 2} axes, "
            f"such as {name}[None] for one that all members share"
        )
    matrix = (l2 + l2.mT) / 2  # the quadratic form sees only the symmetric part
    if cholesky(with_margin(matrix, space)) is None:
        raise ValueError(
            f"{name} has a negative eigenvalue, so the objective may have no minimum; "
            "pass a positive semidefinite matrix"
        )
    return None, matrix


def with_margin(matrix: Array, space: Space) -> Array:
    """A matrix that is positive definite if this one is semidefinite, to within rounding."""
    xp, p = space.xp, matrix.shape[-1]
    diagonal = xp.abs(xp.linalg.diagonal(matrix))
    largest = xp.max(diagonal, axis=-1, keepdims=True)
    margin = math.sqrt(space.eps) * diagonal + p * space.eps * largest + space.tiny
    return matrix + margin[..., None] * space.eye(p)


def standardized(penalty: Penalty, scale: Array) -> Penalty:
    """Penalizing the coefficients of ``X / scale`` is penalizing ``scale * coef``."""
    l2, matrix = penalty.l2, penalty.matrix
    l2 = None if l2 is None else l2 * scale**2
    matrix = None if matrix is None else matrix * scale[..., None] * scale[..., None, :]
    groups = penalty.groups and penalty.groups.scaled(scale)
    return replace(penalty, l1=penalty.l1 * scale, l2=l2, matrix=matrix, groups=groups)


def join_penalties(space: Space, penalties: list[Penalty]) -> Penalty:
    """The penalty on several blocks of parameters, one after another."""
    sizes = [penalty.l1.shape[-1] for penalty in penalties]

    def joined(field: str, absent: float) -> Array | None:
        pieces = [getattr(penalty, field) for penalty in penalties]
        if all(piece is None for piece in pieces):
            return None
        filled = [space.full(absent, n) if v is None else v for v, n in zip(pieces, sizes)]
        return concat_last(filled)

    matrix = None
    for k, penalty in enumerate(penalties):
        if penalty.matrix is not None:
            margins = (sum(sizes[:k]), sum(sizes[k + 1 :]))
            block = xpx.pad(penalty.matrix, [(0, 0)] * (penalty.matrix.ndim - 2) + [margins] * 2)
            matrix = block if matrix is None else matrix + block
    bounds = joined("lower", -math.inf), joined("upper", math.inf)
    groups = _join_groups(space, penalties) if any(p.groups for p in penalties) else None
    return Penalty(joined("l1", 0.0), joined("l2", 0.0), matrix, *bounds, groups)


def _join_groups(space: Space, penalties: list[Penalty]) -> Groups:
    """No group spans two blocks."""
    weights, codes, count = [], [], 0
    for penalty in penalties:
        own, size = penalty.groups, penalty.l1.shape[-1]
        weights.append(space.zeros(size) if own is None else own.weights)
        codes.append(0 * space.arange(0, size) if own is None else own.codes + count)
        count += 0 if own is None else own.count
    return Groups(concat_last(weights), space.xp.concat(codes), count)
