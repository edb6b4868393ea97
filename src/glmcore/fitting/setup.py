"""From checked data and options to the solver's objective and penalty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..backend import Array, Space, anywhere, concat_last, jitted, linalg, maybe, namespace
from ..data.checks import broadcast, check_matrix, first_where, flag
from ..data.columns import Columns
from ..data.dataset import Data
from ..data.options import Options
from ..families.base import Loss
from ..operators.base import Operator
from ..operators.basis import Basis
from ..operators.design import with_intercept
from ..operators.rows import Chunk
from ..operators.shared import Shared
from ..operators.shifted import shift
from ..solvers.constrained.edges import ConstrainedObjective
from ..solvers.group_norm import ratio
from ..solvers.objective import Objective
from ..solvers.penalty import Penalty
from ..solvers.scaling import Scaling
from ..solvers.subproblems.cholesky import collinearity_limit
from .layout import Layout, through_bases
from .penalties import join_penalties, read_penalty, standardized

FAR = 4  # a mean of more standard deviations than this is subtracted entry by entry


@dataclass(frozen=True)
class Setup:
    """A model, ready to solve. Its columns are centred wherever there is an intercept."""

    data: Data
    objective: Objective
    penalty: Penalty
    layouts: tuple[Layout, ...]
    batch: tuple[int, ...]
    moments: "list[_Moments | None]"  # of each design that has an intercept
    empty: Array  # the parameters whose column is zero, (..., P)
    scale: Array  # what standardizing multiplied each parameter's l1 by, (..., P)
    average_y: Array  # (..., 1)
    average_offset: Array
    uneven: Array  # whether some rows' weights dwarf the others', (..., 1)
    dropped: Array | None = None  # the collinear parameters, which the penalty holds at zero
    start: Array | None = None  # theta of the null model, for a loss that is not a `Family`
    single: "Setup | None" = None  # if all predictors share one design: the setup of that design

    def labels(self) -> list[str]:
        """A name for each parameter."""
        if self.single is not None:
            return self.single.labels() * len(self.layouts)
        pairs = zip(self.layouts, (*self.data.columns, Columns(0, prefix="shape ")))
        return [name for a, own in pairs for name in own.parameter_names(a.center is not None)]

    def centred_rows(self, purpose: str) -> Chunk:
        """All rows at once, with the solver's designs."""
        return _in_bases(self.data.in_memory(purpose), self.moments, self.layouts)

    def recomputed(self) -> Objective:
        """The objective on X as it is now. The solver's designs may hold copies of its columns."""
        rows = self.data.rows.map(_in_bases, self.moments, self.layouts)
        return replace(self.objective, rows=rows)

    @property
    def has_basis(self) -> bool:
        return any(layout.basis is not None for layout in self.layouts)

    def with_bases(self, bases: Sequence[Basis | None]) -> "Setup":
        """The same model with these bases, one for each design. They keep the columns' norms."""
        if not self.has_basis and all(basis is None for basis in bases):
            return self
        layouts = tuple(layout._replace(basis=b) for layout, b in zip(self.layouts, bases))
        rows = self.data.rows.map(_in_bases, self.moments, layouts)
        objective = replace(self.objective, rows=rows)
        turned = replace(self, objective=objective, layouts=layouts)
        if not isinstance(objective, ConstrainedObjective):
            return turned
        domain = objective.domain._replace(sizes=turned.uncentred_sizes())
        return replace(turned, objective=replace(objective, domain=domain))

    def unweighted(self) -> "Setup":
        """The same model with equal weights, for questions that do not depend on them."""
        objective, scaling = self.objective, self.objective.scaling
        root = objective.n**0.5 + 0 * scaling.sqrt_weight
        scaling = replace(scaling, norms=scaling.rms * root, sqrt_weight=root)
        objective = replace(objective, rows=objective.rows.map(Chunk.unweighted), scaling=scaling)
        data = replace(self.data, rows=self.data.rows.map(Chunk.unweighted))
        return replace(self, data=data, objective=objective)

    def centred_as(self, other: "Setup") -> "Setup":
        """With the centres and the basis of that setup's first predictor for all predictors."""
        own, moments = other.layouts[0], other.moments[:1] * len(self.layouts)
        layouts = tuple(own._replace(start=layout.start) for layout in self.layouts)
        objective = replace(self.objective, rows=self.data.rows.map(_in_bases, moments, layouts))
        return replace(self, objective=objective, layouts=layouts, moments=moments)

    def uncentred_sizes(self) -> Array:
        """The root mean square of the terms that each parameter adds to the caller's X @ coef."""
        space = self.objective.space
        centres = concat_last([layout.centres(space) for layout in self.layouts])
        squares = self.objective.scaling.rms**2 + centres**2
        return space.xp.sqrt(through_bases(self.layouts, _summed_squares, squares))

    def without_basis(self) -> "Setup":
        return self.with_bases([None] * len(self.layouts)) if self.has_basis else self

    def to_plain(self, theta: Array) -> Array:
        """The parameters that give the same predictors `without_basis`."""
        return through_bases(self.layouts, Basis.to_coef, theta)

    def from_plain(self, theta: Array) -> Array:
        """The inverse of `to_plain`."""
        return through_bases(self.layouts, Basis.from_coef, theta)

    def convert(self, theta: Array, to: "Setup") -> Array:
        """The parameters that give the same predictors in a setup with other centres or bases."""
        theta, pieces = self.to_plain(theta), []
        for old, new in zip(self.layouts, to.layouts):
            coef = theta[..., old.first : old.first + old.p]
            if old.center is not None:
                moved = linalg.dot(coef, new.center - old.center)
                pieces.append(theta[..., old.start : old.first] + moved)
            pieces.append(coef)
        return to.from_plain(concat_last(pieces))


