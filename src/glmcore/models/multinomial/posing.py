"""From the setup of one design to that of a predictor for each class."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import Array, Space, anywhere, concat_last, is_traced, namespace, to_numpy
from ...backend.linalg import diagonal
from ...data.dataset import Data
from ...data.description import Description
from ...families.multinomial import Multinomial, Softmax
from ...fitting.diagnosis import members
from ...fitting.penalties import join_penalties
from ...fitting.setup import Setup, set_up, share
from ...operators.rows import Chunk
from ...operators.shared import join_predictors, split_predictors, with_axes
from ...solvers.group_norm import Groups
from ...solvers.penalty import Penalty
from .objective import ClassesObjective


def single_design(data: Data) -> Setup:
    """The columns' centres and norms and one class's penalty. It is no problem to solve."""
    return set_up(Softmax(False), data, data.options)


def set_up_classes(data: Data) -> Setup:
    """Pose the multinomial model. With no penalty at all, the first class has no predictor."""
    single = single_design(data)
    return for_classes(single, not anywhere(is_penalized(single.penalty)))


def is_penalized(penalty: Penalty) -> Array:
    """For each member of a batch, ``(..., 1)``."""
    acts = ~penalty.unpenalized
    acts = acts if penalty.matrix is None else acts | (diagonal(penalty.matrix) != 0)
    return namespace(acts).any(acts, axis=-1, keepdims=True)


def for_classes(single: Setup, reference: bool) -> Setup:
    """``single``, whose y holds the classes' positions, with a copy of its design for each."""
    data, objective, (layout,) = single.data, single.objective, single.layouts
    family: Any = data.description.family
    classes, width = len(family.classes), objective.size
    count, space = classes - reference, objective.space

    def repeated(values: Array) -> Array:
        return concat_last([values] * count)

    scaling = objective.scaling
    sizes = {"norms": repeated(scaling.norms), "base_size": repeated(scaling.base_size)}
    objective = ClassesObjective(
        Softmax(reference),
        objective.rows.map(_for_classes, classes, count),
        objective.n,
        replace(scaling, widths=(width,) * count, **sizes),
        alike=None if reference else split_predictors(space.arange(0, count * width), count),
    )
    (totals,) = data.rows.sum(_totals, classes)
    _check_present(totals, family.classes)
    logs = space.xp.log(totals)  # the null model's intercepts, up to a shift
    logs = logs[1:, ...] - logs[:1, ...] if reference else logs - space.xp.mean(logs, axis=0)
    start = space.zeros(count, *single.batch, layout.p)
    if layout.center is not None:
        start = concat_last([with_axes(logs, start.ndim), start])
    chunk = data.chunk and _for_classes(data.chunk, classes, count)
    penalty = _for_each_class(single, family, count)
    return replace(
        single,
        data=replace(data, rows=data.rows.map(_for_classes, classes, count), chunk=chunk),
        objective=objective,
        penalty=penalty if reference else _with_references(penalty, count),
        layouts=tuple(layout._replace(start=k * width) for k in range(count)),
        moments=single.moments * count,
        empty=repeated(single.empty & ~_at_rest(single)),
        scale=repeated(single.scale),
        dropped=None if single.dropped is None else repeated(single.dropped),
        start=join_predictors(start),
        single=single,
    )


def unpenalized(setup: Setup, description: Description, held: Array | None = None) -> Setup:
    """The same rows and bounds with no penalty, and so with a reference class."""
    single: Any = setup.single
    penalty = replace(single.penalty.without_norms(), l2=None, matrix=None)
    penalty = penalty if held is None else penalty.pin(held)
    data = replace(single.data, description=description)
    return for_classes(replace(single, data=data, penalty=penalty), True)


def _at_rest(single: Setup) -> Array:
    """Under a ridge a column of zeros stays at zero without the bounds that slow a fit."""
    penalty, (own,) = single.penalty, single.moments
    if penalty.l2 is None or own is None or single.data.options[0].path:
        return single.empty & False
    return (penalty.l2 > 0) & concat_last([single.empty[..., :1], own.square == 0])


def shares_of(chunk: Chunk, classes: int) -> Array:
    """The share of each class in each row, ``(K, ..., n)``."""
    space, xp = chunk.leading.space, chunk.leading.space.xp
    if chunk.counts is not None:
        trials = xp.sum(chunk.counts, axis=0)
        return xp.where(trials > 0, chunk.counts / trials, 1 / classes)
    positions = with_axes(xp.astype(space.arange(0, classes), space.dtype), chunk.y.ndim + 1)
    return xp.astype(chunk.y == positions, space.dtype)


def _for_classes(chunk: Chunk, classes: int, count: int) -> Chunk:
    return share(chunk, count)._replace(y=shares_of(chunk, classes))


def _totals(chunk: Chunk, classes: int) -> tuple[Array]:
    return (chunk.total(with_axes(shares_of(chunk, classes), chunk.prior().ndim + 1)),)


def _check_present(totals: Array, classes: tuple[Any, ...]) -> None:
    """No finite intercept gives a class the probability zero, whatever the penalty."""
    if is_traced(totals) or not anywhere(totals == 0):
        return
    absent = to_numpy(totals == 0)[..., 0]
    k = int(np.argwhere(absent)[0, 0])
    raise ValueError(
        f"class {classes[k]!r} has no row with positive weight to fit{members(absent[k])}, so its "
        "intercept would be minus infinity; drop that class or merge it with another. In "
        "cross-validation each class needs rows in at least two folds"
    )


def _for_each_class(single: Setup, family: Multinomial, count: int) -> Penalty:
    """Every class has the same penalty, and a group holds its columns in all of them."""
    own, space = single.penalty, single.objective.space
    groups = own.groups and own.groups.scaled(count**0.5)  # the root of its size
    if family.grouped and anywhere(own.l1 > 0):
        groups = Groups(own.l1, space.arange(0, single.objective.size), single.objective.size)
        # A path keeps the factors in l1, since they also weigh its ridge.
        own = own if single.data.options[0].path else replace(own, l1=0 * own.l1)
    penalty = join_penalties(space, [replace(own, groups=None)] * count)
    if groups is None:
        return penalty
    weights, codes = concat_last([groups.weights] * count), concat_last([groups.codes] * count)
    return replace(penalty, groups=Groups(weights, codes, groups.count))


def _with_references(penalty: Penalty, count: int) -> Penalty:
    """Bounds are on differences from the first class in those members that have no penalty."""
    if penalty.lower is None:
        return penalty
    xp, size = namespace(penalty.l1), penalty.l1.shape[-1]
    held = ~is_penalized(penalty) & (Space.of(penalty.l1).arange(0, size) < size // count)
    lower, upper = (xp.where(held, 0.0, bound) for bound in penalty.bounds)
    return replace(penalty, lower=lower, upper=upper)