def max_weight_ratio(space: Space) -> float:
    """Rows that are this much lighter than the rest loosen the certificate a hundredfold."""
    return min(1e4, linalg.max_condition(space))


def _summed_squares(basis: Basis, squares: Array) -> Array:
    return basis._replace(matrix=basis.matrix**2).pull_back(squares)


class _Moments(NamedTuple):
    shift: Array | None  # subtracted from the entries themselves
    mean: Array  # of what is left
    variance: Array
    square: Array  # the mean square of the original column


def set_up(
    loss: Loss, data: Data, options: Sequence[Options], known: Sequence[Penalty] = ()
) -> Setup:
    """Pose the problem of ``loss`` on ``data``, with one `Options` for each design.

    The penalties of the first designs may be ``known``, and are then not read from their options.
    """
    space, xp = data.space, data.space.xp
    columns = (*data.columns, Columns(0))  # a shape's predictor is no part of the description
    unread = [*zip(options, columns)][len(known) :]
    read = [*known, *(read_penalty(o.by_column(c), space, c.width, data.batch) for o, c in unread)]
    batch = _batch(data, options, read)
    asked = [(flag(o.intercept, "intercept"), flag(o.standardize, "standardize")) for o in options]
    needs_mean = [any(flags) for flags in asked]
    exact = any(o.standardize for o in options)
    totals = data.rows.sum(_sums, needs_mean, exact)
    weight, n_live, inverses, y_sum, offset_sum, offset_square, *sums = totals
    if not space.is_traced and not bool(xp.all(weight > 0)):
        where = first_where(weight[..., 0] <= 0, weight[..., 0], "the sum of weights")
        raise ValueError(f"{where}, so there is nothing to fit; give some row a positive weight")

    variances: list[Array] = []
    layouts, moments, penalties, scales = [], [], [], []
    for k, (option, penalty) in enumerate(zip(options, read)):
        found = _moments(data, k, weight, sums[2 * k], sums[2 * k + 1], needs_mean[k], exact)
        start, p, center = sum(v.shape[-1] for v in variances), columns[k].width, None
        if option.intercept:
            center = found.mean if found.shift is None else found.mean + found.shift
            penalties.append(_intercept_penalty(option, data))
            variances.append(space.full(1.0, 1))
            scales.append(variances[-1])
        scale = space.full(1.0, p)
        if option.standardize:  # as in glmnet, by the standard deviation even with no intercept
            # A constant is then unpenalized, unless it is zero or the intercept does its work.
            flat = 1.0 if option.intercept else xp.astype(found.square == 0, space.dtype)
            scale = xp.where(found.variance > 0, xp.sqrt(found.variance), flat)
            penalty = standardized(penalty, scale)
        layouts.append(Layout(start, p, center))
        moments.append(found if option.intercept else None)
        penalties.append(penalty)
        variances.append(found.variance if option.intercept else found.square)
        scales.append(scale)

    variance = concat_last(variances)
    if variance.shape[-1] == 0:
        raise ValueError("X has no columns and intercept is False, so there is nothing to fit")
    # A predictor that is bounded below is a quantity such as alpha, whose zero is exact.
    units = [space.full(loss.unit * (o.least_intercept < 0) + space.tiny, 1) for o in options]
    average_y, average_offset, sizes = _averages(weight, y_sum, offset_sum, offset_square, *units)
    squares = [variance[..., layout.start : layout.first + layout.p] for layout in layouts]
    penalty, scaling = join_penalties(space, penalties), Scaling.of(space, squares, weight, sizes)
    if space.is_double and maybe(penalty.kinked):  # single precision has no digits to spare
        centres = concat_last([layout.centres(space) for layout in layouts])
        scaling = replace(scaling, intercept_factor=_intercept_factor(penalty.strength, centres))
    objective = Objective(loss, data.rows.map(centred, moments), data.n, scaling)
    uneven = weight / n_live * (inverses / n_live) > max_weight_ratio(space)  # mean / harmonic mean
    of_columns = tuple(layouts), batch, moments, variance == 0, concat_last(scales)
    return Setup(data, objective, penalty, *of_columns, average_y, average_offset, uneven)


@jitted
def _intercept_factor(strength: Array, centres: Array) -> Array:
    """See `Scaling`. The column with the largest mean for its L1 weight decides it."""
    xp = namespace(strength)
    worst = xp.max(ratio(abs(centres), strength), axis=-1, keepdims=True)
    return xp.maximum(worst * xp.max(strength, axis=-1, keepdims=True), 1.0)


def _batch(data: Data, options: Sequence[Options], penalties: list[Penalty]) -> tuple[int, ...]:
    named = {"the data": data.batch}
    for option, penalty in zip(options, penalties):
        for name, axes in (("l1", 1), ("l2", 1), ("matrix", 2), ("lower", 1)):
            if getattr(penalty, name) is not None:
                argument = {"matrix": "l2", "lower": "the bounds"}.get(name, name) + option.suffix
                named[argument] = getattr(penalty, name).shape[:-axes]
    return broadcast(named)


def _intercept_penalty(option: Options, data: Data) -> Penalty:
    space = data.space
    if option.least_intercept == -math.inf:
        return Penalty(space.zeros(1))
    lower, upper = space.full(option.least_intercept, 1), space.full(math.inf, 1)
    return Penalty(space.zeros(1), lower=lower, upper=upper)


def _moments(
    data: Data, k: int, weight: Array, total: Array, squares: Array, needs_mean: bool, exact: bool
) -> _Moments:
    """The mean and variance of design k's columns; in two passes where one would cancel."""
    space, xp = data.space, data.space.xp
    mean, square, variance, far, finite = _first_moments(weight, total, squares)
    if not space.is_traced and not bool(finite):
        if data.chunk is None:
            raise ValueError("X has a value that is not finite, or too large to square")
        check_matrix(data.chunk.designs[k], squares, "XZ"[k > 0], data.columns[k].names)
    if not needs_mean or not mean.shape[-1] or not anywhere(far):
        return _Moments(None, mean, variance, square)
    amount = xp.where(far, mean, 0.0)
    cancelled: Array = math.sqrt(space.eps) * xp.astype(far, space.dtype)
    if space.is_traced:  # every column is shifted, so members that share X must share the shift
        X = data.in_memory("a trace").designs[k]
        amount = pooled(total, X) / pooled(weight, X)
        cancelled = linalg.LONG_SUM_ROUNDING * space.eps
    elif mean.ndim > 1:
        amount = _common_shift(amount, mean, variance - collinearity_limit(space) * square)
    total, squares = data.rows.sum(_shifted_sums, k, amount, exact)
    mean = total / weight
    variance = squares / weight - mean**2
    # A column is constant if it varies by no more than its own rounding.
    noise = (2 * space.eps * amount) ** 2 + cancelled * mean**2
    return _Moments(amount, mean, xp.where(variance > noise, variance, 0.0), square)


def _common_shift(amount: Array, mean: Array, least_variance: Array) -> Array:
    """One shift for the whole batch if it is as good as each member's own, as it is for folds."""
    space, xp, flat = Space.of(mean), namespace(mean), (-1, mean.shape[-1])
    is_far = xp.any(xp.reshape(amount != 0, flat), axis=0)
    common = xp.where(is_far, xp.reshape(mean, flat)[0, :], 0.0)
    rounding = linalg.LONG_SUM_ROUNDING * space.eps * mean
    is_near = (mean - common) ** 2 <= xp.maximum(least_variance, rounding**2)
    return common if bool(xp.all(is_near | ~is_far)) else amount


@jitted
def _first_moments(weight: Array, total: Array, squares: Array) -> tuple[Array, ...]:
    xp, mean, square = namespace(total), total / weight, squares / weight
    variance = square - mean**2
    return mean, square, variance, mean**2 > FAR**2 * variance, xp.all(xp.isfinite(squares))


@jitted
def _averages(
    weight: Array, y: Array, offset: Array, square: Array, *units: Array
) -> tuple[Array, ...]:
    """Of y and of the offset, and the size of each predictor when theta is zero."""
    sizes = [units[0] + namespace(y).sqrt(square / weight), *units[1:]]
    return y / weight, offset / weight, concat_last(sizes)


def pooled(values: Array, X: Operator) -> Array:
    """``values (..., k)``, summed over the batch if all of its members share X."""
    if len(X.shape) > 2:
        return values
    return X.space.xp.sum(X.space.xp.reshape(values, (-1, values.shape[-1])), axis=0)


def _sums(chunk: Chunk, needs_means: list[bool], exact: bool) -> tuple[Array, ...]:
    space, weights = chunk.designs[0].space, chunk.prior()
    sums = [linalg.total(weights)] * 3  # with the number of positive weights, and their inverses
    if chunk.weights is not None:
        sums[1:] = chunk.count(weights > 0), linalg.total(ratio(space.full(1.0, 1), weights))
    sums.append(chunk.total(chunk.y))
    if chunk.offset is None:
        sums += [space.zeros(1)] * 2
    else:
        sums += [chunk.total(chunk.offset), chunk.total(chunk.offset**2)]
    for X, needs_mean in zip(chunk.designs, needs_means):
        total = X.rmatvec(weights) if needs_mean else space.zeros(X.shape[-1])
        sums += [total, X.squares(weights) if exact else X.approx_squares(weights)]
    return tuple(sums)


def _shifted_sums(chunk: Chunk, k: int, amount: Array, exact: bool) -> tuple[Array, ...]:
    shifted = chunk._replace(designs=(shift(chunk.designs[k], amount),), offset=None)
    return _sums(shifted, [True], exact)[-2:]


def centred(chunk: Chunk, moments: list[_Moments | None]) -> Chunk:
    """The rows with an intercept and centred columns, in each design that has ``moments``."""
    if type(chunk.designs) is Shared and _all_one(moments):
        return share(centred(first_alone(chunk), moments), len(moments))
    designs = tuple(
        X if m is None else with_intercept(X if m.shift is None else shift(X, m.shift), m.mean)
        for X, m in zip(chunk.designs, moments)
    )
    return chunk._replace(designs=designs)


def _in_bases(chunk: Chunk, moments: list[_Moments | None], layouts: Sequence[Layout]) -> Chunk:
    if type(chunk.designs) is Shared and _all_one(moments) and _all_one([a.basis for a in layouts]):
        return share(_in_bases(first_alone(chunk), moments, layouts), len(moments))
    designs = tuple(
        own if layout.basis is None else layout.basis.design(X, layout.center, own)
        for X, own, layout in zip(chunk.designs, centred(chunk, moments).designs, layouts)
    )
    return chunk._replace(designs=designs)


def _all_one(items: Sequence[object]) -> bool:
    return all(item is items[0] for item in items)


def share(chunk: Chunk, count: int) -> Chunk:
    """The rows with their first design for so many predictors."""
    return chunk._replace(designs=Shared(chunk.designs[0], count))


def first_alone(chunk: Chunk) -> Chunk:
    return chunk._replace(designs=chunk.designs[:1])
